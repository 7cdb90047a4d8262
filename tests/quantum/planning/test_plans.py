"""`cv4q.plan`: against variances that are known in closed form, and by following it."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.quantum.planning import check_trials, pilots
from cv4q.quantum.planning.costs import CheckVariance, Problem, Variance
from support import ROOT
from support.departing_devices import with_warnings
from support.plan_cases import rehearsed_plan

NOISE = cv4q.Noise.uniform(0.004, 0.002)


@pytest.fixture(params=["simulation", "models"])
def source(request, monkeypatch):
    if request.param == "models":
        monkeypatch.setattr(pilots, "_MAX_SIMULATION_COST", 0)
    return request.param


@pytest.fixture
def pauli_device(monkeypatch):
    """A rehearsal has no coherent errors, so the plans that it judges allow for none."""
    monkeypatch.setattr(check_trials, "_TWIRL_ALLOWANCE", 0)


def bell(angle, rate):
    """cos|00⟩ + sin|11⟩. The one site negates Z0 and Z1, which always agree."""
    circuit = QuantumCircuit(2)
    circuit.ry(angle, 0)
    circuit.cx(0, 1)
    return cv4q.PEC(circuit, [{"X0": rate}])


@pytest.mark.parametrize("method", ["basic", "lightcone", "surrogate"])
def test_the_shots_part_counts_terms_that_share_their_shots(source, method):
    plan = cv4q.plan(bell(0.8, 0.2), {"Z0": 1, "Z1": 2}, method=method, checks=False)
    assert plan.source == source and not plan.is_upper_bound
    assert plan.shot_variance == pytest.approx(9 * (math.exp(0.8) - math.cos(0.8) ** 2), rel=0.15)
    assert plan.instance_variance < 1e-3 * plan.shot_variance  # W·X is the same in every instance
    assert plan.seconds == pytest.approx(plan.instances * (plan.shots + 14) * 350e-6)


def test_the_instances_part(source):
    """The site is in the cone of Z0 Z1, but leaves it at 1. So W·X is ±γ, whatever the shots."""
    plan = cv4q.plan(bell(0.8, 0.2), "Z0 Z1", method="lightcone", checks=False)
    assert (plan.shots, plan.shot_variance) == (1, pytest.approx(0, abs=1e-9))
    assert plan.instances == pytest.approx((math.exp(0.8) - 1) / 0.01**2, rel=0.1)


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize(
    ("source", "method"),
    [("simulation", "cv2"), ("simulation", "surrogate"), ("models", "surrogate")],
    indirect=["source"],
)
def test_following_the_plan_gives_its_precision(source, method):
    """100 replicates give their spread an sd of 7%."""
    pec, energy = cv4q.PEC(cv4q.ising(4, 3, J=0.4), NOISE), {"Z0 Z1": 1, "Z1 Z2": 1, "Y1": 0.5, "Y2": 0.5}
    plan = cv4q.plan(pec, energy, 0.12, method=method, terms=4, checks=False)
    k = pec.qpd.sample(100 * plan.instances, seed=1)
    results = {b: pec.simulate(k, b, plan.shots, seed) for seed, b in enumerate(plan.bases, 2)}
    values = [
        pec.estimate(k[rows], {b: outcomes[rows] for b, outcomes in results.items()}, energy, method, 4).value
        for rows in np.split(np.arange(len(k)), 100)
    ]
    assert len(plan.bases) == 2 and np.std(values) == pytest.approx(0.12, rel=0.22)


def test_the_guards_minimum_and_the_calibration():
    pec = bell(0.8, 0.1)
    plan = cv4q.plan(pec, "Z0", 0.5, checks=False)
    assert (plan.instances, plan.shots) == (math.ceil(15.71 / pec.qpd.p[0, 1]), 1)
    # From 200 instances on, the floors allow for any sign.
    assert cv4q.plan(bell(0.8, 0.005), "Z0", 0.5, checks=False).instances == 200
    assert "reliable error bar" in str(plan)
    plain, misread = (
        cv4q.plan(bell(0.3, 0.01), "Z0", 0.001, readout=readout, checks=False) for readout in (None, 0.1)
    )
    assert plain.calibration == 0
    # A shot has the variance 1 − f²·Z², and one of the calibration Z²·(1 − f²), each divided by f².
    per_shot, per_calibration = (math.exp(0.04) / 0.64 - math.cos(0.3) ** 2), math.cos(0.3) ** 2 * 0.36 / 0.64
    total = misread.shots * (misread.instances + misread.calibration)
    assert total == pytest.approx((per_shot**0.5 + per_calibration**0.5) ** 2 / 0.001**2, rel=0.15)


def test_models_that_lose_their_terms_give_only_a_bound(monkeypatch):
    """An echo scrambles and returns to Z = 1, which a truncated model misses."""
    monkeypatch.setattr(pilots, "_MAX_SIMULATION_COST", 0)
    monkeypatch.setattr(pilots, "_MIN_BUDGET", 16)
    forward = cv4q.ising(8, 6, h=0.9, J=0.7)
    pec = cv4q.PEC(forward.compose(forward.inverse()), cv4q.Noise.uniform(0.0005))
    bound = cv4q.plan(pec, "Z4", terms=1, checks=False)
    assert bound.is_upper_bound and "at most" in str(bound) and "only an upper bound" in str(bound)
    monkeypatch.setattr(pilots, "_MAX_SIMULATION_COST", 2e9)  # enough for a small pilot
    simulated = cv4q.plan(pec, "Z4", terms=1, checks=False)
    assert simulated.source == "simulation" and simulated.seconds < bound.seconds


def test_the_terms_that_rule_the_cost():
    noise = [{f"X{q}": 0.2 if q == 17 else 0.004 for q in range(30)}] * 2
    plan = cv4q.plan(cv4q.PEC(cv4q.ising(30, 1), noise), {f"Z{q}": 1 for q in range(30)}, 0.1, checks=False)
    assert plan.ruling_terms[0][0] == "Z17" and plan.ruling_terms[0][1] > 0.3


@pytest.mark.parametrize("calibration", [None, Variance(0.001, 0.5)])
def test_no_choice_is_cheaper(calibration):
    problem = Problem(Variance(0.02, 3.0), calibration, bases=2, fewest=30, fitting=20)
    choice = problem.cheapest(0.02, 14)
    n, shots, j = np.meshgrid(np.arange(30, 1200, 5), np.arange(1, 200), np.arange(0, 300, 10), sparse=True)

    def variance(n, shots, j):
        extra = (0.001 + 0.5 / shots) / np.maximum(j, 1e-9) if calibration else 0
        return (0.02 + 3 / shots) * (n + 20) / n**2 + extra

    assert variance(choice.instances, choice.shots, choice.randomizations) <= 0.02**2
    cheapest = np.where(variance(n, shots, j) <= 0.02**2, (2 * n + j) * (14 + shots), np.inf).min()
    assert choice.cost == pytest.approx(cheapest, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"precision": 0}, "precision must be from"),
        ({"instance_cost": -1}, "instance_cost must be from 0"),
        ({"shot_seconds": math.nan}, "must be a finite number"),
        ({"method": "best"}, "Unknown method 'best'"),
        ({"checks": 250}, "checks must be True or False"),
        ({"readout": 2}, "readout is a probability"),
        ({"observable": {"I": 1}}, "0 terms to measure"),
        ({"observable": [["Z0"]]}, "An observable is"),
        ({"observable": ["I", {"I": 2}]}, "observables have 0 terms"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        cv4q.plan(bell(1, 0.1), **{"observable": "Z0"} | options)


def test_a_method_that_chooses_its_controls_pays_the_same_for_shots():
    """The instances' part rules this pilot, so the choices of `auto` could hide the shots' part."""
    pec = cv4q.PEC(cv4q.ising(4, 6), cv4q.read_noise(ROOT / "resources/noise/ibm_hanoi_4q.csv"))
    pairs = {f"Y{q} Y{q + 1}": 1 / 3 for q in range(3)}
    k = pec.qpd.sample(20_000, seed=1)
    x = [cv4q.expectation_values(pec.simulate(k, "y", 1, seed), pairs, "y") for seed in (2, 3)]
    expected = pec.qpd.gamma**2 * np.mean((x[0] - x[1]) ** 2) / 2
    for seed in range(3):
        assert cv4q.plan(pec, pairs, method="auto", seed=seed, checks=False).shot_variance == pytest.approx(
            expected, rel=0.12
        )


def test_no_choice_with_checks_is_cheaper():
    checks = CheckVariance(2e-4, 100, 0.7, Variance(0.2, 0.8 * 32), most_checks=1600, most_shots=128)
    choice = Problem(Variance(0.02, 3.0), None, bases=2, fewest=30, checks=checks).cheapest(0.02, 14)
    n, shots, m = np.meshgrid(np.arange(30, 1200, 5), np.arange(1, 200), np.arange(30, 400, 4), sparse=True)

    def variance(n, shots, m):
        return (0.02 + 3 / shots) / n + 2e-4 * ((0.2 + 0.8 * 32 / np.minimum(shots, 128)) * 100 / m) ** 0.7

    assert variance(choice.instances, choice.shots, choice.checks) <= 0.02**2
    cheapest = np.where(variance(n, shots, m) <= 0.02**2, 2 * (n + m) * (14 + shots), np.inf).min()
    assert choice.cost == pytest.approx(cheapest, rel=0.02)


def test_rehearsing_a_plan_with_checks_gives_its_precision(source, pauli_device):
    """40 replicates give the true error an sd of 11%."""
    circuit, energy = cv4q.ising(3, 2, h=0.4, J=0.5), SparsePauliOp(["IZZ", "ZZI", "YII"], [1, 1, 0.5])
    pec, options = cv4q.PEC(circuit, NOISE), {"readout": (0.02, 0.05)}
    plan, plain = (cv4q.plan(pec, energy, 0.03, checks=checks, **options) for checks in (True, False))
    assert (plan.source, plan.precision, plain.checks) == (source, 0.03, 0)
    runs = (plan.instances + plan.checks) * 2 + plan.calibration
    assert plain.seconds < plan.seconds == pytest.approx(runs * (plan.shots + 14) * 350e-6)
    assert f"{plan.checks:,} checks" in str(plan) and "noise model" in str(plain)
    assert "noise model" not in str(plan) and math.isnan(plan.noise_shift)
    values, errors = rehearsed_plan(pec, energy, plan, options, 40, np.random.default_rng(1))
    exact = Statevector(circuit).expectation_value(energy).real
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(0.03, rel=0.2)
    assert np.sqrt(np.mean((values - exact) ** 2)) == pytest.approx(0.03, rel=0.35)


@pytest.mark.parametrize(("source", "checks"), [("simulation", True), ("models", False)], indirect=["source"])
def test_a_list_is_planned_for_its_worst_observable(source, checks, pauli_device):
    """The second needs many instances and the third many shots. 8 rehearsals give a mean error bar to 6%."""
    pec = cv4q.PEC(cv4q.ising(3, 2, h=0.4, J=0.5), NOISE)
    observables = [{"": 1.0}, {"Z1": 1.5}, {"Y0": 2.0}, *({f"Z{q % 3}": 0.1 * q} for q in range(1, 9))]
    plan = cv4q.plan(pec, observables, 0.03, checks=checks, readout=0.01)
    assert (len(plan.bases), "Observable 2 costs most." in plan.notes) == (2, True)
    sizes = {"calibration": plan.calibration, "checks": plan.checks}
    batches = [cv4q.Batch(pec, observables, plan.instances, plan.shots, seed, **sizes) for seed in range(8)]
    variances = [batch.estimate(batch.simulate(readout=0.01, seed=1)).variance for batch in batches]
    assert np.sqrt(np.mean(variances, axis=0)).max() == pytest.approx(0.03, rel=0.2)


def test_a_plan_has_checks_enough_to_see_every_term():
    """After Clifford steps the terms compete for the same qubits, so each is certain in few checks."""
    pec = cv4q.PEC(cv4q.ising(12, 3, h=np.pi / 2, J=np.pi / 2), cv4q.Noise.uniform(1e-4))
    observables = [f"Z{qubit}" for qubit in range(12)]
    plan = cv4q.plan(pec, observables, 0.1, checks=True)

    def warnings(checks):
        batch = cv4q.Batch(pec, observables, plan.instances, 64, seed=1, calibration=0, checks=checks)
        return [w for w in with_warnings(batch.estimate, batch.simulate(seed=2))[1] if "cannot see" in w]

    assert (plan.checks > 40, warnings(plan.checks), len(warnings(8))) == (True, [], 1)


def test_a_plan_with_checks_allows_for_the_spread_of_twirls():
    """Under Pauli noise this circuit's instances have no spread, and any number of shots would do."""
    plan, gamma = cv4q.plan(bell(0.8, 0.2), "Z0", 0.005, checks=True), math.exp(0.4)
    # The allowance is 0.02·γ·ln γ, which the correction divides by the square of a signal near 0.85.
    assert 1 < plan.instance_variance / (0.02 * gamma * 0.4) < 2
    assert plan.shots < 100 < cv4q.plan(bell(0.8, 0.2), "Z0", 0.005, checks=False).shots


def test_a_precision_that_checks_cannot_reach_is_told():
    plan = cv4q.plan(bell(0.8, 0.02), "Z0", 1e-9, checks=True)
    assert "±1e-09 cannot be reached" in str(plan)
    assert 1e-5 < plan.precision < 1e-2 and plan.instances < 1e7
