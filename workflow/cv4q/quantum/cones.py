"""Light cones: which rotations and noise sites can matter to the results of some measured qubits.

The circuit is a `RotationProgram`: Pauli rotations alone, with its Cliffords moved to the end. A site is one
generator of the noise at one layer. Sets of rotations and of sites are integers with a bit for each member.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.paulis.bit_sets import members, members_descending, to_integer
from cv4q.quantum.paulis.packed import as_integers, from_integers
from cv4q.quantum.rotations import RotationProgram, Sites

Factor = tuple[int, str]  # a measured qubit, and its letter


class Reach(NamedTuple):
    """A light cone as three sets, which are cheap to join: the cone of several results is their union."""

    rotations: int = 0
    sites: int = 0  # without the sites whose rate and its standard error are both 0
    support: int = 0  # the bits that any of the cone's Paulis has, in the form of `packed.as_integers`

    def __or__(self, other: "Reach") -> "Reach":
        return Reach(self.rotations | other.rotations, self.sites | other.sites, self.support | other.support)


@dataclass(frozen=True)
class Cone:
    """The part of a circuit that can change what some measurements give, as arrays to compute with.

    Its Paulis keep only the 64-bit words in which it has a qubit, so its cost does not grow with the width.
    """

    words: Integers  # [word] the index of each among the words of the whole circuit's Paulis
    support: Integers  # [word] the X and Z bits of each of the cone's qubits
    rotation_numbers: Integers  # [rotation] the index of each in the whole circuit
    rotations: Integers  # [rotation, word]
    angles: Floats  # [rotation]
    site_numbers: Integers  # [site] the index of each in the whole circuit
    sites: Integers  # [site, word]
    positions: Integers  # [site] how many of the cone's rotations come before it
    rates: Floats  # [site]
    remaining: Floats  # [site] the part of the rate that PEC does not cancel


class LightCones:
    """Finds the light cones of one circuit. That of each single qubit's result is searched for only once.

    A product's cone is the union of its factors'. That may be more than the product itself needs, but it
    holds the results' whole joint distribution, and so covers lopsided readout errors too.

    Args:
        scales: The share of each rate that PEC cancels, [site].
        errors: The standard error of each rate, [site].
    """

    def __init__(
        self,
        program: RotationProgram,
        sites: Sites,
        scales: Floats | float = 1.0,
        errors: Floats | float = 0.0,
    ) -> None:
        self.program, self.sites = program, sites
        self.cancelled = scales * sites.rates  # [site]
        self.remaining = (1 - scales) * sites.rates  # [site]
        self._rotations = as_integers(program.rotations)
        self._rotation_table = _anticommutation_table(program.rotations)
        is_noisy = sites.rates + errors > 0
        noisy_paulis = sites.paulis * is_noisy[:, None] if is_noisy.any() else sites.paulis[:0]
        self._site_table = _anticommutation_table(noisy_paulis)
        self._reach_by_factor: dict[Factor, Reach] = {}

    def reach(self, factors: Iterable[Factor]) -> Reach:
        """Return the joint light cone of these qubits' results."""
        total = Reach()
        for factor in factors:
            if factor not in self._reach_by_factor:
                paulis, _ = self.program.measured([(factor,)])
                self._reach_by_factor[factor] = self._search(as_integers(paulis)[0])
            total |= self._reach_by_factor[factor]
        return total

    def width(self, reach: Reach) -> int:
        """Return the number of qubits on which a light cone acts."""
        return int(np.bitwise_count(self._qubit_mask(reach).view(np.uint64)).sum())

    def cone(self, reach: Reach) -> Cone:
        """Cut a light cone's rotations and sites out of the whole circuit."""
        support = np.tile(self._qubit_mask(reach), 2)
        # A cone without qubits still keeps one word for X and one for Z.
        words = np.flatnonzero(support) if support.any() else np.array([0, len(support) // 2])
        rotations, sites = members(reach.rotations), members(reach.sites)
        return Cone(
            words=words,
            support=support[words],
            rotation_numbers=rotations,
            rotations=self.program.rotations.take(rotations, axis=0).take(words, axis=1),
            angles=self.program.angles[rotations],
            site_numbers=sites,
            sites=self.sites.paulis.take(sites, axis=0).take(words, axis=1),
            positions=np.searchsorted(rotations, self.sites.positions[sites]),
            rates=self.sites.rates[sites],
            remaining=self.remaining[sites],
        )

    def _qubit_mask(self, reach: Reach) -> Integers:
        """Return words with a bit for each of a light cone's qubits."""
        x, z = from_integers([reach.support], self.program.final_frame.shape[-1]).reshape(2, -1)
        return x | z

    def _search(self, measured: int) -> Reach:
        """Find the light cone of one measured Pauli, going backwards in time. Nothing is truncated here.

        At any time, a function of the result is a sum of products of the measured Pauli and the cone's later
        rotations. Whatever commutes with all of those is outside the cone. A rotation that is a product of
        later ones adds nothing, so only the independent ones are followed.
        """
        basis: dict[int, int] = {}
        rotations = sites = support = 0
        generator = _first_independent([(len(self._rotations), measured)], basis)
        while generator is not None:
            time, pauli = generator
            earlier_rotations = (1 << time) - 1
            earlier_sites = (1 << int(self.sites.positions.searchsorted(time, side="right"))) - 1
            rotations |= _anticommuting(pauli, self._rotation_table) & earlier_rotations
            sites |= _anticommuting(pauli, self._site_table) & earlier_sites
            support |= pauli
            latest_first = members_descending(rotations & earlier_rotations)
            generator = _first_independent(((index, self._rotations[index]) for index in latest_first), basis)
        return Reach(rotations, sites, support)


def _first_independent(
    candidates: Iterable[tuple[int, int]], basis: dict[int, int]
) -> tuple[int, int] | None:
    """Return the first (time, Pauli) whose Pauli is no product of those in `basis`, and add it to them.

    `basis` is in echelon form, with each Pauli keyed by its highest bit.
    """
    for time, pauli in candidates:
        remainder = pauli
        while (highest := remainder.bit_length()) in basis:
            remainder ^= basis[highest]
        if remainder:
            basis[highest] = remainder
            return time, pauli
    return None


def _anticommutation_table(paulis: Integers) -> list[int]:
    """Return, for each bit of a Pauli, the set of `paulis[row, word]` that anticommute with it alone."""
    # An X bit meets the Z bits, and a Z bit the X bits.
    swapped = np.roll(paulis, paulis.shape[1] // 2, axis=1)
    table = []
    for octets in np.ascontiguousarray(swapped.view(np.uint8).T):
        used_bits = int(np.bitwise_or.reduce(octets, initial=0))
        table += [to_integer(octets & 1 << bit) if used_bits >> bit & 1 else 0 for bit in range(8)]
    return table


def _anticommuting(pauli: int, table: list[int]) -> int:
    """Return the set of the table's Paulis that anticommute with this one."""
    rows = 0
    for bit in members_descending(pauli):
        rows ^= table[bit]
    return rows
