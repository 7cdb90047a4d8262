"""The native engine's entry point. It simulates PEC instances, every shot under noise of its own.

A shot's noise and its instance's insertions make a trajectory (`trajectories.py`). A schedule (`schedule.py`)
lists the steps that all trajectories take, and the compiled kernel (`kernel.py`) runs them. Costs are counted
in amplitudes passed over.
"""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.engines.native.passes import MAX_TURNS, in_passes
from cv4q.quantum.engines.native.schedule import Schedule, make_schedule
from cv4q.quantum.engines.native.steps import BATCH, BLOCK_WIDTH, GROUP_WIDTH, MAX_WIDTH
from cv4q.quantum.engines.native.trajectories import (
    Trajectories,
    effective_errors,
    group_equal,
    outcome_flips,
)
from cv4q.quantum.jit import load
from cv4q.quantum.rotations import RotationProgram, Sites
from cv4q.quantum.shots.bits import as_outcomes
from cv4q.statistics.sparse_k import AnyK

_KERNEL_SIGNATURE = (
    "int64 int64 float32 int64 int int64 int64 int int64 int uint32 int int int int64 uint32 float64 int64 "
    "float32 float32 int64 uint32 float32 float32"
)
BYTES_PER_AMPLITUDE = 2 * 4 * BATCH  # two float32 in each lane
_COST_OF_SHARING = 1500  # per shot, of finding equal trajectories and drawing from their distribution
_MIN_TASK_COST = 2**24  # a few milliseconds, which outweigh the Python around each task
_MAX_TASK_COST = 2**32  # under a second, so that progress shows and an interrupt takes effect
_CHUNK_BYTES = 2**26  # the most memory that the shots of one chunk may take
Advance = Callable[[int], object]  # is called with the number of shots that have just finished


class _KernelRunner:
    """The kernel, bound to one schedule. Several threads may run it at once."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule, self._passes = schedule, in_passes(schedule)
        # Each thread keeps its state's memory, since fresh memory for a wide one costs several passes.
        self._per_thread = threading.local()
        self._kernel = load("cv4q.quantum.engines.native.kernel", "run_trajectories", _KERNEL_SIGNATURE)

    def coins(self, trajectories: int, rng: np.random.Generator) -> np.ndarray:
        """Draw a random word for each trajectory and early measurement.

        The words are those that `rng.integers` would give, but are drawn faster.
        """
        batches = -(-trajectories // BATCH)
        count = batches * self._schedule.measurements * BATCH
        # The generator may hold half of a 64-bit word from an earlier draw, and that comes first.
        left_over = rng.integers(2**32, size=rng.bit_generator.state["has_uint32"], dtype=np.uint32)
        words = rng.bit_generator.random_raw(count // 2).view(np.uint32)
        return np.concatenate([left_over, words]) if len(left_over) else words

    def run(
        self, signs: Integers, first_shots: Integers, coins: np.ndarray, picks: Floats, outcomes: Integers
    ) -> None:
        """XOR the results of each trajectory t into `outcomes[first_shots[t] : first_shots[t + 1], word]`.

        `signs` is [trajectory, word]. `coins` decide the early measurements, and the uniform numbers
        `picks[shot]` decide the final one.
        """
        schedule = self._schedule
        trajectories, sign_words = signs.shape
        if not hasattr(self._per_thread, "state"):
            self._per_thread.state = _aligned_vectors(2 << max(schedule.width, GROUP_WIDTH))
        # The rest of the kernel's scratch memory.
        block = _aligned_vectors(2 << BLOCK_WIDTH)
        block_offsets = np.empty(1 << BLOCK_WIDTH, np.int64)
        lane_signs = _aligned_vectors(sign_words + 1).view(np.uint32)[BATCH:]  # with room for word −1
        tangent_table = _aligned_vectors(2 * MAX_TURNS + 2)
        collapse_factors = _aligned_vectors(2)
        self._kernel(
            *self._passes,
            len(self._passes.passes),
            *schedule.feedback,
            schedule.measurements,
            schedule.readout,
            len(schedule.readout),
            signs,
            trajectories,
            sign_words,
            len(schedule.offset),
            first_shots,
            coins,
            picks,
            outcomes,
            self._per_thread.state,
            block,
            block_offsets,
            lane_signs,
            tangent_table,
            collapse_factors,
        )


def _aligned_vectors(count: int) -> np.ndarray:
    """Allocate some vectors, each on a cache line of its own."""
    raw = np.empty((count + 1) * BATCH, dtype=np.float32)
    return raw[-raw.ctypes.data % 64 // 4 :][: count * BATCH]


def narrowest_schedule(program: RotationProgram, letters: str) -> Schedule:
    """Return the schedule that measures each qubit as early as it can, or refuse one that is too wide."""
    schedule = make_schedule(program, letters, measure_early=True)
    if schedule.width > MAX_WIDTH:
        gibibytes = 2.0**schedule.width * BYTES_PER_AMPLITUDE / 2**30
        raise ValueError(
            f"This circuit keeps {schedule.width} qubits live at once, which would take "
            f"{gibibytes:,.0f} GiB per thread; the limit is {MAX_WIDTH}."
        )
    return schedule


class Engine:
    """One circuit in one basis, scheduled once for any number of runs.

    There are two ways to run. Measuring early keeps the state small, but each shot then goes its own way.
    Measuring at the end lets shots with the same signs share one state. The cheaper is taken.

    Args:
        inserted: The sites whose Paulis `k` inserts.
        errors: The sites of the simulated device's noise.
        letters: X, Y or Z for each qubit, or I for one that is not measured.
    """

    def __init__(self, program: RotationProgram, inserted: Sites, errors: Sites, letters: str) -> None:
        self._program, self._letters = program, letters
        self._early = narrowest_schedule(program, letters)
        if "I" in letters:
            errors = effective_errors(self._early, errors)
        self._trajectories = Trajectories(self._early, inserted, errors)

    @cached_property
    def _late(self) -> Schedule:
        return make_schedule(self._program, self._letters, measure_early=False)

    def choose(self, instances: int, shots: int) -> tuple[Schedule, float]:
        """Return the cheaper schedule for a run of this size, and about what the run costs."""
        total = instances * shots
        shots_with_errors = -total * math.expm1(-self._trajectories.errors_per_shot)
        distinct_trajectories = min(total, instances + shots_with_errors)
        early_cost = max(total, BATCH) * self._early.cost
        late_cost = max(distinct_trajectories, BATCH) * self._early.cost_if_late + total * _COST_OF_SHARING
        if late_cost < early_cost and self._late.width <= MAX_WIDTH:
            return self._late, late_cost
        return self._early, early_cost

    def run(self, k: AnyK, outcomes: Integers, seed: int, threads: int, advance: Advance) -> None:
        """Run the instances `k[instance, site]` and fill `outcomes`, laid out as in `shots/outcomes.py`.

        The shots of all instances are cut into chunks, each with a random stream of its own. Neither depends
        on `threads`.
        """
        shots = outcomes.shape[1]
        all_shots = outcomes.reshape(-1, *outcomes.shape[2:])
        schedule, _ = self.choose(len(outcomes), shots)
        qubits, outcome_words = self._program.qubits, len(schedule.offset)
        runner = _KernelRunner(schedule)
        shots_in_memory = _CHUNK_BYTES / self._trajectories.bytes_per_shot

        def draw_noise(chunk: slice) -> tuple[Integers, Integers, np.random.Generator]:
            """Return the chunk's sign bits, the outcome bits that are flipped, and its random stream."""
            rng = np.random.default_rng([seed, chunk.start])
            signs = self._trajectories.draw(k, shots, chunk, rng)
            return signs, outcome_flips(signs, outcome_words) ^ schedule.offset, rng

        def run_each_shot(chunk: slice) -> int:
            signs, results, rng = draw_noise(chunk)
            picks = rng.random(len(signs) if len(schedule.readout) else 0)
            runner.run(signs, np.arange(len(signs) + 1), runner.coins(len(signs), rng), picks, results)
            all_shots[chunk] = as_outcomes(results, qubits)
            return len(results)

        def run_distinct_trajectories(chunk: slice) -> None:
            signs, flips, rng = draw_noise(chunk)
            order, first_shots = group_equal(signs[:, 2 * outcome_words :])
            distinct, results = signs[order[first_shots[:-1]]], flips[order]
            coins, picks = runner.coins(0, rng), rng.random(len(order))

            def run_part(part: slice) -> int:
                runner.run(distinct[part], first_shots[part.start : part.stop + 1], coins, picks, results)
                return int(first_shots[part.stop] - first_shots[part.start])

            _run_in_threads(run_part, tasks(len(distinct), math.inf), threads, advance)
            all_shots[chunk][order] = as_outcomes(results, qubits)

        def tasks(trajectories: int, largest: float) -> Iterator[slice]:
            most = min(largest, trajectories / 8, _MAX_TASK_COST / schedule.cost)
            return _split(trajectories, _MIN_TASK_COST / schedule.cost, most)

        if schedule is self._early:
            _run_in_threads(
                run_each_shot, tasks(len(all_shots), min(2**15, shots_in_memory)), threads, advance
            )
        else:
            for chunk in _split(len(all_shots), math.inf, min(2**18, shots_in_memory)):
                run_distinct_trajectories(chunk)


def _split(total: int, least: float, most: float) -> Iterator[slice]:
    """Cut `range(total)` into slices of whole batches.

    The slices shrink from `most` to `least` at the end, so that threads finish together.
    """
    start = 0
    while start < total:
        size = min(most, max(least, (total - start) / 4))
        stop = min(total, start + math.ceil(size / BATCH) * BATCH)
        yield slice(start, stop)
        start = stop


def _run_in_threads(
    work: Callable[[slice], int], slices: Iterable[slice], threads: int, advance: Advance
) -> None:
    """Call `work` on each slice, and pass the number of shots that it returns to `advance`.

    The calling thread works too. Were it to wait, the others would all start on one idle core.
    """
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
