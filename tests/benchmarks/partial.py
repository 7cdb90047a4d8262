"""Coverage of the partly mitigated value, and the stated noise shift beside the simulated one.

The narrow cases' true values come from Aer's density matrix. For the wide case, the environment variable
CV4Q_LEARNED_NOISE may name a NoiseLearner file.
"""

import numpy as np
from tabulate import tabulate
from terms import exact, scaled_simulator, wide_case

import cv4q
from cv4q.adapters.slc import ShadedCones
from cv4q.public import inner
from cv4q.quantum.paulis.observables import pauli_sum
from support import ROOT
from support.random_cases import ising_case
from support.wide_cases import kicked_ising

REPLICATES, INSTANCES, SHOTS, WIDE_SHOTS = 1000, 300, 32, 300_000
METHODS = ("basic", "cv2", "auto", "lightcone", "surrogate")


def paper(qubits, steps):
    channels = inner(cv4q.read_noise(ROOT / f"resources/noise/ibm_hanoi_{qubits}q.csv")).channels
    noise = [
        {
            "".join(dict(p).get(q, "I") for q in range(qubits)): r
            for p, r in zip(c.paulis, c.rates, strict=True)
        }
        for c in channels
    ]
    return ising_case(qubits, steps, noise, 0.15 if qubits == 4 else -0.5236)


def under(case, rates, observable):
    """Each term has one letter throughout."""
    terms, total = pauli_sum(observable, None).varying, 0
    for letter in {pauli[0][1] for pauli in terms}:
        chances = case.under(rates, letter.lower())
        for pauli in (pauli for pauli in terms if pauli[0][1] == letter):
            ones = np.bitwise_count(np.arange(len(chances)) & sum(1 << qubit for qubit, _ in pauli))
            total += terms[pauli] * chances @ (-1.0) ** ones
    return total


def coverage(name, case, observable, scales, terms):
    pec, rng = cv4q.PEC(case.circuit(), case.noise, scales), np.random.default_rng(len(name))
    target, found = under(case, case.rates * (1 - np.asarray(scales)), observable), []
    for _ in range(REPLICATES):
        k = pec.qpd.sample(INSTANCES, rng)
        results = {basis: pec.simulate(k, basis, SHOTS, rng) for basis in pec.bases(observable)}
        estimates = [pec.estimate(k, results, observable, method, terms) for method in METHODS]
        found.append([abs(estimate.value - target) < 1.96 * estimate.stderr for estimate in estimates])
    return {
        "case": name,
        "bias": f"{target - exact(pec, observable):+.3f}",
        "bound": f"{estimates[0].bias_bound:.3f}",
        **{method: f"{share:.3f}" for method, share in zip(METHODS, np.mean(found, axis=0), strict=True)},
    }


def coverages():
    case, energy = paper(4, 6), {f"Z{q} Z{q + 1}": 0.3 for q in range(3)} | {f"Y{q}": 0.25 for q in range(4)}
    shaded = ShadedCones(cv4q.PEC(case.circuit(), case.noise), "Z0 Z1").scales(0.1)
    yield coverage("Z0 Z1, the add-on's scales", case, "Z0 Z1", shaded, 16)
    yield coverage("energy, random scales", case, energy, np.random.default_rng(0).random(len(case.rates)), 8)


def shift(name, pec, observable, terms, simulated):
    stated = inner(pec).cone_sum(pauli_sum(observable, None), terms).noise_shift
    return {"case": name, "terms": terms, "stated": f"{stated:.4f}", "simulated": f"{abs(simulated):.4f}"}


def shifts():
    """The device's rates are 10% above the model's."""
    for qubits, steps, observable, scale, budgets in (
        (4, 6, "Z0 Z1", 1, (8, 32)),
        (4, 12, "Y1", 0.5, (8, 32)),
        (10, 4, {f"Z{q}": 0.1 for q in range(10)}, 1, (16, 256)),
    ):
        case = paper(qubits, steps)
        pec, left = cv4q.PEC(case.circuit(), case.noise, scale), 1 - scale
        moved = np.diff([under(case, case.rates * (left + excess), observable) for excess in (0, 0.1)])[0]
        name = f"{qubits} qubits, {steps} steps, scale {scale}"
        yield from (shift(name, pec, observable, terms, moved) for terms in budgets)
    layers, noise, mean_z, _ = wide_case()
    pec = cv4q.PEC(kicked_ising(layers, 3), noise)
    outcomes = scaled_simulator(pec, "z", 0.1).run(
        np.zeros((1, pec.qpd.num_sites), np.int8), WIDE_SHOTS, 1, 1
    )
    moved = cv4q.expectation_values(outcomes, mean_z)[0] - exact(pec, mean_z)
    yield shift("wide, 3 steps", pec, mean_z, 32, moved)


def main():
    for rows in (shifts(), coverages()):
        print(tabulate(list(rows), "keys", "github", disable_numparse=True), end="\n\n", flush=True)
