"""A quasiprobability decomposition that factorizes over sites: `cv4q.QPD`, and the flat form behind it."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import (
    Floats,
    Integers,
    Ragged,
    Seed,
    allocated,
    ragged_array,
    real_array,
    row_blocks,
    whole_number,
)
from cv4q.public import Public
from cv4q.statistics.draws import Draws

_P_TOLERANCE = 1e-6
MAX_LOG10_WEIGHT = 140  # variances hold the weight's square
_MAX_CELLS = 2**33


class FlatQPD:
    """The arrays q, p, w = q/p and `site` list the terms site after site, and the others are [site].

    So one long site among many short ones costs no padding.
    """

    def __init__(self, q: Ragged, p: Ragged | None, groups: Iterable[Hashable] | None) -> None:
        self.q, self.lengths = ragged_array(q, "q")
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.site = np.repeat(np.arange(self.num_sites), self.lengths)
        self.gammas = self.per_site(np.abs(self.q))
        if not self.gammas.all():
            raise ValueError(f"q[site {self.gammas.argmin()}] is all zero, so every weight would be 0.")
        self.p = np.abs(self.q) / self.gammas[self.site] if p is None else self._checked_p(p)
        self.w = np.divide(self.q, self.p, out=np.zeros_like(self.q), where=self.p > 0)

        labels = range(self.num_sites) if groups is None else list(groups)
        if len(labels) != self.num_sites:
            raise ValueError(f"groups has {len(labels)} labels, but q has {self.num_sites} sites.")
        numbers: dict[Hashable, int] = {}
        self.groups = np.array([numbers.setdefault(label, len(numbers)) for label in labels], dtype=int)
        self.group_labels: list[Any] = list(numbers)

    @property
    def num_sites(self) -> int:
        return len(self.lengths)

    @property
    def gamma(self) -> float:
        return _product(self.gammas)

    @property
    def mean_weight(self) -> float:
        return _product(self.per_site(self.q))

    def weights(self, draws: Draws) -> Floats:
        log10_rms = np.log10(self.per_site(self.q * self.w)).sum() / 2
        if log10_rms > MAX_LOG10_WEIGHT:
            raise ValueError(
                f"The weights are about 1e{log10_rms:.0f}, too large for any usable estimate. "
                f"The limit is 1e{MAX_LOG10_WEIGHT}; use a shallower circuit or less noise."
            )
        return draws.product(self.w[None, :])[:, 0]

    @cached_property
    def likeliest(self) -> Integers:
        """Each site's term with the largest p."""
        return self.largest(self.p)

    def draws(self, k: ArrayLike) -> Draws:
        """Check k and list the draws that differ from their site's likeliest term."""
        table = self.index_table(k)
        usual = self.likeliest
        likeliest = usual - self.starts
        if likeliest.max(initial=0) < 128:
            likeliest = likeliest.astype(np.int8 if table.dtype == np.int8 else np.uint8)
        blocks: list[tuple[slice, Integers, Integers]] = []
        for rows in row_blocks(*table.shape):
            row, site = np.divmod(np.flatnonzero(table[rows] != likeliest), max(self.num_sites, 1))
            drawn = table[rows][row, site]
            unknown = ~((drawn >= 0) & (drawn < self.lengths[site]) & (drawn == np.floor(drawn)))
            term = self.starts[site] + np.where(unknown, 0, drawn).astype(np.int64)
            for i in np.flatnonzero(unknown | (self.p[term] == 0))[:1]:
                reason = (
                    f"that site's terms are 0 to {self.lengths[site[i]] - 1} (indices start at 0)"
                    if unknown[i]
                    else "that term has p = 0 and cannot have been drawn from this QPD"
                )
                raise ValueError(
                    f"k[instance {rows.start + row[i]}, site {site[i]}] is {drawn[i]}, but {reason}."
                )
            blocks.append((rows, row.astype(np.int32), term.astype(np.min_scalar_type(self.q.size))))
        return Draws(len(table), usual[self.site], blocks)

    def index_table(self, k: ArrayLike) -> np.ndarray:
        try:
            table = np.asarray(k)
        except ValueError:
            raise ValueError("The rows of k differ in length; each needs one index per site.") from None
        if table.dtype.kind not in "biuf" or np.ma.is_masked(k):
            table = real_array(k, "k", ("instance", "site"))
        if table.ndim != 2 or table.shape[1] != self.num_sites:
            raise ValueError(
                f"k has shape {table.shape}, but it must be [instance, site] with {self.num_sites} sites."
            )
        return table.view(np.int8) if table.dtype == bool else table

    def _checked_p(self, p: Ragged) -> Floats:
        flat = self.like_q(p, "p")
        for wrong, reason in (
            (flat < 0, "is negative"),
            ((flat == 0) & (self.q != 0), "is 0 where q is not, which would bias every estimate"),
        ):
            for term in np.flatnonzero(wrong)[:1]:
                site = self.site[term]
                raise ValueError(f"p[site {site}, term {term - self.starts[site]}] {reason}.")
        sums = self.per_site(flat)
        for site in np.flatnonzero(np.abs(sums - 1) > _P_TOLERANCE)[:1]:
            raise ValueError(f"p[site {site}] sums to {sums[site]:.9g}, not to 1.")
        return flat / sums[self.site]

    def like_q(self, rows: Ragged, name: str) -> Floats:
        """Flatten a table with one number per term, given either with q's own lengths or padded like `q`."""
        flat, lengths = ragged_array(rows, name)
        if len(lengths) != self.num_sites:
            raise ValueError(f"{name} has {len(lengths)} sites, but q has {self.num_sites}.")
        if np.array_equal(lengths, self.lengths):
            return flat
        if np.all(lengths == self.lengths.max()):
            return flat.reshape(self.num_sites, -1)[self.site, self.term()]
        site = np.flatnonzero(lengths != self.lengths)[0]
        raise ValueError(
            f"{name}[site {site}] has {lengths[site]} terms, but q has {self.lengths[site]} there."
        )

    def per_site(self, values: Floats) -> Floats:
        """Sum over each site's terms: [..., term] → [..., site]."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def largest(self, values: Floats) -> Integers:
        """Each site's first term with the largest value."""
        best = np.flatnonzero(values == np.maximum.reduceat(values, self.starts)[self.site])
        return best[np.searchsorted(best, self.starts)]

    def term(self) -> Integers:
        return np.arange(self.q.size) - self.starts[self.site]

    def padded(self, values: Floats) -> Floats:
        table = np.zeros((self.num_sites, self.lengths.max(initial=1)))
        table[self.site, self.term()] = values
        table.flags.writeable = False
        return table


def _product(factors: Floats) -> float:
    if not factors.all():
        return 0.0
    with np.errstate(over="ignore"):
        return float(np.prod(np.sign(factors)) * np.exp(np.log(np.abs(factors)).sum()))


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

    def __init__(
        self, q: Ragged, p: Ragged | None = None, *, groups: Iterable[Hashable] | None = None
    ) -> None:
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
        k = allocated((instances, self.num_sites), dtype, f"{instances:,} instances")
        for rows in row_blocks(*k.shape):
            uniform = rng.random(k[rows].shape)
            for columns, thresholds in tables:
                drawn = uniform[:, columns]
                for threshold in thresholds:
                    k[rows, columns] += drawn >= threshold
        return k

    def weights(self, k: ArrayLike) -> Floats:
        """W = Π q/p for each row of k: [instance, site] → [instance]."""
        return self._inner.weights(self._inner.draws(k))
