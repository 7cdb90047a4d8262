"""Draws each shot's noise, and writes it with the instance's insertions as a string of sign bits.

That string is the shot's trajectory. A Pauli error or insertion only negates later rotations and flips bits
of the outcome, and there is a sign bit for each of those (`steps.py`).
"""

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.engines.native.schedule import Schedule
from cv4q.quantum.jit import load
from cv4q.quantum.noise.model import flip_chance
from cv4q.quantum.rotations import Sites
from cv4q.statistics.sparse_k import AnyK, as_sparse

_SIGNATURE = "int64 int int64 int64 int64 int int int64 int64 int uint32 int64 int64"
# Errors are drawn as hits on random shots. Above this rate it is cheaper to toss a coin for each shot.
_HEAVY_RATE = 10.0


class Trajectories:
    """Draws trajectories for one schedule. `k` inserts the sites `inserted`, and the device has `errors`."""

    def __init__(self, schedule: Schedule, inserted: Sites, errors: Sites) -> None:
        self._flips, self._outcome_words = schedule.flips, len(schedule.offset)
        self._sign_words = 2 * self._outcome_words + -(-len(schedule.rotations) // 32)
        self._inserted = inserted.paulis, self._first_bits(schedule, inserted)
        self._errors = errors.paulis, self._first_bits(schedule, errors)
        self._heavy_sites = np.flatnonzero(errors.rates > _HEAVY_RATE)
        self._heavy_chances = flip_chance(errors.rates[self._heavy_sites])
        self._light_rates = np.where(errors.rates > _HEAVY_RATE, 0, errors.rates)
        self.errors_per_shot = float(self._light_rates.sum() + len(self._heavy_sites))
        self.bytes_per_shot = 8 * self._sign_words + 32 * self.errors_per_shot + 64

    def draw(self, k: AnyK, shots: int, chunk: slice, rng: np.random.Generator) -> Integers:
        """Draw the sign bits [shot, word] of a chunk of shots, which are counted through all instances."""
        # All shots of an instance start from the signs of its insertions.
        first_instance = chunk.start // shots
        chunk_k = k[first_instance : (chunk.stop - 1) // shots + 1]
        signs = np.zeros((len(chunk_k), self._sign_words), dtype=np.uint32)
        rows, sites = as_sparse(chunk_k).nonzero()
        self._flip_signs(*self._inserted, sites, rows, signs)
        bounds = np.clip((first_instance + np.arange(len(chunk_k) + 1)) * shots, chunk.start, chunk.stop)
        signs = np.repeat(signs, np.diff(bounds), axis=0)

        # Poisson(λ) hits on a shot are odd in number with probability ε, and two of them cancel.
        hits = rng.poisson(self._light_rates * len(signs))
        sites = np.repeat(np.arange(len(hits)), hits)
        self._flip_signs(*self._errors, sites, rng.integers(len(signs), size=len(sites)), signs)
        is_hit = rng.random((len(self._heavy_sites), len(signs))) < self._heavy_chances[:, None]
        heavy, rows = np.divmod(np.flatnonzero(is_hit), len(signs))
        self._flip_signs(*self._errors, self._heavy_sites[heavy], rows, signs)
        return signs

    def _first_bits(self, schedule: Schedule, sites: Sites) -> Integers:
        """Return, for each site, the sign bit of the first rotation after it."""
        return 64 * self._outcome_words + np.searchsorted(schedule.rotations, sites.positions)

    def _flip_signs(
        self, paulis: Integers, first_bits: Integers, sites: Integers, rows: Integers, signs: Integers
    ) -> None:
        """Apply the Pauli of `sites[hit]` to the trajectory `signs[rows[hit]]`, for each hit."""
        masks, touched = np.zeros((2, self._sign_words), dtype=np.int64)  # the kernel's scratch memory
        kernel = load("cv4q.quantum.engines.native.small_kernels", "flip_signs", _SIGNATURE)
        kernel(
            paulis,
            paulis.shape[1],
            first_bits,
            *self._flips,
            self._sign_words,
            self._outcome_words,
            sites,
            rows,
            len(rows),
            signs,
            masks,
            touched,
        )


def effective_errors(schedule: Schedule, errors: Sites) -> Sites:
    """Leave out the error sites that are so far from the measured qubits that they flip no sign bit."""
    effective_generators = np.packbits(np.diff(schedule.flips.starts) > 0, bitorder="little").view("<i8")
    is_effective = (errors.paulis & effective_generators).any(axis=1)
    return Sites(errors.paulis[is_effective], errors.positions[is_effective], errors.rates[is_effective])


def outcome_flips(signs: Integers, words: int) -> Integers:
    """Return the outcome bits [shot, word] that each shot's errors flip."""
    return signs[:, : 2 * words].view("<i8")


def group_equal(keys: Integers) -> tuple[Integers, Integers]:
    """Return an order of the shots that makes equal keys [shot, word] adjacent, and each group's start.

    The starts end with the number of shots.
    """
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
