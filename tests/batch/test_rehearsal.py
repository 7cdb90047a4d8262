"""`Batch.simulate` reads what Aer reads of the batch's own circuits, and never passes for a measurement."""

from types import SimpleNamespace

import numpy as np
import pytest
from qiskit import transpile
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_aer.primitives import SamplerV2

import cv4q
from cv4q.batch.rehearsal import rehearsed
from cv4q.public import inner
from support.batch_cases import starting_badly

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
CIRCUIT = transpile(cv4q.ising(2, 1, h=0.7, J=0.5), basis_gates=["rz", "sx", "cz"], optimization_level=1)
PEC = cv4q.PEC(CIRCUIT, cv4q.Noise([{"X0": 0.1}], when="after"))


def drawn(seed=1):
    return cv4q.Batch(PEC, ["Z0 Z1", "Y0"], 30, 16, seed, calibration=30, checks=30)


def test_each_run_has_the_means_that_aer_finds():
    """Within 4.5 standard errors of the difference, for each run and product of results."""
    batch = cv4q.Batch(PEC, ["Z0 Z1", "Y0 X1"], 6, 4000, 1, calibration=2, checks=6)
    model, flip = NoiseModel(), pauli_error([("XI", 0.04), ("II", 0.96)])
    model.add_all_qubit_quantum_error(flip.compose(pauli_error([("IX", 0.04), ("II", 0.96)])), "cz")
    model.add_all_qubit_readout_error(ReadoutError([[0.94, 0.06], [0.06, 0.94]]))
    sampler = SamplerV2(
        seed=1, options={"backend_options": {"noise_model": model, "max_parallel_threads": 1}}
    )
    noise = cv4q.Noise([dict.fromkeys(["X0", "X1"], -np.log(0.92) / 2)], when="after")
    simulated = rehearsed(inner(batch), batch.simulate(noise, 0.06, [0.1, 0.03], seed=2))
    batch.add(sampler.run(starting_badly(batch.sampler_pubs(), [0.1, 0.03])).result())

    def means(measurements):
        checks = (checks.shots for checks in measurements.checks.values())
        every = [*measurements.by_basis.values(), *checks, measurements.calibration]
        paulis = [((0, "Z"),), ((1, "Z"),), ((0, "Z"), (1, "Z"))]
        return np.concatenate([shots.mean(pauli) for shots in every for pauli in paulis])

    assert batch.k.any()
    assert means(simulated) == pytest.approx(means(inner(batch).measurements()), abs=4.5 * (2 / 4000) ** 0.5)


def test_a_seed_decides_a_rehearsal_at_any_width():
    pec = cv4q.PEC(cv4q.ising(70, 1), cv4q.Noise.uniform(0.002))
    batch = cv4q.Batch(pec, {"Z0": 1, "Z69": 1}, 40, 16, 1, checks=30)
    first, again, other = (
        batch.estimate(batch.simulate(readout=0.02, seed=seed, threads=threads))
        for seed, threads in ((1, 1), (1, 2), (2, 1))
    )
    assert first == again != other
    assert abs(first.value - 2 * np.cos(1)) < 4 * first.stderr < 0.6


def test_a_rehearsal_never_passes_for_a_result(tmp_path):
    batch = drawn()
    rehearsal = batch.simulate(seed=1)
    job = SimpleNamespace(job_id=lambda: "a", result=lambda: rehearsal)
    for call in (
        lambda: batch.add(rehearsal),
        lambda: batch.add(rehearsal, 0, check=False),
        lambda: batch.add([rehearsal]),
        lambda: batch.estimate([rehearsal]),
        lambda: batch.submit(SimpleNamespace(run=lambda _: job), tmp_path / "batch.nc"),
        lambda: PEC.estimate(batch.k, {"z": rehearsal}, "Z0"),
        lambda: cv4q.expectation_values(rehearsal, "Z0"),
    ):
        with pytest.raises(ValueError, match=r"This is a rehearsal from Batch\.simulate"):
            call()
    batch.estimate(rehearsal)
    assert batch.missing == cv4q.Batch.load(tmp_path / "batch.nc").missing == [0]
    with pytest.raises(ValueError, match=r"rehearsal of the batch .{8}, but this is the batch"):
        drawn(2).estimate(rehearsal)
    with pytest.raises(ValueError, match="A rehearsal has no registers"):
        batch.estimate(rehearsal, keep=lambda registers: True)


def test_a_rehearsal_is_not_mixed_with_measured_results():
    batch = cv4q.Batch(PEC, "Z0", 30, 16, 1, calibration=30, checks=30, job_shots=800)
    alone = batch.estimate(batch.simulate(seed=1))
    for job in batch.jobs:
        batch.add(SamplerV2(seed=1).run(batch.sampler_pubs(job)).result())
        assert batch.estimate(batch.simulate(seed=1)) == alone
    assert job == 1 and batch.estimate() != alone


def test_bad_arguments_are_named():
    batch = drawn()
    for options, message in [
        ({"noise": [{"X0": 0.1}] * 2}, "The noise has 2 layer types, but the circuit has 1"),
        ({"readout": 2}, "readout is a probability"),
        ({"preparation": [0.1] * 3}, "preparation is the probability"),
        ({"threads": 0}, "threads must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            batch.simulate(**options)
    with pytest.raises(ValueError, match="correct must be True or False"):
        batch.estimate(batch.simulate(), correct="no")
