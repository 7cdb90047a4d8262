"""What Clifford gates do to Paulis, worked out from the gates' matrices.

A Pauli on one qubit is given by its code: I = 0, X = 1, Z = 2, Y = 3. On a gate's two qubits, its code is
4·(the second qubit's code) + the first qubit's.
"""

from functools import lru_cache

import numpy as np

from cv4q.arrays import Booleans, Bytes, Integers
from cv4q.quantum.paulis.labels import Pauli

_LETTERS = "IXZY"  # [code]
PAULI_MATRICES = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[1, 0], [0, -1]], [[0, -1j], [1j, 0]]])
# The 16 two-qubit Paulis by their codes, in Qiskit's order of qubits.
_PAIR_MATRICES = np.array([np.kron(second, first) for second in PAULI_MATRICES for first in PAULI_MATRICES])
_GENERATOR_CODES = [1, 2, 4, 8]  # X0, Z0, X1, Z1
_TOLERANCE = 1e-9

# U†PU for P = X0, Z0, X1, Z1: each a Pauli on the gate's own two qubits, and whether it is negated.
Conjugation = tuple[tuple[Pauli, bool], ...]

# The 24 single-qubit Clifford gates. Gate 4·t + p is turn t followed by the Pauli of code p, so gate 0 is the
# identity. Files hold these numbers, so the order is fixed.
_H = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
_S = np.diag([1, 1j])
_TURNS = np.eye(2), _H, _S, _H @ _S, _S @ _H, _H @ _S @ _H
CLIFFORDS = np.array([pauli @ turn for turn in _TURNS for pauli in PAULI_MATRICES])


def nearest_clifford(matrices: np.ndarray) -> Bytes:
    """Return the number in `CLIFFORDS` of the gate closest to each matrix [..., 2, 2], up to a phase."""
    overlaps = np.einsum("cij,...ij->...c", CLIFFORDS.conj(), matrices)
    return np.abs(overlaps).argmax(axis=-1).astype(np.uint8)


CLIFFORD_PRODUCTS = nearest_clifford(CLIFFORDS[:, None] @ CLIFFORDS)  # [the later gate, the earlier gate]
CLIFFORD_INVERSES = (CLIFFORD_PRODUCTS == 0).argmax(axis=0)  # [gate] the number of its inverse
# tr(C†PC·Q) for each Clifford C and Paulis P and Q.
_OVERLAPS = np.einsum(
    "cji,pjk,ckl,qli->cpq", CLIFFORDS.conj(), PAULI_MATRICES, CLIFFORDS, PAULI_MATRICES
).real
# Both tables are [gate, the code of a Pauli just after it]. They give the code of the equivalent Pauli just
# before the gate, and whether that one is negated.
PAULI_BEFORE = np.abs(_OVERLAPS).argmax(axis=2).astype(np.uint8)
NEGATES_PAULI = _OVERLAPS.sum(axis=2) < 0


def pauli_images(clifford: np.ndarray) -> Integers:
    """Map the code of each Pauli just before a single-qubit Clifford to its equivalent's just after it."""
    moved = clifford @ PAULI_MATRICES @ clifford.conj().T
    return np.abs(np.einsum("pij,qji->pq", moved, PAULI_MATRICES)).argmax(axis=1).astype(np.uint8)


def pair_origins(matrix: np.ndarray) -> tuple[Bytes, Booleans]:
    """Map the code of each Pauli just after a two-qubit gate to its equivalent's just before it.

    The second array says whether the equivalent is negated. A gate that is no Clifford turns a Pauli into a
    sum of them, whose largest part then stands for all.
    """
    return _cached_pair_origins(_as_cache_key(matrix))


@lru_cache(maxsize=256)
def _cached_pair_origins(matrix: bytes) -> tuple[Bytes, Booleans]:
    unitary = np.frombuffer(matrix, dtype=complex).reshape(4, 4)
    overlaps = np.einsum("qij,pji->pq", _PAIR_MATRICES, unitary.conj().T @ _PAIR_MATRICES @ unitary).real
    origins = np.abs(overlaps).argmax(axis=1)
    return origins.astype(np.uint8), overlaps[np.arange(16), origins] < 0


def conjugation(matrix: np.ndarray) -> Conjugation | None:
    """Return how a two-qubit unitary maps Paulis back through itself, or None if it is no Clifford."""
    return _cached_conjugation(_as_cache_key(matrix))


@lru_cache(maxsize=256)
def _cached_conjugation(matrix: bytes) -> Conjugation | None:
    unitary = np.frombuffer(matrix, dtype=complex).reshape(4, 4)
    images = []
    for generator in _PAIR_MATRICES[_GENERATOR_CODES]:
        overlaps = np.einsum("pij,ji->p", _PAIR_MATRICES, unitary.conj().T @ generator @ unitary).real / 4
        codes = np.flatnonzero(np.abs(overlaps) > _TOLERANCE)
        if len(codes) != 1:
            return None
        code = codes[0]
        letters = _LETTERS[code % 4], _LETTERS[code // 4]
        pauli = tuple((qubit, letter) for qubit, letter in enumerate(letters) if letter != "I")
        images.append((pauli, bool(overlaps[code] < 0)))
    return tuple(images)


def _as_cache_key(matrix: np.ndarray) -> bytes:
    return np.ascontiguousarray(matrix, dtype=complex).tobytes()
