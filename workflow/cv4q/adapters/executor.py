"""PEC results of IBM's `Executor`, or of any other runner of samplomatic's randomizations.

An instance is a randomization, with x the mean over its shots. The results keep one sign per noisy box and
not the generators behind it, so a site is a box, and its terms are an even and an odd number of insertions.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from cv4q.quantum.observables import PauliSum, pauli_sum
from cv4q.quantum.paulis import basis_letters, sparse_label
from cv4q.quantum.readout import bit_means, observable_list
from cv4q.statistics.diagnostics import ReliabilityWarning
from cv4q.statistics.estimate import estimate as estimate_sample
from cv4q.statistics.qpd import QPD
from cv4q.statistics.result import Estimate

__all__ = ["estimate"]

Setting = tuple[int, ...]


def estimate(
    result: Mapping[str, Any],
    item: Any,
    observables: Any,
    basis: Any = "z",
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
        basis: What the register measured: x, y, z, a letter per bit from bit 0, or a Qiskit `Pauli`. If the
            item sweeps its arguments, a dict from the index of each setting to use to that setting's basis,
            such as `{0: "z", 1: "x"}`. Each term is taken from the first setting that measures it.
        register: The classical register's name, if the circuit has several.
        method: A method's name, as for `cv4q.estimate`.
    """
    if not hasattr(item, "samplex"):
        raise ValueError(f"item must be a SamplexItem, such as program.items[0], not {type(item).__name__}.")
    if not isinstance(result, Mapping):
        raise ValueError(f"result must be one item's, such as job.result()[0], not {type(result).__name__}.")
    listed, several = observable_list(observables)
    boxes = _boxes(item.samplex)
    signs = _booleans(result, "pauli_signs", (*item.shape, len(boxes)))
    bits = _corrected_bits(result, item, register)
    width = bits.shape[-1]

    sweep = _Sweep(item)
    bases = sweep.bases(basis, width)
    sums = [pauli_sum(observable, width) for observable in listed]
    parts = []
    for setting, shares in _shared_out(sums, bases).items():
        qpd = _qpd(boxes, sweep.arguments(setting))
        x = bit_means(shares, sweep.rows(bits, setting))
        parts.append(estimate_sample(qpd, sweep.rows(signs, setting), x if several else x[:, 0], method))

    # Each setting has randomizations of its own, so the parts are independent and their variances add.
    fields = ("value", "variance", "basic_value", "basic_variance", "instances")
    return Estimate(parts[0].method, *(sum(getattr(part, field) for part in parts) for field in fields))


class _Sweep:
    """Tells the axes along which an item's arguments vary from those that count randomizations."""

    def __init__(self, item: Any) -> None:
        self._arguments = item.samplex_arguments
        self._sizes = (1,) * (len(item.shape) - self._arguments.ndim) + tuple(self._arguments.shape)
        self._axes = [axis for axis, size in enumerate(self._sizes) if size > 1]
        self._shape = tuple(self._sizes[axis] for axis in self._axes)
        self._randomizations = math.prod(item.shape) // math.prod(self._shape)

    def rows(self, array: np.ndarray, setting: Setting) -> np.ndarray:
        """One setting's data: [*item.shape, ...] → [randomization, ...]."""
        own = np.moveaxis(array, self._axes, range(len(self._axes)))[setting]
        return own.reshape(self._randomizations, *array.shape[len(self._sizes) :])

    def arguments(self, setting: Setting) -> Mapping[str, Any]:
        index = iter(setting)
        return self._arguments[tuple(next(index) if size > 1 else 0 for size in self._arguments.shape)]

    def bases(self, basis: Any, width: int) -> dict[Setting, str]:
        """The chosen settings, each with a letter per bit."""
        if self._shape and not (isinstance(basis, Mapping) and basis):
            example = (0,) * len(self._shape) if len(self._shape) > 1 else 0
            raise ValueError(
                f"The item sweeps its arguments over settings of shape {self._shape}. Name those to use and "
                f"the basis of each, such as basis={{{example}: 'z'}}."
            )
        if not self._shape:
            if isinstance(basis, Mapping) and list(basis) not in ([0], [()]):
                raise ValueError(f"The item has one setting, so it has one basis, not {basis!r}.")
            basis = {(): next(iter(basis.values())) if isinstance(basis, Mapping) else basis}
        settings = set(np.ndindex(self._shape))
        bases = {}
        for index, letters in basis.items():
            setting = index if isinstance(index, tuple) else (index,)
            if setting not in settings:
                raise ValueError(f"basis names the setting {index!r}, but the sweep has shape {self._shape}.")
            if hasattr(letters, "to_label"):  # a bit whose basis is not changed measures Z
                letters = letters.to_label()[::-1].replace("I", "Z")
            bases[setting] = basis_letters(letters, width)
        self._check_one_experiment(list(bases))
        return bases

    def _check_one_experiment(self, settings: list[Setting]) -> None:
        first = self.arguments(settings[0])
        for setting in settings[1:]:
            for name, value in self.arguments(setting).items():
                if name.startswith(("parameter_values", "noise_scales", "local_scales")) and np.any(
                    value != first[name]
                ):
                    raise ValueError(
                        f"Settings {settings[0]} and {setting} differ in {name}, so they are different "
                        "experiments. Estimate each in a call of its own."
                    )


def _boxes(samplex: Any) -> list[tuple[str, str]]:
    """The noise reference and modifier behind each column of `pauli_signs`.

    A samplex offers no public way to these, and it is all that a stored job keeps of the boxed circuit.
    """
    nodes = samplex.graph.nodes()
    injections = {
        node._sign_register_name: node for node in nodes if type(node).__name__ == "InjectNoiseNode"
    }
    columns = {
        int(node._output_idxs[0]): injections[node._register_name]
        for node in nodes
        if getattr(node, "_output_name", None) == "pauli_signs"
    }
    if not columns:
        raise ValueError(
            "The item injects no noise, so it is no PEC run: no box has an InjectNoise annotation."
        )
    return [(columns[column]._noise_ref, columns[column]._modifier_ref) for column in range(len(columns))]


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


def _corrected_bits(result: Mapping[str, Any], item: Any, register: str | None) -> np.ndarray:
    """The register's bits with the measurement twirl undone, [*item.shape, shot, bit]."""
    widths = {creg.name: creg.size for creg in item.circuit.cregs}
    if register is None and len(widths) == 1:
        (register,) = widths
    if register is None or register not in widths:
        raise ValueError(f"register must be one of the circuit's, {list(widths)}, not {register!r}.")
    bits = _booleans(result, register, (*item.shape, None, widths[register]))
    flips = f"measurement_flips.{register}"
    if flips in result or any(output.name == flips for output in item.samplex.outputs().specs):
        return bits ^ _booleans(result, flips, (*item.shape, 1, widths[register]))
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
            able = [s for s, letters in bases.items() if all(letters[q] == letter for q, letter in pauli)]
            if not able:
                raise ValueError(
                    f"The term {sparse_label(pauli)} of observable {number} cannot be measured in "
                    f"{' or '.join(bases.values())}. Pass the basis in which the register was measured."
                )
            shares.setdefault(able[0], [{} for _ in sums])[number][pauli] = coefficient
    return {setting: [PauliSum(terms) for terms in share] for setting, share in shares.items()}
