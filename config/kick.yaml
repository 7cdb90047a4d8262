# The magnetisation of IBM's kicked Ising circuit on 127 qubits against the kick angle, and each qubit's own.
# The noise file's rates are made up. The simulated device does not keep to them, and checks correct for it.
instances: 400
shots: 128
checks: 200
precision: 0.002

experiments:
  - name: kick
    step: resources/circuits/kicked_ising_theta.qasm
    n_trot: 2
    sweep:
      theta: {from: 0, to: pi/2, points: 13}
    noise: resources/noise/synthetic_eagle_127q.csv
    rate_spread: 0.35 # each gate's rates differ from the model's by a random factor
    preparation: 0.005
    observables: {mean_z: weight_1 z}
    surrogate_terms: 32
