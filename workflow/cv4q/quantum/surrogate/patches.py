"""Sorts an observable's terms into patches, which share a model, and those into groups with one weight."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cv4q.quantum.paulis import Pauli
from cv4q.quantum.surrogate.cone import LightCones, Reach, members
from cv4q.statistics.validation import Floats, Integers

# Terms on so few qubits pass through the same Paulis, so one model serves them all.
SMALL_PATCH = 12
_MORE_ROTATIONS = 1.25  # than its own cone has, in the model that a term shares
_MORE_RATE = 0.01  # in the weight that a term shares, which raises its γ² by 4%
_CANDIDATES = 16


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
    rates, own = all_rates[sites], np.zeros((len(reaches), len(sites)), dtype=bool)
    for row, reach in zip(own, reaches, strict=True):
        row[sites.searchsorted(members(reach.sites))] = True
    sizes = own @ rates

    # The largest cones go first, so a union that suits the newcomer suits the earlier members too.
    inside = np.zeros_like(own)
    groups: list[list[int]] = []
    for number in np.argsort(-sizes, kind="stable").tolist():
        first = max(0, len(groups) - 4 * _CANDIDATES)
        extra = (inside[first : len(groups)] > own[number]) @ rates
        if extra.min(initial=np.inf) <= _MORE_RATE:
            best = first + int(extra.argmin())
            inside[best] |= own[number]
            groups[best] += terms[reaches[number]]
        else:
            inside[len(groups)] = own[number]
            groups.append(list(terms[reaches[number]]))
    numbers = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    return Patch(union, np.concatenate(groups), numbers, sites, inside[: len(groups)].copy())
