"""An observable that is not the one that was meant is refused or gets a warning, on every way to a number."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, qasm2, transpile
from qiskit.primitives import StatevectorSampler
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import CouplingMap

import cv4q

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
BACKEND = GenericBackendV2(7, coupling_map=CouplingMap.from_line(7), seed=1)
NOISE = cv4q.Noise.uniform(0, 0.01)


def pair():
    circuit = QuantumCircuit(2, 2)
    circuit.h(0), circuit.ry(0.2, 1), circuit.cz(0, 1), circuit.rz(1.5, 0)
    return circuit


def estimate(pec, observable):
    k = pec.qpd.sample(400, seed=1)
    shots = {basis: pec.simulate(k, basis, 32, seed=2) for basis in ("z", "x")}
    return pec.estimate(k, shots, observable)


CALLS = {
    "bases": cv4q.PEC.bases,
    "surrogate": cv4q.PEC.surrogate,
    "estimate": estimate,
    "batch": cv4q.Batch,
    "plan": lambda pec, observable: cv4q.plan(pec, observable, method="basic", checks=False),
}


def told(call, circuit, observable):
    with warnings.catch_warnings(record=True, action="always") as caught:
        call(cv4q.PEC(circuit, NOISE, pack=True), observable)
    return " ".join(str(warning.message) for warning in caught)


def refusal(call, circuit, observable):
    with pytest.raises(ValueError) as error:
        call(cv4q.PEC(circuit, NOISE, pack=True), observable)
    return str(error.value)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_forgotten_layout_and_a_reversed_label(call):
    circuit = transpile(pair(), BACKEND, initial_layout=[1, 2])
    laid_out = SparsePauliOp("ZZ").apply_layout(circuit.layout)
    item = EstimatorPub.coerce((circuit, [laid_out])).observables[0]
    assert "qubit 0, which the layout left idle" in refusal(call, circuit, "Z0 Z1")
    assert "can be read in two ways" in refusal(call, circuit, item)
    assert told(call, circuit, laid_out) == ""


def test_an_ancilla_that_routing_moved_is_idle_too():
    circuit = transpile(pair(), BACKEND, initial_layout=[0, 2], optimization_level=1, seed_transpiler=1)
    (ancilla,) = {0, 1, 2} - set(circuit.layout.final_index_layout())
    assert f"qubit {ancilla}, which the layout left idle" in refusal(cv4q.PEC.bases, circuit, "Z0 Z1 Z2")


def test_without_a_layout_the_gates_decide():
    circuit = transpile(pair(), BACKEND, initial_layout=[1, 2])
    from_file = qasm2.loads(qasm2.dumps(circuit), custom_instructions=qasm2.LEGACY_CUSTOM_INSTRUCTIONS)
    assert "qubit 0, on which no gate acts" in told(cv4q.PEC.bases, from_file, "Z0 Z1")
    with_spectator = QuantumCircuit(3, 2).compose(pair(), [0, 1])
    assert told(cv4q.PEC.bases, with_spectator, {"Z0": 1, "Z2": 1}) == ""
    assert "qubit 2, on which no gate acts" in told(cv4q.PEC.bases, with_spectator, "Z2")
    assert told(cv4q.PEC.bases, transpile(with_spectator, BACKEND, initial_layout=[0, 1, 2]), "Z2") == ""


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize(
    "device",
    [{"backend": BACKEND, "initial_layout": [0, 1]}, {"basis_gates": ["cz", "rz", "sx"]}],
    ids=["layout", "gates"],
)
def test_x_of_a_circuit_that_was_transpiled_with_its_measurements(call, device):
    (logical := pair()).measure([0, 1], [0, 1])
    circuit = transpile(logical, optimization_level=2, **device)
    assert "qubit 0, which the circuit itself measures" in refusal(call, circuit, "X0 Z1")
    assert told(call, circuit, "Z0 Z1") == told(call, logical, "X0") == ""


def test_behind_a_barrier_the_measurements_cost_no_gate():
    exact = Statevector(pair()).expectation_value(SparsePauliOp("IX")).real
    (logical := pair()).measure_all()
    circuit = transpile(logical, BACKEND, initial_layout=[0, 1], optimization_level=3)
    found = estimate(cv4q.PEC(circuit, NOISE, pack=True), "X0")
    assert abs(found.value - exact) < 4 * found.stderr < 0.1


def test_instances_are_refused_too_and_a_stored_batch_opens_but_is_not_run(tmp_path, monkeypatch):
    (logical := pair()).measure([0, 1], [0, 1])
    pec = cv4q.PEC(transpile(logical, BACKEND, initial_layout=[0, 1]), NOISE, pack=True)
    with pytest.raises(ValueError, match="final measurements"):
        pec.circuits(pec.qpd.sample(1), "y")
    with monkeypatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr("cv4q.batch.batch.check_observables", lambda *_: None)
        (batch := cv4q.Batch(pec, "X0", 40, 4, seed=1)).save(tmp_path / "batch.nc")
        result = StatevectorSampler(seed=np.random.default_rng(1)).run(batch.sampler_pubs()).result()
    batch = cv4q.Batch.load(tmp_path / "batch.nc")
    for call in (batch.sampler_pubs, lambda: batch.submit(StatevectorSampler(), tmp_path / "batch.nc")):
        with pytest.raises(ValueError, match="final measurements"):
            call()
    with pytest.warns(cv4q.ReliabilityWarning) as caught:
        batch.estimate(result)
    assert any("final measurements" in str(warning.message) for warning in caught)


def test_the_estimator_gives_no_advice_that_would_reverse_its_labels():
    estimator = cv4q.Estimator(StatevectorSampler(seed=1), NOISE, checks=False, seed=1)
    with pytest.warns(cv4q.ReliabilityWarning, match="qubit 2, on which no gate acts.*ends with qubit 0"):
        data = (
            estimator.run([(QuantumCircuit(3, 2).compose(pair(), [0, 1]), "ZII")], precision=0.1)
            .result()[0]
            .data
        )
    assert data.evs == pytest.approx(1, abs=4 * data.stds)
