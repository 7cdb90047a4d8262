# A study that finishes in seconds.
instances: 100
shots: 128
replicates: 20

experiments:
  - name: ising4
    ising: {qubits: 4, h: 1, J: 0.15, dt: 0.5}
    n_trot: [2, 4, 6]
    noise: resources/noise/ibm_hanoi_4q.csv
    observables: [weight_1, nearest_2]
    surrogate_terms: 16
