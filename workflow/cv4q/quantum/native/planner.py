"""Writes rotations and measurements as steps on a state that holds only the live qubits.

A qubit joins the state when a rotation first moves it out of |0⟩, and leaves it when it is measured.
"""

import math

import numpy as np

from cv4q.quantum.native.sparse import members
from cv4q.quantum.native.steps import COLUMNS, NEVER_SET, Z1, Kind
from cv4q.quantum.native.tableau import Tableau
from cv4q.quantum.program import Packed
from cv4q.statistics.validation import Floats, Integers

# Rotations leave out their factor cos(angle/2). The state is scaled before its norm nears float32's range.
_MAX_GROWTH = 2.0**30

_Diagonal = tuple[int, int, float]  # z, sign bit, tangent
_NO_DIAGONAL: _Diagonal = (0, NEVER_SET, 0.0)


class Planner:
    """Takes Paulis in the program's frame. `half` is the number of bits in their X parts."""

    def __init__(self, half: int) -> None:
        self._table = Tableau(half)
        self.live: list[int] = []  # the qubit that each bit of an amplitude's index stands for
        self.feedback: list[list[int]] = []  # [measurement] the generators that its result 1 negates
        self._steps: list[tuple[int, ...]] = []
        self._tangents: list[tuple[float, float]] = []
        self._woken = self._retired = 0
        self._waiting: list[_Diagonal] = []  # diagonal rotations ride along with later passes
        self._growth = 1.0

    def tables(self) -> tuple[Integers, Floats]:
        """The steps [step, column] and their tangents [step, second or first rotation]."""
        steps = np.zeros((len(self._steps), COLUMNS), dtype=np.int64)
        steps[:, :Z1] = np.reshape(self._steps, (-1, Z1))
        return steps, np.reshape(self._tangents, (-1, 2))

    def rotate(self, pauli: Packed, bit: int, tangent: float) -> None:
        self._rotate(self._wake(pauli), bit, tangent)

    def diagonalise(self, pauli: Packed) -> None:
        """Turn a measured Pauli into a product of Zs, by a quarter turn about its product with one Z."""
        x, z, _ = self._wake(pauli)
        if x:
            z = z & ~self._retired ^ x & -x
            axis = x, z, (x & z).bit_count() % 4
            self._rotate(axis, NEVER_SET, 1.0)
            self._table.quarter_turn(axis)

    def measure(self, pauli: Packed) -> None:
        """Measure a diagonal Pauli and retire one of its qubits. Whatever comes later commutes with it."""
        qubits = self._table.image(pauli)[1] & ~self._retired
        z = self._index_mask(qubits)
        if not z:
            return  # the result is certain
        self.finish()
        position = z.bit_length() - 1
        self._emit(Kind.MEASURE, 1 << position, z, len(self.feedback))
        qubit = self.live.pop(position)
        for other in members(qubits ^ 1 << qubit):
            self._table.cnot(other, qubit)
        self.feedback.append(self._table.with_z(qubit))
        self._retired |= 1 << qubit
        self._growth = 1.0

    def finish(self) -> None:
        """Do the diagonal rotations that are still waiting."""
        self._flush(self._waiting)

    def on_state(self, pauli: Packed) -> Packed | None:
        """A Pauli on the bits of the state's index; None if it moves a qubit that is still in |0⟩."""
        x, z, phase = self._table.image(pauli)
        return None if x & ~self._woken else (self._index_mask(x), self._index_mask(z), phase)

    def _wake(self, pauli: Packed) -> Packed:
        """Its image, with the X part on live qubits only. CNOTs controlled by a qubit in |0⟩ are free."""
        image = self._table.image(pauli)
        if not image[0] & ~self._woken:
            return image
        *others, first = members(image[0] & ~self._woken)
        for other in others:
            self._table.cnot(first, other)
        self.live.append(first)
        self._woken |= 1 << first
        self._emit(Kind.GROW)
        return self._table.image(pauli) if others else image

    def _rotate(self, image: Packed, bit: int, tangent: float) -> None:
        x, z, phase = self._index_mask(image[0]), self._index_mask(image[1]), image[2]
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
        self._steps.append((kind, len(self.live), x, z, bit, first[0], first[1]))
        self._tangents.append((tangent, first[2]))
        if kind <= Kind.DIAGONAL:
            self._growth *= math.hypot(1, tangent) * math.hypot(1, first[2])
            if self._growth > _MAX_GROWTH:
                self._emit(Kind.SCALE, tangent=1 / self._growth)
                self._growth = 1.0

    def _index_mask(self, qubits: int) -> int:
        """Z on a qubit that is not live is 1, so only the live ones count."""
        mask = 0
        for qubit in members(qubits & (self._woken ^ self._retired)):
            mask |= 1 << self.live.index(qubit)
        return mask
