"""`cv4q.learn_noise` finds the noise that a simulator was given, and pays for its shots once."""

import json

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import Clifford, Pauli, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_ibm_runtime import Executor
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import cv4q
from cv4q.public import inner
from support.departing_devices import as_operator
from support.services import Remote, Service, failing

NO_NOISE = cv4q.Noise.uniform()


def repeated(gate="cz", layers=20):
    circuit = QuantumCircuit(2)
    for _ in range(layers):
        circuit.rx(Parameter(f"angle{len(circuit.data)}"), 0)
        getattr(circuit, gate)(0, 1)
    return circuit


def dampings(rates, gate):
    """Each Pauli's damping, averaged over the Paulis into which the repeated gate turns it."""
    circuit = QuantumCircuit(2)
    getattr(circuit, gate)(0, 1)
    generators = [as_operator(label, circuit).paulis[0] for label in rates]
    averages = []
    for pauli in pauli_basis(2)[1:]:
        orbit = [pauli := pauli.evolve(Clifford(circuit)) for _ in range(12)]
        averages.append(
            2 * np.mean([[p.anticommutes(g) for g in generators] for p in orbit], axis=0) @ [*rates.values()]
        )
    return np.array(averages)


def test_the_noise_of_aers_gates_is_found_behind_its_readout_errors():
    """The dampings are up to 0.03, and their errors about 0.001."""
    model = NoiseModel()
    model.add_quantum_error(pauli_error([("XI", 0.01), ("II", 0.99)]), "cz", [0, 1])
    model.add_quantum_error(pauli_error([("YZ", 0.005), ("II", 0.995)]), "cz", [0, 1], warnings=False)
    model.add_all_qubit_readout_error(ReadoutError([[0.97, 0.03], [0.08, 0.92]]))
    noise = cv4q.learn_noise(
        AerSimulator(noise_model=model, max_parallel_threads=1), repeated(), seed=1, precision=0.035
    )
    ((name, rates),) = noise.layers.items()
    assert name == "cz 0 1" and min(rates.values()) >= 0 and "cz 0 1" in str(noise)
    np.testing.assert_allclose(
        dampings(rates, "cz"), dampings({"X1": 0.0101, "Z0 Y1": 0.005}, "cz"), atol=0.004
    )
    assert 0 < min(noise.errors[name].values()) < 0.001


@pytest.mark.parametrize(("gate", "scale"), [("cx", 1), ("ecr", 1), ("iswap", 1), ("dcx", 1), ("cz", 12)])
def test_any_clifford_layer_and_a_poor_gate(gate, scale):
    true = {"Z0": 0.006 * scale, "X1": 0.002 * scale, "Y0 X1": 0.003 * scale}
    device = cv4q.Simulator([true], readout=(0.01, 0.04), preparation=0.02, seed=1)
    (rates,) = cv4q.learn_noise(device, repeated(gate), seed=1).layers.values()
    np.testing.assert_allclose(dampings(rates, gate), dampings(true, gate), atol=0.003 * scale)


def test_crosstalk_on_a_pair_without_a_gate_and_the_noise_of_a_waiting_qubit():
    circuit = cv4q.ising(3, 5)
    true = cv4q.Noise({"cx 0 1": {"Z2": 0.01}, "cx 1 2": {"Z0 Z1": 0.01}}, when="after")
    layers = cv4q.learn_noise(cv4q.Simulator(true, seed=1), circuit, seed=1).layers
    assert layers["cx 0 1"]["Z2"] == pytest.approx(0.01, abs=0.002)
    assert layers["cx 1 2"]["Z0 Z1"] == pytest.approx(0.01, abs=0.002)


def shots_spent(circuit, path, **options):
    cv4q.learn_noise(cv4q.Simulator(cv4q.Noise.uniform(1e-4, 1e-4)), circuit, path, seed=1, **options)
    batch = cv4q.Batch.load(path)
    assert len(batch.jobs) == 1
    return sum(len(angles) * shots for _, angles, shots in batch.sampler_pubs())


def test_it_spends_what_the_depth_and_the_precision_call_for(tmp_path):
    shallow = shots_spent(repeated(layers=2), tmp_path / "a.nc")
    deep = shots_spent(repeated(), tmp_path / "b.nc")
    assert shallow < deep / 20 and shots_spent(repeated(), tmp_path / "c.nc", precision=0.04) < deep / 3


def test_forty_types_of_layer_cost_less_than_ibms_default_for_one(tmp_path):
    circuit = QuantumCircuit(10)
    for first, second in list(zip(*np.triu_indices(10, 1), strict=True))[:40]:
        circuit.cz(first, second)
        circuit.barrier()
    assert shots_spent(circuit, tmp_path / "noise.nc") < 221_184 / 2
    assert len(cv4q.Batch.load(tmp_path / "noise.nc").noise().layers) == 40


def test_a_backends_own_gates_are_used():
    backend = FakeManilaV2()
    circuit = transpile(cv4q.ising(3, 1), backend, initial_layout=[2, 3, 4], seed_transpiler=1)
    noise = cv4q.learn_noise(
        BackendSamplerV2(backend=backend, options={"seed_simulator": 1}), circuit, seed=1
    )
    assert len(cv4q.PEC(circuit, noise).layers) == 4
    assert all(0.004 < sum(rates.values()) < 0.04 for rates in noise.layers.values())


def quickly(sampler, path=None, circuit=None, **options):
    return cv4q.learn_noise(sampler, circuit or repeated(layers=1), path, **options)


@pytest.mark.parametrize("has_path", [True, False])
def test_an_interrupted_learning_is_taken_up(has_path, tmp_path):
    service, path = Service(on_result=failing("id-0-0", KeyboardInterrupt())), has_path and tmp_path / "n.nc"
    with pytest.raises(KeyboardInterrupt):
        quickly(service, path or None)
    service.on_result = lambda job_id, result: result
    with pytest.raises(ValueError, match=r"with the id id-0-0.*batch\.set_aside\(0\)"):
        quickly(service, path or None)
    first = quickly(service, path or None, retrieve=service.job)
    assert service.paid == [0]
    again = quickly(service, path or None)
    if has_path:
        assert (again.layers, again.errors, len(service.paid)) == (first.layers, first.errors, 1)
    else:
        assert len(service.paid) == 2


def test_a_file_answers_only_for_its_layers_and_its_device(tmp_path):
    quickly(cv4q.Simulator(NO_NOISE), path := tmp_path / "noise.nc")
    with pytest.raises(ValueError, match="other layers or qubits"):
        quickly(cv4q.Simulator(NO_NOISE), path, repeated("cx"))
    with pytest.raises(ValueError, match="ran on the simulator"):
        quickly(remote := Remote(), path)
    with pytest.raises(ValueError, match="was not overwritten"):
        cv4q.write_noise(cv4q.Batch.load(path).noise(), path)
    assert not remote.jobs


def test_the_random_bits_of_a_dry_run_are_not_taken_for_noise():
    with pytest.raises(ValueError, match="as those of a dry run"):
        quickly(cv4q.Simulator(NO_NOISE, readout=0.5, seed=1), seed=1)


@pytest.mark.parametrize(
    ("sampler", "circuit", "message"),
    [
        ("ibm_fez", repeated(), "opens no service"),
        (Executor(FakeManilaV2()), repeated("cx"), "not on IBM's Executor"),
        (FakeManilaV2(), repeated("ecr"), "has no ecr"),
        (Service(), QuantumCircuit(2), "no two-qubit gate"),
        (Service(), Pauli("Z"), "must be a Qiskit QuantumCircuit"),
    ],
)
def test_refusals(sampler, circuit, message):
    with pytest.raises(ValueError, match=message):
        cv4q.learn_noise(sampler, circuit)


def test_learned_noise_is_saved_whole_and_stays_marked(tmp_path):
    noise = quickly(cv4q.Simulator(cv4q.Noise.uniform(0.01), seed=1))
    cv4q.write_noise(noise, path := tmp_path / "noise.json")
    assert inner(cv4q.read_noise(path)) == inner(noise) and "simulated" in repr(cv4q.read_noise(path))
    cv4q.write_noise(listed := cv4q.Noise([{"XI": 0.1}], "before"), path)
    assert inner(cv4q.read_noise(path)) == inner(listed)
    with pytest.raises(ValueError, match="gets its layers only from a circuit"):
        cv4q.write_noise(NO_NOISE, path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cv4q_noise": 2}, "from a newer cv4q"),
        ({"gates": ["cz 0 1", "cz 1 2"]}, "2 lists of gates"),
        ({"channels": [{"paulis": ["X0"], "rates": [-1]}]}, "rate of X0 is -1"),
        ({"channels": [{"paulis": ["X0"], "rates": [1, 2]}]}, "1 Paulis, but 2 rates"),
        ({"channels": [{}]}, "damaged or was edited"),
        ({"widths": []}, "0 widths"),
    ],
)
def test_an_edited_noise_file_is_checked(change, message, tmp_path):
    cv4q.write_noise({"cz 0 1": {"X0": 0.1}}, path := tmp_path / "noise.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=f"noise.json.*{message}"):
        cv4q.read_noise(path)


def test_the_last_digits_of_the_arithmetic_do_not_reach_the_rates(monkeypatch):
    """They differ between CPUs, and a seeded batch is found by its rates."""

    def learn():
        simulator = cv4q.Simulator(cv4q.Noise.uniform(8e-4, 4e-4), 0.02, seed=1)
        noise = cv4q.learn_noise(simulator, cv4q.ising(3, 2), seed=1)
        return noise.layers, noise.errors

    here = learn()
    square_root = np.sqrt
    monkeypatch.setattr(np, "sqrt", lambda values: square_root(values) * (1 + 1e-15))
    assert learn() == here
