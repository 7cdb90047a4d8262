"""The covariance between observables, and an estimate as a dataset."""

import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest
import xarray as xr

import cv4q
from cv4q.statistics.methods import METHODS
from support import departing_devices as devices

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
CIRCUIT = cv4q.ising(3, 2, h=0.4, J=0.5)
PEC, LABELS = cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(2e-3, 1e-3)), ["Z0 Z1", "Z0", "Z1"]


def rehearsed(seed, checks, observables=LABELS, calibration=30):
    batch = cv4q.Batch(PEC, observables, 300, 32, seed, calibration=calibration, checks=checks)
    device = devices.as_noise(devices.departed(PEC, np.random.default_rng(seed))) if checks else None
    return batch, batch.simulate(device, (0.02, 0.08), seed=seed)


@pytest.mark.parametrize("checks", [0, 60])
def test_it_is_that_of_replicates_and_covers_a_connected_correlator(checks):
    """80 runs give a correlation of 0.6 an sd of 0.07, and an error bar one of 8%."""
    runs = [batch.estimate(rehearsal) for batch, rehearsal in (rehearsed(s, checks) for s in range(80))]
    claimed = np.mean([found.covariance for found in runs], axis=0)
    correlations = claimed / np.sqrt(np.outer(np.diag(claimed), np.diag(claimed)))
    np.testing.assert_allclose(
        correlations, np.corrcoef([found.value for found in runs], rowvar=False), atol=0.25
    )
    both, first, second = devices.Case(CIRCUIT, PEC, dict.fromkeys(LABELS, 1)).exact()[1].values()
    values, errors = np.transpose([devices.connected(found) for found in runs])
    assert 0.72 < np.sqrt(np.mean(((values - (both - first * second)) / errors) ** 2)) < 1.28
    if_independent = claimed.diagonal() @ [1, second**2, first**2]
    assert np.mean(errors**2) < 0.5 * if_independent


@pytest.mark.parametrize("method", METHODS)
def test_it_gives_a_sum_the_variance_that_the_sum_itself_gets(method):
    observables = ["Z0", "Z1", {"Z0": 1, "Z1": -2}, {"Z0": -1}, {"": 1.0}]
    batch, _ = rehearsed(1, 100, observables)
    batch.extend(300, seed=1)
    found = batch.estimate(batch.simulate(readout=(0.02, 0.08), seed=1), method)
    covariance, weights = found.covariance, np.array([1, -2, 0, 0, 0])
    np.testing.assert_allclose(covariance.diagonal(), found.variance)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    # The sum's own fit has other controls.
    assert weights @ covariance @ weights == pytest.approx(found.variance[2], rel=0.25)
    assert covariance[0, 3] == pytest.approx(-found.variance[0])


def test_lost_terms_do_not_cancel_each_other():
    batch = cv4q.Batch(PEC, ["Z0", "Z2", {"Z0": -1}], 300, 32, seed=1, checks=60)
    found = batch.estimate(batch.simulate(devices.scaled(PEC, 40), seed=2))
    assert found.stderr.min() > 0.5
    np.testing.assert_allclose(found.covariance[0] / found.variance[0], [1, 0, -1], atol=0.01)


@pytest.mark.parametrize("method", ["basic", "centered", "cv1"])
def test_plain_estimates_have_one_too(method):
    qpd, rng = cv4q.QPD([[1.1, -0.1]] * 4), np.random.default_rng(1)
    k = qpd.sample(500, rng)
    x = 0.7 ** k.sum(axis=1, keepdims=True) + rng.normal(size=(500, 2)) @ [[0.3, 0.2], [0, 0.1]]
    whole = cv4q.estimate(qpd, k, x @ [1, -1], method)
    for found in (cv4q.estimate(qpd, k, x, method), cv4q.estimate_from_weights(qpd.weights(k), x, method)):
        assert [1, -1] @ found.covariance @ [1, -1] == pytest.approx(whole.variance, rel=0.02)
    assert whole.covariance == whole.variance


def test_an_estimate_is_still_plain_data():
    batch, rehearsal = rehearsed(1, 40)
    found = batch.estimate(rehearsal)
    for twin in (pickle.loads(pickle.dumps(found)), copy.deepcopy(found)):
        np.testing.assert_array_equal(twin.covariance, found.covariance)
    assert json.dumps(dataclasses.asdict(batch.estimate(rehearsal, observables="Z0")))
    np.testing.assert_array_equal(dataclasses.replace(found, value=-found.value).covariance, found.covariance)
    (term,) = found.terms[1]
    pauli, coefficient, value, stderr, gamma, share, fully_simulated = term
    assert (pauli, coefficient, value, stderr) == ("Z0", 1, term.value, term.stderr)
    assert (gamma, share, fully_simulated) == (term.gamma, 1, True)


def test_too_many_observables_have_no_covariance():
    many = cv4q.estimate_from_weights(np.ones(30), np.random.default_rng(1).random((30, 4097)))
    with pytest.raises(ValueError, match="4,097 observables has no covariance"):
        many.covariance  # noqa: B018


def test_to_xarray_holds_every_number_and_can_be_saved(tmp_path):
    batch, rehearsal = rehearsed(1, 40, ["Z0", {"Z0 Z1": 2, "Z2": 1}, {"": 1}])
    found = batch.estimate(rehearsal)
    found.to_xarray().to_netcdf(tmp_path / "found.nc")
    dataset = xr.load_dataset(tmp_path / "found.nc")
    assert list(dataset.observable) == ["Z0", "1", "2"] and dataset.trusts_model == 0
    for name in ("value", "stderr", "raw", "raw_stderr", "correction", "covariance"):
        np.testing.assert_array_equal(dataset[name], getattr(found, name))
    assert list(zip(dataset.term_observable, dataset.pauli, strict=True)) == [
        ("Z0", "Z0"),
        ("1", "Z0 Z1"),
        ("1", "Z2"),
    ]
    assert dataset.term_signal[2] == found.terms[1][1].signal
    assert dataset.departure_change.sel(qubit=2) == found.departures[2].change
    one = batch.estimate(rehearsal, "cv2", observables="Z1")
    assert (one.to_xarray().value.item(), one.to_xarray().observable.item()) == (one.value, "Z1")
