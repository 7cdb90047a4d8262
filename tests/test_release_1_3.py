"""What release 1.3.0 stored keeps opening. Never edit or regenerate it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

import cv4q
from support import DATA
from support.workflows import NUMBERS, snakemake_in_process, table

RELEASE = DATA / "release-1.3"
WITH_GAINS = "measured/device/n3.nc"
LEARNING = "measured/device/noise-fe29f3f2.nc"
pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.mark.parametrize("name", [WITH_GAINS, LEARNING])
def test_a_batch_is_saved_again_whole(name, tmp_path):
    cv4q.Batch.load(RELEASE / name).save(tmp_path / "again.nc")
    old, new = map(xr.load_dataset, (RELEASE / name, tmp_path / "again.nc"))
    xr.testing.assert_equal(new[list(old)], old)
    assert json.loads(new.settings).items() >= json.loads(old.settings).items()


def test_the_batch_with_gains_still_gives_its_estimate():
    """A better prior may move the value by a part of its error bar. The raw value rests on none."""
    stored = table(RELEASE).query("experiment == 'device'").iloc[0]
    found = cv4q.Batch.load(RELEASE / WITH_GAINS).estimate(terms=16)
    assert found.method == "extrapolate"
    assert found.raw[0] == pytest.approx(stored.noisy)
    assert found.value[0] == pytest.approx(stored.value, abs=stored.stderr / 4)
    assert found.stderr[0] == pytest.approx(stored.stderr, rel=0.2)


def test_the_learned_noise_keeps_its_rates_and_their_errors():
    path = (RELEASE / LEARNING).with_suffix(".json")
    noise, stored = cv4q.read_noise(path), json.loads(path.read_text())
    assert list(noise.layers) == ["cx 0 1", "cx 1 2"] and "simulated" in repr(noise)
    for layer, channel in zip(noise.layers, stored["channels"], strict=True):
        assert noise.layers[layer] == dict(zip(channel["paulis"], channel["rates"], strict=True))
        assert noise.errors[layer] == dict(zip(channel["paulis"], channel["errors"], strict=True))


@pytest.mark.parametrize(("method", "stored"), [("pec", [0.483, 0.831]), ("extrapolate", [0.566, 0.834])])
def test_an_estimator_finds_its_batches_and_runs_nothing(method, stored, tmp_path, monkeypatch):
    monkeypatch.setattr(cv4q.Simulator, "run", lambda *_, **__: pytest.fail("Stored shots were run again."))
    device = cv4q.Simulator(cv4q.Noise.uniform(0.005, 0.002), readout=0.02, seed=1)
    folder = shutil.copytree(RELEASE / "estimator", tmp_path / "old")
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("theta"), 0)
    circuit.cx(0, 1)
    estimator = cv4q.Estimator(device, folder=folder, method=method)
    (result,) = estimator.run([(circuit, ["ZI", "XX"], [1.0])], precision=0.05).result()
    assert result.metadata["methods"] == [method]
    assert result.data.evs == pytest.approx(stored, abs=0.01)
    assert (abs(result.data.evs - [np.cos(1), np.sin(1)]) < 3 * result.data.stds).all()
    assert contents(folder) == contents(RELEASE / "estimator")


@pytest.mark.slow
def test_the_config_still_runs_and_keeps_its_batches(tmp_path):
    folder = shutil.copytree(RELEASE, tmp_path / "old")
    snakemake_in_process(folder, NUMBERS, "results/departures.csv")
    assert contents(folder / "measured/device") == contents(RELEASE / "measured/device")
    for name in ("estimates", "terms", "departures", "amplified"):
        old = table(RELEASE, name)
        assert [column for column in table(folder, name) if column in old] == list(old)
    fixed = ["experiment", "method", "exact", "noisy", "instances", "checks"]
    pd.testing.assert_frame_equal(table(folder)[fixed], table(RELEASE)[fixed])
