"""Calls the compiled kernel."""

import threading

import numpy as np

from cv4q.quantum.compiled import load
from cv4q.quantum.native.blocking import blocked
from cv4q.quantum.native.plan import Plan
from cv4q.quantum.native.steps import BLOCK_WIDTH, LANES
from cv4q.statistics.validation import Floats, Integers

_SIGNATURE = (
    "int64 float32 int int64 int64 int64 int int64 int uint32 int int int int64 float32 float64 int64 "
    "float32 float32 int64 uint32 float32"
)


class Runner:
    """The kernel, bound to one plan. Several threads may run it at once."""

    def __init__(self, plan: Plan) -> None:
        self._width = plan.width
        self._plan, self._bases = blocked(plan)
        self._tangents = self._plan.tangents.astype(np.float32)
        self._own = threading.local()  # fresh memory for a wide state costs as much as several passes
        self._kernel = load("cv4q.quantum.native.kernel", "run_trajectories", _SIGNATURE)

    def coins(self, trajectories: int, rng: np.random.Generator) -> np.ndarray:
        """A uniform number for each trajectory and early measurement."""
        return rng.random((-(-trajectories // LANES), self._plan.measurements, LANES), dtype=np.float32)

    def run(
        self, signs: Integers, first_shots: Integers, coins: np.ndarray, picks: Floats, outcomes: Integers
    ) -> None:
        """XOR what trajectory t gives into `outcomes[first_shots[t] : first_shots[t + 1], word]`."""
        plan, (trajectories, words) = self._plan, signs.shape
        if not hasattr(self._own, "state"):
            self._own.state = _vectors(2 << self._width)
        self._kernel(
            *(plan.steps, self._tangents, len(plan.steps), self._bases),
            *(*plan.feedback, plan.measurements, plan.readout, len(plan.readout)),
            *(signs, trajectories, words, len(plan.offset), first_shots, coins, picks, outcomes),
            *(self._own.state, _vectors(2 << BLOCK_WIDTH), np.empty(1 << BLOCK_WIDTH, np.int64)),
            *(_vectors(words + 1).view(np.uint32)[LANES:], _vectors(6)),
        )


def _vectors(count: int) -> np.ndarray:
    """Room for some vectors, each on a cache line of its own."""
    raw = np.empty((count + 1) * LANES, dtype=np.float32)
    return raw[-raw.ctypes.data % 64 // 4 :][: count * LANES]
