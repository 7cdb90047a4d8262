"""Upgrades the content of files in older formats, so that readers know only the current one.

An upgrade happens in memory. The file stays as it is until its batch is saved with some change.

So far only the files of PEC batches have changed their layout:

| format | what a batch's file may hold |
| --- | --- |
| 1 | instances, twirls and shots |
| 2 | also submissions, and shots that were set aside |
| 3 | also checks, and several rounds |
| 4 | also the device of each submission |
| 5 | also gains; every setting and every table of checks is always there |

A migration describes the past, so it spells out its numbers and uses no code that may change.
"""

from typing import Any

import numpy as np

from cv4q.files.netcdf import BATCH_KIND

_Fields = dict[str, Any]  # a file's variables, or its settings

# The default limits of a job, as they stood while files did not record any
_JOB_SHOTS = 10_000_000
_SHOT_SECONDS = 350e-6


def upgraded(kind: str, version: int, variables: _Fields, settings: _Fields) -> tuple[_Fields, _Fields]:
    """Return the variables and settings of a file in the format `version` as the current format has them."""
    if kind == BATCH_KIND and version < 5:
        variables, settings = _batch_to_format_5(variables, settings)
    return variables, settings


def _batch_to_format_5(variables: _Fields, settings: _Fields) -> tuple[_Fields, _Fields]:
    """Fill in what formats 1 to 4 left out of a batch that did not need it."""
    variables, settings = dict(variables), dict(settings)
    if "checks" not in settings:
        settings["checks"] = 0
        variables |= _tables_of_no_checks(variables, settings)
    if "rounds" not in settings:
        settings["rounds"] = [_only_round(variables, settings)]
    if "limits" not in settings:
        settings["limits"] = _limits_from_first_job(settings)
    if "deliveries" not in settings:
        jobs_with_results = np.flatnonzero(variables["job_shots"]).tolist()
        settings["deliveries"] = [{"job": job, "moves": 0} for job in jobs_with_results]
    settings["gains"] = None
    settings["submissions"] = [{"device": "", **fields} for fields in settings.get("submissions", [])]
    return variables, settings


def _tables_of_no_checks(variables: _Fields, settings: _Fields) -> _Fields:
    bases, _, layers, _, _ = variables["twirl"].shape
    return {
        "check_gate": np.zeros((bases, 0, layers + 1, settings["circuit"]["qubits"]), np.uint8),
        "check_twirl": variables["twirl"][:, :0],
        "check_flip": variables["flip"][:, :0],
    }


def _only_round(variables: _Fields, settings: _Fields) -> _Fields:
    return {
        "identity": settings["identity"],
        "jobs": len(variables["job_shots"]),
        "instances": len(variables["k"]),
        "calibration": len(variables["calibration_flip"]),
        "checks": settings["checks"],
    }


def _limits_from_first_job(settings: _Fields) -> _Fields:
    """Return the limits for later rounds. If the first round was split, no job is to exceed its first."""
    first_round = settings["rounds"][0]
    jobs = first_round["jobs"]
    if jobs == 1:
        return {"shots": _JOB_SHOTS, "shot_seconds": _SHOT_SECONDS}

    def first_share(name: str) -> int:
        return -(-first_round[name] // jobs)

    runs_per_basis = first_share("instances") + first_share("checks")
    runs = len(settings["bases"]) * runs_per_basis + first_share("calibration")
    return {"shots": runs * settings["shots"], "shot_seconds": _SHOT_SECONDS}
