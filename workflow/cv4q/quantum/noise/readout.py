"""Errors in preparing a simulated device's qubits, and in reading them, with and without twirling."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from cv4q.arrays import Floats, allocated, real_array, row_blocks
from cv4q.quantum.paulis.labels import Pauli

ReadoutLike = float | Sequence[float] | Sequence[Sequence[float]] | np.ndarray
PreparationLike = float | Sequence[float] | np.ndarray


@dataclass(frozen=True)
class ReadoutErrors:
    """Each qubit is misread independently."""

    chances: Floats  # [qubit, that 0 reads as 1 or that 1 reads as 0]

    @classmethod
    def checked(cls, readout: ReadoutLike, qubits: int) -> Self:
        """From one probability, the pair (0 reads as 1, 1 reads as 0), or such a pair for each qubit."""
        chances = real_array(readout, "readout", ("qubit", "state"))
        if chances.shape not in ((), (2,), (qubits, 2)) or chances.min() < 0 or chances.max() > 1:
            raise ValueError(
                "readout is a probability from 0 to 1; the pair of those that 0 reads as 1 and that 1 reads "
                f"as 0; or such a pair for each of the {qubits} qubits. It cannot be {readout!r:.80}."
            )
        return cls(np.broadcast_to(chances, (qubits, 2)))

    def factors(self, paulis: Iterable[Pauli]) -> Floats:
        """What twirled readout leaves of each Pauli's mean."""
        fidelities = 1 - self.chances.sum(axis=1)
        return np.array([fidelities[[qubit for qubit, _ in pauli]].prod() for pauli in paulis])

    def misread(self, outcomes: np.ndarray, letters: str, rng: np.random.Generator, *, twirled: bool) -> None:
        """Change integers [instance, shot] or booleans [instance, shot, qubit] in place.

        A twirl flips each qubit of each instance at random before it is read, and flips the result back.
        """
        for qubit in (qubit for qubit, letter in enumerate(letters) if letter != "I"):
            flips = rng.integers(1 + twirled, size=(len(outcomes), 1), dtype=np.int8)
            for rows, shots in product(row_blocks(*outcomes.shape[:2]), row_blocks(outcomes.shape[1], 1)):
                block = outcomes[rows, shots, qubit] if outcomes.ndim == 3 else outcomes[rows, shots]
                states = block if outcomes.ndim == 3 else block >> qubit & 1
                wrong = rng.random(block.shape) < self.chances[qubit][states ^ flips[rows]]
                block ^= wrong if outcomes.ndim == 3 else wrong.astype(block.dtype) << qubit

    def calibration(
        self,
        randomizations: int,
        shots: int,
        letters: str,
        rng: np.random.Generator,
        preparation: Floats | None = None,
    ) -> np.ndarray:
        """Twirled measurements of |0…0⟩, as booleans [randomization, shot, qubit].

        `preparation[qubit]` is the chance that it starts in |1⟩.
        """
        what = f"{randomizations:,} randomizations of {shots:,} shots"
        bits = allocated((randomizations, shots, len(letters)), bool, what)
        if preparation is not None:
            for qubit in (qubit for qubit, letter in enumerate(letters) if letter != "I"):
                bits[..., qubit] = rng.random((randomizations, shots)) < preparation[qubit]
        self.misread(bits, letters, rng, twirled=True)
        return bits


def checked_preparation(preparation: PreparationLike, qubits: int) -> Floats:
    """[qubit] the chance that it starts in |1⟩, from one for all or one for each."""
    chances = real_array(preparation, "preparation", ("qubit",))
    if chances.shape not in ((), (qubits,)) or chances.min() < 0 or chances.max() > 0.5:
        raise ValueError(
            "preparation is the probability that a qubit starts in |1⟩, from 0 to 0.5, or one for each of "
            f"the {qubits} qubits. It cannot be {preparation!r:.80}."
        )
    return np.broadcast_to(chances, (qubits,))
