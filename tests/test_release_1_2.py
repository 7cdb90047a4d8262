"""What release 1.2.0 stored keeps opening. Never edit or regenerate it."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler

import cv4q
from cv4q.cli.main import main
from support import DATA
from support.workflows import NUMBERS, snakemake_in_process, table

RELEASE = DATA / "release-1.2"
BATCH = "measured/device/n2.nc"  # two rounds, each of one job with checks
pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")


def device_row(folder=RELEASE):
    return table(folder).query("experiment == 'device' & method == 'lightcone'").iloc[0]


def no_sampler():
    return SimpleNamespace(run=lambda *_, **__: pytest.fail("Stored shots were paid for again."))


@pytest.mark.parametrize("name", [BATCH, "waiting.nc", "aside.nc"])
def test_a_batch_is_saved_again_whole(name, tmp_path):
    cv4q.Batch.load(RELEASE / name).save(tmp_path / "again.nc")
    old, new = map(xr.load_dataset, (RELEASE / name, tmp_path / "again.nc"))
    xr.testing.assert_equal(new[list(old)], old)
    settings, stored = json.loads(new.settings), json.loads(old.settings)
    stored["submissions"] = [{"device": "", **sent} for sent in stored["submissions"]]  # 1.2 named no device
    del stored["checksum"]
    assert settings.items() >= stored.items()
    assert "check_gate" in old
    assert len(json.loads(old.settings)["rounds"]) == 2


def test_the_batch_still_gives_its_estimate(capsys):
    """A better fit may move the correction a little. `lightcone` without it fits nothing."""
    stored, batch = device_row(), cv4q.Batch.load(RELEASE / BATCH)
    plain = batch.estimate(method="lightcone", terms=16, correct=False)
    assert (plain.value[0], plain.stderr[0]) == pytest.approx((stored.uncorrected, stored.uncorrected_stderr))
    assert main(["estimate", str(RELEASE / BATCH), "--method", "lightcone", "--terms", "16", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert row["value"] == pytest.approx(stored.value, abs=abs(stored.correction) / 4)
    assert row["stderr"] == pytest.approx(stored.stderr, rel=0.1)


def test_a_round_that_was_sent_is_fetched_and_not_sent_again(tmp_path):
    batch = cv4q.Batch.load(path := shutil.copy(RELEASE / "waiting.nc", tmp_path))
    assert (batch.missing, batch.submitted) == ([1], {1: "job-1"})
    job = StatevectorSampler(seed=np.random.default_rng(1)).run(batch.sampler_pubs(1))
    batch.submit(no_sampler(), path, retrieve={"job-1": job}.get)
    found = cv4q.Batch.load(path).estimate(jobs=[1])
    assert abs(found.value[0] - device_row().exact) < 3 * found.stderr[0] < 0.5


def test_shots_that_were_set_aside_can_be_restored():
    batch = cv4q.Batch.load(RELEASE / "aside.nc")
    assert (batch.missing, batch.aside) == ([0], {0: 1})
    batch.restore(0)
    assert batch.estimate().value == cv4q.Batch.load(RELEASE / BATCH).estimate().value


@pytest.mark.parametrize("order", [1, -1])
def test_an_estimator_finds_its_batch_once_the_folder_is_adopted(order, tmp_path):
    def run(sampler):
        estimator = cv4q.Estimator(sampler, cv4q.Noise.uniform(0.005, 0.002), folder=folder, seed=1)
        return estimator.run([(circuit, ["ZI", "XX"][::order], [1.0])], precision=0.05).result()[0].data

    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("theta"), 0), circuit.cx(0, 1)
    folder = shutil.copytree(RELEASE / "estimator", tmp_path / "old")
    with pytest.raises(ValueError, match=r"name no device.*estimator\.adopt_folder\(\)"):
        run(no_sampler())
    cv4q.Estimator(no_sampler(), cv4q.Noise.uniform(), folder=folder).adopt_folder()
    data = run(no_sampler())
    assert data.evs[::order] == pytest.approx([0.5228, 0.8982], abs=0.01)  # as 1.2.0 found them
    assert (abs(data.evs[::order] - [np.cos(1), np.sin(1)]) < 3 * data.stds[::order]).all()
    assert (run(StatevectorSampler(seed=1)).evs != data.evs).all()  # they are not this device's
    for path in (RELEASE / "estimator").iterdir():
        assert (folder / path.name).read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_the_config_still_runs_and_keeps_its_batch(tmp_path):
    folder = shutil.copytree(RELEASE, tmp_path / "old")
    snakemake_in_process(folder, NUMBERS, "results/departures.csv", "plan")
    assert (folder / BATCH).read_bytes() == (RELEASE / BATCH).read_bytes()
    for name in ("estimates", "terms", "departures", "plan"):
        old = table(RELEASE, name)
        assert [column for column in table(folder, name) if column in old] == list(old)
    assert table(folder).point.equals(table(RELEASE).point)
    fixed = ["uncorrected", "uncorrected_stderr", "exact", "instances", "checks"]
    pd.testing.assert_series_equal(device_row(folder)[fixed], device_row()[fixed])
