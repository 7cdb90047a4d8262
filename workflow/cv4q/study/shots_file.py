"""How a study's file holds the shots of one circuit's instances and checks in one basis."""

from collections.abc import Mapping

import numpy as np

from cv4q.quantum.paulis.labels import parse_pauli, sparse_label
from cv4q.quantum.shots.bits import pack, unpack
from cv4q.quantum.shots.measurements import CheckShots, JobNumbers, Measurements, Shots
from cv4q.quantum.shots.outcomes import Outcomes

ShotsFile = Mapping[str, np.ndarray]  # its variables
_Variables = dict[str, tuple[str, np.ndarray]]
_CALIBRATION_AXES = "randomization calibration_shot"
_CHECK_AXES = "check check_shot"
# The variable and the axis for each field of `JobNumbers`
_JOBS = {"instance_job": "instance", "calibration_job": "randomization", "check_job": "check", "round": "job"}


def shot_variables(measurements: Measurements) -> _Variables:
    """Of one basis, with a bit for every qubit."""
    ((letters, shots),), calibration = measurements.by_basis.items(), measurements.calibration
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
        variables |= {
            name: (axis, numbers)
            for (name, axis), numbers in zip(_JOBS.items(), measurements.jobs, strict=True)
        }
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
    """The checks keep the letters for which they were drawn: a device's may measure more than `letters`."""

    def shots(name: str, mask: str) -> Shots | None:
        if (outcomes := stored_outcomes(file, name, len(letters))) is None:
            return None
        return Shots.of(outcomes, range(len(letters)), file[mask].view(bool) if mask in file else None)

    of_instances = shots("outcome", "kept")
    assert of_instances
    checks = {}
    if of_checks := shots("check_outcome", "check_kept"):
        terms = [parse_pauli(label)[0] for label in file["check_pauli"].tolist()]
        checks["".join(file["check_letter"])] = CheckShots(file["check_gate"], terms, of_checks)
    jobs = JobNumbers(*(file[name] for name in _JOBS)) if "round" in file else None
    return Measurements({letters: of_instances}, shots("calibration", "calibration_kept"), checks, jobs)


def outcome_variable(name: str, axes: str, outcomes: Outcomes) -> _Variables:
    """Integers stay as they are. Booleans become NAME_bits, eight qubits to a byte."""
    if outcomes.dtype != bool:
        return {name: (axes, outcomes)}
    return {f"{name}_bits": (f"{axes} byte", pack(outcomes))}


def stored_outcomes(file: ShotsFile, name: str, qubits: int) -> Outcomes | None:
    """What `outcome_variable` was given, if the file has it."""
    return unpack(file[f"{name}_bits"], qubits) if f"{name}_bits" in file else file.get(name)


def _on_all_qubits(shots: Shots, qubits: int) -> Outcomes:
    """A device measures only some. The others read 0."""
    if len(shots.qubits) == qubits:
        return shots.outcomes
    bits = np.zeros((*shots.outcomes.shape[:2], qubits), bool)
    bits[..., shots.qubits] = shots.outcomes
    return bits
