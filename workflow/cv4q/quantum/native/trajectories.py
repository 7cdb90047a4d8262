"""Draws each shot's noise, and writes it with the instance's insertions as a string of sign bits."""

import numpy as np

from cv4q.quantum.bits import unpacked
from cv4q.quantum.compiled import load
from cv4q.quantum.native.plan import Plan
from cv4q.quantum.native.steps import OUTCOME_BITS, OUTCOME_WORDS
from cv4q.quantum.program import Sites
from cv4q.statistics.validation import Integers

_SIGNATURE = "uint8 int int64 uint32 int int64 int64 int uint32 uint32"


class Trajectories:
    def __init__(self, plan: Plan, inserted: Sites, errors: Sites) -> None:
        # [qubit, code, word]: the sign bits that each single-qubit Pauli anticommutes with.
        paulis, codes = plan.paulis.T[:, None, :], np.arange(4)[:, None]
        anticommute = (paulis != 0) & (codes != 0) & (paulis != codes)
        self._flips = np.ascontiguousarray(np.packbits(anticommute, axis=2, bitorder="little")).view("<u4")
        self._words = self._flips.shape[2]
        self._inserted, self._errors = (
            (
                unpacked(sites.paulis, len(paulis)),
                OUTCOME_BITS + np.searchsorted(plan.rotations, sites.positions),
            )
            for sites in (inserted, errors)
        )
        self._rates = errors.rates
        self.errors_per_shot = float(errors.rates.sum())
        self.bytes_per_shot = 8 * self._words + 32 * self.errors_per_shot + 64

    def draw(self, k: Integers, shots: int, chunk: slice, rng: np.random.Generator) -> Integers:
        """The sign bits [shot, word] of some shots, which are counted through all instances."""
        first = chunk.start // shots
        own = k[first : (chunk.stop - 1) // shots + 1]
        signs = np.zeros((len(own), self._words), dtype=np.uint32)
        rows, sites = np.divmod(np.flatnonzero(own != 0), max(own.shape[1], 1))
        self._flip(*self._inserted, sites, rows, signs)
        bounds = np.clip((first + np.arange(len(own) + 1)) * shots, chunk.start, chunk.stop)
        signs = np.repeat(signs, np.diff(bounds), axis=0)

        # Poisson(λ) hits on a shot are odd in number with probability ε, and two of them cancel.
        hits = rng.poisson(self._rates * len(signs))
        sites = np.repeat(np.arange(len(hits)), hits)
        self._flip(*self._errors, sites, rng.integers(len(signs), size=len(sites)), signs)
        return signs

    def _flip(
        self, paulis: Integers, first_bits: Integers, sites: Integers, rows: Integers, signs: Integers
    ) -> None:
        flip_signs = load("cv4q.quantum.native.kernel", "flip_signs", _SIGNATURE)
        mask = np.empty(self._words, dtype=np.uint32)
        flip_signs(
            paulis, paulis.shape[1], first_bits, self._flips, self._words, sites, rows, len(rows), signs, mask
        )


def outcome_flips(signs: Integers) -> Integers:
    """The outcome bits that each shot's errors flip."""
    return signs[:, 0] | signs[:, 1].astype(np.int64) << 32


def group_equal(signs: Integers) -> tuple[Integers, Integers]:
    """An order of the shots in which equal rotation signs are adjacent, and where each group starts."""
    keys = signs[:, OUTCOME_WORDS:]
    # Sorting by a hash is faster than by rows. Rows are still compared, so a collision only splits a group.
    hashes = np.zeros(len(keys), dtype=np.uint64)
    for column in keys.T:
        hashes = (hashes ^ column) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> 29
    index_bits = len(keys).bit_length()
    tagged = np.sort(hashes << index_bits | np.arange(len(keys), dtype=np.uint64))
    order = (tagged & (1 << index_bits) - 1).astype(np.int64)
    ordered = keys[order]
    return order, np.flatnonzero(np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1), True])
