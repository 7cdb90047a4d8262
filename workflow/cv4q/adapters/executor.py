"""PEC results of IBM's `Executor`, or of any other runner of samplomatic's randomizations.

An instance is a randomization, with x the mean over its shots. The results keep one sign per noisy box and
not the generators behind it, so a site is a box, and its terms are an even and an odd number of insertions.
"""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cv4q.adapters.executor_bases import Setting, Sweep, Unstated, measured_bases
from cv4q.adapters.samplex import read_contents
from cv4q.quantum.observables import PauliSum, pauli_sum
from cv4q.quantum.paulis import Pauli, parse_pauli, sparse_label
from cv4q.quantum.readout import bit_means, observable_list
from cv4q.statistics.controls import Controls
from cv4q.statistics.crossfit import CrossFit
from cv4q.statistics.diagnostics import ReliabilityWarning
from cv4q.statistics.estimate import estimate as estimate_sample
from cv4q.statistics.methods import NAMED_METHODS
from cv4q.statistics.qpd import QPD
from cv4q.statistics.result import Estimate

__all__ = ["estimate"]

_AS_RECORDED = Unstated("z")
_MITIGATION_REGISTER = "_meas"  # the name that qiskit-mitigation reserves for its tasks


def estimate(
    result: Mapping[str, Any],
    item: Any,
    observables: Any,
    basis: Any = _AS_RECORDED,
    *,
    register: str | None = None,
    method: str = "cv2",
) -> Estimate:
    """Estimate Pauli observables from one item of a `QuantumProgram`.

    Args:
        result: That item's result, such as `job.result()[0]`.
        item: The `SamplexItem` that was run, such as `program.items[0]`. Its noise maps, `noise_scales`
            and `local_scales` give the QPD.
        observables: One or a list, as for `cv4q.expectation_values`. Qubit i is bit i of the register.
        basis: Leave it out to take the bases that the item records, and Z where it records none. Otherwise
            x, y, z, a letter per bit from bit 0, or a Qiskit `Pauli`, which must agree with the item. To use
            only some settings of a sweep, a dict from their indices to a basis or None, such as
            `{0: None, 1: "x"}`. Each term is taken from the first setting that measures it.
        register: The classical register's name, if the circuit has several.
        method: A method's name, as for `cv4q.estimate`.
    """
    if not hasattr(item, "samplex"):
        raise ValueError(f"item must be a SamplexItem, such as program.items[0], not {type(item).__name__}.")
    if not isinstance(result, Mapping):
        raise ValueError(f"result must be one item's, such as job.result()[0], not {type(result).__name__}.")
    if not isinstance(method, Controls | CrossFit) and method not in NAMED_METHODS:
        raise ValueError(
            f"method must be one of {', '.join(NAMED_METHODS)}, or a cv4q.CrossFit. The Executor keeps a "
            "sign per box, not the Paulis that were inserted, so no method that needs those can work."
        )
    listed, several = observable_list(observables)
    contents = read_contents(item.samplex)
    boxes = contents.boxes
    signs = _booleans(result, "pauli_signs", (*item.shape, len(boxes)))
    register = _register(item, register)
    bits = _corrected_bits(result, item, register)
    width = bits.shape[-1]

    sweep = Sweep(item)
    bases = measured_bases(item, sweep, contents, register, basis)
    for observable in listed:
        _check_label_order(observable, list(bases.values()), register == _MITIGATION_REGISTER)
    sums = [pauli_sum(observable, width) for observable in listed]
    parts = []
    for setting, shares in _shared_out(sums, bases).items():
        qpd = _qpd(boxes, sweep.arguments(setting))
        x = bit_means(shares, sweep.rows(bits, setting))
        parts.append(estimate_sample(qpd, sweep.rows(signs, setting), x if several else x[:, 0], method))

    # Each setting has randomizations of its own, so the parts are independent and their variances add.
    fields = ("value", "variance", "basic_value", "basic_variance", "instances")
    totals: dict[str, Any] = {field: sum(getattr(part, field) for part in parts) for field in fields}
    return Estimate(parts[0].method, **totals)


def _check_label_order(observable: Any, bases: list[str], is_task: bool) -> None:
    """An item of an `ObservablesArray` is a plain dict, whose labels end at bit 0 while ours start there."""
    is_dict = isinstance(observable, Mapping)
    if not is_dict and not (is_task and isinstance(observable, str)):
        return
    labels = list(observable) if is_dict else [observable]
    if not all(re.fullmatch(f"[IXYZ]{{{len(bases[0])}}}", str(label)) for label in labels):
        return
    if is_dict and not all(isinstance(coefficient, float) for coefficient in observable.values()):
        return
    terms = observable if is_dict else {observable: 1.0}
    lopsided = [label for label in labels if terms.get(label[::-1]) != terms[label]]
    reversed_terms = (parse_pauli(label, reverse=True)[0] for label in labels)
    if not lopsided or not all(any(_measures(own, pauli) for own in bases) for pauli in reversed_terms):
        return
    ours, theirs = (sparse_label(parse_pauli(lopsided[0], reverse=own)[0]) for own in (False, True))
    finding = (
        f"The label {lopsided[0]!r} is {ours} to cv4q, but {theirs} if it comes from Qiskit or a stored job."
    )
    advice = "Pass the ObservablesArray itself, its slice(i) or a SparsePauliOp; or write the label sparse."
    if is_task and is_dict:
        raise ValueError(f"{finding} {advice}")
    warnings.warn(f"{finding} It is read as {ours}. {advice}", ReliabilityWarning, stacklevel=3)


def _measures(letters: str, pauli: Pauli) -> bool:
    return all(letters[bit] == letter for bit, letter in pauli)


def _qpd(boxes: list[tuple[str, str]], arguments: Mapping[str, Any]) -> QPD:
    excess = np.zeros(len(boxes))  # (γ − 1)/2
    for box, (ref, modifier) in enumerate(boxes):
        rates = np.array(arguments[f"pauli_lindblad_maps.{ref}"].rates)
        for name in (f"noise_scales.{modifier}", f"local_scales.{modifier}"):
            if name in arguments:
                rates = rates * arguments[name]
        if rates.sum() > 0:
            warnings.warn(
                f"The boxes with the noise {ref!r} added that noise instead of cancelling it, so the "
                "estimate is not of the noiseless value. PEC needs a noise scale of -1.",
                ReliabilityWarning,
                stacklevel=3,
            )
        # A generator with a positive rate is drawn with its true probability and has no sign.
        excess[box] = np.expm1(-2 * rates[rates < 0].sum()) / 2
    return QPD(np.c_[1 + excess, -excess], groups=[ref for ref, _ in boxes])


def _register(item: Any, register: str | None) -> str:
    names = [creg.name for creg in item.circuit.cregs]
    if register is None and len(names) == 1:
        (register,) = names
    if register is None or register not in names:
        raise ValueError(f"register must be one of the circuit's, {names}, not {register!r}.")
    return register


def _corrected_bits(result: Mapping[str, Any], item: Any, register: str) -> np.ndarray:
    """The register's bits with the measurement twirl undone, [*item.shape, shot, bit]."""
    (width,) = (creg.size for creg in item.circuit.cregs if creg.name == register)
    bits = _booleans(result, register, (*item.shape, None, width))
    flips = f"measurement_flips.{register}"
    if flips in result or any(output.name == flips for output in item.samplex.outputs().specs):
        return bits ^ _booleans(result, flips, (*item.shape, 1, width))
    return bits


def _booleans(result: Mapping[str, Any], name: str, shape: tuple[int | None, ...]) -> np.ndarray:
    """One array of the result. None in `shape` stands for the number of shots."""
    if name not in result:
        raise ValueError(f"The result has no {name!r}, only {list(result)}. Is it this item's result?")
    array = np.asarray(result[name])
    fits = array.ndim == len(shape) and all(b in (a, None) for a, b in zip(array.shape, shape, strict=True))
    if not fits or not array.size:
        raise ValueError(
            f"result[{name!r}] has shape {array.shape}, but the item gives "
            f"{str(shape).replace('None', 'shots')}. Is it this item's result?"
        )
    if array.dtype != bool:
        for index in np.argwhere((array != 0) & (array != 1))[:1]:
            raise ValueError(f"result[{name!r}]{index.tolist()} is {array[tuple(index)]}, not a boolean.")
    return array.astype(bool, copy=False)


def _shared_out(sums: list[PauliSum], bases: dict[Setting, str]) -> dict[Setting, list[PauliSum]]:
    """Each setting's share of each observable. Settings with no share are left out."""
    shares: dict[Setting, list[dict]] = {}
    for number, observable in enumerate(sums):
        for pauli, coefficient in observable.terms():
            able = [s for s, letters in bases.items() if _measures(letters, pauli)]
            if not able:
                raise ValueError(
                    f"The term {sparse_label(pauli)} of observable {number} cannot be measured in "
                    f"{' or '.join(dict.fromkeys(bases.values()))}, the bases from bit 0. If "
                    "gates of your own changed a basis, and no ChangeBasis did, pass it as basis."
                )
            shares.setdefault(able[0], [{} for _ in sums])[number][pauli] = coefficient
    return {setting: [PauliSum(terms) for terms in share] for setting, share in shares.items()}
