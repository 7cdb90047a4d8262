"""A quasiprobability decomposition (QPD) that factorizes over sites, and the draws from it.

Each *site* has a few terms with coefficients q. An *instance* draws one term at every site, with the
probabilities p, and has the weight W = Π q/p. Its row of `k[instance, site]` says which terms it drew.
`QPD` is the public class, `FlatQPD` does its work, and `Draws` is k in a form that is quick to multiply out.
"""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import (
    Booleans,
    Floats,
    Integers,
    Ragged,
    Seed,
    allocate_zeros,
    ragged_array,
    real_array,
    row_blocks,
    whole_number,
)
from cv4q.public import Public
from cv4q.statistics.sparse_k import SparseK

_P_TOLERANCE = 1e-6
MAX_LOG10_WEIGHT = 140  # variances hold the weight's square
_MAX_CELLS = 2**33


@dataclass(frozen=True)
class Draws:
    """Checked indices k in sparse form. Terms are numbered through all sites, as in `FlatQPD`.

    In PEC nearly every site draws its likeliest term, the *usual* one. Listing only the exceptions makes a
    product over thousands of sites cost a handful of additions, after one pass over k.
    """

    instances: int
    usual: Integers  # [term] the likeliest term of that term's site
    # For each block of k: its rows, and then each exception's row within the block and its term.
    blocks: list[tuple[slice, Integers, Integers]]

    @property
    def is_usual(self) -> Booleans:
        """Whether each term is its site's likeliest, [term]."""
        return self.usual == np.arange(self.usual.size)

    def sums(self, addends: Floats) -> Floats:
        """Add up the drawn `addends[control, term]` over the sites, as [instance, control]."""
        total = np.tile(addends[:, self.is_usual].sum(axis=1), (self.instances, 1))
        changes = addends - addends[:, self.usual]
        for rows, row, term in self.blocks:
            for control, change in enumerate(changes):
                total[rows, control] += np.bincount(row, change[term], minlength=rows.stop - rows.start)
        return total

    def product(self, factors: Floats) -> Floats:
        """Multiply the drawn `factors[control, term]` over the sites, as [instance, control]."""
        return log_product(factors, self.sums)

    def group_products(self, factors: Floats, groups: Integers) -> Floats:
        """Multiply the drawn `factors[term]` within each of the `groups[term]`, as [instance, group]."""
        count, is_usual = groups.max(initial=-1) + 1, self.is_usual

        def group_sums(addends: Floats) -> Floats:
            total = np.empty((self.instances, count))
            total[:] = np.bincount(groups[is_usual], addends[is_usual], count)
            for rows, row, term in self.blocks:
                np.add.at(total[rows], (row, groups[term]), addends[term] - addends[self.usual[term]])
            return total

        return log_product(factors, group_sums)

    def signs(self, factors: Floats) -> Floats:
        """Return the sign of each instance's product of `factors[term]`, even if that would overflow."""
        negative_factors = self.sums((factors < 0)[None].astype(float))[:, 0]
        return 1 - 2 * (negative_factors % 2)

    def counts(self) -> Integers:
        """Return how many instances drew each term, [term]."""
        size = self.usual.size
        counts = np.zeros(size, dtype=np.int64)
        for _, _, term in self.blocks:
            counts += np.bincount(term, minlength=size)
        exceptions_at_site = np.bincount(self.usual, counts, minlength=size).astype(np.int64)
        return np.where(self.is_usual, self.instances - exceptions_at_site, counts)


def log_product(factors: Floats, sums: Callable[[Floats], Floats]) -> Floats:
    """Multiply those factors that the function `sums` would add up, by way of their logarithms."""
    is_zero = factors == 0
    log_size = sums(np.log(np.abs(np.where(is_zero, 1.0, factors))))
    if is_zero.any():
        log_size = np.where(sums(is_zero.astype(float)) > 0, -np.inf, log_size)
    is_negative = sums((factors < 0).astype(float)).astype(np.int64) & 1
    return np.exp(log_size) * (1 - 2 * is_negative)


class FlatQPD:
    """A QPD whose terms are listed site after site, so that one long site among short ones costs no padding.

    The arrays q, p, w = q/p and `site` have the axis [term]. `lengths`, `starts` (the first term), `gammas`
    (the 1-norm) and `groups` have the axis [site].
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
    def num_groups(self) -> int:
        return len(self.group_labels)

    @property
    def gamma(self) -> float:
        return _product(self.gammas)

    @property
    def mean_weight(self) -> float:
        return _product(self.per_site(self.q))

    def weights(self, draws: Draws) -> Floats:
        """Return each instance's weight, [instance]. Refuse a QPD whose weights would overflow."""
        log10_rms = np.log10(self.per_site(self.q * self.w)).sum() / 2
        if log10_rms > MAX_LOG10_WEIGHT:
            raise ValueError(
                f"The weights are about 1e{log10_rms:.0f}, too large for any usable estimate. "
                f"The limit is 1e{MAX_LOG10_WEIGHT}; use a shallower circuit or less noise."
            )
        return draws.product(self.w[None, :])[:, 0]

    @cached_property
    def likeliest(self) -> Integers:
        """The term with the largest p at each site, [site]."""
        return self.largest_terms(self.p)

    @property
    def index_type(self) -> np.dtype:
        """The smallest signed integer type that holds every index."""
        return np.min_scalar_type(-int(self.lengths.max(initial=1)) - 1)

    def sampled_blocks(self, instances: int, rng: np.random.Generator) -> Iterator[Integers]:
        """Refuse too many instances at once, or else draw the `row_blocks` of k one by one."""
        cells = instances * max(self.num_sites, 1)
        if cells > _MAX_CELLS:
            raise ValueError(
                f"{instances:,} instances of {self.num_sites:,} sites would need "
                f"{cells:,} indices; the limit is {_MAX_CELLS:,} at once."
            )
        # Sites of one length share a table of thresholds, [term, site]. The last threshold is left out,
        # since it is exactly 1, which no uniform number reaches.
        tables = []
        for length in np.unique(self.lengths):
            sites = np.flatnonzero(self.lengths == length)
            cumulative = self.p[self.starts[sites, None] + np.arange(length)].cumsum(axis=1)
            columns = slice(None) if len(sites) == self.num_sites else sites
            tables.append((columns, (cumulative / cumulative[:, -1:]).T[:-1].copy()))

        def drawn_block(rows: slice) -> Integers:
            uniform = rng.random((rows.stop - rows.start, self.num_sites))
            block = np.zeros(uniform.shape, self.index_type)
            for columns, thresholds in tables:
                drawn = uniform[:, columns]
                for threshold in thresholds:
                    block[:, columns] += (drawn >= threshold).view(np.int8)
            return block

        return map(drawn_block, row_blocks(instances, self.num_sites))

    def sparse_sample(self, instances: int, rng: np.random.Generator) -> SparseK:
        """Draw what `QPD.sample` would, from a QPD whose sites have two terms each."""
        return SparseK.of_blocks(self.sampled_blocks(instances, rng), self.num_sites)

    def draws(self, k: ArrayLike) -> Draws:
        """Check k and list the draws that differ from their site's likeliest term."""
        table = k if isinstance(k, SparseK) else self.index_table(k)
        usual_indices = self.likeliest - self.starts
        if usual_indices.max(initial=0) < 128:  # a small k is then compared without being converted
            is_signed = np.asarray(table[:0]).dtype == np.int8
            usual_indices = usual_indices.astype(np.int8 if is_signed else np.uint8)
        blocks: list[tuple[slice, Integers, Integers]] = []
        for rows in row_blocks(*table.shape):
            block = np.asarray(table[rows])
            row, site = np.divmod(np.flatnonzero(block != usual_indices), max(self.num_sites, 1))
            drawn = block[row, site]
            is_unknown = ~((drawn >= 0) & (drawn < self.lengths[site]) & (drawn == np.floor(drawn)))
            term = self.starts[site] + np.where(is_unknown, 0, drawn).astype(np.int64)
            is_impossible = is_unknown | (self.p[term] == 0)
            if is_impossible.any():
                i = is_impossible.argmax()
                if is_unknown[i]:
                    reason = f"that site's terms are 0 to {self.lengths[site[i]] - 1} (indices start at 0)"
                else:
                    reason = "that term has p = 0 and cannot have been drawn from this QPD"
                raise ValueError(
                    f"k[instance {rows.start + row[i]}, site {site[i]}] is {drawn[i]}, but {reason}."
                )
            blocks.append((rows, row.astype(np.int32), term.astype(np.min_scalar_type(self.q.size))))
        return Draws(len(table), self.likeliest[self.site], blocks)

    def index_table(self, k: ArrayLike) -> np.ndarray:
        """Return a user's k as an array of numbers, [instance, site]. `draws` checks its entries."""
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
        flat = self.flatten_like_q(p, "p")
        self._refuse_probabilities(flat < 0, "is negative")
        self._refuse_probabilities(
            (flat == 0) & (self.q != 0), "is 0 where q is not, which would bias every estimate"
        )
        sums = self.per_site(flat)
        is_off = np.abs(sums - 1) > _P_TOLERANCE
        if is_off.any():
            site = is_off.argmax()
            raise ValueError(f"p[site {site}] sums to {sums[site]:.9g}, not to 1.")
        return flat / sums[self.site]

    def _refuse_probabilities(self, is_wrong: Booleans, reason: str) -> None:
        """Raise an error that names the first term with `is_wrong[term]`, if there is one."""
        if is_wrong.any():
            term = is_wrong.argmax()
            site = self.site[term]
            raise ValueError(f"p[site {site}, term {term - self.starts[site]}] {reason}.")

    def flatten_like_q(self, rows: Ragged, name: str) -> Floats:
        """Flatten a table with one number per term, given either with q's own lengths or padded like `q`."""
        flat, lengths = ragged_array(rows, name)
        if len(lengths) != self.num_sites:
            raise ValueError(f"{name} has {len(lengths)} sites, but q has {self.num_sites}.")
        if np.array_equal(lengths, self.lengths):
            return flat
        if np.all(lengths == self.lengths.max()):
            return flat.reshape(self.num_sites, -1)[self.site, self.term_in_site()]
        site = np.flatnonzero(lengths != self.lengths)[0]
        raise ValueError(
            f"{name}[site {site}] has {lengths[site]} terms, but q has {self.lengths[site]} there."
        )

    def per_site(self, values: Floats) -> Floats:
        """Add up `values[..., term]` over each site's terms, as [..., site]."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def largest_terms(self, values: Floats) -> Integers:
        """Return each site's first term with the largest of `values[term]`, [site]."""
        best = np.flatnonzero(values == np.maximum.reduceat(values, self.starts)[self.site])
        return best[np.searchsorted(best, self.starts)]

    def term_in_site(self) -> Integers:
        """Return each term's index within its site, which is how k names it, [term]."""
        return np.arange(self.q.size) - self.starts[self.site]

    def padded(self, values: Floats) -> Floats:
        """Return `values[term]` as a read-only table [site, term], with zeros after a short site."""
        table = np.zeros((self.num_sites, self.lengths.max(initial=1)))
        table[self.site, self.term_in_site()] = values
        table.flags.writeable = False
        return table


def _product(factors: Floats) -> float:
    """Multiply by way of logarithms, so that no partial product overflows."""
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
        """The coefficients, [site, term]. Short sites are padded with zeros."""
        return self._inner.padded(self._inner.q)

    @cached_property
    def p(self) -> Floats:
        """The probabilities, [site, term]. Short sites are padded with zeros."""
        return self._inner.padded(self._inner.p)

    @property
    def gamma(self) -> float:
        """The product of the sites' 1-norms; infinite if a float cannot hold it."""
        return self._inner.gamma

    @property
    def mean_weight(self) -> float:
        """The exact E[W]. It is 1 for a trace-preserving decomposition, as in PEC."""
        return self._inner.mean_weight

    def sample(self, instances: int, seed: Seed = None) -> Integers:
        """Draw k, [instance, site], in the smallest signed integer type that holds it."""
        instances = whole_number(instances, "instances", 1)
        blocks = self._inner.sampled_blocks(instances, np.random.default_rng(seed))
        k = allocate_zeros((instances, self.num_sites), self._inner.index_type, f"{instances:,} instances")
        for rows, block in zip(row_blocks(*k.shape), blocks, strict=True):
            k[rows] = block
        return k

    def weights(self, k: ArrayLike) -> Floats:
        """Return W = Π q/p for each row of `k[instance, site]`, as [instance]."""
        return self._inner.weights(self._inner.draws(k))
