"""A batch in any older format opens whole, is not paid for again, and is saved in the current format."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

import cv4q
from cv4q.files.netcdf import FORMAT_VERSION
from cv4q.public import inner
from support import DATA
from support.services import Service

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
FORMATS = {
    "release-1.1/waiting.nc": 1,
    "release-1.1/measured/device/n2.nc": 1,
    "release-1.1-scheduled/measured/ansatz/n1.nc": 1,
    "formats/format1.nc": 1,
    "formats/format2.nc": 2,
    "release-1.2/aside.nc": 3,
    "release-1.2/waiting.nc": 3,
    "formats/format4.nc": 4,
}


def from_its_seed():
    """The batch that the files in `formats/` hold. Each lacks the results of job 1."""
    pec = cv4q.PEC(cv4q.ising(2, 1, h=0.3), cv4q.Noise.uniform(0.01))
    return cv4q.Batch(pec, ["Z0", "X1 X0"], 31, 4, seed=1, calibration=31, job_shots=140, checks=0)


@pytest.mark.parametrize("name", FORMATS)
def test_a_batch_is_saved_again_with_all_that_it_held(name, tmp_path):
    batch = cv4q.Batch.load(DATA / name)
    batch.save(tmp_path / "again.nc")
    from_its_seed().save(tmp_path / "new.nc")
    old, again, new = map(xr.load_dataset, (DATA / name, tmp_path / "again.nc", tmp_path / "new.nc"))
    assert (old.cv4q_format, again.cv4q_format) == (FORMATS[name], FORMAT_VERSION)
    xr.testing.assert_equal(again[list(old)], old)
    assert set(again) >= set(new)

    old_settings, settings = json.loads(old.settings), json.loads(again.settings)
    assert set(settings) == set(json.loads(new.settings))
    del old_settings["checksum"]
    for before, after in zip(old_settings.pop("submissions", []), settings["submissions"], strict=True):
        assert after == {"device": "", **before}
    assert settings.items() >= old_settings.items()
    loaded = cv4q.Batch.load(tmp_path / "again.nc")
    assert (repr(loaded), inner(loaded).ledger) == (repr(batch), inner(batch).ledger)


@pytest.mark.parametrize(
    ("version", "aside", "submitted", "values"),
    [
        (1, {}, {}, [1.0291064550220888, -0.06053567382482875]),
        (2, {0: 1}, {}, [0.9988386181096744, -0.030267836912414373]),
        (4, {}, {1: "job-1"}, [1.0291064550220888, -0.06053567382482875]),
    ],
)
def test_a_seed_finds_its_old_file_and_leaves_it_as_it_is(version, aside, submitted, values, tmp_path):
    original = DATA / f"formats/format{version}.nc"
    path = shutil.copy(original, tmp_path / "batch.nc")
    batch = from_its_seed()
    batch.save(path)
    assert (batch.missing, batch.aside, batch.submitted) == ([1], aside, submitted)
    assert batch.estimate(method="basic").value == pytest.approx(values, rel=1e-9)
    assert path.read_bytes() == original.read_bytes()


@pytest.mark.parametrize("version", [1, 2])
def test_only_the_missing_job_is_paid_for(version, tmp_path):
    path = shutil.copy(DATA / f"formats/format{version}.nc", tmp_path / "batch.nc")
    from_its_seed().submit(service := Service(), path)
    assert (service.paid, cv4q.Batch.load(path).missing) == ([1], [])


def test_a_job_that_was_sent_is_fetched_from_its_own_device(tmp_path):
    path = shutil.copy(DATA / "formats/format4.nc", tmp_path / "batch.nc")
    batch, service = from_its_seed(), Service()
    sent = {"job-1": Service().run(batch.sampler_pubs(1))}
    service.backend = SimpleNamespace(name="another")
    with pytest.raises(ValueError, match="ran on the backend stand-in"):
        batch.submit(service, path, sent.get)
    service.backend = SimpleNamespace(name="stand-in")
    batch.submit(service, path, sent.get)
    assert (service.paid, cv4q.Batch.load(path).missing) == ([], [])


def test_without_stored_limits_later_jobs_are_no_larger_than_the_first():
    whole = inner(cv4q.Batch.load(DATA / "release-1.1/waiting.nc"))
    assert whole.limits == (10_000_000, 350e-6)
    batch = cv4q.Batch.load(DATA / "formats/format1.nc")
    assert inner(batch).limits == (inner(batch).runs(0) * 4, 350e-6)
    batch.extend(62, seed=2)
    assert inner(batch).rounds[1][:2] == ("9323c00a5cb2b4a5ea20466ef3318f0e", 6)  # as it was drawn before
    np.testing.assert_array_equal(batch.k[:31], from_its_seed().k)
