"""The depths at which one qubit's Z, to ±0.01, takes a minute and an hour of a device."""

import warnings
from bisect import bisect_right
from functools import cache, partial

from tabulate import tabulate

import cv4q
from cv4q.public import inner
from cv4q.quantum.paulis.observables import pauli_sum
from support.wide_cases import eagle_layers, kicked_ising, uneven_noise

BUDGETS = {"a minute": 60, "an hour": 3600}
GATE_RATES = (0.001, 0.003, 0.01)  # the sum over a gate's nine Paulis


def deepest(circuit_of, noise, observable):
    """For each budget the steps, with the layers and the cone's γ there. A bound is marked."""

    @cache
    def planned(steps):
        pec = cv4q.PEC(circuit_of(steps), noise, pack=True)
        return pec, cv4q.plan(pec, observable, precision=0.01, terms=64, checks=False)

    for seconds in BUDGETS.values():
        beyond = 2
        while planned(beyond)[1].seconds <= seconds:
            beyond *= 2
        steps = bisect_right(range(beyond), seconds, beyond // 2 + 1, key=lambda n: planned(n)[1].seconds) - 1
        pec = planned(steps)[0]
        (gamma,) = inner(pec).cone_sum(pauli_sum(observable, None), None).gammas
        yield (
            f"{steps} ({len(pec.layers)} layers, γ = {gamma:.2g})"
            + "*" * planned(steps + 1)[1].is_upper_bound
        )


def main():
    warnings.filterwarnings("ignore", "The layers follow")
    lattice = partial(kicked_ising, eagle_layers()), "Z62"
    chain = partial(cv4q.ising, 100, h=0.6, J=1, dt=0.25), "Z50"
    cases = [
        (name, rate, circuit_of, cv4q.Noise.uniform(0, rate / 9), observable)
        for name, (circuit_of, observable) in (("chain", chain), ("lattice", lattice))
        for rate in GATE_RATES
    ] + [("lattice", "like ibm_strasbourg", lattice[0], uneven_noise(eagle_layers()), lattice[1])]
    rows = [(name, rate, *deepest(*case)) for name, rate, *case in cases]
    print(tabulate(rows, ["circuit", "rate per gate", *(f"steps in {time}" for time in BUDGETS)], "github"))
    print("\n* The plan for one step more is an upper bound, so deeper circuits may fit.")
