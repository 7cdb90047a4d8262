"""Builds the surrogate of a circuit and some observables."""

import itertools
from collections.abc import Sequence

import numpy as np

from cv4q.quantum.observables import Observable, WeightAverage
from cv4q.quantum.paulis import Pauli
from cv4q.quantum.program import Program, Sites
from cv4q.quantum.surrogate.cone import light_cone
from cv4q.quantum.surrogate.method import Surrogate
from cv4q.quantum.surrogate.propagation import Propagation, propagate
from cv4q.quantum.surrogate.schedule import make_schedule
from cv4q.statistics.validation import whole_number

MAX_TERMS = 2**20
MAX_MIXES = 2**26  # terms times rotations in the light cone
_BYTES_PER_MIX = 28
_LEAST_CANDIDATES = 1024


def build_surrogate(
    program: Program, sites: Sites, observables: Sequence[Observable], terms: int
) -> Surrogate:
    """`sites` is the noise that PEC inverts. Each observable keeps at most `terms` Paulis at a time."""
    terms = min(whole_number(terms, "terms", 1), 4**program.qubits)
    if terms > MAX_TERMS:
        raise ValueError(f"terms is {terms:,}; the limit is {MAX_TERMS:,}.")
    return Surrogate(sites.rates, [_propagation(program, sites, o, terms) for o in observables])


def _propagation(program: Program, sites: Sites, observable: Observable, budget: int) -> Propagation:
    if isinstance(observable, WeightAverage):  # all its terms are equally large, and there may be 1e37
        listed = list(itertools.islice(observable.terms(), max(budget, _LEAST_CANDIDATES)))
        factors = set(enumerate(observable.letters))
    else:
        listed = list(observable.terms())
        factors = {factor for pauli, coefficient in listed if coefficient for factor in pauli}
    # The cone of the single qubits' results, not just of their products, also covers readout errors.
    singles: list[Pauli] = [(factor,) for factor in sorted(factors)]
    cone = light_cone(program, sites, program.measured(singles)[0])
    if (mixes := budget * len(cone.angles)) > MAX_MIXES:
        raise ValueError(
            f"{budget:,} terms through {len(cone.angles):,} rotations could need "
            f"{mixes * _BYTES_PER_MIX / 2**30:.1f} GiB; the limit for this circuit and observable is "
            f"terms={MAX_MIXES // len(cone.angles)}."
        )
    # A constant needs no model: the weight is a control anyway.
    varying = {pauli: coefficient for pauli, coefficient in listed if pauli and coefficient}
    paulis, signs = program.measured(list(varying))
    coefficients = signs * np.array(list(varying.values()), dtype=float)
    return propagate(cone, make_schedule(program, cone), paulis, coefficients, budget)
