"""The value without PEC, against Aer's density matrix of the plain circuit."""

import numpy as np
import pytest
from qiskit_aer.primitives import SamplerV2

import cv4q
from support import departing_devices as devices
from support.departing_devices import noisy_values, scaled

CASE = devices.energy(4)
DEVICE = scaled(CASE.pec, 6)


def test_raw_values_cover_and_correct_the_readout_alone():
    """80 runs: a coverage of 0.95 is over 0.86, and an error bar within 28%, at 3.5 standard errors."""
    exact, sums, terms = noisy_values(CASE, DEVICE, CASE.observable), [], []
    by_label = dict(zip(CASE.observable, exact, strict=True))
    for seed in range(80):
        batch = cv4q.Batch(CASE.pec, CASE.observable | {"": 3.0}, 200, 16, seed, checks=0)
        found, _ = devices.with_warnings(
            batch.estimate, batch.simulate(DEVICE, (0.02, 0.08), seed=seed), "lightcone"
        )
        sums.append((found.raw - 3 - exact @ list(CASE.observable.values())) / found.raw_stderr)
        terms += [(term.raw - by_label[term.pauli]) / term.raw_stderr for term in found.terms]
    for misses in (sums, terms):
        assert np.mean(np.abs(misses) < 1.96) > 0.86
        assert 0.72 < np.sqrt(np.mean(np.square(misses))) < 1.28
    assert abs(exact @ list(CASE.observable.values()) - CASE.exact()[0]) > 3 * found.raw_stderr


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_every_method_and_scale_has_the_same_raw_value_and_checks_leave_it_alone():
    pec = cv4q.PEC(CASE.circuit, DEVICE, scales=0.5, pack=True)
    batch = cv4q.Batch(pec, "Z1 Z2", 2000, 32, seed=1, checks=100)
    rehearsal = batch.simulate(seed=2)
    found = [batch.estimate(rehearsal, m, correct=c) for m, c in (("surrogate", True), ("cv2", False))]
    assert (found[0].raw, found[0].raw_stderr) == (found[1].raw, found[1].raw_stderr)
    assert found[0].raw == pytest.approx(
        noisy_values(CASE, DEVICE, ["Z1 Z2"])[0], abs=4 * found[0].raw_stderr
    )


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_a_term_needs_only_its_own_cone_free_and_is_unknown_without_that():
    pec = cv4q.PEC(
        cv4q.ising(30, 1, h=0.5),
        [{f"X{q}": 0.05 for q in range(30)}, {"X29": 8.0, "Y29": 8.0, "X28": 8.0, "Y28": 8.0}],
    )
    k = pec.qpd.sample(100, seed=1)
    assert k.any(axis=1).all()
    results = {"z": pec.simulate(k, "z", 64, seed=2)}
    near, far, both = (pec.estimate(k, results, o, "lightcone") for o in ("Z0", "Z29", {"Z0": 1, "Z29": 1}))
    assert near.raw == pytest.approx(np.cos(0.5) * np.exp(-0.2), abs=4 * near.raw_stderr)
    assert np.isnan([far.raw, far.raw_stderr, both.raw, both.terms[1].raw]).all()
    assert both.terms[0].raw == near.raw


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_after_post_selection_it_is_the_mean_of_the_kept_shots():
    batch = cv4q.Batch(
        cv4q.PEC(cv4q.ising(2, 1), cv4q.Noise.uniform(0.02)), "Z0", 100, 16, seed=1, calibration=0, checks=0
    )
    keep = np.random.default_rng(1).random((100, 16)) < np.linspace(0, 1, 100)[:, None]
    batch.add(SamplerV2(seed=1).run(batch.sampler_pubs()).result(), keep=[keep])
    found = batch.estimate()
    assert found.raw == pytest.approx(np.cos(1.0), abs=4 * found.raw_stderr)
    assert found.raw_stderr == pytest.approx(np.sin(1.0) / np.sqrt(keep.sum() * 0.87), rel=0.3)
