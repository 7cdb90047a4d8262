"""The shots of one circuit's instances in one basis, and how a file holds them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from cv4q.files.netcdf import Variables
from cv4q.quantum.shots import Shots, from_outcomes, post_selected


@dataclass(frozen=True)
class Run:
    letters: str
    outcomes: np.ndarray  # integers [instance, shot] or booleans [instance, shot, qubit]
    calibration: np.ndarray | None = None  # of the readout, [randomization, shot, qubit]
    kept: np.ndarray | None = None  # [instance, shot], if not all count

    @cached_property
    def shots(self) -> Shots:
        if self.kept is None:
            return from_outcomes(self.outcomes, len(self.letters))
        return post_selected(self.outcomes, self.kept)

    @cached_property
    def calibration_shots(self) -> Shots | None:
        return None if self.calibration is None else from_outcomes(self.calibration, len(self.letters))

    def variables(self) -> Variables:
        variables = {
            "instance": ("instance", np.arange(len(self.outcomes))),
            "shot": ("shot", np.arange(self.outcomes.shape[1])),
            **stored("outcome", "instance shot", self.outcomes),
        }
        if self.calibration is not None:
            variables |= stored("calibration", "randomization calibration_shot", self.calibration)
        if self.kept is not None:
            variables["kept"] = "instance shot", self.kept.view(np.int8)
        return variables

    @classmethod
    def from_file(cls, letters: str, data: dict[str, Any]) -> Self:
        outcomes, calibration = (restored(data, name, len(letters)) for name in ("outcome", "calibration"))
        return cls(letters, outcomes, calibration, data["kept"].view(bool) if "kept" in data else None)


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
