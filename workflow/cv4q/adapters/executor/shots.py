"""Reads the shots in an Executor's result, and the readout calibration that goes with them."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from qiskit import ClassicalRegister
from qiskit.quantum_info import PauliLindbladMap, QubitSparsePauli

from cv4q.arrays import Booleans
from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.bits import Shape
from cv4q.quantum.shots.means import MIN_FACTOR
from cv4q.quantum.shots.measurements import Shots
from cv4q.quantum.shots.result_chunks import FLIPS, Registers, ResultChunk, Selection

if TYPE_CHECKING:
    from qiskit_ibm_runtime.quantum_program.quantum_program import SamplexItem

MITIGATION_REGISTER = "_meas"  # the name that qiskit-mitigation reserves for its tasks


def chosen_register(item: "SamplexItem", name: str | None) -> ClassicalRegister:
    """Return the item's classical register of this name, or without a name its only one."""
    registers = {register.name: register for register in item.circuit.cregs}
    if name is None and len(registers) == 1:
        (name,) = registers
    if name not in registers:
        raise ValueError(f"register must be one of the circuit's, {list(registers)}, not {name!r}.")
    written_bits = {bit for instruction in item.circuit.data for bit in instruction.clbits}
    if written_bits.isdisjoint(registers[name]):
        raise ValueError(
            f"Nothing is measured into the register {name!r}. The circuit has {list(registers)}."
        )
    return registers[name]


def is_twirled(chunk: ResultChunk, item: "SamplexItem", register: ClassicalRegister) -> bool:
    """Return whether the register's measurement is twirled, as the result or the item shows."""
    flips = FLIPS + register.name
    return flips in chunk.registers or any(output.name == flips for output in item.samplex.outputs().specs)


def read_bits(chunk: ResultChunk, name: str, shape: Shape, *, twirled: bool) -> Booleans:
    """Return a register's bits [..., shot, bit], which must have this shape, with any twirl undone."""
    bits = chunk.register(name, shape)
    return bits ^ chunk.flips(name, bits) if twirled else bits


def calibration_shots(
    calibration: Registers, item: "SamplexItem", register: ClassicalRegister, keep: Selection | None
) -> Shots:
    """Return a calibration's shots, with the bits of `register`. A function `keep` selects among them too."""
    names = []
    if isinstance(calibration, Mapping):
        names = [name for name in (register.name, MITIGATION_REGISTER) if name in calibration]
    if not names:
        raise ValueError(
            f"calibration must be a PauliLindbladMap, or the result of an item that measures |0…0⟩ into the "
            f"register {register.name!r} or, as qiskit-mitigation's TREX does, {MITIGATION_REGISTER!r}."
        )
    name = names[0]
    try:
        chunk = ResultChunk("result", calibration)
        run_axes = ("runs",) * max(np.ndim(calibration[name]) - 2, 1)
        width = "bits" if name == MITIGATION_REGISTER else register.size
        bits = read_bits(chunk, name, (*run_axes, "shots", width), twirled=True)
        kept = chunk.kept_shots(keep if callable(keep) else None, bits.shape[:-1])
        if name == MITIGATION_REGISTER:  # it measures qubit i into bit i
            bits = bits[..., _measured_qubits(item, register, bits.shape[-1])]
        runs = bits.reshape(-1, *bits.shape[-2:])
        return Shots.of(runs, range(register.size), kept.reshape(runs.shape[:2]))
    except ValueError as error:
        raise ValueError(f"The calibration: {error}") from None


def divide_by_fidelities(
    observable: PauliSum, readout_map: PauliLindbladMap, item: "SamplexItem", register: ClassicalRegister
) -> PauliSum:
    """Divide each term's coefficient by its fidelity under a map that acts just before the measurement."""
    qubits = _measured_qubits(item, register, readout_map.num_qubits)
    terms = {}
    for pauli, coefficient in observable.terms():
        # Whatever its letters, a term is read as a product of Z.
        read = QubitSparsePauli(("Z" * len(pauli), [qubits[bit] for bit, _ in pauli]), readout_map.num_qubits)
        factor = readout_map.pauli_fidelity(read)
        if factor < MIN_FACTOR:
            raise ValueError(
                f"Readout errors leave {factor:.3f} of the term {sparse_label(pauli)}, too little to "
                "divide by."
            )
        terms[pauli] = coefficient / factor
    return PauliSum(terms)


def _measured_qubits(item: "SamplexItem", register: ClassicalRegister, calibrated: int) -> list[int]:
    """Return the qubit that is measured into each bit. Each must be among the first `calibrated` qubits."""
    circuit = item.circuit
    qubit_by_bit = {
        instruction.clbits[0]: circuit.find_bit(instruction.qubits[0]).index
        for instruction in circuit.data
        if instruction.name.startswith("meas")
    }
    for number, bit in enumerate(register):
        if bit not in qubit_by_bit or qubit_by_bit[bit] >= calibrated:
            raise ValueError(f"Bit {number} is not measured from one of the {calibrated} calibrated qubits.")
    return [qubit_by_bit[bit] for bit in register]
