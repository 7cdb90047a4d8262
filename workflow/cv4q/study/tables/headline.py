"""Which of a study's results come first."""

from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.statistics.diagnostics import CONE_METHODS
from cv4q.study.methods import PREFERRED
from cv4q.study.tables.estimates import Estimates, TermTable

_MOST_MAPS = 3


class Deepest(NamedTuple):
    """One observable's terms at its greatest depth."""

    title: str
    method: str
    rows: Integers  # of the table of terms


def of_experiment(table: Estimates, name: str) -> Estimates:
    rows = table.experiment == name
    return Estimates(**{key: own if key == "method" else own[rows] for key, own in vars(table).items()})


def leading(table: Estimates) -> dict[str, int]:
    """The method whose values are quoted, and `lightcone` beside the surrogate; each with its column."""
    methods = table.method.tolist()
    ranked = [name for name in PREFERRED if name in methods]
    return {name: methods.index(name) for name in ranked if name in (ranked[0], "lightcone")}


def meaningful(table: Estimates, numbers: Floats) -> Floats:
    """`numbers[task, method]`, but NaN for a method that bears a whole γ too large to mean anything."""
    return np.where(
        np.isnan(table.basic_stderr)[:, None] & ~np.isin(table.method, CONE_METHODS), np.nan, numbers
    )


def noise_shift(table: Estimates) -> Floats:
    """[task]. Only the surrogate can tell it, but it moves every method's value alike."""
    return np.fmax.reduce(table.noise_shift, axis=1)


def deepest_terms(table: Estimates, terms: TermTable) -> list[Deepest]:
    """Of one experiment's few observables, or of the first of many. `terms` may have other experiments."""
    method, found = next(iter(leading(table))), []
    own = np.flatnonzero((terms.method == method) & (terms.experiment == table.experiment[0]))
    bases, observables, depths = terms.basis[own], terms.observable[own], terms.n_trot[own]
    for (basis, observable), tasks in table.series().items() if len(own) else ():
        depth = table.n_trot[tasks[-1]]
        if len(rows := own[(bases == basis) & (observables == observable) & (depths == depth)]):
            title = f"{short(series_name(basis, observable), 30)}, after {depth} step{'s' * int(depth != 1)}"
            found.append(Deepest(title, method, rows))
    return found if len(found) <= _MOST_MAPS else found[:1]


def series_name(basis: str, observable: str) -> str:
    """A basis with a letter for each of many qubits is cut short."""
    return f"{observable}, {short(basis, 16)}"


def short(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"
