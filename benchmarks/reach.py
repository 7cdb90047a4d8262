"""The depths at which one qubit's Z, to ±0.01, takes a minute and an hour of a device."""

import warnings
from bisect import bisect_right
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import cv4q
from benchmarks.cases import made_up_lattice
from benchmarks.internals import light_cones
from benchmarks.measuring import print_table
from support.wide_cases import kicked_ising

GATE_RATES = (0.001, 0.003, 0.01)  # the sum over a gate's nine Paulis


class Case(NamedTuple):
    name: str
    rate: float | str
    circuit_of_steps: Callable
    noise: object
    observable: str


def gate_noise(rate):
    return cv4q.Noise.uniform(0, rate / 9)


def full_cases():
    lattice = made_up_lattice()
    on_chain = partial(cv4q.ising, 100, h=0.6, J=1, dt=0.25)
    on_lattice = partial(kicked_ising, lattice.layers)
    return [
        *(Case("chain", rate, on_chain, gate_noise(rate), "Z50") for rate in GATE_RATES),
        *(Case("lattice", rate, on_lattice, gate_noise(rate), "Z62") for rate in GATE_RATES),
        Case("lattice", "like ibm_strasbourg", on_lattice, lattice.noise, "Z62"),
    ]


def most_steps(plan_of, seconds):
    """Return the most steps whose plan fits the time, by doubling and then bisection. One step must fit."""
    too_many = 2
    while plan_of(too_many).seconds <= seconds:
        too_many *= 2
    untried = range(too_many // 2 + 1, too_many)
    return too_many // 2 + bisect_right(untried, seconds, key=lambda steps: plan_of(steps).seconds)


def row(case, budgets):
    @cache
    def pec_of(steps):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The layers follow")
            return cv4q.PEC(case.circuit_of_steps(steps), case.noise, pack=True)

    @cache
    def plan_of(steps):
        return cv4q.plan(pec_of(steps), case.observable, precision=0.01, terms=64, checks=False)

    cells = {"circuit": case.name, "rate per gate": case.rate}
    for budget, seconds in budgets.items():
        steps = most_steps(plan_of, seconds)
        (gamma,) = light_cones(pec_of(steps), case.observable).gammas
        mark = "*" if plan_of(steps + 1).is_upper_bound else ""
        cells[f"steps in {budget}"] = f"{steps} ({len(pec_of(steps).layers)} layers, γ = {gamma:.2g}){mark}"
    return cells


def main(tiny):
    if tiny:
        cases, budgets = [Case("pair", 0.3, partial(cv4q.ising, 2), gate_noise(0.3), "Z0")], {"a minute": 60}
    else:
        cases, budgets = full_cases(), {"a minute": 60, "an hour": 3600}
    print_table(row(case, budgets) for case in cases)
    print("* The plan for one step more is an upper bound, so deeper circuits may fit.")
