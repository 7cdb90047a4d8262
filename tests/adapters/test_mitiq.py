"""Runs in the environment of envs/mitiq.txt, and is skipped elsewhere."""

import functools
import json
import subprocess
import sys
import warnings

import numpy as np
import pytest

import cv4q
from cv4q.adapters.mitiq import read, sample
from support.repeated_runs import assert_calibrated

mitiq = pytest.importorskip("mitiq")
cirq = pytest.importorskip("cirq")
pec = mitiq.pec

NOISE = 0.08
A, B = cirq.LineQubit.range(2)
CIRCUIT = cirq.Circuit(cirq.ry(0.5)(A), cirq.rx(0.4)(B), cirq.rx(0.3)(A))
REPRESENTATIONS = pec.represent_operations_in_circuit_with_local_depolarizing_noise(CIRCUIT, NOISE)
EXACT = np.cos(0.5) * np.cos(0.4) * np.cos(0.3)


@functools.cache
def state(operations):
    """Each rotation is followed by noise; the Paulis that PEC inserts are free of it."""
    noisy = [
        [op] if isinstance(op.gate, cirq.Pauli) else [op, cirq.depolarize(NOISE)(*op.qubits)]
        for op in operations
    ]
    return cirq.final_density_matrix(cirq.Circuit(noisy), dtype=np.complex128)


def exact_zz(circuit) -> float:
    return float(state(tuple(circuit.all_operations())).diagonal().real @ [1, -1, -1, 1])


def with_shots(shots, seed, kind=float):
    rng = np.random.default_rng(seed)
    return lambda circuit: kind(2 * rng.binomial(shots, (1 + exact_zz(circuit)) / 2) / shots - 1)


def execute(executor, instances, circuit=CIRCUIT, representations=REPRESENTATIONS, **options):
    return pec.execute_with_pec(
        circuit,
        executor,
        representations=representations,
        num_samples=instances,
        random_state=5,
        full_output=True,
        **options,
    )


@pytest.mark.parametrize("kind", [float, np.float32, complex, np.complex128])
def test_weights_are_mitiqs_also_where_the_result_is_zero(kind):
    output = execute(with_shots(2, 1, kind), 100)
    _, signs, norm = pec.sample_circuit(CIRCUIT, REPRESENTATIONS, 5, 100)
    weights, x = read(output)
    assert np.any((x == 0) & (weights < 0))
    assert weights == pytest.approx(norm * np.array(signs))
    basic = cv4q.estimate_from_weights(weights, x, "basic")
    assert basic.value == pytest.approx(output[0].real, rel=1e-5)
    assert basic.stderr == pytest.approx(output[1]["pec_error"] * np.sqrt(100 / 99), rel=1e-5)


def test_a_run_that_was_saved_as_json():
    output = execute(with_shots(2, 1), 100)
    names = ["unbiased_estimators", "measured_expectation_values"]
    saved = json.loads(json.dumps({name: output[1][name] for name in names}))
    assert np.array_equal(read(saved), read(output))


def test_an_observable_and_a_density_matrix():
    def executor(circuit) -> np.ndarray:
        return state(tuple(circuit.all_operations()))

    output = execute(executor, 100, observable=mitiq.Observable(mitiq.PauliString("ZZ")))
    result = cv4q.estimate_from_weights(*read(output, exact=True))
    assert result.basic_value == pytest.approx(output[0], rel=1e-5)
    assert abs(result.value - EXACT) < 4 * result.stderr


def test_repeated_runs_are_unbiased_and_cover():
    data = execute(with_shots(16, 2), 4000)[1]
    circuits, qpd, k = sample(pec.sample_circuit, CIRCUIT, REPRESENTATIONS, 4000, seed=5)
    assert circuits == data["sampled_circuits"]
    weights, x = read(data)
    runs = np.split(np.arange(4000), 40)
    assert_calibrated([cv4q.estimate_from_weights(weights[rows], x[rows]) for rows in runs], EXACT)
    assert_calibrated([cv4q.estimate(qpd, k[rows], x[rows]) for rows in runs], EXACT)


def test_qiskit_circuits_on_aer():
    from qiskit import QuantumCircuit
    from qiskit_aer.noise import NoiseModel, depolarizing_error
    from qiskit_aer.primitives import SamplerV2

    circuit = QuantumCircuit(2)
    circuit.ry(0.5, 0)
    circuit.cx(0, 1)
    error, model = depolarizing_error(4 * NOISE / 3, 1), NoiseModel()
    model.add_all_qubit_quantum_error(error, "ry")
    model.add_all_qubit_quantum_error(error.tensor(error), "cx")
    representations = pec.represent_operations_in_circuit_with_local_depolarizing_noise(circuit, NOISE)
    circuits, qpd, k = sample(pec.sample_circuit, circuit, representations, 150, seed=1)
    sampler = SamplerV2(seed=1, options={"backend_options": {"noise_model": model}})
    results = sampler.run([c.measure_all(inplace=False) for c in circuits], shots=200).result()
    x = cv4q.expectation_values(results, "Z1")
    result = cv4q.estimate(qpd, k, x)
    norm = np.prod([representation.norm for representation in representations])
    assert result.basic_value == pytest.approx(pec.combine_results(x, norm, np.sign(qpd.weights(k))))
    assert abs(result.value - np.cos(0.5)) < 4 * result.stderr < np.cos(0.5) - x.mean()


def test_k_names_the_operations_in_each_circuit():
    shared = pec.represent_operation_with_local_depolarizing_noise(cirq.Circuit(cirq.H(A)), 0.3)
    shared.is_qubit_dependent = False
    circuit = cirq.Circuit(cirq.H(A), cirq.H(B), cirq.CZ(A, B))
    with pytest.warns(UserWarning, match="No representation"):
        circuits, qpd, k = sample(pec.sample_circuit, circuit, [shared], 30, seed=1)
    assert qpd.q.tolist() == [shared.coeffs] * 2
    for sampled, row in zip(circuits, k, strict=True):
        for qubit, term in zip((A, B), row, strict=True):
            gates = [op.gate for op in sampled.all_operations() if op.qubits == (qubit,)]
            assert gates == [op.gate for op in shared.noisy_operations[term].circuit.all_operations()]
    assert "sample" not in vars(shared)


def test_a_term_that_is_listed_twice():
    ideal = cirq.Circuit(cirq.H(A))
    plain, flipped = pec.NoisyOperation(ideal), pec.NoisyOperation(ideal + cirq.X(A))
    twice = pec.OperationRepresentation(ideal, [plain, flipped, flipped], [1.5, -0.25, -0.25])
    _, qpd, k = sample(pec.sample_circuit, ideal, [twice], 50, seed=1)
    assert qpd.q.tolist() == [[1.5, -0.5, 0.0]]
    assert set(k.flat) == {0, 1}


def test_shared_shots_are_refused_or_with_few_repeats_warned_of():
    shared = execute(with_shots(100, 1), 60, force_run_all=False)
    with pytest.raises(ValueError, match="force_run_all=False"):
        read(shared)
    with pytest.warns(cv4q.ReliabilityWarning, match="force_run_all=False"):
        read(execute(with_shots(100, 1), 18, force_run_all=False))
    fresh = execute(with_shots(4, 1), 60)
    with warnings.catch_warnings(action="error"):
        read(fresh)
        read(shared, exact=True)


@pytest.mark.parametrize(
    ("weighted", "x", "message"),
    [
        ([2.0, 1.0], [1.0], "2 unbiased_estimators but 1 measured"),
        ([2.0, 1.0], [1.0, np.nan], r"measured_expectation_values\[instance 1\] is nan"),
        ([2.0, 1.0], [1.0, 0.4], r"\[instance 1\] is 1, not ±2 times the measured 0.4"),
        ([2.0, 1j], [1.0, 0.5j], r"\[instance 1\] is 1j, which is not real"),
        ([0.0, 0.0], [0.0, 0.0], "cannot be recovered"),
    ],
)
def test_bad_output(weighted, x, message):
    with pytest.raises(ValueError, match=message):
        read({"unbiased_estimators": weighted, "measured_expectation_values": x})


def test_bad_arguments():
    def other_signs(*args, **kwargs):
        circuits, signs, norm = pec.sample_circuit(*args, **kwargs)
        return circuits, signs[::-1], norm

    with pytest.raises(ValueError, match="full_output=True"):
        read(0.5)
    for arguments, message in [
        ((CIRCUIT, CIRCUIT, REPRESENTATIONS), "first argument must be"),
        ((other_signs, CIRCUIT, REPRESENTATIONS), "do not give the signs"),
        ((pec.sample_circuit, CIRCUIT, [CIRCUIT]), r"representations\[0\] is a Circuit"),
        ((pec.sample_circuit, CIRCUIT, []), "No operation of the circuit has a representation"),
    ]:
        with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="ignore"):
            sample(*arguments, 30, seed=1)


def test_the_adapter_does_not_import_mitiq():
    code = "import sys, cv4q.adapters.mitiq; sys.exit('mitiq' in sys.modules or 'cirq' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
