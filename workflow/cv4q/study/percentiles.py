"""The paper's summary: percentiles of the DAF over all tasks."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cv4q.statistics.metrics import sorp
from cv4q.statistics.validation import Floats
from cv4q.study.methods import CEILING, OWN_METHODS, PAPER_METHODS
from cv4q.study.tasks import Calibration, Estimates

PERCENTILES = (25, 50, 75, 90)
CSV_HEADER = ("method", "percentile", "daf", "sorp")


def percentiles(daf: Floats) -> Floats:
    """A DAF may be infinite, which NumPy's interpolation would turn into NaN."""
    values = np.percentile(np.minimum(daf, 1e300), PERCENTILES)
    return np.where(values > 1e250, np.inf, values)


def by_method(table: Estimates | Calibration) -> dict[str, Floats]:
    """Of the claimed DAFs, or of the true ones of a calibration. One shot gives no ceiling."""
    daf = table.daf if isinstance(table, Estimates) else table.true_daf
    summary = {str(name): percentiles(column) for name, column in zip(table.method, daf.T, strict=True)}
    return (
        summary if np.isnan(table.ceiling_daf).any() else summary | {CEILING: percentiles(table.ceiling_daf)}
    )


def csv_rows(table: Estimates | Calibration) -> Iterator[tuple[str, int, float, float]]:
    for method, values in by_method(table).items():
        for percentile, daf in zip(PERCENTILES, values, strict=True):
            yield method, percentile, float(daf), float(sorp(daf))


def heading(table: Estimates | Calibration) -> str:
    kind = "claimed" if isinstance(table, Estimates) else "true"
    return f"Percentiles of the {kind} DAF (and SORP) over {len(table.n_trot)} tasks"


class Section(NamedTuple):
    title: str
    rows: list[list[str]]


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


def _cell(daf: float) -> str:
    if math.isinf(daf):
        return "∞ (100%)"
    saved = float(sorp(np.array(daf)))
    percent = f"{math.floor(saved * 10) / 10:.1f}" if saved >= 99 else f"{round(saved, 0) + 0.0:.0f}"
    return f"{daf:.2f} ({percent}%)" if daf < 1e5 else f"{daf:.1e} ({percent}%)"
