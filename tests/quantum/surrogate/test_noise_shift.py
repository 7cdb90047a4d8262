"""The stated shift for wrong rates, against density matrices under those rates."""

from dataclasses import replace

import numpy as np
import pytest

import cv4q
from cv4q.public import inner
from cv4q.quantum.paulis.observables import pauli_sum
from support.random_cases import random_case

OBSERVABLE = {"Z0": 1.0, "Z1 Z2": -0.6}
VALUES = sum(c * (-1.0) ** np.bitwise_count(np.arange(8) & mask) for mask, c in {1: 1, 6: -0.6}.items())


def stated(pec):
    return inner(pec).cone_sum(pauli_sum(OBSERVABLE, 3), 64).noise_shift


@pytest.mark.parametrize("seed", range(4))
def test_rates_that_are_10_percent_off(seed):
    case = random_case(seed, qubits=3, rate=0.1)
    up, down = (case.under(case.rates * (0.4 + excess), "z") @ VALUES for excess in (0.1, -0.1))
    assert stated(cv4q.PEC(case.circuit(), case.noise, 0.6)) == pytest.approx(abs(up - down) / 2)


@pytest.mark.parametrize("scale", [1, 0.5])
@pytest.mark.parametrize("seed", range(2))
def test_the_learners_own_errors(seed, scale):
    """Each layer's first two generators share one fit, and its third has the rate 0 but an error."""
    case, rng = random_case(seed, qubits=3, depth=5, rate=0.1), np.random.default_rng(seed)
    fits = [np.r_[0, np.arange(len(layer) - 1)] for layer in case.noise]
    rates = [rng.uniform(0, 0.1, 6)[layer_fits] * (layer_fits != 1) for layer_fits in fits]
    errors = [rng.uniform(0, 0.01, 6)[layer_fits] for layer_fits in fits]

    def with_rates(by_layer):
        return replace(
            case, noise=[dict(zip(a, b, strict=True)) for a, b in zip(case.noise, by_layer, strict=True)]
        )

    def value(layer, fit):
        """With one fit off by a thousandth of its error."""
        off = [1e-3 * errors[n] * (fits[n] == fit) * (n == layer) for n in range(len(fits))]
        return case.under(with_rates(rates).rates * (1 - scale) + with_rates(off).rates, "z") @ VALUES

    unchanged = value(-1, 0)
    changes = [
        value(layer, fit) - unchanged for layer, layer_fits in enumerate(fits) for fit in set(layer_fits)
    ]
    noise = cv4q.Noise(with_rates(rates).noise, errors=errors)
    assert stated(cv4q.PEC(case.circuit(), noise, scale)) == pytest.approx(
        1e3 * np.linalg.norm(changes), 1e-3
    )


def test_it_is_shown_beside_the_error_bar_and_limits_a_plan():
    pec = cv4q.PEC(cv4q.ising(3, 2, h=0.3), cv4q.Noise.uniform(0.004, 0.002))
    k = pec.qpd.sample(300, seed=1)
    results, shift = {"z": pec.simulate(k, "z", 16, seed=2)}, stated(pec)
    assert str(pec.estimate(k, results, OBSERVABLE)).endswith(
        f"(noise shift {shift:.2g}, trusting the noise model)"
    )
    assert np.isnan(pec.estimate(k, results, OBSERVABLE, "lightcone").noise_shift)
    fine, coarse = (
        cv4q.plan(pec, OBSERVABLE, shift * factor, method="lightcone", checks=False)
        for factor in (0.1, 1.001)
    )
    assert f"which takes {coarse.seconds:.2g} s, would buy nothing" in str(fine)
    assert "buy nothing" not in str(coarse)


@pytest.mark.parametrize(
    ("errors", "message"),
    [([], "an entry for each of the 1 layers"), ([[1, 2]], "each of its 1 rates"), ([[-1]], "error of X0")],
)
def test_refused_errors(errors, message):
    with pytest.raises(ValueError, match=message):
        cv4q.Noise([{"X0": 0.1}], errors=errors)
