"""An observable's label has one meaning: Qiskit's objects keep their order, and plain labels need none."""

import json
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

import cv4q
from cv4q.batch.file import read_batch, write_batch
from cv4q.cli.main import main
from support import DATA

OUTCOMES = np.full((4, 2), 0b001)  # qubit 0 reads −1 in every shot, and the others +1
BOTH_FORMS = "'Z0' in Qiskit's order.* or as 'Z2' if qubit 0 comes first"


@pytest.fixture(scope="module")
def pec():
    circuit = QuantumCircuit(3)
    circuit.x(0), circuit.cz(0, 1), circuit.cz(1, 2)
    return cv4q.PEC(circuit, cv4q.Noise.uniform(0.001))


@pytest.mark.parametrize("observable", ["IIZ", " iiz", {"ZZZ": 1, "IIZ": 2}, ["Z0", "IIZ"], [{"IIZ": 1.0}]])
def test_a_label_that_reads_in_two_ways_is_refused_with_both(pec, observable):
    calls = [
        lambda: cv4q.expectation_values(OUTCOMES, observable),
        lambda: pec.estimate(pec.qpd.sample(4, seed=1), {"z": OUTCOMES}, observable),
        lambda: cv4q.plan(pec, observable),
        lambda: cv4q.Batch(pec, observable, 40, 4, seed=1),
        lambda: cv4q.Batch.load(DATA / "release-1.2/aside.nc").estimate(observables=observable),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=BOTH_FORMS):
            call()


@pytest.mark.parametrize(
    ("observable", "value"),
    [
        ("Z0", -1),
        ("Z2", 1),
        ("ZIZ", -1),
        ("IZI", 1),
        ({"III": 2, "ZZZ": 1}, 1),
        (Pauli("IIZ"), -1),
        (PauliList(["IIZ"]), -1),
        (SparsePauliOp("IIZ"), -1),
        (SparseObservable("IIZ"), -1),
        (ObservablesArray(["IIZ"]), -1),
    ],
)
def test_sparse_labels_palindromes_and_qiskits_objects_are_taken(observable, value):
    assert (cv4q.expectation_values(OUTCOMES, observable) == value).all()


def test_a_stored_observable_keeps_its_meaning_under_a_dense_name(tmp_path, capsys):
    """Up to release 1.2, a batch named an observable by the dense label that it was given."""
    path, batch_data = (
        tmp_path / "named.nc",
        read_batch(original := DATA / "release-1.2/measured/device/n2.nc"),
    )
    (observable,) = batch_data.observables.values()
    write_batch(path, replace(batch_data, observables={"ZZI": observable}))
    expected = cv4q.Batch.load(original).estimate(method="lightcone").value
    assert cv4q.Batch.load(path).estimate(method="lightcone").value == expected
    assert main(["estimate", str(path), "--observables", "ZZI", "--method", "lightcone", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert (row["observable"], row["value"]) == ("ZZI", pytest.approx(expected[0]))
