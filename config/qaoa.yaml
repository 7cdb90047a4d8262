# QAOA for MaxCut on a ring, under a uniform noise model. Each RZZ becomes two CNOT layers.
experiments:
  - name: qaoa
    prepare: resources/circuits/qaoa_prepare.qasm
    step: resources/circuits/qaoa_step.qasm
    n_trot: {from: 1, to: 5}
    noise:
      uniform: {one_qubit: 1.0e-3, two_qubit: 4.0e-4}
    bases: [z, x]
    observables:
      cut:
        {I: 4, Z0 Z1: -0.5, Z1 Z2: -0.5, Z2 Z3: -0.5, Z3 Z4: -0.5, Z4 Z5: -0.5, Z5 Z6: -0.5, Z6 Z7: -0.5, Z0 Z7: -0.5}
      edge: Z0 Z1
      mixer: {X0: 1, X1: 1, X2: 1, X3: 1, X4: 1, X5: 1, X6: 1, X7: 1}
    surrogate_terms: 256
