"""The table of a study's plans."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Floats
from cv4q.study.tables.estimates import SeriesResults, TaskTable, joined

COUNTS = ("instances", "shots", "calibration")


@dataclass(frozen=True)
class Plans(TaskTable):
    """The fields of `cv4q.plan`'s result, [task, method]; NaN where `note` says why there is no plan."""

    seconds: Floats
    uncertainty: Floats
    instances: Floats
    shots: Floats
    calibration: Floats
    noise_shift: Floats
    source: np.ndarray
    ruling_terms: np.ndarray
    note: np.ndarray


def plans(files: Iterable[SeriesResults]) -> Plans:
    """Join the files of the forecast jobs."""
    keys = "experiment", "basis", "observable"
    parts = [
        Plans(**data, **{n: np.repeat(made[n], len(data["n_trot"])) for n in keys}) for data, made in files
    ]
    return Plans(**joined(parts))
