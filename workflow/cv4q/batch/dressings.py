"""A dressing in the gates of the circuit's device. Its gates are always the same; only their angles vary."""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, Operation, Parameter
from qiskit.circuit.library import HGate, RXGate
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target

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
    def of(cls, circuit: LayeredCircuit, target: Target | None = None) -> "DressingForm":
        """Return the form in the circuit's own gates, unless the backend's `target` calls for another."""
        own = _form_shown_by(circuit)
        if target is None:
            return own
        # IBM's learner and its Executor dress with SX, so on a device that has it the instances must too.
        is_device = "sx" in target and target.qargs_for_operation_name("sx") is not None
        forms = [_WITH_SX, own] if is_device else [own, _WITH_SX]
        forms += [_WITH_RX, _WITH_H, *map(DressingForm, ("ZYZ", "XYX", "RR", "U", "U3", "PSX"))]
        return next((form for form in forms if form.gate_names.issubset(target.operation_names)), own)

    @property
    def gate_names(self) -> set[str]:
        return {
            self.pulse.name if gate.name == "sx" and self.pulse else gate.name for gate in _form(self.basis)
        }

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


_WITH_SX = DressingForm("ZSX")
_WITH_RX = DressingForm("ZSX", RXGate(_QUARTER))  # some devices have RX at no other angle
_WITH_H = DressingForm("ZSX", HGate(), (-_QUARTER, -2 * _QUARTER, -_QUARTER))  # SX is S†·H·S†


def _form_shown_by(circuit: LayeredCircuit) -> DressingForm:
    basis = euler_basis(circuit)
    if basis is None and {"rz", "h"} <= single_names(circuit):
        return _WITH_H
    if basis == "ZXZ":
        quarters = np.array([gate.angles for gate in circuit.gates() if gate.name == "rx"]) / _QUARTER
        if np.allclose(quarters, quarters.round(), rtol=0, atol=1e-9):
            return _WITH_RX
        # For one of IBM's devices with fractional gates, the transpiler may write RX and never SX.
        entanglers = {name for layer in circuit.types for name, _, _ in layer}
        if circuit.layout and "ry" not in single_names(circuit) and entanglers <= {"cx", "cz", "ecr"}:
            return _WITH_SX
    return DressingForm(_OF_FIXED_FORM.get(basis or "", basis or "ZSX"))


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
