# The paper's study. README.md in this folder explains every key.
seed: 2025
instances: 200 # PEC instances per circuit
shots: 1024 # per instance and basis
noiseless_shots: 1048576
precision: 0.01 # the standard error that "instances needed" refers to
instance_cost: 14 # what one more instance costs on the device, in shots
shot_seconds: 350.0e-6 # a whole shot: the device's rep_delay plus the circuit
replicates: 100 # for the calibrate target
engine: native # or aer
# Unless you name some, a circuit of many qubits gets lightcone and surrogate, and others get these:
# methods: [basic, centered, cv1, cv2, cv3, cv4, cv5, auto, surrogate]

experiments:
  - name: ising4
    ising: {qubits: 4, h: 1, J: 0.15, dt: 0.5}
    n_trot: {from: 1, to: 15}
    noise: resources/noise/ibm_hanoi_4q.csv
    bases: [y, z]
    surrogate_terms: 32

  - name: ising10
    ising: {qubits: 10, h: 1, J: -0.5236, dt: 0.5}
    n_trot: {from: 1, to: 7}
    noise: resources/noise/ibm_hanoi_10q.csv
    bases: [y, z]
    surrogate_terms: 1024
