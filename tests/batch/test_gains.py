"""A batch with noise gains: what its circuits insert, how it is kept, and its way through IBM's runners."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from qiskit import transpile
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import Operator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Executor
from qiskit_ibm_runtime import SamplerV2 as IBMSampler

import cv4q
from cv4q.public import inner
from cv4q.quantum.checks.paths import follow_paths, layer_tables, pauli_table
from cv4q.quantum.extrapolation.gains import Gains, amplified_checks, draw_insertions
from cv4q.quantum.paulis.cliffords import CLIFFORDS
from cv4q.quantum.shots.bits import unpack
from support.batch_cases import noisy_device
from support.batch_circuits import executor_runs, probabilities, sampler_runs
from support.estimator_cases import quick, sweep
from support.gain_cases import assert_right, chain, each_z, exact, pec_of, rehearsed_results
from support.random_cases import random_case

pytestmark = pytest.mark.filterwarnings("ignore:The layers follow")

CASE = chain(3, 2, scale=3)
PEC, ZS = pec_of(CASE), each_z(3)
EXACT = exact(CASE.circuit(), ZS)


def drawn(instances=600, **options):
    """A batch of three jobs."""
    defaults = {"seed": 1, "gains": (1, 2), "checks": 90, "calibration": 90, "job_shots": 260 * 32}
    return cv4q.Batch(PEC, ZS, instances, 32, **defaults | options)


def instance(case, row, when):
    """The case's circuit with the Paulis of one row of k, "before" or "after" their layers."""
    is_inserted = iter(row)

    def insert(circuit, layer):
        for label in itertools.compress(case.noise[layer], is_inserted):
            circuit.pauli(label[::-1], range(case.qubits))

    return case.circuit(**{f"{when}_layer": insert})


def plain_runs(batch):
    runs = list(zip(batch.circuits(), unpack(inner(batch).flips(0), len(batch.qubits)), strict=True))
    return [runs[item.runs] for item in inner(batch).jobs[0]]


def test_each_gain_inserts_at_its_rates_and_every_job_has_its_share_of_each():
    batch = cv4q.Batch(PEC, ZS, 10_000, 1, seed=1, gains=(12, 1, 2.5), checks=0, job_shots=1700)
    batch.extend(5000, seed=1)
    data = inner(batch)
    assert batch.gains == (1, 2.5, 12) and len(batch.jobs) > 8
    for number, gain in enumerate(batch.gains):
        k = np.asarray(data.k[data.gain_numbers == number])
        chances = (1 - np.exp(-2 * (gain - 1) * CASE.rates)) / 2
        variances = len(k) * chances * (1 - chances)
        assert np.all(np.abs(k.sum(axis=0) - len(k) * chances) <= 4.5 * np.sqrt(variances))
        assert abs(k.sum() - len(k) * chances.sum()) <= 3.5 * np.sqrt(variances.sum())
    for job in batch.jobs:
        numbers = data.gain_numbers[data.job_numbers.of_instances == job]
        for stretch in (numbers, numbers[:20], numbers[-20:]):
            assert np.bincount(stretch) == pytest.approx(len(stretch) * np.array([0.6, 0.2, 0.2]), abs=1.5)


@pytest.mark.parametrize("route", [sampler_runs, executor_runs, plain_runs])
@pytest.mark.parametrize("when", ["before", "after"])
def test_each_run_has_its_insertions_and_each_check_its_answer(when, route):
    """The instances are written out here with Qiskit alone."""
    case = chain(3, 1, scale=20)
    pec = cv4q.PEC(case.circuit(), cv4q.Noise(case.noise, when))
    batch = cv4q.Batch(pec, "Y0 Z1 Z2", 13, 8, seed=1, gains=(1, 3), calibration=0, checks=8)
    data, (runs,) = inner(batch), route(batch)
    is_check = data.items[0].is_check
    k = np.asarray(data.k)
    assert k[data.gain_numbers == 1].any(axis=1).all() and not k[data.gain_numbers == 0].any()
    for row, (twirled, flips) in zip(k, itertools.compress(runs, ~is_check), strict=True):
        plain = instance(case, row, when)
        plain.rx(np.pi / 2, 0)
        expected = probabilities(plain, batch.qubits)
        np.testing.assert_allclose(probabilities(twirled, batch.qubits, flips), expected, atol=1e-5)

    term, tables = pauli_table([((0, "Y"), (1, "Z"), (2, "Z"))], 3), layer_tables(inner(pec).circuit)
    signs = (-1.0) ** np.bitwise_count(np.arange(8))
    for gates, (twirled, flips) in zip(
        data.check_gates("YZZ"), itertools.compress(runs, is_check), strict=True
    ):
        (answer,) = follow_paths(tables, gates[None], np.zeros(1, int), term).answers
        assert abs(answer) == 1
        assert probabilities(twirled, batch.qubits, flips) @ signs == pytest.approx(answer, abs=1e-4)


@pytest.mark.parametrize("when", ["before", "after"])
def test_a_checks_cliffords_take_up_its_insertions_on_the_right_side_of_the_layer(when):
    case = random_case(3, qubits=3, rate=0.3)
    noisy_circuit = inner(cv4q.PEC(case.circuit(), cv4q.Noise(case.noise, when)))
    gains, rng = Gains.checked((1, 4)), np.random.default_rng
    plain = rng(1).integers(24, size=(5, len(case.steps), 3), dtype=np.uint8)
    k = np.asarray(draw_insertions(noisy_circuit, gains, 5, rng(2)))
    assert k.any()

    def with_cliffords(gates):
        singles = [[(UnitaryGate(CLIFFORDS[gate]), [q]) for q, gate in enumerate(gap)] for gap in gates]
        return replace(case, steps=list(zip(singles, [layer for _, layer in case.steps], strict=True)))

    for before, after, row in zip(
        plain, amplified_checks(noisy_circuit, gains, plain, rng(2)), k, strict=True
    ):
        expected = instance(with_cliffords(before), row, when)
        assert Operator(with_cliffords(after).circuit()).equiv(Operator(expected))


def test_a_batch_is_the_same_when_saved_loaded_and_returned_in_any_order(tmp_path):
    batch, path = drawn(), tmp_path / "batch.nc"
    expected = batch.estimate(rehearsal := batch.simulate(seed=2))
    assert_right(expected, EXACT, 0.05)
    results = rehearsed_results(batch, rehearsal)
    batch.save(path)
    for job in (2, 0, 1):
        loaded = cv4q.Batch.load(path)
        loaded.add(results[job], job)
        loaded.save(path)
    loaded = cv4q.Batch.load(path)
    assert loaded.gains == (1, 2) and "gains=(1, 2)" in repr(loaded) and loaded.to_json()["gains"] == [1, 2]
    estimate = loaded.estimate()
    assert (*estimate.value, *estimate.stderr) == pytest.approx((*expected.value, *expected.stderr))


def test_tagged_circuits_may_come_back_shuffled():
    batch = cv4q.Batch(PEC, ZS, 40, 16, seed=1, gains=(1, 2), checks=0, calibration=0)
    results = list(SamplerV2(seed=1).run(batch.circuits(), shots=16).result())
    shuffled = [results[place] for place in np.random.default_rng(1).permutation(len(results))]
    with pytest.warns(cv4q.ReliabilityWarning, match="One gain has only 16 instances"):
        in_order, out_of_order = batch.estimate(results), batch.estimate(shuffled)
    np.testing.assert_array_equal(in_order.amplified, out_of_order.amplified)


@pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
def test_an_estimate_takes_the_jobs_that_are_back():
    batch = drawn()
    results = rehearsed_results(batch, rehearsal := batch.simulate(seed=2))
    batch.add(results[1], 1)
    with pytest.warns(cv4q.ReliabilityWarning, match="200 of the batch's 600 instances"):
        part = batch.estimate()
    assert_right(part, EXACT, 0.08)
    assert part.value == pytest.approx(batch.estimate(rehearsal, jobs=[1]).value)
    assert np.all(part.amplified_stderr > 1.2 * batch.estimate(rehearsal).amplified_stderr)


def test_a_job_with_too_few_instances_at_one_gain_is_refused():
    batch = drawn(30, checks=0, calibration=0, job_shots=6 * 32)
    with pytest.raises(ValueError, match=r"too few instances at the gain 2 for an error bar: 2"):
        batch.estimate(batch.simulate(seed=1), jobs=[0])


@pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
def test_each_round_is_corrected_for_the_device_that_it_met(tmp_path):
    batch = drawn()
    batch.extend(1201, seed=1)
    batch.save(tmp_path / "batch.nc")
    batch = cv4q.Batch.load(tmp_path / "batch.nc")
    as_modelled = rehearsed_results(batch, batch.simulate(seed=2))
    noisier = rehearsed_results(batch, batch.simulate(chain(3, 2, scale=6).noise, readout=0.03, seed=3))
    for job in batch.jobs:
        batch.add(as_modelled[job] if job < 3 else noisier[job], job)
    first, both = batch.estimate(jobs=range(3)), batch.estimate()
    assert_right(first, EXACT, 0.05)
    assert_right(both, EXACT, 0.04)
    assert both.instances == batch.instances == 1801 and both.gains[:, 0] == pytest.approx(
        [5 / 3] * 3, abs=0.3
    )


@pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
def test_post_selection_is_right_unless_it_depends_on_the_insertions():
    batch, rng = drawn(job_shots=10**6), np.random.default_rng(3)
    (result,) = rehearsed_results(batch, batch.simulate(seed=2))
    masks = [rng.random(bits.shape[:2]) < rng.random((len(bits), 1)) for bits in result]
    spoiled = [np.where(mask[..., None], bits, True) for bits, mask in zip(result, masks, strict=True)]
    assert_right(batch.estimate(spoiled, keep=masks), EXACT, 0.07)

    data = inner(batch)
    instances = np.flatnonzero(~data.items[0].is_check)
    masks[0][instances[np.any(data.k, axis=1)], 2:] = False
    with pytest.warns(cv4q.ReliabilityWarning, match="depends on the insertions"):
        assert np.all(batch.estimate(spoiled, keep=masks).stderr > 0.5)
    masks[0][instances[data.gain_numbers == 1]] = False
    with pytest.raises(ValueError, match="keeps no shot at one of the gains"):
        batch.estimate(spoiled, keep=masks)


@pytest.mark.parametrize("runner", [IBMSampler, Executor])
def test_a_run_in_ibms_local_mode_is_right(runner, tmp_path):
    """Readout errors, a coherent error that only a twirl tames, and a model with 70% of the noise."""
    logical = cv4q.ising(2, 6, h=0.15, J=0.4)
    circuit = transpile(logical, basis_gates=["rz", "sx", "x", "cz"], optimization_level=1)
    device, noise = noisy_device(circuit, cv4q.Batch.boxes(circuit), share=0.7)
    device.set_options(method="density_matrix")
    pec, labels = cv4q.PEC(circuit, noise), ["Z0", "Z0 Z1"]
    batch = cv4q.Batch(pec, labels, 100, 256, seed=1, gains=(1, 2), calibration=30, checks=40)
    runner = runner(device)
    runner.options.simulator.seed_simulator = 5
    batch.submit(runner, tmp_path / "batch.nc")
    estimate, truth = cv4q.Batch.load(tmp_path / "batch.nc").estimate(), exact(logical, labels)
    assert_right(estimate, truth, 0.06)
    assert abs(estimate.raw[0] - truth[0]) > 3.5 * estimate.stderr[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gains": ()}, "gains"),
        ({"gains": 2}, "2 to 10 gains, not 1"),
        ({"gains": range(1, 12)}, "2 to 10 gains, not 11"),
        ({"gains": (0.5, 1)}, "each must be from 1"),
        ({"gains": (1, 101)}, "to 100"),
        ({"gains": (1, 2, 1)}, "a gain twice"),
        ({"gains": (1, np.nan)}, "gains"),
        ({"gains": (1, 2j)}, "gains"),
        ({"gains": "12"}, "gains"),
        ({"gains": [[1, 2], [3, 4]]}, "gains"),
        ({"instances": 12}, r"instances is 12, but an error bar at each of the gains \(1, 2\) needs"),
    ],
    ids=str,
)
def test_refused_gains(options, message):
    with pytest.raises(ValueError, match=message):
        drawn(**options)


def test_a_batch_with_gains_never_passes_for_pecs_nor_the_reverse(tmp_path):
    batch, plain = drawn(), drawn(gains=None)
    with pytest.raises(ValueError, match="no draws from the QPD"):
        PEC.simulate(batch.k)
    with pytest.raises(ValueError, match="its only method is 'extrapolate', not 'surrogate'"):
        batch.estimate(batch.simulate(seed=1), "surrogate")
    with pytest.raises(ValueError, match="This batch has PEC's instances"):
        plain.estimate(plain.simulate(seed=1), "extrapolate")
    with pytest.raises(ValueError, match="without scales"):
        cv4q.Batch(cv4q.PEC(CASE.circuit(), CASE.noise, scales=0.5), ZS, gains=(1, 2))
    with pytest.raises(ValueError, match="nothing to extrapolate"):
        cv4q.Batch(PEC, "III", gains=(1, 2))
    with pytest.raises(ValueError, match="instances is 8"):
        batch.extend(8)
    assert plain.gains == ()

    batch.save(path := tmp_path / "batch.nc")
    for other in (plain, drawn(gains=(1, 2 + 1e-9))):  # the second even draws the same insertions
        with pytest.raises(ValueError, match=r"It holds another batch\."):
            other.save(path)
        with pytest.raises(ValueError, match="rehearsal of the batch"):
            batch.estimate(other.simulate(seed=1))
    assert cv4q.Batch.load(path).gains == (1, 2)


def test_a_batch_with_gains_in_an_estimators_folder_is_extrapolated(tmp_path):
    pubs = sweep([0.4])
    (path,) = quick(SamplerV2(seed=1), folder=tmp_path).run(pubs).result()[0].metadata["files"]
    pec = cv4q.PEC(pubs[0][0].assign_parameters([0.4]), [{"X0": 0.1}])
    batch = cv4q.Batch(pec, "Z0", 400, 64, seed=1, gains=(1, 2), checks=0)
    batch.add(rehearsed_results(batch, batch.simulate(seed=2))[0])
    path.unlink()
    batch.save(path)
    (estimate,) = quick(SamplerV2(seed=1), folder=tmp_path).run(pubs).result()[0].metadata["estimates"]
    assert estimate.method == "extrapolate"
    assert_right(estimate, np.cos(0.4), 0.05)
