"""The shots in an Executor's result, and the readout calibration that goes with them."""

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
    registers = {register.name: register for register in item.circuit.cregs}
    if name is None and len(registers) == 1:
        (name,) = registers
    if name not in registers:
        raise ValueError(f"register must be one of the circuit's, {list(registers)}, not {name!r}.")
    if {bit for step in item.circuit.data for bit in step.clbits}.isdisjoint(registers[name]):
        raise ValueError(
            f"Nothing is measured into the register {name!r}. The circuit has {list(registers)}."
        )
    return registers[name]


def is_twirled(chunk: ResultChunk, item: "SamplexItem", register: ClassicalRegister) -> bool:
    flips = FLIPS + register.name
    return flips in chunk.registers or any(output.name == flips for output in item.samplex.outputs().specs)


def untwirled(chunk: ResultChunk, name: str, shape: Shape, *, twirled: bool) -> Booleans:
    """A register's bits [..., shot, bit] of this shape, with the measurement twirl undone."""
    bits = chunk.register(name, shape)
    return bits ^ chunk.flips(name, bits) if twirled else bits


def calibration_shots(
    calibration: Registers, item: "SamplexItem", register: ClassicalRegister, keep: Selection | None
) -> Shots:
    """With the bits of `register`. A function `keep` selects these shots too."""
    names = [register.name, MITIGATION_REGISTER] if isinstance(calibration, Mapping) else []
    if (name := next((name for name in names if name in calibration), None)) is None:
        raise ValueError(
            f"calibration must be a PauliLindbladMap, or the result of an item that measures |0…0⟩ into the "
            f"register {register.name!r} or, as qiskit-mitigation's TREX does, {MITIGATION_REGISTER!r}."
        )
    try:
        chunk, axes = ResultChunk("result", calibration), ("runs",) * max(np.ndim(calibration[name]) - 2, 1)
        width = "bits" if name == MITIGATION_REGISTER else register.size
        bits = untwirled(chunk, name, (*axes, "shots", width), twirled=True)
        kept = chunk.kept(keep if callable(keep) else None, bits.shape[:-1])
        if name == MITIGATION_REGISTER:  # it measures qubit i into bit i
            bits = bits[..., _qubits(item, register, bits.shape[-1])]
        runs = bits.reshape(-1, *bits.shape[-2:])
        return Shots.of(runs, range(register.size), kept.reshape(runs.shape[:2]))
    except ValueError as error:
        raise ValueError(f"The calibration: {error}") from None


def rescaled(
    observable: PauliSum, readout_map: PauliLindbladMap, item: "SamplexItem", register: ClassicalRegister
) -> PauliSum:
    """Each term divided by its fidelity under a `PauliLindbladMap` just before the measurement."""
    qubits, terms = _qubits(item, register, readout_map.num_qubits), {}
    for pauli, coefficient in observable.terms():
        read = QubitSparsePauli(("Z" * len(pauli), [qubits[bit] for bit, _ in pauli]), readout_map.num_qubits)
        if (factor := readout_map.pauli_fidelity(read)) < MIN_FACTOR:
            raise ValueError(
                f"Readout errors leave {factor:.3f} of the term {sparse_label(pauli)}, too little to "
                "divide by."
            )
        terms[pauli] = coefficient / factor
    return PauliSum(terms)


def _qubits(item: "SamplexItem", register: ClassicalRegister, calibrated: int) -> list[int]:
    """The qubit that is measured into each bit."""
    circuit = item.circuit
    sources = {
        step.clbits[0]: circuit.find_bit(step.qubits[0]).index
        for step in circuit.data
        if step.name.startswith("meas")
    }
    for number, bit in enumerate(register):
        if sources.get(bit, calibrated) >= calibrated:
            raise ValueError(f"Bit {number} is not measured from one of the {calibrated} calibrated qubits.")
    return [sources[bit] for bit in register]
