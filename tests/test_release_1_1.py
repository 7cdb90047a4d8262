"""What release 1.1.0 stored keeps opening. Never edit or regenerate it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from qiskit.primitives import StatevectorSampler

import cv4q
from cv4q.cli.main import main
from cv4q.files.netcdf import read_netcdf
from support import DATA
from support.workflows import NUMBERS, snakemake, table

RELEASE = DATA / "release-1.1"
BATCH = "measured/device/n2.nc"
pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")


@pytest.mark.parametrize(
    "path", sorted(RELEASE.glob("results/**/*.nc")), ids=lambda path: f"{path.parent.parent.name}-{path.stem}"
)
def test_result_files_open_whole(path):
    dataset = xr.load_dataset(path)
    data, _ = read_netcdf(path, dataset.cv4q_kind)
    assert set(data) == set(dataset.variables)
    for name, values in data.items():
        np.testing.assert_array_equal(values, dataset[name])


def test_the_batch_still_gives_its_estimate(capsys):
    """`lightcone` fits nothing, so a better surrogate cannot change it."""
    (stored,) = table(RELEASE).query("experiment == 'device' & method == 'lightcone'").itertuples()
    assert main(["estimate", str(RELEASE / BATCH), "--method", "lightcone", "--terms", "16", "--json"]) == 0
    (row,) = json.loads(capsys.readouterr().out)
    assert list(row) == ["observable", "method", "value", "stderr", "bias_bound", "noise_shift"]
    assert (row["value"], row["stderr"]) == pytest.approx((stored.value, stored.stderr), rel=1e-9)


def test_a_batch_that_waits_can_still_be_run():
    batch = cv4q.Batch.load(RELEASE / "waiting.nc")
    assert batch.missing == [0]
    np.testing.assert_array_equal(batch.k, xr.load_dataset(RELEASE / "results/instances/device/n2.nc").k)
    batch.add(StatevectorSampler(seed=np.random.default_rng(1)).run(batch.sampler_pubs()).result())
    found, exact = batch.estimate(), table(RELEASE).exact.iloc[-1]
    assert abs(found.value[0] - exact) < 3 * found.stderr[0] < 0.5


def test_the_scales_still_fit_their_circuit():
    scales = cv4q.read_scales(RELEASE / "scales.json")
    pec = cv4q.PEC(cv4q.ising(3, 2, J=0.3), cv4q.Noise.uniform(0.005, 0.002), scales)
    k = pec.qpd.sample(30, seed=1)
    bound = pec.estimate(k, {"z": pec.simulate(k, "z", 4, seed=2)}, "Z0 Z1").bias_bound
    assert 0 < bound == json.loads((RELEASE / "scales.json").read_text())["bounds"]["Z0 Z1"]


@pytest.mark.slow
def test_the_config_still_runs_and_keeps_its_batch(tmp_path):
    folder = shutil.copytree(RELEASE, tmp_path / "old")
    snakemake(folder, NUMBERS, "plan")
    assert (folder / BATCH).read_bytes() == (RELEASE / BATCH).read_bytes()
    for name in ("estimates", "terms", "plan"):
        old = table(RELEASE, name)
        assert list(table(folder, name))[: len(old.columns)] == list(old)
    old, new = (
        table(own).query("experiment == 'device' & method == 'lightcone'") for own in (RELEASE, folder)
    )
    pd.testing.assert_frame_equal(new[["value", "stderr", "exact"]], old[["value", "stderr", "exact"]])
