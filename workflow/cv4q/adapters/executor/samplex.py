"""Reads from a samplex which noisy box each sign belongs to, and which input sets each measured bit's basis.

A *samplex* is samplomatic's recipe for drawing a boxed circuit's randomizations, as parameter values of a
*template* circuit. The two are all that a stored job keeps of its boxed circuit.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from qiskit.circuit import CircuitInstruction, Clbit, QuantumCircuit, Qubit
    from samplomatic.quantum_program import SamplexItem
    from samplomatic.samplex import Samplex

Entry = tuple[str, int]  # an input's name, and a position in it
Arguments = Mapping[str, np.ndarray]  # one setting's inputs by name; cv4q reads only those that are arrays

_BASIS_CHANGES = "basis_changes."
_X = 2  # samplomatic's number for that basis


@dataclass(frozen=True)
class SamplexContents:
    """The noisy boxes and the basis changes of a samplex."""

    boxes: list[tuple[str, str]]  # the noise reference and modifier behind each column of `pauli_signs`
    measuring: set[str]  # the inputs that change a measurement's basis
    preparing: set[str]  # the inputs that change a preparation's basis


@dataclass(frozen=True)
class BitSource:
    """How the basis changes bear on one measured bit."""

    final: Entry | None  # the entry that is the bit's basis, if a basis change directly precedes it
    earlier: list[Entry]  # if there is none, the changes of a measurement basis that other gates follow


def read_contents(samplex: "Samplex") -> SamplexContents:
    """Read a samplex by way of samplomatic's serialisation, since its nodes keep their fields private."""
    import samplomatic

    try:
        from samplomatic.serialization import samplex_to_json

        nodes = [node["data"] for node in json.loads(samplex_to_json(samplex))["nodes"]]
        return SamplexContents(_noisy_boxes(samplex, nodes), *_basis_inputs(samplex, nodes))
    except (ImportError, KeyError, TypeError) as error:
        raise ValueError(
            f"cv4q cannot read this samplex as samplomatic {samplomatic.__version__} serialises it "
            f"({error!r}). It is tested with version 0.21."
        ) from error


def _noisy_boxes(samplex: "Samplex", nodes: list[dict[str, Any]]) -> list[tuple[str, str]]:
    """Return `SamplexContents.boxes`. Raise KeyError if the serialised nodes are not as expected."""
    from samplomatic.serialization.utils import array_from_json

    injections = {node["sign_register_name"]: node for node in nodes if "noise_ref" in node}
    injection_by_column = {}
    for node in nodes:
        if node.get("output_name") == "pauli_signs":
            column = int(array_from_json(node["output_indices"])[0])
            injection_by_column[column] = injections[node["register_name"]]
    if not any(output.name == "pauli_signs" for output in samplex.outputs().specs):
        raise ValueError(
            "The item injects no noise, so it is no PEC run: no box has an InjectNoise annotation."
        )
    if not injection_by_column:
        raise KeyError("pauli_signs")
    in_order = [injection_by_column[column] for column in range(len(injection_by_column))]
    return [(injection["noise_ref"], injection["modifier_ref"]) for injection in in_order]


def _basis_inputs(samplex: "Samplex", nodes: list[dict[str, Any]]) -> tuple[set[str], set[str]]:
    """Return the inputs that change a measurement's basis, and those that change a preparation's.

    Raise KeyError if the serialised nodes do not account for all such inputs.
    """
    from samplomatic.samplex.nodes.change_basis_node import MEAS_PAULI_BASIS, ChangeBasisNode

    changes = {
        register: node
        for node in samplex.graph.nodes()
        if isinstance(node, ChangeBasisNode)
        for register in node.instantiates()
    }
    measuring, preparing = set(), set()
    for node in nodes:
        if node.get("register_name") not in changes or "basis_change" not in node:
            continue
        register, ref = node["register_name"], node["basis_ref"]
        if not ref.startswith(_BASIS_CHANGES):
            continue
        # A node does not say which of the two it is, but it can be compared with one that measures.
        if changes[register] == ChangeBasisNode(register, MEAS_PAULI_BASIS, ref, int(node["num_subsystems"])):
            measuring.add(ref)
        else:
            preparing.add(ref)
    if any(spec.name not in measuring | preparing for spec in samplex.inputs().get_specs("^basis_changes")):
        raise KeyError("basis_change")
    return measuring, preparing


def bit_sources(
    item: "SamplexItem", register: str, measuring: set[str], arguments: Arguments
) -> list[BitSource]:
    """Follow each bit of the register back from its measurement. `arguments` are any one setting's."""
    (bits,) = (creg for creg in item.circuit.cregs if creg.name == register)
    if not measuring:
        return [BitSource(None, [])] * len(bits)
    values, entries = _probe_parameters(item.samplex, measuring, arguments)
    template = _Template(item.circuit, values, entries)
    return [template.source(bit) for bit in bits]


def _probe_parameters(
    samplex: "Samplex", measuring: set[str], arguments: Arguments
) -> tuple[np.ndarray, dict[int, Entry]]:
    """Return the template's parameter values with no basis changed, and the entry on which each depends.

    A samplex does not name its qubits. So number the entries, and for each binary digit draw the same
    randomization with X in the entries that have this digit: the parameters that change spell the numbers.
    """
    entries = [(name, position) for name in sorted(measuring) for position in range(len(arguments[name]))]

    def parameter_values(digit: int) -> np.ndarray:
        changes = {name: np.zeros(len(arguments[name]), np.uint8) for name in measuring}
        for number, (name, position) in enumerate(entries, 1):
            if number & digit:
                changes[name][position] = _X
        outputs = samplex.sample({**arguments, **changes}, rng=0, max_workers=1)
        return np.asarray(outputs["parameter_values"][0])

    unchanged = parameter_values(0)
    numbers = np.zeros(len(unchanged), int)  # [parameter] its entry's number from 1, or 0 if it has none
    for place in range(len(entries).bit_length()):
        digit = 1 << place
        numbers[np.abs(parameter_values(digit) - unchanged) > 1e-4] += digit
    return unchanged, {int(index): entries[numbers[index] - 1] for index in np.flatnonzero(numbers)}


class _Template:
    """A template circuit, qubit by qubit, with the results of `_probe_parameters`."""

    def __init__(self, circuit: "QuantumCircuit", values: np.ndarray, entries: dict[int, Entry]) -> None:
        parameters = list(circuit.parameters)
        self._values = dict(zip(parameters, values.tolist(), strict=True))
        self._entries = {parameters[index]: entry for index, entry in entries.items()}
        self._wires: dict[Qubit, list[CircuitInstruction]] = defaultdict(list)
        self._measurements: dict[Clbit, tuple[Qubit, int]] = {}  # the qubit, and the position on its wire
        for instruction in circuit.data:
            if instruction.name.startswith("meas"):
                qubit = instruction.qubits[0]
                self._measurements[instruction.clbits[0]] = qubit, len(self._wires[qubit])
            for qubit in instruction.qubits:
                self._wires[qubit].append(instruction)

    def source(self, bit: "Clbit") -> BitSource:
        if bit not in self._measurements:
            return BitSource(None, [])
        qubit, position = self._measurements[bit]
        # The product of the gates from here to the measurement, as long as they all act on this qubit alone.
        later_gates: np.ndarray | None = np.eye(2)
        earlier: list[Entry] = []
        for run in _runs_backwards(self._wires[qubit][:position]):
            if entry := self._first_entry(run):
                # Twirls may follow a basis change. They keep the Z axis, up to a recorded flip.
                keeps_z_axis = later_gates is not None and np.abs(later_gates[0]).min() < 1e-4
                if keeps_z_axis and not earlier:
                    return BitSource(entry, [])
                earlier.append(entry)
            for gate in run:
                if later_gates is not None:
                    later_gates = self._prepend(gate, later_gates)
        return BitSource(None, earlier)

    def _first_entry(self, run: list["CircuitInstruction"]) -> Entry | None:
        """Return the first entry of a basis change on which these gates depend, if there is one."""
        for gate in run:
            for angle in gate.params:
                for parameter in getattr(angle, "parameters", ()):
                    if parameter in self._entries:
                        return self._entries[parameter]
        return None

    def _prepend(self, gate: "CircuitInstruction", later_gates: np.ndarray) -> np.ndarray | None:
        """Return the matrix of a gate and the later ones, or None if it is no standard one-qubit gate."""
        if len(gate.qubits) > 1 or not gate.is_standard_gate():
            return None
        angles = []
        for angle in gate.params:
            if hasattr(angle, "bind"):
                angle = angle.bind({parameter: self._values[parameter] for parameter in angle.parameters})
            angles.append(float(angle))
        return np.asarray(later_gates @ gate.operation.base_class(*angles).to_matrix())


def _runs_backwards(wire: list["CircuitInstruction"]) -> Iterator[list["CircuitInstruction"]]:
    """Yield the runs of single-qubit gates between barriers, and each other instruction alone, last first.

    A box's dressing, into which its basis change is merged, is one such run.
    """
    run: list[CircuitInstruction] = []
    for instruction in reversed(wire):
        if len(instruction.qubits) == 1 and instruction.is_standard_gate():
            run.append(instruction)
        elif instruction.name != "delay":
            yield run
            run = []
            if instruction.name != "barrier":
                yield [instruction]
    yield run
