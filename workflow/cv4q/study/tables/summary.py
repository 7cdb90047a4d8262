"""The paper's summary: percentiles of the DAF over all tasks, and beside them the saving in device time.

A method's data amplification factor (DAF) is the basic estimator's variance over its own, and its SORP is the
same gain as a percentage of instances saved. The saving in time is less than the DAF wherever shots are the
main cost. A `table` here is the estimates, whose DAFs are claimed, or the calibration, whose DAFs are true.
"""

import math
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr

from cv4q.arrays import Floats
from cv4q.quantum.planning.costs import MAX_SHOTS
from cv4q.statistics.methods import BASIC, EXTRAPOLATE
from cv4q.statistics.metrics import daf, sorp
from cv4q.study.tables.tasks import (
    by_experiment,
    by_method,
    is_applied,
    is_extrapolated,
    method_label,
    with_own_methods,
)
from cv4q.study.tables.text import Page, TableSection, TextTable
from cv4q.study.tasks import STUDY_METHODS

# The DAF at which only shot noise would be left. It is no method, but is summarised like one.
CEILING = "ceiling"
PERCENTILES = (25, 50, 75, 90)
CSV_HEADER = ("method", "percentile", "daf", "sorp")
NO_DAF = "There is no DAF: the whole circuit's γ is too large for the basic estimator to mean anything."
PRIOR_REMARK = (
    "An extrapolation's error bar includes its bias, by a prior on the paths that the surrogate dropped. "
    "That prior was tested on simulated circuits, and is no proof."
)
# What one more instance costs, in shots, and what that stands for.
_INSTANCE_COSTS = {0: "instances are free", 14: "our upper estimate", 700: "a fee per circuit"}


def scalable_share(estimates: xr.Dataset) -> xr.DataArray:
    """Return the shots' share of the variance, where it tells what another number of shots would give.

    With checks it does not, since they have as many shots as the instances, and their part is not known.
    """
    return estimates.shot_share.where(estimates.checks == 0)


def time_saved(estimates: xr.Dataset, instance_cost: float) -> xr.DataArray:
    """Return the basic estimator's time over each method's, both at their best shots, [task, method].

    These are the estimates' `seconds` for a precision so fine that the fewest instances without a warning
    play no part. The ratio is NaN without a DAF, and where the shots' part of the variance is not known.
    """

    def cost(stderr: xr.DataArray, shot_share: xr.DataArray) -> xr.DataArray:
        shot_share = shot_share.where(stderr != 0, 1)
        # With s shots per instance, the variance is proportional to instance_part + shot_part / s.
        instance_part = 1 - shot_share + shot_share / np.sqrt(estimates.instances)
        shot_part = shot_share * estimates.shots
        best_shots = np.sqrt(instance_cost * shot_part / instance_part).round().clip(1, MAX_SHOTS)
        return stderr**2 * (instance_part + shot_part / best_shots) * (instance_cost + best_shots)

    # The ceiling is the basic estimator's variance over its shots' part.
    basic_cost = cost(estimates.basic_stderr, 1 / estimates.ceiling_daf.clip(min=1))
    method_cost = cost(estimates.stderr, scalable_share(estimates))
    return xr.apply_ufunc(daf, basic_cost, method_cost).where(estimates.shots > 1)


def percentiles(numbers: xr.DataArray) -> xr.DataArray:
    """Return the `PERCENTILES` over the tasks, along the axis `quantile`."""
    # A DAF may be infinite, which the interpolation would turn into NaN.
    values = numbers.clip(max=1e300).quantile(np.divide(PERCENTILES, 100), "task", skipna=False)
    return values.where(~(values > 1e250), np.inf)


def median(numbers: xr.DataArray) -> xr.DataArray:
    return percentiles(numbers).sel(quantile=0.5, drop=True)


def _dafs(table: xr.Dataset) -> xr.DataArray:
    return table.true_daf if "true_daf" in table else table.daf


def has_daf(table: xr.Dataset) -> xr.DataArray:
    """Return whether each task has a basic estimate to compare with, [task]."""
    return (_dafs(table).notnull() | ~is_applied(table)).all("method")


def why_no_daf(table: xr.Dataset) -> str:
    """Return the sentence for a table in which no task has a DAF."""
    if is_extrapolated(table).all():
        return "There is no DAF: an extrapolation has no basic estimator to compare with."
    return NO_DAF


def daf_percentiles(table: xr.Dataset) -> dict[str, Floats]:
    """Return each method's percentiles over the tasks that have a DAF, and the ceiling's if all have one.

    A task of one shot per instance has no ceiling.
    """
    tasks = with_own_methods(table.isel(task=has_daf(table)))
    if not tasks.sizes["task"]:
        return {}
    by_name = by_method(percentiles(_dafs(tasks)))
    if tasks.ceiling_daf.notnull().all():
        by_name[CEILING] = percentiles(tasks.ceiling_daf).values
    return by_name


def median_time_saved(estimates: xr.Dataset, instance_cost: float) -> dict[str, float]:
    """Return each method's median `time_saved` over the tasks that have a DAF.

    A method is left out unless all of those tasks show its shot noise.
    """
    tasks = with_own_methods(estimates.isel(task=has_daf(estimates)))
    if not tasks.sizes["task"]:
        return {}
    medians = median(time_saved(tasks, instance_cost)).dropna("method")
    return {method: float(factor) for method, factor in by_method(medians).items()}


def csv_rows(table: xr.Dataset) -> Iterator[tuple[str, int, float, float]]:
    """Yield the rows under `CSV_HEADER`."""
    for method, values in daf_percentiles(table).items():
        for percentile, value in zip(PERCENTILES, values, strict=True):
            yield method, percentile, float(value), float(sorp(value))


def summary_page(estimates: xr.Dataset, published: Mapping[str, list[float]]) -> Page:
    """Return the `summary_tables`, or why there are none, and then a summary of any extrapolations."""
    page: list[TextTable | str] = []
    has_gains = is_extrapolated(estimates)
    if not has_gains.all():
        page += summary_tables(estimates, published) or [f"{NO_DAF} estimates.csv has the errors."]
    if has_gains.any():
        page += [_extrapolation_table(estimates.isel(task=has_gains)), PRIOR_REMARK]
    return page


def _extrapolation_table(estimates: xr.Dataset) -> TextTable:
    """Tabulate the errors of each experiment's tasks, all of which have gains."""
    rows = []
    for name, experiment in by_experiment(estimates).items():
        tasks = experiment.sel({"method": EXTRAPOLATE.name})
        errors = tasks.stderr, tasks.extrapolation_stderr, tasks.bias, tasks.classical - tasks.exact
        sizes = [math.sqrt((error**2).mean()) for error in errors]
        rows.append([name, str(tasks.sizes["task"]), *("–" if math.isnan(x) else f"{x:.2g}" for x in sizes)])
    return TextTable(
        "Extrapolations: the rms error bar, the part of it that more shots leave, and the rms distances of "
        "the value and of the classical value from the exact one",
        ["experiment", "tasks", "error bar", "lasting", "value", "classical"],
        [TableSection("", rows)],
    )


def summary_tables(estimates: xr.Dataset, published: Mapping[str, list[float]]) -> list[TextTable]:
    """Return the tables of the percentiles and of the savings in device time, as far as they have rows."""
    return [
        table for table in (gains_table(estimates, published), _savings_table(estimates)) if table.sections
    ]


def gains_table(table: xr.Dataset, published: Mapping[str, list[float]]) -> TextTable:
    """Tabulate the DAF's percentiles, beside any that the paper has `published` for each method."""
    with_daf, total = has_daf(table).sum().item(), table.sizes["task"]
    tasks = f"{with_daf} tasks" if with_daf == total else f"the {with_daf} of {total} tasks that have one"
    heading = f"Percentiles of the {'true' if 'true_daf' in table else 'claimed'} DAF (and SORP) over {tasks}"
    header = ["method", *(f"{percentile}th" for percentile in PERCENTILES)]
    if published:
        header += [f"paper {percentile}th" for percentile in PERCENTILES]
    rows = {}
    for method, values in daf_percentiles(table).items():
        if method == BASIC.name and (table["method"] != EXTRAPOLATE.name).sum() > 1:  # its DAF is 1
            continue
        rows[method] = [method_label(table, method), *map(_daf_and_sorp, values)]
        if method in published:
            rows[method] += [f"{value:.2f}" for value in published[method]]
        elif published:
            rows[method] += ["–"] * len(PERCENTILES)
    return TextTable(heading, header, method_sections(rows))


def _savings_table(estimates: xr.Dataset) -> TextTable:
    columns = [median_time_saved(estimates, cost) for cost in _INSTANCE_COSTS]
    rows = {
        method: [method_label(estimates, method), *(_factor(column[method]) for column in columns)]
        for method in columns[0]
        if method != BASIC.name
    }
    return TextTable(
        "Median saving of device time, with every method at its best shots per instance",
        ["one more instance costs", *(f"{cost} shots ({case})" for cost, case in _INSTANCE_COSTS.items())],
        method_sections(rows),
    )


def method_sections(rows: Mapping[str, list[str]]) -> list[TableSection]:
    """Sort rows, given by method, into the paper's methods, cv4q's own, and the ceiling."""
    names_by_title = {
        "The paper's methods": [name for name, method in STUDY_METHODS.items() if method.is_from_paper],
        "cv4q's methods": [name for name, method in STUDY_METHODS.items() if not method.is_from_paper],
        "Limit from shot noise": [CEILING],
    }
    sections = [
        TableSection(title, [rows[name] for name in names if name in rows])
        for title, names in names_by_title.items()
    ]
    return [section for section in sections if section.rows]


def _factor(factor: float) -> str:
    if math.isinf(factor):
        return "∞"
    return f"{factor:.2f}" if factor < 1e5 else f"{factor:.1e}"


def _daf_and_sorp(factor: float) -> str:
    if math.isinf(factor):
        return "∞ (100%)"
    percent = float(sorp(np.array(factor)))
    if percent >= 99:  # round down, so that only an infinite DAF saves 100%
        return f"{_factor(factor)} ({math.floor(percent * 10) / 10:.1f}%)"
    return f"{_factor(factor)} ({percent:z.0f}%)"
