import warnings

import numpy as np
import pytest

import cv4q
from support import all_samples

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning", "error::RuntimeWarning")


def data(qpd, instances=400):
    k = qpd.sample(instances, seed=1)
    return k, qpd.weights(k), np.c_[0.8 ** k.sum(axis=1), np.cos(k[:, 0] + 0.3 * k[:, 1])]


@pytest.mark.parametrize("method", ["basic", "centered", "cv1"])
@pytest.mark.parametrize("first_site", [[1.2, -0.2], [0.3, -0.9]])
def test_equals_the_estimate_from_indices(method, first_site):
    qpd = cv4q.QPD([first_site, [1.1, -0.05, -0.05], [0.5, 0.75, -0.25]])
    k, w, x = data(qpd)
    result = cv4q.estimate_from_weights(w, x, method, mean_weight=qpd.mean_weight)
    expected = cv4q.estimate(qpd, k, x, method)
    for name in ("value", "variance", "daf"):
        np.testing.assert_allclose(getattr(result, name), getattr(expected, name), rtol=1e-10)


@pytest.mark.parametrize(("w", "p"), [([2, -2, -2], [0.75, 0.15, 0.1]), ([3, -1, 0.5], [0.2, 0.5, 0.3])])
def test_unbiased_over_every_possible_sample(w, p):
    w, p, x = np.array(w), np.array(p), np.array([0.7, -0.2, 0.9])
    method = "cv1" if w[0] == 2 else "centered"
    mean = sum(
        chance * cv4q.estimate_from_weights(w[rows], x[rows], method, mean_weight=p @ w).value
        for rows, chance in all_samples(p, 4)
    )
    assert mean == pytest.approx(p @ (w * x), abs=1e-12)


def test_the_default_is_the_best_that_the_weights_allow():
    _, even, x = data(cv4q.QPD([[1.2, -0.2]] * 2))
    _, uneven, _ = data(cv4q.QPD([[1.2, -0.2]] * 2, [[0.8, 0.2]] * 2))
    assert cv4q.estimate_from_weights(even.astype(np.float32), x).method == "cv1"
    assert cv4q.estimate_from_weights(even[:3], x[:3]).method == "centered"
    assert cv4q.estimate_from_weights(uneven, x).method == "centered"


def test_weights_that_are_all_one_give_the_plain_mean():
    x = np.random.default_rng(1).random(50)
    result = cv4q.estimate_from_weights(np.ones(50), x)
    assert (result.value, result.variance) == pytest.approx((x.mean(), x.var(ddof=1) / 50))


@pytest.mark.parametrize("p", [None, [[0.8, 0.2]] * 2])
def test_a_wrong_mean_weight_is_noticed(p):
    _, w, x = data(cv4q.QPD([[0.6, -0.2]] * 2, p), 4000)
    with warnings.catch_warnings(action="error"):
        cv4q.estimate_from_weights(w, x, mean_weight=0.16)
    with pytest.raises(ValueError, match=r"implausible if their exact mean is 0\.3"):
        cv4q.estimate_from_weights(w, x, mean_weight=0.3)
    with pytest.warns(cv4q.ReliabilityWarning, match="does not use that mean"):
        assert cv4q.estimate_from_weights(w, x, "basic", mean_weight=0.3).value == pytest.approx(
            w @ x / len(w)
        )


@pytest.mark.parametrize(
    ("weights", "options", "message"),
    [
        ([2, -2, 2], {}, "a row per instance"),
        ([2, np.nan, 2, 2], {}, r"weights\[instance 1\] is nan"),
        ([1, -1, 1, 1], {}, "only signs"),
        ([0, 0, 0, 0], {}, "above 0"),
        ([2, -2, 2, 3], {"method": "cv1"}, "same size"),
        ([2, -2, 2, 2], {"method": "cv2"}, "needs the QPD"),
        ([2, -2, 2, 2], {"method": "best"}, "Unknown method"),
        ([2, -2, 2, 2], {"mean_weight": np.inf}, "mean_weight is inf"),
    ],
)
def test_refusals(weights, options, message):
    with pytest.raises(ValueError, match=message):
        cv4q.estimate_from_weights(weights, [0.1, 0.2, 0.3, 0.4], **options)


@pytest.mark.parametrize("instances", [0, 1])
def test_too_few_instances(instances):
    with pytest.raises(ValueError, match="at least 2 instances"):
        cv4q.estimate_from_weights([2] * instances, [1] * instances)
