"""Each run of a batch is its instance, twirled, on either route. Qiskit's state vectors are the judge."""

import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, Pauli, PauliLindbladMap, QubitSparsePauliList
from qiskit_ibm_runtime.noise_learner_v3.validation import validate_instruction
from qiskit_ibm_runtime.results.noise_learner_v3 import NoiseLearnerV3Result, NoiseLearnerV3Results

import cv4q
from cv4q.batch import limits
from cv4q.public import inner
from support.batch_circuits import CIRCUITS, OBSERVABLE, executor_runs, probabilities, sampler_runs

pytestmark = pytest.mark.filterwarnings("ignore:The layers follow")


def delays(circuit):
    found = [[] for _ in circuit.qubits]
    for step in (step for step in circuit.data if step.name == "delay"):
        duration = step.operation.duration
        found[circuit.find_bit(step.qubits[0]).index].append(
            duration if step.operation.unit == "dt" else "gap"
        )
    return found


@pytest.mark.parametrize("runs", [sampler_runs, executor_runs])
@pytest.mark.parametrize(
    ("name", "when"),
    [*((name, "after") for name in CIRCUITS), ("textbook", "before"), ("rzz as ecr", "before")],
)
def test_each_run_is_its_instance(name, when, runs, tmp_path):
    circuit = CIRCUITS[name]()
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(0.05, 0.03, when))
    cv4q.Batch(pec, OBSERVABLE, 4, 8, seed=1, calibration=2, checks=0).save(tmp_path / "batch.nc")
    batch = cv4q.Batch.load(tmp_path / "batch.nc")
    assert batch.qubits == [0, 1, 4]
    *bases, calibration = runs(batch)
    for letters, runs in zip(inner(batch).bases, bases, strict=True):
        for (twirled, flips), plain in zip(
            runs, pec.circuits(batch.k, letters.replace("I", "Z")), strict=True
        ):
            found = probabilities(twirled, batch.qubits, flips)
            np.testing.assert_allclose(found, probabilities(plain, batch.qubits), atol=1e-5)
            assert delays(twirled) == delays(circuit)
            if runs is sampler_runs and name in ("ecr", "rx", "r", "u"):
                assert set(twirled.count_ops()) <= {*circuit.count_ops(), "barrier", "measure"}
            if name.startswith("rzz as"):
                assert set(twirled.count_ops()) == {"rz", "sx", name.split()[-1], "barrier", "measure"}
    for twirled, flips in calibration:
        assert probabilities(twirled, batch.qubits, flips)[0] == pytest.approx(1)


def test_the_samplers_twirls_are_uniform_and_independent():
    """The Paulis before a CZ and the flips after it: 64 cells of 25 ± 5 runs, so χ² is 63 ± 11."""
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    batch = cv4q.Batch(
        cv4q.PEC(circuit, cv4q.Noise.uniform()), "ZZ", 1600, 1, seed=2, calibration=0, checks=0
    )
    ((template, angles, _),) = batch.sampler_pubs()
    first = QuantumCircuit.from_instructions(template.data[:10], qubits=template.qubits)
    rows, kinds = np.unique(angles[:, :6].round(9), axis=0, return_inverse=True)
    paulis = [Operator(Pauli(a + b)) for a in "IXYZ" for b in "IXYZ"]
    names = [[Operator(first.assign_parameters(row)).equiv(p) for p in paulis].index(True) for row in rows]
    counts = Counter(zip(np.take(names, kinds), inner(batch).items[0].flips[:, 0], strict=True))
    assert len(counts) == 64
    assert sum((count - 25) ** 2 / 25 for count in counts.values()) < 63 + 4 * 11.3


def instructions_by_ibm(circuit):
    costs, totals = {"rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "barrier": 0}, Counter()
    for step in circuit.data:
        totals.update(dict.fromkeys(step.qubits, costs.get(step.name, 5)))
    return max(totals.values()) + 50 + 17


@pytest.mark.parametrize("name", ["ecr", "delays"])
def test_jobs_fit_both_limits(name, monkeypatch):
    pec = cv4q.PEC(CIRCUITS[name](), cv4q.Noise.uniform(0.01))
    assert len(cv4q.Batch(pec, "Z0", 1000, 10_000, calibration=0, checks=0).jobs) == 1
    assert len(cv4q.Batch(pec, "Z0", 1000, 10_000, checks=0).jobs) == 2
    monkeypatch.setattr(limits, "JOB_INSTRUCTIONS", 8000)
    batch = cv4q.Batch(pec, OBSERVABLE, 41, 8, calibration=7, checks=0)
    jobs = [batch.sampler_pubs(job) for job in batch.jobs]
    assert len(jobs) > 1
    assert sum(len(angles) for pubs in jobs for _, angles, _ in pubs) == 2 * 41 + 7
    for pubs in jobs:
        assert sum(len(angles) * instructions_by_ibm(circuit) for circuit, angles, _ in pubs) <= 8000
    with pytest.raises(ValueError, match=r"split into \d jobs"):
        batch.executor_program()
    with pytest.raises(ValueError, match="holds 2 circuits"):
        cv4q.Batch(pec, OBSERVABLE, 40, 8, job_shots=20, checks=0)


def test_the_learners_boxes_are_the_batchs_and_its_result_comes_back():
    backend = GenericBackendV2(
        7, ["rz", "sx", "x", "cz"], coupling_map=[[q, q + 1] for q in range(6)], seed=1
    )
    circuit = QuantumCircuit(4)
    for a in (0, 2, 1, 0, 2, 1):
        circuit.ry(0.3, a)
        circuit.cz(a, a + 1)
    circuit = transpile(circuit, backend, initial_layout=[2, 3, 4, 5], optimization_level=1)
    boxes = cv4q.Batch.boxes(circuit)
    for box in boxes:
        validate_instruction(box, backend.target)
    maps = [PauliLindbladMap.from_sparse_list([("X", [n], 0.01), ("ZZ", [2, 3], 0.02)], 4) for n in (0, 1)]
    learned = NoiseLearnerV3Results(
        [
            NoiseLearnerV3Result.from_generators(
                [QubitSparsePauliList([g]) for g in noise_map.generators()], noise_map.rates
            )
            for noise_map in maps
        ]
    )
    pec = cv4q.PEC(circuit, cv4q.Noise(learned, boxes=boxes))
    assert pec.layers == [(("cz", 2, 3), ("cz", 4, 5)), (("cz", 3, 4),)] * 2
    assert [channel.paulis[0] for channel in inner(pec).channels] == [((2, "X"),), ((3, "X"),)]

    template = cv4q.Batch(pec, "Z3", 4, 1, checks=0).executor_program().items[0].circuit
    assert template.layout == circuit.layout
    ends = [
        step
        for step in template.data
        if step.name == "barrier" and step.label[0] == "R" and "@" in step.label
    ]
    tags = [box.operation.annotations[1].ref for box in boxes]
    assert [(step.label.split("=")[1], step.qubits) for step in ends] == [
        (tag, box.qubits) for tag, box in zip(tags, boxes, strict=True)
    ] * 2


def test_gates_that_cannot_be_twirled_are_named():
    circuit = QuantumCircuit(3)
    circuit.rzz(0.3, 1, 2)
    message = r"rzz\(0.3000\) on the qubits 1 and 2 is no Clifford"
    with pytest.raises(ValueError, match=message):
        cv4q.Batch.boxes(circuit)
    with pytest.raises(ValueError, match=message):
        cv4q.Batch(cv4q.PEC(circuit, {"rzz 1 2": {"X1": 0.01}}), "Z1", checks=0)
    circuit = QuantumCircuit(2)
    circuit.iswap(0, 1)
    batch = cv4q.Batch(cv4q.PEC(circuit, [{"X1": 0.01}]), "Z1", 10, checks=0)
    assert batch.sampler_pubs()[0][0].count_ops()["iswap"] == 1
    with pytest.raises(ValueError, match="samplomatic cannot twirl iswap on the qubits 0 and 1"):
        batch.executor_program()


def test_only_the_executor_needs_the_extra():
    code = (
        "import sys; sys.modules['samplomatic'] = sys.modules['qiskit_ibm_runtime'] = None\n"
        "import cv4q, qiskit; circuit = qiskit.QuantumCircuit(2); circuit.cx(0, 1)\n"
        "batch = cv4q.Batch(cv4q.PEC(circuit, cv4q.Noise.uniform(0.01)), 'Z0', 10)\n"
        "print(len(batch.sampler_pubs())); batch.executor_program()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "2\n"
    assert "Install cv4q with the extra [ibm]" in done.stderr.splitlines()[-1]
