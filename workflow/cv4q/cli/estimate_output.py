"""The forms in which `cv4q estimate` gives its results: a table for people, JSON, CSV and NetCDF."""

import json
import math
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cv4q.files.writing import check_no_batch, write_csv
from cv4q.statistics.result import Estimate

_NUMBERS = ("value", "stderr", "daf", "sorp")
_KEYS = ("observable", "method")


def check_destination(output: str, inputs: Iterable[str | None]) -> None:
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
    numbers: Sequence[str] = _NUMBERS,
) -> None:
    if Path(output).suffix.lower() == ".csv":
        rows = ((name, method, *figures) for name, method, figures in _rows(observables, results, numbers))
        write_csv(output, (*_KEYS, *numbers), rows)
        return
    from cv4q.files.netcdf import write_netcdf

    variables: dict[str, tuple[str, ArrayLike]] = {
        "observable": ("observable", observables),
        "method": ("method", [result.method for result in results]),
    }
    for name in numbers:
        variables[name] = ("observable method", np.transpose([getattr(result, name) for result in results]))
    write_netcdf(output, "sample estimates", variables, settings)


def as_json(
    observables: Sequence[str], results: Sequence[Estimate], numbers: Sequence[str] = _NUMBERS
) -> str:
    """JSON has no infinity, so an infinite DAF is null."""
    records = [
        dict(
            zip(
                (*_KEYS, *numbers),
                (name, method, *(n if math.isfinite(n) else None for n in figures)),
                strict=True,
            )
        )
        for name, method, figures in _rows(observables, results, numbers)
    ]
    return json.dumps(records, indent=2, allow_nan=False)


def as_table(observables: Sequence[str], results: Sequence[Estimate]) -> str:
    from tabulate import tabulate

    basic_values, basic_errors = np.ravel(results[0].basic_value), np.sqrt(results[0].basic_variance)
    basic = dict(zip(observables, map(with_error, basic_values, basic_errors), strict=True))
    shown = [result for result in results if result.method != "basic"] or results
    rows = [
        (name, method, with_error(value, stderr), basic[name], _gain(daf), _saved(sorp))
        for name, method, (value, stderr, daf, sorp) in _rows(observables, shown, _NUMBERS)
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
    observables: Sequence[str], results: Sequence[Estimate], names: Sequence[str]
) -> Iterator[tuple[str, str, list[float]]]:
    numbers = [np.transpose([getattr(result, name) for name in names]).tolist() for result in results]
    for column, name in enumerate(observables):
        for result, table in zip(results, numbers, strict=True):
            yield name, result.method, table[column]


def with_error(value: float, error: float) -> str:
    """Two digits of the error, and the value to the same place.

    >>> with_error(0.51234, 0.0149), with_error(-1234.6, 250), with_error(1.0, 0)
    ('0.512 ± 0.015', '-1235 ± 250', '1 ± 0')
    """
    if error == 0 or not 1e-9 < error < 1e6:
        return f"{value:.10g} ± {error:.2g}"
    places = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{places}f} ± {error:.{places}f}"


def _gain(daf: float) -> str:
    return f"{daf:.2f}" if daf < 1000 else f"{daf:.3g}"


def _saved(sorp: float) -> str:
    return f"{sorp:z.1f}%" if math.isfinite(sorp) else "-"
