"""`cv4q.plan` with gains: against variances that are known in closed form, and by following it."""

import math
import subprocess
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.device import SimulatedDevice
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.planning import gain_curves, pilots

GAINS = (1, 2)
READOUT = (0.01, 0.03)


@pytest.fixture(params=["simulation", "models"])
def source(request, monkeypatch):
    if request.param == "models":
        monkeypatch.setattr(pilots, "_MAX_SIMULATION_COST", 0)
    return request.param


def bell(rate=0.1):
    """cos|00⟩ + sin|11⟩. The one site negates Z0 and Z1, which always agree without it."""
    circuit = QuantumCircuit(2)
    circuit.ry(0.8, 0)
    circuit.cx(0, 1)
    return cv4q.PEC(circuit, [{"X0": rate}])


def chain(noise=1.0):
    return cv4q.PEC(cv4q.ising(6, 6, h=0.8, J=1, dt=0.3), cv4q.Noise.uniform(noise * 1e-3, noise * 5e-4))


def followed(pec, observable, plan, terms, readout, seed):
    sizes = {"calibration": plan.calibration, "checks": plan.checks, "gains": plan.gains}
    batch = cv4q.Batch(pec, observable, plan.instances, plan.shots, seed, **sizes)
    return batch.estimate(batch.simulate(readout=readout, seed=seed), terms=terms)


def test_a_plan_has_the_gains_their_shares_and_the_time_of_all_circuits():
    plan = cv4q.plan(bell(), {"Z0": 1, "X0": 1}, 0.02, shot_seconds=1e-3, readout=READOUT, gains=(3, 1, 2))
    assert (plan.method, plan.gains, plan.precision) == ("extrapolate", (1, 2, 3), 0.02)
    assert plan.shares == pytest.approx((0.6, 0.2, 0.2))
    assert len(plan.bases) == 2 and min(plan.checks, plan.calibration, 0.2 * plan.instances) >= 30
    circuits = 2 * (plan.instances + plan.checks) + plan.calibration
    assert plan.seconds == pytest.approx(circuits * (14 + plan.shots) * 1e-3)
    assert "60% at the gain 1, 20% at the gain 2, 20% at the gain 3" in str(plan)


def test_a_plan_for_pec_has_no_gains_so_that_its_batch_is_one_of_pec():
    plan = cv4q.plan(bell(), "Z0", 0.05, checks=False)
    assert (plan.method, plan.shares, plan.extrapolation_stderr) == ("surrogate", (), 0)
    assert cv4q.Batch(bell(), "Z0", plan.instances, plan.shots, gains=plan.gains).gains == ()
    assert "gain" not in str(plan)


def test_terms_that_share_their_shots_have_the_variance_of_one(source):
    """Z0 + Z1 is 2·Z0 in every shot. As independent terms they would have half of its variance."""
    single, double = (
        cv4q.plan(bell(0.01), observable, 0.01, checks=False, gains=GAINS)
        for observable in ({"Z0": 2}, {"Z0": 1, "Z1": 1})
    )
    assert single.source == double.source == source
    assert double.shot_variance == pytest.approx(single.shot_variance, rel=0.2)


@pytest.mark.parametrize("checks", [True, False])
def test_following_the_plan_gives_its_precision(source, checks):
    """A forecast is good to about a quarter, and that from the surrogate alone leans to the safe side."""
    pec, observable = chain(), {"Z2": 0.5, "Z3": 0.5}
    plan = cv4q.plan(pec, observable, 0.03, terms=256, readout=READOUT, checks=checks, gains=GAINS)
    assert (plan.source, plan.precision, bool(plan.checks)) == (source, 0.03, checks)
    bars = [followed(pec, observable, plan, 256, READOUT, seed).stderr for seed in range(4)]
    assert 0.65 < np.sqrt(np.mean(np.square(bars))) / 0.03 < 1.25


def test_a_precision_out_of_reach_gives_a_plan_for_one_within_reach():
    """The lasting error is forecast only within a factor of about 2, since it rests on the residual."""
    pec = chain()
    plan = cv4q.plan(pec, "Z2", 0.001, terms=8, checks=False, gains=GAINS)
    assert "±0.001 cannot be reached" in plan.notes[0] and "more terms" in plan.notes[0]
    assert 0.001 < plan.extrapolation_stderr < plan.precision

    estimate = followed(pec, "Z2", plan, 8, None, seed=0)
    assert estimate.stderr == pytest.approx(plan.precision, rel=0.4)
    assert 1 / 2 < estimate.extrapolation_stderr / plan.extrapolation_stderr < 2

    again = cv4q.plan(pec, "Z2", plan.precision, terms=8, checks=False, gains=GAINS)
    assert (again.precision, again.instances) == (plan.precision, plan.instances)
    assert not any("cannot be reached" in note for note in again.notes)


def test_a_complete_surrogate_by_default_leaves_almost_no_lasting_error():
    plan = cv4q.plan(chain(), "Z2", 0.005, checks=False, gains=GAINS)
    assert plan.precision == 0.005 and plan.extrapolation_stderr < 0.001


def test_a_list_names_its_observables_by_the_users_indices():
    plan = cv4q.plan(chain(), [{"I": 1}, {"Z2": 1e-4}, "Z3"], 0.001, terms=8, checks=False, gains=GAINS)
    assert "cannot be reached for observable 2, as" in plan.notes[0]


@pytest.mark.parametrize("checks", [True, False])
def test_noise_that_leaves_nothing_is_not_promised_a_small_error(source, checks):
    plan = cv4q.plan(chain(noise=100), "Z2", 0.05, terms=32, checks=checks, gains=GAINS)
    assert plan.precision >= 0.58 and math.isfinite(plan.seconds)
    assert any("leaves too little of" in note for note in plan.notes)


def test_a_term_without_a_path_is_named():
    plan = cv4q.plan(chain(), "X0 Y1 Z2 X3 Y4", 0.05, terms=1, checks=False, gains=GAINS)
    assert plan.precision >= 0.58 and any("finds no path for" in note for note in plan.notes)


def test_a_sample_of_the_paulis_stands_in_for_the_whole_budget(monkeypatch):
    """Four of the Paulis are sampled, and give the size of all last changes within a factor of 1.5."""
    noisy_circuit = inner(cv4q.PEC(cv4q.ising(8, 8, h=0.8, J=1, dt=0.3), cv4q.Noise.uniform(1e-3)))
    device = SimulatedDevice(noisy_circuit, noisy_circuit.channels)
    arguments = device, [((qubit, "Z"),) for qubit in range(8)], Gains.checked(GAINS), 2048
    whole = gain_curves.planned_curves(*arguments)
    monkeypatch.setattr(gain_curves, "_MAX_WORK", 0)
    sampled = gain_curves.planned_curves(*arguments)

    rows = sampled.has_whole_budget
    assert whole.has_whole_budget.all() and 4 <= rows.sum() < 8
    np.testing.assert_array_equal(sampled.values[rows], whole.values[rows])
    assert 1 / 1.5 < np.linalg.norm(sampled.changes) / np.linalg.norm(whole.changes) < 1.5
    assert sampled.dampings.mean() == pytest.approx(whole.dampings.mean(), rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"gains": GAINS, "method": "surrogate"},
            r"With the gains \(1, 2\) the only method is 'extrapolate'",
        ),
        ({"method": "extrapolate"}, "needs gains"),
        ({"gains": (1,)}, "takes 2 to 10 gains"),
        ({"gains": (0.5, 2)}, "each must be from 1"),
        ({"gains": GAINS, "terms": 0}, "terms"),
        ({"gains": GAINS, "readout": 0.499}, "too near 0"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        cv4q.plan(bell(), "Z0", **options)


def test_the_planner_loads_no_qiskit():
    code = "import sys, cv4q.quantum.planning.gain_planner; sys.exit('qiskit' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
