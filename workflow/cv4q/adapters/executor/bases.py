"""The settings of an Executor item, and the basis that each of them measured."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from cv4q.adapters.executor.samplex import Arguments, BitSource, Contents, bit_sources
from cv4q.quantum.paulis.labels import basis_letters

if TYPE_CHECKING:
    from samplomatic.quantum_program import SamplexItem

Setting = tuple[int, ...]

_LETTERS = "IZXY"  # samplomatic's numbering


class Unstated(str):
    """The type of the default basis, which tells it from a "z" that the caller has stated."""

    __slots__ = ()


class ArgumentSweep:
    """Tells the axes along which an item's arguments vary from those that count randomizations."""

    def __init__(self, item: "SamplexItem") -> None:
        self._arguments = item.samplex_arguments
        self._sizes = (1,) * (len(item.shape) - self._arguments.ndim) + tuple(self._arguments.shape)
        self._axes = [axis for axis, size in enumerate(self._sizes) if size > 1]
        self.shape = tuple(self._sizes[axis] for axis in self._axes)
        self._randomizations = math.prod(item.shape) // math.prod(self.shape)

    def rows(self, array: np.ndarray, setting: Setting) -> np.ndarray:
        """One setting's data: [*item.shape, ...] → [randomization, ...]."""
        chosen = np.moveaxis(array, self._axes, range(len(self._axes)))[setting]
        return chosen.reshape(self._randomizations, *array.shape[len(self._sizes) :])

    def arguments(self, setting: Setting) -> Arguments:
        index = iter(setting)
        return self._arguments[tuple(next(index) if size > 1 else 0 for size in self._arguments.shape)]


def measured_bases(
    item: "SamplexItem", sweep: ArgumentSweep, contents: Contents, register: str, basis: object
) -> dict[Setting, str]:
    """The chosen settings, each with a letter per bit: the item's where it has one, else the stated one."""
    stated = _stated(sweep.shape, basis)
    arguments = {setting: sweep.arguments(setting) for setting in stated}
    _check_one_experiment(
        arguments, contents, is_stated=all(stated_basis is not None for stated_basis in stated.values())
    )
    sources = bit_sources(item, register, contents.measuring, next(iter(arguments.values())))
    return {
        setting: _letters(
            sources, arguments[setting], stated_basis, f"Setting {setting}" if setting else "The item"
        )
        for setting, stated_basis in stated.items()
    }


def _stated(shape: tuple[int, ...], basis: object) -> dict[Setting, object]:
    """The chosen settings, each with what the caller says of its basis, or None."""
    settings = dict.fromkeys(np.ndindex(shape))
    if basis is None or isinstance(basis, Unstated):
        return settings
    if not shape:
        if isinstance(basis, Mapping) and list(basis) not in ([0], [()]):
            raise ValueError(f"The item has one setting, so it has one basis, not {basis!r}.")
        return {(): next(iter(basis.values())) if isinstance(basis, Mapping) else basis}
    if not (isinstance(basis, Mapping) and basis):
        example = (0,) * len(shape) if len(shape) > 1 else 0
        raise ValueError(
            f"The item sweeps its arguments over settings of shape {shape}. Leave out basis, or name the "
            f"settings to use and the basis of each, such as basis={{{example}: 'z'}}."
        )
    stated = {
        index if isinstance(index, tuple) else (index,): stated_basis for index, stated_basis in basis.items()
    }
    for setting in (setting for setting in stated if setting not in settings):
        shown = setting[0] if len(setting) == 1 else setting
        raise ValueError(f"basis names the setting {shown!r}, but the sweep has shape {shape}.")
    return stated


def _check_one_experiment(arguments: dict[Setting, Arguments], contents: Contents, is_stated: bool) -> None:
    (start, first), *others = arguments.items()
    for setting, inputs in others:
        for name in inputs:
            if name in contents.preparing:
                # I prepares as Z does.
                differ = bool(np.any(np.maximum(inputs[name], 1) != np.maximum(first[name], 1)))
            elif name.startswith("local_cliffords"):  # a caller who states the bases may have set them so
                differ = not is_stated and bool(np.any(inputs[name] != first[name]))
            else:
                is_experiment = name.startswith(("parameter_values", "noise_scales", "local_scales"))
                differ = is_experiment and bool(np.any(inputs[name] != first[name]))
            if differ:
                raise ValueError(
                    f"Settings {start} and {setting} differ in {name}, so they are different experiments. "
                    f"Estimate each in a call of its own: basis={{{start}: None}} chooses a setting."
                )


def _letters(sources: list[BitSource], arguments: Arguments, stated: object, who: str) -> str:
    recorded = [source.final and _LETTERS[arguments[source.final[0]][source.final[1]]] for source in sources]
    if stated is None:
        for bit, source in enumerate(sources):
            for name in (name for name, position in source.earlier if arguments[name][position] > 1):
                raise ValueError(
                    f"{who} changes a basis with {name}, but more gates come before bit {bit} is measured. "
                    "Pass the basis in which the register was measured."
                )
        given = "Z" * len(sources)
    elif hasattr(stated, "to_label"):  # a Pauli, whose I says nothing
        label = stated.to_label()[::-1]
        given = basis_letters(label.replace("I", "Z"), len(sources))
        if len(label) == len(sources):
            _check(recorded, label, stated, who)
    else:
        if isinstance(stated, str) and "I" in stated and any(recorded):
            raise ValueError(
                f"The basis {stated!r} looks like a label of Qiskit's, which ends at bit 0. Leave out basis, "
                "since the item records it, or pass Pauli(label)."
            )
        given = basis_letters(stated, len(sources))
        _check(recorded, given, stated, who)
    # A bit whose basis is not changed measures Z.
    return "".join((known or letter).replace("I", "Z") for known, letter in zip(recorded, given, strict=True))


def _check(recorded: list[str | None], given: str, stated: object, who: str) -> None:
    def clashes(letters: str) -> list[int]:
        pairs = enumerate(zip(recorded, letters, strict=True))
        return [
            bit for bit, (known, letter) in pairs if known and "I" not in (known, letter) and known != letter
        ]

    for bit in clashes(given)[:1]:
        is_reversed = isinstance(stated, str) and not clashes(given[::-1])
        raise ValueError(
            f"{who} measured bit {bit} in {recorded[bit]}, but the basis {stated!r} says {given[bit]}."
            + " A string starts at bit 0, unlike the labels of Qiskit and of a stored job." * is_reversed
            + " Leave out basis: the item records it."
        )
