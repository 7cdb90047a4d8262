# An Ising chain far past the depth at which PEC ends: at 24 steps γ is over 100,000. So the noise is amplified
# and extrapolated. The simulated device does not keep to its made-up model, and checks find its true gains.
instances: 6000
shots: 32
precision: 0.02

experiments:
  - name: deep
    ising: {qubits: 12, h: 0.4, J: 1, dt: 0.5}
    n_trot: [12, 18, 24]
    noise:
      uniform: {one_qubit: 1.6e-3, two_qubit: 1.0e-4}
    gains: [1, 2]
    rate_spread: 0.2 # each gate's rates differ from the model's by a random factor
    observables: {mean_z: weight_1 z}
    surrogate_terms: 2048 # a quarter of the default, so that the classical value is visibly wrong
