"""Follows `cv4q.plan` many times, and compares the true error with the precision that was asked for.

Plans without checks are also compared with 2.5 and 6 times more or fewer shots: the column "other shots" is
the least cost of those for the same error, over the plan's cost. Plans with checks are rehearsed, each time
with a new batch on a new device, whose gates' rates have random factors.
"""

from contextlib import nullcontext
from typing import NamedTuple
from unittest import mock

import numpy as np

import cv4q
from benchmarks.cases import paper_pec, wide_lattice
from benchmarks.internals import circuit_width, exact_value, letters_of_basis, light_cones, native_simulator
from benchmarks.measuring import errors_and_bars, print_table, rms, timed
from cv4q.public import inner
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.planning import pilots
from cv4q.statistics.methods import METHODS
from cv4q.statistics.sample_diagnostics import sample_weights
from support.plan_cases import rehearsed_plan

CHAIN_ENERGY = {f"Z{q} Z{q + 1}": -0.1 for q in range(9)} | {f"Y{q}": 0.1 for q in range(10)}
OTHER_SHOT_FACTORS = (1 / 6, 1 / 2.5, 2.5, 6)


class Problem(NamedTuple):
    name: str
    pec: cv4q.PEC
    observable: dict


class Case(NamedTuple):
    problem: Problem
    options: dict  # for `cv4q.plan`
    replicates: int = 150
    from_models: bool = False  # whether the plan's pilot must use the surrogate's models, and not simulate

    def plan(self, *, checks):
        no_simulation = mock.patch.object(pilots, "_MAX_SIMULATION_COST", 0)
        with no_simulation if self.from_models else nullcontext():
            return cv4q.plan(self.problem.pec, self.problem.observable, **self.options, checks=checks)

    @property
    def instance_cost(self):
        return self.options.get("instance_cost", 14)

    def first_cells(self, plan):
        options = ", ".join(f"{key}={value}" for key, value in self.options.items())
        return {"case": self.problem.name, "options": options, "from": plan.source}


def cases_without_checks(lattice):
    six_steps = Problem("4 qubits, 6 steps, Z0 Z1", paper_pec(4, 6), {"Z0 Z1": 1})
    twelve_steps = Problem("4 qubits, 12 steps, Y1", paper_pec(4, 12), {"Y1": 1})
    one_step = Problem("4 qubits, 1 step, Z0", paper_pec(4, 1), {"Z0": 1})
    energy = Problem("10 qubits, 4 steps, energy", paper_pec(10, 4), CHAIN_ENERGY)
    wide_z = Problem("wide, 3 steps, mean Z", lattice.pec(3), lattice.mean_z)
    wide_energy = Problem("wide, 2 steps, energy", lattice.pec(2), lattice.energy)
    return [
        Case(six_steps, {"precision": 0.03, "method": "basic"}),
        Case(six_steps, {"precision": 0.05, "method": "cv2"}),
        Case(twelve_steps, {"precision": 0.1, "method": "auto"}),
        Case(twelve_steps, {"precision": 0.02, "terms": 32}),
        Case(twelve_steps, {"precision": 0.02, "terms": 8, "instance_cost": 700}),
        Case(one_step, {"precision": 0.05}),
        Case(energy, {"precision": 0.03, "method": "lightcone"}),
        Case(energy, {"precision": 0.01, "terms": 64}),
        Case(energy, {"precision": 0.01, "readout": (0.02, 0.07)}),
        Case(energy, {"precision": 0.01, "terms": 64}, from_models=True),
        Case(wide_z, {"precision": 0.002, "terms": 32}),
        Case(wide_z, {"precision": 0.008, "method": "lightcone"}),
        Case(wide_z, {"precision": 0.002, "terms": 32}, from_models=True),
        Case(wide_energy, {"precision": 0.003, "terms": 32}, from_models=True),
    ]


def cases_with_checks(lattice):
    six_steps = Problem("4 qubits, 6 steps, Z0 Z1", paper_pec(4, 6), {"Z0 Z1": 1})
    one_step = Problem("4 qubits, 1 step, Z0", paper_pec(4, 1), {"Z0": 1})
    energy = Problem("10 qubits, 3 steps, energy", paper_pec(10, 3), CHAIN_ENERGY)
    deep_pec = cv4q.PEC(cv4q.ising(10, 8, h=0.6, J=1, dt=0.25), cv4q.Noise.uniform(0.0003, 0.0002))
    deep = Problem("10 qubits, 8 steps, Z4", deep_pec, {"Z4": 1})
    wide_z = Problem("wide, 3 steps, mean Z", lattice.pec(3), lattice.mean_z)
    readout = (0.02, 0.05)
    return [
        Case(six_steps, {"precision": 0.01, "readout": readout}, 100),
        Case(six_steps, {"precision": 0.04, "method": "cv2"}, 100),
        Case(one_step, {"precision": 0.003, "instance_cost": 700}, 100),
        Case(energy, {"precision": 0.005, "readout": readout}, 100),
        Case(energy, {"precision": 0.02, "method": "lightcone"}, 100),
        Case(deep, {"precision": 0.025, "terms": 32, "readout": readout}, 100),
        Case(wide_z, {"precision": 0.002, "terms": 32, "readout": readout}, 30),
        Case(wide_z, {"precision": 0.003, "terms": 32}, 30, from_models=True),
    ]


def follow_plan(case, plan, shots, replicates, rng):
    """Yield each replicate's estimate, from `shots` shots of as many instances as the plan's cost buys."""
    _, pec, observable = case.problem
    qubits, terms = circuit_width(pec), case.options.get("terms", 256)
    scale = (case.instance_cost + plan.shots) / (case.instance_cost + shots)
    readout = ReadoutErrors.checked(case.options["readout"], qubits) if "readout" in case.options else None
    simulators = {basis: native_simulator(pec, basis) for basis in plan.bases}
    for _ in range(replicates):
        k, results, calibration = pec.qpd.sample(round(plan.instances * scale), rng), {}, None
        for basis, simulator in simulators.items():
            results[basis] = simulator.run(k, shots, int(rng.integers(2**62)), 1)
            if readout:
                readout.misread(results[basis], letters_of_basis(pec, basis), rng, twirled=True)
        if readout:
            calibration = readout.calibration(round(plan.calibration * scale), shots, "Z" * qubits, rng)
        yield pec.estimate(k, results, observable, plan.method, terms, calibration=calibration)


def fewest_instances(problem, plan):
    """Return the fewest instances with which the plan's method gives no warning about its sample."""
    if METHODS[plan.method].uses_cones:
        return light_cones(problem.pec, problem.observable).weights.fewest_instances
    return sample_weights(inner(problem.pec.qpd)).fewest_instances


def least_cost_of_other_shots(case, plan, variance, fewest, trials, rng):
    """Return the least cost of reaching `variance` with another number of shots, over the plan's cost."""
    plan_cost, costs = plan.instances * (case.instance_cost + plan.shots), []
    for shots in {max(1, round(plan.shots * factor)) for factor in OTHER_SHOT_FACTORS} - {plan.shots}:
        cost = fewest * (case.instance_cost + shots) / plan_cost
        if cost < 1:  # otherwise the fewest instances alone cost more than the plan
            estimates = follow_plan(case, plan, shots, trials, rng)
            cost = max(cost, np.mean([estimate.variance for estimate in estimates]) / variance)
        costs.append(cost)
    return min(costs)


def row_without_checks(case, trials, rng):
    plan = case.plan(checks=False)
    exact = exact_value(case.problem.pec, case.problem.observable)
    errors, bars = errors_and_bars(list(follow_plan(case, plan, plan.shots, case.replicates, rng)), exact)
    fewest, sizes = fewest_instances(case.problem, plan), f"{plan.instances:,} × {plan.shots:,}"
    if plan.instances == fewest:
        sizes += " (fewest)"
    variance = max(np.mean(bars**2), plan.precision**2)
    return case.first_cells(plan) | {
        "instances × shots": sizes,
        "true error / precision": f"{rms(errors) / plan.precision:.2f}",
        "other shots": f"{least_cost_of_other_shots(case, plan, variance, fewest, trials, rng):.2f}",
    }


def row_with_checks(case, rng):
    _, pec, observable = case.problem
    seconds, plan = timed(lambda: case.plan(checks=True))
    values, bars = rehearsed_plan(pec, observable, plan, case.options, case.replicates, rng)
    return case.first_cells(plan) | {
        "instances + checks × shots": f"{plan.instances:,} + {plan.checks:,} × {plan.shots:,}",
        "calibration": plan.calibration,
        "seconds to plan": f"{seconds:.0f}",
        "error bar / precision": f"{rms(bars) / plan.precision:.2f}",
        "true error / precision": f"{rms(values - exact_value(pec, observable)) / plan.precision:.2f}",
    }


def main(tiny):
    lattice = wide_lattice(tiny)
    if tiny:
        pair = Problem("2 qubits", cv4q.PEC(cv4q.ising(2, 1), cv4q.Noise.uniform(0.01)), {"Z0": 1})
        options = {"precision": 0.05, "readout": (0.02, 0.05)}
        without_checks = [Case(pair, options, 1, from_models=True)]
        with_checks = [Case(pair, options, 1, from_models=True)]
        trials, timed_steps = 1, 1
    else:
        without_checks, with_checks = cases_without_checks(lattice), cases_with_checks(lattice)
        trials, timed_steps = 12, 6
    print_table(
        row_without_checks(case, trials, np.random.default_rng(seed))
        for seed, case in enumerate(without_checks)
    )
    print("With checks:\n")
    print_table(row_with_checks(case, np.random.default_rng(seed)) for seed, case in enumerate(with_checks))
    seconds, plan = timed(lambda: cv4q.plan(lattice.pec(timed_steps), lattice.mean_z, checks=False))
    print(f"The wide circuit of {timed_steps} steps takes {seconds:.0f} s to plan:\n{plan}")
