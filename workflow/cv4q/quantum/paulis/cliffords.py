"""Recognises two-qubit Clifford gates from their matrices."""

from functools import lru_cache

import numpy as np

from cv4q.quantum.paulis.labels import Pauli

_LETTERS = "IXYZ"
_SINGLE = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_PAIRS = np.array([np.kron(second, first) for second in _SINGLE for first in _SINGLE])  # Qiskit's order
_TOLERANCE = 1e-9

# U†PU for P = X0, Z0, X1, Z1: each a Pauli on the gate's own two qubits, and whether it is negated.
Conjugation = tuple[tuple[Pauli, bool], ...]


def conjugation(matrix: np.ndarray) -> Conjugation | None:
    """How a two-qubit unitary maps Paulis back through itself; None if it is no Clifford."""
    return _conjugation(np.ascontiguousarray(matrix, dtype=complex).tobytes())


@lru_cache(maxsize=256)
def _conjugation(matrix: bytes) -> Conjugation | None:
    unitary = np.frombuffer(matrix, dtype=complex).reshape(4, 4)
    images = []
    for generator in _PAIRS[[1, 3, 4, 12]]:
        overlaps = np.einsum("pij,ji->p", _PAIRS, unitary.conj().T @ generator @ unitary).real / 4
        present = np.flatnonzero(np.abs(overlaps) > _TOLERANCE)
        if len(present) != 1:
            return None
        letters = _LETTERS[present[0] % 4], _LETTERS[present[0] // 4]
        images.append(
            (tuple((q, a) for q, a in enumerate(letters) if a != "I"), bool(overlaps[present[0]] < 0))
        )
    return tuple(images)
