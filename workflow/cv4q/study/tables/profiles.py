"""An experiment's profiles: each qubit's value against depth, or against a sweep at one depth."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from cv4q.arrays import Floats
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.study.methods import PREFERRED
from cv4q.study.profiles import is_profile
from cv4q.study.tables.headline import evenly, series_title
from cv4q.study.tables.sweeps import DEPTH, as_curves, point_columns
from cv4q.study.tables.tasks import series_tasks

_VARIABLES = ("noisy", "value", "exact")


class Profile(NamedTuple):
    """Each table has the axes [pauli, task], and NaN for what is not known."""

    title: str
    method: str
    tasks: xr.Dataset  # one curve
    paulis: list[str]
    noisy: Floats
    value: Floats
    exact: Floats


def some_profiles(experiment: xr.Dataset, terms: xr.Dataset, most: int) -> tuple[list[Profile], int]:
    """An even choice of them, and how many there are. `terms` has only this experiment's."""
    if not terms.sizes["term"]:
        return [], 0
    method = min(set(terms["method"].values.tolist()), key=PREFERRED.index)
    keys = ["basis", "observable", DEPTH, *point_columns(terms)[:1]]
    frame = terms.isel(term=terms["method"] == method).to_dataframe()
    by_task = {key: rows.set_index("pauli") for key, rows in frame.groupby(keys)}
    curves = as_curves(experiment, DEPTH) if np.ptp(experiment.n_trot.values) else experiment
    of_tasks = [by_task.get(key) for key in zip(*(curves[key].values.tolist() for key in keys), strict=True)]

    def paulis(numbers: list[int]) -> list[str]:
        """Of a curve, by letter and then by qubit; none unless it is a profile."""
        labels = {label for n in numbers if (rows := of_tasks[n]) is not None for label in rows.index}
        parsed = {parse_pauli(label)[0]: label for label in labels}
        return [parsed[p] for p in sorted(parsed, key=lambda p: p[0][::-1])] if is_profile(parsed) else []

    found = [(key, tasks, labels) for key, tasks in series_tasks(curves).items() if (labels := paulis(tasks))]
    profiles = []
    for key, tasks, labels in evenly(found, most):
        tables = np.full((len(_VARIABLES), len(labels), len(tasks)), np.nan)
        for column, number in enumerate(tasks):
            if (rows := of_tasks[number]) is not None:
                tables[..., column] = rows.reindex(labels)[list(_VARIABLES)].to_numpy().T
        profiles.append(Profile(series_title(*key[:2]), method, curves.isel(task=tasks), labels, *tables))
    return profiles, len(found)
