"""The text with which `cv4q run` ends: the main figures, the warnings, and where to read on.

It is made from the datasets that the study's jobs have written. A task is one observable in one basis at one
depth, and at one point of a sweep.
"""

import math
import textwrap
from collections import defaultdict
from collections.abc import Mapping
from itertools import zip_longest
from pathlib import Path

import xarray as xr

from cv4q.files.datasets import read_dataset
from cv4q.formatting import beside_the_error_bar, value_with_error
from cv4q.notices import PAGE
from cv4q.statistics.methods import EXTRAPOLATE
from cv4q.study.points import SWEPT, value_texts
from cv4q.study.settings import Summarizing
from cv4q.study.tables import headline, sweeps
from cv4q.study.tables.calibration import calibration_page
from cv4q.study.tables.plans import plan_page
from cv4q.study.tables.summary import PRIOR_REMARK, summary_page
from cv4q.study.tables.tasks import by_experiment, is_extrapolated, methods_by_preference
from cv4q.study.tables.text import TERMINAL_WIDTH, as_plain_text
from cv4q.study.task_warnings import warnings_from_json

_MOST_TASKS = 20  # a larger study gets the summary of its gains in place of its values
_MOST_WARNINGS = 3
_MOST_LINES = 40
_MOST_PARAMETERS = 3

_Columns = dict[str, list[str]]  # by header, a cell for each task


def closing_text(target: str, results: Path) -> str:
    """Return what to print once a target is up to date. A target that names a file gets no text."""
    missing = results / "missing.md"  # the batches that a study on a device waits for
    if target == "export" or (target == "all" and missing.exists()):
        return _first_lines(missing.read_text("utf-8"), missing)
    if target == "calibrate":
        calibration, settings = read_dataset(results / "calibration.nc", "calibration")
        page = calibration_page(calibration, settings["replicates"])
        return _first_lines(as_plain_text(page), results / "calibration_summary.md")
    if target == "plan":
        plans, settings = read_dataset(results / "plan.nc", "plan")
        return _first_lines(as_plain_text(plan_page(plans, Summarizing(**settings))), results / "plan.md")
    if target == "all":
        return _study_text(results)
    return ""


def _first_lines(text: str, whole_file: Path) -> str:
    lines = text.splitlines()
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES:] = [f"… and {len(lines) - _MOST_LINES:,} more lines in {whole_file}"]
    return "\n".join(lines)


def _study_text(results: Path) -> str:
    estimates, settings = read_dataset(results / "estimates.nc", "estimates")
    experiments = by_experiment(estimates)
    if estimates.sizes["task"] <= _MOST_TASKS:
        tables = [_values_table(experiment) for experiment in experiments.values()]
        if len(tables) > 1:
            tables = [f"{name}\n{table}" for name, table in zip(experiments, tables, strict=True)]
        parts = ["\n\n".join(tables) + "\n" + _legend(estimates)]
    else:
        page = summary_page(estimates, settings["published"])
        parts = [_first_lines(as_plain_text(page), results / "summary.md")]
    if (estimates.warning != "").any():
        parts.append(_warnings_text(experiments))
    parts.append(f"Report: {results / 'report.html'}")
    return "\n\n".join(parts)


def _values_table(experiment: xr.Dataset) -> str:
    """Tabulate the values of PEC's two preferred methods; with checks, of the first with and without them.

    An extrapolated value has the classical one beside it.
    """
    keys = {"n_trot": [str(n_trot) for n_trot in experiment.n_trot.values]}
    if len(set(experiment.basis.values)) > 1:
        keys["basis"] = experiment.basis.values.tolist()
    keys["observable"] = experiment.observable.values.tolist()

    has_checks = experiment.checks > 0
    has_gains = is_extrapolated(experiment)
    methods = [method for method in methods_by_preference(experiment) if method != EXTRAPOLATE.name]
    methods = methods[: 1 if has_checks.any() else 2]
    if has_gains.any():
        methods.append(EXTRAPOLATE.name)
    numbers: _Columns = {}
    for method in methods:
        tasks = experiment.sel({"method": method})
        numbers[method] = list(map(_value, tasks.value.values, tasks.stderr.values, tasks.bias_bound.values))
    classical = headline.where_extrapolated(experiment, "classical")
    numbers["classical"] = [_number(value, "z.4f") for value in classical.values]
    preferred = headline.select_quoted(experiment)
    uncorrected = preferred.uncorrected.where(has_checks & ~has_gains)
    numbers["uncorrected"] = list(map(_value, uncorrected.values, preferred.uncorrected_stderr.values))
    numbers["noise shift"] = [_number(shift, ".2g") for shift in headline.noise_shift(experiment).values]
    numbers["exact"] = [_number(exact, "z.4f") for exact in experiment.exact.values]

    # Unlike tabulate's, these columns are no wider than their words, and so fit a terminal.
    labels = [*_varied_parameters(experiment).items(), *keys.items()]
    columns = [_padded_column(header, cells, "<") for header, cells in labels]
    columns += [_padded_column(header, cells, ">") for header, cells in numbers.items() if any(cells)]
    fits_wide_gaps = len("  ".join(column[0] for column in columns)) <= TERMINAL_WIDTH
    gap = "  " if fits_wide_gaps else " "
    return "\n".join(gap.join(row).rstrip() for row in zip(*columns, strict=True))


def _varied_parameters(experiment: xr.Dataset) -> _Columns:
    """Return the rounded values of the first few parameters in which an experiment's tasks differ."""
    varied = sweeps.varied_columns(experiment)
    columns = [column for column in sweeps.swept_columns(experiment) if column in varied]
    return {
        column.removeprefix(SWEPT): value_texts(experiment[column].values)
        for column in columns[:_MOST_PARAMETERS]
    }


def _value(value: float, stderr: float, bias_bound: float = 0) -> str:
    if math.isnan(value):
        return ""
    return value_with_error(value, stderr) + beside_the_error_bar(bias_bound, math.nan)


def _number(number: float, number_format: str) -> str:
    return format(number, number_format) if math.isfinite(number) else ""


def _padded_column(header: str, cells: list[str], alignment: str) -> list[str]:
    width = max(map(len, [header, *cells]))
    return [f"{cell:{alignment}{width}}" for cell in (header, "-" * width, *cells)]


def _legend(estimates: xr.Dataset) -> str:
    has_checks = estimates.checks > 0
    if has_checks.all():
        trust = "The values are corrected by checks."
    elif (has_checks & is_extrapolated(estimates)).any():
        unchecked = ", ".join(dict.fromkeys(estimates.experiment.values[~has_checks.values]))
        trust = "Checks correct the values, but some trust the noise\n"
        trust += textwrap.fill(f"model, in {unchecked}.", TERMINAL_WIDTH)
    elif has_checks.any():
        trust = (
            "It trusts the noise model, except where there is an\n"
            "uncorrected value: there, checks correct it."
        )
    else:
        trust = "There are no checks, so it trusts the noise model."
    legend = f"± is one standard error. {trust}"
    if headline.noise_shift(estimates).notnull().any():
        legend += "\nThe noise shift is how far an error in the noise rates would move the value."
    if is_extrapolated(estimates).any():
        remark = f"{PRIOR_REMARK} The classical value is the surrogate's alone."
        legend += "\n" + textwrap.fill(remark, TERMINAL_WIDTH)
    return legend


def _warnings_text(experiments: Mapping[str, xr.Dataset]) -> str:
    """List the first few distinct findings, each in the words of its first task, and count the others."""
    # By kind and meaning, the tasks' names and texts.
    occurrences = defaultdict[str, dict[str, list[tuple[str, str]]]](dict)
    tasks = tasks_with_warnings = 0
    for experiment in experiments.values():
        for name, stored in zip(_task_names(experiment), experiment.diagnostics.values, strict=True):
            warnings = warnings_from_json(stored)
            tasks += 1
            if warnings:
                tasks_with_warnings += 1
            for warning in warnings:
                occurrences[warning.kind].setdefault(warning.meaning, []).append((name, warning.text))
    # Every kind has its turn before any has a second, so that many lost qubits hide no other trouble.
    turns = zip_longest(*(by_meaning.values() for by_meaning in occurrences.values()))
    findings = [finding for turn in turns for finding in turn if finding is not None]

    lines = [f"{tasks_with_warnings:,} of {tasks:,} results have a warning; estimates.csv has each in full."]
    for (place, text), *others in findings[:_MOST_WARNINGS]:
        where = f"{place} and {len(others):,} more" if others else place
        lines += textwrap.wrap(
            f"- {where}: {text}", TERMINAL_WIDTH, subsequent_indent="  ", max_lines=4, placeholder=" …"
        )
    if len(findings) > _MOST_WARNINGS:
        lines.append(f"- … and {len(findings) - _MOST_WARNINGS:,} more, which the report lists.")
    lines.append(f"{PAGE} gives the cause and the remedy of each.")
    return "\n".join(lines)


def _task_names(experiment: xr.Dataset) -> list[str]:
    """Return a name for each task, such as "ring, theta 0.5, n_trot 2, z, weight_1"."""
    parameters = _varied_parameters(experiment)
    name = headline.experiment_name(experiment)
    keys = zip(experiment.n_trot.values, experiment.basis.values, experiment.observable.values, strict=True)
    names = []
    for task, (n_trot, basis, observable) in enumerate(keys):
        point = [f"{parameter} {values[task]}" for parameter, values in parameters.items()]
        names.append(", ".join([name, *point, f"n_trot {n_trot}", basis, observable]))
    return names
