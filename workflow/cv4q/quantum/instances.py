"""PEC instances as Qiskit circuits."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction, Operation
from qiskit.circuit.library import UnitaryGate, XGate, YGate, ZGate, get_standard_gate_name_mapping
from qiskit.quantum_info.operators.predicates import matrix_equal

from cv4q.quantum.circuit import Gate, Layer, LayeredCircuit
from cv4q.quantum.noise import Channel
from cv4q.quantum.program import CODES
from cv4q.statistics.validation import Integers

# Instructions that stand for one layer type's noise, each with its qubits.
NoiseInstructions = Sequence[tuple[Instruction, Sequence[int]]]

_PAULI_GATES = {CODES["X"]: XGate(), CODES["Y"]: YGate(), CODES["Z"]: ZGate()}
_STANDARD = get_standard_gate_name_mapping()


def instance_circuits(
    circuit: LayeredCircuit,
    channels: Sequence[Channel],
    k: Integers,
    letters: str,
    noise: Sequence[NoiseInstructions] | None = None,
    known_gates: set[str] | None = None,
) -> Iterator[QuantumCircuit]:
    """A measured circuit per row of k. Barriers keep a transpiler from merging or moving the layers.

    Gates outside `known_gates`, if that is given, are written as matrices.
    """
    gates = (gate for step in circuit.steps for gate in (step.gates if isinstance(step, Layer) else [step]))
    operations = {id(gate): qiskit_operation(gate, known_gates) for gate in gates}
    for row in k:
        result = QuantumCircuit(
            QuantumRegister(circuit.qubits, "q"), ClassicalRegister(circuit.qubits, "meas")
        )
        types, first_site = iter(circuit.layer_types), 0
        for step in circuit.steps:
            if not isinstance(step, Layer):
                result.append(operations[id(step)], step.qubits, copy=False)
                continue
            number = next(types)
            paulis = channels[number].paulis
            inserted: dict[int, int] = {}
            for site in np.flatnonzero(row[first_site : first_site + len(paulis)]):
                for qubit, letter in paulis[site]:
                    inserted[qubit] = inserted.get(qubit, 0) ^ CODES[letter]
            first_site += len(paulis)
            for qubit, code in inserted.items():
                if code:
                    result.append(_PAULI_GATES[code], [qubit])
            result.barrier()
            for instruction, qubits in noise[number] if noise else ():
                result.append(instruction, qubits, copy=False)
            for gate in step.gates:
                result.append(operations[id(gate)], gate.qubits, copy=False)
            result.barrier()
        for qubit, letter in enumerate(letters):
            if letter == "Y":
                result.sdg(qubit)
            if letter != "Z":
                result.h(qubit)
        result.measure(result.qubits, result.clbits)
        yield result


def qiskit_operation(gate: Gate, known_gates: set[str] | None = None) -> Operation:
    """The gate's own operation, else the standard gate of its name, else its matrix."""
    if known_gates is None and gate.operation is not None:
        return gate.operation
    standard: Any = _STANDARD.get(gate.name) if known_gates is None or gate.name in known_gates else None
    if hasattr(standard, "__array__") and len(standard.params) == len(gate.angles):
        operation = standard.base_class(*gate.angles)
        # A file may define a gate of its own under a standard name.
        if matrix_equal(operation.to_matrix(), gate.matrix, ignore_phase=True, rtol=0, atol=1e-12):
            return operation
    return UnitaryGate(gate.matrix, check_input=False)
