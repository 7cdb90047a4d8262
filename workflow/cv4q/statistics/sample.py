"""A sample of instances drawn from a QPD, with all that the methods compute from the draws alone."""

from dataclasses import replace
from functools import cached_property

from numpy.typing import ArrayLike

from cv4q.arrays import Floats, Integers, Seed
from cv4q.public import inner
from cv4q.statistics.controls import WhitenedControls, control_set
from cv4q.statistics.folds import Folds
from cv4q.statistics.qpd import QPD
from cv4q.statistics.sparse_k import AnyK, SparseK


class Sample:
    """The checked indices `k[instance, site]`. Their weights, folds and controls are computed on first use.

    A caller that has one of the paper's CV sets already, as the workflow does, puts it in `control_sets`.
    `seed` is for the random controls of cv5.
    """

    def __init__(
        self, qpd: QPD, k: ArrayLike, seed: Seed = 0, control_sets: dict[str, WhitenedControls] | None = None
    ) -> None:
        self._public_qpd = qpd
        self.qpd = inner(qpd)
        self.k: AnyK = k if isinstance(k, SparseK) else self.qpd.index_table(k)
        self.draws = self.qpd.draws(self.k)
        self.seed = seed
        self.control_sets = control_sets or {}

    @cached_property
    def w(self) -> Floats:
        """The whole weight of each instance, [instance]."""
        return self.qpd.weights(self.draws)

    @cached_property
    def unusual_draws(self) -> Floats:
        """How many sites of each instance drew another term than their likeliest: in PEC, its insertions."""
        return self.draws.sums((~self.draws.is_usual)[None].astype(float))[:, 0]

    @cached_property
    def folds(self) -> Folds:
        return Folds(self.draws)

    def part(self, rows: slice | Integers) -> "Sample":
        """Return the sample of some of the instances, with their rows of the control sets."""
        k = self.k[rows]
        if len(k) == len(self.k):
            return self
        sets = {name: replace(whole, values=whole.values[rows]) for name, whole in self.control_sets.items()}
        return Sample(self._public_qpd, k, self.seed, sets)

    def controls(self, name: str) -> WhitenedControls:
        """Return the paper's CV set of this name, evaluated at the instances."""
        if name not in self.control_sets:
            self.control_sets[name] = control_set(self.qpd, name, self.seed).whitened(self.draws)
        return self.control_sets[name]
