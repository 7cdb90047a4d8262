"""What release 1.0.0 stored keeps opening. Never edit or regenerate it."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cv4q
from cv4q.cli.main import main
from cv4q.files.netcdf import read_netcdf
from support import DATA
from support.workflows import NUMBERS, snakemake_in_process, table

RELEASE = DATA / "release-1"


@pytest.mark.parametrize("release", ["release-1", "release-1.1", "release-1.2"])
def test_the_result_files_of_this_and_later_releases_open_whole(release):
    paths = sorted((DATA / release).glob("results/**/*.nc"))
    assert len(paths) > 5
    for path in paths:
        dataset = xr.load_dataset(path)
        data, settings = read_netcdf(path, dataset.cv4q_kind)
        assert settings == json.loads(dataset.settings)
        assert set(data) == set(dataset.variables)
        for name, values in data.items():
            np.testing.assert_array_equal(values, dataset[name])


def test_the_results_folder_has_every_kind_of_file():
    kinds = {xr.load_dataset(path).cv4q_kind for path in RELEASE.glob("results/**/*.nc")}
    assert kinds == {"instances", "shots", "controls", "series", "estimates", "replicates", "calibration"}


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_the_stored_shots_still_give_the_stored_estimates():
    instances = xr.load_dataset(RELEASE / "results/instances/chain/n3.nc")
    outcomes = read_netcdf(RELEASE / "results/shots/chain/n3_z.nc", "shots")[0]["outcome"]
    x = cv4q.expectation_values(outcomes, {"Z0 Z1": 1, "Z2": 0.5})
    result = cv4q.estimate(cv4q.QPD(instances.q.values, instances.p.values), instances.k.values, x)
    (stored,) = table(RELEASE).query("method == 'cv2'").itertuples()
    assert (result.value, result.stderr) == pytest.approx((stored.value, stored.stderr), rel=1e-9)


def test_the_config_still_runs_over_its_old_results(tmp_path):
    """Another release may draw other random numbers, but the tasks and columns stay."""
    folder = shutil.copytree(RELEASE, tmp_path / "old")
    snakemake_in_process(folder, NUMBERS)
    old, new = table(RELEASE), table(folder)
    assert list(new)[: len(old.columns)] == list(old)
    fixed = ["experiment", "n_trot", "basis", "observable", "method", "exact", "gamma"]
    pd.testing.assert_frame_equal(new[fixed], old[fixed], rtol=1e-9)


def test_a_users_netcdf_file_and_the_flags(tmp_path, capsys):
    assert (
        main(
            [
                "estimate",
                str(RELEASE / "samples.nc"),
                "--method",
                "cv2",
                "--json",
                "--output",
                str(tmp_path / "o.nc"),
            ]
        )
        == 0
    )
    rows = json.loads(capsys.readouterr().out)
    stored = xr.load_dataset(RELEASE / "samples_estimates.nc")
    assert [list(row) for row in rows] == [["observable", "method", "value", "stderr", "daf", "sorp"]] * 2
    assert [row["value"] for row in rows] == pytest.approx(stored.value.values.ravel().tolist(), rel=1e-9)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "o.nc"), stored)
