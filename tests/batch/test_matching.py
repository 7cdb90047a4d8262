"""A batch takes its own bits from any usable readout, and refuses others when the evidence allows."""

import copy
import itertools
import warnings

import numpy as np
import pytest
from qiskit.primitives import BitArray, DataBin, SamplerPubResult, StatevectorSampler
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor
from qiskit_ibm_runtime.results import QuantumProgramResult

import cv4q
from support.matching_cases import BAD, DEAD, GOOD, MISTAKES, POOR, STUCK, batch_of, read

pytestmark = pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
PEC = cv4q.PEC(cv4q.ising(2, 1, h=0.3), cv4q.Noise.uniform(0.01, 0.002))


def is_refused(batch, bits, job=0):
    try:
        copy.copy(batch).add(bits, job)
    except ValueError:
        return True
    return False


@pytest.mark.parametrize(("calibration", "shots"), [(2, 500), (6, 1), (6, 32), (64, 1), (64, 32)])
@pytest.mark.parametrize(
    "readout", [[GOOD], [BAD], [STUCK, GOOD], [DEAD] * 7 + [GOOD], [BAD] * 3, [POOR] * 20], ids=len
)
def test_true_bits_are_taken(readout, calibration, shots):
    rng = np.random.default_rng(1)
    for seed in range(5):
        batch = batch_of(len(readout), 4, calibration, shots, seed)
        with warnings.catch_warnings(action="ignore"):  # few shots of few qubits prove nothing
            assert not is_refused(batch, read(batch, 0, readout, rng, mean=0.2 * seed, drift=0.5))


def test_a_qubit_that_fails_for_a_while_is_no_reason_to_refuse():
    batch, rng = batch_of(3, 2, 64, 256, 1), np.random.default_rng(1)
    bits = read(batch, 0, [GOOD] * 3, rng)
    bits[60:90, :, 1] = True
    bits[95] = False
    assert not is_refused(batch, bits)


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize(("width", "calibration", "shots"), [(2, 64, 8), (5, 8, 32), (30, 6, 4), (5, 64, 1)])
def test_wrong_bits_are_refused(mistake, width, calibration, shots):
    rng = np.random.default_rng(2)
    for seed in range(5):
        batch = batch_of(width, 4, calibration, shots, seed)
        assert is_refused(batch, MISTAKES[mistake](batch, read(batch, 0, [GOOD] * width, rng), rng))


def test_a_lone_qubits_shuffled_runs_are_refused():
    rng = np.random.default_rng(2)
    for seed in range(20):
        batch = batch_of(1, 1, 64, 32, seed)
        assert is_refused(batch, rng.permutation(read(batch, 0, [GOOD], rng)))


def test_the_message_names_the_mistake():
    batch, rng = batch_of(4, 3, 30, 16, 1), np.random.default_rng(1)
    bits = read(batch, 2, [GOOD] * 4, rng)
    for wrong, job, cause in [
        (bits, 1, "they fit job 2"),
        (bits[..., ::-1], 2, "reversed"),
        (~bits, 2, "inverted"),
        (np.concatenate([bits[:40], bits[50:60], bits[40:50], bits[60:]]), 2, "out of order"),
        (np.zeros_like(bits), 2, "no qubit was read"),
        (rng.random(bits.shape) < 0.5, 2, "dry run"),
    ]:
        with pytest.raises(ValueError, match=f"{cause}.*check=False"):
            batch.add(wrong, job)
    assert batch.missing == [0, 1, 2]
    batch.add(~bits, 2, check=False)
    assert batch.missing == [0, 1]


def test_six_calibration_circuits_on_two_qubits_tell_all_jobs_apart():
    batch, rng = batch_of(2, 12, 6, 32, 3), np.random.default_rng(3)
    bits = [read(batch, job, [GOOD] * 2, rng, mean=0.9) for job in batch.jobs]
    for source, job in itertools.product(batch.jobs, repeat=2):
        assert is_refused(batch, bits[source], job) == (source != job)


def test_without_a_calibration_the_instances_tell_or_there_is_a_warning():
    batch, rng = batch_of(2, 3, 0, 32, 1), np.random.default_rng(1)
    polarised, mixed = (read(batch, 0, [GOOD] * 2, rng, mean=mean) for mean in (-0.8, 0))
    with pytest.raises(ValueError, match=r"do not follow the twirl of job 1.*fit job 0"):
        batch.add(polarised, 1)
    copy.copy(batch).add(polarised, 0)
    copy.copy(batch).add(mixed, 0, check=False)
    with pytest.warns(cv4q.ReliabilityWarning, match="Nothing shows that these results"):
        batch.add(mixed, 0)
    assert batch.missing == [1, 2]


def test_tagged_results_need_no_calibration():
    batch = cv4q.Batch(PEC, "X0", 8, 2, seed=1, calibration=0)
    batch.add(StatevectorSampler(seed=1).run(batch.sampler_pubs()).result())
    assert not batch.missing


def test_a_dry_run_is_refused_in_spite_of_its_tags():
    batch, rng = cv4q.Batch(PEC, "Z0 Z1", 8, 16, seed=1), np.random.default_rng(1)
    sampled = []
    for circuit, angles, shots in batch.sampler_pubs():
        bits = BitArray.from_bool_array(rng.random((len(angles), shots, 2)) < 0.5)
        sampled.append(
            SamplerPubResult(DataBin(meas=bits, shape=bits.shape), {"circuit_metadata": circuit.metadata})
        )
    real = Executor(AerSimulator(max_parallel_threads=1)).run(batch.executor_program()).result()
    items = [{name: rng.random(bits.shape) < 0.5 for name, bits in item.items()} for item in real]
    for mock in (sampled, QuantumProgramResult(items, passthrough_data=real.passthrough_data)):
        for take in (batch.add, batch.estimate):
            with pytest.raises(ValueError, match="random, as those of a dry run"):
                take(mock)
    batch.add(real)
