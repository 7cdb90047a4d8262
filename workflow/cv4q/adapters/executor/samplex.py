"""What a samplex, which is all that a stored job keeps of its boxed circuit, says about signs and bases."""

import json
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from qiskit.circuit import CircuitInstruction, Clbit, QuantumCircuit, Qubit
    from samplomatic.quantum_program import SamplexItem
    from samplomatic.samplex import Samplex

Entry = tuple[str, int]  # an input's name, and a position in it
Arguments = Mapping[str, np.ndarray]  # one setting's, by input. cv4q reads only those that are arrays.

_BASIS_CHANGES = "basis_changes."
_X = 2


@dataclass(frozen=True)
class Contents:
    boxes: list[tuple[str, str]]  # the noise reference and modifier behind each column of `pauli_signs`
    measuring: set[str]  # the inputs that change a measurement's basis
    preparing: set[str]  # and those that change a preparation's


@dataclass(frozen=True)
class BitSource:
    """How the basis changes bear on a measured bit."""

    final: Entry | None  # the entry that is its basis
    earlier: list[Entry]  # without that, the measurement basis changes that other gates follow


def read_contents(samplex: "Samplex") -> Contents:
    """The nodes keep their fields private, so read them from samplomatic's serialisation."""
    import samplomatic

    try:
        return _contents(samplex)
    except (ImportError, KeyError, TypeError) as error:
        raise ValueError(
            f"cv4q cannot read this samplex as samplomatic {samplomatic.__version__} serialises it "
            f"({error!r}). It is tested with version 0.21."
        ) from error


def _contents(samplex: "Samplex") -> Contents:
    from samplomatic.samplex.nodes.change_basis_node import MEAS_PAULI_BASIS, ChangeBasisNode
    from samplomatic.serialization import samplex_to_json
    from samplomatic.serialization.utils import array_from_json

    records = [node["data"] for node in json.loads(samplex_to_json(samplex))["nodes"]]
    injections = {record["sign_register_name"]: record for record in records if "noise_ref" in record}
    columns = {
        int(array_from_json(record["output_indices"])[0]): injections[record["register_name"]]
        for record in records
        if record.get("output_name") == "pauli_signs"
    }
    if not any(output.name == "pauli_signs" for output in samplex.outputs().specs):
        raise ValueError(
            "The item injects no noise, so it is no PEC run: no box has an InjectNoise annotation."
        )
    boxes = [(columns[n]["noise_ref"], columns[n]["modifier_ref"]) for n in range(max(len(columns), 1))]

    changes = {
        name: node
        for node in samplex.graph.nodes()
        if isinstance(node, ChangeBasisNode)
        for name in node.instantiates()
    }
    contents = Contents(boxes, set(), set())
    for record in (
        record for record in records if record.get("register_name") in changes and "basis_change" in record
    ):
        name, ref = record["register_name"], record["basis_ref"]
        if ref.startswith(_BASIS_CHANGES):
            measures = changes[name] == ChangeBasisNode(
                name, MEAS_PAULI_BASIS, ref, int(record["num_subsystems"])
            )
            (contents.measuring if measures else contents.preparing).add(ref)
    if any(
        spec.name not in contents.measuring | contents.preparing
        for spec in samplex.inputs().get_specs("^basis_changes")
    ):
        raise KeyError("basis_change")
    return contents


def bit_sources(
    item: "SamplexItem", register: str, measuring: set[str], arguments: Arguments
) -> list[BitSource]:
    """Follow each bit of the register back from its measurement. `arguments` are any one setting's."""
    (bits,) = (creg for creg in item.circuit.cregs if creg.name == register)
    if not measuring:
        return [BitSource(None, [])] * len(bits)
    values, entries = _probe(item.samplex, measuring, arguments)
    template = _Template(item.circuit, values, entries)
    return [template.source(bit) for bit in bits]


def _probe(
    samplex: "Samplex", measuring: set[str], arguments: Arguments
) -> tuple[np.ndarray, dict[int, Entry]]:
    """The template's parameter values with no basis changed, and the entry on which each one depends.

    A samplex does not name its qubits. So number the entries, and for each binary digit draw the same
    randomization with X in the entries that have this digit: the parameters that change spell the numbers.
    """
    entries = [(name, position) for name in sorted(measuring) for position in range(len(arguments[name]))]

    def sampled(digit: int) -> np.ndarray:
        changes = {name: np.zeros(len(arguments[name]), np.uint8) for name in measuring}
        for number, (name, position) in enumerate(entries, 1):
            changes[name][position] = _X * bool(number & digit)
        outputs = samplex.sample({**arguments, **changes}, rng=0, max_workers=1)
        return np.asarray(outputs["parameter_values"][0])

    plain = sampled(0)
    numbers = np.zeros(len(plain), int)
    for place in range(len(entries).bit_length()):
        numbers += (np.abs(sampled(1 << place) - plain) > 1e-4) << place
    return plain, {int(index): entries[numbers[index] - 1] for index in np.flatnonzero(numbers)}


class _Template:
    def __init__(self, circuit: "QuantumCircuit", values: np.ndarray, entries: dict[int, Entry]) -> None:
        parameters = list(circuit.parameters)
        self._values = dict(zip(parameters, values.tolist(), strict=True))
        self._entries = {parameters[index]: entry for index, entry in entries.items()}
        self._wires: dict[Qubit, list[CircuitInstruction]] = defaultdict(list)
        self._measurements: dict[Clbit, tuple[Qubit, int]] = {}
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
        after: np.ndarray | None = np.eye(2)  # the gates up to the measurement, while they are on one qubit
        earlier: list[Entry] = []
        for run in _runs_backwards(self._wires[qubit][:position]):
            used = (
                parameter
                for gate in run
                for angle in gate.params
                for parameter in getattr(angle, "parameters", ())
            )
            found = [self._entries[parameter] for parameter in used if parameter in self._entries]
            # Twirls may follow a basis change. They keep the Z axis, up to a flip that the result records.
            if found and not earlier and after is not None and np.abs(after[0]).min() < 1e-4:
                return BitSource(found[0], [])
            earlier += found[:1]
            for gate in run:
                after = None if after is None else self._times(after, gate)
        return BitSource(None, earlier)

    def _times(self, matrix: np.ndarray, gate: "CircuitInstruction") -> np.ndarray | None:
        if len(gate.qubits) > 1 or not gate.is_standard_gate():
            return None
        angles = [
            float(
                angle.bind({parameter: self._values[parameter] for parameter in angle.parameters})
                if hasattr(angle, "bind")
                else angle
            )
            for angle in gate.params
        ]
        return np.asarray(matrix @ gate.operation.base_class(*angles).to_matrix())


def _runs_backwards(wire: list["CircuitInstruction"]) -> Iterator[list["CircuitInstruction"]]:
    """The runs of single-qubit gates between barriers, and each other instruction alone, from the last.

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
