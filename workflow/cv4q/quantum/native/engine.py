"""Draws each shot's noise trajectory and has the kernel simulate it."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from cv4q.quantum import compiled
from cv4q.quantum.native.blocking import blocked
from cv4q.quantum.native.plan import Plan, make_plan
from cv4q.quantum.native.steps import BLOCK_WIDTH, LANES, OUTCOME_BITS, OUTCOME_WORDS
from cv4q.quantum.program import Program, Sites
from cv4q.statistics.validation import Integers

MAX_WIDTH = 24
BYTES_PER_AMPLITUDE = 2 * 4 * LANES

# In amplitudes passed over, the unit of `Plan.cost`.
_COST_OF_SHARING = 500  # per shot: finding equal trajectories, and drawing from their distribution
_COST_PER_TASK = 2**31  # about a third of a second
_CHUNK_BYTES = 2**26

_KERNEL = "cv4q.quantum.native.kernel"
_RUN = (
    "int64 float32 int int64 uint32 int int64 int uint32 int int int64 float32 float64 int64 "
    "float32 float32 int64 uint32 float32"
)
_FLIP = "uint8 int int64 uint32 int int64 int64 int uint32 uint32"

T = TypeVar("T")


class Simulator:
    """One circuit in one basis, planned once for any number of runs.

    There are two ways to run. Measuring early keeps the state small, but each shot then goes its own way.
    Measuring at the end lets shots with the same signs share one state. The cheaper is taken.
    """

    def __init__(self, program: Program, inserted: Sites, errors: Sites, letters: str) -> None:
        self._inserted, self._errors = inserted, errors
        self._early, self._late = (
            make_plan(program, letters, measure_early=early) for early in (True, False)
        )
        if (width := min(self._early.width, self._late.width)) > MAX_WIDTH:
            raise ValueError(
                f"This circuit keeps {width} qubits live at once, which would take "
                f"{2.0**width * BYTES_PER_AMPLITUDE / 2**30:,.0f} GiB per thread; the limit is {MAX_WIDTH}."
            )
        # [qubit, code, word]: the sign bits that each single-qubit Pauli flips. Both plans share them.
        paulis = self._early.paulis.T[:, None, :]
        codes = np.arange(4)[:, None]
        anticommute = (paulis != 0) & (codes != 0) & (paulis != codes)
        self._flips = np.ascontiguousarray(np.packbits(anticommute, axis=2, bitorder="little")).view("<u4")
        self._words = self._flips.shape[2]

    def choose(self, instances: int, shots: int) -> tuple[Plan, float]:
        """The cheaper plan for a run of this size, and its cost."""
        total = instances * shots
        distinct = min(total, instances - total * np.expm1(-self._errors.rates.sum()))
        options = (
            (self._early, max(total, LANES) * self._early.cost),
            (self._late, max(distinct, LANES) * self._late.cost + total * _COST_OF_SHARING),
        )
        return min(options, key=lambda option: (option[0].width > MAX_WIDTH, option[1]))

    def run(
        self, k: Integers, outcomes: Integers, seed: int, threads: int, advance: Callable[[int], object]
    ) -> None:
        """Fill `outcomes[instance, shot]`. Chunks and their random streams do not depend on `threads`."""
        shots, flat = outcomes.shape[1], outcomes.reshape(-1)
        chosen, _ = self.choose(*outcomes.shape)
        runner = _Runner(chosen)
        sharing = chosen is self._late
        bytes_per_shot = 8 * self._words + 32 * self._errors.rates.sum() + 64
        size = 2**18 if sharing else min(2**14, _COST_PER_TASK / chosen.cost)
        size = max(1, int(min(size, _CHUNK_BYTES / bytes_per_shot)) // LANES) * LANES

        def run_chunk(start: int) -> int:
            stop = min(start + size, flat.size)
            rng = np.random.default_rng([seed, start])
            signs = self._draw_signs(k, shots, start, stop, rng)
            flipped = signs[:, :OUTCOME_WORDS].copy().view("<i8")[:, 0] ^ chosen.offset
            if sharing:
                order, first_shots = _group_equal(signs)
                drawn, picks, distinct = (
                    flipped[order],
                    rng.random(len(order)),
                    signs[order[first_shots[:-1]]],
                )

                def run_part(part: slice) -> int:
                    firsts = first_shots[part.start : part.stop + 1]
                    runner.run(distinct[part], firsts, picks, drawn, rng)
                    return int(firsts[-1] - firsts[0])

                for done in _in_threads(run_part, _parts(len(distinct), chosen.cost, threads), threads):
                    advance(done)
                flat[start + order] = drawn
                return 0
            picks = rng.random(len(signs) if len(chosen.readout) else 0)
            runner.run(signs, np.arange(len(signs) + 1), picks, flipped, rng)
            flat[start:stop] = flipped
            return stop - start

        for done in _in_threads(run_chunk, range(0, flat.size, size), 1 if sharing else threads):
            advance(done)

    def _draw_signs(
        self, k: Integers, shots: int, start: int, stop: int, rng: np.random.Generator
    ) -> Integers:
        """The sign bits [shot, word] of a range of shots, counted through all instances."""
        own = k[start // shots : (stop - 1) // shots + 1]
        signs = np.zeros((len(own), self._words), dtype=np.uint32)
        rows, sites = np.divmod(np.flatnonzero(own != 0), max(own.shape[1], 1))
        self._flip(self._inserted, sites, rows, signs)
        bounds = np.clip((start // shots + np.arange(len(own) + 1)) * shots, start, stop)
        signs = np.repeat(signs, np.diff(bounds), axis=0)

        # Poisson(λ) hits on a shot are odd in number with probability ε, and two of them cancel.
        hits = rng.poisson(self._errors.rates * len(signs))
        self._flip(
            self._errors,
            np.repeat(np.arange(len(hits)), hits),
            rng.integers(len(signs), size=hits.sum()),
            signs,
        )
        return signs

    def _flip(self, source: Sites, sites: Integers, rows: Integers, signs: Integers) -> None:
        first_bits = OUTCOME_BITS + np.searchsorted(self._early.rotations, source.positions)
        mask = np.empty(self._words, dtype=np.uint32)
        compiled.load(_KERNEL, "flip_signs", _FLIP)(
            source.paulis,
            source.paulis.shape[1],
            first_bits,
            self._flips,
            self._words,
            sites,
            rows,
            len(rows),
            signs,
            mask,
        )


class _Runner:
    """The kernel, bound to one plan."""

    def __init__(self, plan: Plan) -> None:
        self._width = plan.width
        self._plan, self._bases = blocked(plan)
        self._tangents = self._plan.tangents.astype(np.float32)
        # Loaded here, before there are threads that could each compile.
        self._kernel = compiled.load(_KERNEL, "run_trajectories", _RUN)
        compiled.load(_KERNEL, "flip_signs", _FLIP)

    def run(
        self,
        signs: Integers,
        first_shots: Integers,
        picks: np.ndarray,
        outcomes: Integers,
        rng: np.random.Generator,
    ) -> None:
        plan, (trajectories, words) = self._plan, signs.shape
        coins = rng.random((-(-trajectories // LANES), len(plan.feedback), LANES), dtype=np.float32)
        self._kernel(
            *(plan.steps, self._tangents, len(plan.steps), self._bases),
            *(plan.feedback, len(plan.feedback), plan.readout, len(plan.readout)),
            *(signs, trajectories, words, first_shots, coins, picks, outcomes),
            *(_vectors(2 << self._width), _vectors(2 << BLOCK_WIDTH), np.empty(1 << BLOCK_WIDTH, np.int64)),
            *(_vectors(words).view(np.uint32), _vectors(4)),
        )


def _vectors(count: int) -> np.ndarray:
    """Room for some vectors, each on a cache line of its own."""
    raw = np.empty((count + 1) * LANES, dtype=np.float32)
    return raw[-raw.ctypes.data % 64 // 4 :][: count * LANES]


def _group_equal(signs: Integers) -> tuple[Integers, Integers]:
    """An order of the shots in which equal rotation signs are adjacent, and where each group starts."""
    keys = signs[:, OUTCOME_WORDS:]
    # Sorting by a hash is faster than by rows. Rows are still compared, so a collision only splits a group.
    hashes = np.zeros(len(keys), dtype=np.uint64)
    for column in keys.T:
        hashes = (hashes ^ column) * np.uint64(0x9E3779B97F4A7C15)
        hashes ^= hashes >> np.uint64(29)
    index_bits = np.uint64(len(keys).bit_length())
    tagged = np.sort(hashes << index_bits | np.arange(len(keys), dtype=np.uint64))
    order = (tagged & ((np.uint64(1) << index_bits) - np.uint64(1))).astype(np.int64)
    ordered = keys[order]
    return order, np.flatnonzero(np.r_[True, (ordered[1:] != ordered[:-1]).any(axis=1), True])


def _parts(trajectories: int, cost: float, threads: int) -> list[slice]:
    """Whole batches in equal parts, short enough to report progress and to stop on an interrupt."""
    batches = -(-trajectories // LANES)
    count = min(batches, threads * int(np.ceil(trajectories * cost / _COST_PER_TASK / threads)))
    bounds = np.minimum(np.arange(count + 1) * batches // count * LANES, trajectories)
    return [slice(start, stop) for start, stop in pairwise(bounds.tolist())]


def _in_threads(function: Callable[[T], int], items: Iterable[T], threads: int) -> Iterator[int]:
    if threads == 1:
        yield from map(function, items)
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield from pool.map(function, items)
