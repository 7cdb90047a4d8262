# IBM's kicked Ising circuit on 127 qubits. The noise file's rates are made up, about as strong and as uneven
# as those learned on ibm_strasbourg. To use a real device's, name its NoiseLearner file as the noise.
# The simulated device does not keep to that model, and checks correct for it.
instances: 1000
shots: 64
checks: 250
precision: 0.001

experiments:
  - name: magnetisation
    step: resources/circuits/kicked_ising_step.qasm
    n_trot: [1, 2, 3]
    noise: resources/noise/synthetic_eagle_127q.csv
    rate_spread: 0.35 # each gate's rates differ from the model's by a random factor
    preparation: 0.005
    observables: {mean_z: weight_1 z}
    surrogate_terms: 32

  - name: energy
    step: resources/circuits/kicked_ising_step.qasm
    n_trot: [1, 2]
    noise: resources/noise/synthetic_eagle_127q.csv
    rate_spread: 0.35
    preparation: 0.005
    observables:
      per_qubit: {nearest_2 z: -1.134, weight_1 x: -0.5} # 144 edges on 127 qubits
    surrogate_terms: 32
