"""What Clifford gates do to Paulis, found from their matrices."""

from functools import lru_cache

import numpy as np

from cv4q.arrays import Booleans, Bytes, Integers
from cv4q.quantum.paulis.labels import Pauli

_LETTERS = "IXZY"  # in the order of `packed.CODES`
PAULI_MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
# [4·second code + first code], in Qiskit's order of qubits
_PAIRS = np.array([np.kron(second, first) for second in PAULI_MATRICES for first in PAULI_MATRICES])
_TOLERANCE = 1e-9

# U†PU for P = X0, Z0, X1, Z1: each a Pauli on the gate's own two qubits, and whether it is negated.
Conjugation = tuple[tuple[Pauli, bool], ...]


def images(clifford: np.ndarray) -> Integers:
    """For each Pauli's code just before a single-qubit Clifford gate, that of the equal one just after it."""
    moved = clifford @ PAULI_MATRICES @ clifford.conj().T
    return np.abs(np.einsum("pij,qji->pq", moved, PAULI_MATRICES)).argmax(axis=1).astype(np.uint8)


def pair_origins(matrix: np.ndarray) -> tuple[Bytes, Booleans]:
    """For each Pauli just after a two-qubit gate, the equal one just before it, and whether that is negated.

    A Pauli is 4·second code + first code. For a gate that is no Clifford, the largest part stands for all.
    """
    return _pair_origins(np.ascontiguousarray(matrix, dtype=complex).tobytes())


@lru_cache(maxsize=256)
def _pair_origins(matrix: bytes) -> tuple[Bytes, Booleans]:
    unitary = np.frombuffer(matrix, dtype=complex).reshape(4, 4)
    overlaps = np.einsum("qij,pji->pq", _PAIRS, unitary.conj().T @ _PAIRS @ unitary).real
    origins = np.abs(overlaps).argmax(axis=1)
    return origins.astype(np.uint8), overlaps[np.arange(16), origins] < 0


def conjugation(matrix: np.ndarray) -> Conjugation | None:
    """How a two-qubit unitary maps Paulis back through itself; None if it is no Clifford."""
    return _conjugation(np.ascontiguousarray(matrix, dtype=complex).tobytes())


@lru_cache(maxsize=256)
def _conjugation(matrix: bytes) -> Conjugation | None:
    unitary = np.frombuffer(matrix, dtype=complex).reshape(4, 4)
    found = []
    for generator in _PAIRS[[1, 2, 4, 8]]:
        overlaps = np.einsum("pij,ji->p", _PAIRS, unitary.conj().T @ generator @ unitary).real / 4
        present = np.flatnonzero(np.abs(overlaps) > _TOLERANCE)
        if len(present) != 1:
            return None
        letters = _LETTERS[present[0] % 4], _LETTERS[present[0] // 4]
        found.append(
            (tuple((q, a) for q, a in enumerate(letters) if a != "I"), bool(overlaps[present[0]] < 0))
        )
    return tuple(found)
