"""Extrapolation of rehearsed batches. Qiskit's state vector and Aer's density matrix are the judges."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import cv4q
from cv4q.public import inner
from cv4q.quantum.extrapolation.estimate import Extrapolation, split_into_rounds
from support.gain_cases import assert_right, chain, each_z, exact, pec_of, uneven_noise, z_values
from support.small_circuits import ghz

pytestmark = pytest.mark.filterwarnings(
    "error::cv4q.ReliabilityWarning", "error::RuntimeWarning", "ignore:An observable lies on"
)

CASE = chain()
PEC, ZS = pec_of(CASE), each_z(4)
EXACT = exact(CASE.circuit(), ZS)
POOR = 4  # a budget at which the surrogate is far off


def batch_of(pec=PEC, observables=ZS, **options):
    return cv4q.Batch(pec, observables, 400, 64, **{"seed": 1, "gains": (1, 2), "checks": 100} | options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"checks": 0},
        {"calibration": 0},
        {"checks": 0, "calibration": 0},
        {"gains": (1.5, 3)},
        {"gains": (3, 1, 2)},
        {"gains": (1, 5)},
    ],
    ids=str,
)
def test_the_measured_curve_is_aers_and_the_value_is_exact(options):
    batch = batch_of(**options)
    rehearsal = batch.simulate(readout=None if "calibration" in options else (0.02, 0.06), seed=2)
    for terms in (POOR, None):
        estimate = batch.estimate(rehearsal, terms=terms)
        assert_right(estimate, EXACT, 0.15 if terms else 0.06)
        assert np.all(np.abs(estimate.amplified - z_values(batch.gains)) < 4 * estimate.amplified_stderr)
        assert np.all(estimate.extrapolation_stderr <= estimate.stderr)
        assert estimate.gains == pytest.approx(np.tile(batch.gains, (4, 1)), abs=0.5)  # 100 checks: ±0.15
    assert estimate.classical == pytest.approx(EXACT)
    assert (estimate.method, estimate.trusts_model) == ("extrapolate", "checks" in options)
    np.testing.assert_array_equal(estimate.raw, estimate.amplified[:, 0] if batch.gains[0] == 1 else np.nan)


def test_the_shots_improve_on_a_poor_surrogate_and_on_the_raw_values():
    batch = cv4q.Batch(PEC, ZS, 3000, 64, seed=1, gains=(1, 2))
    estimate = batch.estimate(batch.simulate(seed=2), terms=POOR)
    error, of_classical, of_raw = (
        np.linalg.norm(values - EXACT) for values in (estimate.value, estimate.classical, estimate.raw)
    )
    assert error < min(of_classical, of_raw) / 2


def test_checks_find_a_device_with_more_noise_and_leaving_them_out_warns():
    batch = cv4q.Batch(PEC, ZS, 1000, 128, seed=1, gains=(1, 2))
    rehearsal = batch.simulate(uneven_noise(4, 2.5), seed=2)
    estimate = batch.estimate(rehearsal)
    assert_right(estimate, EXACT, 0.04)
    assert estimate.gains == pytest.approx(np.tile([2.5, 3.5], (4, 1)), abs=0.4)
    with pytest.warns(cv4q.ReliabilityWarning, match="correction"):
        before = batch.estimate(rehearsal, correct=False)
    assert np.abs((before.value - EXACT) / before.stderr).max() > 5
    assert estimate.value - estimate.correction == pytest.approx(before.value)
    assert before.trusts_model and not before.correction.any()


@pytest.mark.parametrize("checks", [0, 100])
def test_a_later_noise_model_corrects_the_value(checks):
    """It has other rates, and a generator that the batch's model lacks."""
    later = [layer | {"IXXI": 0.01} for layer in uneven_noise(4, 2.5, seed=5)]
    batch = batch_of(checks=checks)
    estimate = batch.estimate(batch.simulate(later, seed=2), noise=later)
    assert_right(estimate, EXACT, 0.08)
    assert np.abs(estimate.correction / estimate.stderr).max() > 3
    assert estimate.trusts_model == (not checks)


def test_sums_with_constants_in_several_bases_are_the_sums_of_their_terms():
    labels, coefficients = ["Z1", "Y1", "X0 X1", "Z2 Z3"], np.array([2, -1, 0.5, 1e-3])
    total = SparsePauliOp(["IIZI", "IIYI", "IIXX", "ZZII", "IIII"], [*coefficients, 7])
    batch = batch_of(observables=[*labels, total, SparsePauliOp("IIII", 3)])
    estimate = batch.estimate(batch.simulate(readout=0.02, seed=2), terms=16)
    truth = exact(CASE.circuit(), labels)
    assert_right(estimate, [*truth, coefficients @ truth + 7, 3], 0.2)
    for numbers in (estimate.value, estimate.classical, estimate.amplified):
        assert numbers[4] == pytest.approx(coefficients @ numbers[:4] + 7)
        assert numbers[5] == pytest.approx(3)
    covariance = estimate.covariance
    assert np.diag(covariance) == pytest.approx(estimate.variance)
    assert covariance[4, :5] == pytest.approx(coefficients @ covariance[:4, :5])
    assert sum(term.share for term in estimate.terms[4]) == pytest.approx(1)
    assert estimate.to_xarray().amplified.shape == (6, 2)


def test_one_observable_gives_floats():
    batch = batch_of(observables="Z1")
    estimate = batch.estimate(batch.simulate(seed=2))
    assert_right(estimate, EXACT[1], 0.05)
    assert isinstance(estimate.classical, float) and isinstance(estimate.extrapolation_stderr, float)
    assert estimate.gains.shape == estimate.amplified.shape == (2,)
    assert "the surrogate alone gives" in str(estimate)


def without_layers():
    circuit = QuantumCircuit(4)
    circuit.ry(0.9, [0, 1])
    return circuit


def with_idle_qubits():
    circuit = without_layers()
    for _ in range(4):
        circuit.cx(0, 1), circuit.rx(0.3, 0), circuit.barrier()
    return circuit


@pytest.mark.parametrize("checks", [0, 100])
@pytest.mark.parametrize(
    ("circuit", "noise", "labels"),
    [
        (ghz(4), cv4q.Noise.uniform(0.01, 0.003), ["X0 X1 X2 X3", "Z0 Z3", "Z1"]),
        (without_layers(), cv4q.Noise.uniform(0.01), ["Z0", "X1", "Z3"]),
        (with_idle_qubits(), [{"X0": 0.02, "X3": 0.03, "Y1 Y2": 0.01}], ["Z0", "Z2", "Z3", "Z1 Z3"]),
        (CASE.circuit(), cv4q.Noise.uniform(), ZS),
        (CASE.circuit(), uneven_noise(4, 0), ZS),
        (CASE.circuit(), cv4q.Noise(CASE.noise, "after"), ["Z1", "Y2"]),
    ],
    ids=["Clifford", "no layers", "idle qubits", "no noise", "rates of 0", "noise after"],
)
def test_unusual_circuits_and_noise(circuit, noise, labels, checks):
    batch = batch_of(cv4q.PEC(circuit, noise), labels, checks=checks)
    assert_right(batch.estimate(batch.simulate(seed=2), terms=64), exact(circuit, labels), 0.08)


def test_checks_find_the_noise_of_a_device_whose_model_has_none():
    """Nothing is inserted, so both gains measure the same."""
    batch = batch_of(cv4q.PEC(CASE.circuit(), uneven_noise(4, 0)))
    assert_right(batch.estimate(batch.simulate(CASE.noise, seed=2), terms=16), EXACT, 0.3)


@pytest.mark.parametrize("checks", [0, 100])
def test_a_stuck_qubit_loses_its_own_terms_only(checks):
    batch = batch_of(checks=checks)
    rehearsal = batch.simulate(readout=[(0.01, 0.01), (0, 1), (0.01, 0.01), (0.01, 0.01)], seed=2)
    with pytest.warns(cv4q.ReliabilityWarning, match="Z1"):
        estimate = batch.estimate(rehearsal)
    assert estimate.value[1] == 0 and estimate.stderr[1] > 0.5
    assert_right(estimate, EXACT, [0.06, 0.7, 0.06, 0.06])


def test_a_library_circuit_that_was_transpiled_for_a_device():
    logical = efficient_su2(4, reps=2)
    logical.assign_parameters(np.linspace(0.1, 0.9, logical.num_parameters), inplace=True)
    circuit = transpile(logical, FakeManilaV2(), initial_layout=[4, 3, 2, 1], seed_transpiler=1)
    observables = [SparsePauliOp(["ZZII", "IIZZ", "XYIX"]), SparsePauliOp("IIIZ")]
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(0.004, 0.001), pack=True)
    batch = batch_of(pec, [observable.apply_layout(circuit.layout) for observable in observables])
    truth = [Statevector(logical).expectation_value(observable).real for observable in observables]
    assert_right(batch.estimate(batch.simulate(readout=0.02, seed=2)), truth, 0.08)


def test_the_result_does_not_depend_on_the_threads():
    batch = batch_of(observables=[*ZS, "Z0 Z1", "Z1 Z2", "Z2 Z3"])
    data, rehearsal = inner(batch), batch.simulate(seed=2)
    rounds = split_into_rounds(data.k, data.gain_numbers, rehearsal._measurements)
    expected = batch.estimate(batch.simulate(seed=2, threads=2), terms=16)
    for threads in (1, 5):
        observables = list(data.observables.values())
        fit = Extrapolation(data.noisy_circuit, data.gains, rounds, observables, 16, threads=threads)
        np.testing.assert_array_equal(fit.estimate.value, expected.value)
        np.testing.assert_array_equal(fit.estimate.variance, expected.variance)


@pytest.mark.parametrize("checks", [0, 40])
def test_the_covariance_is_that_of_replicates(checks):
    """The surrogate is complete, so there is next to no bias. 40 replicates know a spread to 11%."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, 0)
    for _ in range(3):
        circuit.cx(0, 1), circuit.rx(0.2, 1), circuit.barrier()
    pec, labels, estimates = cv4q.PEC(circuit, [{"X0": 0.03, "Y1": 0.005}]), ["Z0", "Z1"], []
    for seed in range(40):
        batch = cv4q.Batch(pec, labels, 150, 32, seed=seed, gains=(1, 2), checks=checks, calibration=30)
        estimates.append(batch.estimate(batch.simulate(readout=0.03, seed=seed)))
    errors = np.array([estimate.value for estimate in estimates]) - exact(circuit, labels)
    covariance = np.mean([estimate.covariance for estimate in estimates], axis=0)
    for direction in np.array([[1, 0], [0, 1], [1, 1], [1, -1]]):
        ratio = np.sqrt(np.mean((errors @ direction) ** 2) / (direction @ covariance @ direction))
        assert 0.6 < ratio < 1.3, direction
    assert covariance[0, 1] > 0.2 * covariance[0, 0]
    curves = np.array([estimate.amplified for estimate in estimates])
    stated = np.mean([estimate.amplified_stderr for estimate in estimates], axis=0)
    assert curves.std(axis=0, ddof=1) == pytest.approx(stated, rel=0.35)
