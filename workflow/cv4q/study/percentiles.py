"""The paper's summary: percentiles of the DAF over all tasks, and beside them the saving in device time."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cv4q.statistics.metrics import sorp
from cv4q.statistics.validation import Floats
from cv4q.study.methods import CEILING, OWN_METHODS, PAPER_METHODS
from cv4q.study.savings import INSTANCE_COSTS, time_saved
from cv4q.study.tasks import Calibration, Estimates

PERCENTILES = (25, 50, 75, 90)
CSV_HEADER = ("method", "percentile", "daf", "sorp")
NO_DAF = "There is no DAF: the whole circuit's γ is too large for the basic estimator to mean anything."


def percentiles(daf: Floats) -> Floats:
    """A DAF may be infinite, which NumPy's interpolation would turn into NaN."""
    values = np.percentile(np.minimum(daf, 1e300), PERCENTILES)
    return np.where(values > 1e250, np.inf, values)


def compared(table: Estimates | Calibration) -> np.ndarray:
    """[task]: whether it has a basic estimate to compare with."""
    return np.isnan(table.daf if isinstance(table, Estimates) else table.true_daf).sum(axis=1) == 0


def by_method(table: Estimates | Calibration) -> dict[str, Floats]:
    """Of the claimed DAFs, or of the true ones of a calibration. One shot gives no ceiling."""
    if not (rows := compared(table)).any():
        return {}
    daf, ceiling = (
        (table.daf if isinstance(table, Estimates) else table.true_daf)[rows],
        table.ceiling_daf[rows],
    )
    summary = {str(name): percentiles(column) for name, column in zip(table.method, daf.T, strict=True)}
    return summary if np.isnan(ceiling).any() else summary | {CEILING: percentiles(ceiling)}


def csv_rows(table: Estimates | Calibration) -> Iterator[tuple[str, int, float, float]]:
    for method, values in by_method(table).items():
        for percentile, daf in zip(PERCENTILES, values, strict=True):
            yield method, percentile, float(daf), float(sorp(daf))


def heading(table: Estimates | Calibration) -> str:
    kind = "claimed" if isinstance(table, Estimates) else "true"
    count, whole = compared(table).sum(), len(table.n_trot)
    tasks = f"{count} tasks" if count == whole else f"the {count} of {whole} tasks that have one"
    return f"Percentiles of the {kind} DAF (and SORP) over {tasks}"


def median_saved(table: Estimates, instance_cost: float) -> dict[str, float]:
    """By method, over the tasks that have a DAF. There is none unless all of them show their shot noise."""
    saved = time_saved(table, instance_cost)[compared(table)]
    columns = zip(table.method.tolist(), saved.T, strict=True)
    return {name: percentiles(own)[1] for name, own in columns if len(own) and not np.isnan(own).any()}


class Section(NamedTuple):
    title: str
    rows: list[list[str]]


class Summary(NamedTuple):
    heading: str
    header: list[str]
    sections: list[Section]


def tables(table: Estimates, reference: Mapping[str, list[float]]) -> list[Summary]:
    """The percentiles and the savings in device time, as far as there are any."""
    medians = [median_saved(table, cost) for cost in INSTANCE_COSTS]
    saved = {m: [table.label(m), *(_factor(own[m]) for own in medians)] for m in medians[0] if m != "basic"}
    both = (
        Summary(heading(table), *readable(table, reference)),
        Summary(
            "Median saving of device time, with every method at its best shots per instance",
            [
                "one more instance costs",
                *(f"{cost} shots ({where})" for cost, where in INSTANCE_COSTS.items()),
            ],
            in_sections(saved),
        ),
    )
    return [own for own in both if own.sections]


def readable(
    table: Estimates | Calibration, reference: Mapping[str, list[float]]
) -> tuple[list[str], list[Section]]:
    """The table for people, beside any published percentiles: its header and its rows."""
    header = ["method", *(f"{percentile}th" for percentile in PERCENTILES)]
    header += [f"paper {percentile}th" for percentile in PERCENTILES] * bool(reference)
    rows = {}
    for method, values in by_method(table).items():
        if method != "basic" or len(table.method) == 1:
            theirs = [f"{value:.2f}" for value in reference.get(method, [])] or ["–"] * len(PERCENTILES)
            rows[method] = [table.label(method), *map(_cell, values), *theirs * bool(reference)]
    return header, in_sections(rows)


def in_sections(rows: Mapping[str, list[str]]) -> list[Section]:
    """Keep the paper's methods and ours apart."""
    kinds = {
        "The paper's methods": PAPER_METHODS,
        "cv4q's methods": OWN_METHODS,
        "Limit from shot noise": (CEILING,),
    }
    sections = (
        Section(title, [rows[name] for name in names if name in rows]) for title, names in kinds.items()
    )
    return [section for section in sections if section.rows]


def markdown(header: list[str], sections: list[Section]) -> str:
    rows = [header, ["---", *["---:"] * (len(header) - 1)]]
    for section in sections:
        rows += [[f"**{section.title}**", *[""] * (len(header) - 1)], *section.rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _factor(saved: float) -> str:
    return "∞" if math.isinf(saved) else f"{saved:.2f}" if saved < 1e5 else f"{saved:.1e}"


def _cell(daf: float) -> str:
    if math.isinf(daf):
        return "∞ (100%)"
    saved = float(sorp(np.array(daf)))
    percent = f"{math.floor(saved * 10) / 10:.1f}" if saved >= 99 else f"{round(saved, 0) + 0.0:.0f}"
    return f"{_factor(daf)} ({percent}%)"
