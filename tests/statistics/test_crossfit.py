import warnings

import numpy as np
import pytest

import cv4q
from cv4q.public import inner
from cv4q.statistics import folds
from cv4q.statistics.folds import regress
from support import all_rows, all_samples
from support.repeated_runs import all_multisets

QPD = cv4q.QPD([[1.05, -0.05]] * 6)


def mean_of(decay):
    """E[W·decay^insertions]."""
    return (1.05 - 0.05 * decay) ** 6


def draw(rng, instances=200):
    """k, x, and an auxiliary result that shares most of x's shot noise. Their means are `mean_of(0.5)`."""
    k = QPD.sample(instances, rng)
    auxiliary = 0.5 ** k.sum(axis=1) + rng.standard_normal(instances)
    return k, auxiliary + 0.2 * rng.standard_normal(instances), auxiliary


def folds_of(instances):
    return folds.Folds(inner(QPD).draws(QPD.sample(instances, 0)))


def errors_and_stderrs(results):
    return np.array([(result.value - mean_of(0.5), result.stderr) for result in results]).T


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize(("count", "samples"), [(3, all_samples), (10, all_multisets)])
def test_unbiased_by_enumeration_also_with_an_uncertain_mean(count, samples, monkeypatch):
    monkeypatch.setattr(folds, "FOLDS", count)  # three folds of five rows differ in size
    qpd = cv4q.QPD([[1.2, -0.5, 0.4]], [[0.5, 0.2, 0.3]])
    rows, probabilities = all_rows(qpd)
    x, values = np.array([0.9, -0.3, 0.2]), np.array([1.0, 0.1, -0.4])
    exact, mean = probabilities * qpd.weights(rows) @ np.c_[x, values]
    total = square = claimed = 0
    for picked, probability in samples(probabilities, 5):
        for error in (-0.1, 0.1):
            method = cv4q.CrossFit(values[picked], mean + error, stderr=0.1)
            result = cv4q.estimate(qpd, rows[picked], x[picked], method)
            total += probability / 2 * result.value
            square += probability / 2 * (result.value - exact) ** 2
            claimed += probability / 2 * result.variance
    assert total == pytest.approx(exact, abs=1e-9)
    assert claimed >= square


def test_the_error_bar_holds_the_dependence_between_folds():
    """With λ = the training mean of V and y = 0, the folds' covariance is half of the whole variance."""
    split, square, claimed, independent = folds_of(6), 0, 0, 0
    for picked, probability in all_samples(np.array([0.5, 0.5]), 6):
        v = np.array([[-1.0], [1.0]])[picked]
        coefficients = split.training @ split.sums(v) / (split.training @ split.sizes)[:, None]
        (value,), (variance,), _ = split.estimate(np.zeros((6, 1)), v, coefficients[:, None])
        square += probability * value**2
        claimed += probability * variance
        independent += probability * np.var(v[:, 0] * (v.sum() - v[:, 0]) / 5, ddof=1) / 6
    assert independent < 0.5 * square
    assert square <= claimed < 1.2 * square


def test_a_training_set_sees_nothing_of_the_rows_that_it_leaves_out():
    rng, split = np.random.default_rng(1), folds_of(50)
    x, v = rng.standard_normal(50), rng.standard_normal((50, 3))
    before = regress(split, 1 + v[:, 0], x, v, np.zeros((3, 3)))
    x[split.rows[4]], v[split.rows[4]] = 1e9, -1e9
    unchanged = (regress(split, 1 + v[:, 0], x, v, np.zeros((3, 3))) == before).all(axis=1)
    assert np.array_equal(unchanged, split.training[:, 4] == 0)


@pytest.mark.parametrize(("stderr", "least_daf"), [(0, 15), (0.04, 3), (10, 0.95)])
def test_coverage_and_gain_on_sorted_rows(stderr, least_daf):
    rng, results = np.random.default_rng(2), []
    for _ in range(500):
        k, x, auxiliary = draw(rng)
        order = np.argsort(x)
        method = cv4q.CrossFit(auxiliary[order], rng.normal(mean_of(0.5), stderr), stderr)
        results.append(cv4q.estimate(QPD, k[order], x[order], method))
    errors, stderrs = errors_and_stderrs(results)
    assert np.mean(abs(errors) < 1.96 * stderrs) == pytest.approx(0.95, abs=0.03)  # 3 standard errors
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(len(errors))
    assert np.var([result.basic_value for result in results]) > least_daf * errors.var()


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_coverage_with_many_useless_controls_and_few_instances():
    rng, results = np.random.default_rng(3), []
    for _ in range(400):
        k, x, _ = draw(rng, 40)
        results.append(cv4q.estimate(QPD, k, x, cv4q.CrossFit(rng.standard_normal((40, 15)), 0)))
    errors, stderrs = errors_and_stderrs(results)
    assert np.mean(abs(errors) < 1.96 * stderrs) == pytest.approx(0.95, abs=0.033)  # 3 standard errors
    assert errors.var() < 1.3 * np.var([result.basic_value for result in results])


def test_scale_shift_copies_zeros_and_other_observables_change_little_or_nothing():
    k, x, auxiliary = draw(np.random.default_rng(4))
    mean = mean_of(0.5)
    plain = cv4q.estimate(QPD, k, x, cv4q.CrossFit(auxiliary, mean))
    values, means = np.c_[1e-30 * auxiliary, 0 * x], [1e-30 * mean, 0]
    scaled = cv4q.estimate(QPD, k, np.c_[x**2, x], cv4q.CrossFit(values, means))
    assert (scaled.value[1], scaled.stderr[1]) == pytest.approx((plain.value, plain.stderr), rel=1e-9)
    shifted = cv4q.estimate(QPD, k, x + 1000, cv4q.CrossFit(auxiliary, mean))
    assert (shifted.value - 1000, shifted.stderr) == pytest.approx((plain.value, plain.stderr), rel=1e-6)
    copied = cv4q.estimate(QPD, k, x, cv4q.CrossFit(np.c_[auxiliary, auxiliary], mean))
    assert copied.value == pytest.approx(plain.value, abs=0.05 * plain.stderr)


def test_a_perfect_control_leaves_only_the_error_of_its_mean():
    k, x, _ = draw(np.random.default_rng(5))
    result = cv4q.estimate(QPD, k, 3 * x, cv4q.CrossFit(x, mean_of(0.5), stderr=1e-3))
    assert (result.value, result.stderr) == pytest.approx((3 * mean_of(0.5), 3e-3), rel=1e-3)


def test_a_control_with_a_wrong_mean_is_left_out():
    k, x, auxiliary = draw(np.random.default_rng(6), 1000)
    with pytest.warns(cv4q.ReliabilityWarning, match="for control 0.*was left out"):
        found = cv4q.estimate(QPD, k, x, cv4q.CrossFit(np.c_[x, auxiliary], [5, mean_of(0.5)]))
    assert found == cv4q.estimate(QPD, k, x, cv4q.CrossFit(auxiliary, mean_of(0.5)))


def test_warns_if_the_values_were_weighted_already():
    k, x, auxiliary = draw(np.random.default_rng(6), 1000)
    with pytest.warns(cv4q.ReliabilityWarning, match="without the weight"):
        cv4q.estimate(QPD, k, x, cv4q.CrossFit(QPD.weights(k) * auxiliary, mean_of(0.5)))
    with warnings.catch_warnings(action="error"):
        cv4q.estimate(QPD, k, x, cv4q.CrossFit(auxiliary, mean_of(0.5)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0, 0), r"values has shape \(\)"),
        (([], 0), r"values has shape \(0,\)"),
        (([1, np.nan], 0), r"values\[instance 1\] is nan"),
        ((np.ones((2, 201)), 0), "the limit is 200"),
        ((np.ones((50, 2)), [0, 0, 0]), "mean has 3 numbers, but values has 2 controls"),
        ((np.ones((50, 2)), 0, [1, -1]), r"stderr\[control 1\] is -1"),
        ((np.ones(49), 1), "49 rows, but k has 50 instances"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        cv4q.estimate(QPD, QPD.sample(50, 1), np.ones(50), cv4q.CrossFit(*arguments))


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_the_error_bar_covers_when_a_sample_misses_a_controls_rare_values():
    qpd, rng = cv4q.QPD([[1.2, -0.2], [1.1, -0.1], [1.005, -0.005]]), np.random.default_rng(1)
    factors = np.array([[1, 0], [1, 1], [0.001, 1]])
    z = []
    for _ in range(400):
        k = qpd.sample(200, rng)
        method = cv4q.CrossFit(factors[np.arange(3), k].prod(axis=1), (qpd.q * factors).sum(axis=1).prod())
        result = cv4q.estimate(qpd, k, rng.normal(0.8, 0.05, 200), method)
        z.append((result.value - 0.8) / result.stderr)
    assert np.mean(np.abs(z) < 1.96) == pytest.approx(0.95, abs=0.033)  # 3 standard errors
