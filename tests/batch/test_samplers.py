"""The sampler runs and bills what was planned, or nothing is sent."""

from types import SimpleNamespace

import numpy as np
import pytest
import xarray
from qiskit import QuantumCircuit, qasm3, transpile
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Pauli, PauliLindbladMap, Statevector
from qiskit.transpiler import Target
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import Executor, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2
from qiskit_ibm_runtime.noise_learner_v3.validation import validate_instruction

import cv4q
from cv4q.public import inner
from support.services import Remote, Service

NOISE = cv4q.Noise.uniform()
TURNED = QuantumCircuit(2)
TURNED.ry(0.7, 0), TURNED.cx(0, 1)
PEC = cv4q.PEC(TURNED, NOISE)


def watched(sampler):
    sampler.run = lambda *_: pytest.fail("A job was sent.")
    return sampler


def on(backend):
    """Return a stand-in service with this backend's gates."""
    service = Service()
    service.backend = backend
    return service


def gate_names(circuit):
    return set(circuit.count_ops()) - {"barrier", "measure"}


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        (SamplerV2, {"twirling": {"enable_gates": True}}, "twirling.enable_gates to False"),
        (SamplerV2, {"twirling": {"enable_measure": True}}, "twirling.enable_measure to False"),
        (SamplerV2, {"execution": {"meas_type": "kerneled"}}, "in place of bits"),
        (SamplerV2, {"execution": {"init_qubits": False}}, "not reset its qubits"),
        (Executor, {"execution": {"init_qubits": False}}, "not reset its qubits"),
        (SamplerV2, {"max_execution_time": 100}, "would cancel it after 100 s"),
        (Executor, {"max_execution_time": 100}, "would cancel it after 100 s"),
        (SamplerV2, {"execution": {"rep_delay": 4e-3}}, r"takes about 4\.\d+ hours"),
        (BackendSamplerV2, {"run_options": {"meas_level": 1}}, "in place of bits"),
        (BackendSamplerV2, {"run_options": {"rep_delay": 4e-3}}, r"takes about 4\.\d+ hours"),
    ],
)
def test_options_that_spoil_a_job_are_refused_before_anything_is_saved(kind, options, message, tmp_path):
    sampler = kind(**{"backend" if kind is BackendSamplerV2 else "mode": FakeManilaV2()}, options=options)
    with pytest.raises(ValueError, match=message):
        cv4q.Batch(PEC, "Z0", 300, 10_000, seed=1, checks=30).submit(watched(sampler), tmp_path / "batch.nc")
    assert not list(tmp_path.iterdir())


def test_options_are_looked_at_again_before_each_job(tmp_path):
    service = Service(on_run=lambda job_id: setattr(service.options.twirling, "enable_gates", True))
    service.options = SamplerV2(FakeManilaV2()).options
    batch = cv4q.Batch(PEC, "Z0", 30, 8, seed=1, job_shots=500)
    with pytest.raises(ValueError, match="twirl the circuits again"):
        batch.submit(service, tmp_path / "batch.nc")
    assert (service.paid, batch.missing) == ([0], [1])


class Subclass(StatevectorSampler):
    pass


@pytest.mark.parametrize(
    "seeded",
    [
        lambda: AerSampler(seed=1),
        lambda: AerSampler(options={"run_options": {"seed_simulator": 1}}),
        lambda: AerSampler(options={"backend_options": {"seed_simulator": 1}}),
        lambda: Subclass(seed=1),
        lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 1}),
        lambda: BackendSamplerV2(backend=AerSimulator(seed_simulator=1)),
        lambda: BackendSamplerV2(backend=Remote(max_circuits=2)),
        lambda: SamplerV2(AerSimulator(), {"simulator": {"seed_simulator": 1}}),
    ],
)
def test_a_seeded_simulators_jobs_are_independent_and_can_be_repeated(seeded, tmp_path):
    """Every circuit is a fair coin, whatever its twirl. With shared random numbers, the jobs would agree."""
    coin = QuantumCircuit(1)
    coin.h(0)

    def ones(name):
        sizes = {"calibration": 0, "checks": 0, "job_shots": 4000}
        cv4q.Batch(cv4q.PEC(coin, NOISE), "Z0", 12, 1000, seed=1, **sizes).submit(seeded(), tmp_path / name)
        return xarray.load_dataset(tmp_path / name).outcome.values.sum(axis=(1, 2)).reshape(3, 4)

    by_job = ones("first.nc")
    assert len({tuple(job) for job in by_job}) == 3 and len(set(by_job.ravel())) > 6
    np.testing.assert_array_equal(ones("second.nc"), by_job)


def test_circuits_with_many_noisy_shots_share_no_random_numbers_on_aer(tmp_path):
    """Aer alone gives a circuit's shots from the 2,114th on the random numbers of the next circuit."""
    coin, errors = QuantumCircuit(1), NoiseModel()
    coin.h(0)
    errors.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), "sx")
    sampler = AerSampler(
        seed=1, options={"backend_options": {"noise_model": errors, "method": "statevector"}}
    )
    batch = cv4q.Batch(cv4q.PEC(coin, NOISE), "Z0", 4, 2500, seed=1, calibration=0, checks=0)
    batch.submit(sampler, tmp_path / "batch.nc")
    bits = xarray.load_dataset(tmp_path / "batch.nc").outcome.values[..., 0]
    assert bits.shape == (4, 2500)
    # 387 independent pairs agree in half of the cases, to 0.025.
    assert (bits[:-1, 2113:] == bits[1:, :387]).mean(axis=1) == pytest.approx([0.5] * 3, abs=0.1)


def test_an_estimator_that_is_asked_again_scatters_as_its_error_bars_say():
    """24 repeats give their standard deviation to 15%."""
    estimator = cv4q.Estimator(AerSampler(seed=3), NOISE, checks=False, seed=1)
    data = [estimator.run([(TURNED, "IZ")], precision=0.05).result()[0].data for _ in range(24)]
    assert np.std([d.evs for d in data], ddof=1) == pytest.approx(np.mean([d.stds for d in data]), rel=0.45)


@pytest.mark.parametrize("gates", ["rz sx x cx", "rz sx cz", "rz sx ecr", "rz rx cz", "r cz", "u cx"])
def test_only_the_backends_gates_are_sent(gates, tmp_path):
    """The circuit is one for a device with fractional gates, and does not show which others that has."""
    circuit = QuantumCircuit(2)
    circuit.rx(0.9, 0), circuit.rx(np.pi / 2, 1), circuit.rzz(0.6, 0, 1), circuit.rz(0.1, 1)
    service = on(
        SimpleNamespace(name="any", target=Target.from_configuration([*gates.split(), "measure"], 2))
    )
    batch = cv4q.Batch(cv4q.PEC(circuit, NOISE), "Y0", 100, 32, seed=1)
    batch.submit(service, tmp_path / "batch.nc")
    assert gate_names(service.programs[0][0][0]) <= set(gates.split())
    estimate = batch.estimate()
    exact = Statevector(circuit).expectation_value(Pauli("IY")).real
    assert abs(estimate.value - exact) < 4 * estimate.stderr < 0.1


@pytest.mark.parametrize(("gate", "pair"), [("cx", (0, 2)), ("cx", (1, 0)), ("swap", (0, 1)), ("cx", (2, 3))])
def test_a_gate_that_the_backend_lacks_is_refused(gate, pair, tmp_path):
    circuit = QuantumCircuit(4)
    getattr(circuit, gate)(*pair)
    service = on(GenericBackendV2(3, coupling_map=[[0, 1], [1, 2]], seed=1))
    with pytest.raises(ValueError, match=f"has no {gate} on the qubits {pair[0]} and {pair[1]}"):
        cv4q.Batch(cv4q.PEC(circuit, NOISE), f"Z{pair[0]}", 30, 4).submit(service, tmp_path / "batch.nc")
    assert not service.paid


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_state_from_initialize_runs_on_aer(wrapped):
    circuit = QuantumCircuit(2)
    circuit.initialize([0.6, 0, 0, 0.8])
    sampler = SimpleNamespace(run=AerSampler(seed=1).run) if wrapped else AerSampler(seed=1)
    estimator = cv4q.Estimator(sampler, NOISE, checks=False, seed=1)
    data = estimator.run([(circuit, "XX")], precision=0.03).result()[0].data
    assert abs(data.evs - 0.96) < 4 * data.stds


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_on_a_fractional_backend_every_route_has_the_learners_pulses(tmp_path):
    backend = FakeFractionalBackend()
    circuit = transpile(cv4q.ising(2, 1, h=0.3), backend, optimization_level=1, initial_layout=[0, 1])
    assert "sx" not in circuit.count_ops()
    batch = cv4q.Batch(cv4q.PEC(circuit, NOISE, pack=True), "Z0", 30, 4, seed=1)
    batch.submit(service := on(backend), tmp_path / "batch.nc")
    for made in (
        batch.sampler_pubs()[0][0],
        service.programs[0][0][0],
        batch.executor_program().items[0].circuit,
    ):
        assert gate_names(made) == {"rz", "sx", "cx"}
        assert made.count_ops()["sx"] == 2 * 2 * 3  # for each qubit, before each layer and the measurement


def test_the_boxes_of_a_circuit_from_openqasm_fit_the_device_or_are_refused():
    backend, asked = FakeManilaV2(), []
    circuit = qasm3.loads(qasm3.dumps(transpile(TURNED, backend, initial_layout=[1, 2])))
    with pytest.raises(ValueError, match=r"QuantumCircuit\(backend.num_qubits\).compose\(circuit\)"):
        cv4q.Batch.boxes(circuit)
    asked += cv4q.Batch.boxes(QuantumCircuit(backend.num_qubits).compose(circuit))

    def learn(boxes):
        asked.extend(boxes)
        return [PauliLindbladMap.from_sparse_list([("X", [1], 0.01)], len(box.qubits)) for box in boxes]

    (result,) = (
        cv4q.Estimator(on(backend), learn, checks=False).run([(circuit, "ZII")], precision=0.1).result()
    )
    assert inner(result.metadata["batches"][0]).noisy_circuit.channels[0].paulis == (((2, "X"),),)
    assert len(asked) == 2
    for box in asked:
        validate_instruction(box, backend.target)
