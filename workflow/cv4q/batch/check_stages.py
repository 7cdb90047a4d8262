"""Puts checks into the instances' stages. They get the same gates, and only their dressings differ."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from cv4q.arrays import Bytes
from cv4q.batch.stages import Dressing, Stage
from cv4q.quantum.circuits.layered import Gate
from cv4q.quantum.paulis.single_cliffords import CLIFFORDS, PRODUCTS, nearest_clifford

_INVERSES = (PRODUCTS == 0).argmax(axis=0)


def with_checks(stages: Sequence[Stage], gates: Bytes) -> list[Stage]:
    """With each check's Clifford for every dressing, from `gates[check, gap, qubit]`."""
    return [_with_checks(stage, gates[:, gap], is_first=not gap) for gap, stage in enumerate(stages)]


def _with_checks(stage: Stage, gates: Bytes, *, is_first: bool) -> Stage:
    steps = [*stage.waits, *(Dressing(qubit, matrix) for qubit, matrix in stage.dressings.items())]
    places: dict[int, list[int]] = defaultdict(list)
    for place, step in enumerate(steps):
        places[step.qubit if isinstance(step, Dressing) else step.qubits[0]].append(place)
    cliffords = {}
    for qubit in stage.dressings:
        whole = gates[:, qubit]
        if qubit in stage.leftovers:
            whole = PRODUCTS[whole, nearest_clifford(stage.leftovers[qubit])]
        if qubit in stage.turns:
            whole = PRODUCTS[nearest_clifford(stage.turns[qubit]), whole]
        factors = _factors(whole, [steps[place] for place in places[qubit]], is_first=is_first)
        cliffords.update(zip(places[qubit], factors, strict=True))
    waits = [
        step._replace(cliffords=cliffords[place]) if isinstance(step, Dressing) else step
        for place, step in enumerate(stage.waits)
    ]
    return stage._replace(waits=waits, cliffords={q: cliffords[places[q][-1]] for q in stage.dressings})


def _factors(whole: Bytes, steps: Sequence[Gate | Dressing], *, is_first: bool) -> Bytes:
    """Cliffords [step, check] for one qubit's steps, whose product is `whole[check]`.

    All are the nearest to their step, except one dressing that makes up the difference. It is the one that is
    least like a Clifford, or at the start the first, which prepares the state. So the noise of a delay meets
    the Paulis that it meets in the instances, as far as it can.
    """
    if len(steps) == 1:
        return whole[None]
    matrices = np.array([step.matrix for step in steps])
    nearest = nearest_clifford(matrices)
    likeness = np.abs(np.einsum("sij,sij->s", CLIFFORDS[nearest].conj(), matrices)).round(9)
    dressings = [place for place, step in enumerate(steps) if isinstance(step, Dressing)]
    free = dressings[0] if is_first else min(dressings, key=lambda place: likeness[place])
    for earlier in nearest[:free]:
        whole = PRODUCTS[whole, _INVERSES[earlier]]
    for later in nearest[:free:-1]:
        whole = PRODUCTS[_INVERSES[later], whole]
    factors = np.repeat(nearest[:, None], len(whole), axis=1)
    factors[free] = whole
    return factors
