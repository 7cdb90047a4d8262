"""The surrogate as a method of `cv4q.estimate`, which has each observable's sum and not its terms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.by_cones.build import ConeEstimators, as_a_whole
from cv4q.quantum.by_cones.estimator import ConeSum
from cv4q.quantum.by_cones.leaks import WholeWeight, leak_diagnostic
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.paulis.observables import Observable
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.estimators import Applied
from cv4q.statistics.folds import Folds
from cv4q.statistics.methods import CustomMethod
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.rare_events import plain_floored
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import sample_weights
from cv4q.statistics.term_means import TermMeans


class Surrogate(CustomMethod):
    """A model of each observable's result as a function of k. `PEC.surrogate` builds it."""

    name = "surrogate"

    def __init__(self, estimators: ConeEstimators, observables: Sequence[Observable], terms: int) -> None:
        self._estimators, self._observables = estimators, observables
        self.models = [as_a_whole(estimators.cones, observable, terms) for observable in observables]
        self._usual = self._under(estimators.qpd)

    @property
    def cost(self) -> np.ndarray:
        """Multiply-adds per instance, [observable]."""
        return np.array([cones.cost for cones in self._usual], dtype=np.int64)

    def estimate(self, sample: Sample, x: Floats) -> Applied:
        qpd, usual = sample.qpd, self._estimators.qpd
        if x.shape[1] != len(self.models):
            raise ValueError(
                f"This surrogate was built for {len(self.models)} observables, but x has {x.shape[1]}."
            )
        if not np.array_equal(qpd.lengths, usual.lengths) or not np.allclose(qpd.q, usual.q, 1e-12, 0):
            raise ValueError(
                "This surrogate was built for another QPD, so its mean does not apply. "
                "Pass the qpd of the PEC that built it."
            )
        sums = self._usual if np.array_equal(qpd.p, usual.p) else self._under(qpd)
        folds, insertions = Folds(sample.draws), Insertions(sample.k)
        fits, diagnostics = [], list[Diagnostic]()
        for number, (cones, row) in enumerate(zip(sums, x.T, strict=True)):
            means, whole = TermMeans(row[None]), None
            if (is_leaking := cones.leaking_terms(insertions, means)).any():
                whole = WholeWeight(is_leaking, sample.w, sample_weights(qpd).rms)
                diagnostics.append(replace(leak_diagnostic(), observable=number))
            fits.append(fit := cones.fit(folds, insertions, means, whole))
            diagnostics += [replace(diagnostic, observable=number) for diagnostic in fit.diagnostics]
        gammas = np.array([fit.terms.gammas.max() for fit in fits if fit.terms])
        applied = Applied.stacked(((fit.value, fit.variance, fit.spread) for fit in fits), diagnostics)
        return applied._replace(variances=plain_floored(applied.variances, x, gammas, is_modelled=True))

    def _under(self, qpd: FlatQPD) -> list[ConeSum]:
        pairs = zip(self._observables, self.models, strict=True)
        return [self._estimators.assemble(self.name, observable, model, qpd) for observable, model in pairs]
