import json
import subprocess
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, PauliList

import cv4q
from support import ROOT

runtime = pytest.importorskip("qiskit_ibm_runtime")
from qiskit_ibm_runtime.results import LayerError, NoiseLearnerResult, PauliLindbladError  # noqa: E402

# No reflection of the qubits or exchange of the layers maps this model to itself.
DENSE = ["XII", "IYZ", "IIZ", "ZXY", "IXI"]
SPARSE = ["X0", "z2 y1", "Z2", "Z0 X1 Y2", "X1"]
QISKIT = [label[::-1] for label in DENSE]
RATES = np.array([[0.08, 0.01, 0.0, 0.03, 0.002], [0.004, 0.06, 0.02, 0.0, 0.05]])
GATES = ["cx 0 1", "ecr 2 1"]


def results(noise):
    circuit = QuantumCircuit(3)
    for _ in range(2):
        circuit.ry(0.4, [0, 2])
        circuit.cx(0, 1)
        circuit.rx(0.7, 1)
        circuit.ecr(2, 1)
    pec = cv4q.PEC(circuit, noise)
    k = pec.qpd.sample(40, seed=1)
    return pec.qpd.q, pec.simulate(k, "xyz", shots=50, seed=2)


def table(tmp_path, labels=DENSE, columns=RATES, names=("layer_1", "layer_2")):
    rows = [["Pauli", *names], *zip(labels, *columns, strict=True)]
    (tmp_path / "noise.csv").write_text("\n".join(";".join(map(str, row)) for row in rows))
    return tmp_path / "noise.csv"


def learned(qubits=(2, 0, 1)):
    """The model as NoiseLearner gives it, with the layers in another order than the circuit's."""
    labels = PauliList(["".join(label[qubit] for qubit in reversed(qubits)) for label in DENSE])
    first, second = QuantumCircuit(3), QuantumCircuit(3)
    first.cx(qubits.index(0), qubits.index(1))
    second.ecr(qubits.index(2), qubits.index(1))
    second.barrier()
    return [
        LayerError(c, qubits, PauliLindbladError(labels, r))
        for c, r in [(second, RATES[1]), (first, RATES[0])]
    ]


def saved(tmp_path, content, old="", new=""):
    text = json.dumps(content, cls=runtime.RuntimeEncoder)
    assert old in text
    (tmp_path / "noise.json").write_text(text.replace(old, new))
    return tmp_path / "noise.json"


def older_format():
    pairs = [
        (
            {"circuit": e.circuit, "qubits": e.qubits},
            {"generators": e.error.generators, "rates": e.error.rates},
        )
        for e in learned()
    ]
    return {"data": pairs, "metadata": {}}


read = cv4q.read_noise
FORMATS = {
    "dense": lambda d: read(table(d)),
    "sparse": lambda d: read(table(d, SPARSE)),
    "sparse has one order": lambda d: read(table(d, SPARSE), label_order="qiskit"),
    "qiskit order": lambda d: read(table(d, QISKIT), label_order="qiskit"),
    "epsilon": lambda d: read(table(d, columns=(1 - np.exp(-2 * RATES)) / 2), values="epsilon"),
    "gates in header": lambda d: read(table(d, columns=RATES[::-1], names=GATES[::-1])),
    "gates in list": lambda d: read(table(d, columns=RATES[::-1]), layers=GATES[::-1]),
    "gates in dict": lambda d: read(table(d, names="ab"), layers={"B": GATES[1], "a": GATES[0]}),
    "maps": lambda d: [PauliLindbladMap.from_list(list(zip(QISKIT, r, strict=True))) for r in RATES],
    "learner result": lambda d: read(saved(d, NoiseLearnerResult(learned(), {"backend": "x"}))),
    "learner's own result": lambda d: cv4q.Noise(NoiseLearnerResult(learned(), {"backend": "x"})),
    "learner's own layers": lambda d: learned(list(np.array([1, 2, 0]))),
    "learner list": lambda d: read(saved(d, learned((0, 1, 2)))),
    "learner older format": lambda d: read(saved(d, older_format())),
    "learner module gone": lambda d: read(saved(d, learned(), '"qiskit_ibm_runtime.', '"gone.')),
}


@pytest.fixture(scope="module")
def reference():
    return results([dict(zip(DENSE, rates, strict=True)) for rates in RATES])


@pytest.mark.parametrize("name", FORMATS)
def test_an_asymmetric_model_gives_the_same_results_through_every_format(tmp_path, reference, name):
    q, outcomes = results(FORMATS[name](tmp_path))
    np.testing.assert_allclose(q, reference[0], atol=1e-15)
    assert np.array_equal(outcomes, reference[1])


def test_the_wrong_label_order_gives_other_results(tmp_path, reference):
    assert not np.array_equal(results(read(table(tmp_path, QISKIT)))[1], reference[1])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("pauli,a\nXI,0.1\nX0,0.2", {}, "line 3, column 'pauli': X0 is on line 2 already"),
        ("pauli,a\nXI,0.1\nZII,0.2", {}, "line 3.*3 letters"),
        ("pauli,a\nXA,0.1", {}, "line 2.*not a Pauli label"),
        ("pauli,a\nII,0.9", {}, "line 2.*identity"),
        ("pauli,a\nXI,-0.1", {}, "line 2, column 'a': the rate is -0.1"),
        ("pauli,a\nXI,0.5", {"values": "epsilon"}, "line 2, column 'a'.*less than 0.5"),
        ("pauli,Epsilon_1\nXI,0.1", {}, "says that it holds epsilon"),
        ("pauli,λ\nXI,0.1", {"values": "epsilon"}, "says that it holds lambda"),
        ("pauli,note\nXI,big", {}, "no column of numbers"),
        ("pauli,layer_2,layer_1\nXI,0.1,0.2", {}, "not in the order of their numbers"),
        ("pauli,cx 0 1,b\nXI,0.1,0.2", {}, "column 'b': its gates are not named"),
        ("pauli,cz 0 1,cz 1 0\nXI,0.1,0.2", {}, "both for the layer"),
        ("pauli,cx 0 1\nXI,0.1", {"layers": ["cx 1 0"]}, "given other gates"),
        ("pauli,a,b\nXI,0.1,0.2", {"layers": ["cx 0 1"]}, "each of the 2 columns"),
        ("pauli,a\nXI,0.1", {"layers": {"b": "cx 0 1"}}, "'b' in layers names no column"),
        ("pauli,a\nXI,0.1", {"layers": ["even"]}, "'even' is no list of gates"),
        ("pauli,a\nXI,0.1", {"values": "rate"}, "values must be"),
        ("pauli,a\nXI,0.1", {"label_order": "ibm"}, "label_order must be"),
        ('{"data": [\n}', {}, "line 2, column 1: this is not valid JSON"),
        ('// mine\n{"__type__": "x"}', {}, "line 1, column 1: this is not valid JSON"),
        ('{"data": []}', {}, "holds no layers"),
        ('[{"XI": 0.1}]', {}, "layer 1: it has no 'qubits'"),
        ('{"data": []}', {"values": "epsilon"}, "is JSON"),
    ],
)
def test_refusals(tmp_path, text, options, message):
    (tmp_path / "noise").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "noise", **options)


def test_learner_refusals(tmp_path):
    layers = learned()
    error = layers[0].error
    twice = PauliLindbladError(PauliList(["XII", "XII"]), [0.1, 0.2])
    for arguments, message in [
        (([layers[0], LayerError(layers[1].circuit, [2, 0, 1])],), r"layer 2: its error is null.*cx 0 1"),
        (([layers[0], layers[0]],), "layer 2: an earlier layer has the same gates"),
        (([LayerError(QuantumCircuit(3), [0, 1, 2], error)],), "not one layer"),
        (([LayerError(layers[0].circuit, [0, 1, 2], twice)],), "X2 is listed 2 times"),
        ((layers, "[2, 0, 1]", "[2, 0, 0]"), "different integers"),
        ((layers, '"IXI"', '"IX"'), "generator 'IX'"),
        ((layers, '"ndarray", "__value__": "e', '"ndarray", "__value__": "f'), "rates is damaged"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(saved(tmp_path, *arguments))


def test_the_learners_objects_are_checked_as_their_json_is():
    first, second = learned()
    unknown = LayerError(second.circuit, second.qubits, None)
    for layers, options, message in [
        ([first, unknown], {}, "layer 2: its error is null"),
        ([first, first], {}, "layer 2: an earlier layer has the same gates"),
        ([first, {"X0": 0.1}], {}, "layer 2: it is a dict"),
        (first, {"boxes": []}, "Leave out boxes"),
    ]:
        with pytest.raises(ValueError, match=message):
            cv4q.Noise(layers, **options)
    assert "layers=1" in repr(cv4q.Noise(first))


def test_the_shipped_table_is_read_without_qiskit_or_pandas():
    code = "import sys, cv4q; print(cv4q.read_noise(sys.argv[1]), {'qiskit', 'pandas'} & set(sys.modules))"
    path = ROOT / "resources/noise/ibm_hanoi_4q.csv"
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert printed.startswith("Noise(layers=2, generators=78)") and printed.endswith(" set()\n")
