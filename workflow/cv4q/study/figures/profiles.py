"""Heat maps of each qubit's raw, mitigated and exact value."""

import math

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from cv4q.arrays import Floats
from cv4q.study.figures.style import Sheet, notice, panels, x_label
from cv4q.study.points import value_texts
from cv4q.study.tables.headline import against, experiment_name
from cv4q.study.tables.profiles import Profile, some_profiles

_MOST_PROFILES = 4
_MOST_ROW_LABELS = 16
_WIDTH, _LABEL_CHARACTERS = 1.9, 26  # in inches, and those that fit below a map


def profile_figure(experiment: xr.Dataset, terms: xr.Dataset) -> Sheet:
    shown, count = some_profiles(experiment, terms, _MOST_PROFILES)
    if not shown:
        return notice("There is no profile: no observable is a sum over single qubits, such as weight_1 z.")
    maps = [_maps(profile) for profile in shown]
    kinds = [kind for kind in maps[0] if any(np.isfinite(tables[kind]).any() for tables in maps)]
    heading = f"{experiment_name(experiment)}: each qubit's value {against(shown[0].tasks)}"
    heading += f" ({len(shown)} of {count} profiles)" * (len(shown) < count)
    height = float(np.clip(0.2 * max(len(profile.paulis) for profile in shown), 1.2, 3.6))
    figure, grid = panels(
        heading, len(shown) * len(kinds), len(kinds), (_WIDTH, height), legend=False, right=0.6
    )
    cells = iter(grid)
    for profile, tables in zip(shown, maps, strict=True):
        for kind in kinds:
            _draw(figure, axes := next(cells), profile, tables[kind])
            axes.set_title(kind)
    return figure


def _maps(profile: Profile) -> dict[str, Floats]:
    return {"raw": profile.noisy, f"mitigated, {profile.method}": profile.value, "exact": profile.exact}


def _draw(figure: Sheet, axes: Axes, profile: Profile, values: Floats) -> None:
    """Each map has its own bar, since the report may set them one below the other."""
    norm, colours = _scale(profile)
    mesh = axes.pcolormesh(
        values, norm=norm, cmap=colormaps[colours].with_extremes(bad="0.75"), rasterized=True
    )
    x = value_texts(profile.tasks.x.values)
    columns = range(0, len(x), math.ceil(len(x) * (max(map(len, x)) + 1) / _LABEL_CHARACTERS))
    rows = range(0, len(profile.paulis), math.ceil(len(profile.paulis) / _MOST_ROW_LABELS))
    axes.set_xticks(np.add(columns, 0.5), [x[column] for column in columns], size=8)
    axes.set_yticks(np.add(rows, 0.5), [profile.paulis[row][:7] for row in rows], size=8)
    axes.set(xlabel=x_label(profile.tasks), ylabel=profile.title, ylim=(len(profile.paulis), 0))
    figure.colorbar(mesh, axes.inset_axes((1.04, 0, 0.05, 1))).ax.tick_params(labelsize=8)


def _scale(profile: Profile) -> tuple[Normalize, str]:
    """One for a profile's three maps. A Pauli lies within ±1, and an estimate beyond gets the last colour."""
    known = np.r_[profile.noisy, profile.value, profile.exact].clip(-1, 1)
    low, high = np.nanmin(np.append(known, 1)), np.nanmax(np.append(known, -1))
    if min(-low, high) > 0.3 * max(-low, high):
        return Normalize(-max(-low, high), max(-low, high)), "RdBu_r"
    return Normalize(min(low, high - 0.01), high), "viridis"
