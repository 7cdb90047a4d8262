"""Extrapolation on chains of 40 qubits: its error and its coverage, for single qubits and for their mean.

Each run draws new angles and new uneven noise, and goes through a batch with checks and a readout
calibration. The truth comes from the state vector of each qubit's light cone. The surrogate's budget is
capped so that it alone is far off, as it would be on a circuit that no computer can simulate.
"""

import itertools
from dataclasses import dataclass
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit

import cv4q
from benchmarks import absorption
from benchmarks.deep_circuits import as_noise, chain, drifted, each_z, on_bonds, scaled, uneven_noise
from benchmarks.internals import exact_z_values
from benchmarks.measuring import coverage, print_missing_peer, print_table, rms
from cv4q.public import inner
from cv4q.quantum.cones import LightCones
from cv4q.quantum.extrapolation.curves import PauliModels

FIRST_SEED = 200  # the prior was tuned on seeds under 100
QUBITS = 40
SHOTS = 32  # of each circuit
READOUT = (0.01, 0.025)  # the chances that 0 reads as 1, and that 1 reads as 0
LEAST_SURROGATE_ERROR = 0.08
SEEDS = {100_000: 6, 2_000_000: 1}  # for each circuit, with drift and without, by the shots in all
ABSORPTION_TERMS = 1000  # that the peer keeps of each error, and of the observable
# For each instance, a batch has by default a quarter of a check and an eighth of a calibration circuit.
CIRCUITS_PER_INSTANCE = 1 + 1 / 4 + 1 / 8


def kicked_ising(rng, qubits, steps):
    circuit, angles = QuantumCircuit(qubits), rng.uniform(0.6, 0.8) * rng.uniform(0.85, 1.15, qubits)
    for _ in range(steps):
        for qubit in range(qubits):
            circuit.rx(angles[qubit], qubit)
        on_bonds(circuit, chain(qubits), lambda a, b: circuit.rzz(-np.pi / 2, a, b))
    return circuit


def ising_quench(rng, qubits, steps):
    circuit, coupling = QuantumCircuit(qubits), rng.uniform(0.7, 1.0)
    field = coupling * rng.uniform(0.7, 0.9)
    for _ in range(steps):
        circuit.rx(field, range(qubits))
        on_bonds(circuit, chain(qubits), lambda a, b: circuit.rzz(-coupling, a, b))
    return circuit


def ansatz(rng, qubits, steps):
    circuit, width = QuantumCircuit(qubits), rng.uniform(0.5, 0.65)
    for _ in range(steps):
        for qubit in range(qubits):
            circuit.ry(rng.normal(0, width), qubit)
            circuit.rz(rng.normal(0, width), qubit)
        on_bonds(circuit, chain(qubits), circuit.cz)
    return circuit


def time_crystal(rng, qubits, steps):
    circuit, kick = QuantumCircuit(qubits), rng.uniform(0.76, 0.84) * np.pi
    couplings, fields = rng.uniform(0.25, 0.75, qubits) * np.pi, rng.uniform(-np.pi, np.pi, qubits)
    for _ in range(steps):
        for qubit in range(qubits):
            circuit.rx(kick, qubit)
            circuit.rz(fields[qubit], qubit)
        on_bonds(circuit, chain(qubits), lambda a, b: circuit.rzz(couplings[a], a, b))
    return circuit


STEPS = {kicked_ising: 8, ising_quench: 6, ansatz: 7, time_crystal: 6}


@dataclass(frozen=True)
class Case:
    """One circuit with its noise model."""

    circuit: QuantumCircuit
    pec: cv4q.PEC
    truth: np.ndarray  # [qubit] the noiseless value of Z
    terms: int  # the surrogate's budget


def draw_case(family, qubits, steps, rng):
    """Draw a circuit, and scale its noise so that it leaves between 0.35 and 0.65 of the signal."""
    circuit = family(rng, qubits, steps)
    channels, wanted = uneven_noise(circuit, rng), rng.uniform(0.35, 0.65)
    pec = cv4q.PEC(circuit, as_noise(channels), pack=True)
    truth = exact_z_values(pec, range(qubits))
    no_insertions = np.zeros((1, pec.qpd.num_sites), np.int8)
    outcomes = pec.simulate(no_insertions, "z", 2000, seed=rng)[0]
    noisy = 1 - 2 * (outcomes[:, None] >> np.arange(qubits) & 1).mean(axis=0)
    channels = scaled(channels, np.log(wanted) / np.log(signal_left(noisy, truth)))
    pec = cv4q.PEC(circuit, as_noise(channels), pack=True)
    return Case(circuit, pec, truth, capped_budget(pec, truth))


def signal_left(noisy, truth):
    return noisy @ truth / (truth @ truth)


def capped_budget(pec, truth):
    """Return the largest power of two at which the surrogate alone is still far off, or else 1."""
    noisy_circuit = inner(pec)
    cones, rates = LightCones(noisy_circuit.program, noisy_circuit.sites), noisy_circuit.sites.rates
    models = [PauliModels(cones, rates, ((qubit, "Z"),), None) for qubit in range(len(truth))]
    capped = 1
    for budget in (2**power for power in itertools.count()):
        error = rms([model.model(budget).at_level(0, 0).mean().item() for model in models] - truth)
        if error >= LEAST_SURROGATE_ERROR:
            capped = budget
        elif error < LEAST_SURROGATE_ERROR / 4:  # the error does not fall with every doubling
            return capped


def rehearsed_batch(case, all_shots, has_drifted, rng):
    """Return a batch for each Z and lastly their mean, with so many shots in all, and its rehearsal."""
    labels, channels = each_z(len(case.truth)), inner(case.pec).channels
    observables = [*labels, dict.fromkeys(labels, 1 / len(labels))]
    instances = int(all_shots / SHOTS / CIRCUITS_PER_INSTANCE)
    batch = cv4q.Batch(case.pec, observables, instances, SHOTS, seed=rng, gains=(1, 2))
    device = as_noise(drifted(channels, rng) if has_drifted else channels)
    return batch, batch.simulate(device, READOUT, seed=rng)


class Run(NamedTuple):
    """One estimate beside the truth. Its arrays have each qubit's Z, and lastly their mean."""

    family: str
    all_shots: int
    has_drifted: bool
    terms: int
    gamma: float
    signal_left: float  # at the gain 1
    truth: np.ndarray
    value: np.ndarray
    stderr: np.ndarray
    classical: np.ndarray
    extrapolation_stderr: np.ndarray


def run_of(family, case, all_shots, has_drifted, estimate):
    return Run(
        family.__name__,
        all_shots,
        has_drifted,
        case.terms,
        case.pec.qpd.gamma,
        signal_left(estimate.amplified[:-1, 0], case.truth),
        np.append(case.truth, case.truth.mean()),
        estimate.value,
        estimate.stderr,
        estimate.classical,
        estimate.extrapolation_stderr,
    )


def generator_of(family, all_shots, has_drifted, seed):
    """Return random numbers that no other run shares."""
    return np.random.default_rng([list(STEPS).index(family), all_shots, has_drifted, seed])


def runs(steps, qubits, seeds):
    """Yield a run for each family of `steps`, with and without drift, and `seeds[all_shots]` times."""
    for family, has_drifted, all_shots in itertools.product(steps, (False, True), seeds):
        for seed in range(FIRST_SEED, FIRST_SEED + seeds[all_shots]):
            rng = generator_of(family, all_shots, has_drifted, seed)
            case = draw_case(family, qubits, steps[family], rng)
            batch, rehearsal = rehearsed_batch(case, all_shots, has_drifted, rng)
            yield run_of(family, case, all_shots, has_drifted, batch.estimate(rehearsal, terms=case.terms))


def grouped(all_runs, *fields):
    groups = {}
    for run in all_runs:
        groups.setdefault(tuple(getattr(run, field) for field in fields), []).append(run)
    return groups


def circuit_rows(all_runs):
    for (family,), group in grouped(all_runs, "family").items():
        row = {"circuit": family}
        for name, field, form in (
            ("γ", "gamma", ".0e"),
            ("signal left", "signal_left", ".2f"),
            ("terms", "terms", ""),
        ):
            values = [getattr(run, field) for run in group]
            row[name] = f"{min(values):{form}} to {max(values):{form}}"
        yield row


def scores(group):
    """Return the cells that score some runs, for single qubits and for their mean."""
    truth, values, bars, classical = np.stack([[r.truth, r.value, r.stderr, r.classical] for r in group], 1)
    cells = {"runs": len(group)}
    for name, columns in (("qubit", slice(-1)), ("mean", -1)):
        errors = (values - truth)[:, columns]
        cells[f"{name}: surrogate alone"] = f"{rms((classical - truth)[:, columns]):.3f}"
        cells[f"{name}: error"] = f"{rms(errors):.4f}"
        cells[f"{name}: bar"] = f"{rms(bars[:, columns]):.4f}"
        cells[f"{name}: coverage"] = f"{coverage(errors, bars[:, columns]):.2f}"
    return cells


def print_scores(all_runs):
    print_table(circuit_rows(all_runs))
    print_table(
        {"shots": f"{all_shots:,}", "drift": "yes" if has_drifted else "no", **scores(group)}
        for (all_shots, has_drifted), group in sorted(grouped(all_runs, "all_shots", "has_drifted").items())
    )
    by_family = [
        {"circuit": family, "shots": f"{all_shots:,}", **scores(group)}
        for (family, all_shots), group in grouped(all_runs, "family", "all_shots").items()
    ]
    print_table([*by_family, {"circuit": "all", "shots": "all", **scores(all_runs)}])


def absorption_rows(qubits, all_shots):
    """Compare with propagated noise absorption on some qubits of the first run of `ansatz`."""
    rng = generator_of(ansatz, all_shots, False, FIRST_SEED)
    case = draw_case(ansatz, QUBITS, STEPS[ansatz], rng)
    batch, rehearsal = rehearsed_batch(case, all_shots, False, rng)
    estimate = batch.estimate(rehearsal, terms=case.terms)
    results = {f"cv4q, {case.terms} terms": np.c_[estimate.value, estimate.stderr][qubits]}
    radius = STEPS[ansatz] - 1  # of a light cone
    for qubit in qubits:
        cone = absorption.cut_out(
            case.circuit, inner(case.pec).channels, range(qubit - radius, qubit + radius + 1)
        )
        operator = absorption.absorbing_observable(*cone, radius, ABSORPTION_TERMS)
        for terms in (10, 100, ABSORPTION_TERMS):
            result = absorption.measured(*cone, operator[:terms], all_shots, rng)
            results.setdefault(f"absorption, {terms:,} terms measured", []).append(result)
    for method, pairs in results.items():
        values, bars = np.transpose(pairs)
        errors = values - case.truth[qubits]
        yield {
            "method": method,
            "error": f"{rms(errors):.3f}",
            "bar": f"{rms(bars):.3f}",
            "coverage": f"{coverage(errors, bars):.2f}",
        }


def main(tiny):
    if tiny:
        print_scores(list(runs({ising_quench: 2}, 4, {4000: 1})))
        return
    print_scores(list(runs(STEPS, QUBITS, SEEDS)))
    if find_spec("qiskit_addon_pna"):
        print_table(absorption_rows(list(range(6, 34, 4)), 100_000))
    else:
        print_missing_peer("qiskit-addon-pna")
