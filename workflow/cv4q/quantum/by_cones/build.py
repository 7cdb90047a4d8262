"""Builds the cones and models of a circuit's observables on first use, and keeps them for later samples.

A term's *light cone* is the rotations and noise sites that can change its result. A *patch* is some terms
with similar cones, which share one *model*: the surrogate's Pauli propagation, which keeps at most a *budget*
of Paulis. Users give that budget as `terms`. The method `lightcone` has no budget, and builds no models.
"""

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
from cv4q.quantum.paulis.observables import Observable, PauliSum, WeightAverage, expanded_if_small
from cv4q.quantum.rotations import RotationProgram, Sites
from cv4q.quantum.surrogate.backward_pass import BackwardPass, backward_pass
from cv4q.quantum.surrogate.noise_shift import RateErrors
from cv4q.quantum.surrogate.propagation import Propagation, propagate
from cv4q.statistics.methods import LIGHTCONE, SURROGATE, Method
from cv4q.statistics.qpd import FlatQPD
from cv4q.threads import in_threads, threads_for_budget

# A model stores a *mix* for each pair of Paulis that a rotation turns into each other. This limits both the
# budget times a cone's rotations, and the mixes that all models of an observable keep.
MAX_MIXES = 2**26
_BYTES_PER_MIX = 44
# An observable with too many terms to list offers its model at least this many to choose from.
_MIN_CANDIDATES = 1024
_CACHED_OBSERVABLES = 4096
_CACHED_PASSES = 4

PatchModel = tuple[Patch, Propagation | None]


def model_each_term(
    cones: LightCones, observable: PauliSum, patches: Sequence[Patch], budget: int | None
) -> list[PatchModel]:
    """Give each patch a model with an output for each of its terms, or None if there is no budget."""
    if budget is None:
        return [(patch, None) for patch in patches]
    terms = list(observable.varying.items())
    sizes: list[int] = []  # of the models so far

    def with_model(patch: Patch) -> PatchModel:
        patch_terms = [terms[number] for number in patch.terms]
        model = ModelBuilder(cones, patch.reach, patch_terms, budget).model(per_term=True)
        sizes.append(len(model.mixes))
        mixes = sum(sizes)
        if mixes > MAX_MIXES:
            raise ValueError(
                f"With terms={budget:,} this observable's models would need over "
                f"{mixes * _BYTES_PER_MIX / 2**30:.1f} GiB. Use fewer terms, or the method lightcone."
            )
        return patch, model

    return in_threads(with_model, patches, threads_for_budget(budget))


def model_as_one_term(cones: LightCones, observable: Observable, budget: int | None) -> list[PatchModel]:
    """Treat the whole observable as one term, in one patch that has the union of its terms' cones."""
    if isinstance(observable, WeightAverage):  # all its terms are equally large, and there may be 1e37
        terms = list(itertools.islice(observable.terms(), max(budget or 0, _MIN_CANDIDATES)))
        reach = cones.reach(observable.factors)
    else:
        terms = list(observable.varying.items())  # a constant needs no model: the weight is a control anyway
        reach = cones.reach({factor for pauli, _ in terms for factor in pauli})
    model = None if budget is None else ModelBuilder(cones, reach, terms, budget).model(per_term=False)
    return [(whole_patch(reach), model)]


# Observables that are measured in one basis often have one cone, and so do all budgets of one observable.
@lru_cache(_CACHED_PASSES)
def _cached_backward_pass(cones: LightCones, reach: Reach) -> BackwardPass:
    return backward_pass(cones.program, cones.cone(reach))


class ModelBuilder:
    """Builds models of some terms, given as Paulis with their coefficients, within the cone `reach`."""

    def __init__(
        self, cones: LightCones, reach: Reach, terms: Sequence[tuple[Pauli, float]], budget: int
    ) -> None:
        self._cone = cone = cones.cone(reach)
        self._budget = min(budget, 4 ** cones.width(reach))  # the cone has no more Paulis than that
        mixes = self._budget * len(cone.angles)
        if mixes > MAX_MIXES:
            raise ValueError(
                f"{self._budget:,} terms through {len(cone.angles):,} rotations could need "
                f"{mixes * _BYTES_PER_MIX / 2**30:.1f} GiB; the limit for this circuit and observable is "
                f"terms={MAX_MIXES // len(cone.angles)}."
            )
        paulis, signs = cones.program.measured([pauli for pauli, _ in terms])
        self._paulis = paulis[:, cone.words]
        self._coefficients = signs * np.array([coefficient for _, coefficient in terms], dtype=float)
        self._backward = _cached_backward_pass(cones, reach)

    def model(
        self, *, per_term: bool, remaining: Floats | None = None, budget_factor: int = 1
    ) -> Propagation:
        """Return a model with an output for each term if `per_term`, and otherwise one for their sum.

        Args:
            remaining: [site of the circuit] the rate that PEC leaves, if it differs from the cones' own.
            budget_factor: Multiplies the budget, as far as the limit on memory allows.
        """
        cone, backward = self._cone, self._backward
        budget = min(budget_factor * self._budget, MAX_MIXES // max(len(cone.angles), 1))
        if remaining is not None:
            cone = replace(cone, remaining=remaining[cone.site_numbers])
            backward = backward.with_remaining(cone.remaining)
        return propagate(cone, backward, self._paulis, self._coefficients, budget, per_term=per_term)

    def noiseless_choice(self, budget: int, remaining: Floats) -> Propagation:
        """Return a model of the terms' sum that keeps the Paulis which are best without noise.

        It has at most the builder's own budget. `remaining` is as for `model`.
        """
        cone = replace(self._cone, remaining=remaining[self._cone.site_numbers])
        backward = self._backward.with_remaining(cone.remaining)
        budget = min(budget, self._budget)
        return propagate(
            cone, backward, self._paulis, self._coefficients, budget, per_term=False, ranks_with_noise=False
        )


class ConeEstimators:
    """The estimators of one noisy circuit. `cone_sum` and `bias_bound` cache their results by observable."""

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
        self.qpd = qpd
        self._errors = errors
        self._stated_bounds = scales.bounds if scales else {}
        self._surroundings = Surroundings(qpd.group_labels, qpd.groups)
        self._patches = lru_cache(_CACHED_OBSERVABLES)(self._find_patches)
        self.cone_sum = lru_cache(_CACHED_OBSERVABLES)(self._cone_sum)
        self.bias_bound = lru_cache(_CACHED_OBSERVABLES)(self._bias_bound)

    def assemble(
        self, method: Method, observable: Observable, models: Sequence[PatchModel], qpd: FlatQPD
    ) -> ConeSum:
        """Return the estimator with these models, for instances that were drawn from `qpd`."""
        term_count = sum(len(patch.terms) for patch, _ in models)
        if isinstance(observable, PauliSum) and term_count == len(observable.varying):
            paulis = list(observable.varying)
            sizes = np.abs(list(observable.varying.values()))
        else:  # the whole observable is one term
            paulis = [observable.factors]
            sizes = np.ones(1)
        parts, nearby_sites = [], []
        for patch, model in models:
            parts.append(Part(patch, model, qpd, sizes[patch.terms]))
            qubits = {qubit for term in patch.terms for qubit, _ in paulis[term]}
            nearby_sites.append(self._surroundings.around(patch.sites, qubits))
        return ConeSum(method, parts, nearby_sites, qpd, self._errors)

    def _find_patches(self, observable: PauliSum) -> list[Patch]:
        return find_patches(self.cones, list(observable.varying))

    def _cone_sum(self, observable: Observable, budget: int | None) -> ConeSum:
        """Return the estimator of the method `surrogate` with this budget, or of `lightcone` without one."""
        if isinstance(observable, PauliSum):
            models = model_each_term(self.cones, observable, self._patches(observable), budget)
        else:
            models = model_as_one_term(self.cones, observable, budget)
        return self.assemble(LIGHTCONE if budget is None else SURROGATE, observable, models, self.qpd)

    def _bias_bound(self, observable: Observable) -> float:
        """Return a bound on the bias from the noise that PEC leaves on purpose.

        It is Σ |c|·bound over the terms, with each Pauli's bound from the scales or from its cone, whichever
        is less.
        """
        observable = expanded_if_small(observable)
        if not isinstance(observable, PauliSum):
            return self._cone_bound(observable.factors)
        bounds = []
        for pauli, coefficient in observable.varying.items():
            stated = self._stated_bounds.get(sparse_label(pauli), math.inf)
            bounds.append(abs(coefficient) * min(self._cone_bound(pauli), stated))
        return math.fsum(bounds)

    def _cone_bound(self, factors: Pauli) -> float:
        """Return twice the chance of any uncancelled error in the cone, which bounds the bias of a Pauli."""
        rates = self.cones.remaining[members(self.cones.reach(factors).sites)]
        log_chance_of_none = np.log1p(-flip_chance(rates)).sum()
        return -2 * math.expm1(log_chance_of_none) + 0.0  # adding 0 turns −0 into 0
