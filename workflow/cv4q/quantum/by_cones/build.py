"""Builds the cones and models of a circuit's observables on first use, and keeps them for later samples."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.by_cones.estimator import ConeSum
from cv4q.quantum.by_cones.leaks import Surroundings
from cv4q.quantum.by_cones.patches import Part, Patch, find_patches, whole_patch
from cv4q.quantum.cones import LightCones, Reach
from cv4q.quantum.noise.model import flip_chance
from cv4q.quantum.noise.scales import Scales
from cv4q.quantum.paulis.bit_sets import members
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.observables import Observable, PauliSum, WeightAverage, listed
from cv4q.quantum.rotations import RotationProgram, Sites
from cv4q.quantum.surrogate.backward_pass import BackwardPass, backward_pass
from cv4q.quantum.surrogate.noise_shift import RateErrors
from cv4q.quantum.surrogate.propagation import Propagation, propagate
from cv4q.statistics.qpd import FlatQPD

MAX_MIXES = 2**26  # terms times rotations in a light cone; and the mixes that an observable's models keep
_BYTES_PER_MIX = 28
_LEAST_CANDIDATES = 1024
PatchModel = tuple[Patch, Propagation | None]
_KEPT, _KEPT_PASSES = 4096, 4


def term_by_term(
    cones: LightCones, observable: PauliSum, patches: Sequence[Patch], terms: int | None
) -> list[PatchModel]:
    """Each of `observable.varying` has a weight of its own. Without `terms` nothing is modelled."""
    listed, built, mixes = list(observable.varying.items()), [], 0
    for patch in patches:
        modelled = [listed[number] for number in patch.terms]
        model = None if terms is None else Modelling(cones, patch.reach, modelled, terms).model(apart=True)
        built.append((patch, model))
        if (mixes := mixes + (len(model.mixes) if model else 0)) > MAX_MIXES:
            raise ValueError(
                f"With terms={terms:,} this observable's models would need over "
                f"{mixes * _BYTES_PER_MIX / 2**30:.1f} GiB. Use fewer terms, or the method lightcone."
            )
    return built


def as_a_whole(cones: LightCones, observable: Observable, terms: int | None) -> list[PatchModel]:
    """The observable is one term, with the weight of all its cones."""
    if isinstance(observable, WeightAverage):  # all its terms are equally large, and there may be 1e37
        listed = list(itertools.islice(observable.terms(), max(terms or 0, _LEAST_CANDIDATES)))
        reach = cones.reach(observable.factors)
    else:  # a constant needs no model: the weight is a control anyway
        listed = list(observable.varying.items())
        reach = cones.reach({factor for pauli, _ in listed for factor in pauli})
    model = None if terms is None else Modelling(cones, reach, listed, terms).model(apart=False)
    return [(whole_patch(reach), model)]


@lru_cache(_KEPT_PASSES)
def _backward_pass(cones: LightCones, reach: Reach) -> BackwardPass:
    """Observables that are measured in one basis often have one cone, and so do an observable's budgets."""
    return backward_pass(cones.program, cones.cone(reach))


class Modelling:
    """All that a model of some terms is built from."""

    def __init__(
        self, cones: LightCones, reach: Reach, listed: Sequence[tuple[Pauli, float]], budget: int
    ) -> None:
        self._cone, self._budget = cone, budget = cones.cone(reach), min(budget, 4 ** cones.width(reach))
        if (mixes := budget * len(cone.angles)) > MAX_MIXES:
            raise ValueError(
                f"{budget:,} terms through {len(cone.angles):,} rotations could need "
                f"{mixes * _BYTES_PER_MIX / 2**30:.1f} GiB; the limit for this circuit and observable is "
                f"terms={MAX_MIXES // len(cone.angles)}."
            )
        paulis, signs = cones.program.measured([pauli for pauli, _ in listed])
        self._paulis = paulis[:, cone.words]
        self._coefficients = signs * np.array([coefficient for _, coefficient in listed], dtype=float)
        self._backward = _backward_pass(cones, reach)

    def model(self, *, apart: bool, remaining: Floats | None = None, times: int = 1) -> Propagation:
        """`remaining[site of the circuit]` is the noise that PEC leaves, if it is not the cones' own.

        The budget is taken so many `times`, as far as the limit allows.
        """
        cone, backward = self._cone, self._backward
        budget = min(times * self._budget, MAX_MIXES // max(len(cone.angles), 1))
        if remaining is not None:
            cone = replace(cone, remaining=remaining[cone.site_numbers])
            backward = backward.leaving(cone.remaining)
        return propagate(cone, backward, self._paulis, self._coefficients, budget, apart=apart)


class ConeEstimators:
    def __init__(
        self,
        program: RotationProgram,
        sites: Sites,
        qpd: FlatQPD,
        scales: Scales | None,
        errors: RateErrors | None,
    ) -> None:
        """The QPD's groups must be labelled with their qubits."""
        self.cones = LightCones(
            program, sites, scales.values if scales else 1.0, errors.sizes if errors else 0.0
        )
        self.qpd, self._errors = qpd, errors
        self._bounds = scales.bounds if scales else {}
        self._surroundings = Surroundings(qpd.group_labels, qpd.groups)
        self._patches = lru_cache(_KEPT)(
            lambda observable: find_patches(self.cones, list(observable.varying))
        )
        self.cone_sum = lru_cache(_KEPT)(self._cone_sum)
        self.bias_bound = lru_cache(_KEPT)(self._bias_bound)

    def assemble(
        self, name: str, observable: Observable, built: Sequence[PatchModel], qpd: FlatQPD
    ) -> ConeSum:
        factors, sizes = [observable.factors], np.ones(1)
        if isinstance(observable, PauliSum) and sum(len(p.terms) for p, _ in built) == len(
            observable.varying
        ):
            factors, sizes = list(observable.varying), np.abs(list(observable.varying.values()))
        parts = [Part(patch, model, qpd, sizes[patch.terms]) for patch, model in built]
        near = [
            self._surroundings.around(patch.sites, {qubit for t in patch.terms for qubit, _ in factors[t]})
            for patch, _ in built
        ]
        return ConeSum(name, parts, near, qpd, self._errors)

    def _cone_sum(self, observable: Observable, terms: int | None) -> ConeSum:
        """The surrogate with this budget, or `lightcone` without one. Only a `PauliSum` is taken apart."""
        if isinstance(observable, PauliSum):
            built = term_by_term(self.cones, observable, self._patches(observable), terms)
        else:
            built = as_a_whole(self.cones, observable, terms)
        return self.assemble("lightcone" if terms is None else "surrogate", observable, built, self.qpd)

    def _bias_bound(self, observable: Observable) -> float:
        """Σ |c|·bound, with each Pauli's bound from the scales or from its cone, whichever is less."""
        observable = listed(observable)
        if not isinstance(observable, PauliSum):
            return self._cone_bound(observable.factors)
        return math.fsum(
            abs(c) * min(self._cone_bound(pauli), self._bounds.get(sparse_label(pauli), math.inf))
            for pauli, c in observable.varying.items()
        )

    def _cone_bound(self, factors: Pauli) -> float:
        """Twice the chance that any uncancelled error occurs in the cone, for a result from −1 to 1."""
        rates = self.cones.remaining[members(self.cones.reach(factors).sites)]
        return -2 * math.expm1(np.log1p(-flip_chance(rates)).sum()) + 0.0
