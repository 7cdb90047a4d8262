"""Plans the noiseless values of Paulis, each on the state of its own light cone."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from cv4q.quantum.native.cones import Cones, factor_lists
from cv4q.quantum.native.plan import check_program
from cv4q.quantum.native.planner import Planner
from cv4q.quantum.native.sparse import union
from cv4q.quantum.native.steps import MAX_WIDTH, WIDTH
from cv4q.quantum.native.tableau import from_words
from cv4q.quantum.paulis import Pauli
from cv4q.quantum.program import Packed, Program
from cv4q.statistics.validation import Floats, Integers

_COST_OF_PLANNING = 10_000  # per step, in amplitudes passed over


@dataclass(frozen=True)
class State:
    """The steps that make a state, and what to read from it."""

    steps: Integers  # [step, column]
    tangents: Floats  # [step, second or first rotation]
    readings: dict[Pauli, Packed | None]  # on the bits of its index; None where the value is 0

    @property
    def width(self) -> int:
        return int(self.steps[:, WIDTH].max(initial=0))

    @property
    def key(self) -> Hashable:
        """Equal for states with the same values. On a lattice many cones are alike."""
        return self.steps.tobytes(), self.tangents.tobytes(), *self.readings.values()

    @property
    def planning(self) -> float:
        return float(_COST_OF_PLANNING * (len(self.steps) + len(self.readings) + 1))

    @property
    def cost(self) -> float:
        """Of planning and running it, in amplitudes passed over."""
        return self.planning + (2.0 ** self.steps[:, WIDTH]).sum() + (len(self.readings) + 1) * 2**self.width


class Terms:
    """A Pauli's value is the product of its `parts`' values. A part that no state reads is too wide."""

    def __init__(self, program: Program, paulis: Sequence[Pauli]) -> None:
        check_program(program)
        self._program, self._cones = program, Cones(program.rotations)
        self._rotations = from_words(program.rotations, [1] * len(program.angles))
        self._supports = [x | z for x, z, _ in self._rotations]
        self._tangents = np.tan(program.angles / 2).tolist()
        self._reach = cache(self._find_reach)
        self.parts = [self._split(pauli) for pauli in paulis]
        self.states = self._states(list(dict.fromkeys(part for parts in self.parts for part in parts)))

    def _states(self, parts: list[Pauli]) -> list[State]:
        """A state for each part, or one for all if that is cheaper."""
        shared = self._state(parts) if len(parts) > 1 else None
        states, budget = [], shared.cost if shared else np.inf
        for part in parts:
            if state := self._state([part]):
                states.append(state)
                budget -= state.cost
            if shared and budget < 0:
                return [shared]
        return states

    def _state(self, parts: list[Pauli]) -> State | None:
        words, signs = self._program.measured(parts)
        if (rows := self._cones.joint(factor_lists(words), MAX_WIDTH)) is None:
            return None
        planner = Planner(32 * words.shape[1])
        for row in self._cones.in_order(rows[::-1], 0)[0]:
            planner.rotate(self._rotations[row], 0, self._tangents[row])
        planner.finish()
        readings = map(planner.on_state, from_words(words, signs.tolist()))
        return State(*planner.tables(), dict(zip(parts, readings, strict=True)))

    def _split(self, pauli: Pauli) -> list[Pauli]:
        """Factors whose cones share no qubit are independent."""
        if len(pauli) < 2:
            return [pauli]
        groups: list[tuple[int, Pauli]] = []
        for factor in pauli:
            if (qubits := self._reach(factor)) is None:
                return [pauli]  # the product's cone may still be narrow
            part: Pauli = (factor,)
            for group in [group for group in groups if group[0] & qubits]:
                groups.remove(group)
                qubits, part = qubits | group[0], group[1] + part
            groups.append((qubits, part))
        return [tuple(sorted(part)) for _, part in groups]

    def _find_reach(self, factor: tuple[int, str]) -> int | None:
        """The qubits on which a single-qubit Pauli and its cone act; None if the cone is too wide."""
        words, _ = self._program.measured([(factor,)])
        ((x, z, _),) = from_words(words, [1])
        rows = self._cones.joint(factor_lists(words), MAX_WIDTH)
        return None if rows is None else x | z | union(self._supports, rows)
