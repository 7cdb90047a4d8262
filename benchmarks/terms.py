"""The true errors and the coverage of `lightcone` and `surrogate` on the wide kicked Ising circuit."""

from itertools import repeat
from typing import NamedTuple

import numpy as np

from benchmarks.cases import wide_lattice
from benchmarks.internals import exact_value, native_simulator
from benchmarks.measuring import coverage, errors_and_bars, print_table, rms
from support.wide_cases import learned_noise, region_probabilities

SHOTS, TERMS = 64, 32
METHODS = ("lightcone", "surrogate")


class Case(NamedTuple):
    name: str  # its length is part of the seeds
    steps: int
    observable: dict
    replicates: int
    excess_noise: float = 0  # the device's, as a share of the model's; only for the mean Z


def noisy_mean_z(lattice, steps, share):
    """Return the mean Z under a share of the noise, from a density matrix of each qubit's neighbourhood."""
    layer_rates = learned_noise(lattice.noise_file) if lattice.noise_file else lattice.noise
    noise = {
        gates: {label: share * rate for label, rate in rates.items()} for gates, rates in layer_rates.items()
    }
    values = []
    for qubit in lattice.qubits:
        up, down = region_probabilities(lattice.layers, steps, noise, repeat(0), [qubit])
        values.append(up - down)
    return np.mean(values)


def estimates_by_method(pec, case, instances):
    bases = pec.bases(case.observable)
    simulators = {basis: native_simulator(pec, basis, 1 + case.excess_noise) for basis in bases}
    estimates = {method: [] for method in METHODS}
    for replicate in range(case.replicates):
        rng = np.random.default_rng([len(case.name), replicate])
        k = pec.qpd.sample(instances, rng)
        results = {basis: simulators[basis].run(k, SHOTS, int(rng.integers(2**62)), 2) for basis in bases}
        for method in METHODS:
            estimates[method].append(pec.estimate(k, results, case.observable, method, TERMS))
    return estimates


def rows(lattice, case, instances):
    pec = lattice.pec(case.steps)
    noiseless = exact_value(pec, case.observable)
    # PEC converges to the value under the noise that it does not cancel.
    target = noisy_mean_z(lattice, case.steps, case.excess_noise) if case.excess_noise else noiseless
    for method, estimates in estimates_by_method(pec, case, instances).items():
        errors, bars = errors_and_bars(estimates, target)
        yield {
            "case": case.name,
            "method": method,
            "replicates": case.replicates,
            "exact": f"{noiseless:.5f}",
            "expected bias": f"{target - noiseless:+.5f}",
            "bias": f"{errors.mean() + target - noiseless:+.5f} ± {rms(bars) / case.replicates**0.5:.5f}",
            "true error": f"{rms(errors):.3g}",
            "error bar": f"{rms(bars):.3g}",
            "coverage": f"{coverage(errors, bars):.3f}",
            "fully simulated": f"{np.mean([term.fully_simulated for term in estimates[0].terms]):.0%}",
        }


def main(tiny):
    lattice = wide_lattice(tiny)
    if tiny:
        cases = [Case("mean Z, 1 step, noise × 1.2", 1, lattice.mean_z, 2, excess_noise=0.2)]
    else:
        cases = [
            Case("mean Z, 3 steps", 3, lattice.mean_z, 500),
            Case("mean Z, 3 steps, noise × 1.2", 3, lattice.mean_z, 100, excess_noise=0.2),
            Case("energy per qubit, 2 steps", 2, lattice.energy, 1000),
            Case("mean Z, four steps", 4, lattice.mean_z, 1),
        ]
    for case in cases:
        print_table(rows(lattice, case, instances=60 if tiny else 1000))
