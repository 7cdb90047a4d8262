"""Compiles a program and a basis into steps on a state that holds only the live qubits.

A qubit joins the state when a rotation first moves it out of |0⟩. With `measure_early` it leaves again as
soon as its light cone is done, so a shallow circuit needs far fewer amplitudes than 2^qubits.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cv4q.quantum.bits import unpacked
from cv4q.quantum.native.cones import light_cones
from cv4q.quantum.native.steps import COLUMNS, KIND, NEVER_SET, OUTCOME_BITS, WIDTH, Kind
from cv4q.quantum.native.tableau import Tableau
from cv4q.quantum.program import Program, to_integer
from cv4q.statistics.validation import Floats, Integers

MAX_QUBITS = OUTCOME_BITS - 1
MAX_ROTATIONS = 200_000
# Rotations leave out their factor cos(angle/2). The state is scaled before its norm nears float32's range.
_MAX_GROWTH = 2.0**30

_Diagonal = tuple[int, int, float]  # z, sign bit, tangent
_NO_DIAGONAL: _Diagonal = (0, NEVER_SET, 0.0)


@dataclass(frozen=True)
class Plan:
    steps: Integers  # [step, column]
    tangents: Floats  # [step, second or first rotation]
    feedback: Integers  # [measurement, word] the sign bits that its result 1 flips
    readout: Integers  # [bit of the final state's index] the outcome bits that it flips
    offset: int  # the outcome bits that are always flipped
    paulis: Integers  # [sign bit, qubit] what each sign bit negates, in the program's frame
    rotations: Integers  # the program's rotations that have a sign bit

    @cached_property
    def width(self) -> int:
        """The most qubits that are live at once."""
        return int(self.steps[:, WIDTH].max(initial=0))

    @cached_property
    def cost(self) -> float:
        """The number of amplitudes that one trajectory passes over."""
        return float((2.0 ** self.steps[:, WIDTH] + 4).sum() + 2.0 ** len(self.readout))

    @property
    def cost_if_late(self) -> float:
        """About what `cost` would be if no qubit left the state early."""
        kinds = self.steps[:, KIND]
        widths = np.cumsum(kinds == Kind.GROW)
        return float((2.0 ** widths[kinds != Kind.MEASURE] + 4).sum() + 2.0 ** widths.max(initial=0))

    @property
    def multiply_adds(self) -> float:
        """Per trajectory, in rotations alone."""
        rotates = self.steps[:, KIND] <= Kind.DIAGONAL
        return float((2.0 ** (self.steps[rotates, WIDTH] + 1)) @ (self.tangents[rotates] != 0).sum(axis=1))


def make_plan(program: Program, letters: str, *, measure_early: bool) -> Plan:
    if program.qubits > MAX_QUBITS:
        raise ValueError(
            f"An outcome is an integer of {MAX_QUBITS} bits; this circuit has {program.qubits} qubits."
        )
    if len(program.angles) > MAX_ROTATIONS:
        raise ValueError(
            f"The circuit has {len(program.angles):,} rotations; the limit is {MAX_ROTATIONS:,}."
        )
    measured, signs = program.measured([((qubit, letter),) for qubit, letter in enumerate(letters)])
    measured, codes = unpacked(measured, program.qubits), unpacked(program.rotations, program.qubits)
    schedule = list(light_cones(codes, measured))
    rotations = np.array(sorted(row for rows, _ in schedule for row in rows), dtype=np.int64)

    paulis = np.zeros((-(-(OUTCOME_BITS + len(rotations)) // 32) * 32, program.qubits), dtype=np.uint8)
    paulis[: program.qubits] = measured
    paulis[OUTCOME_BITS : OUTCOME_BITS + len(rotations)] = codes[rotations]
    planner = _Planner(Tableau(paulis, np.r_[signs, np.ones(len(paulis) - len(signs), dtype=int)]))
    bits = {row: bit for bit, row in enumerate(rotations.tolist(), OUTCOME_BITS)}
    tangents = np.tan(program.angles / 2).tolist()
    for rows, qubit in schedule:
        for row in rows:
            planner.rotate(bits[row], tangents[row])
        planner.diagonalise(qubit)
        if measure_early:
            planner.measure(qubit)
    # Diagonal rotations that are still waiting change no probability, and are left out.

    table, outcomes = planner.table, slice(program.qubits)
    return Plan(
        steps=np.array(planner.steps, dtype=np.int64).reshape(-1, COLUMNS),
        tangents=np.array(planner.tangents).reshape(-1, 2),
        feedback=np.array(planner.feedback, dtype=np.uint32).reshape(-1, len(paulis) // 32),
        readout=np.array([to_integer(table.z[qubit, outcomes]) for qubit in planner.live], dtype=np.int64),
        offset=to_integer(table.phase[outcomes] == 2),
        paulis=paulis,
        rotations=rotations,
    )


class _Planner:
    def __init__(self, table: Tableau) -> None:
        self.table = table
        self.live: list[int] = []  # the qubit that each bit of an amplitude's index stands for
        self.steps: list[tuple[int, ...]] = []
        self.tangents: list[tuple[float, float]] = []
        self.feedback: list[np.ndarray] = []
        self._waiting: list[_Diagonal] = []  # diagonal rotations ride along with later passes
        self._growth = 1.0

    def rotate(self, bit: int, tangent: float) -> None:
        self._wake(bit)
        self._rotate(self.table.x[:, bit], self.table.z[:, bit], self.table.phase[bit], bit, tangent)

    def diagonalise(self, bit: int) -> None:
        """Turn a measured Pauli into a product of Zs, by a quarter turn about its product with one Z."""
        self._wake(bit)
        x, z = self.table.x[:, bit].copy(), self.table.z[:, bit].copy()
        if x.any():
            z[x.argmax()] ^= True
            phase = int((x & z).sum()) % 4
            self._rotate(x, z, phase, NEVER_SET, 1.0)
            self.table.quarter_turn(x, z, phase)

    def measure(self, bit: int) -> None:
        """Measure a diagonal Pauli and retire one of its qubits. Whatever comes later commutes with it."""
        z = self._index_mask(self.table.z[:, bit])
        if not z:
            return  # the result is certain
        self._flush(self._waiting)
        position = z.bit_length() - 1
        self._emit(Kind.MEASURE, 1 << position, z, len(self.feedback))
        qubit = self.live.pop(position)
        for other in np.flatnonzero(self.table.z[:, bit]).tolist():
            if other != qubit:
                self.table.cnot(other, qubit)
        self.feedback.append(np.packbits(self.table.z[qubit], bitorder="little").view("<u4"))
        self.table.z[qubit] = False
        self._growth = 1.0

    def _wake(self, bit: int) -> None:
        """Make a Pauli's X part act on live qubits only. CNOTs controlled by a qubit in |0⟩ are free."""
        asleep = [
            qubit for qubit, x in enumerate(self.table.x[:, bit].tolist()) if x and qubit not in self.live
        ]
        if asleep:
            for other in asleep[1:]:
                self.table.cnot(asleep[0], other)
            self.live.append(asleep[0])
            self._emit(Kind.GROW)

    def _rotate(self, x_part: np.ndarray, z_part: np.ndarray, phase: int, bit: int, tangent: float) -> None:
        x, z = self._index_mask(x_part), self._index_mask(z_part)
        tangent = -tangent if phase >= 2 else tangent
        if not x:
            self._waiting += [(z, bit, tangent)] * bool(z)
            return
        due = [diagonal for diagonal in self._waiting if (diagonal[0] & x).bit_count() % 2]
        self._flush(due[1:])
        first = next(iter(due or self._waiting), _NO_DIAGONAL)
        self._emit(Kind.REAL if phase % 2 else Kind.IMAGINARY, x, z, bit, tangent, first)

    def _flush(self, diagonals: list[_Diagonal]) -> None:
        pending = [*diagonals, _NO_DIAGONAL]
        for first, second in zip(pending[::2], pending[1::2], strict=False):
            self._emit(Kind.DIAGONAL, 0, *second, first)
            if second is not _NO_DIAGONAL:
                self._waiting.remove(second)

    def _emit(
        self,
        kind: Kind,
        x: int = 0,
        z: int = 0,
        bit: int = 0,
        tangent: float = 0.0,
        first: _Diagonal = _NO_DIAGONAL,
    ) -> None:
        if first is not _NO_DIAGONAL:
            self._waiting.remove(first)
        self.steps.append((kind, len(self.live), x, z, bit, first[0], first[1], 0, 0))
        self.tangents.append((tangent, first[2]))
        if kind <= Kind.DIAGONAL:
            self._growth *= math.hypot(1, tangent) * math.hypot(1, first[2])
            if self._growth > _MAX_GROWTH:
                self._emit(Kind.SCALE, tangent=1 / self._growth)
                self._growth = 1.0

    def _index_mask(self, part: np.ndarray) -> int:
        """Z on a qubit that is not live is 1, so only the live ones count."""
        bits = part.tolist()
        return sum(1 << position for position, qubit in enumerate(self.live) if bits[qubit])
