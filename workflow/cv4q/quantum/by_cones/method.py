"""The surrogate as a method of `cv4q.estimate`, which has each observable's sum and not its terms."""

from collections.abc import Sequence

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.by_cones.build import ConeEstimators, as_a_whole
from cv4q.quantum.by_cones.estimator import ConeSum
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.paulis.observables import Observable
from cv4q.statistics.diagnostics import summarised, warn
from cv4q.statistics.folds import Folds
from cv4q.statistics.methods import Method
from cv4q.statistics.qpd import FlatQPD
from cv4q.statistics.sample import Sample
from cv4q.statistics.term_means import TermMeans


class Surrogate(Method):
    """A model of each observable's result as a function of k. `PEC.surrogate` builds it."""

    name = "surrogate"

    def __init__(self, library: ConeEstimators, observables: Sequence[Observable], terms: int) -> None:
        self._library, self._observables = library, observables
        self.models = [as_a_whole(library.cones, observable, terms) for observable in observables]
        self._usual = self._under(library.qpd)

    @property
    def cost(self) -> np.ndarray:
        """Multiply-adds per instance, [observable]."""
        return np.array([own.cost for own in self._usual], dtype=np.int64)

    def estimate(self, sample: Sample, x: Floats) -> tuple[Floats, Floats]:
        qpd, usual = sample.qpd, self._library.qpd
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
        found = [
            own.estimate(folds, insertions, TermMeans(row[None])) for own, row in zip(sums, x.T, strict=True)
        ]
        warn(summarised([own.doubts for own in found]), stacklevel=4)
        return np.array([own.value for own in found]), np.array([own.variance for own in found])

    def _under(self, qpd: FlatQPD) -> list[ConeSum]:
        pairs = zip(self._observables, self.models, strict=True)
        return [self._library.assemble(self.name, observable, model, qpd) for observable, model in pairs]
