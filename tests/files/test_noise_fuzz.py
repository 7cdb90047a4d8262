"""Whatever stands in a label, a layer's name or a noise file, it is read or clearly refused.

Sound input is drawn too, and must give its γ.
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
from cv4q.quantum.circuits.layer_names import full_layer_name, parse_gates
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
fuzz = settings(
    max_examples=int(os.environ.get("CV4Q_FUZZ_EXAMPLES", "50")),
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
SOUND_LABELS, SOUND_NAMES = ["XZ", "Y0", "z1"], ["cz 0 1", "CZ(1,0)"]
SOUND_NUMBERS, WRONG_NUMBERS = ["0.01", "0", "1e-3"], ["1e999", "nan", "-1", "", "1j"]
NUMBERS = st.sampled_from(SOUND_NUMBERS) | st.sampled_from([*WRONG_NUMBERS, "12.5", "0,5", '"'])
VALUES = st.recursive(
    st.sampled_from([None, True, 0, 1, 2, -1, 10**400, 0.1, float("nan"), "", "X", "XZ", "f64"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["data", "__type__", "__value__", "num_qubits", "circuit"]), inner)
    ),
    max_leaves=5,
)


def read_or_refused(make):
    """γ, or None after a refusal. That is a message of ours, a sentence. Python's and NumPy's are not."""
    try:
        pec = cv4q.PEC(CIRCUIT, make())
    except ValueError as error:
        assert type(error) is ValueError
        assert str(error).endswith((".", "cz 0 1")), error
        return None
    assert np.isfinite(pec.qpd.q).all()
    return pec.qpd.gamma


@fuzz
@given(LABELS)
@example(SOUND_LABELS[0])
@example(SOUND_LABELS[1])
@example(SOUND_LABELS[2])
@example("X" + "9" * 5000)
def test_labels(label):
    gamma = read_or_refused(lambda: [{label: 0.1}])
    if gamma is not None or label in SOUND_LABELS:
        assert gamma == pytest.approx(np.exp(0.2))
    with suppress(ValueError):
        pauli = parse_pauli(label)[0]
        assert parse_pauli(sparse_label(pauli))[0] == pauli


@fuzz
@given(NAMES)
@example(SOUND_NAMES[0])
@example(SOUND_NAMES[1])
def test_layer_names(name):
    gamma = read_or_refused(lambda: {name: {"X0": 0.1}})
    if gamma is not None or name in SOUND_NAMES:
        assert gamma == pytest.approx(np.exp(0.2))
    with suppress(ValueError):
        gates = parse_gates(name)
        assert gates is None or parse_gates(full_layer_name(gates)) == gates


@fuzz
@given(
    st.lists(st.just("a") | NAMES, min_size=1, max_size=2),
    st.lists(st.tuples(st.sampled_from(SOUND_LABELS) | LABELS, NUMBERS, NUMBERS), max_size=3),
    st.sampled_from(",;\t"),
    st.sampled_from(["lambda", "epsilon"]),
)
@example(names=["a"], rows=[("XZ", "0.01", ""), ("Y0", "1e-3", "")], separator=";", values="lambda")
@example(names=["a"], rows=[("z1", "0.01", "")], separator=",", values="epsilon")
@example(names=["a"], rows=[("XZ", "0.01", ""), ("Y0", "-1", "")], separator="\t", values="lambda")
def test_tables(tmp_path, names, rows, separator, values):
    lines = [["pauli", *names], *(row[: 1 + len(names)] for row in rows)]
    (tmp_path / "noise.csv").write_text("\n".join(map(separator.join, lines)), encoding="utf-8")
    gamma = read_or_refused(lambda: cv4q.read_noise(tmp_path / "noise.csv", values=values))

    labels, cells = [row[0] for row in rows], [row[1] for row in rows]
    if names != ["a"] or not set(labels) <= set(SOUND_LABELS):
        return
    if not rows or len(set(labels)) < len(labels) or set(cells) & set(WRONG_NUMBERS):
        assert gamma is None
    elif set(cells) <= set(SOUND_NUMBERS):
        numbers = np.array(cells, dtype=float)
        factors = np.exp(2 * numbers) if values == "lambda" else 1 / (1 - 2 * numbers)
        assert gamma == pytest.approx(factors.prod())


def packed(write):
    write(content := io.BytesIO())
    return base64.b64encode(zlib.compress(content.getvalue())).decode()


def documents(rate):
    """Each form of JSON with one generator of this rate, and the boxes that it needs."""
    error = {"generators": {"data": ["XZ"]}, "rates": packed(lambda file: np.save(file, [rate]))}
    layer = {"circuit": packed(lambda file: qpy.dump(CIRCUIT, file)), "qubits": [0, 1], "error": error}
    sparse = {"paulis": [["XZ", [0, 1], rate]], "num_qubits": 2}
    rates = {"data": base64.b64encode(np.array([rate]).tobytes()).decode(), "dtype": "f64"}
    return [
        ({"data": [layer]}, None),
        ([sparse], CIRCUIT),
        ({"cz 0 1": sparse}, None),
        ({"data": [{"generators_sparse": [[["X", [1]]]], "num_qubits": 2, "rates": rates}]}, CIRCUIT),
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
@given(st.integers(0, 3), st.floats(0, 1), st.data())
def test_json(tmp_path, form, rate, data):
    document, boxes = documents(rate)[form]

    def gamma(content):
        (tmp_path / "noise.json").write_text(json.dumps(content))
        return read_or_refused(lambda: cv4q.read_noise(tmp_path / "noise.json", boxes=boxes))

    assert gamma(document) == pytest.approx(np.exp(2 * rate))
    gamma(damaged(data, document))


@pytest.mark.parametrize(("document", "boxes"), documents(-0.1))
def test_a_negative_rate_is_refused_in_each_form(tmp_path, document, boxes):
    (tmp_path / "noise.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=r"is -0\.1, but a rate"):
        cv4q.read_noise(tmp_path / "noise.json", boxes=boxes)
