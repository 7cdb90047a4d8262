"""Sorts an observable's terms by their light cones, and computes their weights and controls.

A *site* is one noise generator in one layer, where an instance of PEC may have an *insertion*. A term needs
only the part of PEC's weight W that comes from the sites in its light cone, which varies far less.

- A *patch* is some terms with similar cones. They share one *model* S, the surrogate's Pauli propagation.
- A *group* is some terms of a patch whose cones hold nearly the same noise. They share one weight.
- A *part* is a patch with its model, under one QPD. It gives the weights, the model's values and the control
  variates of any instances.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.quantum.by_cones.fitting import CONTROLS, KERNEL
from cv4q.quantum.cones import LightCones, Reach
from cv4q.quantum.jit import load
from cv4q.quantum.paulis.bit_sets import members, membership
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.surrogate.propagation import Propagation
from cv4q.statistics.qpd import FlatQPD, log_product
from cv4q.statistics.sparse_k import AnyK, as_sparse

# Terms whose cones together have at most this many qubits pass through the same Paulis, and form one patch.
SMALL_PATCH = 12
# A term joins a patch if the patch then has at most this many times the rotations of the term's own cone.
_MAX_ROTATION_RATIO = 1.25
# A term joins a group if that adds at most this rate to its weight, which raises its γ² by 4%.
_MAX_EXTRA_RATE = 0.01
# A term tries only this many patches, and this many of the latest groups, which keeps the time linear.
_CANDIDATE_PATCHES = 16
_CANDIDATE_GROUPS = 64
MAX_LOG10_GAMMA = 70  # the fit holds the weight's fourth power, which must not overflow
_WEIGH_SIGNATURE = "uint8 float64 int float64 int int64 int64 int float64"


@dataclass(frozen=True)
class Patch:
    """Some terms that share a model, in groups that each share a weight."""

    reach: Reach  # the union of the terms' cones
    terms: Integers  # [term] its number in the observable; a group's terms are consecutive
    groups: Integers  # [term] its group
    sites: Integers  # [site] the sites of the patch's cone, numbered in the whole circuit
    inside: Booleans  # [group, site] whether that site is part of the group's weight


def whole_patch(reach: Reach) -> Patch:
    """Return a patch of one term, whose weight has all the sites of this cone."""
    sites = members(reach.sites)
    zero = np.zeros(1, dtype=int)
    return Patch(reach, terms=zero, groups=zero, sites=sites, inside=np.ones((1, len(sites)), dtype=bool))


def find_patches(cones: LightCones, paulis: Sequence[Pauli]) -> list[Patch]:
    """Sort the Paulis into patches. From the largest cone down, each joins the first patch that suits it."""
    if not paulis:
        return []
    terms_by_reach: dict[Reach, list[int]] = defaultdict(list)
    for number, pauli in enumerate(paulis):
        terms_by_reach[cones.reach(pauli)].append(number)
    whole_reach = cones.reach({factor for pauli in paulis for factor in pauli})
    if cones.width(whole_reach) <= SMALL_PATCH:
        return [_make_patch(list(terms_by_reach), terms_by_reach, cones.cancelled)]

    patch_reaches: list[list[Reach]] = []
    patch_rotations: list[int] = []  # each patch's rotations, as bits
    patches_by_qubit: dict[int, list[int]] = defaultdict(list)  # the first patches that measure the qubit
    for reach in sorted(terms_by_reach, key=lambda reach: -reach.rotations.bit_count()):
        qubits = [qubit for qubit, _ in paulis[terms_by_reach[reach][0]]]
        max_rotations = _MAX_ROTATION_RATIO * reach.rotations.bit_count()
        candidates = sorted({number for qubit in qubits for number in patches_by_qubit[qubit]})
        for number in candidates[:_CANDIDATE_PATCHES]:
            if (patch_rotations[number] | reach.rotations).bit_count() <= max_rotations:
                break
        else:
            number = len(patch_reaches)
            patch_reaches.append([])
            patch_rotations.append(0)
        patch_reaches[number].append(reach)
        patch_rotations[number] |= reach.rotations
        for qubit in qubits:
            if len(patches_by_qubit[qubit]) < _CANDIDATE_PATCHES and number not in patches_by_qubit[qubit]:
                patches_by_qubit[qubit].append(number)
    return [_make_patch(reaches, terms_by_reach, cones.cancelled) for reaches in patch_reaches]


def _make_patch(
    reaches: Sequence[Reach], terms_by_reach: Mapping[Reach, list[int]], cancelled_rates: Floats
) -> Patch:
    """Return the patch of the terms with these cones, sorted into groups by `cancelled_rates[site]`."""
    union = Reach()
    for reach in reaches:
        union |= reach
    sites = members(union.sites)
    site_rates = cancelled_rates[sites]
    has_site = membership([reach.sites for reach in reaches], sites)  # [cone, site]
    cone_rates = has_site @ site_rates

    # Sites that lie in the same cones form a region. A patch has few regions, so they are quick to compare.
    keys = np.ascontiguousarray(np.packbits(has_site, axis=0).T)
    _, first_sites, regions = np.unique(
        keys.view(f"V{keys.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    region_rates = np.bincount(regions, site_rates).astype(float)
    has_region = has_site[:, first_sites]  # [cone, region]

    # The largest cones go first, so a union that suits the newcomer suits the earlier members too.
    group_regions = np.zeros_like(has_region)  # [group, region], with room for a group per cone
    group_terms: list[list[int]] = []
    for cone in np.argsort(-cone_rates, kind="stable").tolist():
        first = max(0, len(group_terms) - _CANDIDATE_GROUPS)
        extra_rates = (group_regions[first : len(group_terms)] & ~has_region[cone]) @ region_rates
        if extra_rates.min(initial=np.inf) <= _MAX_EXTRA_RATE:
            group = first + int(extra_rates.argmin())
        else:
            group = len(group_terms)
            group_terms.append([])
        group_regions[group] |= has_region[cone]
        group_terms[group] += terms_by_reach[reaches[cone]]
    groups = np.repeat(np.arange(len(group_terms)), [len(terms) for terms in group_terms])
    inside = group_regions[: len(group_terms)].take(regions, axis=1)
    return Patch(union, np.concatenate(group_terms), groups, sites, inside)


class Insertions:
    """The ones of `k[instance, site]`, indexed by site so that a patch finds its own without a search."""

    def __init__(self, k: AnyK) -> None:
        self.instances, site_count = k.shape
        rows, sites = as_sparse(k).nonzero()
        self.totals = np.bincount(rows, minlength=len(k))  # [instance] its number of insertions
        # The insertions at site s are in the instances `_rows[_bounds[s] : _bounds[s + 1]]`.
        self._rows = rows[np.argsort(sites)]
        self._bounds = np.r_[0, np.cumsum(np.bincount(sites, minlength=site_count))]
        # Many patches have the same cone, so `by_instance` keeps its last sites and its answer for them.
        self._last = rows[:0], rows[:0], np.zeros(len(k) + 1, np.int64)

    def rows(self, sites: Integers) -> tuple[Integers, Integers]:
        """Return the instance of each insertion at these sites, and its site's place in `sites`."""
        starts = self._bounds[sites]
        counts = self._bounds[sites + 1] - starts
        places = np.repeat(np.arange(len(sites)), counts)
        earlier = counts.cumsum() - counts  # [site] the insertions at the sites before it
        return self._rows[(starts - earlier)[places] + np.arange(len(places))], places

    def by_instance(self, sites: Integers) -> tuple[Integers, Integers]:
        """Return the places in `sites` of their insertions, by instance, and where each instance's start.

        Instance i has insertions at `sites[places[bounds[i] : bounds[i + 1]]]`.
        """
        last_sites, places, bounds = self._last
        if not np.array_equal(sites, last_sites):
            rows, places = self.rows(sites)
            order = np.argsort(rows, kind="stable")
            places = places[order]
            bounds = rows[order].searchsorted(np.arange(self.instances + 1))
            self._last = sites, places, bounds
        return places, bounds


@dataclass(frozen=True)
class PartValues:
    """What one or more parts give for some instances."""

    model: Floats  # [term, instance] S, which is 0 without a model
    products: Floats  # [control, group, instance] the simple controls, of which the first is the weight


class Part:
    """A patch and its model under a QPD.

    With a model each group has three simple controls, and without one only the first. Each is the group's
    weight times a factor per insertion: 1; what the insertion leaves of the group's terms; and 0. They stand
    in where the model is poor. Unlike cv2's, no factor exceeds 1, so their tails are light.

    Attributes:
        sizes: [group] the sum of the sizes of its coefficients.
        shares: [term] its share of its group's size.
        means: [term] E[W·S].
        gammas: [group] the root mean square of its weight.
        expected_insertions: [group] the mean number of insertions among the sites of its weight.
        control_means: [group, control] the means of the simple controls.
        covariance: [group, control, control] of the simple controls, and last a rough variance of W·S.
    """

    def __init__(self, patch: Patch, model: Propagation | None, qpd: FlatQPD, sizes: Floats) -> None:
        """`sizes[term]` is the size of each of the patch's coefficients."""
        self.patch = patch
        self.model = model
        self.sizes = np.bincount(patch.groups, sizes)
        self.shares = sizes / self.sizes[patch.groups]
        self.means = model.mean() if model else np.zeros(len(sizes))

        inside = patch.inside.astype(float)
        # The QPD's coefficients, chances and weights, each [site, without or with an insertion]
        q, p, w = (values.reshape(-1, 2)[patch.sites] for values in (qpd.q, qpd.p, qpd.w))
        self.expected_insertions = inside @ p[:, 1]
        squares = q * w  # each choice's part of E[W²]
        log_gammas = inside @ np.log10(squares.sum(axis=1)) / 2
        if log_gammas.max() > MAX_LOG10_GAMMA:
            raise ValueError(
                f"A light cone has γ = 1e{log_gammas.max():.0f}, too large for any usable estimate; the "
                f"limit is 1e{MAX_LOG10_GAMMA}. Use a shallower circuit, or no terms near dead qubits."
            )
        self.gammas = 10**log_gammas

        def product_by_group(by_site: Floats) -> Floats:
            return log_product(by_site, lambda addends: inside @ addends)

        factors = np.ones((len(q), 3 if model else 1))  # [site, control] for an insertion
        if model:
            # A site's influence is a share of the whole patch, but all of it falls on the groups it reaches.
            influence = model.influence * self.sizes.sum() / (self.sizes @ inside)
            factors[:, 1] = 1 - 2 * np.minimum(influence, 1)
            factors[:, 2] = 0
        self._usual_weights = product_by_group(w[:, 0])  # [group] without any insertion
        # The kernel always computes two controls. Without a model both are the weight.
        kernel_factors = factors[:, [0, 1] if model else [0, 0]]
        self._ratios = np.ascontiguousarray((w[:, 1] / w[:, 0])[:, None] * kernel_factors)
        self.control_means = means = product_by_group(q[:, :1] + q[:, 1:] * factors)

        self.covariance = np.zeros((len(inside), CONTROLS, CONTROLS))
        if model:
            factor_pairs = (factors[:, :, None] * factors[:, None, :]).reshape(-1, 9)
            moments = product_by_group(squares[:, :1] + squares[:, 1:] * factor_pairs).reshape(-1, 3, 3)
            self.covariance[:, :3, :3] = moments - means[:, :, None] * means[:, None]
            # The patch's mean S² is shared out among the groups by their squared coefficients.
            powers = np.bincount(patch.groups, (sizes / sizes.max()) ** 2)
            self.covariance[:, 3, 3] = self.gammas**2 * model.scrambled_square * powers / powers.sum()

    def evaluate(self, insertions: Insertions) -> PartValues:
        """Return the model's values and the simple controls in each instance."""
        places, bounds = insertions.by_instance(self.patch.sites)
        table = self._weigh(places, bounds)
        if not self.model:
            return PartValues(np.zeros((len(self.means), insertions.instances)), table[:1])
        # The third control, which is 0 after any insertion, takes the place of their counts.
        table[2] = np.where(table[2] == 0, self._usual_weights[:, None], 0)
        return PartValues(self.model.values(places, bounds), table)

    def count_insertions(self, insertions: Insertions) -> Floats:
        """Return the number of insertions among the sites of each group's weight, [group, instance]."""
        return self._weigh(*insertions.by_instance(self.patch.sites))[2]

    def _weigh(self, places: Integers, bounds: Integers) -> Floats:
        """Return the weight, the second control and the number of insertions, [3, group, instance]."""
        groups, instances = len(self._usual_weights), len(bounds) - 1
        table = np.empty((3, groups, instances))
        load(KERNEL, "weigh", _WEIGH_SIGNATURE)(
            *(self.patch.inside.view(np.uint8), self._usual_weights, groups, self._ratios, len(self._ratios)),
            *(places, bounds, instances, table),
        )
        return table
