"""The corrected estimate, on simulated devices that keep to their noise model or leave it."""

import copy
import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import cv4q
from cv4q.public import inner
from cv4q.quantum.shots.measurements import Shots
from cv4q.statistics.methods import METHODS
from support import departing_devices as devices
from support.departing_devices import as_noise, replicate, scaled, scores, with_instances, with_warnings

pytestmark = pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
MEAN_Z = {f"Z{qubit}": 0.25 for qubit in range(4)}


@cache
def chain(rate=2e-3, h=0.3, scales=None):
    circuit = cv4q.ising(4, 2, h=h, J=0.4)
    return devices.Case(circuit, cv4q.PEC(circuit, cv4q.Noise.uniform(rate, rate / 2), scales), MEAN_Z)


def rehearsed(case, noise=None, checks=250, seed=1, **device):
    batch = cv4q.Batch(case.pec, case.observable, 1000, 64, seed, checks=checks)
    return batch, batch.simulate(noise, seed=seed, **device)


def in_errors(found, exact):
    return abs(found.value - exact) / found.stderr


def with_rate(pec, label, rate):
    """The model's noise, and one more generator in the first type of layer."""
    first, *others = inner(pec).channels
    pauli = tuple((int(factor[1:]), factor[0]) for factor in label.split())
    rates = dict(zip(first.paulis, first.rates, strict=True)) | {pauli: rate}
    return as_noise([replace(first, paulis=tuple(rates), rates=tuple(rates.values())), *others])


def with_check_bits(rehearsal, change):
    measured = rehearsal._measurements
    checks = {
        letters: given._replace(shots=Shots.of(change(given.shots.outcomes), given.shots.qubits))
        for letters, given in measured.checks.items()
    }
    return replace(rehearsal, _measurements=replace(measured, checks=checks))


@pytest.mark.parametrize(
    ("case", "device"),
    [
        (devices.energy, "departed"),
        (devices.parity, "changes"),
        (chain, "keeps"),
    ],
)
def test_the_error_bar_covers_replicates_each_on_a_new_device(case, device):
    """60 runs: a coverage of 0.95 is over 0.83, and an error bar within 30%, at 3.5 standard errors."""
    case = case()
    runs = [replicate(case, seed, device, instances=400, checks=100) for seed in range(60)]
    for score in scores([found for found, _ in runs], *case.exact()):
        assert score.covered > 0.83
        assert 0.7 < score.bar / score.error < 1.4
        assert abs(score.bias) < 0.6 * score.error
    if device == "keeps":
        corrections = [found.correction for found, _ in runs]
        assert abs(np.mean(corrections)) < 4 * np.std(corrections) / 60**0.5
        assert [warning for _, warnings in runs for warning in warnings] == []


@pytest.fixture(scope="module")
def six_times_the_noise():
    case = chain(rate=1e-3)
    return case, *rehearsed(case, scaled(case.pec, 6), **devices.SPAM)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_wrong_without_the_correction_and_right_with_it(six_times_the_noise, method):
    case, batch, rehearsal = six_times_the_noise
    found, _ = with_warnings(batch.estimate, rehearsal, method)
    plain, warnings = with_warnings(batch.estimate, rehearsal, method, correct=False)
    assert in_errors(found, case.exact()[0]) < 3.5 < 6 < in_errors(plain, case.exact()[0])
    assert found.value - found.correction == pytest.approx(plain.value)
    assert 0 < found.correction_stderr < found.stderr
    assert (plain.correction, plain.trusts_model, found.trusts_model) == (0, True, False)
    assert sum("correction that was left out" in warning for warning in warnings) == 1
    assert (
        in_errors(replace(found, value=found.basic_value, variance=found.basic_variance), case.exact()[0])
        < 3.5
    )


def test_each_term_is_corrected_and_still_has_seven_fields():
    case = chain()
    batch, rehearsal = rehearsed(case, with_rate(case.pec, "X1", 0.08))
    found, exact = batch.estimate(rehearsal), case.exact()[1]
    assert all(in_errors(term, exact[term.pauli]) < 3.5 for term in found.terms)
    assert sum(term.coefficient * term.correction for term in found.terms) == pytest.approx(found.correction)
    assert sum(term.share for term in found.terms) == pytest.approx(1)
    _, hit, _, far = found.terms
    # The first type of layer runs four times, and the generator flips Z1 in nearly all paths.
    assert (hit.signal, far.signal) == pytest.approx((np.exp(-8 * 0.078), 1), abs=0.03)
    assert hit.stderr > 1.5 * far.stderr > far.correction_stderr > 0
    assert len(tuple(hit)) == 7
    assert pickle.loads(pickle.dumps(hit)).signal == copy.deepcopy(hit).signal == hit.signal
    assert f"({found.value - found.correction:.4f} before the correction)" in str(found)

    worst = max(found.departures, key=lambda departure: departure.change / departure.stderr)
    assert [departure.qubit for departure in found.departures] == [0, 1, 2, 3]
    assert worst.qubit == 1
    assert sum(d.modelled for d in found.departures) == pytest.approx(inner(case.pec).sites.rates.sum())


def test_a_generator_that_the_model_lacks_is_corrected():
    case = chain(rate=0)
    batch, rehearsal = rehearsed(
        case,
        as_noise(
            [replace(c, paulis=(((1, "X"), (2, "Y")),), rates=(0.02,)) for c in inner(case.pec).channels]
        ),
    )
    found = batch.estimate(rehearsal)
    assert in_errors(found, case.exact()[0]) < 3.5
    assert found.correction > 10 * found.stderr


def test_the_instances_shots_never_enter_the_fit():
    case = chain()
    batch, rehearsal = rehearsed(case, scaled(case.pec, 2))
    other = with_instances(rehearsal, batch, chain(h=0.9).pec, seed=2)
    first, (second, _) = batch.estimate(rehearsal), with_warnings(batch.estimate, other)
    assert first.departures == second.departures
    assert [term.signal for term in first.terms] == [term.signal for term in second.terms]


@pytest.mark.parametrize("method", ["surrogate", "lightcone"])
def test_the_estimate_follows_a_device_that_runs_another_angle(method):
    """With three times the model's noise. It goes all the way, within 4% of the distance."""
    case, actual = chain(), chain(rate=6e-3, h=0.6)
    batch = cv4q.Batch(case.pec, MEAN_Z, 8000, 64, seed=1, checks=1000)
    rehearsal = with_instances(batch.simulate(scaled(case.pec, 3), seed=2), batch, actual.pec, seed=3)
    found, warnings = with_warnings(batch.estimate, rehearsal, method)
    meant, run = case.exact()[0], actual.exact()[0]
    assert (found.value - meant) / (run - meant) == pytest.approx(1, abs=0.04)
    assert in_errors(found, run) < 3
    assert any("miscalibrated angle" in warning for warning in warnings) == (method == "surrogate")
    # Only the surrogate is a full simulation, and so knows how far that is from the circuit that was meant.
    assert (in_errors(found, meant) < 1) == (method == "surrogate")


@pytest.mark.parametrize("method", ["surrogate", "lightcone"])
def test_a_device_that_erases_everything_gives_no_term_a_small_error_bar(method):
    case = chain()
    batch, rehearsal = rehearsed(case, scaled(case.pec, 20))
    with pytest.warns(cv4q.ReliabilityWarning, match="lost the terms Z0, Z1, Z2, Z3, on qubits 0, 1, 2, 3"):
        found = batch.estimate(rehearsal, method)
    assert min(found.stderr, *(term.stderr for term in found.terms)) > 0.5
    assert all(term.signal < 0.25 and abs(term.value) < 0.25 for term in found.terms)
    assert found.correction == 0


def test_a_dead_qubit_is_named_and_the_sum_without_it_is_precise():
    case = chain()
    batch, rehearsal = rehearsed(case, with_rate(case.pec, "X3", 2.0))
    with pytest.warns(cv4q.ReliabilityWarning, match="lost the term Z3, on qubit 3"):
        assert batch.estimate(rehearsal).stderr > 0.5 / 4
    with pytest.warns(cv4q.ReliabilityWarning) as seen:
        batch.estimate(rehearsal, correct=False)
    assert any("lost the term Z3" in str(warning.message) for warning in seen)
    others, exact = batch.estimate(rehearsal, observables={"Z0": 1, "Z1": 1}), case.exact()[1]
    assert in_errors(others, exact["Z0"] + exact["Z1"]) < 3.5
    assert others.stderr < 0.03


def test_a_qubit_that_cannot_be_read_does_not_stop_the_estimate_of_the_others():
    case = chain()
    batch, rehearsal = rehearsed(case, scaled(case.pec, 2), readout=[(0.01, 0.02)] * 3 + [(0.5, 0.5)])
    assert in_errors(batch.estimate(rehearsal, observables="Z1"), case.exact()[1]["Z1"]) < 3.5


def test_what_scales_leave_is_no_change():
    """The value is that of a device which keeps to the model, with its bias."""
    case = chain(rate=4e-3, scales=0.5)
    batch, kept = rehearsed(case, checks=0)
    biased = batch.estimate(kept)
    batch, rehearsal = rehearsed(case, scaled(case.pec, 2))
    found = batch.estimate(rehearsal)
    assert abs(found.value - biased.value) < 3.5 * np.hypot(found.stderr, biased.stderr)
    assert in_errors(found, case.exact()[0]) > 8


def test_a_calibration_that_checks_share_adds_next_to_nothing():
    case, errors = chain(rate=1e-4), {}
    for checks in (0, 1000):
        batch = cv4q.Batch(case.pec, "Z1", 4000, 64, seed=1, calibration=30, checks=checks)
        found = batch.estimate(batch.simulate(readout=(0.02, 0.1), seed=2))
        assert in_errors(found, case.exact()[1]["Z1"]) < 3.5
        errors[checks] = found.stderr
    assert errors[1000] < errors[0] / 3


@pytest.mark.parametrize("when", ["before", "after"])
def test_old_shots_are_analysed_under_a_later_noise_model(when):
    case, later = chain(), cv4q.Noise.uniform(7e-3, 2e-3, when)
    k = case.pec.qpd.sample(2000, seed=1)
    shots = {"z": case.pec.simulate(k, shots=64, seed=2, noise=later)}
    with pytest.warns(cv4q.ReliabilityWarning, match="contradict the surrogate, which is a full simulation"):
        plain = case.pec.estimate(k, shots, MEAN_Z)
    found = case.pec.estimate(k, shots, MEAN_Z, noise=later)
    assert in_errors(found, case.exact()[0]) < 3.5 < 20 < in_errors(plain, case.exact()[0])
    assert found.trusts_model
    assert "trusting the noise model" in str(found)
    assert found.correction_stderr < found.stderr / 4
    same, _ = with_warnings(case.pec.estimate, k, shots, MEAN_Z, noise=scaled(case.pec, 1))
    assert (same.value, same.stderr) == pytest.approx((plain.value, plain.stderr))


def test_a_later_noise_model_serves_gates_that_are_no_cliffords():
    circuit = QuantumCircuit(2)
    circuit.rx(0.5, [0, 1])
    circuit.rzz(0.4, 0, 1)
    circuit.rx(0.3, 0)
    case = devices.Case(circuit, cv4q.PEC(circuit, cv4q.Noise.uniform(0.005, 0.002)), {"Z0": 1.0})
    k, later = case.pec.qpd.sample(2000, seed=1), scaled(case.pec, 4)
    found = case.pec.estimate(
        k, {"z": case.pec.simulate(k, shots=64, seed=2, noise=later)}, "Z0", noise=later
    )
    assert in_errors(found, case.exact()[0]) < 3.5 < found.correction / found.stderr


@pytest.mark.parametrize("believed", [3, 5])
def test_with_checks_a_later_model_is_only_where_the_fit_starts(believed):
    case = chain()
    batch, rehearsal = rehearsed(case, scaled(case.pec, 3))
    found, alone = batch.estimate(rehearsal, noise=scaled(case.pec, believed)), batch.estimate(rehearsal)
    assert abs(found.value - alone.value) < found.stderr
    assert in_errors(found, case.exact()[0]) < 3.5


def test_a_correction_that_does_not_matter_is_left_out_in_silence():
    batch, rehearsal = rehearsed(chain())
    assert batch.estimate(rehearsal, correct=False).terms[0].signal == pytest.approx(1, abs=0.02)


def test_checks_that_no_pauli_noise_explains_widen_the_error_bar():
    """Qubit 0 reads the opposite in every fourth check, as after a gate that some twirls make go wrong."""
    case = chain()
    batch, rehearsal = rehearsed(case)

    def spoilt(bits):
        bits = bits.copy()
        bits[::4, :, 0] ^= True
        return bits

    with pytest.warns(
        cv4q.ReliabilityWarning, match="No local Pauli noise explains the checks of the term Z0"
    ):
        found = batch.estimate(with_check_bits(rehearsal, spoilt))
    assert in_errors(found.terms[0], case.exact()[1]["Z0"]) < 2


def test_a_term_that_the_checks_cannot_see_is_named_and_still_covered():
    """They were made for Z0, which leaves a product of distant qubits to chance."""
    circuit = cv4q.ising(8, 1, h=0.3, J=0.4)
    label = "Z0 Z2 Z3 Z4 Z5 Z6 Z7"
    case = devices.Case(circuit, cv4q.PEC(circuit, cv4q.Noise.uniform(1e-3, 5e-4)), {label: 1.0})
    batch = cv4q.Batch(
        case.pec, ["Z0", "Z1", "Z2", "Z3", "Z4", "Z5", "Z6", "Z7"], 1000, 64, seed=1, checks=30
    )
    rehearsal = batch.simulate(scaled(case.pec, 2), seed=2)
    measured = rehearsal._measurements
    ((letters, checks),) = measured.checks.items()
    unread = Shots.of(checks.shots.outcomes, checks.shots.qubits, np.arange(30)[:, None] < np.full(64, 2))
    sparse = replace(measured, checks={letters: checks._replace(shots=unread)})
    found, warnings = with_warnings(
        batch.estimate, replace(rehearsal, _measurements=sparse), observables=label
    )
    assert [warning[:32] for warning in warnings] == [
        "A basis has only 2 checks, so th",
        "The checks cannot see the term Z",
    ]
    assert in_errors(found, case.exact()[0]) < 2
    assert found.stderr > 2 * batch.estimate(rehearsal, observables=label).stderr


def test_a_circuit_without_layers_an_idle_qubit_and_a_constant_are_taken():
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, 0)
    batch = cv4q.Batch(
        cv4q.PEC(circuit, cv4q.Noise.uniform()), ["X0", {"": 2.0}, "Z0"], 400, seed=1, checks=100
    )
    found = batch.estimate(batch.simulate(preparation=0.03, readout=0.01, seed=2))
    assert np.all(np.abs(found.value - [np.sin(0.8), 2, np.cos(0.8)]) <= 3.5 * found.stderr)
    assert found.correction.shape == (3,)
    assert found.correction[1] == found.stderr[1] == 0


def test_strong_drift_is_averaged_without_a_diagnostic():
    """For half of the job, qubit 1 keeps under half of its signal."""
    case, rng = chain(), np.random.default_rng(1)
    bad = inner(cv4q.PEC(case.circuit, with_rate(case.pec, "X1", 0.1))).channels
    batch = cv4q.Batch(case.pec, MEAN_Z, 1000, 64, seed=1, checks=250)
    found, warnings = devices.on_changing_device(batch, [inner(case.pec).channels, bad], rng, 256)
    assert in_errors(found, case.exact()[0]) < 3.5
    assert found.stderr < 0.02
    assert [warning for warning in warnings if "differ from the others" not in warning] == []


def test_paths_that_no_local_noise_tells_apart_widen_the_error_bar():
    """A generator on all qubits flips some paths and spares their neighbours."""
    case = devices.ansatz(6)
    batch = cv4q.Batch(case.pec, case.observable, 400, 256, seed=1, checks=1000)
    found, warnings = with_warnings(
        batch.estimate, batch.simulate(with_rate(case.pec, "X0 Y1 Z2 X3 Y4 Z5", 0.15), seed=2)
    )
    assert any("No local Pauli noise explains" in warning for warning in warnings)
    assert all(in_errors(term, case.exact()[1][term.pauli]) < 3 for term in found.terms)


def test_a_backends_reported_errors_are_too_rough_to_correct_by():
    backend = FakeManilaV2()
    pec = cv4q.PEC(transpile(cv4q.ising(2, 1), backend, initial_layout=[0, 1]), cv4q.Noise.uniform(1e-3))
    rough = cv4q.Noise.from_backend(backend)
    unchecked, checked = (cv4q.Batch(pec, "Z0", 200, seed=1, checks=checks) for checks in (0, 50))
    with pytest.raises(ValueError, match="too rough to correct by"):
        unchecked.estimate(unchecked.simulate(seed=2), noise=rough)
    # Checks only start their fit from it.
    assert not with_warnings(checked.estimate, checked.simulate(seed=2), noise=rough)[1]


def test_a_warning_about_several_observables_names_them_all():
    case = chain()
    batch = cv4q.Batch(case.pec, ["Z0", "Z1", "Z2"], 1000, 64, seed=1, checks=250)
    result = batch.simulate(cv4q.Noise.uniform(0.01, 0.004), seed=2)
    _, (warning,) = with_warnings(batch.estimate, result, correct=False)
    assert "observable 0 (and likewise of 1 to 2)" in warning
