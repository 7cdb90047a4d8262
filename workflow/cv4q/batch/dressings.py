"""A dressing in the gates of the circuit's device. Its gates are always the same; only their angles vary."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple, Self

import numpy as np
from qiskit.circuit import CircuitInstruction, Operation, Parameter
from qiskit.circuit.library import HGate, RXGate
from qiskit.synthesis import OneQubitEulerDecomposer

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.batch.stages import Dressing
from cv4q.quantum.circuits.gate_sets import euler_basis, single_names
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.paulis.cliffords import PAULI_MATRICES
from cv4q.quantum.paulis.single_cliffords import CLIFFORDS

_QUARTER = math.pi / 2
_OF_FIXED_FORM = {"ZSXX": "ZSX", "U321": "U3"}


class DressingForm(NamedTuple):
    basis: str  # of Qiskit's decomposer
    pulse: Operation | None = None  # what stands in place of each SX
    shifts: float | tuple[float, ...] = 0.0  # of the angles, to make up for that

    @classmethod
    def of(cls, circuit: LayeredCircuit) -> Self:
        basis = euler_basis(circuit)
        if basis is None and {"rz", "h"} <= single_names(circuit):
            return cls("ZSX", HGate(), (-_QUARTER, -2 * _QUARTER, -_QUARTER))  # SX is S†·H·S†
        quarters = np.array([gate.angles for gate in circuit.gates() if gate.name == "rx"]) / _QUARTER
        if basis == "ZXZ" and np.allclose(quarters, quarters.round(), rtol=0, atol=1e-9):
            return cls("ZSX", RXGate(_QUARTER))  # some devices have RX at no other angle
        return cls(_OF_FIXED_FORM.get(basis or "", basis or "ZSX"))

    @property
    def parameters(self) -> int:
        """How many one dressing has."""
        return sum(len(gate.params) for gate in _form(self.basis))

    def gates(self, parameters: Iterator[Parameter]) -> Iterator[Operation]:
        """Their angles are the next of these parameters."""
        for gate in _form(self.basis):
            if gate.name == "sx" and self.pulse:
                yield self.pulse
            else:
                yield gate.base_class(*islice(parameters, len(gate.params)))

    def angles(self, dressing: Dressing, after: Integers, before: Integers, is_check: Booleans) -> Floats:
        """[run, parameter] of the dressing between two Paulis, whose codes are [run]."""
        angles = _angles(dressing.matrix.astype(complex).tobytes(), self.basis)[after, before]
        if dressing.cliffords is not None:
            table = _clifford_angles(self.basis)
            angles[is_check] = table[dressing.cliffords, after[is_check], before[is_check]]
        return angles + self.shifts


@lru_cache
def _form(basis: str) -> list[Operation]:
    return [step.operation for step in _decomposed(np.eye(2), basis)]


@lru_cache
def _clifford_angles(basis: str) -> Floats:
    return np.array([_angles(matrix.tobytes(), basis) for matrix in CLIFFORDS])


@lru_cache(maxsize=4096)
def _angles(matrix: bytes, basis: str) -> Floats:
    """Of this matrix between two Paulis, [the one after, the one before, parameter]."""
    products = PAULI_MATRICES[:, None] @ np.frombuffer(matrix, complex).reshape(2, 2) @ PAULI_MATRICES
    gates = (gate for product in products.reshape(-1, 2, 2) for gate in _decomposed(product, basis))
    return np.array([angle for gate in gates for angle in gate.params]).reshape(4, 4, -1)


def _decomposed(matrix: np.ndarray, basis: str) -> list[CircuitInstruction]:
    """Unless it is simplified, every matrix gives the same gates."""
    return list(OneQubitEulerDecomposer(basis)(matrix, simplify=False).data)
