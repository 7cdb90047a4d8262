"""What the report says about one experiment."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from cv4q.statistics.metrics import studentized
from cv4q.study.page import cells
from cv4q.study.page.places import listed_values, place
from cv4q.study.points import SWEPT, value_texts
from cv4q.study.settings import Reporting
from cv4q.study.tables import headline, sweeps
from cv4q.study.tables.tasks import by_method, methods_of, series_tasks

Columns = dict[str, list[str]]  # by header, a cell for each task

_MOST_ROWS = 2000
_MOST_FINDINGS = 4
_MOST_TERMS = 5


class Row(NamedTuple):
    cells: list[str]
    is_doubted: bool = False
    is_off: bool = False  # its first number is further from the exact value than chance allows
    is_simulated: bool = False  # by the surrogate, in full


class Listing(NamedTuple):
    header: list[str]
    groups: dict[str, list[Row]]  # by title


class Finding(NamedTuple):
    """An observable at its greatest depth."""

    name: str
    n_trot: int
    values: dict[str, str]  # by method
    others: dict[str, str]
    seconds: str
    is_doubted: bool


@dataclass(frozen=True)
class ExperimentSection:
    name: str
    estimates: xr.Dataset  # only this experiment's
    terms: xr.Dataset
    departures: xr.Dataset
    settings: Reporting

    @property
    def count(self) -> int:
        return self.estimates.sizes["task"]

    @property
    def is_cut(self) -> bool:
        return self.count > _MOST_ROWS

    @property
    def gamma(self) -> str:
        return cells.figures(self.estimates.gamma.max(skipna=False).item())

    @property
    def has_daf(self) -> bool:
        return bool(self.estimates.daf.notnull().any())

    @property
    def has_pair(self) -> bool:
        """One observable in two bases, which is what makes a spiral."""
        pairs = {key[:2] for key in self._series}
        return len({observable for _, observable in pairs}) < len(pairs)

    @property
    def sweep(self) -> dict[str, str]:
        """By parameter, its values in words. The one that the figures run along comes first."""
        tasks = self.estimates
        columns = [name for name in sweeps.swept_columns(tasks) if tasks[name].notnull().all()]
        return {
            name.removeprefix(SWEPT): listed_values(tasks[name].values)
            for name in dict.fromkeys([*sweeps.varied_columns(tasks), *columns])
        }

    @property
    def notes(self) -> dict[str, str]:
        """Each distinct one, with the place at which it was given."""
        texts = self.estimates.note.values
        return {text: place(self.estimates, texts == text) for text in dict.fromkeys(filter(None, texts))}

    @property
    def off(self) -> int:
        return int(_is_off(self.estimates).sum())

    @property
    def off_uncorrected(self) -> int:
        return int(_is_off(self.estimates, "uncorrected", "uncorrected_stderr").sum())

    @property
    def checked(self) -> int:
        """The tasks with checks. On a device, those of some depths may lack them."""
        return int((self.estimates.checks > 0).sum())

    @property
    def check_counts(self) -> str:
        return " or ".join(f"{count:,}" for count in np.unique(self.estimates.checks) if count)

    @property
    def simulated(self) -> tuple[int, int]:
        """The tasks of which the surrogate simulates all terms in full, and those of which only some."""
        share = _simulated_share(self.estimates)
        return int((share == 1).sum()), int(((share > 0) & (share < 1)).sum())

    @property
    def shifted(self) -> int:
        """The tasks whose noise shift exceeds their error bar."""
        return int(
            (headline.noise_shift(self.estimates) > _quoted(self.estimates).stderr.clip(min=1e-12)).sum()
        )

    @property
    def findings(self) -> list[Finding]:
        """Only for a few observables, since a choice among many, or among a sweep's points, is arbitrary."""
        findings, are_few = [], len(self._series) <= _MOST_FINDINGS and not sweeps.is_swept(self.estimates)
        for key, tasks in self._series.items() if are_few else ():
            last = self.estimates.isel(task=tasks[-1:])
            known = {name: cell for name, (cell,) in self._value_columns(last).items()}
            if values := {method: known.pop(method) for method in headline.leading(last) if method in known}:
                seconds = cells.duration(headline.meaningful(_quoted(last), "seconds").item())
                name, is_doubted = headline.series_name(*key), bool(last.warning.item())
                findings.append(
                    Finding(name, last.n_trot.item(), values, known, seconds.strip(cells.UNKNOWN), is_doubted)
                )
        return findings

    @cached_property
    def values(self) -> Listing:
        tasks = self._listed
        return self._listing(
            self._value_columns(tasks), _is_off(tasks).values, (_simulated_share(tasks) == 1).values
        )

    @property
    def costs(self) -> Listing:
        """Of the leading methods, and of the basic estimator where it stands a chance."""
        tasks, settings, methods = self._listed, self.settings, headline.leading(self.estimates)
        if self.has_daf and "basic" in methods_of(tasks):
            methods.append("basic")
        seconds = headline.meaningful(tasks, "seconds")
        instances = seconds / settings.shot_seconds / tasks.runs / (settings.instance_cost + tasks.best_shots)
        plans = [by_method(numbers) for numbers in (seconds, instances, tasks.best_shots)]
        return self._listing(
            {method: list(map(_cost, *(part[method] for part in plans))) for method in methods}
        )

    @property
    def instances(self) -> Listing:
        needed = by_method(headline.meaningful(self._listed, "instances_needed"))
        columns = {"whole γ": list(map(cells.figures, self._listed.gamma.values))}
        return self._listing(
            columns | {method: list(map(cells.count, counts)) for method, counts in needed.items()}
        )

    @property
    def costliest_terms(self) -> Listing:
        groups = {}
        for title, method, terms in headline.deepest_terms(self.estimates, self.terms):
            largest = terms.sortby(-terms.share).head(term=_MOST_TERMS)
            columns = (
                [headline.short(pauli, 24) for pauli in largest.pauli.values],
                [f"{share:z.1%}" for share in np.nan_to_num(largest.share.values)],
                list(map(cells.figures, largest.gamma.values)),
                list(map(cells.measured, largest.value.values, largest.stderr.values)),
            )
            rows = [Row(list(texts)) for texts in zip(*columns, strict=True)]
            groups[f"{title}: {len(rows)} of {terms.sizes['term']:,} terms, with {method}"] = rows
        return Listing(["term", "share", "γ", "value"], groups)

    @property
    def largest_departures(self) -> Listing:
        """Only those beyond chance."""
        groups = {}
        for title, departures, _ in headline.deepest_checked(self.estimates, self.terms, self.departures):
            found = departures.isel(departure=headline.is_significant(departures))
            largest = found.sortby(-abs(found.change)).head(departure=_MOST_TERMS)
            columns = (
                list(map(str, largest.qubit.values)),
                [cells.figures(rate, 2) for rate in largest.modelled.values],
                list(map(cells.measured, largest.change.values, largest.stderr.values)),
            )
            counts = f"{found.sizes['departure']:,} of {departures.sizes['departure']:,} qubits"
            groups[f"{title}: {counts} differ by over {headline.SIGNIFICANT} standard errors"] = [
                Row(list(texts)) for texts in zip(*columns, strict=True)
            ]
        return Listing(["qubit", "rate in the model", "added by the device"], groups)

    def _value_columns(self, tasks: xr.Dataset) -> Columns:
        """Those that say anything about these tasks."""
        values, errors = by_method(headline.meaningful(tasks, "value")), by_method(tasks.stderr)
        columns = {m: list(map(cells.measured, values[m], errors[m])) for m in headline.leading(tasks)} | {
            "exact": list(map(cells.beside, tasks.exact.values, _quoted(tasks).stderr.values)),
            "uncorrected": _of_checks(tasks, "uncorrected"),
            "correction": _of_checks(tasks, "correction"),
            "raw": list(map(cells.measured, tasks.noisy.values, tasks.noisy_stderr.values)),
            "noise shift": [
                cells.figures(shift, 2) for shift in headline.noise_shift(tasks).round(12).values
            ],
        }
        if self.estimates.bias_bound.any():
            columns["bias bound"] = list(map(cells.bound, tasks.bias_bound.values))
        return {name: column for name, column in columns.items() if set(column) != {cells.UNKNOWN}}

    def _listing(self, columns: Columns, *marks: np.ndarray) -> Listing:
        """`marks` has the last fields of `Row`, each [task]."""
        tasks = self._listed
        x, warnings = value_texts(tasks.x.values), tasks.warning.values

        def row(number: int) -> Row:
            texts = [x[number], *(column[number] for column in columns.values())]
            return Row(texts, bool(warnings[number]), *(mark[number] for mark in marks))

        groups = {
            ", ".join([observable, basis, *held]): list(map(row, numbers))
            for (basis, observable, *held), numbers in series_tasks(tasks).items()
        }
        return Listing([sweeps.x_name(tasks) if sweeps.is_swept(tasks) else "steps", *columns], groups)

    @cached_property
    def _listed(self) -> xr.Dataset:
        return self.estimates.head(task=_MOST_ROWS)

    @cached_property
    def _series(self) -> dict[tuple[str, ...], list[int]]:
        return series_tasks(self.estimates)


def _quoted(estimates: xr.Dataset) -> xr.Dataset:
    return estimates.sel({"method": headline.leading(estimates)[0]})


def _of_checks(tasks: xr.Dataset, name: str) -> list[str]:
    numbers = (headline.of_checks(tasks, variable).values for variable in (name, f"{name}_stderr"))
    return list(map(cells.measured, *numbers))


def _simulated_share(estimates: xr.Dataset) -> xr.DataArray:
    return estimates.fully_simulated.max("method")


def _is_off(estimates: xr.Dataset, variable: str = "value", stderr: str = "stderr") -> xr.DataArray:
    """Over 3 standard errors from the exact value, beyond what the bias bound allows."""
    quoted = _quoted(estimates)
    value = headline.meaningful(quoted, variable)
    allowed = value.clip(quoted.exact - quoted.bias_bound, quoted.exact + quoted.bias_bound)
    return abs(xr.apply_ufunc(studentized, value, quoted[stderr] ** 2, allowed, 0)) > 3


def _cost(seconds: float, instances: float, shots: float) -> str:
    plan = f" ({cells.count(instances)} × {cells.count(shots)})"
    return cells.duration(seconds) + plan * bool(np.isfinite(seconds))
