"""The sampled instances as the methods see them."""

from dataclasses import replace
from functools import cached_property

from numpy.typing import ArrayLike

from cv4q.arrays import Floats, Integers, Seed
from cv4q.public import inner
from cv4q.statistics.controls import control_set
from cv4q.statistics.products import Whitened
from cv4q.statistics.qpd import QPD


class Sample:
    """Checked indices. Their weights and the named control sets are each computed when first asked for.

    A caller that has a control set already, as the workflow does, puts it in `control_sets`.
    """

    def __init__(
        self, qpd: QPD, k: ArrayLike, seed: Seed = 0, control_sets: dict[str, Whitened] | None = None
    ) -> None:
        self.qpd, self.k, self.seed = inner(qpd), inner(qpd).index_table(k), seed
        self._public_qpd, self.control_sets = qpd, control_sets or {}
        self.draws = self.qpd.draws(self.k)

    @cached_property
    def w(self) -> Floats:
        return self.qpd.weights(self.draws)

    @cached_property
    def unusual(self) -> Floats:
        """How many sites of each instance drew another term than their likeliest: in PEC, its insertions."""
        return self.draws.sums((~self.draws.is_usual)[None].astype(float))[:, 0]

    def part(self, rows: slice | Integers) -> "Sample":
        """Some of its instances, with their rows of the control sets."""
        if len(k := self.k[rows]) == len(self.k):
            return self
        sets = {name: replace(whole, values=whole.values[rows]) for name, whole in self.control_sets.items()}
        return Sample(self._public_qpd, k, self.seed, sets)

    def controls(self, name: str) -> Whitened:
        if name not in self.control_sets:
            self.control_sets[name] = control_set(self.qpd, name, self.seed).whitened(self.draws)
        return self.control_sets[name]
