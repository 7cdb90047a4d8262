"""Heat maps of an experiment's profiles: each qubit's raw, mitigated and exact value.

A profile is an observable whose terms each act on one qubit. Its map runs along the depth, or along a swept
parameter if there is only one depth.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from cv4q.arrays import Floats
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.study.figures.style import Sheet, panel_grid, placeholder, x_label
from cv4q.study.points import value_texts
from cv4q.study.tables.headline import even_choice, experiment_name, quoted_methods, series_title, x_quantity
from cv4q.study.tables.sweeps import DEPTH, as_curves, point_columns
from cv4q.study.tables.tasks import series_tasks
from cv4q.study.tasks import is_profile

_VARIABLES = ("noisy", "value", "exact")
_MOST_PROFILES = 4
_MOST_ROW_LABELS = 16
_MAP_WIDTH = 1.9  # inches
_LABEL_CHARACTERS = 26  # so many fit below a map


class Profile(NamedTuple):
    """One profile's values. Each table has the axes [pauli, task], and NaN for what is not known."""

    title: str
    method: str
    tasks: xr.Dataset  # one curve
    paulis: list[str]
    noisy: Floats
    value: Floats
    exact: Floats


def profile_figure(experiment: xr.Dataset, terms: xr.Dataset) -> Sheet:
    """Draw a row of maps for each of a few profiles. A kind of map that has no values is left out."""
    profiles, total = some_profiles(experiment, terms, _MOST_PROFILES)
    if not profiles:
        return placeholder(
            "There is no profile: no observable is a sum over single qubits, such as weight_1 z."
        )
    maps = [_maps_by_title(profile) for profile in profiles]
    titles = [title for title in maps[0] if any(np.isfinite(row[title]).any() for row in maps)]
    heading = f"{experiment_name(experiment)}: each qubit's value against {x_quantity(profiles[0].tasks)}"
    if len(profiles) < total:
        heading += f" ({len(profiles)} of {total} profiles)"
    height = float(np.clip(0.2 * max(len(profile.paulis) for profile in profiles), 1.2, 3.6))
    figure, grid = panel_grid(
        heading, len(profiles) * len(titles), len(titles), (_MAP_WIDTH, height), legend=False, right=0.6
    )
    free_axes = iter(grid)
    for profile, row in zip(profiles, maps, strict=True):
        for title in titles:
            axes = next(free_axes)
            _draw_map(figure, axes, profile, row[title])
            axes.set_title(title)
    return figure


def some_profiles(experiment: xr.Dataset, terms: xr.Dataset, most: int) -> tuple[list[Profile], int]:
    """Return an even choice of an experiment's profiles, and how many it has.

    `terms` must have only this experiment's rows.
    """
    if not terms.sizes["term"]:
        return [], 0
    methods = quoted_methods(terms)
    keys = ["basis", "observable", DEPTH, *point_columns(terms)[:1]]
    frame = terms.isel(term=terms["method"].isin(methods)).to_dataframe()
    rows_by_key = {key: rows.set_index("pauli") for key, rows in frame.groupby(keys)}
    has_several_depths = np.ptp(experiment.n_trot.values) > 0
    curves = as_curves(experiment, DEPTH) if has_several_depths else experiment
    key_columns = [curves[key].values.tolist() for key in keys]
    # A task's terms, by its position. A task that has none is left out.
    rows_by_task = {
        task: rows_by_key[key]
        for task, key in enumerate(zip(*key_columns, strict=True))
        if key in rows_by_key
    }

    candidates = []
    for key, tasks in series_tasks(curves).items():
        labels = {label for task in tasks if task in rows_by_task for label in rows_by_task[task].index}
        if paulis := _profile_paulis(labels):
            candidates.append((series_title(*key[:2]), tasks, paulis))
    profiles = []
    for title, tasks, paulis in even_choice(candidates, most):
        tables = np.full((len(_VARIABLES), len(paulis), len(tasks)), np.nan)
        for column, task in enumerate(tasks):
            if task in rows_by_task:
                tables[..., column] = rows_by_task[task].reindex(paulis)[list(_VARIABLES)].to_numpy().T
        profiles.append(Profile(title, " or ".join(methods), curves.isel(task=tasks), paulis, *tables))
    return profiles, len(candidates)


def _profile_paulis(labels: Iterable[str]) -> list[str]:
    """Return the terms' labels, sorted by letter and then by qubit, or none unless they form a profile."""
    labels_by_pauli = {parse_pauli(label)[0]: label for label in labels}
    if not is_profile(labels_by_pauli):
        return []
    ordered = sorted((letter, qubit, label) for ((qubit, letter),), label in labels_by_pauli.items())
    return [label for _, _, label in ordered]


def _maps_by_title(profile: Profile) -> dict[str, Floats]:
    return {"raw": profile.noisy, f"mitigated, {profile.method}": profile.value, "exact": profile.exact}


def _draw_map(figure: Sheet, axes: Axes, profile: Profile, values: Floats) -> None:
    """Draw one map with a colour bar of its own, since the report may set the maps one below the other."""
    norm, colours = _colour_scale(profile)
    mesh = axes.pcolormesh(
        values, norm=norm, cmap=colormaps[colours].with_extremes(bad="0.75"), rasterized=True
    )
    x = value_texts(profile.tasks.x.values)
    all_characters = len(x) * (max(map(len, x)) + 1)
    columns = range(0, len(x), math.ceil(all_characters / _LABEL_CHARACTERS))
    rows = range(0, len(profile.paulis), math.ceil(len(profile.paulis) / _MOST_ROW_LABELS))
    axes.set_xticks(np.add(columns, 0.5), [x[column] for column in columns], size=8)
    axes.set_yticks(np.add(rows, 0.5), [profile.paulis[row][:7] for row in rows], size=8)
    axes.set(xlabel=x_label(profile.tasks), ylabel=profile.title, ylim=(len(profile.paulis), 0))
    figure.colorbar(mesh, axes.inset_axes((1.04, 0, 0.05, 1))).ax.tick_params(labelsize=8)


def _colour_scale(profile: Profile) -> tuple[Normalize, str]:
    """Return the range and the colour map that a profile's three maps share.

    A Pauli lies within ±1, and an estimate beyond that gets the last colour.
    """
    values = np.r_[profile.noisy, profile.value, profile.exact].clip(-1, 1)
    low, high = np.nanmin(np.append(values, 1)), np.nanmax(np.append(values, -1))
    reach = max(-low, high)
    if min(-low, high) > 0.3 * reach:  # both signs matter
        return Normalize(-reach, reach), "RdBu_r"
    return Normalize(min(low, high - 0.01), high), "viridis"
