"""The paper's summary: percentiles of the DAF over all tasks."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from cv4q.statistics.metrics import sorp
from cv4q.statistics.validation import Floats
from cv4q.study.methods import CEILING, OWN_METHODS, PAPER_METHODS
from cv4q.study.tasks import Table

PERCENTILES = (25, 50, 75, 90)
CSV_HEADER = ("method", "percentile", "daf", "sorp")


def percentiles(daf: Floats) -> Floats:
    """A DAF may be infinite, which NumPy's interpolation would turn into NaN."""
    values = np.percentile(np.minimum(daf, 1e300), PERCENTILES)
    return np.where(values > 1e250, np.inf, values)


def by_method(methods: np.ndarray, daf: Floats, ceiling: Floats) -> dict[str, Floats]:
    """From [task, method] and [task]. One shot per instance gives no ceiling."""
    summary = {str(name): percentiles(column) for name, column in zip(methods, daf.T, strict=True)}
    return summary if np.isnan(ceiling).any() else summary | {CEILING: percentiles(ceiling)}


def csv_rows(summary: Mapping[str, Floats]) -> Iterator[tuple[str, int, float, float]]:
    for method, values in summary.items():
        for percentile, daf in zip(PERCENTILES, values, strict=True):
            yield method, percentile, float(daf), float(sorp(daf))


@dataclass(frozen=True)
class Section:
    title: str
    rows: list[list[str]]


def readable(
    summary: Mapping[str, Floats], table: Table, reference: Mapping[str, list[float]]
) -> tuple[list[str], list[Section]]:
    """The table for people, beside any published percentiles: its header and its rows."""
    header = ["method", *(f"{percentile}th" for percentile in PERCENTILES)]
    header += [f"paper {percentile}th" for percentile in PERCENTILES] * bool(reference)
    rows = {}
    for method, values in summary.items():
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
