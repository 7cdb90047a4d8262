"""One circuit's cone estimators, each built on first use and kept for later samples."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from cv4q.quantum.observables import Observable, PauliSum, listed
from cv4q.quantum.paulis import Pauli, sparse_label
from cv4q.quantum.program import Program, Sites
from cv4q.quantum.scales import Scales
from cv4q.quantum.surrogate.build import Modelled, as_a_whole, term_by_term
from cv4q.quantum.surrogate.cone import LightCones, members
from cv4q.quantum.surrogate.cone_sum import ConeSum
from cv4q.quantum.surrogate.leaks import Surroundings
from cv4q.quantum.surrogate.noise_shift import RateErrors
from cv4q.quantum.surrogate.part import Part
from cv4q.quantum.surrogate.patches import find_patches
from cv4q.statistics.flat_qpd import FlatQPD

_KEPT = 4096


class Library:
    def __init__(
        self, program: Program, sites: Sites, qpd: FlatQPD, scales: Scales | None, errors: RateErrors | None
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

    def assemble(self, name: str, observable: Observable, built: Sequence[Modelled], qpd: FlatQPD) -> ConeSum:
        factors, sizes = [observable.factors], np.ones(1)
        if isinstance(observable, PauliSum) and sum(len(patch.terms) for patch, _ in built) > 1:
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
        return -2 * math.expm1(np.log1p(np.expm1(-2 * rates) / 2).sum()) + 0.0
