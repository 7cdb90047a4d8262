seed: 7
instances: 40
shots: 16
noiseless_shots: 1000
precision: 0.05
replicates: 3
replicates_per_job: 3
engine: native
methods: [basic, cv2, surrogate]
experiments:
  - name: chain
    ising: {qubits: 4, h: 1, J: 0.3, dt: 0.5}
    n_trot: {from: 3, to: 3}
    noise:
      file: resources/noise/ibm_hanoi_4q.csv
      values: lambda
      label_order: paper
      layers: ["cx 0 1, cx 2 3", "cx 1 2"]
      scale: 2
    simulated_noise:
      uniform: {one_qubit: 0.002, two_qubit: 0.0005}
    bases: [z]
    observables:
      edge: {Z0 Z1: 1, Z2: 0.5}
    surrogate_terms: 16
