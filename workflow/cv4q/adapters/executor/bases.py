"""Finds the settings of an Executor's item, and the basis that each of them measured.

A *setting* is one point of the sweep over the item's arguments. The item *records* a bit's basis if a
`ChangeBasis` sets it. A caller may *state* bases too, which must agree with the recorded ones.
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from cv4q.adapters.executor.samplex import Arguments, BitSource, SamplexContents, bit_sources
from cv4q.quantum.paulis.bases import basis_letters

if TYPE_CHECKING:
    from samplomatic.quantum_program import SamplexItem

Setting = tuple[int, ...]  # an index for each axis along which the arguments vary

_LETTERS = "IZXY"  # samplomatic's numbering


class ArgumentSweep:
    """Tells the axes along which an item's arguments vary from those that count randomizations."""

    def __init__(self, item: "SamplexItem") -> None:
        self._arguments = item.samplex_arguments
        self._sizes = (1,) * (len(item.shape) - self._arguments.ndim) + tuple(self._arguments.shape)
        self._axes = [axis for axis, size in enumerate(self._sizes) if size > 1]
        self.shape = tuple(self._sizes[axis] for axis in self._axes)
        self._randomizations = math.prod(item.shape) // math.prod(self.shape)

    def rows(self, array: np.ndarray, setting: Setting) -> np.ndarray:
        """Return one setting's part of `array[*item.shape, ...]`, as [randomization, ...]."""
        chosen = np.moveaxis(array, self._axes, range(len(self._axes)))[setting]
        return chosen.reshape(self._randomizations, *array.shape[len(self._sizes) :])

    def arguments(self, setting: Setting) -> Arguments:
        """Return the item's arguments at one setting."""
        varying_indices = iter(setting)
        index = tuple(next(varying_indices) if size > 1 else 0 for size in self._arguments.shape)
        return self._arguments[index]


def measured_bases(
    item: "SamplexItem", sweep: ArgumentSweep, contents: SamplexContents, register: str, basis: object
) -> dict[Setting, str]:
    """Return the settings that `basis` chooses, each with a letter per bit.

    A bit has the recorded letter if there is one, and else the stated one.
    """
    stated_bases = _stated_bases(sweep.shape, basis)
    arguments = {setting: sweep.arguments(setting) for setting in stated_bases}
    all_stated = all(stated is not None for stated in stated_bases.values())
    _check_one_experiment(arguments, contents, all_stated)
    sources = bit_sources(item, register, contents.measuring, next(iter(arguments.values())))
    bases = {}
    for setting, stated in stated_bases.items():
        subject = f"Setting {setting}" if setting else "The item"
        bases[setting] = _measured_letters(sources, arguments[setting], stated, subject)
    return bases


def _stated_bases(shape: tuple[int, ...], basis: object) -> dict[Setting, object]:
    """Return the chosen settings of a sweep of this shape, each with the caller's basis for it, or None."""
    all_settings = dict.fromkeys(np.ndindex(shape))
    if basis is None:
        return all_settings
    if not shape:
        if not isinstance(basis, Mapping):
            return {(): basis}
        if list(basis) not in ([0], [()]):
            raise ValueError(f"The item has one setting, so it has one basis, not {basis!r}.")
        return {(): next(iter(basis.values()))}
    if not (isinstance(basis, Mapping) and basis):
        example = (0,) * len(shape) if len(shape) > 1 else 0
        raise ValueError(
            f"The item sweeps its arguments over settings of shape {shape}. Leave out basis, or name the "
            f"settings to use and the basis of each, such as basis={{{example}: 'z'}}."
        )
    stated_bases = {}
    for index, stated in basis.items():
        setting = index if isinstance(index, tuple) else (index,)
        if setting not in all_settings:
            shown = setting[0] if len(setting) == 1 else setting
            raise ValueError(f"basis names the setting {shown!r}, but the sweep has shape {shape}.")
        stated_bases[setting] = stated
    return stated_bases


def _check_one_experiment(
    arguments: dict[Setting, Arguments], contents: SamplexContents, all_stated: bool
) -> None:
    """Refuse settings that differ in more than their measurement bases, since no sum may mix those."""
    (first_setting, first_inputs), *others = arguments.items()
    for setting, inputs in others:
        for name in inputs:
            if name in contents.preparing:
                # I prepares as Z does.
                differ = bool(np.any(np.maximum(inputs[name], 1) != np.maximum(first_inputs[name], 1)))
            elif name.startswith("local_cliffords"):  # a caller who states the bases may have set them so
                differ = not all_stated and bool(np.any(inputs[name] != first_inputs[name]))
            elif name.startswith(("parameter_values", "noise_scales", "local_scales")):
                differ = bool(np.any(inputs[name] != first_inputs[name]))
            else:
                differ = False
            if differ:
                raise ValueError(
                    f"Settings {first_setting} and {setting} differ in {name}, so they are different "
                    "experiments. Estimate each in a call of its own: "
                    f"basis={{{first_setting}: None}} chooses a setting."
                )


def _measured_letters(sources: list[BitSource], arguments: Arguments, stated: object, subject: str) -> str:
    """Return one setting's letter for each bit. `subject` names the setting at the start of a message."""
    recorded = [_recorded_letter(source, arguments) for source in sources]
    if stated is None:
        _check_no_earlier_change(sources, arguments, subject)
        stated_letters = "Z" * len(sources)
    elif hasattr(stated, "to_label"):  # a Pauli, whose I says nothing
        label = stated.to_label()[::-1]
        stated_letters = basis_letters(label.replace("I", "Z"), len(sources))
        if len(label) == len(sources):
            _check_agreement(recorded, label, stated, subject)
    else:
        if isinstance(stated, str) and "I" in stated and any(recorded):
            raise ValueError(
                f"The basis {stated!r} looks like a label of Qiskit's, which ends at bit 0. Leave out basis, "
                "since the item records it, or pass Pauli(label)."
            )
        stated_letters = basis_letters(stated, len(sources))
        _check_agreement(recorded, stated_letters, stated, subject)
    letters = "".join(known or letter for known, letter in zip(recorded, stated_letters, strict=True))
    return letters.replace("I", "Z")  # a bit whose basis is not changed measures Z


def _recorded_letter(source: BitSource, arguments: Arguments) -> str | None:
    if source.final is None:
        return None
    name, position = source.final
    return _LETTERS[arguments[name][position]]


def _check_no_earlier_change(sources: list[BitSource], arguments: Arguments, subject: str) -> None:
    """Refuse a change to X or Y that other gates follow, since only the caller knows the basis then."""
    for bit, source in enumerate(sources):
        for name, position in source.earlier:
            if arguments[name][position] > 1:
                raise ValueError(
                    f"{subject} changes a basis with {name}, but more gates come before bit {bit} is "
                    "measured. Pass the basis in which the register was measured."
                )


def _check_agreement(recorded: list[str | None], letters: str, stated: object, subject: str) -> None:
    """Refuse the `stated` basis if its `letters` contradict the recorded ones."""
    clashes = _clashing_bits(recorded, letters)
    if not clashes:
        return
    bit = clashes[0]
    message = (
        f"{subject} measured bit {bit} in {recorded[bit]}, but the basis {stated!r} says {letters[bit]}."
    )
    if isinstance(stated, str) and not _clashing_bits(recorded, letters[::-1]):
        message += " A string starts at bit 0, unlike the labels of Qiskit and of a stored job."
    raise ValueError(f"{message} Leave out basis: the item records it.")


def _clashing_bits(recorded: list[str | None], letters: str) -> list[int]:
    clashes = []
    for bit, (known, letter) in enumerate(zip(recorded, letters, strict=True)):
        if known not in (None, "I") and letter not in (known, "I"):
            clashes.append(bit)
    return clashes
