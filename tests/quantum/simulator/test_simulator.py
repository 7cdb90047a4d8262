"""`cv4q.Simulator` against Qiskit's state vectors and Aer's density matrices, and how it marks results."""

import json

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import DensityMatrix, Pauli, Statevector
from qiskit_ibm_runtime import RuntimeEncoder
from qiskit_ibm_runtime.fake_provider import FakeKingston

import cv4q
from cv4q.cli.main import main
from support.services import Service
from support.wide_cases import eagle_layers, kicked_ising

NO_NOISE = cv4q.Noise.uniform()


def frequencies(bit_array):
    """[run, outcome]"""
    outcomes = bit_array.array[..., -1].reshape(-1, bit_array.num_shots)
    return (
        np.array([np.bincount(row, minlength=2**bit_array.num_bits) for row in outcomes])
        / bit_array.num_shots
    )


def noisy_probabilities(circuit, rates):
    """Each two-qubit gate is followed by these Paulis, whose labels are in Qiskit's order."""
    state = DensityMatrix.from_int(0, 2**circuit.num_qubits)
    for step in circuit.remove_final_measurements(inplace=False).data:
        if step.name != "barrier":
            state = state.evolve(step.operation, [circuit.find_bit(qubit).index for qubit in step.qubits])
        for label, rate in rates.items() if step.name in ("cx", "cz", "ecr") else ():
            chance = -np.expm1(-2 * rate) / 2
            state = (1 - chance) * state + chance * state.evolve(Pauli(label))
    return state.probabilities()


@pytest.mark.parametrize("gate", ["cx", "cz", "ecr"])
@pytest.mark.parametrize("gains", [None, (1, 3)])
def test_each_twirled_instance_and_check_has_its_own_circuits_probabilities(gate, gains):
    """4,000 shots give a frequency an error of at most 0.008, and five of those are allowed."""
    ansatz = efficient_su2(3, reps=2, entanglement="linear")
    ansatz = ansatz.assign_parameters(np.random.default_rng(1).uniform(-2, 2, ansatz.num_parameters))
    circuit = transpile(ansatz, basis_gates=["rz", "sx", "x", gate], optimization_level=1, seed_transpiler=1)
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(0.03, 0.01), pack=True)
    batch = cv4q.Batch(pec, "X0 Y1 Z2", 14, 4000, 1, checks=4, calibration=2, gains=gains)
    noise = cv4q.Noise([{"X0": 0.05, "Y1 Z2": 0.1}] * 2, when="after")
    pubs = batch.sampler_pubs()
    for (template, angles, _), result in zip(
        pubs, cv4q.Simulator(noise, seed=1).run(pubs).result(), strict=True
    ):
        exact = [
            noisy_probabilities(template.assign_parameters(row), {"IIX": 0.05, "ZYI": 0.1}) for row in angles
        ]
        np.testing.assert_allclose(frequencies(result.data.meas), exact, atol=0.04)


@pytest.mark.parametrize("kind", ["plain", "expression", "two qubits", "a Clifford with an angle"])
def test_any_other_pub_keeps_its_shape_and_its_registers(kind):
    angle, circuit = Parameter("a"), QuantumCircuit(3)
    circuit.h(0)
    circuit.ry(2 * angle if kind == "expression" else angle, 1)
    if kind != "plain":
        circuit.rzx({"two qubits": angle, "expression": 0.7}.get(kind, -np.pi / 2), 0, 2)
    circuit.cx(1, 0)
    values = np.array([[0, 0.4, np.pi], [1.1, -0.4, 0.4]])[..., None]
    measured = circuit.copy()
    measured.add_register(ClassicalRegister(3, "last"), ClassicalRegister(1, "first"))
    measured.measure([2, 1, 0], [0, 2, 3])
    (result,) = cv4q.Simulator(NO_NOISE, seed=1).run([(measured, values)], shots=4000).result()
    assert result.data.shape == (2, 3)
    states = [Statevector(circuit.assign_parameters([value])) for value in values.flat]
    found = frequencies(result.data.last)
    np.testing.assert_allclose(
        found[:, [0, 1, 4, 5]], [state.probabilities([2, 1]) for state in states], atol=0.04
    )
    np.testing.assert_allclose(
        frequencies(result.data.first), [s.probabilities([0]) for s in states], atol=0.04
    )


@pytest.mark.parametrize("angle", [0, 1e-3], ids=["Clifford", "rotated"])
def test_preparation_and_lopsided_readout(angle):
    circuit = QuantumCircuit(2)
    circuit.x(1)
    circuit.rx(angle, [0, 1])
    circuit.measure_all()
    simulator = cv4q.Simulator(NO_NOISE, readout=(0.05, 0.2), preparation=0.1, seed=1)
    bits = simulator.run([circuit], shots=20_000).result()[0].data.meas.to_bool_array("little")
    np.testing.assert_allclose(
        bits.mean(axis=0), [0.9 * 0.05 + 0.1 * 0.8, 0.9 * 0.8 + 0.1 * 0.05], atol=0.012
    )


def small_batch(seed=1):
    return cv4q.Batch(cv4q.PEC(cv4q.ising(2, 1), NO_NOISE), ["Z0"], 40, 8, seed, job_shots=600)


def test_a_seed_repeats_a_program_but_no_job():
    def two_jobs():
        simulator, pubs = cv4q.Simulator(NO_NOISE, readout=0.1, seed=1), small_batch().sampler_pubs(0)
        return [simulator.run(pubs).result()[0].data.meas for _ in range(2)]

    first, second = two_jobs()
    assert first != second and [first, second] == two_jobs()


@pytest.mark.parametrize("way", ["submit", "add", "circuits"])
def test_simulated_shots_stay_marked_and_never_answer_for_a_device(way, tmp_path, capsys):
    batch, path, simulator = small_batch(), tmp_path / "batch.nc", cv4q.Simulator(NO_NOISE, seed=1)
    if way == "submit":
        batch.submit(simulator, path)
    for job in batch.missing:
        batch.add(
            simulator.run(batch.sampler_pubs(job) if way == "add" else batch.circuits(job), shots=8).result()
        )
    batch.save(path)

    loaded = cv4q.Batch.load(path)
    estimate = loaded.estimate()
    assert (
        "simulated" in repr(loaded)
        and "simulated" in str(estimate)
        and estimate.to_xarray().attrs["simulated"]
    )
    main(["estimate", str(path), "--json"])
    assert all(row["simulated"] for row in json.loads(capsys.readouterr().out))
    with pytest.raises(ValueError, match="ran on the simulator"):
        loaded.submit(service := Service(), path)
    assert not service.paid


def test_results_that_are_only_handed_over_are_marked_too():
    simulator, batch = cv4q.Simulator(NO_NOISE, seed=1), small_batch()
    results = [simulator.run(batch.sampler_pubs(job)).result() for job in batch.jobs]
    assert batch.estimate(results).simulated and "simulated" not in repr(batch)
    pec = cv4q.PEC(cv4q.ising(2, 1), NO_NOISE)
    k = pec.qpd.sample(30, 1)
    assert pec.estimate(k, {"z": simulator.run(pec.circuits(k), shots=8).result()}, "Z0").simulated
    (found,) = cv4q.Estimator(simulator, NO_NOISE).run([(cv4q.ising(2, 1), "IZ")], precision=0.2).result()
    assert json.loads(json.dumps(found.metadata, cls=RuntimeEncoder))["simulated"] is True


def test_a_batch_that_has_been_to_a_device_takes_no_simulated_shots():
    batch = small_batch()
    batch.add(Service().run(batch.sampler_pubs(0)).result())
    assert not batch.estimate(jobs=[0]).simulated
    with pytest.raises(ValueError, match=r"from cv4q\.Simulator, and this batch has jobs that are not"):
        batch.add(cv4q.Simulator(NO_NOISE).run(batch.sampler_pubs(1)).result())


def test_an_estimator_runs_on_156_qubits_with_a_backends_errors():
    """After one step a qubit's Z is cos θ. Of 40 qubits, none may be 4.5 error bars off."""
    backend, circuit = FakeKingston(), QuantumCircuit(40)
    circuit.rx(0.6, range(40))
    for first in (0, 1):
        circuit.cz(range(first, 39, 2), range(first + 1, 40, 2))
    placed = transpile(circuit, backend, optimization_level=1, seed_transpiler=1)
    each_z = [
        Pauli("I" * (39 - qubit) + "Z" + "I" * qubit).apply_layout(placed.layout) for qubit in range(40)
    ]
    simulator = cv4q.Simulator(cv4q.Noise.from_backend(backend), readout=0.02, seed=1)
    (result,) = (
        cv4q.Estimator(simulator, readout=0.02, seed=1).run([(placed, each_z)], precision=0.05).result()
    )
    assert (
        np.all(np.abs(result.data.evs - np.cos(0.6)) < 4.5 * result.data.stds)
        and result.data.stds.max() < 0.07
    )


def test_a_circuit_that_is_too_wide_is_refused_before_anything_is_learned(monkeypatch):
    monkeypatch.setattr(cv4q.Simulator, "run", lambda *_: pytest.fail("It ran."))
    estimator = cv4q.Estimator(cv4q.Simulator(NO_NOISE))
    with pytest.raises(ValueError, match=r"Simulator cannot run this.*qubits live at once.*estimator\.plan"):
        estimator.run([(kicked_ising(eagle_layers(), 7), "Z" * 127)])
