"""Writes a batch's circuits in the gates that the sampler's backend has, or refuses them.

A *dressing* is the single-qubit gate that each qubit gets before each layer (see `stages.py`). It is always
written as the same sequence of the device's gates, and only their angles vary. A backend's `Target` lists
its gates, and is None where they are not known.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Operation, Parameter
from qiskit.circuit.library import HGate, RXGate, UnitaryGate, get_standard_gate_name_mapping
from qiskit.synthesis import OneQubitEulerDecomposer
from qiskit.transpiler import Target

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.batch.stages import Dressing, Stage, check_twirlable, runnable_operation, split_into_stages
from cv4q.quantum.circuits.device_gates import euler_basis, single_qubit_gate_names, standard_operation
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
from cv4q.quantum.paulis.cliffords import CLIFFORDS, PAULI_MATRICES

_STANDARD_NAMES = frozenset(get_standard_gate_name_mapping())
_QUARTER_TURN = math.pi / 2
# In these Euler bases the gates depend on the matrix, so each gives way to one whose gates do not.
_FIXED_BASES = {"ZSXX": "ZSX", "U321": "U3"}


class DressingForm(NamedTuple):
    """The sequence of gates as which every dressing is written."""

    basis: str  # an Euler basis of Qiskit's `OneQubitEulerDecomposer`
    pulse: Operation | None = None  # the gate that stands in place of each SX
    shifts: float | tuple[float, ...] = 0.0  # added to the angles, to make up for that gate

    @classmethod
    def of(cls, circuit: LayeredCircuit, target: Target | None = None) -> "DressingForm":
        """Return the form in the circuit's own gates, unless the backend's `target` calls for another."""
        circuits_form = _form_shown_by(circuit)
        if target is None:
            return circuits_form
        # IBM's learner and its Executor dress with SX, so on a device that has it the instances must too.
        is_device_with_sx = "sx" in target and target.qargs_for_operation_name("sx") is not None
        preferred = [_WITH_SX, circuits_form] if is_device_with_sx else [circuits_form, _WITH_SX]
        for form in (*preferred, *_OTHER_FORMS):
            if form.gate_names.issubset(target.operation_names):
                return form
        return circuits_form

    @property
    def gate_names(self) -> set[str]:
        return {self._with_pulse(gate).name for gate in _euler_gates(self.basis)}

    @property
    def parameters(self) -> int:
        """The number of angles in one dressing."""
        return sum(len(gate.params) for gate in _euler_gates(self.basis))

    def gates(self, parameters: Iterator[Parameter]) -> Iterator[Operation]:
        """Yield the gates of one dressing, whose angles are the next of these parameters."""
        for gate in _euler_gates(self.basis):
            if gate.name == "sx" and self.pulse:
                yield self.pulse
            else:
                yield gate.base_class(*islice(parameters, len(gate.params)))

    def angle_table(self, matrices: Sequence[bytes]) -> Floats:
        """Return the angles of each Clifford, and then of these complex matrices, between two Paulis.

        The axes are [matrix, the Pauli after, the one before, parameter].
        """
        own_angles = (_angles_between_paulis(matrix, self.basis) for matrix in matrices)
        return np.array([*_clifford_angles(self.basis), *own_angles]) + self.shifts

    def angles(self, dressing: Dressing, after: Integers, before: Integers, is_check: Booleans) -> Floats:
        """Return the angles [run, parameter] of one dressing between two Paulis, whose codes are [run]."""
        numbers = np.full(len(is_check), len(CLIFFORDS))
        if dressing.cliffords is not None:
            numbers[is_check] = dressing.cliffords
        return self.angle_table([dressing.matrix.astype(complex).tobytes()])[numbers, after, before]

    def _with_pulse(self, gate: Operation) -> Operation:
        return self.pulse if gate.name == "sx" and self.pulse else gate


_WITH_SX = DressingForm("ZSX")
_WITH_RX = DressingForm("ZSX", RXGate(_QUARTER_TURN))  # some devices have RX at no other angle
_WITH_H = DressingForm("ZSX", HGate(), (-_QUARTER_TURN, -2 * _QUARTER_TURN, -_QUARTER_TURN))  # SX is S†·H·S†
_OTHER_FORMS = (_WITH_RX, _WITH_H, *map(DressingForm, ("ZYZ", "XYX", "RR", "U", "U3", "PSX")))


def runnable_stages(circuit: LayeredCircuit, measured: Sequence[int], target: Target | None) -> list[Stage]:
    """Return the circuit's stages in gates that the backend has, and refuse any gate that it lacks."""
    check_twirlable(circuit)
    stages = [
        stage._replace(pairs=[_runnable_pair(gate, circuit, target) for gate in stage.pairs])
        for stage in split_into_stages(_with_entangler_of(target, circuit), measured)
    ]
    if target is not None:
        _check_gates(stages, DressingForm.of(circuit, target), target)
    return stages


def _form_shown_by(circuit: LayeredCircuit) -> DressingForm:
    """Return the form in the single-qubit gates for which the circuit seems to have been transpiled."""
    basis = euler_basis(circuit)
    if basis is None:
        return _WITH_H if {"rz", "h"} <= single_qubit_gate_names(circuit) else _WITH_SX
    if basis == "ZXZ":
        quarters = np.array([gate.angles for gate in circuit.gates() if gate.name == "rx"]) / _QUARTER_TURN
        if np.allclose(quarters, quarters.round(), rtol=0, atol=1e-9):
            return _WITH_RX
        # For one of IBM's devices with fractional gates, the transpiler may write RX and never SX.
        entanglers = {name for layer in circuit.types for name, _, _ in layer}
        if (
            circuit.layout
            and "ry" not in single_qubit_gate_names(circuit)
            and entanglers <= {"cx", "cz", "ecr"}
        ):
            return _WITH_SX
    return DressingForm(_FIXED_BASES.get(basis, basis))


@lru_cache
def _euler_gates(basis: str) -> list[Operation]:
    return _decompose(np.eye(2), basis)


@lru_cache
def _clifford_angles(basis: str) -> Floats:
    """Return the angles of each Clifford between two Paulis, [Clifford, after, before, parameter]."""
    return np.array([_angles_between_paulis(matrix.tobytes(), basis) for matrix in CLIFFORDS])


@lru_cache(maxsize=4096)
def _angles_between_paulis(matrix: bytes, basis: str) -> Floats:
    """Return the angles of a matrix between two Paulis, [the Pauli after, the one before, parameter]."""
    products = PAULI_MATRICES[:, None] @ np.frombuffer(matrix, complex).reshape(2, 2) @ PAULI_MATRICES
    angles = []
    for product in products.reshape(-1, 2, 2):
        for gate in _decompose(product, basis):
            angles += gate.params
    return np.array(angles).reshape(4, 4, -1)


def _decompose(matrix: np.ndarray, basis: str) -> list[Operation]:
    """Return a matrix's gates in an Euler basis. They are not simplified, so every matrix has the same."""
    return [step.operation for step in OneQubitEulerDecomposer(basis)(matrix, simplify=False).data]


def _with_entangler_of(target: Target | None, circuit: LayeredCircuit) -> LayeredCircuit:
    """Return the circuit, set to write its CNOTs with a two-qubit gate that the backend has."""
    if target is None or (circuit.entangler or "cx") in target:
        return circuit
    native = next((name for name in ("cx", "cz", "ecr") if name in target), "cx")
    return replace(circuit, entangler=None if native == "cx" else native)


def _runnable_pair(gate: Gate, circuit: LayeredCircuit, target: Target | None) -> Gate:
    """Return a two-qubit gate as it is, or as its matrix if a simulator would not know it by its name.

    Unfolding leaves such gates: `initialize`, for one, is made of `multiplexer_dg`.
    """
    is_standard = standard_operation(gate) is not None
    if target is None:
        is_vendors = gate.name in circuit.gate_set or getattr(gate.operation, "definition", None) is None
        is_kept = is_standard or is_vendors
    else:
        is_native = gate.name in target and (is_standard or gate.name not in _STANDARD_NAMES)
        is_kept = is_native or "unitary" not in target
    if is_kept:
        return gate
    return Gate("unitary", (), gate.matrix, gate.qubits, UnitaryGate(gate.matrix.copy(), check_input=False))


def _check_gates(stages: Sequence[Stage], form: DressingForm, target: Target) -> None:
    for name, qubits in dict.fromkeys(_placed_gates(stages, form)):
        if not _has_gate(target, name, qubits):
            where = f"qubit {qubits[0]}" if len(qubits) == 1 else f"the qubits {qubits[0]} and {qubits[1]}"
            raise ValueError(
                f"The sampler's backend has no {name} on {where}, so nothing was sent. Transpile the circuit "
                "for that backend, without fractional gates such as rzz."
            )


def _has_gate(target: Target, name: str, qubits: tuple[int, ...]) -> bool:
    if name not in target:
        return False
    places = target.qargs_for_operation_name(name)  # None for a gate that runs anywhere
    return places is None or qubits in places


def _placed_gates(stages: Sequence[Stage], form: DressingForm) -> Iterator[tuple[str, tuple[int, ...]]]:
    """Yield the name and the qubits of each gate that the stages will run."""
    dressed: set[int] = set()
    for stage in stages:
        dressed.update(stage.dressings)
        for step in (*stage.waits, *stage.pairs, *stage.delays):
            if isinstance(step, Dressing):
                dressed.add(step.qubit)
            else:
                yield runnable_operation(step).name, step.qubits
    for name in sorted(form.gate_names):
        for qubit in sorted(dressed):
            yield name, (qubit,)
