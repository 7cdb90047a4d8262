"""A qubit whose readout is stuck or useless loses its own terms, and leaves the others right.

Values are compared with the statevector's, within four error bars.
"""

import warnings

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.statistics.methods import METHODS

CIRCUIT = cv4q.ising(3, 2, h=0.3)
PEC = cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(0.002, 0.001))
SUM = SparsePauliOp(["IIZ", "IZI", "III"], [1, -2, 3])
OBSERVABLES = [*map(SparsePauliOp, ["IIZ", "ZIZ", "IZI", "IZZ"]), SUM]  # the first two avoid qubit 1
EXACT = np.array([Statevector(CIRCUIT).expectation_value(observable).real for observable in OBSERVABLES])
STUCK, USELESS = ([(0.01, 0.02), broken, (0.02, 0.03)] for broken in [(1, 0), (0.5, 0.5)])


def with_one_warning(estimate, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = estimate(*arguments, **options)
    (message,) = (str(warning.message) for warning in caught)
    assert "has lost the terms Z1, Z0 Z1" in message
    return found


def assert_only_qubit_1_is_lost(found):
    assert (np.abs(found.value - EXACT) < 4 * found.stderr).all()
    assert (found.stderr[:2] < 0.08).all() and (found.stderr[2:] >= [0.58, 0.58, 2 * 0.58]).all()
    assert (found.stderr[2:] < [0.6, 0.6, 1.2]).all() and np.abs(found.value[2:4]).max() < 0.05
    assert (found.raw_stderr[:2] < 0.05).all() and (found.raw_stderr[2:] >= [0.58, 0.58, 2 * 0.58]).all()
    assert np.diag(found.covariance) == pytest.approx(found.variance)
    # Two lost terms are unknown apart from each other, and a sum shares the error of its own.
    assert found.covariance[2, 3:] == pytest.approx([0, -2 * 0.58**2], abs=0.01)


@pytest.mark.parametrize("readout", [STUCK, USELESS], ids=["stuck", "useless"])
@pytest.mark.parametrize("checks", [0, 100])
def test_a_batch_with_every_method(checks, readout):
    """With checks the device has twice the model's noise, which their fit must still find."""
    batch = cv4q.Batch(PEC, OBSERVABLES, 600, 32, seed=1, checks=checks)
    noise = cv4q.Noise.uniform(0.004, 0.002) if checks else None
    result = batch.simulate(noise, readout, seed=2)
    for method in METHODS:  # the last is the surrogate, which has terms
        assert_only_qubit_1_is_lost(found := with_one_warning(batch.estimate, result, method))
    good, lost = found.terms[-1]
    assert abs(good.value - EXACT[0]) < 4 * good.stderr < 0.1 and lost.stderr >= 0.58
    if checks:
        assert found.correction[0] > 4 * found.correction_stderr[0] and lost.signal == 0


def test_several_rounds():
    batch = cv4q.Batch(PEC, OBSERVABLES, 300, 32, seed=1, checks=60)
    batch.extend(300, seed=2)
    assert_only_qubit_1_is_lost(with_one_warning(batch.estimate, batch.simulate(readout=STUCK, seed=3)))


def test_pec_estimate_with_a_calibration():
    k = PEC.qpd.sample(600, seed=1)
    results, zeros = (
        {"z": PEC.simulate(k, "z", 32, 2, readout=STUCK)},
        PEC.simulate_calibration(STUCK, seed=3),
    )
    assert_only_qubit_1_is_lost(with_one_warning(PEC.estimate, k, results, OBSERVABLES, calibration=zeros))
    with pytest.warns(cv4q.ReliabilityWarning, match="has lost the term Z1,"):
        assert PEC.estimate(k, results, "Z1", calibration=zeros).stderr >= 0.58


@pytest.mark.parametrize("checks", [0, 60])
def test_an_estimate_of_nothing_but_a_lost_term(checks):
    batch = cv4q.Batch(PEC, "Z1", 300, 32, seed=1, checks=checks)
    with pytest.warns(cv4q.ReliabilityWarning, match="has lost the term Z1,"):
        found = batch.estimate(batch.simulate(readout=STUCK, seed=2))
    assert (found.value, found.stderr) == pytest.approx((0, 0.58), abs=0.01)
