"""Sorts an observable's terms into patches, which share a model, and those into groups with one weight.

A patch's `Part` gives its weights, model values and controls in each instance.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats, Integers, row_blocks
from cv4q.quantum.by_cones.fitting import KERNEL
from cv4q.quantum.cones import LightCones, Reach
from cv4q.quantum.jit import load
from cv4q.quantum.paulis.bit_sets import members, membership
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.surrogate.propagation import Propagation
from cv4q.statistics.draws import log_product
from cv4q.statistics.qpd import FlatQPD

# Terms on so few qubits pass through the same Paulis, so one model serves them all.
SMALL_PATCH = 12
_MORE_ROTATIONS = 1.25  # than its own cone has, in the model that a term shares
_MORE_RATE = 0.01  # in the weight that a term shares, which raises its γ² by 4%
_CANDIDATES = 16
MAX_LOG10_GAMMA = 70  # the fit holds the weight's fourth power


@dataclass(frozen=True)
class Patch:
    """Some terms, in groups that each have one weight."""

    reach: Reach
    terms: Integers  # [term] its number in the observable; a group's terms are together
    groups: Integers  # [term]
    sites: Integers  # [site] the patch's cone, numbered in the whole circuit
    inside: np.ndarray  # [group, site] whether that site is part of the group's weight


def whole_patch(reach: Reach) -> Patch:
    """One term, with one weight."""
    sites, zero = members(reach.sites), np.zeros(1, dtype=int)
    return Patch(reach, zero, zero, sites, np.ones((1, len(sites)), dtype=bool))


def find_patches(cones: LightCones, paulis: Sequence[Pauli]) -> list[Patch]:
    alike: dict[Reach, list[int]] = defaultdict(list)
    for number, pauli in enumerate(paulis):
        alike[cones.reach(pauli)].append(number)
    if alike and cones.width(cones.reach({factor for pauli in paulis for factor in pauli})) <= SMALL_PATCH:
        return [_patch(list(alike), alike, cones.cancelled)]

    clusters: list[list[Reach]] = []
    unions: list[int] = []
    touching: dict[int, list[int]] = defaultdict(list)  # for each qubit, the clusters that measure it
    for reach in sorted(alike, key=lambda reach: -reach.rotations.bit_count()):
        qubits = [qubit for qubit, _ in paulis[alike[reach][0]]]
        most = _MORE_ROTATIONS * reach.rotations.bit_count()
        near = sorted({number for qubit in qubits for number in touching[qubit]})[:_CANDIDATES]
        number = next((n for n in near if (unions[n] | reach.rotations).bit_count() <= most), len(unions))
        if number == len(unions):
            clusters.append([])
            unions.append(0)
        clusters[number].append(reach)
        unions[number] |= reach.rotations
        for qubit in qubits:
            if len(touching[qubit]) < _CANDIDATES and number not in touching[qubit]:
                touching[qubit].append(number)
    return [_patch(cluster, alike, cones.cancelled) for cluster in clusters]


def _patch(reaches: Sequence[Reach], terms: dict[Reach, list[int]], all_rates: Floats) -> Patch:
    union = Reach()
    for reach in reaches:
        union |= reach
    sites = members(union.sites)
    rates, in_cone = all_rates[sites], membership([reach.sites for reach in reaches], sites)
    sizes = in_cone @ rates

    # Sites that lie in the same cones count as one, of which a patch has few.
    keys = np.ascontiguousarray(np.packbits(in_cone, axis=0).T)
    _, firsts, kinds = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    rates, in_cone = np.bincount(kinds, rates).astype(float), in_cone[:, firsts]

    # The largest cones go first, so a union that suits the newcomer suits the earlier members too.
    inside = np.zeros_like(in_cone)
    groups: list[list[int]] = []
    for number in np.argsort(-sizes, kind="stable").tolist():
        first = max(0, len(groups) - 4 * _CANDIDATES)
        extra = (inside[first : len(groups)] > in_cone[number]) @ rates
        if extra.min(initial=np.inf) <= _MORE_RATE:
            best = first + int(extra.argmin())
            inside[best] |= in_cone[number]
            groups[best] += terms[reaches[number]]
        else:
            inside[len(groups)] = in_cone[number]
            groups.append(list(terms[reaches[number]]))
    numbers = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    return Patch(union, np.concatenate(groups), numbers, sites, inside[: len(groups)].take(kinds, axis=1))


class Insertions:
    """The ones of k, by site, so that a patch finds its own without a look at the others."""

    def __init__(self, k: Integers) -> None:
        self.instances, sites = k.shape
        found = [np.flatnonzero(k[rows] != 0) + rows.start * sites for rows in row_blocks(*k.shape)]
        rows, columns = np.divmod(np.concatenate(found), max(sites, 1))
        self.totals = np.bincount(rows, minlength=len(k))  # [instance]
        self._rows = rows[np.argsort(columns)]
        self._bounds = np.r_[0, np.cumsum(np.bincount(columns, minlength=sites))]
        self._last = rows[:0], rows[:0], np.zeros(len(k) + 1, np.int64)

    def rows(self, sites: Integers) -> tuple[Integers, Integers]:
        """The row of each insertion at these sites, and its site's place among them."""
        starts = self._bounds[sites]
        counts = self._bounds[sites + 1] - starts
        places = np.repeat(np.arange(len(sites)), counts)
        return self._rows[(starts + counts - counts.cumsum())[places] + np.arange(len(places))], places

    def by_instance(self, sites: Integers) -> tuple[Integers, Integers]:
        """Those places instance by instance, and where each instance's start. Many patches have one cone."""
        if not np.array_equal(sites, self._last[0]):
            rows, places = self.rows(sites)
            order = np.argsort(rows, kind="stable")
            self._last = sites, places[order], rows[order].searchsorted(np.arange(self.instances + 1))
        return self._last[1:]


@dataclass(frozen=True)
class Evaluated:
    model: Floats  # [term, instance] S
    products: Floats  # [control, group, instance] the first is the weight


class Part:
    """A patch under a QPD. With a model each group has three simple controls, and without one the first.

    Each is the group's weight times a factor per insertion: 1; what the insertion leaves of the group's
    terms; and 0. They stand in where the model is poor. Unlike cv2's, no factor exceeds 1, so their tails
    are light.
    """

    def __init__(self, patch: Patch, model: Propagation | None, qpd: FlatQPD, sizes: Floats) -> None:
        """`sizes[term]` is the size of each of the patch's coefficients."""
        self.patch, self.model, inside = patch, model, patch.inside.astype(float)
        self.sizes = np.bincount(patch.groups, sizes)  # [group]
        self.shares = sizes / self.sizes[patch.groups]  # [term] of its group
        self.means = model.mean() if model else np.zeros(len(sizes))  # [term] E[W·S]
        q, p, w = (values.reshape(-1, 2)[patch.sites] for values in (qpd.q, qpd.p, qpd.w))
        self.expected_insertions = inside @ p[:, 1]
        log_gammas = inside @ np.log10((q * w).sum(axis=1)) / 2
        if log_gammas.max() > MAX_LOG10_GAMMA:
            raise ValueError(
                f"A light cone has γ = 1e{log_gammas.max():.0f}, too large for any usable estimate; the "
                f"limit is 1e{MAX_LOG10_GAMMA}. Use a shallower circuit, or no terms near dead qubits."
            )
        self.gammas = 10**log_gammas  # [group] the root mean square of its weight

        def over_each_group(by_site: Floats) -> Floats:
            return log_product(by_site, lambda addends: inside @ addends)

        factors = np.ones((len(q), 3 if model else 1))  # [site, control]
        if model:
            # A site's influence is a share of the whole patch, but all of it falls on the groups it reaches.
            influence = model.influence * self.sizes.sum() / (self.sizes @ inside)
            factors[:, 1], factors[:, 2] = 1 - 2 * np.minimum(influence, 1), 0
        self._usual = over_each_group(w[:, 0])
        self._ratios = np.ascontiguousarray((w[:, 1] / w[:, 0])[:, None] * factors[:, [0, 1 if model else 0]])
        self.control_means = over_each_group(q[:, :1] + q[:, 1:] * factors)  # [group, control]
        self.covariance = np.zeros((len(inside), 4, 4))  # of those controls, and then of W·S
        if model:
            squares, means = (q * w)[:, :, None], self.control_means
            pairs = (factors[:, :, None] * factors[:, None, :]).reshape(-1, 9)
            products = over_each_group(squares[:, 0] + squares[:, 1] * pairs).reshape(-1, 3, 3)
            self.covariance[:, :3, :3] = products - means[:, :, None] * means[:, None]
            power = np.bincount(patch.groups, (sizes / sizes.max()) ** 2)
            self.covariance[:, 3, 3] = self.gammas**2 * model.scrambled_square * power / power.sum()

    def evaluate(self, insertions: Insertions) -> Evaluated:
        listed = insertions.by_instance(self.patch.sites)
        found = self._weighed(*listed)
        if not self.model:
            return Evaluated(np.zeros((len(self.means), insertions.instances)), found[:1])
        found[2] = self._usual[:, None] * (found[2] == 0)
        return Evaluated(self.model.values(*listed), found)

    def counts(self, insertions: Insertions) -> Floats:
        """[group, instance] how many lie in the group's cone."""
        return self._weighed(*insertions.by_instance(self.patch.sites))[2]

    def _weighed(self, sites: Integers, bounds: Integers) -> Floats:
        groups, instances = len(self._usual), len(bounds) - 1
        found = np.empty((3, groups, instances))
        load(KERNEL, "weigh", "uint8 float64 int float64 int int64 int64 int float64")(
            *(self.patch.inside.view(np.uint8), self._usual, groups, self._ratios, len(self._ratios)),
            *(sites, bounds, instances, found),
        )
        return found
