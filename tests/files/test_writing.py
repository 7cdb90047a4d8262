import itertools
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import cv4q
from cv4q.files.netcdf import write_netcdf
from cv4q.files.writing import write_csv
from support import DATA


def test_numbers_stay_numbers_and_formulas_become_text(tmp_path):
    rows = [["=1+1", -0.1, np.int8(-3)], ["-Z0, Z1", np.float64(1 / 3), np.nan], ["λ", np.inf, None]]
    write_csv(tmp_path / "a.csv", ["@name", "a", "b"], rows)
    assert (tmp_path / "a.csv").read_text(encoding="utf-8").splitlines() == [
        "'@name,a,b",
        "'=1+1,-0.1,-3",
        '"\'-Z0, Z1",0.3333333333333333,',
        "λ,inf,",
    ]


BATCH = DATA / "release-1.1/measured/device/n2.nc"
WRITERS = {
    "csv": lambda path: write_csv(path, ["a"], []),
    "netcdf": lambda path: write_netcdf(path, "sample estimates", {}, {"samples": "batch", "batch": "1"}),
    "scales": lambda path: cv4q.write_scales([0.5], path),
}


def resaved(path, **attributes):
    xarray.load_dataset(BATCH).assign_attrs(attributes).to_netcdf(path)


def linked(path, link):
    link(path, shutil.copy(BATCH, path.with_name("original")))


BATCHES = {
    "measured": lambda path: shutil.copy(BATCH, path),
    "waiting": lambda path: shutil.copy(DATA / "release-1.1/waiting.nc", path),
    "newer": lambda path: resaved(path, cv4q_format=99),
    "truncated": lambda path: path.write_bytes(BATCH.read_bytes()[:3000]),
    "without its head": lambda path: path.write_bytes(bytes(4096) + BATCH.read_bytes()[4096:]),
    "symbolic link": lambda path: linked(path, Path.symlink_to),
    "hard link": lambda path: linked(path, Path.hardlink_to),
}


@pytest.mark.parametrize("batch", BATCHES)
def test_no_writer_replaces_a_batch_under_any_name(tmp_path, batch):
    BATCHES[batch](path := tmp_path / "a.csv")
    before = {name: name.read_bytes() for name in tmp_path.iterdir()}
    for write in WRITERS.values():
        with pytest.raises(ValueError, match=r"a\.csv was not overwritten, since it is a batch"):
            write(path)
    assert {name: name.read_bytes() for name in tmp_path.iterdir()} == before


def test_other_files_are_replaced(tmp_path):
    path = tmp_path / "a"
    for first, second in itertools.permutations(WRITERS.values(), 2):
        first(path)
        before = path.read_bytes()
        second(path)
        assert path.read_bytes() != before
    write_csv(path, ["cv4q_kind", "batch", "calibration_flip", "site_byte"], [])
    WRITERS["csv"](path)
    assert path.read_text() == "a\n"
