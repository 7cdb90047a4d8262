import numpy as np
import pytest

import cv4q
from cv4q.statistics import plausibility
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, messages
from cv4q.statistics.methods import CV2
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import sample_diagnostics
from support import all_rows, all_samples

pytestmark = pytest.mark.filterwarnings("error")


def pec(sites, gamma):
    rates = np.random.default_rng(sites).exponential(size=sites) ** 2
    excess = np.expm1(rates * np.log(gamma) / rates.sum()) / 2
    return cv4q.QPD(np.c_[1 + excess, -excess])


PEC = pec(2000, 6)
SMALL = pec(6, 2)
CUTS = cv4q.QPD([[0.5, 0.5, 0.5, -0.5, 0.5, -0.5]] * 3)
RAGGED = cv4q.QPD([[1.2, -0.1, -0.1, -0.01], [1, 0, -0.2], [0.3, 0.7, -0.1]])


def said(qpd, k):
    return " ".join(map(str, sample_diagnostics(Sample(qpd, k), CV2)))


@pytest.mark.parametrize("qpd", [PEC, SMALL, CUTS, RAGGED, cv4q.QPD([[1.0]]), cv4q.QPD([])])
def test_correct_data_raise_no_alarm(qpd):
    """100 seeded samples; each has a chance below 1e-5 of a false alarm."""
    for seed in range(100):
        assert not said(qpd, qpd.sample(200, seed))


def test_sorted_rows_raise_no_alarm():
    k = SMALL.sample(2000, seed=1)
    assert not said(SMALL, k[np.lexsort(k.T)])


def test_the_bound_on_false_alarms_holds_over_every_possible_sample(monkeypatch):
    """At a level of 1/200 per test, alarms do occur in tiny samples, and their chance is summed exactly."""
    monkeypatch.setattr(plausibility, "ALARM", np.log(200))
    qpd = cv4q.QPD([[1.1, -0.1], [1.4, -0.4]])
    rows, p = all_rows(qpd)
    chance = sum(c for drawn, c in all_samples(p, 5) if plausibility.implausibility(Sample(qpd, rows[drawn])))
    assert 0 < chance < 10 / 200


@pytest.mark.parametrize(
    ("qpd", "mistake", "message"),
    [
        (PEC, lambda k: k[:, ::-1], "sites in reverse order"),
        (PEC, lambda k: 1 - k, "terms in reverse order"),
        (PEC, lambda k: np.roll(k, 1, axis=1), "wrong sites|was drawn"),
        (PEC, lambda k: pec(2000, 3).sample(200, seed=2), "not their site's likeliest term"),
        (PEC, lambda k: np.repeat(k, 4, axis=0)[1:], "appears 4 times.*each shot had a row"),
        (CUTS, lambda k: np.tile(k, (2, 1)), "groups of 2.*copied"),
        (PEC, lambda k: np.unique(k, axis=0), "duplicates had been merged"),
        (CUTS, lambda k: np.unique(k, axis=0), "duplicates had been merged"),
        (CUTS, lambda k: np.c_[k[:, :2], k[:, 2] % 2], "at site 2, term"),
        (cv4q.QPD([[1.1, -0.1, -1e-6]] * 4), lambda k: k + 1, "count from 1"),
    ],
)
def test_mistakes_are_named(qpd, mistake, message):
    k = mistake(qpd.sample(200, seed=1))
    with pytest.raises(ValueError, match=f"implausible under p: .*({message})"):
        cv4q.estimate(qpd, k, np.ones(len(k)), "basic")


def test_a_sample_too_small_for_an_error_bar_is_only_warned_of():
    with pytest.warns(cv4q.ReliabilityWarning) as caught:
        cv4q.estimate(SMALL, 1 - SMALL.sample(20, seed=1), np.ones(20), "basic")
    assert caught[0].filename == __file__
    assert "implausible under p" in str(caught[0].message)


def test_messages_name_every_observable_and_merge_no_terms():
    rare = [Diagnostic(DiagnosticKind.RARE_SIGN, f"Only {n}.", observable=n) for n in (0, 1, 2, 5)]
    leaks = [Diagnostic(DiagnosticKind.LEAK, f"Z{n} leaks.", observable=n) for n in (0, 3)]
    assert [message.partition(" See")[0] for message in messages(rare + leaks)] == [
        "Within the light cone of observable 0 (and likewise of 1 to 2, 5): Only 0.",
        "Within the light cone of observable 0: Z0 leaks.",
        "Within the light cone of observable 3: Z3 leaks.",
    ]


def test_sites_that_were_not_drawn_independently():
    qpd = cv4q.QPD([[1.5, -0.5]] * 2)
    assert "implausible" in said(qpd, qpd.sample(200, seed=1)[:, [0, 0]])


@pytest.mark.parametrize(
    ("qpd", "instances", "message"),
    [
        (CUTS, 29, "only 29 instances"),
        (pec(6, 1.02), 200, "of the 200 weights are negative"),
        (cv4q.QPD([[0.01, -1.01]]), 200, "positive"),
        (cv4q.QPD([[1.1, -0.1]] * 8, [[0.5, 0.5]] * 8), 200, "differ so much in size"),
        (pec(2000, 1000), 200, "probably useless"),
        (cv4q.QPD([[5.5, -4.5]] * 130), 50, "about 1e+130"),
    ],
)
def test_weak_samples(qpd, instances, message):
    assert message in said(qpd, qpd.sample(instances, seed=1))


def test_thirty_instances_are_enough():
    qpd = cv4q.QPD(CUTS.q[:2])
    assert not said(qpd, qpd.sample(30, seed=1))
