"""How a study's file holds the shots of one circuit's instances in one basis."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cv4q.files.netcdf import Variables
from cv4q.quantum.shots.measurements import Shots, from_outcomes, post_selected

_CALIBRATION_AXES = "randomization calibration_shot"


@dataclass(frozen=True)
class Run:
    letters: str
    outcomes: np.ndarray  # integers [instance, shot] or booleans [instance, shot, qubit]
    calibration: np.ndarray | None = None  # of the readout, [randomization, shot, qubit]
    kept: np.ndarray | None = None  # [instance, shot], if not all count
    calibration_kept: np.ndarray | None = None

    @cached_property
    def shots(self) -> Shots:
        return self._counted(self.outcomes, self.kept)

    @cached_property
    def calibration_shots(self) -> Shots | None:
        return None if self.calibration is None else self._counted(self.calibration, self.calibration_kept)

    def variables(self) -> Variables:
        variables = {
            "instance": ("instance", np.arange(len(self.outcomes))),
            "shot": ("shot", np.arange(self.outcomes.shape[1])),
            **stored("outcome", "instance shot", self.outcomes),
        }
        if self.calibration is not None:
            variables |= stored("calibration", _CALIBRATION_AXES, self.calibration)
        if self.kept is not None:
            variables["kept"] = "instance shot", self.kept.view(np.int8)
        if self.calibration_kept is not None:
            variables["calibration_kept"] = _CALIBRATION_AXES, self.calibration_kept.view(np.int8)
        return variables

    @classmethod
    def from_file(cls, letters: str, data: dict[str, Any]) -> Self:
        outcomes, calibration = (restored(data, name, len(letters)) for name in ("outcome", "calibration"))
        masks = (data[name].view(bool) if name in data else None for name in ("kept", "calibration_kept"))
        return cls(letters, outcomes, calibration, *masks)

    def _counted(self, outcomes: np.ndarray, kept: np.ndarray | None) -> Shots:
        return from_outcomes(outcomes, len(self.letters)) if kept is None else post_selected(outcomes, kept)


def stored(name: str, axes: str, outcomes: np.ndarray) -> dict[str, tuple[str, np.ndarray]]:
    """Integers stay as they are. Booleans become NAME_bits, eight qubits to a byte."""
    if outcomes.dtype != bool:
        return {name: (axes, outcomes)}
    return {f"{name}_bits": (f"{axes} byte", np.packbits(outcomes, axis=-1, bitorder="little"))}


def restored(data: dict[str, Any], name: str, qubits: int) -> Any:
    """What `stored` was given, or None."""
    if (octets := data.get(f"{name}_bits")) is None:
        return data.get(name)
    return np.unpackbits(octets, axis=-1, count=qubits, bitorder="little").view(bool)
