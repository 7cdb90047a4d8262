"""The paper's Algorithms 1 to 3 and its table of their properties."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cv4q import QPD, Controls, estimate
from cv4q.statistics import metrics
from support import DATA, all_rows
from support.repeated_runs import all_multisets

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning", "error::RuntimeWarning")

METHODS = ["basic", "centered", "cv1", "cv2", "cv3", "cv4", "cv5"]
CASE = json.loads((DATA / "estimator_case.json").read_text())
seeds = st.integers(0, 2**32)


def test_reference_case():
    qpd = QPD(CASE["q"], CASE["p"])
    controls = Controls(qpd, CASE["v"])
    close = {"rtol": 0, "atol": 1e-10}
    np.testing.assert_allclose(qpd.weights(CASE["k"]), CASE["weight"], **close)
    np.testing.assert_allclose(controls.mean, CASE["mu"], **close)
    np.testing.assert_allclose(controls.covariance, CASE["K"], **close)
    np.testing.assert_allclose(controls.weight_covariance, CASE["C"], **close)
    for key, method in (("basic", "basic"), ("centered", "centered"), ("cv", controls)):
        result = estimate(qpd, CASE["k"], CASE["x"], method)
        np.testing.assert_allclose([result.value, result.variance], list(CASE[key].values()), **close)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "qpd",
    [QPD([[1.2, -0.2], [1.1, -0.1]]), QPD([[0.9, 0.0, -0.4], [0.3, 0.8]], [[0.3, 0.0, 0.7], [0.6, 0.4]])],
    ids=["pec", "general"],
)
def test_unbiased_and_never_overconfident_by_enumeration(qpd, method):
    rows, probabilities = all_rows(qpd)
    x = np.array([0.9, -0.3, 0.4, 0.1])
    # Shot noise: the first row of k gives one of two results.
    rows, x = np.r_[rows, rows[:1]], np.r_[x, -0.5]
    probabilities = np.r_[probabilities[0] * 0.7, probabilities[1:], probabilities[0] * 0.3]
    target = probabilities @ (qpd.weights(rows) * x)

    mean = error = claimed = 0
    for chosen, probability in all_multisets(probabilities, 5):
        result = estimate(qpd, rows[chosen], x[chosen], method)
        mean += probability * result.value
        error += probability * (result.value - target) ** 2
        claimed += probability * result.variance
    assert mean == pytest.approx(target, abs=1e-11)
    assert claimed == pytest.approx(error) if method == "basic" else claimed >= error


def problem(seed):
    rng = np.random.default_rng(seed)
    q = [rng.normal(size=n) + np.eye(n)[0] * 3 for n in rng.integers(2, 5, size=4)]
    qpd = QPD(q, [rng.dirichlet(np.full(len(site), 10)) for site in q])
    return qpd, qpd.sample(25, rng), rng.normal(size=25), rng


def numbers(result):
    return [result.value, result.variance]


@pytest.mark.parametrize("method", METHODS)
@given(seed=seeds, factor=st.floats(-1e3, 1e3))
def test_permutation_and_scale_invariance(method, seed, factor):
    qpd, k, x, rng = problem(seed)
    result, order = estimate(qpd, k, x, method), rng.permutation(len(x))
    assert result.variance >= 0
    assert numbers(estimate(qpd, k[order], factor * x[order], method)) == pytest.approx(
        [factor * result.value, factor**2 * result.variance], rel=1e-8
    )


@pytest.mark.parametrize("method", METHODS)
@given(seed=seeds)
def test_shift_invariance_holds_exactly_where_the_weight_is_a_control(method, seed):
    qpd, k, x, _ = problem(seed)
    result, shifted = estimate(qpd, k, x, method), estimate(qpd, k, x + 7, method)
    expected = pytest.approx([result.value + 7 * qpd.mean_weight, result.variance], rel=1e-5)
    assert (numbers(shifted) == expected) == (method not in ("basic", "cv5"))


@pytest.mark.parametrize("method", ["basic", "centered", "cv1", "cv4"])
def test_variance_falls_as_one_over_n(method):
    qpd = QPD([[1.1, -0.1]] * 4)
    k = qpd.sample(100_000, seed=3)
    x = np.cos(k @ [1, 2, 0, 0.5])
    ratio = estimate(qpd, k[:10_000], x[:10_000], method).variance / estimate(qpd, k, x, method).variance
    assert ratio == pytest.approx(10, rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_observables_are_estimated_independently(method):
    qpd, k, _, rng = problem(1)
    x = rng.normal(size=(25, 3))
    separately = [numbers(estimate(qpd, k, column, method)) for column in x.T]
    np.testing.assert_allclose(np.transpose(numbers(estimate(qpd, k, x, method))), separately, rtol=1e-10)


def test_daf_and_sorp():
    qpd, k, x, _ = problem(2)
    basic, result = estimate(qpd, k, x, "basic"), estimate(qpd, k, x)
    assert result.method == "cv2"
    assert result.stderr**2 == pytest.approx(result.variance)
    assert result.daf == pytest.approx(basic.variance / result.variance)
    assert result.sorp == pytest.approx(100 * (1 - result.variance / basic.variance))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("q", [[], [[1.0, 0.0]] * 3])
def test_without_noise_every_method_is_the_mean(method, q):
    qpd, x = QPD(q), np.arange(6.0)
    assert numbers(estimate(qpd, qpd.sample(6), x, method)) == pytest.approx(
        [2.5, x.var(ddof=1) / 6], rel=1e-12
    )


def test_ceiling_and_residuals():
    assert metrics.ceiling_variance(np.array([2.0, -2.0]), np.array([0.5, 1.5]), 10) == pytest.approx(0.2)
    residuals = metrics.studentized(
        np.array([2.0, 1.0]), np.array([0.09, 0]), np.ones(2), np.array([0.16, 0])
    )
    np.testing.assert_allclose(residuals, [2, 0])


@pytest.mark.parametrize(
    ("x", "method", "message"),
    [
        ([0, 1, np.nan], "basic", r"x\[instance 2\] is nan"),
        ([0, 1], "basic", "k has 3 instances"),
        ([0, 1, 2], "cv2", "at least 4 instances"),
        ([0, 1, 2], "cv9", "Unknown method 'cv9'"),
    ],
)
def test_bad_arguments_are_refused(x, method, message):
    with pytest.raises(ValueError, match=message):
        estimate(QPD([[1.1, -0.1]]), [[0]] * 3, x, method)
