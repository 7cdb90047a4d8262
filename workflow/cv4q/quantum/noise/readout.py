"""Errors in preparing a simulated device's qubits and in reading them, with and without twirling.

A basis is given by its `letters`, one for each qubit. A qubit with the letter I is not measured.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from cv4q.arrays import Floats, allocate_zeros, real_array, row_blocks
from cv4q.quantum.paulis.labels import Pauli

ReadoutLike = float | Sequence[float] | Sequence[Sequence[float]] | np.ndarray
PreparationLike = float | Sequence[float] | np.ndarray


@dataclass(frozen=True)
class ReadoutErrors:
    """A readout in which each qubit is misread independently."""

    chances: Floats  # [qubit, true state] the probability that it reads as the other state

    @classmethod
    def checked(cls, readout: ReadoutLike, qubits: int) -> Self:
        """Check one probability, the pair (0 reads as 1, 1 reads as 0), or such a pair for each qubit."""
        chances = real_array(readout, "readout", ("qubit", "state"))
        if chances.shape not in ((), (2,), (qubits, 2)) or chances.min() < 0 or chances.max() > 1:
            raise ValueError(
                "readout is a probability from 0 to 1; the pair of those that 0 reads as 1 and that 1 reads "
                f"as 0; or such a pair for each of the {qubits} qubits. It cannot be {readout!r:.80}."
            )
        return cls(np.broadcast_to(chances, (qubits, 2)))

    def factors(self, paulis: Iterable[Pauli]) -> Floats:
        """Return the factor by which twirled readout shrinks each Pauli's mean."""
        fidelities = 1 - self.chances.sum(axis=1)
        return np.array([fidelities[[qubit for qubit, _ in pauli]].prod() for pauli in paulis])

    def misread(self, outcomes: np.ndarray, letters: str, rng: np.random.Generator, *, twirled: bool) -> None:
        """Apply the errors in place, to integers [instance, shot] or booleans [instance, shot, qubit].

        A twirl flips each qubit of each instance at random before it is read, and flips the result back.
        """
        instances, shots = outcomes.shape[:2]
        for qubit in _measured_qubits(letters):
            flips = rng.integers(2 if twirled else 1, size=(instances, 1), dtype=np.int8)
            for rows, columns in product(row_blocks(instances, shots), row_blocks(shots, 1)):
                if outcomes.ndim == 3:
                    bits = outcomes[rows, columns, qubit]
                    bits ^= self._draw_errors(qubit, bits ^ flips[rows], rng)
                else:
                    block = outcomes[rows, columns]
                    errors = self._draw_errors(qubit, ((block >> qubit) & 1) ^ flips[rows], rng)
                    block ^= errors.astype(block.dtype) << qubit

    def _draw_errors(self, qubit: int, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw whether the qubit is misread in each of these true states."""
        return rng.random(states.shape) < self.chances[qubit][states]

    def calibration(
        self,
        randomizations: int,
        shots: int,
        letters: str,
        rng: np.random.Generator,
        preparation: Floats | None = None,
    ) -> np.ndarray:
        """Simulate twirled measurements of |0…0⟩, as booleans [randomization, shot, qubit].

        `preparation[qubit]` is the probability that the qubit starts in |1⟩.
        """
        description = f"{randomizations:,} randomizations of {shots:,} shots"
        bits = allocate_zeros((randomizations, shots, len(letters)), bool, description)
        if preparation is not None:
            for qubit in _measured_qubits(letters):
                bits[..., qubit] = rng.random((randomizations, shots)) < preparation[qubit]
        self.misread(bits, letters, rng, twirled=True)
        return bits


def _measured_qubits(letters: str) -> list[int]:
    return [qubit for qubit, letter in enumerate(letters) if letter != "I"]


def checked_preparation(preparation: PreparationLike, qubits: int) -> Floats:
    """Return each qubit's probability of starting in |1⟩, from one number for all or one for each."""
    chances = real_array(preparation, "preparation", ("qubit",))
    if chances.shape not in ((), (qubits,)) or chances.min() < 0 or chances.max() > 0.5:
        raise ValueError(
            "preparation is the probability that a qubit starts in |1⟩, from 0 to 0.5, or one for each of "
            f"the {qubits} qubits. It cannot be {preparation!r:.80}."
        )
    return np.broadcast_to(chances, (qubits,))
