"""Whatever stands in a label, a layer's name or a noise file, it is read or clearly refused.

CV4Q_FUZZ_EXAMPLES sets the number of examples for a longer run.
"""

import base64
import io
import json
import os
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit, qpy

import cv4q
from cv4q.quantum.circuits.layer_names import describe, parse_gates
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
fuzz = settings(
    max_examples=int(os.environ.get("CV4Q_FUZZ_EXAMPLES", "100")),
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)

CIRCUIT = QuantumCircuit(2)
with CIRCUIT.box():
    CIRCUIT.cz(0, 1)


def texts(*pieces):
    odd = ["9" * 30, "9" * 5000, "٣", "²", "-", " ", "\0"]
    return st.lists(st.sampled_from([*pieces * 3, *odd]) | st.characters(codec="utf-8"), max_size=8).map(
        "".join
    )


LABELS = texts("X", "y", "Z", "I", "0", "1", "_", "*", "X0 ", "Z1")
NAMES = texts("cz 0 1", "cx(2,3)", ", ", "rzz(0.3) 4 5", "rzz(", "1.e999", ".", ")", " 0 1", "u(1.,2)")
NUMBERS = st.sampled_from(["0.01", "0", "1e-3", "12.5", "1e999", "nan", "-1", "0,5", "", '"', "1j"])
VALUES = st.recursive(
    st.sampled_from([None, True, 0, 1, 2, -1, 10**400, 0.1, float("nan"), "", "X", "XZ", "f64"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["data", "__type__", "__value__", "num_qubits", "circuit"]), inner)
    ),
    max_leaves=5,
)


def read_or_refused(make):
    """A refusal is a message of ours, which is a sentence. Python's and NumPy's are not."""
    try:
        pec = cv4q.PEC(CIRCUIT, make())
    except ValueError as error:
        assert type(error) is ValueError
        assert str(error).endswith((".", "cz 0 1")), error
    else:
        assert np.isfinite(pec.qpd.q).all()


@fuzz
@given(LABELS)
@example("X" + "9" * 5000)
def test_labels(label):
    read_or_refused(lambda: [{label: 0.1}])
    with suppress(ValueError):
        pauli = parse_pauli(label)[0]
        assert parse_pauli(sparse_label(pauli))[0] == pauli


@fuzz
@given(NAMES)
def test_layer_names(name):
    read_or_refused(lambda: {name: {"X0": 0.1}})
    with suppress(ValueError):
        gates = parse_gates(name)
        assert gates is None or parse_gates(describe(gates)) == gates


@fuzz
@given(
    st.lists(st.just("a") | NAMES, min_size=1, max_size=2),
    st.lists(st.tuples(st.just("XZ") | LABELS, NUMBERS, NUMBERS), max_size=3),
    st.sampled_from(",;\t"),
    st.sampled_from(["lambda", "epsilon"]),
)
def test_tables(tmp_path, names, rows, separator, values):
    lines = [["pauli", *names], *(row[: 1 + len(names)] for row in rows)]
    (tmp_path / "noise.csv").write_text("\n".join(map(separator.join, lines)), encoding="utf-8")
    read_or_refused(lambda: cv4q.read_noise(tmp_path / "noise.csv", values=values))


def packed(write):
    write(content := io.BytesIO())
    return base64.b64encode(zlib.compress(content.getvalue())).decode()


ERROR = {"generators": {"data": ["XZ"]}, "rates": packed(lambda file: np.save(file, [0.1]))}
RATES = {"data": base64.b64encode(np.array([0.1]).tobytes()).decode(), "dtype": "f64"}
DOCUMENTS = [
    (
        {
            "data": [
                {"circuit": packed(lambda file: qpy.dump(CIRCUIT, file)), "qubits": [0, 1], "error": ERROR}
            ]
        },
        None,
    ),
    ([{"paulis": [["XZ", [0, 1], 0.1]], "num_qubits": 2}], CIRCUIT),
    ({"cz 0 1": {"paulis": [["XZ", [0, 1], 0.1]], "num_qubits": 2}}, None),
    ({"data": [{"generators_sparse": [[["X", [1]]]], "num_qubits": 2, "rates": RATES}]}, CIRCUIT),
]


def damaged(data, value):
    if isinstance(value, list | dict) and data.draw(st.integers(0, 7)):
        key = data.draw(st.sampled_from(list(value) if isinstance(value, dict) else range(len(value))))
        value = value.copy()
        value[key] = damaged(data, value[key])
        return value
    if isinstance(value, str) and value.startswith("eJ") and data.draw(st.booleans()):
        content = bytearray(zlib.decompress(base64.b64decode(value)))
        content[data.draw(st.integers(0, len(content) - 1))] = data.draw(st.integers(0, 255))
        return packed(lambda file: file.write(content))
    return data.draw(VALUES)


@fuzz
@given(st.sampled_from(DOCUMENTS), st.data())
def test_json(tmp_path, document, data):
    (tmp_path / "noise.json").write_text(json.dumps(damaged(data, document[0])))
    read_or_refused(lambda: cv4q.read_noise(tmp_path / "noise.json", boxes=document[1]))


@pytest.mark.parametrize(("document", "boxes"), DOCUMENTS)
def test_the_undamaged_documents_are_read(tmp_path, document, boxes):
    (tmp_path / "noise.json").write_text(json.dumps(document))
    pec = cv4q.PEC(CIRCUIT, cv4q.read_noise(tmp_path / "noise.json", boxes=boxes))
    assert pec.qpd.gamma == pytest.approx(np.exp(0.2))
