"""Gates in the form that vendors' providers have them: a name, angles and a matrix, but no definition."""

import numpy as np
from qiskit.circuit import Gate
from qiskit.circuit.library import RGate, RXXGate, RZGate


class MatrixGate(Gate):
    def __init__(self, name, params, matrix):
        super().__init__(name, len(matrix).bit_length() - 1, params)
        self._matrix = matrix

    def __array__(self, dtype=None, copy=None):
        return np.array(self._matrix, dtype=complex)


def ms(first, second):
    """The Mølmer–Sørensen gate, with its phases in turns."""
    turn = np.kron(RZGate(2 * np.pi * second).to_matrix(), RZGate(2 * np.pi * first).to_matrix())
    return MatrixGate("ms", [first, second], turn @ RXXGate(np.pi / 2).to_matrix() @ turn.conj().T)


def gpi2(phase):
    return MatrixGate("gpi2", [phase], RGate(np.pi / 2, 2 * np.pi * phase).to_matrix())
