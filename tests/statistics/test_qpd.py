import numpy as np
import pytest
from scipy.stats import chisquare

from cv4q import QPD
from support import all_rows

Q = [[1.2, -0.2, 0.0], [0.7, 0.5, -0.3, 0.1], [-0.9]]
P = [[0.5, 0.3, 0.2], [0.1, 0.2, 0.3, 0.4], [1.0]]


@pytest.mark.parametrize("p", [None, P])
def test_weights_gamma_and_mean_agree_with_enumeration(p):
    qpd = QPD(Q, p)
    rows, probabilities = all_rows(qpd)
    products = np.array([np.prod([Q[m][term] for m, term in enumerate(row)]) for row in rows])
    np.testing.assert_allclose(qpd.weights(rows), products / probabilities, rtol=1e-13)
    assert qpd.gamma == pytest.approx(np.abs(products).sum())
    assert qpd.mean_weight == pytest.approx(products.sum())


@pytest.mark.parametrize("p", [None, P])
def test_samples_follow_p(p):
    qpd = QPD(Q, p)
    rows, probabilities = all_rows(qpd)
    drawn, counts = np.unique(qpd.sample(50_000, seed=1), axis=0, return_counts=True)
    np.testing.assert_array_equal(drawn, rows)
    assert chisquare(counts, probabilities * 50_000).pvalue > 1e-3


def test_a_long_site_keeps_its_indices():
    qpd = QPD([np.r_[np.zeros(299), 1.0], [1.0, -0.5]])
    k = qpd.sample(50, seed=1)
    assert set(k[:, 0]) == {299}
    np.testing.assert_allclose(qpd.weights(k), np.where(k[:, 1], -1.5, 1.5))


@pytest.mark.parametrize("dtype", [bool, np.uint8, np.int64, np.uint64, float])
def test_any_numeric_type_of_k(dtype):
    qpd = QPD([[1.1, -0.1], [-0.2, 1.2]])
    np.testing.assert_allclose(qpd.weights(np.array([[0, 1], [0, 0]], dtype=dtype)), [1.68, -1.68])


def test_no_sites_is_the_identity():
    qpd = QPD([])
    assert (qpd.gamma, qpd.mean_weight) == (1, 1)
    np.testing.assert_array_equal(qpd.weights(qpd.sample(3)), np.ones(3))


@pytest.mark.parametrize(
    ("q", "p", "message"),
    [
        ([1.1, -0.1], None, "one list of numbers per site"),
        ([[1], []], None, r"q\[site 1\] has no terms"),
        ([[1, 0], [1, np.nan]], None, r"q\[site 1, term 1\] is nan"),
        ([[1], [0, 0]], None, r"q\[site 1\] is all zero"),
        ([[1, 1j]], None, "complex"),
        ([[1.1, -0.1]], [[1, 0]], r"p\[site 0, term 1\] is 0 where q is not"),
        ([[1.1, -0.1]], [[1.1, -0.1]], "is negative"),
        ([[1.1, -0.1]], [[0.8, 0.1]], "sums to 0.9"),
        ([[1.1, -0.1]], [[0.8, 0.1, 0.1]], "has 3 terms, but q has 2"),
        ([[1.1, -0.1]], [[0.5, 0.5]] * 2, "p has 2 sites"),
    ],
)
def test_bad_decompositions_are_refused(q, p, message):
    with pytest.raises(ValueError, match=message):
        QPD(q, p)


@pytest.mark.parametrize(
    ("k", "message"),
    [
        ([[0, 0, 0], [0, 4, 0]], r"k\[instance 1, site 1\] is 4, but that site's terms are 0 to 3"),
        ([[-1, 0, 0]], "is -1"),
        ([[0.5, 0, 0]], "is 0.5"),
        ([[np.nan, 0, 0]], r"k\[instance 0, site 0\] is nan"),
        (np.ma.masked_equal([[0, 1, 0]], 1), r"k\[instance 0, site 1\] is nan"),
        ([[2, 0, 0]], "p = 0"),
        ([[0, 0]], "with 3 sites"),
        ([[0, 0, 0], [0]], "differ in length"),
    ],
)
def test_bad_indices_are_refused(k, message):
    with pytest.raises(ValueError, match=message):
        QPD(Q).weights(k)


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(ValueError, match="the limit is 8,589,934,592"):
        QPD([[1.1, -0.1]] * 1000).sample(10**9)
    with pytest.raises(ValueError, match="weights are about 1e301"):
        QPD([[1.5, -0.5]] * 1000).weights(np.zeros((1, 1000)))
