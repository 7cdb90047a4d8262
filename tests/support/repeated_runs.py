"""What tests of repeated runs share: many instances on Aer, every small sample, and checks of coverage."""

import itertools
import math
from collections import Counter

import numpy as np


def run_on_aer(circuits, shots, seed):
    """Return a sampler's result for each circuit. Repeats of one object run together, with own shots."""
    from qiskit.primitives import BitArray, DataBin, SamplerPubResult
    from qiskit_aer.primitives import SamplerV2

    def shares(circuit, repeats):
        sampler = SamplerV2(seed=int(rng.integers(2**62)), options={"backend_options": options})
        (result,) = sampler.run([circuit], shots=shots * repeats).result()
        for rows in rng.permutation(shots * repeats).reshape(repeats, shots):
            data = {name: BitArray(bits.array[rows], bits.num_bits) for name, bits in result.data.items()}
            yield SamplerPubResult(DataBin(**data), result.metadata)

    rng, options = np.random.default_rng(seed), {"max_parallel_threads": 1}
    repeats = Counter(map(id, circuits))
    streams = {id(circuit): shares(circuit, repeats[id(circuit)]) for circuit in circuits}
    return [next(streams[id(circuit)]) for circuit in circuits]


def all_multisets(probabilities, size):
    """Yield every sample of so many draws in one order only, with the probability of all its orders.

    That enumerates all samples for an estimator that ignores the order, as every method does up to ten
    instances. One that did not would show a bias here.
    """
    for drawn in itertools.combinations_with_replacement(range(len(probabilities)), size):
        orders = math.factorial(size) / math.prod(map(math.factorial, Counter(drawn).values()))
        yield list(drawn), orders * probabilities[list(drawn)].prod()


def assert_calibrated(estimates, exact):
    """Assert that independent estimates centre on `exact`, and that their error bars have the right size.

    Each check allows 4 standard errors, and coverage another 0.02 for the skew of small samples.
    """
    values, errors = np.array([(estimate.value, estimate.stderr) for estimate in estimates]).swapaxes(0, 1)
    runs, spread = len(values), values.std(axis=0, ddof=1)
    assert np.all(np.abs(values.mean(axis=0) - exact) < 4 * spread / np.sqrt(runs))
    coverage = np.mean(np.abs(values - exact) < 1.96 * errors, axis=0)
    assert np.all(coverage > 0.93 - 4 * np.sqrt(0.95 * 0.05 / runs))
    assert np.all(np.abs(np.log(np.sqrt(np.mean(errors**2, axis=0)) / spread)) < 4 / np.sqrt(2 * runs))
