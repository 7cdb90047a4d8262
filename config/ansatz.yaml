# A transpiled ansatz on ECR gates. The noise file's rates are made up, and its header names each layer's gates.
experiments:
  - name: ansatz
    step: resources/circuits/ansatz_step.qasm
    n_trot: [1, 2, 4, 6]
    noise: resources/noise/synthetic_ecr_6q.csv
    bases: [z, xxxzzz]
    observables:
      energy: {Z0 Z1: -1, Z1 Z2: -1, Z2 Z3: -1, Z3 Z4: -1, Z4 Z5: -1, Z0: 0.5, Z5: 0.5}
      first: Z0
      mixed: {X0 X1: 1, Z4: 1}
    surrogate_terms: 64
