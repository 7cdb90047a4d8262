"""The floors, against exact distributions and on plain numbers."""

import warnings

import numpy as np
import pytest
from scipy.stats import poisson

import cv4q
from cv4q.statistics import estimators
from cv4q.statistics.rare_events import floor_variance, joint_size

QPD = cv4q.QPD([[1.1, -0.1]] * 2)


def test_a_poisson_count_is_covered_whatever_its_mean():
    counts, means = np.arange(200)[:, None], np.arange(0.05, 60, 0.05)

    def lowest(variances):
        return (poisson.pmf(counts, means) * (abs(counts - means) <= 1.96 * variances**0.5)).sum(axis=0).min()

    assert lowest(counts) < 0.1
    assert lowest(floor_variance(counts, 1)) > 0.92


def test_terms_count_together_as_far_as_they_move_together():
    flips = 1.0 - 2 * (np.random.default_rng(1).random((10, 4000)) < 0.1)
    sizes = np.full(10, 2.0)
    assert joint_size(sizes, flips) == pytest.approx(2, rel=0.15)
    assert joint_size(sizes, flips[[0] * 10]) == pytest.approx(20)
    assert joint_size(sizes, flips[[0] * 10] * (-1) ** np.arange(10)[:, None]) == pytest.approx(20)
    assert joint_size(sizes, np.ones((10, 4000))) == pytest.approx(20)


@pytest.mark.parametrize("by_weights", [False, True])
@pytest.mark.parametrize("shots", [1, 4])
def test_plain_means_of_a_few_shots_near_one(by_weights, shots):
    """About 2.5 shots of a sample are odd. 400 runs give the coverage to 0.015."""
    rng, exact, covered = np.random.default_rng(1), 1 - 5 / (200 * shots), []
    for _ in range(400):
        k, x = QPD.sample(200, rng), 2 * rng.binomial(shots, (1 + exact) / 2, 200) / shots - 1
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = (
                cv4q.estimate_from_weights(QPD.weights(k), x)
                if by_weights
                else cv4q.estimate(QPD, k, x, "cv1")
            )
        if not caught:
            covered.append(abs(found.value - exact) <= 1.96 * found.stderr)
    assert len(covered) > 340 and np.mean(covered) > 0.93


@pytest.mark.filterwarnings("error")
def test_results_that_never_differ_from_one_allow_for_unseen_shots():
    """If 1.5% of single shots read the other way, one sample of 200 in 20 has none of them."""
    k, x = QPD.sample(200, seed=1), np.c_[np.linspace(0, 1, 200), -np.ones(200)]
    for found in (cv4q.estimate(QPD, k, x), cv4q.estimate_from_weights(QPD.weights(k), x)):
        assert found.value[1] == pytest.approx(-1)
        assert 2 * 0.015 < 1.96 * found.stderr[1] < 0.06 * QPD.gamma


def test_smooth_results_keep_the_papers_variance():
    k = QPD.sample(200, seed=1)
    x = 0.99 ** k.sum(axis=1, keepdims=True)
    assert cv4q.estimate(QPD, k, x, "centered").variance == estimators.centered(QPD.weights(k), x, 1)[1]


def test_enough_negative_weights_by_luck_are_not_enough():
    qpd, k = cv4q.QPD([[1.03, -0.03]]), (np.arange(200) < 11)[:, None]
    with pytest.warns(
        cv4q.ReliabilityWarning, match="Only 5 of the 200 weights can be expected to be negative"
    ):
        cv4q.estimate(qpd, k, np.linspace(0, 1, 200))
