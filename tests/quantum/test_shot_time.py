"""A shot's time against Qiskit's schedule of what a batch runs, and the jobs that it makes."""

import math

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2

import cv4q
from cv4q.batch.limits import job_count
from cv4q.public import inner
from cv4q.quantum.shot_time import shot_time

fakes = pytest.importorskip("qiskit_ibm_runtime.fake_provider")
pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
PLAIN = cv4q.PEC(cv4q.ising(2, 1), cv4q.Noise.uniform(0, 0.001))


@pytest.fixture(scope="module")
def miami():
    return fakes.FakeMiami()


def on(backend, wait=0, noise_from=None):
    circuit = transpile(cv4q.ising(4, 6, h=0.3, J=0.4), backend, initial_layout=range(4), seed_transpiler=1)
    if wait:
        circuit.barrier(range(4))
        circuit.delay(wait, 1)
        circuit.barrier(range(4))
        circuit.compose(circuit.copy(), inplace=True)
    return cv4q.PEC(circuit, cv4q.Noise.from_backend(noise_from or backend), pack=True)


def per_shot(pec, **options):
    plan = cv4q.plan(pec, "Z1", 0.05, method="lightcone", checks=False, **options)
    return plan.seconds / (plan.instances * (plan.shots + 14))


@pytest.mark.parametrize("wait", [0, 4000])
def test_a_shot_takes_rep_delay_and_the_circuit_that_runs(miami, wait):
    """The slowest qubit's pulses and readout count for all, which may add a few percent."""
    pec = on(miami, wait)
    length = cv4q.Batch(pec, "Z0 Z1 Z2 Z3", 4, seed=1, checks=0).circuits()[0].estimate_duration(miami.target)
    assert shot_time(inner(pec), None).seconds - 4e-3 == pytest.approx(length, rel=0.05)


def test_a_plan_takes_the_backends_time_unless_one_is_given(miami):
    pec = on(miami)
    assert 4e-3 < per_shot(pec) == per_shot(pec, shot_seconds=None) < 4.02e-3
    assert per_shot(pec, shot_seconds=350e-6) == pytest.approx(350e-6) == per_shot(PLAIN)
    assert "rep_delay of 4,000.0 µs" in str(cv4q.plan(pec, "Z1", 0.05, checks=False))


def test_without_a_rep_delay_only_a_long_circuit_adds_to_the_default(miami):
    short = shot_time(inner(on(miami, noise_from=miami.target)), None)
    assert short.seconds == pytest.approx(350e-6) and "no rep_delay" in short.note
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    circuit.delay(2, 0, unit="ms")
    circuit.cx(0, 1)
    pec = cv4q.PEC(circuit, cv4q.Noise.from_backend(GenericBackendV2(2, seed=1)))
    assert shot_time(inner(pec), None).seconds == pytest.approx(2.25e-3, rel=0.005)


@pytest.mark.parametrize(("instances", "shots"), [(2500, 1024), (250_000, 1), (4, 10**6)])
def test_jobs_stay_under_three_hours_with_their_overhead(miami, instances, shots):
    for pec, given in ((PLAIN, 4e-3), (on(miami), None)):
        jobs = job_count(inner(pec), instances, 1, 64, shots, 10**7, given)
        circuits = math.ceil(instances / jobs) + math.ceil(64 / jobs)
        assert 3600 < circuits * (shots + 14) * 4e-3 < 3 * 3600 - 600


def test_the_default_time_splits_no_job_within_ibms_other_limits():
    for instances, shots in [(1000, 10_000), (240_000, 41)]:
        assert job_count(inner(PLAIN), instances, 1, 0, shots, 10**7) == 1


@pytest.mark.parametrize("seconds", [0, -1, math.nan, math.inf, "slow", True, [1, 2]])
def test_a_wrong_time_is_refused(seconds):
    for call in (cv4q.Batch, cv4q.plan):
        with pytest.raises(ValueError, match="shot_seconds"):
            call(PLAIN, "Z0", shot_seconds=seconds)


def test_a_job_that_cannot_fit_names_its_time():
    with pytest.raises(ValueError, match=r"takes 22\.2 hours\. IBM cancels a job after three"):
        cv4q.Batch(PLAIN, "Z0", 4, 40_000, shot_seconds=1, checks=0)
