# What the paper's study was and what it found: P. Shyamsundar and W. Y. Yeong, arXiv:2502.08735.
# A run with these circuits, noise and sizes shows its table beside the published one.
instances: 200
shots: 1024
experiments:
  - ising: {qubits: 4, h: 1.0, J: 0.15, dt: 0.5}
    n_trot: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15]
    noise_digest: "cea17c2479c3155f4694954e0b688f42" # of the appendix's rates, as cv4q.study.setup.paper computes it
  - ising: {qubits: 10, h: 1.0, J: -0.5236, dt: 0.5}
    n_trot: [1, 2, 3, 4, 5, 6, 7]
    noise_digest: "563173260eb0751d9c8a28327bdf9bfe"

# The DAF at the 25th, 50th, 75th and 90th percentile of the 304 tasks. The paper rounds down.
percentiles:
  centered: [1.13, 1.67, 2.87, 6.24]
  cv1: [1.17, 1.79, 3.32, 6.60]
  cv2: [1.39, 2.76, 5.27, 11.89]
  cv3: [1.35, 2.43, 4.51, 9.71]
  cv4: [1.05, 1.80, 3.06, 5.75]
  cv5: [0.99, 1.00, 1.00, 1.00]
  ceiling: [4.55, 35.03, 145.43, 405.54]
