"""The sampled indices in sparse form.

In PEC nearly every site draws its likeliest term. Listing only the exceptions makes a product over
thousands of sites cost a handful of additions, after one pass over k.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers


@dataclass(frozen=True)
class Draws:
    """Checked indices. Terms are numbered through all sites, as in `QPD`'s flat arrays."""

    instances: int
    usual: Integers  # [term] the likeliest term of that term's site
    blocks: list[tuple[slice, Integers, Integers]]  # rows; row in the block and term of each exception

    @property
    def is_usual(self) -> Booleans:
        """[term] whether it is its site's likeliest."""
        return self.usual == np.arange(self.usual.size)

    def product(self, factors: Floats) -> Floats:
        """Π over sites of the drawn factors, in the log domain: [control, term] → [instance, control]."""
        return log_product(factors, self.sums)

    def group_products(self, factors: Floats, groups: Integers) -> Floats:
        """The same over each group's sites alone: twice [term] → [instance, group]."""
        count, is_usual = groups.max(initial=-1) + 1, self.is_usual

        def sums(addends: Floats) -> Floats:
            total = np.empty((self.instances, count))
            total[:] = np.bincount(groups[is_usual], addends[is_usual], count)
            for rows, row, term in self.blocks:
                np.add.at(total[rows], (row, groups[term]), addends[term] - addends[self.usual[term]])
            return total

        return log_product(factors, sums)

    def sums(self, addends: Floats) -> Floats:
        """Σ over sites of the drawn addends: [control, term] → [instance, control]."""
        is_usual = self.is_usual
        total = np.tile(addends[:, is_usual].sum(axis=1), (self.instances, 1))
        changes = addends - addends[:, self.usual]
        for rows, row, term in self.blocks:
            for a, change in enumerate(changes):
                total[rows, a] += np.bincount(row, change[term], minlength=rows.stop - rows.start)
        return total

    def signs(self, factors: Floats) -> Floats:
        """That of each instance's product of `factors[term]`, whatever its size."""
        return 1 - 2 * (self.sums((factors < 0)[None].astype(float))[:, 0] % 2)

    def counts(self) -> Integers:
        """How many instances drew each term."""
        size = self.usual.size
        counts = np.zeros(size, dtype=np.int64)
        for _, _, term in self.blocks:
            counts += np.bincount(term, minlength=size)
        others = np.bincount(self.usual, counts, minlength=size).astype(np.int64)
        return np.where(self.is_usual, self.instances - others, counts)


def log_product(factors: Floats, sums: Callable[[Floats], Floats]) -> Floats:
    """The products of those factors that `sums` would add up, in the log domain."""
    zero = factors == 0
    log = sums(np.log(np.abs(np.where(zero, 1.0, factors))))
    if zero.any():
        log = np.where(sums(zero.astype(float)) > 0, -np.inf, log)
    odd = sums((factors < 0).astype(float)).astype(np.int64) & 1
    return np.exp(log) * (1 - 2 * odd)
