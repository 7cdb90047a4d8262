"""A quasiprobability decomposition that factorizes over sites."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cv4q.statistics.draws import row_blocks
from cv4q.statistics.flat_qpd import FlatQPD
from cv4q.statistics.public import Public
from cv4q.statistics.validation import Floats, Integers, Seed, whole_number

_MAX_CELLS = 2**33


class QPD(Public[FlatQPD]):
    """A sum over one term per site, each product weighted by the terms' coefficients.

    Args:
        q: Coefficients, `q[site][term]`. Sites may differ in length, and coefficients may be zero.
        p: The probabilities with which terms are drawn, shaped like `q`. Default: `abs(q)`, normalised.
        groups: One label per site. `cv4` has a control for each label. Default: each site on its own.

    >>> qpd = QPD([[1.25, -0.25], [0.5, 0.25, 0.25]])
    >>> qpd.gamma, qpd.mean_weight
    (1.5, 1.0)
    >>> qpd.weights([[0, 2], [1, 0]])
    array([ 1.5, -1.5])
    """

    def __init__(self, q: Any, p: Any = None, *, groups: Iterable[Hashable] | None = None) -> None:
        self._inner = FlatQPD(q, p, groups)

    def __repr__(self) -> str:
        return f"QPD(sites={self.num_sites}, gamma={self.gamma:.6g}, mean_weight={self.mean_weight:.6g})"

    @property
    def num_sites(self) -> int:
        return self._inner.num_sites

    @cached_property
    def q(self) -> Floats:
        """Coefficients, [site, term]. Short sites are padded with zeros."""
        return self._inner.padded(self._inner.q)

    @cached_property
    def p(self) -> Floats:
        """Probabilities, [site, term]. Short sites are padded with zeros."""
        return self._inner.padded(self._inner.p)

    @property
    def gamma(self) -> float:
        """The product of the sites' 1-norms; infinite if a float cannot hold it."""
        return self._inner.gamma

    @property
    def mean_weight(self) -> float:
        return self._inner.mean_weight

    def sample(self, instances: int, seed: Seed = None) -> Integers:
        """Draw k, [instance, site], in the smallest signed integer type that holds it."""
        flat, instances = self._inner, whole_number(instances, "instances", 1)
        dtype = np.min_scalar_type(-int(flat.lengths.max(initial=1)) - 1)
        if (cells := instances * max(self.num_sites, 1)) > _MAX_CELLS:
            raise ValueError(
                f"{instances:,} instances of {self.num_sites:,} sites would need "
                f"{cells * dtype.itemsize / 2**30:,.0f} GiB; the limit is {_MAX_CELLS:,} indices at once."
            )
        # Sites of one length share a table. Its last entries are exactly 1, which no uniform reaches.
        tables = []
        for length in np.unique(flat.lengths):
            sites = np.flatnonzero(flat.lengths == length)
            cumulative = flat.p[flat.starts[sites, None] + np.arange(length)].cumsum(axis=1)
            columns = slice(None) if len(sites) == self.num_sites else sites
            tables.append((columns, (cumulative / cumulative[:, -1:]).T[:-1].copy()))

        rng = np.random.default_rng(seed)
        k = np.zeros((instances, self.num_sites), dtype=dtype)
        for rows in row_blocks(*k.shape):
            uniform = rng.random(k[rows].shape)
            for columns, thresholds in tables:
                own = uniform[:, columns]
                for threshold in thresholds:
                    k[rows, columns] += own >= threshold
        return k

    def weights(self, k: ArrayLike) -> Floats:
        """W = Π q/p for each row of k: [instance, site] → [instance]."""
        return self._inner.weights(self._inner.draws(k))
