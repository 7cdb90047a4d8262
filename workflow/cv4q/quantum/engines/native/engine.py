"""Simulates PEC instances, every shot under noise of its own."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.engines.native.passes import MOST_TURNS, in_passes
from cv4q.quantum.engines.native.schedule import Schedule, make_schedule
from cv4q.quantum.engines.native.steps import BATCH, BLOCK_WIDTH, HELD_WIDTH, MAX_WIDTH
from cv4q.quantum.engines.native.trajectories import Trajectories, group_equal, outcome_flips, seen_errors
from cv4q.quantum.jit import load
from cv4q.quantum.rotations import RotationProgram, Sites
from cv4q.quantum.shots.outcomes import as_outcomes

_KERNEL_SIGNATURE = (
    "int64 int64 float32 int64 int int64 int64 int int64 int uint32 int int int int64 uint32 float64 int64 "
    "float32 float32 int64 uint32 float32 float32"
)
BYTES_PER_AMPLITUDE = 2 * 4 * BATCH
# In amplitudes passed over, the unit of `Schedule.cost`.
_COST_OF_SHARING = 1500  # per shot: finding equal trajectories, and drawing from their distribution
_LEAST_TASK = 2**24  # a few milliseconds, against the Python around each task
_MOST_TASK = 2**32  # under a second, so that progress shows and an interrupt takes effect
_CHUNK_BYTES = 2**26
Advance = Callable[[int], object]


class Runner:
    """The kernel, bound to one schedule. Several threads may run it at once."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._passes = schedule, in_passes(schedule)
        # Fresh memory for a wide state costs as much as several passes.
        self._per_thread = threading.local()
        self._kernel = load("cv4q.quantum.engines.native.kernel", "run_trajectories", _KERNEL_SIGNATURE)

    def coins(self, trajectories: int, rng: np.random.Generator) -> np.ndarray:
        """A random word for each trajectory and early measurement: those of `rng.integers`, drawn faster."""
        count = -(-trajectories // BATCH) * self._schedule.measurements * BATCH
        left_over = rng.integers(2**32, size=rng.bit_generator.state["has_uint32"], dtype=np.uint32)
        words = rng.bit_generator.random_raw(count // 2).view(np.uint32)
        return np.concatenate([left_over, words]) if len(left_over) else words

    def run(
        self, signs: Integers, first_shots: Integers, coins: np.ndarray, picks: Floats, outcomes: Integers
    ) -> None:
        """XOR what trajectory t gives into `outcomes[first_shots[t] : first_shots[t + 1], word]`."""
        schedule, (trajectories, words) = self._schedule, signs.shape
        if not hasattr(self._per_thread, "state"):
            self._per_thread.state = _vectors(2 << max(schedule.width, HELD_WIDTH))
        self._kernel(
            *(*self._passes, len(self._passes.passes)),
            *(*schedule.feedback, schedule.measurements, schedule.readout, len(schedule.readout)),
            *(signs, trajectories, words, len(schedule.offset), first_shots, coins, picks, outcomes),
            *(self._per_thread.state, _vectors(2 << BLOCK_WIDTH), np.empty(1 << BLOCK_WIDTH, np.int64)),
            *(_vectors(words + 1).view(np.uint32)[BATCH:], _vectors(2 * MOST_TURNS + 2), _vectors(2)),
        )


def _vectors(count: int) -> np.ndarray:
    """Room for some vectors, each on a cache line of its own."""
    raw = np.empty((count + 1) * BATCH, dtype=np.float32)
    return raw[-raw.ctypes.data % 64 // 4 :][: count * BATCH]


class Engine:
    """One circuit in one basis, scheduled once for any number of runs.

    There are two ways to run. Measuring early keeps the state small, but each shot then goes its own way.
    Measuring at the end lets shots with the same signs share one state. The cheaper is taken.
    """

    def __init__(self, program: RotationProgram, inserted: Sites, errors: Sites, letters: str) -> None:
        self._program, self._letters = program, letters
        self._early = make_schedule(program, letters, measure_early=True)
        if (width := self._early.width) > MAX_WIDTH:
            raise ValueError(
                f"This circuit keeps {width} qubits live at once, which would take "
                f"{2.0**width * BYTES_PER_AMPLITUDE / 2**30:,.0f} GiB per thread; the limit is {MAX_WIDTH}."
            )
        if "I" in letters:
            errors = seen_errors(self._early, errors)
        self._trajectories = Trajectories(self._early, inserted, errors)

    @cached_property
    def _late(self) -> Schedule:
        return make_schedule(self._program, self._letters, measure_early=False)

    def choose(self, instances: int, shots: int) -> tuple[Schedule, float]:
        """The cheaper schedule for a run of this size, and about what the run costs."""
        total = instances * shots
        distinct = min(total, instances - total * math.expm1(-self._trajectories.errors_per_shot))
        early = max(total, BATCH) * self._early.cost
        late = max(distinct, BATCH) * self._early.cost_if_late + total * _COST_OF_SHARING
        return (self._late, late) if late < early and self._late.width <= MAX_WIDTH else (self._early, early)

    def run(self, k: Integers, outcomes: Integers, seed: int, threads: int, advance: Advance) -> None:
        """Fill `outcomes` (`shots/outcomes.py`). Chunks and their random streams ignore `threads`."""
        shots, flat = outcomes.shape[1], outcomes.reshape(-1, *outcomes.shape[2:])
        schedule, _ = self.choose(len(outcomes), shots)
        qubits, words = self._program.qubits, len(schedule.offset)
        runner, most = Runner(schedule), _CHUNK_BYTES / self._trajectories.bytes_per_shot

        def draw(chunk: slice) -> tuple[Integers, Integers, np.random.Generator]:
            rng = np.random.default_rng([seed, chunk.start])
            signs = self._trajectories.draw(k, shots, chunk, rng)
            return signs, outcome_flips(signs, words) ^ schedule.offset, rng

        def run_each(chunk: slice) -> int:
            signs, drawn, rng = draw(chunk)
            picks = rng.random(len(signs) if len(schedule.readout) else 0)
            runner.run(signs, np.arange(len(signs) + 1), runner.coins(len(signs), rng), picks, drawn)
            flat[chunk] = as_outcomes(drawn, qubits)
            return len(drawn)

        def run_shared(chunk: slice) -> None:
            signs, flips, rng = draw(chunk)
            order, first_shots = group_equal(signs[:, 2 * words :])
            distinct, drawn = signs[order[first_shots[:-1]]], flips[order]
            coins, picks = runner.coins(0, rng), rng.random(len(order))

            def run_part(part: slice) -> int:
                runner.run(distinct[part], first_shots[part.start : part.stop + 1], coins, picks, drawn)
                return int(first_shots[part.stop] - first_shots[part.start])

            _in_threads(run_part, tasks(len(distinct), math.inf), threads, advance)
            flat[chunk][order] = as_outcomes(drawn, qubits)

        def tasks(total: int, largest: float) -> Iterator[slice]:
            return _split(
                total, _LEAST_TASK / schedule.cost, min(largest, total / 8, _MOST_TASK / schedule.cost)
            )

        if schedule is self._early:
            _in_threads(run_each, tasks(len(flat), min(2**15, most)), threads, advance)
        else:
            for chunk in _split(len(flat), math.inf, min(2**18, most)):
                run_shared(chunk)


def _split(total: int, least: float, most: float) -> Iterator[slice]:
    """Slices of whole batches. They shrink from `most` to `least` at the end, so threads finish together."""
    start = 0
    while start < total:
        size = min(most, max(least, (total - start) / 4))
        stop = min(total, start + math.ceil(size / BATCH) * BATCH)
        yield slice(start, stop)
        start = stop


def _in_threads(
    work: Callable[[slice], int], slices: Iterable[slice], threads: int, advance: Advance
) -> None:
    """The calling thread works too. Were it to wait, the others would all start on one idle core."""
    waiting, lock = iter(slices), threading.Lock()

    def serve() -> None:
        nonlocal waiting
        try:
            done = 0
            while True:
                with lock:
                    advance(done)
                    part = next(waiting, None)
                if part is None:
                    return
                done = work(part)
        finally:  # after an error or an interrupt, the others stop as well
            waiting = iter(())

    with ThreadPoolExecutor(threads) as pool:
        others = [pool.submit(serve) for _ in range(threads - 1)]
        serve()
        for other in others:
            other.result()
