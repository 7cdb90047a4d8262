"""A batch with checks: their places, its limits, its file, and what comes back."""

import numpy as np
import pytest
import xarray as xr
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2

import cv4q
from cv4q.batch.batch_data import BatchData
from cv4q.batch.file import read_batch
from cv4q.batch.matching import judge
from cv4q.files import netcdf
from cv4q.public import inner
from cv4q.quantum.checks.paths import follow_paths, layer_tables, pauli_table
from cv4q.quantum.shots.bits import pack, unpack
from cv4q.store.job_shots import JobShots
from support import DATA

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
CIRCUIT = cv4q.ising(3, 2, h=0.4, J=0.5)
PEC = cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(0.002, 0.001))
ENERGY = SparsePauliOp(["IZZ", "ZZI", "IIZ", "YII", "III"], [1, 1, 0.5, -1, 4])


def drawn(observables=ENERGY, **options):
    return cv4q.Batch(
        PEC, observables, 50, 8, 1, **{"calibration": 30, "checks": 32, "job_shots": 560} | options
    )


@pytest.fixture(scope="module")
def sampled():
    """Each job's result on a device without noise."""
    batch = drawn()
    return [SamplerV2(seed=job).run(batch.sampler_pubs(job)).result() for job in batch.jobs]


def assert_checks_read_their_answers(batch):
    measurements, certain = inner(batch).measurements(), 0
    assert list(measurements.checks) == list(measurements.by_basis)
    for gates, terms, shots in measurements.checks.values():
        for term in terms:
            checks, layers = np.arange(batch.checks), layer_tables(inner(PEC).circuit)
            answers = follow_paths(layers, gates, checks, pauli_table([term] * batch.checks, 3)).answers
            is_read = (answers != 0) & (shots.totals > 0)
            np.testing.assert_array_equal(shots.mean(term)[is_read], answers[is_read])
            certain += is_read.sum()
    assert certain > 2 * batch.checks


def test_every_job_has_its_share_of_checks_spread_among_the_instances():
    batch = drawn()
    assert "calibration=30, checks=32, jobs=3" in repr(batch) and batch.checks == 32
    assert len(drawn(checks=0).jobs) == 2
    for job, items in enumerate(inner(batch).jobs):
        assert sum(len(angles) * shots for _, angles, shots in batch.sampler_pubs(job)) <= 560
        assert [item.is_check.sum() in (10, 11) for item in items] == [True, True, False]
        gaps = np.diff(np.flatnonzero(np.r_[True, items[0].is_check, True]))
        assert gaps.max() <= 3 and np.ptp(gaps[1:-1]) <= 1


def test_jobs_may_outnumber_the_instances_or_the_checks():
    for instances, checks in ((4, 40), (40, 2)):
        batch = cv4q.Batch(PEC, "Z1", instances, 4, 1, calibration=0, checks=checks, job_shots=20)
        assert len(batch.jobs) > 8
        batch.add([SamplerV2(seed=1).run(batch.sampler_pubs(job)).result() for job in batch.jobs])
        measurements = inner(batch).measurements()
        assert (measurements.instances, len(measurements.checks["IZI"].shots.totals)) == (instances, checks)


def test_results_in_any_order_are_saved_with_their_checks(sampled, tmp_path):
    batch, pubs = drawn(), [pub for result in sampled for pub in result]
    expected = batch.estimate(sampled)
    assert expected.correction and not expected.trusts_model
    assert batch.estimate([pubs[n] for n in np.random.default_rng(1).permutation(len(pubs))]) == expected
    batch.save(path := tmp_path / "batch.nc")
    for job in (2, 0, 1):
        later = cv4q.Batch.load(path)
        later.add(
            [pub.data.meas.get_counts(n) for pub in sampled[job] for n in range(pub.data.meas.size)], job
        )
        later.save(path)
    loaded = cv4q.Batch.load(path)
    assert_checks_read_their_answers(loaded)
    assert (loaded.estimate().value, loaded.estimate().stderr) == pytest.approx(
        (expected.value, expected.stderr)
    )
    np.testing.assert_equal(*(list(map(vars, inner(each).items)) for each in (loaded, batch)))
    assert list(inner(loaded).measurements(inner(loaded).bases[1:]).checks) == list(inner(loaded).bases[1:])


def test_post_selection_takes_masks_for_instances_and_checks_together(sampled):
    rng, batch = np.random.default_rng(2), drawn()
    masks = [rng.random((pub.data.meas.size, 8)) < 0.7 for result in sampled for pub in result]
    masks[0][np.flatnonzero(inner(batch).items[0].is_check)[0]] = False
    batch.add(sampled, keep=masks)
    assert_checks_read_their_answers(batch)
    measurements, items = inner(batch).measurements(), inner(batch).items
    for letters, checks in measurements.checks.items():
        pairs = [
            (mask, item.is_check) for mask, item in zip(masks, items, strict=True) if item.letters == letters
        ]
        for shots, of_checks in ((checks.shots, True), (measurements.by_basis[letters], False)):
            kept = np.concatenate([mask[is_check == of_checks] for mask, is_check in pairs])
            np.testing.assert_array_equal(shots.totals, kept.sum(axis=1))
    assert np.isfinite(batch.estimate().stderr)


def test_the_identity_covers_the_checks_and_the_instances_stay():
    batches = [drawn(["Z0", "Z1 Z2"], checks=checks, job_shots=10**6) for checks in (0, 32, 33)]
    batches.append(drawn("ZZZ", job_shots=10**6))
    assert inner(batches[-1]).bases == inner(batches[0]).bases
    assert len({inner(batch).identity for batch in batches}) == 4
    assert inner(drawn()).identity == inner(drawn()).identity
    assert all(np.array_equal(batch.k, batches[0].k) for batch in batches)


def test_without_checks_a_seed_gives_the_identity_and_the_twirls_of_release_1_1():
    stored = xr.load_dataset(DATA / "release-1.1/waiting.nc")
    batch_data = read_batch(DATA / "release-1.1/waiting.nc")
    seed = 1846142256702953208  # that of the study which drew it
    again = BatchData.draw(
        batch_data.noisy_circuit,
        batch_data.observables,
        batch_data.k,
        batch_data.shots,
        seed,
        calibration=batch_data.calibration,
    )
    assert again.identity == batch_data.identity
    np.testing.assert_equal(list(map(vars, again.items)), list(map(vars, batch_data.items)))
    np.testing.assert_array_equal(again.items[0].twirls, stored.twirl[0])


def test_older_readers_refuse_a_file_with_checks_and_edits_are_noticed(tmp_path, monkeypatch):
    drawn().save(path := tmp_path / "batch.nc")
    dataset = xr.load_dataset(path)
    for edited, message in [
        (dataset.assign(check_gate=dataset.check_gate + np.uint8(9)), "numbers under 24"),
        (dataset.isel(check=slice(5)), "check_gate should be"),
        (dataset.drop_vars("check_flip"), "check_flip"),
    ]:
        edited.to_netcdf(tmp_path / "edited.nc")
        with pytest.raises(ValueError, match=message):
            cv4q.Batch.load(tmp_path / "edited.nc")
    monkeypatch.setattr(netcdf, "FORMAT_VERSION", 4)
    with pytest.raises(ValueError, match="from a newer cv4q"):
        cv4q.Batch.load(path)


def test_checks_do_not_blunt_the_test_of_whose_results_they_are():
    """Without a calibration only 40 instances can tell, by their mean of 1. The 400 checks read ±1."""
    rng = np.random.default_rng(3)
    for seed in range(5):
        sizes = {"calibration": 0, "checks": 800, "job_shots": 440 * 8}
        batch_data = inner(cv4q.Batch(PEC, "Z0 Z1 Z2", 80, 8, seed, **sizes))
        (item,), (other,) = batch_data.jobs
        states = (rng.random((item.size, 1, 3)) < 0.5) & item.is_check[:, None, None]
        for source, is_true in ((item, True), (other, False)):
            bits = pack((states ^ unpack(source.flips, 3)[:, None]).repeat(8, axis=1))
            verdict = judge(batch_data, 0, JobShots(bits, item.flips, np.ones((item.size, 8), bool)))
            assert (verdict.is_proven, "they fit job 1" in verdict.objection) == (is_true, not is_true)


def test_limits_count_the_checks():
    deep = cv4q.PEC(cv4q.ising(20, 50), cv4q.Noise.uniform())
    for call, message in [
        (lambda: drawn(checks=1), "checks is 1, but an error bar needs 2"),
        (lambda: drawn(checks=True), "checks must be an integer of at least 0, not True"),
        (lambda: drawn(checks=-1), "checks must be an integer"),
        (lambda: drawn(checks=10**9), "too many for one batch"),
        (lambda: drawn(job_shots=32), "one instance and one check in 2 bases and one calibration circuit"),
        (lambda: cv4q.Batch(deep, "Z0", 4, 1, checks=10**7), "the gates of 10,000,000 checks in 1 bases"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert len(cv4q.Batch(PEC, "Z0", 1000, 1000, calibration=0, shot_seconds=0.009, checks=0).jobs) == 1
    assert len(cv4q.Batch(PEC, "Z0", 1000, 1000, calibration=0, shot_seconds=0.009, checks=100).jobs) == 2
