seed: 7
instances: 60
shots: 8
noiseless_shots: 1000
readout_calibration: 40
precision: 0.05
instance_cost: 100
shot_seconds: 0.001
methods: [lightcone, surrogate]
experiments:
  - name: wide
    ising: {qubits: 66, J: 0.3}
    n_trot: 1
    pack: true
    noise:
      uniform: {one_qubit: 0.01}
      when: after
    scales: 0.9
    readout: [0.02, 0.07]
    observables:
      ends: {Z0 Z1: 1, Z65: 0.5}
    surrogate_terms: 16
  - name: device
    device: true
    ising: {qubits: 3, J: 0.3}
    n_trot: 2
    noise:
      uniform: {one_qubit: 0.005, two_qubit: 0.002}
    observables:
      energy: {Z0 Z1: 1, Y2: 0.5}
    surrogate_terms: 16
