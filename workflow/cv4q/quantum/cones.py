"""Light cones: which rotations and noise sites can matter to the results of some measured qubits."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.paulis.bit_sets import descending, members, to_integer
from cv4q.quantum.paulis.packed import as_integers, from_integers
from cv4q.quantum.rotations import RotationProgram, Sites

Factor = tuple[int, str]  # a measured qubit, and its letter


class Reach(NamedTuple):
    """A light cone as sets, each an integer with a bit per member. Several results reach their union."""

    rotations: int = 0
    sites: int = 0  # less those whose rate, and its error, is 0
    support: int = 0  # the bits that any of its Paulis has, as in `packed.as_integers`

    def __or__(self, other: "Reach") -> "Reach":
        return Reach(self.rotations | other.rotations, self.sites | other.sites, self.support | other.support)


@dataclass(frozen=True)
class Cone:
    """The part of a circuit that can change what some measurements give.

    Its Paulis keep only the words in which it has a qubit, so its cost does not grow with the width.
    """

    words: Integers  # [word] in the whole circuit's Paulis
    support: Integers  # [word] X and Z of each of its qubits
    rotation_numbers: Integers  # [rotation] in the whole circuit
    rotations: Integers  # [rotation, word]
    angles: Floats  # [rotation]
    site_numbers: Integers  # [site] in the whole circuit
    sites: Integers  # [site, word]
    positions: Integers  # [site] how many of the cone's rotations come before it
    rates: Floats  # [site]
    remaining: Floats  # [site] the part of the rate that PEC does not cancel


class LightCones:
    """Finds the cone of each single qubit's result once.

    A product's cone is the union of its factors'. That may be more than the product itself needs, but it
    holds the results' whole joint distribution, and so covers lopsided readout errors too.
    """

    def __init__(
        self,
        program: RotationProgram,
        sites: Sites,
        scales: Floats | float = 1.0,
        errors: Floats | float = 0.0,
    ) -> None:
        self.program, self.sites = program, sites
        self.cancelled, self.remaining = scales * sites.rates, (1 - scales) * sites.rates  # [site]
        self._rotations = as_integers(program.rotations)
        self._rotation_flips, self._site_flips = _flips(program.rotations), _flips(sites.paulis)
        self._noisy = to_integer(sites.rates + errors > 0)
        self._singles: dict[Factor, Reach] = {}

    def reach(self, factors: Iterable[Factor]) -> Reach:
        total = Reach()
        for factor in factors:
            if factor not in self._singles:
                self._singles[factor] = self._search(*as_integers(self.program.measured([(factor,)])[0]))
            total |= self._singles[factor]
        return total

    def width(self, reach: Reach) -> int:
        """The number of qubits that it acts on."""
        return int(np.bitwise_count(self._qubits(reach).view(np.uint64)).sum())

    def cone(self, reach: Reach) -> Cone:
        qubits = np.tile(self._qubits(reach), 2)
        words = np.flatnonzero(qubits) if qubits.any() else np.array([0, len(qubits) // 2])
        kept, noisy = members(reach.rotations), members(reach.sites)
        return Cone(
            *(words, qubits[words], kept, self.program.rotations[np.ix_(kept, words)]),
            *(self.program.angles[kept], noisy, self.sites.paulis[np.ix_(noisy, words)]),
            *(np.searchsorted(kept, self.sites.positions[noisy]), self.sites.rates[noisy]),
            self.remaining[noisy],
        )

    def _qubits(self, reach: Reach) -> Integers:
        x, z = from_integers([reach.support], self.program.final_frame.shape[-1]).reshape(2, -1)
        return x | z

    def _search(self, measured: int) -> Reach:
        """Going backwards, any function of the result is a sum of products of it and of the cone's later
        rotations. What commutes with all of those is outside the cone. Nothing is truncated here.
        """
        basis: dict[int, int] = {}  # by highest bit; generates the same products as all in the cone so far

        def new_generator(candidates: Iterable[tuple[int, int]]) -> tuple[int, int] | None:
            for time, pauli in candidates:
                rest = pauli
                while (top := rest.bit_length()) in basis:
                    rest ^= basis[top]
                if rest:
                    basis[top] = rest
                    return time, pauli
            return None

        rotations = sites = support = 0
        candidates: Iterable[tuple[int, int]] = [(len(self._rotations), measured)]
        while found := new_generator(candidates):
            time, pauli = found
            earlier, end = (1 << time) - 1, int(self.sites.positions.searchsorted(time, side="right"))
            rotations |= _anticommuting(pauli, self._rotation_flips) & earlier
            sites |= _anticommuting(pauli, self._site_flips) & (1 << end) - 1
            support |= pauli
            candidates = ((t, self._rotations[t]) for t in members(rotations & earlier)[::-1].tolist())
        return Reach(rotations, sites & self._noisy, support)


def _flips(paulis: Integers) -> list[int]:
    """For each bit of a Pauli, the set of these rows that anticommute with that bit alone."""
    flips = []
    for word in np.roll(range(paulis.shape[1]), paulis.shape[1] // 2):
        column = paulis[:, word]
        rows = np.flatnonzero(column != 0)
        in_word, values = [0] * 64, column[rows]
        for bit in descending(int(np.bitwise_or.reduce(values.view(np.uint64)))):
            chosen = np.zeros(len(column), dtype=bool)
            chosen[rows] = values >> bit & 1
            in_word[bit] = to_integer(chosen)
        flips += in_word
    return flips


def _anticommuting(pauli: int, flips: list[int]) -> int:
    rows = 0
    for bit in descending(pauli):
        rows ^= flips[bit]
    return rows
