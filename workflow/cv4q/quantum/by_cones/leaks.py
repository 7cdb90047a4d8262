"""Tests whether results depend on insertions outside their light cones, which would bias the cone methods.

Such insertions are independent of the result, and their number has a known distribution. The tests set that
number against the result without any weight, so they keep their power however large the whole γ is. They
count the insertions beside the cone, where crosstalk would show, and those anywhere outside it, where the
result of another qubit would.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.plausibility import ALARM
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

_SUSPICIOUS = 5.0  # standard errors
_TILTS = np.sqrt(2 * ALARM) * np.array([-1.0, -0.4, 0.4, 1.0])


class Surroundings:
    """The sites on the qubits that some sites act on."""

    def __init__(self, supports: Sequence[tuple[int, ...]], kinds: Integers) -> None:
        """`supports[kinds[site]]` are a site's qubits."""
        self._supports, self._kinds = supports, kinds
        self._sites = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        self._on: dict[int, list[int]] = defaultdict(list)
        for kind, qubits in enumerate(supports):
            for qubit in qubits:
                self._on[qubit].append(kind)

    def around(self, sites: Integers, qubits: Iterable[int]) -> Integers:
        """These sites, and all others on their qubits or on the given ones."""
        touched = {qubit for kind in np.unique(self._kinds[sites]) for qubit in self._supports[kind]}
        kinds = {kind for qubit in touched.union(qubits) for kind in self._on[qubit]}
        return np.concatenate([sites[:0], *(self._sites[kind] for kind in sorted(kinds))])


class WholeWeight(NamedTuple):
    """The weight of all sites, which assumes no light cone, for the terms that leak."""

    is_used: Booleans  # [term]
    weights: Floats  # [instance]
    rms: float


def leak_diagnostic(terms: str = "", *, is_lost: bool = False) -> Diagnostic:
    """Return the doubt about these terms, named as in a sentence, or else about a whole observable."""
    finding = "The observable's results depend on insertions outside its light cone"
    finding += f", in {terms}." if terms else "."
    if is_lost:
        finding += (
            " The whole circuit's weight is too large to use instead, so those results count as not "
            "measured, and the error bar says so."
        )
    else:
        finding += " So those results were given the whole circuit's weight, which assumes no cone."
    remedy = (
        "Check that bit i is qubit i, that the results are of this circuit and observable, and that the "
        "device's noise is twirled."
    )
    return Diagnostic(DiagnosticKind.LEAK, finding, remedy)


class LeakTest:
    """Gathers the evidence of an observable's groups of terms."""

    def __init__(self, instances: int, groups: int) -> None:
        self._limit = ALARM + np.log(2 * len(_TILTS) * max(groups, 1))  # for the evidence of one group
        self._is_leaking: list[Booleans] = []
        self._sums = np.zeros((2, instances))  # over the groups that show no leak on their own

    def add(self, results: Floats, clean: Booleans, counts: Floats, expected: Floats) -> None:
        """Some groups' results, [instance, group]; the insertions near and anywhere outside their cones,
        [2, instance, group]; and the means of those numbers, [2, group].

        `clean` marks the results that have shots, and no insertion in the cone. They differ by shot noise
        alone, so a leak shows best in those.
        """
        mean = (results * clean).sum(axis=0) / np.maximum(clean.sum(axis=0), 1)
        a = (results - mean) * clean
        size = np.sqrt((a * a).sum(axis=0))
        a = a / np.where(size > 1e-9 * np.abs(results).max(axis=0), size, np.inf)
        expected = np.maximum(expected, 0)[:, None]
        # A count N of mean Λ has E[exp(t·N)] ≤ exp(Λ·(exp(t) − 1)), so each ratio here has a mean up to 1.
        scaled = a / np.sqrt(np.maximum(expected, 1 / len(a)))
        is_leaking = np.zeros(results.shape[1], dtype=bool)
        for tilt in _TILTS:
            t = np.minimum(tilt * scaled, 2)
            is_leaking |= (t * counts - expected * np.expm1(t)).sum(axis=1).max(axis=0) > self._limit
        self._is_leaking.append(is_leaking)
        # A leak in many terms is weak in each. Insertions scramble, so it moves all of them towards 0.
        self._sums += (np.sign(mean) * ~is_leaking * scaled * (counts - expected)).sum(axis=2)

    def leaking_groups(self) -> list[Booleans]:
        """Return for each call of `add` which of its groups leak. All do if the leak shows only in their sum.

        On sound data any does about twice in a million samples.
        """
        if self._sums.shape[1] < MIN_INSTANCES:
            return [np.zeros_like(is_leaking) for is_leaking in self._is_leaking]
        together = np.abs(self._sums.sum(axis=1)) > _SUSPICIOUS * np.sqrt((self._sums**2).sum(axis=1))
        return [is_leaking | together.any() for is_leaking in self._is_leaking]
