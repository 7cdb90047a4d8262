seed: 7
instances: 240
shots: 16
checks: 40
noiseless_shots: 1000
precision: 0.05
methods: [lightcone]
experiments:
  - name: simulated
    ising: {qubits: 3, h: 0.3, J: 0.3}
    n_trot: 1
    noise:
      uniform: {one_qubit: 0.01}
    observables:
      mean_z: {weight_1 z without 1: 1/2}
  - name: device
    device: true
    ising: {qubits: 3, h: 0.3, J: 0.3}
    n_trot: 3
    noise: {learn: true}
    gains: [1, 2]
    observables:
      energy: {Z0 Z1: 1, Z2: 0.5}
    surrogate_terms: 16
