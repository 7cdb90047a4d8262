"""Circuits of Qiskit's library, as they come from the transpiler, and their way through a batch."""

import itertools
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import library
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector, pauli_basis
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, PadDynamicalDecoupling
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import fake_provider

import cv4q

QUBITS = 4
_LOG_GAMMA = 0.7  # of every case, whatever its number of gates


def _bound(circuit, rng):
    return circuit.assign_parameters(rng.uniform(0.2, 1.2, circuit.num_parameters))


def _on_ring(letters):
    terms = [(letters, [q, (q + 1) % QUBITS][: len(letters)], 1) for q in range(QUBITS)]
    return SparsePauliOp.from_sparse_list(terms, QUBITS)


def _after_rotations(gate, rng):
    circuit = QuantumCircuit(QUBITS)
    for qubit in range(QUBITS):
        circuit.ry(rng.uniform(0.2, 1.2), qubit)
    circuit.append(gate, circuit.qubits)
    return circuit


def _ghz(_):
    circuit = QuantumCircuit(QUBITS)
    circuit.h(0)
    circuit.cx(0, range(1, QUBITS))
    return circuit


FAMILIES = {
    "efficient_su2": lambda rng: _bound(library.efficient_su2(QUBITS, reps=3), rng),
    "real_amplitudes": lambda rng: _bound(library.real_amplitudes(QUBITS, "circular", reps=2), rng),
    "qaoa": lambda rng: _bound(library.qaoa_ansatz(_on_ring("ZZ"), reps=1), rng),
    "qft": lambda rng: _after_rotations(library.QFTGate(QUBITS), rng),
    "evolution": lambda rng: _after_rotations(
        library.PauliEvolutionGate(_on_ring("XX") + _on_ring("Z"), 0.3).definition, rng
    ),
    "ghz": _ghz,
}
BACKENDS = {"CZ": "FakeFez", "ECR": "FakeBrisbane", "square": "FakeMiami"}
TIMINGS = ("plain", "scheduled", "decoupled")


class Case(NamedTuple):
    family: str
    backend: str
    level: int
    timing: str
    is_measured: bool


CASES = list(itertools.starmap(Case, itertools.product(FAMILIES, BACKENDS, range(4), TIMINGS, (False, True))))


class Outcome(NamedTuple):
    refusal: str = ""
    warnings: tuple[str, ...] = ()
    deviations: tuple[float, ...] = ()  # in error bars, of a term in Z and of one with X or Y


@cache
def fake_backend(name):
    return getattr(fake_provider, BACKENDS[name])()


def transpiled(logical, backend, timing="plain", level=1, seed=1):
    method = "alap" if timing == "scheduled" else None
    circuit = transpile(
        logical, backend, optimization_level=level, seed_transpiler=seed, scheduling_method=method
    )
    if timing != "decoupled":
        return circuit
    pulses = PadDynamicalDecoupling(target=backend.target, dd_sequence=[library.XGate()] * 2)
    return PassManager([ALAPScheduleAnalysis(target=backend.target), pulses]).run(circuit)


def layers_between_barriers(circuit):
    """The qubits of the two-qubit gates between any two barriers that have some."""
    groups = itertools.groupby(circuit.data, lambda step: step.name == "barrier")
    layers = (_pairs(circuit, steps) for is_barrier, steps in groups if not is_barrier)
    return [layer for layer in layers if layer]


def run(case, learned_share=1.0):
    """Boxes → noise → batch → sampler → estimate. It asserts that the layers which run are those learned."""
    seed = CASES.index(case)
    logical, backend = FAMILIES[case.family](np.random.default_rng(seed)), fake_backend(case.backend)
    observables, exact = _largest_terms(Statevector(logical))
    if case.is_measured:
        logical.add_register(ClassicalRegister(QUBITS))
        logical.measure(range(QUBITS), range(QUBITS))
    circuit = transpiled(logical, backend, case.timing, case.level, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            boxes = cv4q.Batch.boxes(circuit)
        except ValueError as error:
            return Outcome(str(error))
        rate = _LOG_GAMMA / (4 * circuit.num_nonlocal_gates())
        pec = cv4q.PEC(
            circuit, cv4q.Noise([_learned(box, learned_share * rate) for box in boxes], boxes=boxes)
        )
        if case.is_measured:  # the transpiler may have changed the term with X or Y
            with pytest.raises(ValueError, match="with its final measurements"):
                cv4q.Batch(pec, observables.pop().apply_layout(circuit.layout))
        batch = cv4q.Batch(
            pec, [term.apply_layout(circuit.layout) for term in observables], 300, 16, seed, checks=0
        )
        pubs = batch.sampler_pubs()
        estimate = batch.estimate(_sampler(rate, seed).run(pubs).result(), terms=64)

    packed = cv4q.PEC(circuit, cv4q.Noise.uniform(), pack=True).layers
    for template, _, _ in pubs[:-1]:
        layers = layers_between_barriers(template)
        assert layers == [frozenset(frozenset(gate[1:]) for gate in layer) for layer in packed]
        assert set(layers) == {_pairs(circuit, box.operation.body.data) for box in boxes}
        for step in (step for step in template.data if step.name != "barrier"):
            qubits = tuple(template.find_bit(qubit).index for qubit in step.qubits)
            assert step.name != "delay" and backend.target.instruction_supported(step.name, qubits)
    told = tuple(dict.fromkeys(str(w.message) for w in caught if issubclass(w.category, UserWarning)))
    return Outcome("", told, tuple((estimate.value - exact[: len(observables)]) / estimate.stderr))


def faults(case, outcome):
    """What is wrong with an outcome. Only a decoupled circuit may be refused whole."""
    if outcome.refusal:
        return (
            [] if case.timing == "decoupled" and "before the decoupling" in outcome.refusal else ["refused"]
        )
    wrong = [f"{size:+.1f} error bars off" for size in outcome.deviations if not abs(size) < 4]
    return [*wrong, "warned"] if outcome.warnings else wrong


def _largest_terms(state):
    """A term in Z and one with X or Y, whose values are far from 0, where noise would take them."""
    paulis = pauli_basis(QUBITS)[1:]
    values = np.array([state.expectation_value(pauli).real for pauli in paulis])
    is_turned = paulis.x.any(axis=1)
    chosen = [int(np.where(mask, abs(values), -1).argmax()) for mask in (~is_turned, is_turned)]
    return [SparsePauliOp(paulis[number]) for number in chosen], values[chosen]


def _pairs(circuit, steps):
    pairs = (step.qubits for step in steps if len(step.qubits) == 2)
    return frozenset(frozenset(circuit.find_bit(qubit).index for qubit in qubits) for qubits in pairs)


def _learned(box, rate):
    """What a perfect learner finds on the device of `_sampler`."""
    busy = [box.qubits.index(qubit) for gate in box.operation.body for qubit in gate.qubits]
    return PauliLindbladMap.from_sparse_list([("Y", [qubit], rate) for qubit in busy], len(box.qubits))


def _sampler(rate, seed):
    """Aer, with a Y error on each qubit of a two-qubit gate, readout errors, and waits that dephase."""
    chance = -np.expm1(-2 * rate) / 2
    flip, model = pauli_error([("Y", chance), ("I", 1 - chance)]), NoiseModel()
    model.add_all_qubit_quantum_error(flip.tensor(flip), ["cz", "ecr"])
    model.add_all_qubit_quantum_error(pauli_error([("Z", 0.5), ("I", 0.5)]), "delay")
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.03, 0.97]]))
    return SamplerV2(
        seed=seed, options={"backend_options": {"noise_model": model, "max_parallel_threads": 1}}
    )
