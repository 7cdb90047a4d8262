"""A table k[instance, site] of zeros and ones, kept as a list of its ones.

In PEC a one is an *insertion*. An instance has few of those among thousands of sites, so a large batch takes
a small part of a full table's memory.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from cv4q.arrays import Integers, allocate_zeros, row_blocks


@dataclass(frozen=True, eq=False)
class SparseK:
    """It has the length, the shape, the rows and the `nonzero` of an array, and `np.asarray` makes it one."""

    bounds: Integers  # [instance + 1] where its ones start in `sites`
    sites: Integers  # [one] ascending within each instance
    site_count: int

    @classmethod
    def of_blocks(cls, blocks: Iterable[np.ndarray], site_count: int) -> Self:
        """List the ones of some full tables [instance, site], one after the other."""
        counts, sites = [np.zeros(1, np.int64)], [np.zeros(0, np.int32)]
        for block in blocks:
            rows, block_sites = np.divmod(np.flatnonzero(block != 0), max(site_count, 1))
            counts.append(np.bincount(rows, minlength=len(block)))
            sites.append(block_sites.astype(np.int32))
        return cls(np.concatenate(counts).cumsum(), np.concatenate(sites), site_count)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the instances of all parts, in their order."""
        counts = np.concatenate([[0], *(np.diff(part.bounds) for part in parts)])
        return cls(counts.cumsum(), np.concatenate([part.sites for part in parts]), parts[0].site_count)

    @classmethod
    def zeros(cls, instances: int, site_count: int) -> Self:
        return cls(np.zeros(instances + 1, np.int64), np.zeros(0, np.int32), site_count)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.site_count

    def __len__(self) -> int:
        return len(self.bounds) - 1

    def __getitem__(self, rows: slice | np.ndarray) -> "SparseK":
        starts, stops = self.bounds[:-1][rows], self.bounds[1:][rows]
        bounds = np.r_[0, np.cumsum(stops - starts)]
        ones = np.repeat(starts - bounds[:-1], stops - starts) + np.arange(bounds[-1])
        return SparseK(bounds, self.sites[ones], self.site_count)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        table = allocate_zeros(self.shape, dtype or np.int8, f"The k of {len(self):,} instances")
        table[self.nonzero()] = 1
        return table

    def nonzero(self) -> tuple[Integers, Integers]:
        """Return the instance and the site of each one."""
        return np.repeat(np.arange(len(self)), np.diff(self.bounds)), self.sites.astype(np.int64)


AnyK: TypeAlias = Integers | SparseK


def full_blocks(k: AnyK) -> Iterator[Integers]:
    """Yield all rows of k as arrays, a few at a time."""
    return (np.asarray(k[rows]) for rows in row_blocks(*k.shape))


def as_sparse(k: AnyK) -> SparseK:
    """Return the ones of a k that has only zeros and ones."""
    return k if isinstance(k, SparseK) else SparseK.of_blocks(full_blocks(k), k.shape[1])
