"""`cv4q estimate` on a batch's file."""

import json

import numpy as np
import pandas as pd
import pytest
from qiskit.quantum_info import Pauli, Statevector

import cv4q
from cv4q.cli.main import main
from support import ROOT
from support.batch_cases import measure

CIRCUIT = cv4q.ising(3, 2, h=0.4, J=0.5)
PEC = cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(0.004, 0.002))
EXACT = {"Z0": Pauli("IIZ"), "Y1 Y2": Pauli("YYI")}


def drawn():
    return cv4q.Batch(PEC, list(EXACT), 400, 64, seed=1)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    batch = drawn()
    batch.add(measure(PEC, batch, (0.02, 0.07), np.random.default_rng(2)))
    batch.save(path := tmp_path_factory.mktemp("batch") / "a batch.nc")
    return str(path)


def test_both_cone_methods_find_the_exact_values(path, capsys, tmp_path):
    assert main(["estimate", path, "--json", "--output", str(tmp_path / "o.csv")]) == 0
    rows = pd.DataFrame(json.loads(capsys.readouterr().out))
    assert rows.method.tolist() == ["lightcone", "surrogate"] * 2
    exact = [Statevector(CIRCUIT).expectation_value(EXACT[name]).real for name in rows.observable]
    assert (abs(rows.value - exact) < 3 * rows.stderr).all()
    assert rows.value[1::2].tolist() == pytest.approx(cv4q.Batch.load(path).estimate().value)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "o.csv"), rows)


def test_the_table_and_its_options(path, capsys):
    assert main(["estimate", path, "--observables", "Z0", "--method", "Surrogate", "--terms", "64"]) == 0
    text = capsys.readouterr().out
    assert str(cv4q.Batch.load(path).estimate(terms=64, observables="Z0")) in text
    assert "Y1 Y2" not in text and "lightcone" not in text
    assert "readout errors are corrected" in text and "full classical simulation" in text


def test_refusals(path, tmp_path, capsys):
    drawn().save(tmp_path / "waiting.nc")
    for arguments, message in [
        ([str(tmp_path / "waiting.nc")], "no results yet"),
        ([path, "--observables", "X0"], "no observable 'X0'"),
        ([path, "--gamma", "2"], "--gamma is not for a batch"),
        ([path, "--terms", "0"], "terms"),
        ([path, "--output", path], "input"),
        ([path, "--output", str(tmp_path / "waiting.nc")], "since it is a batch"),
        ([str(ROOT / "resources/samples/weights.csv"), "--method", "lightcone"], "need a batch's file"),
    ]:
        assert main(["estimate", *arguments]) == 2
        assert message in capsys.readouterr().err
