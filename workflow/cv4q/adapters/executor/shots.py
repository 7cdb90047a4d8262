"""The shots in an Executor's result, and the readout calibration that goes with them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.quantum_info import QubitSparsePauli

from cv4q.quantum.paulis.labels import sparse_label
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.means import MIN_FACTOR
from cv4q.quantum.shots.measurements import Shots, post_selected

MITIGATION_REGISTER = "_meas"  # the name that qiskit-mitigation reserves for its tasks


def chosen_register(item: Any, name: str | None) -> Any:
    registers = {own.name: own for own in item.circuit.cregs}
    if name is None and len(registers) == 1:
        (name,) = registers
    if name not in registers:
        raise ValueError(f"register must be one of the circuit's, {list(registers)}, not {name!r}.")
    return registers[name]


def is_twirled(result: Mapping[str, Any], item: Any, register: Any) -> bool:
    flips = _flips(register.name)
    return flips in result or any(output.name == flips for output in item.samplex.outputs().specs)


def unflipped(result: Mapping[str, Any], name: str, shape: tuple[Any, ...], *, twirled: bool) -> np.ndarray:
    """A register's bits [..., shot, bit] of this shape, with the measurement twirl undone."""
    bits = booleans(result, name, shape)
    return bits ^ booleans(result, _flips(name), (*bits.shape[:-2], 1, bits.shape[-1])) if twirled else bits


def kept_shots(keep: Any, result: Mapping[str, Any], bits: np.ndarray) -> np.ndarray:
    """[..., shot]"""
    if keep is None:
        return np.ones(bits.shape[:-1], bool)
    return _checked(keep(result) if callable(keep) else keep, "keep", bits.shape[:-1])


def calibration_shots(calibration: Any, item: Any, register: Any, keep: Any) -> Shots:
    """With a plane for each bit of `register`. A function `keep` selects these shots too."""
    names = [register.name, MITIGATION_REGISTER] if isinstance(calibration, Mapping) else []
    if (name := next((name for name in names if name in calibration), None)) is None:
        raise ValueError(
            f"calibration must be a PauliLindbladMap, or the result of an item that measures |0…0⟩ into the "
            f"register {register.name!r} or, as qiskit-mitigation's TREX does, {MITIGATION_REGISTER!r}."
        )
    try:
        axes = (None,) * max(np.ndim(calibration[name]) - 1, 2)
        width = None if name == MITIGATION_REGISTER else register.size
        bits = unflipped(calibration, name, (*axes, width), twirled=True)
        kept = kept_shots(keep if callable(keep) else None, calibration, bits)
        if name == MITIGATION_REGISTER:  # it measures qubit i into bit i
            bits = bits[..., _qubits(item, register, bits.shape[-1])]
        return post_selected(bits.reshape(-1, *bits.shape[-2:]), kept.reshape(-1, kept.shape[-1]))
    except ValueError as error:
        raise ValueError(f"The calibration: {error}") from None


def rescaled(observable: PauliSum, readout_map: Any, item: Any, register: Any) -> PauliSum:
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


def booleans(result: Mapping[str, Any], name: str, shape: tuple[int | None, ...]) -> np.ndarray:
    """One array of the result. None in `shape` stands for any size, such as the number of shots."""
    if name not in result:
        raise ValueError(f"The result has no {name!r}, only {list(result)}. Is it this item's result?")
    return _checked(result[name], f"result[{name!r}]", shape)


def _checked(values: Any, name: str, shape: tuple[int | None, ...]) -> np.ndarray:
    array = np.asarray(values)
    fits = array.ndim == len(shape) and all(b in (a, None) for a, b in zip(array.shape, shape, strict=True))
    if not fits or not array.size:
        raise ValueError(
            f"{name} has shape {array.shape}, but the item gives {str(shape).replace('None', 'shots')}. Is "
            "it this item's result?"
        )
    if array.dtype != bool:
        for index in np.argwhere((array != 0) & (array != 1))[:1]:
            raise ValueError(f"{name}{index.tolist()} is {array[tuple(index)]}, not a boolean.")
    return array.astype(bool, copy=False)


def _flips(register: str) -> str:
    return f"measurement_flips.{register}"


def _qubits(item: Any, register: Any, calibrated: int) -> list[int]:
    """The qubit that is measured into each bit."""
    circuit = item.circuit
    sources = {
        own.clbits[0]: circuit.find_bit(own.qubits[0]).index
        for own in circuit.data
        if own.name.startswith("meas")
    }
    for number, bit in enumerate(register):
        if sources.get(bit, calibrated) >= calibrated:
            raise ValueError(f"Bit {number} is not measured from one of the {calibrated} calibrated qubits.")
    return [sources[bit] for bit in register]
