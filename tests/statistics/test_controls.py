import numpy as np
import pytest

from cv4q import QPD, Controls, estimate
from cv4q.public import inner
from cv4q.statistics.controls import CONTROL_SETS, control_set
from support import all_rows

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning", "error::RuntimeWarning")

RAGGED = QPD([[1.2, -0.2], [0.7, 0.5, -0.3], [1.1, 0.0, -0.1, 0.2], [0.8]])
RNG = np.random.default_rng(0)
V = [[RNG.normal(size=n) for n in (2, 3, 4, 1)] for _ in range(3)]
K = RAGGED.sample(40, seed=1)
X = RNG.normal(size=40) + K[:, 1]


@pytest.mark.parametrize("coefficients", [None, [[1, 2, 0], [0, -1e6, 3]]])
def test_moments_agree_with_enumeration(coefficients):
    v = [*V[:2], [[0, 1], [1, 0, -2], [1, 1, 1, 0], [3]]]
    rows, probabilities = all_rows(RAGGED)
    values = np.array([[np.prod([a[m][term] for m, term in enumerate(row)]) for a in v] for row in rows])
    values = values if coefficients is None else values @ np.transpose(coefficients)
    covariance = np.cov(np.c_[values, RAGGED.weights(rows)].T, aweights=probabilities, ddof=0)

    controls = Controls(RAGGED, v, coefficients=coefficients)
    np.testing.assert_allclose(controls.values(rows), values, rtol=1e-11)
    np.testing.assert_allclose(controls.mean, probabilities @ values, rtol=1e-11)
    np.testing.assert_allclose(controls.covariance, covariance[:-1, :-1], rtol=1e-11)
    np.testing.assert_allclose(controls.weight_covariance, covariance[:-1, -1], rtol=1e-11)


def test_a_tiny_variance_survives():
    controls = Controls(QPD([[1 + 1e-18, -1e-18]] * 10), [[[1, -1]] * 10])
    assert controls.covariance[0, 0] == pytest.approx(4e-17, rel=1e-9, abs=0)


def scaled(control, factor):
    return [np.multiply(site, factor) for site in control]


CONSTANT = [np.full(n, 0.3) for n in (2, 3, 4, 1)]


@pytest.mark.parametrize(
    ("v", "coefficients"),
    [
        ([*V, V[0], scaled(V[1], -3)], None),
        ([*V, CONSTANT, scaled(CONSTANT, 0)], None),
        ([scaled(V[0], 1e200), scaled(V[1], 1e-200), V[2]], None),
        (V, [[1, 2, 3], [0, 1, -1], [5, 0, 1]]),
        ([*V, scaled(V[0], 3)], [[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [81, 0, 0, -1], [0, 0, 0, 0]]),
    ],
    ids=["duplicate", "constant", "badly scaled", "invertible map", "cancelling"],
)
def test_only_the_span_of_the_controls_matters(v, coefficients):
    plain = estimate(RAGGED, K, X, Controls(RAGGED, V))
    other = estimate(RAGGED, K, X, Controls(RAGGED, v, coefficients=coefficients))
    assert (other.value, other.variance) == pytest.approx((plain.value, plain.variance), rel=1e-9)


def test_sets_are_the_papers_in_pec():
    epsilon = np.array([0.1, 0.02, 0.2, 0.05])
    qpd = QPD(np.c_[1 - epsilon, -epsilon] / (1 - 2 * epsilon[:, None]), groups="abab")
    sign, one = [1, -1], [1, 1]
    papers = {
        "cv1": [[sign] * 4],
        "cv2": [[[theta + 1, theta - 1]] * 4 for theta in (-1.5, -0.75, 0, 0.75, 1.5)],
        "cv3": [[[1, phi - 1]] * 4 for phi in (-3, -1.5, 0, 1.5, 3)],
        "cv4": [[sign, one, sign, one], [one, sign, one, sign], [sign] * 4],
    }
    rows, _ = all_rows(qpd)
    for name, v in papers.items():
        np.testing.assert_allclose(
            control_set(inner(qpd), name).values(inner(qpd).draws(rows)), Controls(qpd, v).values(rows)
        )


@pytest.mark.parametrize("method", ["basic", "centered", *CONTROL_SETS])
@pytest.mark.parametrize("epsilon", [1e-5, 1e-3])
def test_a_hundred_thousand_sites(method, epsilon):
    q = np.tile(np.array([1 - epsilon, -epsilon]) / (1 - 2 * epsilon), (100_000, 1))
    qpd = QPD(q, groups=np.arange(100_000) % 3)
    k = qpd.sample(30, seed=1)
    result = estimate(qpd, k, np.cos(k.sum(axis=1)), method)
    assert np.isfinite([result.value, result.variance, result.daf]).all()
    assert result.variance > 0


def test_controls_of_another_qpd_are_refused():
    with pytest.raises(ValueError, match="another QPD"):
        estimate(QPD([[1.1, -0.1]]), [[0]] * 5, np.ones(5), Controls(QPD([[1.2, -0.2]]), [[[1, -1]]]))


def test_cv4_asks_for_groups_when_there_are_too_many_sites():
    with pytest.raises(ValueError, match="groups="):
        control_set(inner(QPD([[1.001, -0.001]] * 2000)), "cv4")


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_the_shortcut_of_cv4_gives_the_general_moments(scale):
    q = [[1.2, -0.2 * scale], [0.5, -0.5], [1, 0.3 * scale, -0.1 * scale], [1, 0], [1.1, -0.1 * scale]]
    p = [[0.7, 0.3], [0.5, 0.5], [0.5, 0.2, 0.3], [1, 0], [0.9, 0.1]] if scale == 1 else None
    qpd, groups = QPD(q, p, groups="abacd"), np.array([0, 1, 0, 2, 3])
    u = np.divide(qpd.q, qpd.p, out=0 * qpd.q, where=qpd.p > 0) / abs(qpd.q).sum(axis=1, keepdims=True)
    general = Controls(qpd, [*(np.where(groups[:, None] == group, u, 1) for group in range(4)), u])
    short, rows = control_set(inner(qpd), "cv4"), all_rows(qpd)[0]
    for name in ("mean", "covariance", "weight_covariance"):
        np.testing.assert_allclose(
            getattr(short, name), getattr(general, name), rtol=1e-9, atol=1e-15 * scale
        )
    np.testing.assert_allclose(short.values(inner(qpd).draws(rows)), general.values(rows))
