"""An extrapolated value follows the shots, and is never the classical one in disguise."""

import numpy as np
import pytest

import cv4q
from support.gain_cases import (
    assert_right,
    chain,
    each_z,
    exact,
    rehearsal_as,
    with_flipped_instances,
)

ZS = each_z(6)
BUDGETS = {"complete": 4096, "poor": 4}


def circuit(h=0.25):
    return cv4q.ising(6, 4, h=h, J=0.4)


def noise(scale=1):
    return cv4q.Noise.uniform(0.0008 * scale, 0.0004 * scale)


@pytest.fixture(scope="module")
def batch():
    return cv4q.Batch(cv4q.PEC(circuit(), noise()), ZS, 600, 128, seed=1, gains=(1, 2))


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize("surrogate", BUDGETS)
def test_the_estimate_follows_a_device_that_runs_another_angle(batch, surrogate):
    rehearsal = rehearsal_as(batch, cv4q.PEC(circuit(0.4), noise()), seed=2)
    estimate, truth = batch.estimate(rehearsal, terms=BUDGETS[surrogate]), exact(circuit(0.4), ZS)
    assert np.all(np.abs(estimate.value - truth) < 3.5 * estimate.stderr)
    for other in (estimate.classical, exact(circuit(), ZS)):
        assert np.linalg.norm(estimate.value - truth) < np.linalg.norm(other - truth) / 3


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize("surrogate", BUDGETS)
@pytest.mark.parametrize("factor", [0.5, -1])
def test_halved_or_negated_shots_give_a_halved_or_negated_value(batch, surrogate, factor):
    rehearsal = with_flipped_instances(batch.simulate(seed=2), (1 - factor) / 2, seed=3)
    estimate, truth = batch.estimate(rehearsal, terms=BUDGETS[surrogate]), exact(circuit(), ZS)
    assert np.all(np.abs(estimate.value - factor * truth) < 3.5 * estimate.stderr)
    assert np.median(estimate.value / truth) == pytest.approx(factor, rel=0.2)


@pytest.mark.parametrize(
    ("modelled", "checks", "terms"),
    [
        (20, 150, 4),
        (20, 150, 4096),
        (20, 0, 4),
        (20, 0, 4096),
        (1, 150, 4),
        (1, 150, 4096),
        (1, 0, 32),
        (1, 0, 4096),
    ],
)
def test_under_twenty_times_the_noise_no_term_has_a_small_error_bar(modelled, checks, terms):
    """At the scale 2, noise leaves about half of each term.

    Without checks, only a surrogate that is sure of a term can tell unknown noise from a true value of 0.
    """
    pec = cv4q.PEC(circuit(), noise(2 * modelled))
    batch = cv4q.Batch(pec, ZS, 600, 64, seed=1, gains=(1, 2), checks=checks)
    with pytest.warns(cv4q.ReliabilityWarning):
        estimate = batch.estimate(batch.simulate(noise(40), seed=2), terms=terms)
    assert np.all(estimate.stderr > 0.3), estimate
    assert_right(estimate, exact(circuit(), ZS), 1.5)


def test_a_full_simulation_that_the_shots_contradict_is_reported_and_covered_as_in_pec(batch):
    with pytest.warns(cv4q.ReliabilityWarning, match="contradict the surrogate"):
        estimate = batch.estimate(rehearsal_as(batch, cv4q.PEC(circuit(0.4), noise()), seed=2))
    assert_right(estimate, exact(circuit(), ZS), 1)


def test_a_term_without_a_path_says_so():
    case = chain(4, 3)
    pec, labels = cv4q.PEC(case.circuit(), case.noise), ["X0 X1", "Z1"]
    batch = cv4q.Batch(pec, labels, 300, 64, seed=1, gains=(1, 2))
    with pytest.warns(cv4q.ReliabilityWarning, match="no path for the term X0 X1,"):
        estimate = batch.estimate(batch.simulate(seed=2), terms=1)
    assert estimate.classical[0] == 0 and estimate.stderr[0] > 0.5
    assert estimate.extrapolation_stderr[0] > 0.5
    with pytest.warns(cv4q.ReliabilityWarning, match="no path for the term X0 X1,"):
        again = cv4q.extrapolate(pec, labels, (1, 2), estimate.amplified, estimate.amplified_stderr, terms=1)
    assert again.stderr[0] > 0.5
