"""Circuits, simulated devices that leave their noise models, and how well replicates on them are covered."""

import itertools
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.device import SimulatedDevice
from cv4q.quantum.estimation.combined_fit import combine_rounds
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.shots.measurements import CheckShots, Measurements, Shots
from cv4q.statistics.diagnostics import messages
from cv4q.statistics.result import shape_for_user
from cv4q.statistics.sample import Sample
from support import ROOT

SPAM = {"readout": (0.01, 0.03), "preparation": 0.01}


class Case(NamedTuple):
    circuit: QuantumCircuit
    pec: cv4q.PEC
    observable: dict
    terms: int = 256  # the surrogate's budget

    def exact(self):
        """The sum's value, and each term's by its label."""
        state = Statevector(self.circuit)
        values = np.array(
            [state.expectation_value(as_operator(t, self.circuit)).real for t in self.observable]
        )
        return values @ list(self.observable.values()), dict(zip(self.observable, values, strict=True))


def as_operator(label, circuit):
    factors = "".join(factor[0] for factor in label.split()), [int(factor[1:]) for factor in label.split()]
    return SparsePauliOp.from_sparse_list([(*factors, 1)], circuit.num_qubits)


def _case(circuit, observable, noise=None, terms=256):
    pec = cv4q.PEC(circuit, noise or cv4q.Noise.uniform(5e-4, 5e-4), pack=noise is None)
    return Case(circuit, pec, observable, terms)


def _mean(labels):
    return dict.fromkeys(labels, 1 / len(labels))


def _hanoi():
    return cv4q.read_noise(ROOT / "resources/noise/ibm_hanoi_10q.csv")


def parity(qubits=6):
    circuit = QuantumCircuit(qubits)
    circuit.ry(1.2, 0)
    for qubit in range(qubits - 1):
        circuit.cx(qubit, qubit + 1)
        circuit.rz(0.1, qubit + 1)
    return _case(circuit, {" ".join(f"X{qubit}" for qubit in range(qubits)): 1.0})


def paper(steps=3):
    return _case(cv4q.ising(10, steps, J=-0.5236), _mean([f"Z{qubit}" for qubit in range(10)]), _hanoi())


def ansatz(qubits=8):
    circuit = efficient_su2(qubits, reps=3, entanglement="pairwise")
    circuit = circuit.assign_parameters(
        np.random.default_rng(5).uniform(-np.pi, np.pi, circuit.num_parameters)
    )
    return _case(circuit, _mean([f"Z{qubit} Z{qubit + 1}" for qubit in range(qubits - 1)]))


def energy(qubits=6):
    fields = {f"X{qubit}": -0.7 for qubit in range(qubits)}
    bonds = {f"Z{qubit} Z{qubit + 1}": -1.0 for qubit in range(qubits - 1)}
    return _case(cv4q.ising(qubits, 2, h=0.6, J=0.8, dt=0.4), bonds | fields)


def poor_surrogate():
    circuit = cv4q.ising(10, 8, h=0.6, J=1, dt=0.25)
    return _case(circuit, _mean([f"Z{qubit}" for qubit in range(10)]), _hanoi(), terms=32)


def scaled(pec, factor):
    """The model's noise, so many times."""
    return as_noise([replace(c, rates=tuple(factor * r for r in c.rates)) for c in inner(pec).channels])


def as_noise(channels):
    return cv4q.Noise([dict(zip(map(sparse_label, c.paulis), c.rates, strict=True)) for c in channels])


def departed(pec, rng, spread=0.35, jump=0.02, triples=0.002):
    """Channels with a lognormal factor per gate, one rate that jumps, and generators on three qubits."""
    noisy_circuit, channels = inner(pec), []
    for channel, gates in zip(noisy_circuit.channels, noisy_circuit.circuit.types, strict=True):
        factors = rng.lognormal(0, spread, noisy_circuit.circuit.qubits)
        for _, a, b in gates:
            factors[b] = factors[a]
        pairs = zip(channel.paulis, channel.rates, strict=True)
        rates = {pauli: rate * factors[pauli[0][0]] for pauli, rate in pairs}
        for first in range(noisy_circuit.circuit.qubits - 2):
            rates[tuple(enumerate(rng.choice(list("XYZ"), 3).tolist(), first))] = rng.uniform(0, triples)
        channels.append(rates)
    jumping = channels[rng.integers(len(channels))]
    local = [pauli for pauli in jumping if len(pauli) < 3]
    jumping[local[rng.integers(len(jumping) - noisy_circuit.circuit.qubits + 2)]] += jump
    pairs = zip(noisy_circuit.channels, channels, strict=True)
    return [replace(channel, paulis=tuple(rates), rates=tuple(rates.values())) for channel, rates in pairs]


def on_changing_device(batch, devices, rng, terms):
    """The estimate and its warnings, if each of these lists of channels serves a stretch of the job."""
    batch_data = inner(batch)
    noisy_circuit, shots = batch_data.noisy_circuit, batch_data.shots
    qubits = noisy_circuit.circuit.qubits
    readout = ReadoutErrors.checked(SPAM["readout"], qubits)
    preparation = np.full(qubits, SPAM["preparation"])
    stretches = [SimulatedDevice(noisy_circuit, channels, readout, preparation) for channels in devices]

    def in_turn(run, rows, letters):
        parts = zip(stretches, np.array_split(rows, len(stretches)), strict=True)
        found = [run(device, part, letters, shots, rng).outcomes for device, part in parts]
        return Shots.of(np.concatenate(found), range(qubits))

    by_basis, checks = {}, {}
    for letters in batch_data.bases:
        by_basis[letters] = in_turn(SimulatedDevice.instances, batch_data.k, letters)
        gates = batch_data.check_gates(letters)
        checks[letters] = CheckShots(
            gates, batch_data.check_terms(letters), in_turn(SimulatedDevice.checks, gates, letters)
        )
    measured = Measurements(
        by_basis, stretches[-1].calibration(batch_data.calibration, "Z" * qubits, shots, rng), checks
    )
    round_data = RoundData.from_shots(
        noisy_circuit,
        Sample(noisy_circuit.qpd, batch_data.k),
        list(batch_data.observables.values()),
        measured,
    )
    combined_fit = combine_rounds(round_data, "surrogate", terms)
    return shape_for_user(combined_fit.estimate, several=False), messages(combined_fit.diagnostics)


def with_warnings(function, *arguments, **options):
    """Return the function's result, and the texts of its `ReliabilityWarning`s."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    return result, [str(one.message) for one in seen if one.category is cv4q.ReliabilityWarning]


class Score(NamedTuple):
    bias: float
    error: float  # the true one, as a root mean square with the bias in it
    bar: float  # the root mean square of the error bars
    covered: float  # by 95% intervals


def scores(estimates, exact, exact_terms):
    """Return the `Score` of the sum, and that of all its terms together."""

    def score(values, errors, truth):
        misses, errors = np.array(values) - truth, np.array(errors)
        return Score(
            *(misses.mean(), np.sqrt(np.mean(misses**2)), np.sqrt(np.mean(errors**2))),
            np.mean(np.abs(misses) < 1.96 * errors),
        )

    terms = list(itertools.chain.from_iterable(found.terms for found in estimates))
    return (
        score([found.value for found in estimates], [found.stderr for found in estimates], exact),
        score(
            [term.value for term in terms],
            [term.stderr for term in terms],
            [exact_terms[term.pauli] for term in terms],
        ),
    )


def with_instances(rehearsal, batch, pec, seed):
    """The rehearsal, but the batch's instances have run as the circuit of another PEC, with its noise."""
    device, rng = SimulatedDevice(inner(pec), inner(pec).channels), np.random.default_rng(seed)
    by_basis = {b: device.instances(batch.k, b, inner(batch).shots, rng) for b in inner(batch).bases}
    return replace(rehearsal, _measurements=replace(rehearsal._measurements, by_basis=by_basis))


def replicate(case, seed, device="departed", **sizes):
    """One estimate from scratch with its warnings, on a device that has "departed", "changes" or "keeps"."""
    rng = np.random.default_rng(seed)
    batch = cv4q.Batch(case.pec, case.observable, seed=rng, **{"instances": 1000, "checks": 250} | sizes)
    if device == "changes":
        return on_changing_device(batch, [departed(case.pec, rng) for _ in range(4)], rng, case.terms)
    if device == "keeps":
        rehearsal = batch.simulate(readout=SPAM["readout"], seed=rng)
    else:
        rehearsal = batch.simulate(as_noise(departed(case.pec, rng)), seed=rng, **SPAM)
    return with_warnings(batch.estimate, rehearsal, terms=case.terms)


def with_jobs(rehearsal, other, jobs):
    """The rehearsal, but these jobs have the shots of the other."""
    first, second = rehearsal._measurements, other._measurements

    def mixed(own, theirs, numbers):
        outcomes = own.outcomes.copy()
        outcomes[np.isin(numbers, jobs)] = theirs.outcomes[np.isin(numbers, jobs)]
        return Shots.of(outcomes, own.qubits)

    by_basis = {b: mixed(s, second.by_basis[b], first.jobs.of_instances) for b, s in first.by_basis.items()}
    checks = {
        b: c._replace(shots=mixed(c.shots, second.checks[b].shots, first.jobs.of_checks))
        for b, c in first.checks.items()
    }
    calibration = mixed(first.calibration, second.calibration, first.jobs.of_calibration)
    return replace(rehearsal, _measurements=Measurements(by_basis, calibration, checks, first.jobs))


def noisy_values(case, noise, labels):
    """Return the labels' values in the circuit without PEC, by Aer's density matrix."""
    (circuit,) = case.pec.circuits(np.zeros((1, case.pec.qpd.num_sites), int), "z", noise=noise)
    circuit.remove_final_measurements()
    circuit.save_density_matrix()
    state = AerSimulator(method="density_matrix", max_parallel_threads=1).run(circuit).result().data()
    return np.array([state["density_matrix"].expectation_value(as_operator(t, circuit)).real for t in labels])


def connected(found):
    """⟨AB⟩ − ⟨A⟩⟨B⟩ and its error, from an estimate that starts with [AB, A, B]."""
    both, first, second = found.value[:3]
    slopes = np.array([1, -second, -first])
    return both - first * second, np.sqrt(slopes @ found.covariance[:3, :3] @ slopes)
