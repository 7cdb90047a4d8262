"""What the report says about one experiment: the sentences' figures and the tables of experiment.html.jinja.

A task is one observable in one basis at one depth, and at one point of a sweep. Checks are Clifford copies of
the circuit, by which the values are corrected. The surrogate is a classical model of each term.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from cv4q.statistics.methods import BASIC
from cv4q.statistics.metrics import studentized
from cv4q.study.page import wording
from cv4q.study.points import SWEPT, value_texts
from cv4q.study.settings import Reporting
from cv4q.study.tables import headline, sweeps
from cv4q.study.tables.tasks import by_method, is_extrapolated, methods_of, series_tasks
from cv4q.study.tables.text import rows_of, short

Columns = dict[str, list[str]]  # by header, a cell for each row

_MOST_ROWS = 2000
_MOST_FINDINGS = 4
_MOST_TERMS = 5


class Row(NamedTuple):
    cells: list[str]
    has_warning: bool = False
    is_off: bool = False  # whether its first number is further from the exact value than chance allows
    is_simulated: bool = False  # whether the surrogate simulates it in full


class Listing(NamedTuple):
    """A table of the report, whose rows come in groups."""

    header: list[str]
    groups: dict[str, list[Row]]  # by title


class Finding(NamedTuple):
    """An observable at its greatest depth, which the report states in a sentence."""

    name: str
    n_trot: int
    values: dict[str, str]  # by method
    others: dict[str, str]  # the exact value, the raw one and so on
    seconds: str  # the device time for the precision; empty if that is not known
    has_warning: bool


@dataclass(frozen=True)
class ExperimentSection:
    name: str
    estimates: xr.Dataset  # only this experiment's
    terms: xr.Dataset  # the whole study's
    departures: xr.Dataset  # the whole study's
    settings: Reporting

    @property
    def tasks(self) -> int:
        return self.estimates.sizes["task"]

    @property
    def has_unlisted_tasks(self) -> bool:
        return self.tasks > _MOST_ROWS

    @property
    def largest_gamma(self) -> str:
        return wording.significant(self.estimates.gamma.max(skipna=False).item())

    @property
    def tasks_extrapolated(self) -> int:
        """The number of tasks with noise gains. On a device, the batches of some depths may lack them."""
        return int(is_extrapolated(self.estimates).sum())

    @property
    def tasks_past_extrapolation(self) -> int:
        """The number of tasks at which the extrapolation's own error puts the precision out of reach."""
        lasting = headline.where_extrapolated(self.estimates, "extrapolation_stderr")
        return int((lasting >= self.settings.precision).sum())

    @property
    def leading_methods(self) -> list[str]:
        return headline.leading_methods(self.estimates)

    @property
    def has_daf(self) -> bool:
        """Whether any task has a basic estimate, against which a gain can be measured."""
        return bool(self.estimates.daf.notnull().any())

    @property
    def has_spiral(self) -> bool:
        """Whether some observable comes in two bases, which the spirals plot against each other."""
        pairs = {key[:2] for key in self._series}
        observables = {observable for _, observable in pairs}
        return len(observables) < len(pairs)

    @property
    def sweep(self) -> dict[str, str]:
        """Each parameter's values in words. The parameter that the figures run along comes first."""
        tasks = self.estimates
        own_columns = [name for name in sweeps.swept_columns(tasks) if tasks[name].notnull().all()]
        return {
            name.removeprefix(SWEPT): wording.swept_values(tasks[name].values)
            for name in dict.fromkeys([*sweeps.varied_columns(tasks), *own_columns])
        }

    @property
    def notes(self) -> dict[str, str]:
        """Each distinct note on a task, with the place at which it was given."""
        texts = self.estimates.note.values
        return {text: wording.place(self.estimates, texts == text) for text in dict.fromkeys(texts) if text}

    @property
    def tasks_off(self) -> int:
        """The number of tasks whose value is further from the exact one than chance allows."""
        return int(_is_off(self.estimates).sum())

    @property
    def tasks_off_uncorrected(self) -> int:
        return int(_is_off(self.estimates, "uncorrected", "uncorrected_stderr").sum())

    @property
    def tasks_with_checks(self) -> int:
        """The number of tasks with checks. On a device, the batches of some depths may lack them."""
        return int((self.estimates.checks > 0).sum())

    @property
    def check_counts(self) -> str:
        return " or ".join(f"{count:,}" for count in np.unique(self.estimates.checks) if count)

    @property
    def tasks_fully_simulated(self) -> int:
        """The number of tasks of which the surrogate simulates every term in full."""
        return int((_simulated_share(self.estimates) == 1).sum())

    @property
    def tasks_partly_simulated(self) -> int:
        """The number of tasks of which the surrogate simulates only some terms in full."""
        share = _simulated_share(self.estimates)
        return int(((share > 0) & (share < 1)).sum())

    @property
    def tasks_limited_by_model(self) -> int:
        """The number of tasks whose noise shift exceeds their error bar."""
        stderr = headline.select_quoted(self.estimates).stderr.clip(min=1e-12)
        return int((headline.noise_shift(self.estimates) > stderr).sum())

    @property
    def findings(self) -> list[Finding]:
        """The deepest values of a few observables. A choice among many, or in a sweep, is arbitrary."""
        if len(self._series) > _MOST_FINDINGS or sweeps.is_swept(self.estimates):
            return []
        findings = []
        for key, positions in self._series.items():
            deepest = self.estimates.isel(task=positions[-1:])
            methods = headline.leading_methods(deepest)
            cells = {header: cell for header, (cell,) in self._value_columns(deepest).items()}
            values = {header: cell for header, cell in cells.items() if header in methods}
            if not values:
                continue
            seconds = headline.where_meaningful(headline.select_quoted(deepest), "seconds").item()
            finding = Finding(
                name=headline.series_name(*key),
                n_trot=deepest.n_trot.item(),
                values=values,
                others={header: cell for header, cell in cells.items() if header not in methods},
                seconds="" if np.isnan(seconds) else wording.duration(seconds),
                has_warning=bool(deepest.warning.item()),
            )
            findings.append(finding)
        return findings

    @cached_property
    def values(self) -> Listing:
        """Each task's mitigated values, beside those to compare them with."""
        tasks = self._listed_tasks
        is_off, is_simulated = _is_off(tasks).values, (_simulated_share(tasks) == 1).values
        header, rows = self._task_rows(self._value_columns(tasks))
        marked_rows = [
            row._replace(is_off=is_off[task], is_simulated=is_simulated[task])
            for task, row in enumerate(rows)
        ]
        return self._group_by_series(header, marked_rows)

    @property
    def costs(self) -> Listing:
        """The device time of the leading methods, and of the basic estimator where it stands a chance."""
        tasks, settings = self._listed_tasks, self.settings
        methods = headline.leading_methods(self.estimates)
        if self.has_daf and BASIC.name in methods_of(tasks):
            methods.append(BASIC.name)
        seconds = headline.where_meaningful(tasks, "seconds")
        instances = seconds / settings.shot_seconds / tasks.runs / (settings.instance_cost + tasks.best_shots)
        times, counts, shots = by_method(seconds), by_method(instances), by_method(tasks.best_shots)
        columns = {m: list(map(_cost_cell, times[m], counts[m], shots[m])) for m in methods}
        return self._group_by_series(*self._task_rows(columns))

    @property
    def instances(self) -> Listing:
        """The instances that each method needs for the precision, at the present shots per instance."""
        tasks = self._listed_tasks
        columns = {"whole γ": list(map(wording.significant, tasks.gamma.values))}
        for method, counts in by_method(headline.where_meaningful(tasks, "instances_needed")).items():
            columns[method] = list(map(wording.count, counts))
        return self._group_by_series(*self._task_rows(columns))

    @property
    def costliest_terms(self) -> Listing:
        """The terms with the largest shares of the variance, at each observable's greatest depth."""
        groups = {}
        for title, method, terms in headline.deepest_terms(self.estimates, self.terms):
            largest = terms.sortby(-terms.share).head(term=_MOST_TERMS)
            columns = {
                "term": [short(pauli, 24) for pauli in largest.pauli.values],
                "share": [f"{share:z.1%}" for share in np.nan_to_num(largest.share.values)],
                "γ": list(map(wording.significant, largest.gamma.values)),
                "value": list(map(wording.with_error, largest.value.values, largest.stderr.values)),
            }
            rows = [Row(cells) for cells in rows_of(columns)]
            groups[f"{title}: {len(rows)} of {terms.sizes['term']:,} terms, with {method}"] = rows
        return Listing(["term", "share", "γ", "value"], groups)

    @property
    def largest_departures(self) -> Listing:
        """The qubits whose noise the checks found furthest from the model's, if that is beyond chance."""
        groups = {}
        for title, departures, _ in headline.deepest_departures(self.estimates, self.terms, self.departures):
            significant = departures.isel(departure=headline.is_significant(departures))
            largest = significant.sortby(-abs(significant.change)).head(departure=_MOST_TERMS)
            columns = {
                "qubit": list(map(str, largest.qubit.values)),
                "modelled": [wording.significant(rate, 2) for rate in largest.modelled.values],
                "change": list(map(wording.with_error, largest.change.values, largest.stderr.values)),
            }
            counts = f"{significant.sizes['departure']:,} of {departures.sizes['departure']:,} qubits"
            rows = [Row(cells) for cells in rows_of(columns)]
            groups[f"{title}: {counts} differ by over {headline.SIGNIFICANT} standard errors"] = rows
        return Listing(["qubit", "rate in the model", "added by the device"], groups)

    def _value_columns(self, tasks: xr.Dataset) -> Columns:
        """Return the columns of the table of values, without those that say nothing about these tasks."""
        values, errors = by_method(headline.where_meaningful(tasks, "value")), by_method(tasks.stderr)
        columns = {
            method: list(map(wording.with_error, values[method], errors[method]))
            for method in headline.leading_methods(tasks)
        }
        stderrs = headline.select_quoted(tasks).stderr.values
        classical = headline.where_extrapolated(tasks, "classical").values
        lasting = headline.where_extrapolated(tasks, "extrapolation_stderr").values
        columns |= {
            "classical": list(map(wording.without_error, classical, stderrs)),
            "exact": list(map(wording.without_error, tasks.exact.values, stderrs)),
            "lasting error": [wording.significant(error, 2) for error in lasting.round(12)],
            "uncorrected": _checked_cells(tasks, "uncorrected"),
            "correction": _checked_cells(tasks, "correction"),
            "raw": list(map(wording.with_error, tasks.noisy.values, tasks.noisy_stderr.values)),
            "noise shift": [
                wording.significant(shift, 2) for shift in headline.noise_shift(tasks).round(12).values
            ],
        }
        if self.estimates.bias_bound.any():
            columns["bias bound"] = list(map(wording.bound, tasks.bias_bound.values))
        return {header: cells for header, cells in columns.items() if set(cells) != {wording.UNKNOWN}}

    def _task_rows(self, columns: Columns) -> tuple[list[str], list[Row]]:
        """Return a header, and a row for each listed task that starts with its depth or its swept value."""
        tasks = self._listed_tasks
        x, warnings = value_texts(tasks.x.values), tasks.warning.values
        rows = [
            Row([x[task], *(cells[task] for cells in columns.values())], has_warning=bool(warnings[task]))
            for task in range(len(x))
        ]
        return [sweeps.x_name(tasks) if sweeps.is_swept(tasks) else "steps", *columns], rows

    def _group_by_series(self, header: list[str], rows: list[Row]) -> Listing:
        groups = {
            ", ".join([observable, basis, *held]): [rows[task] for task in positions]
            for (basis, observable, *held), positions in series_tasks(self._listed_tasks).items()
        }
        return Listing(header, groups)

    @cached_property
    def _listed_tasks(self) -> xr.Dataset:
        return self.estimates.head(task=_MOST_ROWS)

    @cached_property
    def _series(self) -> dict[tuple[str, ...], list[int]]:
        return series_tasks(self.estimates)


def _checked_cells(tasks: xr.Dataset, variable: str) -> list[str]:
    """Return "value ± error" of a variable that only tasks with checks have."""
    values = headline.where_checked(tasks, variable).values
    errors = headline.where_checked(tasks, f"{variable}_stderr").values
    return list(map(wording.with_error, values, errors))


def _simulated_share(estimates: xr.Dataset) -> xr.DataArray:
    return estimates.fully_simulated.max("method")


def _is_off(estimates: xr.Dataset, variable: str = "value", stderr: str = "stderr") -> xr.DataArray:
    """Return whether each value is over 3 standard errors from the exact one, beyond its bias bound."""
    quoted = headline.select_quoted(estimates)
    value = headline.where_meaningful(quoted, variable)
    nearest_allowed = value.clip(quoted.exact - quoted.bias_bound, quoted.exact + quoted.bias_bound)
    return abs(xr.apply_ufunc(studentized, value, quoted[stderr] ** 2, nearest_allowed, 0)) > 3


def _cost_cell(seconds: float, instances: float, shots: float) -> str:
    if not np.isfinite(seconds):
        return wording.duration(seconds)
    return f"{wording.duration(seconds)} ({wording.count(instances)} × {wording.count(shots)})"
