"""Shots that are set aside stay in the file, and no order of saves loses or revives any."""

import copy
import itertools

import numpy as np
import pytest
import xarray

import cv4q
from cv4q.public import inner
from support.matching_cases import GOOD, batch_of, read

FRESH = batch_of(3, 2, 30, 8, 1)
FIRST, SECOND, THIRD = (read(FRESH, 0, [GOOD] * 3, np.random.default_rng(n), mean=n / 4) for n in range(3))
OF_JOB_1 = read(FRESH, 1, [GOOD] * 3, np.random.default_rng(3))


def having(bits):
    batch = copy.copy(FRESH)
    batch.add(bits, 0)
    batch.add(OF_JOB_1, 1)
    return batch


def value(batch):
    return batch.estimate(method="basic").value


def test_shots_are_set_aside_several_times_and_each_comes_back(tmp_path):
    path, batch = tmp_path / "batch.nc", having(FIRST)
    batch.save(path)
    for bits in (SECOND[:, :5], THIRD):
        with pytest.raises(ValueError, match=r"other results already.*set_aside\(0\)"):
            batch.add(bits, 0)
        batch.set_aside(0)
        batch.save(path)
        batch = cv4q.Batch.load(path)
        assert batch.missing == [0]
        batch.add(bits, 0)
    batch.save(path)
    stored = xarray.load_dataset(path)
    assert stored.cv4q_format > 1  # release 1.1.0 would drop what is aside, and so must refuse it
    np.testing.assert_array_equal(stored.aside0_outcome[..., 0], FIRST @ [1, 2, 4])
    assert (batch.aside, value(cv4q.Batch.load(path))) == ({0: 2}, value(having(THIRD)))
    with pytest.raises(ValueError, match="other results already"):
        batch.restore(0)
    for number, bits in enumerate((FIRST, SECOND[:, :5], THIRD)):
        batch.set_aside(0)
        batch.restore(0, number)
        batch.save(path)
        batch = cv4q.Batch.load(path)
        assert (batch.aside, value(batch)) == ({0: 2}, value(having(bits)))


def test_copies_from_any_time_can_be_saved_in_any_order(tmp_path):
    batch, copies = having(FIRST), [FRESH]
    for step in (lambda: batch.set_aside(0), lambda: batch.add(SECOND, 0)):
        copies.append(copy.copy(batch))
        step()
    for number, order in enumerate(itertools.permutations([*copies[1:], batch])):
        path = tmp_path / f"{number}.nc"
        for stale in (*order, FRESH):
            try:
                copy.copy(stale).save(path)
            except ValueError as error:
                pytest.fail(f"order {number}: {error}")
        stored = cv4q.Batch.load(path)
        assert (stored.aside, inner(stored).results) == ({0: 1}, inner(having(SECOND)).results)


def test_adding_shots_again_puts_them_back(tmp_path):
    batch = having(FIRST)
    batch.set_aside(0)
    (stale := copy.copy(batch)).save(tmp_path / "batch.nc")
    batch.add(FIRST, 0)
    batch.save(tmp_path / "batch.nc")
    stale.save(tmp_path / "batch.nc")
    assert (stale.missing, stale.aside) == ([], {})


def test_a_save_that_meets_other_results_has_a_way_to_keep_both(tmp_path):
    having(FIRST).save(path := tmp_path / "batch.nc")
    with pytest.raises(ValueError, match=r"not overwritten.*set_aside\(0\)"):
        (late := having(SECOND)).save(path)
    late.set_aside(0)
    late.save(path)
    assert (late.aside, value(late)) == ({0: 1}, value(having(FIRST)))


def test_mistakes_are_named():
    batch = having(FIRST)
    batch.set_aside(0)
    for call, message in [
        (lambda: batch.set_aside(0), "nothing to set aside"),
        (lambda: batch.set_aside(2), "no job 2"),
        (lambda: batch.restore(1), "Job 1 has no results that were set aside"),
        (lambda: batch.restore(0, 1), "the last that job 0 has aside is 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
