instances: 60
shots: 8
noiseless_shots: 100
readout_calibration: 40
methods: [lightcone]
experiments:
  - name: ansatz
    device: true
    step: step.qpy
    n_trot: 1
    noise: {file: maps.json, boxes: boxes.qpy}
    observables: {edge: Z0 Z1}
