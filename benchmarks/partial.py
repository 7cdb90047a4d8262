"""Errors outside the error bar: the stated noise shift against a simulated one, and partial cancellation.

The noise shift is how far a value moves if the device's rates are 10% above the model's. Under partial
cancellation, an error bar should cover the value under the noise that is left. The narrow cases' true values
come from Aer's density matrix.
"""

import numpy as np

import cv4q
from benchmarks.cases import PAPER_J, paper_rates, wide_lattice
from benchmarks.internals import exact_value, native_simulator
from benchmarks.measuring import coverage, errors_and_bars, print_table
from cv4q.adapters.slc import ShadedCones
from support.random_cases import ising_case

INSTANCES, SHOTS = 300, 32
METHODS = ("basic", "cv2", "auto", "lightcone", "surrogate")
EXCESS = 0.1  # of the device's rates over the model's
ENERGY = {f"Z{q} Z{q + 1}": 0.3 for q in range(3)} | {f"Y{q}": 0.25 for q in range(4)}


def paper_case(qubits, steps):
    return ising_case(qubits, steps, paper_rates(qubits), PAPER_J[qubits])


def noisy_value(case, rates, observable):
    """Return the value under `rates[site]`. Each of the observable's terms has one letter throughout."""
    chances = {letter: case.under(rates, letter.lower()) for letter in {label[0] for label in observable}}
    outcomes, total = np.arange(2**case.qubits), 0
    for label, coefficient in observable.items():
        mask = sum(1 << int(factor[1:]) for factor in label.split())
        total += coefficient * chances[label[0]] @ (-1.0) ** np.bitwise_count(outcomes & mask)
    return total


def shift_row(name, pec, observable, terms, simulated_shift):
    # The stated shift comes from the surrogate's model, so any few shots will do.
    k = pec.qpd.sample(40, seed=1)
    results = {basis: pec.simulate(k, basis, shots=2, seed=2) for basis in pec.bases(observable)}
    stated = pec.estimate(k, results, observable, terms=terms).noise_shift
    return {
        "case": name,
        "terms": terms,
        "stated": f"{stated:.4f}",
        "simulated": f"{abs(simulated_shift):.4f}",
    }


def narrow_shift_rows(qubits, steps, observable, scale, budgets):
    case = paper_case(qubits, steps)
    pec = cv4q.PEC(case.circuit(), case.noise, scale)
    as_modelled = noisy_value(case, case.rates * (1 - scale), observable)
    with_excess = noisy_value(case, case.rates * (1 - scale + EXCESS), observable)
    name = f"{qubits} qubits, {steps} steps, scale {scale}"
    return [shift_row(name, pec, observable, terms, with_excess - as_modelled) for terms in budgets]


def wide_shift_row(lattice, steps, shots):
    pec = lattice.pec(steps)
    no_insertions = np.zeros((1, pec.qpd.num_sites), np.int8)
    outcomes = native_simulator(pec, "z", EXCESS).run(no_insertions, shots, 1, 1)
    shift = cv4q.expectation_values(outcomes, lattice.mean_z)[0] - exact_value(pec, lattice.mean_z)
    return shift_row(f"wide, {steps} steps", pec, lattice.mean_z, 32, shift)


def coverage_row(name, case, observable, scales, terms, replicates):
    pec, rng = cv4q.PEC(case.circuit(), case.noise, scales), np.random.default_rng(len(name))
    target = noisy_value(case, case.rates * (1 - np.asarray(scales)), observable)
    estimates = {method: [] for method in METHODS}
    for _ in range(replicates):
        k = pec.qpd.sample(INSTANCES, rng)
        results = {basis: pec.simulate(k, basis, SHOTS, rng) for basis in pec.bases(observable)}
        for method in METHODS:
            estimates[method].append(pec.estimate(k, results, observable, method, terms))
    return {
        "case": name,
        "bias": f"{target - exact_value(pec, observable):+.3f}",
        "bound": f"{estimates['basic'][0].bias_bound:.3f}",
        **{method: f"{coverage(*errors_and_bars(estimates[method], target)):.3f}" for method in METHODS},
    }


def coverage_rows(steps, replicates):
    case = paper_case(4, steps)
    shaded = ShadedCones(cv4q.PEC(case.circuit(), case.noise), "Z0 Z1").scales(0.1)
    yield coverage_row("Z0 Z1, the add-on's scales", case, {"Z0 Z1": 1}, shaded, 16, replicates)
    random_scales = np.random.default_rng(0).random(len(case.rates))
    yield coverage_row("energy, random scales", case, ENERGY, random_scales, 8, replicates)


def main(tiny):
    # Each case has its qubits, steps, observable, scale and the surrogate's budgets.
    if tiny:
        narrow_cases = [(4, 1, {"Y1": 1}, 0.5, [8])]
    else:
        narrow_cases = [
            (4, 6, {"Z0 Z1": 1}, 1, [8, 32]),
            (4, 12, {"Y1": 1}, 0.5, [8, 32]),
            (10, 4, {f"Z{qubit}": 0.1 for qubit in range(10)}, 1, [16, 256]),
        ]
    wide_steps, wide_shots = (1, 1000) if tiny else (3, 300_000)
    rows = [row for case in narrow_cases for row in narrow_shift_rows(*case)]
    print_table([*rows, wide_shift_row(wide_lattice(tiny), wide_steps, wide_shots)])
    steps, replicates = (1, 1) if tiny else (6, 1000)
    print_table(coverage_rows(steps, replicates))
