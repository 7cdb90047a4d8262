"""Each check that a batch runs, on any route, has the answers of Qiskit's StabilizerState."""

import itertools
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2, qaoa_ansatz
from qiskit.quantum_info import Clifford, Pauli, SparsePauliOp, StabilizerState
from qiskit_ibm_runtime.fake_provider import FakeSherbrooke, FakeTorino

import cv4q
from cv4q.public import inner
from cv4q.quantum.checks.paths import follow_paths, layer_tables, pauli_table
from cv4q.quantum.shots.bits import unpack
from support.batch_circuits import CIRCUITS, OBSERVABLE, executor_runs, probabilities, sampler_runs, textbook

pytestmark = pytest.mark.filterwarnings("ignore:The layers follow", "ignore::cv4q.ReliabilityWarning")


def plain_runs(batch):
    runs = list(zip(batch.circuits(), unpack(inner(batch).flips(0), len(batch.qubits)), strict=True))
    return [runs[item.runs] for item in inner(batch).jobs[0]]


def waiting_in_rzz():
    """The gates that complete a CX as an ECR stand before a delay, and gates follow the last one."""
    circuit = CIRCUITS["rzz as ecr"]()
    circuit.delay(32, [0, 1]), circuit.sx(0), circuit.rz(0.7, 0), circuit.sx(0), circuit.delay(16, 0)
    circuit.x(0), circuit.delay(16, 0), circuit.rz(1.2, 0), circuit.sx(0), circuit.rzz(0.9, 0, 1)
    circuit.rx(0.8, 1), circuit.delay(16, 1)
    return circuit


def no_layers():
    circuit = QuantumCircuit(5)
    circuit.ry(0.9, [0, 1])
    return circuit


SMALL = CIRCUITS | {
    "waits in rzz": waiting_in_rzz,
    "no layers": no_layers,
    "h": lambda: transpile(textbook(), basis_gates=["h", "rz", "cx"], optimization_level=1),
}


@cache
def clifford_of(matrix):
    """`matrix` holds the bytes of a complex one, whose rows may have any one length."""
    entries = np.frombuffer(matrix, complex)
    square = entries.reshape(int(np.sqrt(len(entries))), -1)
    return Clifford.from_matrix(square / np.linalg.norm(square[0]))


def state_of(circuit):
    """On the qubits that have gates or are measured, with the place of each measured one among them."""
    steps = [step for step in circuit.data if step.name not in ("delay", "barrier")]
    places = {qubit: n for n, qubit in enumerate(dict.fromkeys(q for step in steps for q in step.qubits))}
    bare, runs = QuantumCircuit(len(places)), dict.fromkeys(places, np.eye(2))

    def finish(qubit):
        """A dressing is a Clifford as a whole. The Executor's angles have single precision."""
        run = runs[qubit] / runs[qubit].flat[np.abs(runs[qubit]).round(3).argmax()]
        assert np.abs(run - run.round()).max() <= 1e-5
        bare.append(clifford_of(run.round().astype(complex).tobytes()), [places[qubit]])
        runs[qubit] = np.eye(2)

    measured = {}
    for step in steps:
        if step.name != "measure" and len(step.qubits) == 1:
            runs[step.qubits[0]] = step.matrix @ runs[step.qubits[0]]
            continue
        for qubit in step.qubits:
            finish(qubit)
        if step.name == "measure":
            measured[circuit.find_bit(step.clbits[0]).index] = places[step.qubits[0]]
        else:
            bare.append(clifford_of(step.operation.to_matrix().tobytes()), [places[q] for q in step.qubits])
    return StabilizerState(bare), measured


def assert_checks_have_their_answers(batch, route):
    """Those of every product of results."""
    batch_data, seen = inner(batch), set()
    layered = batch_data.noisy_circuit.circuit
    for item, runs in zip(batch_data.jobs[0][: len(batch_data.bases)], route(batch), strict=False):
        bits = [bit for bit, qubit in enumerate(batch.qubits) if item.letters[qubit] != "I"]
        subsets = [list(s) for size in range(len(bits)) for s in itertools.combinations(bits, size + 1)]
        terms = [tuple((batch.qubits[bit], item.letters[batch.qubits[bit]]) for bit in s) for s in subsets]
        table = pauli_table(terms, layered.qubits)
        checks = itertools.compress(runs, item.is_check)
        for gates, (circuit, flips) in zip(batch_data.check_gates(item.letters), checks, strict=True):
            state, measured = state_of(circuit)
            values = [
                state.expectation_value(Pauli("Z" * len(s)), [measured[bit] for bit in s])
                * (-1) ** int(flips[s].sum())
                for s in subsets
            ]
            answers = follow_paths(
                layer_tables(layered), gates[None], np.zeros(len(terms), int), table
            ).answers
            assert values == answers.tolist()
            seen.update(values)
    assert seen >= {-1, 1} or seen >= {0, 1}


@pytest.mark.parametrize("route", [sampler_runs, executor_runs])
@pytest.mark.parametrize("name", SMALL)
def test_checks_have_their_answers_and_the_instances_stay_theirs(name, route, tmp_path):
    pec = cv4q.PEC(SMALL[name](), cv4q.Noise.uniform(0.05, 0.03, "after"))
    cv4q.Batch(pec, OBSERVABLE, 4, 8, seed=1, calibration=2, checks=5).save(tmp_path / "batch.nc")
    batch = cv4q.Batch.load(tmp_path / "batch.nc")
    made = list(route(batch))
    assert_checks_have_their_answers(batch, lambda _: made)
    without = route(cv4q.Batch(pec, OBSERVABLE, 4, 8, seed=1, calibration=2, checks=0))
    for item, runs, others in zip(inner(batch).jobs[0][:-1], made, without, strict=False):
        instances = itertools.compress(runs, ~item.is_check)
        for (twirled, flips), plain in zip(
            instances, pec.circuits(batch.k, item.letters.replace("I", "Z")), strict=True
        ):
            chances = probabilities(twirled, batch.qubits, flips)
            np.testing.assert_allclose(chances, probabilities(plain, batch.qubits), atol=1e-5)
        assert {skeleton(circuit) for circuit, _ in runs} == {skeleton(others[0][0])}


def skeleton(circuit):
    return tuple((step.name, *(circuit.find_bit(q).index for q in step.qubits)) for step in circuit.data)


def library(name):
    circuit = efficient_su2(4, reps=2, entanglement="circular")
    if name == "qaoa":
        circuit = qaoa_ansatz(SparsePauliOp(["ZZII", "IZZI", "IIZZ", "ZIIZ"]), reps=1)
    return circuit.assign_parameters(np.random.default_rng(1).uniform(-3, 3, circuit.num_parameters))


@pytest.mark.parametrize(
    ("name", "backend", "scheduling"),
    [("su2", FakeTorino, "alap"), ("qaoa", FakeSherbrooke, "asap"), ("qaoa", FakeTorino, None)],
)
def test_checks_of_library_circuits_that_were_transpiled_for_a_device(name, backend, scheduling):
    backend = backend()
    circuit = transpile(library(name), backend, scheduling_method=scheduling, seed_transpiler=1)
    observable = SparsePauliOp(["ZZII", "IIZZ", "XYIX"]).apply_layout(circuit.layout)
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(0, 0.01), pack=True)
    batch = cv4q.Batch(pec, observable, 4, 8, seed=2, calibration=0, checks=3)
    for route in (plain_runs, executor_runs):
        assert_checks_have_their_answers(batch, route)
    assert set(batch.circuits()[1].count_ops()) <= {*backend.operation_names, "barrier"}
