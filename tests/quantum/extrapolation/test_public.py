"""`cv4q.extrapolate`, on curves from Aer's density matrix."""

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp

import cv4q
from support.gain_cases import assert_right, chain, each_z, exact, pec_of, z_values

pytestmark = pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning", "error::RuntimeWarning")

CASE = chain(scale=2)
PEC, ZS, GAINS = pec_of(CASE), each_z(4), np.array([1, 1.5, 2])
EXACT, VALUES = exact(CASE.circuit(), ZS), z_values(2 * GAINS)


def test_a_complete_surrogate_and_exact_values_give_the_exact_value():
    estimate = cv4q.extrapolate(PEC, ZS, GAINS, VALUES, 1e-5, scale_error=0)
    assert estimate.value == pytest.approx(EXACT) and estimate.classical == pytest.approx(EXACT)
    assert np.all(estimate.stderr < 1e-3) and estimate.trusts_model


@pytest.mark.parametrize("terms", [4, 8, 16])
def test_a_poor_surrogate_leaves_a_bias_that_the_error_bar_covers(terms):
    estimate = cv4q.extrapolate(PEC, ZS, GAINS, VALUES, 1e-3, terms=terms)
    assert_right(estimate, EXACT, 0.15)
    assert np.linalg.norm(estimate.value - EXACT) < np.linalg.norm(estimate.classical - EXACT) / 2
    assert np.all(estimate.extrapolation_stderr <= estimate.stderr)
    assert np.diag(estimate.covariance) == pytest.approx(estimate.variance)
    assert np.linalg.eigvalsh(estimate.covariance).min() >= 0


@pytest.mark.parametrize("factor", [0.5, -1])
def test_halved_or_negated_values_give_a_halved_or_negated_one(factor):
    with pytest.warns(cv4q.ReliabilityWarning, match="Z0, Z3"):  # their surrogates drop nothing
        estimate = cv4q.extrapolate(PEC, ZS, GAINS, factor * VALUES, 0.003, terms=8)
    assert_right(estimate, factor * EXACT, 2)
    assert np.all(estimate.stderr[1:3] < 0.3)
    assert np.median(estimate.value / EXACT) == pytest.approx(factor, rel=0.25)


@pytest.mark.parametrize("factor", [0.5, -1])
def test_values_that_contradict_a_complete_surrogate_are_followed_and_the_gap_is_covered(factor):
    with pytest.warns(cv4q.ReliabilityWarning, match="unexplained-curve"):
        estimate = cv4q.extrapolate(PEC, ZS, GAINS, factor * VALUES, 0.003)
    assert np.median(estimate.value / EXACT) == pytest.approx(factor, rel=0.25)
    assert np.all(np.abs(estimate.value - EXACT) < 5 * estimate.stderr)


@pytest.mark.parametrize("values", [[0.3, 0.5, 0.3], [0.97, 0.72, 0.53]], ids=["a peak", "past 1"])
def test_values_that_no_damped_paths_explain_have_no_small_error_bar(values):
    with pytest.warns(cv4q.ReliabilityWarning, match="unexplained-curve"):
        estimate = cv4q.extrapolate(PEC, "Z1", GAINS, values, 0.002, terms=4)
    assert estimate.stderr >= 0.58


def test_scale_error_covers_a_model_whose_rates_are_all_off():
    values = z_values(2 * 1.2 * GAINS)
    assert_right(cv4q.extrapolate(PEC, ZS, GAINS, values, 0.002, scale_error=0.2), EXACT, 0.2)


def test_scale_error_covers_a_device_with_a_tenth_more_noise_than_is_inserted_for_it():
    estimate = cv4q.extrapolate(PEC, ZS, GAINS, z_values(2 * (GAINS + 0.1)), 1e-4)
    assert np.abs(estimate.value - EXACT) / estimate.stderr == pytest.approx(1, abs=0.25)


def test_each_observable_may_have_gains_of_its_own_in_any_order():
    gains = np.array([[2, 1], [1, 1.5], [1.5, 2], [2, 1.5]])
    values = np.take_along_axis(VALUES, np.searchsorted(GAINS, gains), axis=1)
    estimate = cv4q.extrapolate(PEC, ZS, gains, values, [1e-5, 2e-5], scale_error=0)
    assert estimate.value == pytest.approx(EXACT)
    np.testing.assert_array_equal(estimate.gains, np.sort(gains))
    assert estimate.amplified[0].tolist() == VALUES[0, ::2].tolist()
    assert estimate.amplified_stderr[0].tolist() == [2e-5, 1e-5]


def test_a_sums_units_and_constant_change_nothing():
    total = SparsePauliOp(["IIIZ", "IIZI", "IZII"], [1, 0.5, 2])
    values = [1, 0.5, 2] @ VALUES[:3]
    plain = cv4q.extrapolate(PEC, total, GAINS, values, 0.01, terms=8)
    assert_right(plain, [1, 0.5, 2] @ EXACT[:3], 0.3)
    moved = cv4q.extrapolate(PEC, SparsePauliOp("IIII", 5) - 100 * total, GAINS, 5 - 100 * values, 1, terms=8)
    assert (moved.value, moved.stderr) == pytest.approx((5 - 100 * plain.value, 100 * plain.stderr))
    assert moved.classical == pytest.approx(5 - 100 * plain.classical)


def test_exact_values_at_repeated_gains_may_have_tiny_errors():
    gains = np.repeat(GAINS, 2)
    assert_right(cv4q.extrapolate(PEC, ZS, gains, z_values(2 * gains), 1e-10, terms=4), EXACT, 0.05)


def test_observables_with_nearly_the_same_terms_share_their_bias():
    values = [VALUES[1, ::2], VALUES[1, ::2] + 1e-3 * VALUES[0, ::2]]
    estimate = cv4q.extrapolate(PEC, ["Z1", {"Z1": 1, "Z0": 1e-3}], [1, 2], values, 1e-6, terms=4)
    assert estimate.covariance[0, 1] > 0.95 * estimate.stderr.prod()


@pytest.mark.parametrize(
    ("modelled", "true", "terms"), [(60, 60, 4), (60, 60, 256), (1000, 1000, 4), (2, 40, 16), (2, 40, 256)]
)
def test_values_that_the_noise_has_erased_are_lost(modelled, true, terms):
    pec, values = pec_of(chain(scale=modelled)), z_values(true * GAINS)
    with pytest.warns(cv4q.ReliabilityWarning, match="too little"):
        estimate = cv4q.extrapolate(pec, ZS, GAINS, values, 0.003, terms=terms)
    assert np.all(estimate.stderr > 0.5) and not estimate.value.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pec": CASE.circuit()}, "pec must be a cv4q.PEC"),
        ({"observables": [*ZS[:3], "Z9"]}, "9"),
        ({"observables": [*ZS[:3], "IIII"]}, "is a constant"),
        ({"values": VALUES.T}, r"values has shape \(3, 4\), but needs a row for each of the 4"),
        ({"values": VALUES[:, :1], "gains": [1]}, "2 to 10 gains"),
        ({"values": np.zeros((4, 11)), "gains": range(1, 12)}, "2 to 10 gains"),
        ({"values": VALUES[None]}, "values"),
        ({"values": VALUES * np.nan}, "values"),
        ({"values": VALUES + 1j}, "values"),
        ({"values": VALUES + np.c_[[0, 0, 3, 0]]}, "within the observable's range, but observable 2"),
        ({"gains": [1, 2]}, r"gains has shape \(2,\), but values has \(4, 3\)"),
        ({"gains": [0, 1, 2]}, "gains must be above 0"),
        ({"gains": [1, 2, 101]}, "at most 100"),
        ({"gains": [1, 2, np.inf]}, "gains"),
        ({"gains": 2}, "must not all be equal"),
        ({"gains": "123"}, "gains"),
        ({"errors": [0.01] * 4}, r"errors has shape \(4,\)"),
        ({"errors": [0.01, 0, 0.01]}, "errors must be above 0"),
        ({"errors": -0.01}, "errors must be above 0"),
        ({"errors": 1e200}, "errors"),
        ({"errors": None}, "errors"),
        ({"terms": 0}, "terms"),
        ({"terms": 2.5}, "terms"),
        ({"scale_error": -0.1}, "scale_error"),
        ({"scale_error": 10}, "a share such as 0.1"),
    ],
)
def test_refusals(changes, message):
    arguments = {"pec": PEC, "observables": ZS, "gains": GAINS, "values": VALUES, "errors": 0.01}
    with pytest.raises(ValueError, match=message):
        cv4q.extrapolate(**arguments | changes)
