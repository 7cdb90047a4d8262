"""Work that is shared among the cores gives the result of one core."""

import os
import threading

import numpy as np
import pytest

import cv4q
from cv4q.threads import all_cores, in_threads


def test_results_keep_their_order_and_a_worker_starts_no_threads():
    def inner_threads(number):
        return number, set(in_threads(lambda _: threading.get_ident(), range(4), 2)) - {threading.get_ident()}

    assert in_threads(inner_threads, range(5), 2) == [(number, set()) for number in range(5)]


@pytest.mark.parametrize(("limit", "cores"), [("1", 1), ("3", 3), ("99", 8), ("", 8), ("4,2", 8), ("0", 1)])
def test_a_jobs_limit_on_threads_is_kept(monkeypatch, limit, cores):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8))
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    assert all_cores() == cores


@pytest.mark.parametrize("observables", [["Z3", "Z20", "Z30"], {"Z3": 1, "Z20": 1, "Z30": 1}])
def test_a_large_surrogate_is_the_same_on_any_number_of_cores(monkeypatch, observables):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(3))

    def estimate(cores):
        monkeypatch.setenv("OMP_NUM_THREADS", cores)
        pec = cv4q.PEC(cv4q.ising(34, 5, h=0.7, J=0.9), cv4q.Noise.uniform(1e-4, 1e-4))
        batch = cv4q.Batch(pec, observables, 300, 4, seed=1, checks=0, calibration=0)
        result = batch.estimate(batch.simulate(seed=1), terms=2048)
        return result.value, result.stderr

    np.testing.assert_array_equal(estimate("1"), estimate("3"))
