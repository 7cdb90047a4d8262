"""More shots for a batch, estimates from some of its jobs, and jobs that several batches share."""

import numpy as np
import pytest
import xarray as xr
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import efficient_su2
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Executor

import cv4q
from cv4q.cli.main import main
from cv4q.files.netcdf import FORMAT_VERSION
from cv4q.public import inner
from support.departing_devices import scaled, with_jobs, with_warnings
from support.services import Service

pytestmark = pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
CIRCUIT, EXACT = cv4q.ising(2, 1, h=0.6), np.cos(0.6)
QUIET, NOISY = (cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(rate, rate / 2)) for rate in (0, 0.01))


def small(**options):
    return cv4q.Batch(QUIET, "Z0", 60, 16, seed=1, **{"calibration": 60, "checks": 60} | options)


def run(batch, *jobs):
    for job in jobs or batch.missing:
        batch.add(SamplerV2(seed=100_000 * job).run(batch.sampler_pubs(job)).result())


def test_a_round_is_new_jobs_in_proportion_and_independent_whatever_the_seed():
    batch = cv4q.Batch(NOISY, "Z0", 400, 8, seed=1, calibration=80, checks=100, job_shots=300 * 8)
    first, pubs = batch.k.copy(), batch.sampler_pubs(1)
    batch.extend(400, seed=1)
    batch.extend(400, seed=1)
    batch.extend(40, seed=1)
    assert (len(batch.k), batch.checks, inner(batch).calibration) == (1240, 330, 270)
    assert batch.missing == list(range(7)) and "rounds=4" in repr(batch)
    np.testing.assert_array_equal(batch.k[:400], first)
    np.testing.assert_array_equal(batch.sampler_pubs(1)[0][1], pubs[0][1])
    assert len({batch.k[start : start + 400].tobytes() for start in (0, 400, 800)}) == 3
    assert len({batch.sampler_pubs(job)[0][1].tobytes() for job in batch.jobs}) == 7


def test_rounds_run_on_a_sampler_and_open_from_their_file(tmp_path):
    batch, path = small(), tmp_path / "batch.nc"
    batch.submit(service := Service(), path)
    before, stale = batch.estimate(), cv4q.Batch.load(path)
    batch.extend(180)
    batch.submit(service, path)
    stale.save(path)
    assert (service.paid, stale.missing, len(stale.k)) == ([0, 1], [], 240)
    loaded = cv4q.Batch.load(path)
    found, alone = loaded.estimate(), [loaded.estimate(jobs=[job]) for job in (0, 1)]
    assert (found.value, found.instances, alone[0].value) == (batch.estimate().value, 240, before.value)
    for name in ("value", "correction", "raw"):
        assert getattr(found, name) == pytest.approx(
            0.25 * getattr(alone[0], name) + 0.75 * getattr(alone[1], name)
        )
    assert abs(found.value - EXACT) < 4 * found.stderr
    np.testing.assert_array_equal(loaded.sampler_pubs(1)[0][1], batch.sampler_pubs(1)[0][1])
    assert xr.load_dataset(path).cv4q_format == FORMAT_VERSION


def test_a_later_round_runs_on_the_executor():
    batch = small()
    run(batch)
    batch.extend(60, seed=1)
    batch.add(Executor(AerSimulator(seed_simulator=1)).run(batch.executor_program(1)).result())
    found = batch.estimate(jobs=[1])
    assert abs(found.value - EXACT) < 4 * found.stderr < 0.2


def test_copies_that_were_extended_differently_share_nothing(tmp_path):
    (one, other), path = (small(), small()), tmp_path / "batch.nc"
    one.extend(40, seed=1), other.extend(40, seed=2)
    one.save(path)
    with pytest.raises(ValueError, match="extended by another round"):
        other.save(path)
    with pytest.raises(ValueError, match="with all the rounds that it had then"):
        other.add(SamplerV2().run(one.sampler_pubs(1)).result())


def test_four_times_the_size_halves_the_error_bar_and_covers():
    """60 runs: a coverage of 0.95 is over 0.83, and an error bar within 30%, at 3.5 standard errors."""
    ratios, misses = [], []
    for seed in range(60):
        batch = cv4q.Batch(NOISY, "Z0", 240, 32, seed, checks=60)
        batch.extend(720, seed)
        rehearsal = batch.simulate(readout=(0.01, 0.03), seed=seed)
        found = batch.estimate(rehearsal)
        if seed < 20:  # the ratio scatters far less than the value
            ratios.append(found.stderr / batch.estimate(rehearsal, jobs=[0]).stderr)
        misses.append((found.value - EXACT) / found.stderr)
    assert np.mean(ratios) == pytest.approx(0.5, abs=0.05)
    assert np.mean(np.abs(misses) < 1.96) > 0.83 and 0.7 < np.std(misses) < 1.3


@pytest.mark.parametrize("checks", [0, 250])
def test_each_round_is_corrected_for_its_own_device_or_else_they_disagree(checks):
    batch = cv4q.Batch(NOISY, "Z0", 1000, 64, seed=1, checks=checks)
    batch.extend(1000, seed=1)
    worse = batch.simulate(scaled(NOISY, 2), readout=0.05, seed=3)
    found, warnings = with_warnings(batch.estimate, with_jobs(batch.simulate(seed=2), worse, [1]))
    assert (abs(found.value - EXACT) < 4 * found.stderr) == bool(checks)
    assert [warning.startswith("The jobs disagree: by job 1,") for warning in warnings] == [True] * (
        not checks
    )


def test_a_job_that_differs_within_a_round_is_named():
    batch = cv4q.Batch(NOISY, ["X1", "Z0"], 900, 64, seed=1, calibration=90, job_shots=330 * 64, checks=0)
    mixed = with_jobs(batch.simulate(seed=2), batch.simulate(scaled(NOISY, 2), seed=3), [1])
    _, warnings = with_warnings(batch.estimate, mixed)
    assert any("by job 1, observable 1 is 0.1" in warning and "lower" in warning for warning in warnings)
    found = batch.estimate(mixed, jobs=[0, 2])
    assert (found.instances, abs(found.value[1] - EXACT) < 4 * found.stderr[1]) == (600, True)


def test_the_jobs_that_are_back_give_an_estimate_and_say_so(tmp_path, capsys):
    batch = small(job_shots=60 * 16)
    run(batch, 0, 2)
    with pytest.warns(cv4q.ReliabilityWarning, match="no results yet of job 1, so this estimate has 40 of"):
        found = batch.estimate()
    batch.save(tmp_path / "batch.nc")
    assert main(["estimate", str(tmp_path / "batch.nc"), "--raw"]) == 0
    printed = capsys.readouterr()
    assert "40 instances" in printed.out and "40 checks" in printed.out and "raw" in printed.out
    assert "no results yet of job 1" in printed.err
    with pytest.raises(ValueError, match="no results yet of job 1"):
        batch.estimate(jobs=[0, 1])
    run(batch)
    assert batch.estimate(jobs=[2, 0]) == found
    assert abs(found.value - EXACT) < 4 * found.stderr


def test_a_round_of_which_too_little_is_back_waits():
    batch = small()
    run(batch)
    batch.extend(30, job_shots=9 * 16)
    run(batch, 1)
    with pytest.warns(
        cv4q.ReliabilityWarning, match="60 of the batch's 90.*too few instances for an error bar: 3"
    ):
        assert batch.estimate().instances == 60
    with pytest.raises(ValueError, match="too few instances"):
        batch.estimate(jobs=[0, 1])


def test_a_diagnostic_about_one_round_names_it():
    batch = small()
    batch.extend(10)
    _, warnings = with_warnings(batch.estimate, batch.simulate(seed=1))
    assert any("In the round of job 1: There are only 10 instances" in warning for warning in warnings)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda batch: batch.extend(3), "instances"),
        (lambda batch: batch.extend(10**9), "too many for one batch"),
        (lambda batch: batch.estimate(jobs=[]), "at least one job"),
        (lambda batch: batch.estimate(jobs=0), "must be a list"),
        (lambda batch: batch.estimate(jobs=[5]), "no job 5"),
        (
            lambda batch: batch.estimate([batch.simulate(), batch.extend(4)][0]),
            "extended after this rehearsal",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(small())


def test_each_batch_takes_its_own_pubs_and_masks_from_a_shared_job():
    angles = (0.2, 0.9)
    batches = [
        cv4q.Batch(cv4q.PEC(cv4q.ising(2, 1, h=h), cv4q.Noise.uniform()), "Z0", 40, 32, seed=1, checks=0)
        for h in angles
    ]
    pubs = [pub for batch in batches for pub in batch.sampler_pubs()]
    result = list(SamplerV2(seed=1).run(pubs).result())[::-1]
    masks = [np.tile(np.arange(32) < 20, (len(angles), 1)) for _, angles, _ in pubs[::-1]]
    for batch, h in zip(batches, angles, strict=True):
        batch.add(result, keep=masks)
        found = batch.estimate()
        assert abs(found.value - np.cos(h)) < 4 * found.stderr < 0.2
        assert inner(batch).results[0].kept.mean() == 20 / 32
    with pytest.raises(ValueError, match="These results are of the batch"):
        small().add(result)


def test_boxes_take_unbound_angles_of_single_qubit_gates_alone():
    ansatz = efficient_su2(4, reps=2)
    assert cv4q.Batch.boxes(ansatz) == cv4q.Batch.boxes(
        ansatz.assign_parameters([0.0] * ansatz.num_parameters)
    )
    circuit = QuantumCircuit(2)
    circuit.rzz(Parameter("theta"), 0, 1)
    with pytest.raises(ValueError, match=r"^rzz on the qubits 0 and 1 is no Clifford gate"):
        cv4q.Batch.boxes(circuit)
