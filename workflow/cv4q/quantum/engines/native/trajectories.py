"""Draws each shot's noise, and writes it with the instance's insertions as a string of sign bits."""

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.engines.native.schedule import Schedule
from cv4q.quantum.jit import load
from cv4q.quantum.noise.model import flip_chance
from cv4q.quantum.rotations import Sites

_SIGNATURE = "int64 int int64 int64 int64 int int int64 int64 int uint32 int64 int64"
# A site with a higher rate gets a coin for each shot, and not that many hits.
_MOST_HITS = 10.0


class Trajectories:
    def __init__(self, schedule: Schedule, inserted: Sites, errors: Sites) -> None:
        self._flips, self._outcome_words = schedule.flips, len(schedule.offset)
        self._words = 2 * self._outcome_words + -(-len(schedule.rotations) // 32)
        self._inserted, self._errors = (
            (sites.paulis, 64 * self._outcome_words + np.searchsorted(schedule.rotations, sites.positions))
            for sites in (inserted, errors)
        )
        self._heavy = np.flatnonzero(errors.rates > _MOST_HITS)
        self._heavy_chances = flip_chance(errors.rates[self._heavy])
        self._rates = np.where(errors.rates > _MOST_HITS, 0, errors.rates)
        self.errors_per_shot = float(self._rates.sum() + len(self._heavy))
        self.bytes_per_shot = 8 * self._words + 32 * self.errors_per_shot + 64

    def draw(self, k: Integers, shots: int, chunk: slice, rng: np.random.Generator) -> Integers:
        """The sign bits [shot, word] of some shots, which are counted through all instances."""
        first = chunk.start // shots
        chunk_k = k[first : (chunk.stop - 1) // shots + 1]
        signs = np.zeros((len(chunk_k), self._words), dtype=np.uint32)
        rows, sites = np.divmod(np.flatnonzero(chunk_k != 0), max(chunk_k.shape[1], 1))
        self._flip(*self._inserted, sites, rows, signs)
        bounds = np.clip((first + np.arange(len(chunk_k) + 1)) * shots, chunk.start, chunk.stop)
        signs = np.repeat(signs, np.diff(bounds), axis=0)

        # Poisson(λ) hits on a shot are odd in number with probability ε, and two of them cancel.
        hits = rng.poisson(self._rates * len(signs))
        sites = np.repeat(np.arange(len(hits)), hits)
        self._flip(*self._errors, sites, rng.integers(len(signs), size=len(sites)), signs)
        heavy, rows = np.divmod(
            np.flatnonzero(rng.random((len(self._heavy), len(signs))) < self._heavy_chances[:, None]),
            len(signs),
        )
        self._flip(*self._errors, self._heavy[heavy], rows, signs)
        return signs

    def _flip(
        self, paulis: Integers, first_bits: Integers, sites: Integers, rows: Integers, signs: Integers
    ) -> None:
        load("cv4q.quantum.engines.native.small_kernels", "flip_signs", _SIGNATURE)(
            *(paulis, paulis.shape[1], first_bits, *self._flips, self._words, self._outcome_words),
            *(sites, rows, len(rows), signs, *np.zeros((2, self._words), dtype=np.int64)),
        )


def seen_errors(schedule: Schedule, errors: Sites) -> Sites:
    """Without the sites that are so far from the measured qubits that they flip no sign bit."""
    generators = np.packbits(np.diff(schedule.flips.starts) > 0, bitorder="little").view("<i8")
    seen = (errors.paulis & generators).any(axis=1)
    return Sites(errors.paulis[seen], errors.positions[seen], errors.rates[seen])


def outcome_flips(signs: Integers, words: int) -> Integers:
    """The outcome bits [shot, word] that each shot's errors flip."""
    return signs[:, : 2 * words].view("<i8")


def group_equal(keys: Integers) -> tuple[Integers, Integers]:
    """An order of the shots in which equal keys [shot, word] are adjacent, and where each group starts."""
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
