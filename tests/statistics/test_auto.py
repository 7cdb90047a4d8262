import numpy as np
import pytest

import cv4q
from cv4q.public import inner
from cv4q.statistics.folds import Folds
from cv4q.statistics.methods import BASIC, CV1, CV2
from cv4q.statistics.sample import Sample
from support import all_rows
from support.repeated_runs import all_multisets


def pec_like(rng, qpd, instances, decay=0.4):
    """Return k, and results that each insertion damps. Their true value is `truth(qpd, decay)`."""
    k = qpd.sample(instances, rng)
    return k, 0.8 * decay ** k.sum(axis=1) + 0.05 * rng.standard_normal(instances)


def truth(qpd, decay=0.4):
    return 0.8 * (qpd.q @ [1, decay]).prod()


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize(
    ("q", "p", "instances"),
    [([[1.3, -0.3], [0.7, -0.5]], None, 4), ([[1.2, -0.5, 0.3]], [[0.5, 0.2, 0.3]], 5)],
)
def test_unbiased_by_enumeration(q, p, instances):
    qpd = cv4q.QPD(q, p)
    rows, probabilities = all_rows(qpd)
    x = np.random.default_rng(1).normal(0.5, 1, len(rows))
    results = [
        (cv4q.estimate(qpd, rows[picked], x[picked], "auto"), probability)
        for picked, probability in all_multisets(probabilities, instances)
    ]
    exact = probabilities @ (qpd.weights(rows) * x)
    assert sum(p * result.value for result, p in results) == pytest.approx(exact, abs=1e-12)
    variance = sum(p * (result.value - exact) ** 2 for result, p in results)
    assert sum(p * result.variance for result, p in results) >= variance * (1 - 1e-9)
    assert max(abs(result.value - result.basic_value) for result, _ in results) > 0.1


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_rivals_the_best_set_with_honest_error_bars_even_on_sorted_rows():
    qpd, rng, replicates = cv4q.QPD([[1.03, -0.03]] * 20), np.random.default_rng(2), 400
    rivals, results = {BASIC: [], CV1: [], CV2: []}, []
    for _ in range(replicates):
        k, x = pec_like(rng, qpd, 200)
        order = np.argsort(x)
        results.append(cv4q.estimate(qpd, k[order], x[order], "auto"))
        sample = Sample(qpd, k)
        for method, values in rivals.items():
            values.append(method.apply(sample, x[:, None]).values[0])
    errors, stderrs = np.array([(result.value - truth(qpd), result.stderr) for result in results]).T
    # Mean absolute errors, because a few replicates in the tails of cv2 and auto rule their mean squares.
    typical = {method: np.mean(abs(np.array(values) - truth(qpd))) for method, values in rivals.items()}
    assert np.mean(abs(errors)) < min(1.1 * typical[CV2], 0.7 * typical[CV1], 0.3 * typical[BASIC])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(replicates)
    assert np.mean(abs(errors) < 1.96 * stderrs) == pytest.approx(0.95, abs=0.033)  # 3 standard errors


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_loses_little_where_no_control_helps():
    qpd, rng = cv4q.QPD([[1.02, -0.02]] * 30), np.random.default_rng(3)
    results = [
        cv4q.estimate(qpd, qpd.sample(100, rng), rng.standard_normal((100, 8)), "auto") for _ in range(40)
    ]
    assert np.var([r.value for r in results]) < 1.1 * np.var([r.basic_value for r in results])


def test_an_observable_does_not_depend_on_the_others_and_runs_repeat():
    qpd, rng = cv4q.QPD([[1.05, -0.05]] * 10), np.random.default_rng(4)
    k, x = pec_like(rng, qpd, 203)
    together = cv4q.estimate(qpd, k, np.c_[rng.standard_normal(203), x], "auto")
    alone = cv4q.estimate(qpd, k, x, "auto")
    assert (together.value[1], together.variance[1]) == pytest.approx(
        (alone.value, alone.variance), rel=1e-10
    )
    assert cv4q.estimate(qpd, k, x, "auto").value == alone.value


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_unit_of_x_does_not_matter(scale):
    qpd = cv4q.QPD([[1.05, -0.05]] * 10)
    k, x = pec_like(np.random.default_rng(5), qpd, 200)
    plain, scaled = (cv4q.estimate(qpd, k, x * factor, "auto") for factor in (1, scale))
    assert (scaled.value / scale, scaled.stderr / scale) == pytest.approx(
        (plain.value, plain.stderr), rel=1e-8
    )


def test_works_where_cv4_is_over_its_limit():
    qpd = cv4q.QPD([[1.0003, -0.0003]] * 1200)
    k, x = pec_like(np.random.default_rng(6), qpd, 1500)
    with pytest.raises(ValueError, match="cv4"):
        cv4q.estimate(qpd, k, x, "cv4")
    result = cv4q.estimate(qpd, k, x, "auto")
    assert abs(result.value - truth(qpd)) < 4 * result.stderr
    assert result.daf > 5


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize("q", [[], [[1.0, 0.0]], [[1.1, -0.1]] * 5])
@pytest.mark.parametrize("constant", [0.0, 3.0])
def test_a_constant_is_estimated_exactly(q, constant):
    qpd = cv4q.QPD(q)
    result = cv4q.estimate(qpd, qpd.sample(100, 7), np.full(100, constant), "auto")
    assert (result.value, result.stderr) == pytest.approx((constant, 0), abs=1e-9)


@pytest.mark.parametrize("instances", [4, 10, 57])
def test_folds_hold_every_row_once_and_ignore_the_order(instances):
    qpd = cv4q.QPD([[1.2, -0.2]] * 9)
    k = qpd.sample(instances, 8)
    folds = Folds(inner(qpd).draws(k))
    assert sorted(np.concatenate(folds.rows)) == list(range(instances))
    assert np.ptp(folds.sizes) <= 1
    # Unbiasedness needs a split that does not depend on which row is where.
    assert np.array_equal(np.concatenate(Folds(inner(qpd).draws(k[::-1])).rows), np.concatenate(folds.rows))
