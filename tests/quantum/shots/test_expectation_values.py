import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BitArray, StatevectorSampler
from qiskit.quantum_info import PauliList, SparsePauliOp, Statevector
from qiskit.result import sampled_expectation_value

from cv4q import expectation_values


def random_case(qubits):
    """Bits [instance, shot, qubit], two observables, and Qiskit's values for them."""
    rng = np.random.default_rng(qubits)
    bits = rng.random((4, 30, qubits)) < rng.random(qubits) ** 3
    labels = ["".join(rng.choice(["I", "Z"], qubits)) for _ in range(5)] + ["I" * qubits]
    observables = [SparsePauliOp(labels[i::2], rng.normal(size=3)) for i in range(2)]
    array = BitArray.from_bool_array(bits, order="little")
    return bits, array, observables, np.column_stack([array.expectation_values(o) for o in observables])


FORMS = {
    "booleans": lambda bits, array: bits,
    "nested lists": lambda bits, array: bits.astype(int).tolist(),
    "BitArray": lambda bits, array: array,
    "BitArrays": lambda bits, array: [array[i] for i in range(4)],
    "BitArrays of two jobs": lambda bits, array: [array[:3], array[3:]],
    "counts": lambda bits, array: [array.get_counts(i) for i in range(4)],
    "generator": lambda bits, array: (array.get_counts(i) for i in range(4)),
    "object array": lambda bits, array: np.array([array.get_counts(i) for i in range(4)]),
}


@pytest.mark.parametrize("qubits", [1, 3, 9, 70])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_qiskits_values(form, qubits):
    bits, array, observables, expected = random_case(qubits)
    assert expectation_values(FORMS[form](bits, array), observables) == pytest.approx(expected)


@pytest.mark.parametrize(("qubits", "dtype"), [(3, np.int8), (8, np.uint8), (9, np.int16), (63, np.uint64)])
def test_integer_outcomes(qubits, dtype):
    bits, _, observables, expected = random_case(qubits)
    outcomes = (bits @ (1 << np.arange(qubits))).astype(dtype)
    for form in (outcomes, outcomes.tolist(), iter(outcomes)):
        assert expectation_values(form, observables) == pytest.approx(expected)


def test_qiskits_objects_end_at_qubit_0_and_dense_strings_are_refused():
    counts = [{"001": 1}]
    assert expectation_values(counts, ["Z0", SparsePauliOp("IIZ"), "Z2", "IZI"]).tolist() == [[-1, -1, 1, 1]]
    with pytest.raises(ValueError, match="'Z2' in Qiskit's order"):
        expectation_values(counts, "ZII")
    assert expectation_values(counts, PauliList(["IIZ", "-IIZ", "ZII"])).tolist() == [[-1, 1, 1]]
    assert expectation_values(counts, "Z0").shape == (1,)


def test_unequal_shots_and_quasi_probabilities():
    counts = [{"01": 3, "10": 1}, {"01": 1.1, "11": -0.1}]
    observable = SparsePauliOp(["ZI", "IZ"], [1.0, 0.5])
    expected = [float(sampled_expectation_value(c, observable)) for c in counts]
    assert expectation_values(counts, observable) == pytest.approx(expected)
    assert expectation_values([[[1, 0]], [[0, 0], [1, 1]]], "Z0").tolist() == [-1, 0]


def test_a_samplers_result_in_a_mixed_basis_over_two_registers():
    angle = Parameter("angle")
    circuit = QuantumCircuit(3)
    circuit.ry(angle, 0)
    circuit.rx(-1.1, 1)
    circuit.ry(2.5, 2)
    observables = [SparsePauliOp(label) for label in ("IIX", "IYI", "ZII", "ZYX")]
    states = [Statevector(circuit.assign_parameters([value])) for value in (0.4, -1.2)]
    exact = np.array([[state.expectation_value(o).real for o in observables] for state in states])
    circuit.sdg(1)
    circuit.h([0, 1])
    circuit.add_register(ClassicalRegister(1, "z_first"), ClassicalRegister(2, "a_second"))
    circuit.measure([0, 1, 2], [0, 1, 2])
    sampler = StatevectorSampler(default_shots=4000, seed=np.random.default_rng(1))
    separate = sampler.run([(circuit, [0.4]), (circuit, [-1.2])]).result()
    swept = sampler.run([(circuit, [[0.4], [-1.2]])]).result()
    for results in (separate, swept, swept[0]):
        assert expectation_values(results, observables, "xyz") == pytest.approx(exact, abs=4 / np.sqrt(4000))
    assert expectation_values([{"10 0": 1}], ["Z0", "Z1", "Z2"]).tolist() == [[1, 1, -1]]


@pytest.mark.parametrize(
    ("results", "observables", "message"),
    [
        ({"00": 1}, "Z0", "an entry per instance"),
        ([], "Z0", "no instances"),
        ([{"00": 1}], [], "observables is empty"),
        ([{"00": 1}], ["Z0", "X1"], "cannot measure the term X1 of observable 1"),
        ([{"00": 1}], "Z2", "does not fit 2 qubits"),
        ([{"00": 1}], SparsePauliOp("IIZ"), "does not fit 2 qubits"),
        ([{"00": 1}, {"000": 1}], "Z0", r"results\[1\] has 3 bits, but results\[0\] has 2"),
        ([{"00": 1}, {}], "Z0", r"results\[1\] holds no shots"),
        ([{"00": 1, "0x1": 1}], "Z0", r"results\[0\] need bit strings.*'0x1'"),
        ([{10: 1}], "Z0", "need bit strings.*not 10"),
        ([{"00": np.nan}], "Z0", r"results\[0\]\[key 0\] is nan"),
        ([[0, 1], [1, -1]], "Z0", r"instance 1, shot 1\] is -1"),
        ([[0, 1], [4, 1]], SparsePauliOp("ZZ"), r"instance 1, shot 0\] is 4, which does not fit 2 qubits"),
        ([[0, 1], [4, 1]], "ZZ", "does not fit 2 qubits"),
        ([[0, 1]], "Z63", "hold 63 qubits"),
        ([[0, 1]], "Z" * 64, "hold 63 qubits, not 64"),
        ([[0, 1], [1]], "Z0", "numbers of shots"),
        ([[0.0, 1.0]], "Z0", "must be integers"),
        ([0, 1], "Z0", "must be integers"),
        (np.zeros((3, 2), dtype=bool), "Z0", "must be integers"),
        (np.ma.masked_equal([[0, 1]], 1), "Z0", "masked"),
        ([[[1, 1]], [[1, -1]]], "Z0", r"results\[1\]\[0, 1\] is -1, not a boolean"),
        (BitArray.from_bool_array(np.zeros((3, 2, 5, 2), dtype=bool)), "Z0", r"shape \(3, 2\)"),
    ],
)
def test_bad_input(results, observables, message):
    with pytest.raises(ValueError, match=message):
        expectation_values(results, observables)
