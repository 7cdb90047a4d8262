seed: 7
instances: 160
shots: 16
checks: 40
noiseless_shots: 1000
precision: 0.05
methods: [lightcone, surrogate]
experiments:
  - name: swept
    ising: {qubits: 3, J: 0.3}
    n_trot: 1
    sweep: {h: [0.5]}
    noise:
      uniform: {one_qubit: 0.01}
    rate_spread: 0.35
    preparation: 0.005
    observables:
      mean_z: weight_1 z
    surrogate_terms: 16
  - name: device
    device: true
    ising: {qubits: 3, h: 0.3, J: 0.3}
    n_trot: 2
    noise:
      uniform: {one_qubit: 0.005, two_qubit: 0.002}
    observables:
      energy: {Z0 Z1: 1, Y2: 0.5}
    surrogate_terms: 16
