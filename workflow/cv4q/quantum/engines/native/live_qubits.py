"""Writes rotations and measurements as steps on a state that holds only the live qubits.

A qubit joins the state when a rotation first moves it out of |0⟩, and leaves it when it is measured.
Joining is also called waking, and leaving retiring. `steps.py` describes the steps.

A `PackedPauli` Pauli is its X part, its Z part and a power of i. A set of qubits is the bits of an integer.
"""

import math

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.engines.native.steps import COLUMNS, NEVER_SET, StepKind
from cv4q.quantum.paulis.bit_sets import members_descending
from cv4q.quantum.paulis.packed import PackedPauli, multiply

# Rotations leave out their factor cos(angle/2). The state is scaled before its norm nears float32's range.
_MAX_GROWTH = 2.0**30
_Diagonal = tuple[int, int, float]  # a diagonal rotation's Z part, sign bit and tangent
_NO_DIAGONAL: _Diagonal = (0, NEVER_SET, 0.0)


class Tableau:
    """The Clifford gates that the writer has added, as the Pauli that each generator has become: its image.

    Only the images that have changed are held, and a gate visits only those on its qubits.
    Generator q is X on qubit q, and generator `half` + q is Z.
    """

    def __init__(self, half: int) -> None:
        self._half = half
        self._images: dict[int, PackedPauli] = {}
        self._known = 0  # the qubits whose generators are in `_images`
        # For each qubit, at least the generators whose image acts on it
        self._generators_on: dict[int, set[int]] = {}

    def image(self, pauli: PackedPauli) -> PackedPauli:
        x, z, phase = pauli
        if not (x | z) & self._known:
            return pauli
        result = x & ~self._known, z & ~self._known, phase
        for part, first in ((x, 0), (z, self._half)):
            for qubit in members_descending(part & self._known):
                result = multiply(result, self._images[first + qubit])
        return result

    def with_z(self, qubit: int) -> list[int]:
        """Return the generators whose image has a Z part on this qubit."""
        return [generator for generator in self._visit([qubit]) if self._images[generator][1] >> qubit & 1]

    def cnot(self, control: int, target: int) -> None:
        for generator in self._visit([control, target]):
            x, z, phase = self._images[generator]
            if x >> control & 1:
                x ^= 1 << target
                self._generators_on[target].add(generator)
            if z >> target & 1:
                z ^= 1 << control
                self._generators_on[control].add(generator)
            self._images[generator] = x, z, phase

    def quarter_turn(self, axis: PackedPauli) -> None:
        """Follow the state through exp(−iπ/4·G): images Q that anticommute with G become −iGQ."""
        qubits, turned = list(members_descending(axis[0] | axis[1])), set()
        for generator in self._visit(qubits):
            image = self._images[generator]
            if (image[0] & axis[1] ^ image[1] & axis[0]).bit_count() % 2:
                self._images[generator] = multiply(axis, image, 3)
                turned.add(generator)
        for qubit in qubits:
            self._generators_on[qubit] |= turned

    def _visit(self, qubits: list[int]) -> set[int]:
        """Return the generators whose image may act on these qubits, and hold the qubits' own from now on."""
        for qubit in qubits:
            if qubit not in self._generators_on:
                self._generators_on[qubit] = {qubit, self._half + qubit}
                self._images |= {qubit: (1 << qubit, 0, 0), self._half + qubit: (0, 1 << qubit, 0)}
                self._known |= 1 << qubit
        return set().union(*[self._generators_on[qubit] for qubit in qubits])


class StepWriter:
    """Collects the steps for a sequence of rotations and measurements.

    It takes Paulis in the program's frame (`rotations.py`). `half` is the number of bits in their X parts.
    """

    def __init__(self, half: int) -> None:
        self._tableau = Tableau(half)
        self.live: list[int] = []  # the qubit that each bit of an amplitude's index stands for
        self.feedback: list[list[int]] = []  # [measurement] the generators that its result 1 negates
        self._steps: list[tuple[int, ...]] = []
        self._tangents: list[tuple[float, float]] = []
        self._woken = self._retired = 0  # sets of qubits; a retired one also counts as woken
        self._waiting: list[_Diagonal] = []  # diagonal rotations ride along with later passes
        self._growth = 1.0  # of the state's norm, since it was last scaled

    def tables(self) -> tuple[Integers, Floats]:
        """Return the steps [step, column] and their tangents [step, second or first rotation]."""
        steps = np.array(self._steps, dtype=np.int64).reshape(-1, COLUMNS)
        return steps, np.reshape(self._tangents, (-1, 2))

    def rotate(self, pauli: PackedPauli, bit: int, tangent: float) -> None:
        """Add a rotation whose half angle has this tangent, and which the sign bit `bit` negates."""
        self._rotate_image(self._wake(pauli), bit, tangent)

    def diagonalise(self, pauli: PackedPauli) -> None:
        """Turn a measured Pauli into a product of Zs, by a quarter turn about its product with one Z."""
        x, z, _ = self._wake(pauli)
        if x:
            lowest_qubit = x & -x
            z = (z & ~self._retired) ^ lowest_qubit
            axis = x, z, (x & z).bit_count() % 4
            self._rotate_image(axis, NEVER_SET, 1.0)
            self._tableau.quarter_turn(axis)

    def measure(self, pauli: PackedPauli) -> None:
        """Measure a diagonal Pauli and retire one of its qubits. Whatever comes later commutes with it."""
        qubits = self._tableau.image(pauli)[1] & ~self._retired
        z = self._index_mask(qubits)
        if not z:
            return  # the result is certain
        self.finish()
        position = z.bit_length() - 1
        self._emit(StepKind.MEASURE, 1 << position, z, len(self.feedback))
        qubit = self.live.pop(position)
        for other in members_descending(qubits ^ 1 << qubit):
            self._tableau.cnot(other, qubit)
        self.feedback.append(self._tableau.with_z(qubit))
        self._retired |= 1 << qubit
        self._growth = 1.0

    def finish(self) -> None:
        """Do the diagonal rotations that are still waiting."""
        self._emit_diagonals(self._waiting)

    def on_state(self, pauli: PackedPauli) -> PackedPauli | None:
        """Return the Pauli on the bits of the state's index, or None if it moves a qubit still in |0⟩."""
        x, z, phase = self._tableau.image(pauli)
        return None if x & ~self._woken else (self._index_mask(x), self._index_mask(z), phase)

    def _wake(self, pauli: PackedPauli) -> PackedPauli:
        """Wake one qubit if the Pauli moves any in |0⟩. Return its image, which moves only live qubits.

        One is enough, because CNOTs that are controlled by a qubit in |0⟩ are free, and clear the others.
        """
        image = self._tableau.image(pauli)
        if not image[0] & ~self._woken:
            return image
        *others, first = members_descending(image[0] & ~self._woken)
        for other in others:
            self._tableau.cnot(first, other)
        self.live.append(first)
        self._woken |= 1 << first
        self._emit(StepKind.GROW)
        return self._tableau.image(pauli) if others else image

    def _rotate_image(self, image: PackedPauli, bit: int, tangent: float) -> None:
        x, z, phase = self._index_mask(image[0]), self._index_mask(image[1]), image[2]
        if phase >= 2:
            tangent = -tangent
        if not x:
            if z:  # otherwise it is only a global phase
                self._waiting.append((z, bit, tangent))
            return
        # Waiting rotations that anticommute with this one must come first. One rides along in its step.
        due = [diagonal for diagonal in self._waiting if (diagonal[0] & x).bit_count() % 2]
        self._emit_diagonals(due[1:])
        rider = next(iter(due or self._waiting), _NO_DIAGONAL)
        self._emit(StepKind.REAL if phase % 2 else StepKind.IMAGINARY, x, z, bit, tangent, rider)

    def _emit_diagonals(self, diagonals: list[_Diagonal]) -> None:
        """Write these waiting rotations, two to a step."""
        pending = [*diagonals, _NO_DIAGONAL]
        for first, second in zip(pending[::2], pending[1::2], strict=False):
            self._emit(StepKind.DIAGONAL, 0, *second, first)
            if second is not _NO_DIAGONAL:
                self._waiting.remove(second)

    def _emit(
        self,
        kind: StepKind,
        x: int = 0,
        z: int = 0,
        bit: int = 0,
        tangent: float = 0.0,
        first: _Diagonal = _NO_DIAGONAL,
    ) -> None:
        """Write one step. `first` is a waiting diagonal rotation that the step does before its own."""
        if first is not _NO_DIAGONAL:
            self._waiting.remove(first)
        first_z, first_bit, first_tangent = first
        self._steps.append((kind, len(self.live), x, z, bit, first_z, first_bit))
        self._tangents.append((tangent, first_tangent))
        if kind <= StepKind.DIAGONAL:  # a rotation
            self._growth *= math.hypot(1, tangent) * math.hypot(1, first_tangent)
            if self._growth > _MAX_GROWTH:
                self._emit(StepKind.SCALE, tangent=1 / self._growth)
                self._growth = 1.0

    def _index_mask(self, qubits: int) -> int:
        """Return the index bits of the live ones among these qubits. Z on any other qubit is 1."""
        mask = 0
        for qubit in members_descending(qubits & (self._woken ^ self._retired)):
            mask |= 1 << self.live.index(qubit)
        return mask
