"""The paper's summary: percentiles of the DAF over all tasks, and beside them the saving in device time.

That saving is less than the DAF wherever shots are the main cost.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.planning.costs import MAX_SHOTS
from cv4q.statistics.metrics import daf, sorp
from cv4q.study.methods import CEILING, OWN_METHODS, PAPER_METHODS
from cv4q.study.tables.estimates import Calibration, Estimates

# What one more instance costs, in shots, and where.
INSTANCE_COSTS = {0: "instances are free", 14: "IBM, at most", 700: "a fee per circuit"}
PERCENTILES = (25, 50, 75, 90)
CSV_HEADER = ("method", "percentile", "daf", "sorp")
NO_DAF = "There is no DAF: the whole circuit's γ is too large for the basic estimator to mean anything."


def time_saved(table: Estimates, instance_cost: float) -> Floats:
    """[task, method]: the basic estimator's time over the method's, each at its best shots per instance.

    This is `Estimates.cheapest` for a precision so fine that the guards' fewest instances play no part. It is
    NaN without a DAF, and where the shots' part of the variance is not known.
    """
    instances, shots = table.instances[:, None], table.shots[:, None]

    def cost(stderr: Floats, shot_share: Floats) -> Floats:
        share = np.where(stderr == 0, 1, shot_share)
        lasting, per_shot = 1 - share + share / np.sqrt(instances), share * shots
        best = np.clip(np.sqrt(instance_cost * per_shot / lasting).round(), 1, MAX_SHOTS)
        return stderr**2 * (lasting + per_shot / best) * (instance_cost + best)

    # The ceiling is the basic estimator's variance over its shots' part.
    basic = cost(table.basic_stderr[:, None], 1 / np.maximum(table.ceiling_daf, 1)[:, None])
    return np.where(shots > 1, daf(basic, cost(table.stderr, table.shot_share)), np.nan)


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
        for percentile, value in zip(PERCENTILES, values, strict=True):
            yield method, percentile, float(value), float(sorp(value))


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


class TableSection(NamedTuple):
    title: str
    rows: list[list[str]]


class Summary(NamedTuple):
    heading: str
    header: list[str]
    sections: list[TableSection]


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
) -> tuple[list[str], list[TableSection]]:
    """The table for people, beside any published percentiles: its header and its rows."""
    header = ["method", *(f"{percentile}th" for percentile in PERCENTILES)]
    header += [f"paper {percentile}th" for percentile in PERCENTILES] * bool(reference)
    rows = {}
    for method, values in by_method(table).items():
        if method != "basic" or len(table.method) == 1:
            theirs = [f"{value:.2f}" for value in reference.get(method, [])] or ["–"] * len(PERCENTILES)
            rows[method] = [table.label(method), *map(_cell, values), *theirs * bool(reference)]
    return header, in_sections(rows)


def in_sections(rows: Mapping[str, list[str]]) -> list[TableSection]:
    """Keep the paper's methods and ours apart."""
    kinds = {
        "The paper's methods": PAPER_METHODS,
        "cv4q's methods": OWN_METHODS,
        "Limit from shot noise": (CEILING,),
    }
    sections = (
        TableSection(title, [rows[name] for name in names if name in rows]) for title, names in kinds.items()
    )
    return [section for section in sections if section.rows]


def markdown(header: list[str], sections: list[TableSection]) -> str:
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
