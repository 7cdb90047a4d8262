"""The paper's summary: percentiles of the DAF over all tasks, and beside them the saving in device time.

That saving is less than the DAF wherever shots are the main cost. A `table` here is the estimates, whose
DAFs are claimed, or the calibration, whose DAFs are true.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from cv4q.arrays import Floats
from cv4q.quantum.planning.costs import MAX_SHOTS
from cv4q.statistics.metrics import daf, sorp
from cv4q.study.methods import CEILING, OUR_METHODS, PAPER_METHODS
from cv4q.study.tables.tasks import by_method, label

# What one more instance costs, in shots, and what that stands for.
INSTANCE_COSTS = {0: "instances are free", 14: "our upper estimate", 700: "a fee per circuit"}
PERCENTILES = (25, 50, 75, 90)
CSV_HEADER = ("method", "percentile", "daf", "sorp")
NO_DAF = "There is no DAF: the whole circuit's γ is too large for the basic estimator to mean anything."


class TableSection(NamedTuple):
    title: str
    rows: list[list[str]]


class Summary(NamedTuple):
    heading: str
    header: list[str]
    sections: list[TableSection]


def scalable_share(estimates: xr.Dataset) -> xr.DataArray:
    """The shots' share of the variance, where it tells what another number of shots would give.

    With checks it does not, since they have as many shots as the instances, and their part is not known.
    """
    return estimates.shot_share.where(estimates.checks == 0)


def time_saved(estimates: xr.Dataset, instance_cost: float) -> xr.DataArray:
    """[task, method]: the basic estimator's time over the method's, each at its best shots per instance.

    These are the estimates' `seconds` for a precision so fine that the guards' fewest instances play no part.
    It is NaN without a DAF, and where the shots' part of the variance is not known.
    """

    def cost(stderr: xr.DataArray, shot_share: xr.DataArray) -> xr.DataArray:
        share = shot_share.where(stderr != 0, 1)
        lasting, per_shot = 1 - share + share / np.sqrt(estimates.instances), share * estimates.shots
        best = np.sqrt(instance_cost * per_shot / lasting).round().clip(1, MAX_SHOTS)
        return stderr**2 * (lasting + per_shot / best) * (instance_cost + best)

    # The ceiling is the basic estimator's variance over its shots' part.
    basic = cost(estimates.basic_stderr, 1 / estimates.ceiling_daf.clip(min=1))
    return xr.apply_ufunc(daf, basic, cost(estimates.stderr, scalable_share(estimates))).where(
        estimates.shots > 1
    )


def percentiles(numbers: xr.DataArray) -> xr.DataArray:
    """Over the tasks. A DAF may be infinite, which the interpolation would turn into NaN."""
    values = numbers.clip(max=1e300).quantile(np.divide(PERCENTILES, 100), "task", skipna=False)
    return values.where(~(values > 1e250), np.inf)


def median(numbers: xr.DataArray) -> xr.DataArray:
    return percentiles(numbers).sel(quantile=0.5, drop=True)


def dafs(table: xr.Dataset) -> xr.DataArray:
    return table.true_daf if "true_daf" in table else table.daf


def has_daf(table: xr.Dataset) -> xr.DataArray:
    """[task]: whether it has a basic estimate to compare with."""
    return dafs(table).notnull().all("method")


def with_daf(table: xr.Dataset) -> xr.Dataset:
    return table.isel(task=has_daf(table))


def daf_percentiles(table: xr.Dataset) -> dict[str, Floats]:
    """By method, over the tasks that have a DAF. One shot gives no ceiling."""
    if not (compared := with_daf(table)).sizes["task"]:
        return {}
    summary, ceiling = by_method(percentiles(dafs(compared))), compared.ceiling_daf
    return summary if ceiling.isnull().any() else summary | {CEILING: percentiles(ceiling).values}


def median_saved(estimates: xr.Dataset, instance_cost: float) -> dict[str, float]:
    """By method, over the tasks that have a DAF. There is none unless all of them show their shot noise."""
    if not (compared := with_daf(estimates)).sizes["task"]:
        return {}
    saved = median(time_saved(compared, instance_cost)).dropna("method")
    return {method: float(factor) for method, factor in by_method(saved).items()}


def csv_rows(table: xr.Dataset) -> Iterator[tuple[str, int, float, float]]:
    for method, values in daf_percentiles(table).items():
        for percentile, value in zip(PERCENTILES, values, strict=True):
            yield method, percentile, float(value), float(sorp(value))


def summaries(estimates: xr.Dataset, published: Mapping[str, list[float]]) -> list[Summary]:
    """The percentiles and the savings in device time, as far as there are any."""
    return [summary for summary in (gains(estimates, published), _savings(estimates)) if summary.sections]


def gains(table: xr.Dataset, published: Mapping[str, list[float]]) -> Summary:
    """The percentiles for people, beside any published ones."""
    count, whole = has_daf(table).sum().item(), table.sizes["task"]
    tasks = f"{count} tasks" if count == whole else f"the {count} of {whole} tasks that have one"
    heading = f"Percentiles of the {'true' if 'true_daf' in table else 'claimed'} DAF (and SORP) over {tasks}"
    header = ["method", *(f"{percentile}th" for percentile in PERCENTILES)]
    header += [f"paper {percentile}th" for percentile in PERCENTILES] * bool(published)
    rows = {}
    for method, values in daf_percentiles(table).items():
        if method != "basic" or table.sizes["method"] == 1:
            theirs = [f"{value:.2f}" for value in published.get(method, [])] or ["–"] * len(PERCENTILES)
            rows[method] = [label(table, method), *map(_cell, values), *theirs * bool(published)]
    return Summary(heading, header, in_sections(rows))


def _savings(estimates: xr.Dataset) -> Summary:
    columns = [median_saved(estimates, cost) for cost in INSTANCE_COSTS]
    rows = {
        method: [label(estimates, method), *(_factor(saved[method]) for saved in columns)]
        for method in columns[0]
        if method != "basic"
    }
    return Summary(
        "Median saving of device time, with every method at its best shots per instance",
        ["one more instance costs", *(f"{cost} shots ({where})" for cost, where in INSTANCE_COSTS.items())],
        in_sections(rows),
    )


def in_sections(rows: Mapping[str, list[str]]) -> list[TableSection]:
    """Keep the paper's methods and ours apart."""
    kinds = {
        "The paper's methods": PAPER_METHODS,
        "cv4q's methods": OUR_METHODS,
        "Limit from shot noise": (CEILING,),
    }
    sections = (
        TableSection(title, [rows[name] for name in names if name in rows]) for title, names in kinds.items()
    )
    return [section for section in sections if section.rows]


def markdown(summary: Summary) -> str:
    numbers = len(summary.header) - 1
    rows = [summary.header, ["---", *["---:"] * numbers]]
    for section in summary.sections:
        rows += [[f"**{section.title}**", *[""] * numbers], *section.rows]
    return f"{summary.heading}\n\n" + "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _factor(saved: float) -> str:
    return "∞" if math.isinf(saved) else f"{saved:.2f}" if saved < 1e5 else f"{saved:.1e}"


def _cell(daf: float) -> str:
    if math.isinf(daf):
        return "∞ (100%)"
    saved = float(sorp(np.array(daf)))
    percent = f"{math.floor(saved * 10) / 10:.1f}" if saved >= 99 else f"{round(saved, 0) + 0.0:.0f}"
    return f"{_factor(daf)} ({percent}%)"
