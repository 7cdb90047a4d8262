"""Gives the results of `cv4q estimate` as a table for people, JSON, CSV or NetCDF.

Results are an `Estimate` of all observables for each method. The DAF is the factor by which the basic
estimate would need more instances for the same error bar, and `sorp` is the percentage of samples saved.
"""

import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats
from cv4q.files.writing import check_no_batch, write_csv
from cv4q.formatting import value_with_error
from cv4q.statistics.methods import BASIC
from cv4q.statistics.result import Estimate

_DEFAULT_FIELDS = ("value", "stderr", "daf", "sorp")
_LABELS = ("observable", "method")


def check_destination(output: str, inputs: Iterable[str | None]) -> None:
    """Refuse an --output of an unknown format, or one that would overwrite an input or a batch."""
    target = Path(output)
    if target.suffix.lower() not in (".csv", ".nc"):
        raise ValueError(f"--output must end in .csv or .nc, but it is {output!r}.")
    for name in filter(None, inputs):
        if target.exists() and Path(name).exists() and target.samefile(name):
            raise ValueError(f"--output {output} would overwrite the input {name}. Choose another name.")
    check_no_batch(output)


def write(
    output: str,
    observables: Sequence[str],
    results: Sequence[Estimate],
    settings: Mapping[str, object],
    fields: Sequence[str] = _DEFAULT_FIELDS,
) -> None:
    """Write these fields of each `Estimate` to CSV or NetCDF. Only NetCDF keeps the settings."""
    if Path(output).suffix.lower() == ".csv":
        rows = ((name, method, *numbers) for name, method, numbers in _rows(observables, results, fields))
        write_csv(output, (*_LABELS, *fields), rows)
        return
    from cv4q.files.netcdf import write_netcdf

    variables: dict[str, tuple[str, ArrayLike]] = {
        "observable": ("observable", observables),
        "method": ("method", [result.method for result in results]),
    }
    for name in fields:
        variables[name] = ("observable method", np.transpose([_numbers(result, name) for result in results]))
    write_netcdf(output, "sample estimates", variables, settings)


def as_json(
    observables: Sequence[str], results: Sequence[Estimate], fields: Sequence[str] = _DEFAULT_FIELDS
) -> str:
    """Return a JSON object for each observable and method. A number that is not finite becomes null."""
    records = []
    for name, method, numbers in _rows(observables, results, fields):
        values = [number if math.isfinite(number) else None for number in numbers]
        records.append(dict(zip((*_LABELS, *fields), (name, method, *values), strict=True)))
    return json.dumps(records, indent=2, allow_nan=False)


def as_table(observables: Sequence[str], results: Sequence[Estimate]) -> str:
    from tabulate import tabulate

    basic_values, basic_errors = np.ravel(results[0].basic_value), np.sqrt(results[0].basic_variance)
    basic = dict(zip(observables, map(value_with_error, basic_values, basic_errors), strict=True))
    shown = [result for result in results if result.method != BASIC.name] or results
    rows = [
        (
            name,
            method,
            value_with_error(value, stderr),
            basic[name],
            _format_daf(daf),
            _format_percentage(sorp),
        )
        for name, method, (value, stderr, daf, sorp) in _rows(observables, shown, _DEFAULT_FIELDS)
    ]
    header = ("observable", "method", "estimate", "basic estimate", "DAF", "samples saved")
    table = tabulate(rows, header, disable_numparse=True, colalign=("left", "left", *["right"] * 4))
    return f"{table}\n\n{results[0].instances:,} instances; ± is one standard error."


def print_anywhere(text: str) -> None:
    """Print even where the terminal's encoding lacks some characters."""
    encoding = sys.stdout.encoding or "utf-8"
    if not "±".encode(encoding, "ignore"):
        text = text.replace("±", "+-")
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)


def _rows(
    observables: Sequence[str], results: Sequence[Estimate], fields: Sequence[str]
) -> Iterator[tuple[str, str, list[float]]]:
    """Yield each observable and method, with the values of these fields."""
    by_method = [np.transpose([_numbers(result, field) for field in fields]).tolist() for result in results]
    for position, name in enumerate(observables):
        for result, numbers in zip(results, by_method, strict=True):
            yield name, result.method, numbers[position]


def _numbers(result: Estimate, field: str) -> Floats:
    """Return a field for each observable, also one that holds for all of them."""
    return np.full(np.shape(result.value), getattr(result, field), float)


def _format_daf(daf: float) -> str:
    return f"{daf:.2f}" if daf < 1000 else f"{daf:.3g}"


def _format_percentage(sorp: float) -> str:
    return f"{sorp:z.1f}%" if math.isfinite(sorp) else "-"
