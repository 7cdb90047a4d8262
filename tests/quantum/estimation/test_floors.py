"""Error bars that rest on rare events: a sample of benchmarks/coverage_grid.py, by the public calls."""

import warnings

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from support.small_circuits import ghz, pair, tilted_ghz

RUNS = 120  # a true coverage of 0.94 falls below 0.875 once in 300


def runs(
    circuit, noise, observable, method, instances, shots, basis="z", readout=None, calibration=(), count=RUNS
):
    """Return the estimates of repeated runs that were not warned of."""
    pec, rng, quiet = cv4q.PEC(circuit, noise), np.random.default_rng(1), []
    k = pec.qpd.sample(count * instances, rng)
    outcomes = pec.simulate(k, basis, shots, rng, readout=readout)
    for rows in np.split(np.arange(len(k)), count):
        zeros = readout and pec.simulate_calibration(readout, *calibration, seed=rng)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = pec.estimate(k[rows], {basis: outcomes[rows]}, observable, method, calibration=zeros)
        if not caught:
            quiet.append(found)
    return quiet


def errors(estimates, circuit, observable):
    """Return the true errors and the claimed ones."""
    exact = Statevector(circuit).expectation_value(observable).real
    return np.array([(abs(found.value - exact), found.stderr) for found in estimates]).T


Z0, MEAN_Z = SparsePauliOp("IZ"), SparsePauliOp(["IIZ", "IZI", "ZII"], 1 / 3)
HARMLESS, SELDOM = [{"Z0": 0.1, "Z0 Z1": 0.1}], [{"Z0": 0.2, "X0": 0.004}]
CASES = {
    "one shot near 1": (pair(0.15), HARMLESS, Z0, "surrogate", 200, 1),
    "one shot, fitted": (pair(0.15), HARMLESS, Z0, "cv2", 200, 1),
    "terms that flip together": (tilted_ghz(0.15), [{"Z0": 0.1}] * 2, MEAN_Z, "surrogate", 200, 1),
    "one site seldom flips": (pair(0.5), SELDOM, Z0, "cv1", 200, 256),
    "one site seldom does not": (pair(0.5), [{"X0": 0.2, "Z0": 0.004}], Z0, "basic", 200, 256),
    "weak noise": (ghz(4), cv4q.Noise.uniform(1e-4, 1e-4), SparsePauliOp("ZIIZ"), "lightcone", 300, 64),
    "a calibration without a misreading": (
        pair(0),
        [{"Z0": 1e-3}],
        Z0,
        "surrogate",
        300,
        64,
        "z",
        0.01,
        (64, 1),
    ),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_runs_cover_and_do_not_warn(case):
    circuit, _, observable, *_ = case
    estimates = runs(*case)
    true, claimed = errors(estimates, circuit, observable)
    assert len(true) == RUNS and np.mean(true <= 1.96 * claimed) >= 0.875
    assert np.mean(claimed**2) < 3**2 * np.mean(true**2)
    if observable is MEAN_Z:  # each term of the sum covers too
        terms = [estimate.terms[1] for estimate in estimates]
        assert np.mean([abs(term.value - np.cos(0.15)) <= 1.96 * term.stderr for term in terms]) >= 0.875


@pytest.mark.parametrize(("noise", "method"), [(HARMLESS, "cv1"), ([{"X0": 0.1}], "lightcone")])
def test_a_model_clears_the_insertions_that_cannot_surprise(noise, method):
    """Only shot noise is left, far below what one surprise would do. 120 runs give its size to 7%."""
    true, claimed = errors(runs(pair(0.5), noise, Z0, method, 200, 256), pair(0.5), Z0)
    assert np.sqrt(np.mean(claimed**2) / np.mean(true**2)) == pytest.approx(1, abs=0.25)


def test_few_expected_negative_weights_warn_whatever_the_sample_holds():
    noise = cv4q.Noise.uniform(0.004, 0.002)
    assert not runs(ghz(4), noise, "Z0 Z3", "lightcone", 70, 64)


def test_readout_factors_that_pass_their_limit_by_luck():
    """The factor is 0.24 ± 0.06, so a quarter of the calibrations pass, all of them too high."""
    parity, noise = SparsePauliOp("XXXX"), cv4q.Noise.uniform(0.002, 0.002)
    found = runs(ghz(4), noise, parity, "lightcone", 200, 32, "x", 0.15, (64, 4), count=250)
    true, claimed = errors(found, ghz(4), parity)
    assert 25 < len(true) < 100 and np.mean([estimate.value for estimate in found]) < 0.8
    assert np.mean(true <= 1.96 * claimed) >= 0.875


def test_a_constant_has_no_error():
    (found,) = runs(pair(0), HARMLESS, {"I": 2}, "surrogate", 100, 1, count=1)
    assert (found.value, found.stderr) == (2, 0)


@pytest.mark.parametrize("readout", [None, 0.002, 0.25])
def test_a_plan_near_one_reaches_its_precision_without_a_warning(readout):
    pec = cv4q.PEC(pair(0.1), HARMLESS)
    plan = cv4q.plan(pec, Z0, 0.2 if readout == 0.25 else 0.01, readout=readout, checks=False)
    sizes = plan.instances, plan.shots, "z", readout, (plan.calibration, plan.shots)
    true, claimed = errors(runs(pair(0.1), HARMLESS, Z0, "surrogate", *sizes), pair(0.1), Z0)
    assert len(true) == RUNS and np.mean(true <= 1.96 * claimed) >= 0.875
    assert np.median(claimed) < 1.1 * plan.precision
