"""Turns `Measurements` into the variables of a study's shots file, and back.

Such a file holds one circuit's shots in one basis: those of its PEC instances, of the readout's calibration,
and of its checks, which are Clifford copies of the circuit. docs/formats.md lists the variables.
"""

from collections.abc import Mapping

import numpy as np

from cv4q.quantum.paulis.labels import parse_pauli, sparse_label
from cv4q.quantum.shots.bits import Outcomes, pack, unpack
from cv4q.quantum.shots.measurements import CheckShots, JobNumbers, Measurements, Shots

ShotsFile = Mapping[str, np.ndarray]  # the file's variables, by name
_Variables = dict[str, tuple[str, np.ndarray]]  # each with the names of its axes
_CALIBRATION_AXES = "randomization calibration_shot"
_CHECK_AXES = "check check_shot"
# The variable and the axis for each field of `JobNumbers`
_JOB_AXES = {
    "instance_job": "instance",
    "calibration_job": "randomization",
    "check_job": "check",
    "round": "job",
}


def shot_variables(measurements: Measurements) -> _Variables:
    """Return the variables for the measurements in one basis, with a bit for every qubit."""
    ((letters, shots),) = measurements.by_basis.items()
    calibration = measurements.calibration
    variables = {
        "instance": ("instance", np.arange(len(shots.outcomes))),
        "shot": ("shot", np.arange(shots.outcomes.shape[1])),
        **outcome_variable("outcome", "instance shot", _on_all_qubits(shots, len(letters))),
    }
    if calibration is not None:
        variables |= outcome_variable(
            "calibration", _CALIBRATION_AXES, _on_all_qubits(calibration, len(letters))
        )
    if shots.kept is not None:
        variables["kept"] = "instance shot", shots.kept.view(np.int8)
    if calibration is not None and calibration.kept is not None:
        variables["calibration_kept"] = _CALIBRATION_AXES, calibration.kept.view(np.int8)
    if measurements.jobs:
        for (name, axis), numbers in zip(_JOB_AXES.items(), measurements.jobs, strict=True):
            variables[name] = axis, numbers
    if checks := measurements.checks.get(letters):
        variables |= {
            "check_gate": ("check gap qubit", checks.gates),
            "check_letter": ("qubit", np.array(list(letters))),
            "check_pauli": ("check_pauli", np.array(list(map(sparse_label, checks.terms)), dtype=str)),
            **outcome_variable("check_outcome", _CHECK_AXES, _on_all_qubits(checks.shots, len(letters))),
        }
        if checks.shots.kept is not None:
            variables["check_kept"] = _CHECK_AXES, checks.shots.kept.view(np.int8)
    return variables


def stored_measurements(file: ShotsFile, letters: str) -> Measurements:
    """Return what `shot_variables` stored for the basis with these letters.

    The checks keep the letters for which they were drawn: a device's may measure more than `letters`.
    """

    def stored_shots(name: str, kept_name: str) -> Shots | None:
        outcomes = stored_outcomes(file, name, len(letters))
        if outcomes is None:
            return None
        kept = file[kept_name].view(bool) if kept_name in file else None
        return Shots.of(outcomes, range(len(letters)), kept)

    instance_shots = stored_shots("outcome", "kept")
    if instance_shots is None:
        raise ValueError("A shots file lacks the variable outcome.")
    calibration = stored_shots("calibration", "calibration_kept")
    checks = {}
    if check_shots := stored_shots("check_outcome", "check_kept"):
        terms = [parse_pauli(label)[0] for label in file["check_pauli"].tolist()]
        checks["".join(file["check_letter"])] = CheckShots(file["check_gate"], terms, check_shots)
    jobs = JobNumbers(*(file[name] for name in _JOB_AXES)) if "round" in file else None
    return Measurements({letters: instance_shots}, calibration, checks, jobs)


def outcome_variable(name: str, axes: str, outcomes: Outcomes) -> _Variables:
    """Return the variable for some outcomes: NAME for integers, or NAME_bits with eight Booleans a byte."""
    if outcomes.dtype != bool:
        return {name: (axes, outcomes)}
    return {f"{name}_bits": (f"{axes} byte", pack(outcomes))}


def stored_outcomes(file: ShotsFile, name: str, qubits: int) -> Outcomes | None:
    """Return the outcomes that `outcome_variable` stored under this name, or None if the file lacks them."""
    return unpack(file[f"{name}_bits"], qubits) if f"{name}_bits" in file else file.get(name)


def _on_all_qubits(shots: Shots, qubits: int) -> Outcomes:
    """Return the outcomes with a 0 for each qubit that a device did not measure."""
    if len(shots.qubits) == qubits:
        return shots.outcomes
    bits = np.zeros((*shots.outcomes.shape[:2], qubits), bool)
    bits[..., shots.qubits] = shots.outcomes
    return bits
