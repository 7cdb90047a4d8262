"""`cv4q estimate` on a batch's file."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from ibm_quantum_schemas.common import qpy as ibm_qpy
from qiskit import QuantumCircuit, qpy
from qiskit.quantum_info import Pauli, PauliLindbladMap, Statevector
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import RuntimeEncoder

import cv4q
from cv4q.cli.main import main
from support import ROOT
from support.batch_cases import measure
from support.gain_cases import rehearsed_results

CIRCUIT = cv4q.ising(3, 2, h=0.4, J=0.5)
PEC = cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(0.004, 0.002))
EXACT = {"Z0": Pauli("IIZ"), "Y1 Y2": Pauli("YYI")}


def drawn():
    return cv4q.Batch(PEC, list(EXACT), 400, 64, seed=1, checks=0)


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
    assert "The batch has no checks. The error bars hold only if the device kept to its noise model." in text


def test_refusals(path, tmp_path, capsys):
    drawn().save(tmp_path / "waiting.nc")
    for arguments, message in [
        ([str(tmp_path / "waiting.nc")], "no results yet"),
        ([path, "--observables", "X0"], "no observable 'X0'"),
        ([path, "--gamma", "2"], "--gamma is not for a batch"),
        ([path, "--terms", "0"], "terms"),
        ([path, "--output", path], "input"),
        ([path, "--noise", str(tmp_path / "absent.csv")], "Cannot read"),
        (
            [path, "--noise", str(ROOT / "resources/noise/ibm_hanoi_4q.csv")],
            "does not fit the batch's layers",
        ),
        ([path, "--method", "extrapolate"], "This batch has PEC's instances"),
        ([str(ROOT / "resources/samples/weights.csv"), "--method", "extrapolate"], "a batch with gains"),
        ([path, "--boxes", "boxes.qpy"], "--boxes goes with --noise"),
        ([str(ROOT / "resources/samples/weights.csv"), "--no-correct"], "need a batch's file"),
        ([path, "--output", str(tmp_path / "waiting.nc")], "since it is a batch"),
        ([str(ROOT / "resources/samples/weights.csv"), "--method", "lightcone"], "need a batch's file"),
    ]:
        assert main(["estimate", *arguments]) == 2
        assert message in capsys.readouterr().err


def test_checks_correct_by_default_and_every_output_shows_it(tmp_path, capsys):
    """The device has no noise, so PEC overshoots."""
    batch = cv4q.Batch(PEC, list(EXACT), 100, 32, seed=1, calibration=30, checks=40)
    batch.submit(SamplerV2(seed=1), path := str(tmp_path / "batch.nc"))
    with pytest.warns(cv4q.ReliabilityWarning):
        corrected, before = batch.estimate(), batch.estimate(correct=False)
    command = ["estimate", path, "--method", "surrogate"]
    for name in ("o.csv", "o.nc"):
        assert main([*command, "--json", "--output", str(tmp_path / name)]) == 0
        rows = pd.DataFrame(json.loads(capsys.readouterr().out))
    assert list(rows)[2:] == [
        "value",
        "stderr",
        "bias_bound",
        "noise_shift",
        "correction",
        "correction_stderr",
    ]
    for table in (rows, pd.read_csv(tmp_path / "o.csv"), xr.load_dataset(tmp_path / "o.nc")):
        for name in ("value", "stderr", "correction", "correction_stderr"):
            assert np.ravel(table[name]) == pytest.approx(getattr(corrected, name))

    assert main(command) == 0
    text = capsys.readouterr().out
    assert "corrected by 40 checks in each basis" in text and "hold only if" not in text
    assert all(line in text and "before the correction" in line for line in str(corrected).splitlines())
    assert main([*command, "--no-correct"]) == 0
    printed = capsys.readouterr()
    assert all(line in printed.out for line in str(before).splitlines())
    assert "The correction was left out. The error bars hold only if" in printed.out
    assert "cv4q: warning" in printed.err


@pytest.mark.parametrize("form", ["table", "boxes"])
def test_a_later_noise_file_corrects_a_batch_without_checks(form, tmp_path, capsys):
    """The table does not say that its noise acts after the layers, and the maps do not name their qubits."""
    circuit = QuantumCircuit(3)
    circuit.ry(0.5, 1), circuit.cx(1, 2)
    boxes, later = cv4q.Batch.boxes(circuit), cv4q.Noise([{"X1": 0.1, "X2": 0.03}], "after")
    pec = cv4q.PEC(circuit, cv4q.Noise([{"X1": 0.02}], "after"))
    batch = cv4q.Batch(pec, ["Z1", "Z2"], 1000, 64, seed=1, checks=0)
    batch.add(measure(pec, batch, (0.01, 0.02), np.random.default_rng(2), later))
    batch.save(path := tmp_path / "batch.nc")
    (noise := tmp_path / "later.csv").write_text("pauli,cx 1 2\nX1,0.1\nX2,0.03\n")
    command = ["estimate", str(path), "--method", "surrogate", "--noise"]
    options = [str(noise)]
    if form == "boxes":
        learned = PauliLindbladMap.from_sparse_list([("X", [0], 0.1), ("X", [1], 0.03)], 2)
        (noise := tmp_path / "later.json").write_text(json.dumps([learned], cls=RuntimeEncoder))
        with (tmp_path / "boxes.qpy").open("wb") as file:
            holder = circuit.copy_empty_like()
            holder.append(boxes[0])
            qpy.dump(holder, file, annotation_factories=ibm_qpy.ANNOTATION_FACTORIES)
        assert main([*command, str(noise)]) == 2
        assert "with --boxes" in capsys.readouterr().err
        options = [str(noise), "--boxes", str(tmp_path / "boxes.qpy")]
    assert main([*command, *options, "--json"]) == 0
    rows = pd.DataFrame(json.loads(capsys.readouterr().out))
    assert (abs(rows.value - np.cos(0.5)) < 3.5 * rows.stderr).all()
    assert (rows.correction > 6 * rows.stderr).all()
    assert main([*command, *options]) == 0
    assert f"corrected for the noise in {noise}. The error bars hold only if" in capsys.readouterr().out
    assert main([*command, *options, "--output", str(tmp_path / "later.csv")]) == 2 * (form == "table")


def saved_with_gains(path, gains):
    batch = cv4q.Batch(PEC, ["Z0", "Z1 Z2"], 400, 64, seed=1, gains=gains)
    batch.add(rehearsed_results(batch, batch.simulate(readout=0.02, seed=2))[0])
    batch.save(path)
    return batch


def test_a_batch_with_gains_is_extrapolated_in_every_output(tmp_path, capsys):
    expected = saved_with_gains(path := str(tmp_path / "batch.nc"), (1, 2)).estimate(terms=4)
    for name in ("o.csv", "o.nc"):
        assert (
            main(["estimate", path, "--terms", "4", "--raw", "--json", "--output", str(tmp_path / name)]) == 0
        )
        rows = pd.DataFrame(json.loads(capsys.readouterr().out))
    assert rows.method.tolist() == ["extrapolate"] * 2
    assert list(rows)[2:6] == ["value", "stderr", "classical", "extrapolation_stderr"]
    exact = [Statevector(CIRCUIT).expectation_value(Pauli(label)).real for label in ("IIZ", "ZZI")]
    assert (abs(rows.value - exact) < 3.5 * rows.stderr).all()
    for table in (rows, pd.read_csv(tmp_path / "o.csv"), xr.load_dataset(tmp_path / "o.nc")):
        for name in list(rows)[2:]:
            assert np.ravel(table[name]) == pytest.approx(getattr(expected, name))

    assert main(["estimate", path, "--terms", "4"]) == 0
    text = capsys.readouterr().out
    header, _, first, *_ = text.splitlines()
    assert header.split()[2:5] == ["estimate", "classical", "extrapolation_stderr"]
    value, _, *others = first.split()[2:]
    columns = [*rows.iloc[0, 2:6], rows.value[0] - rows.correction[0]]
    assert list(map(float, [value, *others])) == pytest.approx(columns, abs=rows.stderr[0] / 10)
    assert "from the gains (1, 2)" in text and "rests on a prior" in text and "100 checks" in text


def test_the_options_of_a_batch_with_gains(tmp_path, capsys):
    batch = saved_with_gains(path := str(tmp_path / "batch.nc"), (1.5, 3))
    options = ["--method", "extrapolate", "--observables", "Z0", "--no-correct", "--raw"]
    assert main(["estimate", path, *options, "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert row["value"] == pytest.approx(batch.estimate(observables="Z0", correct=False).value)
    assert row["raw"] is None and row["correction"] == 0
    assert main(["estimate", path, *options, "--output", str(tmp_path / "o.nc")]) == 0
    assert "For 1 of 1 terms the surrogate is a full classical simulation." in capsys.readouterr().out
    assert main(["estimate", path, "--method", "surrogate"]) == 2
    assert "its only method is 'extrapolate'" in capsys.readouterr().err
