"""The 24 single-qubit Clifford gates, by number. Files hold these numbers, so their order is fixed."""

import numpy as np

from cv4q.arrays import Bytes
from cv4q.quantum.paulis.cliffords import PAULI_MATRICES

_H, _S = np.array([[1, 1], [1, -1]]) / np.sqrt(2), np.diag([1, 1j])
_TURNS = np.eye(2), _H, _S, _H @ _S, _S @ _H, _H @ _S @ _H
# Number 4·t + p is turn t, and then the Pauli of code p. Number 0 is the identity.
CLIFFORDS = np.array([pauli @ turn for turn in _TURNS for pauli in PAULI_MATRICES])


def nearest_clifford(matrices: np.ndarray) -> Bytes:
    """[..., 2, 2] → the number of the closest one, whatever the global phase."""
    return np.abs(np.einsum("cij,...ij->...c", CLIFFORDS.conj(), matrices)).argmax(axis=-1).astype(np.uint8)


PRODUCTS = nearest_clifford(CLIFFORDS[:, None] @ CLIFFORDS)  # [the later gate, the earlier gate]
_OVERLAPS = np.einsum(
    "cji,pjk,ckl,qli->cpq", CLIFFORDS.conj(), PAULI_MATRICES, CLIFFORDS, PAULI_MATRICES
).real
# [gate, the code of a Pauli just after it]: that of the equal one just before it, and whether it is negated.
BEFORE = np.abs(_OVERLAPS).argmax(axis=2).astype(np.uint8)
NEGATES = _OVERLAPS.sum(axis=2) < 0
