"""What the report says about one experiment."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cv4q.statistics.metrics import studentized
from cv4q.study.page import cells
from cv4q.study.settings import Reporting
from cv4q.study.tables import headline
from cv4q.study.tables.estimates import Estimates, TermTable

_MOST_ROWS = 2000
_MOST_FINDINGS = 4
_MOST_TERMS = 5


class Row(NamedTuple):
    cells: list[str]
    warning: str = ""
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
    table: Estimates  # only its own tasks
    terms: TermTable
    settings: Reporting

    @property
    def count(self) -> int:
        return len(self.table.n_trot)

    @property
    def is_cut(self) -> bool:
        return self.count > _MOST_ROWS

    @property
    def gamma(self) -> str:
        return cells.figures(self.table.gamma.max())

    @property
    def has_daf(self) -> bool:
        return not np.isnan(self.table.daf).all()

    @property
    def has_pair(self) -> bool:
        """One observable in two bases, which is what makes a spiral."""
        return len({observable for _, observable in self.table.series()}) < len(self.table.series())

    @property
    def doubted(self) -> int:
        return int(np.count_nonzero(self.table.warning))

    @property
    def warnings(self) -> dict[str, str]:
        return self._by_depths(self.table.warning)

    @property
    def notes(self) -> dict[str, str]:
        return self._by_depths(self.table.note)

    @property
    def off(self) -> int:
        return int(self._is_off.sum())

    @property
    def simulated(self) -> tuple[int, int]:
        """The tasks of which the surrogate simulates all terms in full, and those of which only some."""
        return int((self._simulated == 1).sum()), int(((self._simulated > 0) & (self._simulated < 1)).sum())

    @property
    def shifted(self) -> int:
        """The tasks whose noise shift exceeds their error bar."""
        return int((self._shift > np.maximum(self.table.stderr[:, self._column], 1e-12)).sum())

    @property
    def findings(self) -> list[Finding]:
        """Only for a few observables, since a choice among many would be arbitrary."""
        series = self.table.series()
        found = []
        for key, (*_, row) in series.items() if len(series) <= _MOST_FINDINGS else ():
            known = {name: cell for name, cell in self._value_cells(row).items() if cell != cells.UNKNOWN}
            values = {method: known.pop(method) for method in self._methods if method in known}
            seconds = cells.duration(self._seconds[row, self._column]).strip(cells.UNKNOWN)
            name, is_doubted = headline.series_name(*key), bool(self.table.warning[row])
            found += [Finding(name, self.table.n_trot[row], values, known, seconds, is_doubted)] * bool(
                values
            )
        return found

    @cached_property
    def values(self) -> Listing:
        rows = {row: self._value_cells(row) for row in self._rows}
        shown = [name for name in rows[0] if any(own[name] != cells.UNKNOWN for own in rows.values())]
        return self._listing(
            shown, {row: [own[name] for name in shown] for row, own in rows.items()}, marks=True
        )

    @property
    def costs(self) -> Listing:
        """Of the leading methods, and of the basic estimator where it stands a chance."""
        table, settings, methods = self.table, self.settings, dict(self._methods)
        if self.has_daf and "basic" in table.method:
            methods["basic"] = table.method.tolist().index("basic")

        def cost(row: int, column: int) -> str:
            seconds, shots = self._seconds[row, column], table.best_shots[row, column]
            instances = seconds / settings.shot_seconds / table.runs[row] / (settings.instance_cost + shots)
            plan = f" ({cells.count(instances)} × {cells.count(shots)})"
            return cells.duration(seconds) + plan * bool(np.isfinite(seconds))

        return self._listing(
            [*methods], {row: [cost(row, c) for c in methods.values()] for row in self._rows}
        )

    @property
    def instances(self) -> Listing:
        table = self.table
        needed = headline.meaningful(table, table.instances_needed)
        rows = {row: [cells.figures(table.gamma[row]), *map(cells.count, needed[row])] for row in self._rows}
        return self._listing(["whole γ", *table.method], rows)

    @property
    def costliest_terms(self) -> Listing:
        terms, groups = self.terms, {}
        for own in headline.deepest_terms(self.table, terms):
            largest = own.rows[np.argsort(-terms.share[own.rows], kind="stable")[:_MOST_TERMS]]
            groups[f"{own.title}: {len(largest)} of {len(own.rows):,} terms, with {own.method}"] = [
                Row(
                    [
                        headline.short(terms.pauli[row], 24),
                        f"{np.nan_to_num(terms.share[row]):z.1%}",
                        cells.figures(terms.gamma[row]),
                        cells.measured(terms.value[row], terms.stderr[row]),
                    ]
                )
                for row in largest
            ]
        return Listing(["term", "share", "γ", "value"], groups)

    def _value_cells(self, row: int) -> dict[str, str]:
        table = self.table
        return {
            m: cells.measured(self._values[row, c], table.stderr[row, c]) for m, c in self._methods.items()
        } | {
            "exact": cells.beside(table.exact[row], table.stderr[row, self._column]),
            "raw": cells.measured(table.noisy[row], table.noisy_stderr[row]),
            "noise shift": cells.figures(round(self._shift[row], 12), 2),
            "bias bound": cells.bound(table.bias_bound[row]) if table.bias_bound.any() else cells.UNKNOWN,
        }

    def _listing(self, header: list[str], numbers: dict[int, list[str]], *, marks: bool = False) -> Listing:
        table, groups = self.table, dict[str, list[Row]]()
        for (basis, observable), rows in table.series().items():
            for row in filter(numbers.__contains__, rows):
                marked = (self._is_off[row], self._simulated[row] == 1) if marks else ()
                own = Row([str(table.n_trot[row]), *numbers[row]], table.warning[row], *marked)
                groups.setdefault(f"{observable}, {basis}", []).append(own)
        return Listing(["steps", *header], groups)

    def _by_depths(self, texts: np.ndarray) -> dict[str, str]:
        """Each distinct text, with the depths at which it was given."""
        return {
            text: ", ".join(map(str, np.unique(self.table.n_trot[texts == text])))
            for text in dict.fromkeys(filter(None, texts.tolist()))
        }

    @property
    def _rows(self) -> range:
        return range(min(self.count, _MOST_ROWS))

    @cached_property
    def _methods(self) -> dict[str, int]:
        return headline.leading(self.table)

    @property
    def _column(self) -> int:
        return next(iter(self._methods.values()))

    @cached_property
    def _values(self) -> np.ndarray:
        return headline.meaningful(self.table, self.table.value)

    @cached_property
    def _seconds(self) -> np.ndarray:
        return headline.meaningful(self.table, self.table.seconds)

    @cached_property
    def _shift(self) -> np.ndarray:
        return headline.noise_shift(self.table)

    @cached_property
    def _simulated(self) -> np.ndarray:
        return self.table.fully_simulated.max(axis=1)

    @cached_property
    def _is_off(self) -> np.ndarray:
        """Over 3 standard errors from the exact value, beyond what the bias bound allows."""
        table, value = self.table, self._values[:, self._column]
        allowed = np.clip(value, table.exact - table.bias_bound, table.exact + table.bias_bound)
        return np.abs(studentized(value, table.stderr[:, self._column] ** 2, allowed, np.zeros(1))) > 3
