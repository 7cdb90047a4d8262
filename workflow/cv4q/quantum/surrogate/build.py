"""Builds the cones and the models of an observable."""

import itertools
from collections.abc import Sequence

import numpy as np

from cv4q.quantum.observables import Observable, PauliSum, WeightAverage
from cv4q.quantum.paulis import Pauli
from cv4q.quantum.surrogate.cone import LightCones, Reach
from cv4q.quantum.surrogate.patches import Patch, whole_patch
from cv4q.quantum.surrogate.propagation import Propagation, propagate
from cv4q.quantum.surrogate.schedule import make_schedule

MAX_MIXES = 2**26  # terms times rotations in a light cone; and the mixes that an observable's models keep
_BYTES_PER_MIX = 28
_LEAST_CANDIDATES = 1024

Modelled = tuple[Patch, Propagation | None]


def term_by_term(
    cones: LightCones, observable: PauliSum, patches: Sequence[Patch], terms: int | None
) -> list[Modelled]:
    """Each of `observable.varying` has a weight of its own. Without `terms` nothing is modelled."""
    listed, built, mixes = list(observable.varying.items()), [], 0
    for patch in patches:
        own = [listed[number] for number in patch.terms]
        model = None if terms is None else _model(cones, patch.reach, own, terms, apart=True)
        built.append((patch, model))
        if (mixes := mixes + (len(model.mixes) if model else 0)) > MAX_MIXES:
            raise ValueError(
                f"With terms={terms:,} this observable's models would need over "
                f"{mixes * _BYTES_PER_MIX / 2**30:.1f} GiB. Use fewer terms, or the method lightcone."
            )
    return built


def as_a_whole(cones: LightCones, observable: Observable, terms: int | None) -> list[Modelled]:
    """The observable is one term, with the weight of all its cones."""
    if isinstance(observable, WeightAverage):  # all its terms are equally large, and there may be 1e37
        listed = list(itertools.islice(observable.terms(), max(terms or 0, _LEAST_CANDIDATES)))
        reach = cones.reach(observable.factors)
    else:  # a constant needs no model: the weight is a control anyway
        listed = list(observable.varying.items())
        reach = cones.reach({factor for pauli, _ in listed for factor in pauli})
    return [(whole_patch(reach), None if terms is None else _model(cones, reach, listed, terms, apart=False))]


def _model(
    cones: LightCones, reach: Reach, listed: Sequence[tuple[Pauli, float]], budget: int, *, apart: bool
) -> Propagation:
    cone, budget = cones.cone(reach), min(budget, 4 ** cones.width(reach))
    if (mixes := budget * len(cone.angles)) > MAX_MIXES:
        raise ValueError(
            f"{budget:,} terms through {len(cone.angles):,} rotations could need "
            f"{mixes * _BYTES_PER_MIX / 2**30:.1f} GiB; the limit for this circuit and observable is "
            f"terms={MAX_MIXES // len(cone.angles)}."
        )
    paulis, signs = cones.program.measured([pauli for pauli, _ in listed])
    coefficients = signs * np.array([coefficient for _, coefficient in listed], dtype=float)
    schedule = make_schedule(cones.program, cone)
    return propagate(cone, schedule, paulis[:, cone.words], coefficients, budget, apart=apart)
