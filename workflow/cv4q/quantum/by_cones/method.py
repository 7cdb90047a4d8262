"""The method that `PEC.surrogate` returns: a classical model of each observable, for `cv4q.estimate`.

That call has only each observable's result, and not those of its terms. So an observable has one model and
one weight, that of all its terms' light cones.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.by_cones.build import ConeEstimators, model_as_one_term
from cv4q.quantum.by_cones.estimator import ConeSum
from cv4q.quantum.by_cones.leaks import WholeWeight, leak_diagnostic
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.paulis.observables import Observable
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.estimators import MethodResult
from cv4q.statistics.fits import Fit
from cv4q.statistics.methods import SURROGATE, Method
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.rare_events import floor_by_results
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import sample_weights
from cv4q.statistics.term_means import TermMeans


class Surrogate(Method):
    """A model of each observable's result as a function of k. `PEC.surrogate` builds it."""

    def __init__(self, estimators: ConeEstimators, observables: Sequence[Observable], terms: int) -> None:
        super().__init__(SURROGATE.name, uses_cones=True, uses_surrogate=True)
        self._estimators, self._observables = estimators, observables
        self.models = [model_as_one_term(estimators.cones, observable, terms) for observable in observables]
        self._default_cone_sums = self._build_cone_sums(estimators.qpd)

    @property
    def cost(self) -> np.ndarray:
        """The multiply-adds that the models take per instance, [observable]."""
        return np.array([cone_sum.cost for cone_sum in self._default_cone_sums], dtype=np.int64)

    def apply(self, sample: Sample, x: Floats) -> MethodResult:
        """Estimate each observable from `x[instance, observable]`, with floors for its own weights."""
        if x.shape[1] != len(self.models):
            raise ValueError(
                f"This surrogate was built for {len(self.models)} observables, but x has {x.shape[1]}."
            )
        cone_sums, insertions = self._cone_sums_for(sample.qpd), Insertions(sample.k)
        fits: list[Fit] = []
        diagnostics: list[Diagnostic] = []
        for number, cone_sum in enumerate(cone_sums):
            means, whole_weight = TermMeans(x.T[number][None]), None
            is_leaking = cone_sum.leaking_terms(insertions, means)
            if is_leaking.any():
                whole_weight = WholeWeight(is_leaking, sample.w, sample_weights(sample.qpd).rms)
                diagnostics.append(replace(leak_diagnostic(), observable=number))
            fit = cone_sum.fit(sample.folds, insertions, means, whole_weight)
            fits.append(fit)
            diagnostics += [replace(diagnostic, observable=number) for diagnostic in fit.diagnostics]

        gammas = np.array([fit.terms.gammas.max() for fit in fits if fit.terms])
        variances = floor_by_results(np.array([fit.variance for fit in fits]), x, gammas, is_modelled=True)
        values = np.array([fit.value for fit in fits])
        return MethodResult(values, variances, np.array([fit.spread for fit in fits]).T, diagnostics)

    def _cone_sums_for(self, qpd: FlatQPD) -> list[ConeSum]:
        """Return the estimators for a sample's QPD, which may differ from the PEC's only in its p."""
        default = self._estimators.qpd
        if not np.array_equal(qpd.lengths, default.lengths) or not np.allclose(qpd.q, default.q, 1e-12, 0):
            raise ValueError(
                "This surrogate was built for another QPD, so its mean does not apply. "
                "Pass the qpd of the PEC that built it."
            )
        if np.array_equal(qpd.p, default.p):
            return self._default_cone_sums
        return self._build_cone_sums(qpd)

    def _build_cone_sums(self, qpd: FlatQPD) -> list[ConeSum]:
        return [
            self._estimators.assemble(SURROGATE, observable, model, qpd)
            for observable, model in zip(self._observables, self.models, strict=True)
        ]
