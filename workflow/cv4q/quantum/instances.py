"""PEC instances as Qiskit circuits."""

from collections.abc import Iterator, Sequence

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister
from qiskit.circuit import Instruction, Operation
from qiskit.circuit.library import UnitaryGate, XGate, YGate, ZGate, get_standard_gate_name_mapping

from cv4q.quantum.layers import Gate, Layer, LayeredCircuit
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
    for row in k:
        result = QuantumCircuit(
            QuantumRegister(circuit.qubits, "q"), ClassicalRegister(circuit.qubits, "meas")
        )
        types, first_site = iter(circuit.layer_types), 0
        for step in circuit.steps:
            if not isinstance(step, Layer):
                result.append(_operation(step, known_gates), step.qubits, copy=False)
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
                result.append(_operation(gate, known_gates), gate.qubits, copy=False)
            result.barrier()
        for qubit, letter in enumerate(letters):
            if letter == "Y":
                result.sdg(qubit)
            if letter != "Z":
                result.h(qubit)
        result.measure(result.qubits, result.clbits)
        yield result


def _operation(gate: Gate, known_gates: set[str] | None) -> Operation:
    name = gate.operation.name
    # A file may define a gate of its own under a standard name.
    standard = name in _STANDARD and getattr(gate.operation, "base_class", None) is _STANDARD[name].base_class
    if known_gates is None or (standard and name in known_gates):
        return gate.operation
    return UnitaryGate(gate.matrix, check_input=False)
