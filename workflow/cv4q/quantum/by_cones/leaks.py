"""Tests for *leaks*: results that depend on insertions outside their light cones, and bias the cone methods.

Without a leak such insertions are independent of the result, and their number has a known distribution. The
tests set that number against the result without any weight, so they keep their power however large the whole
γ is. They count the insertions beside the cone, where crosstalk would show, and those anywhere outside it,
where the result of another qubit would. A *group* is a set of terms that share one cone and its weight.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.plausibility import ALARM
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

_SUSPICIOUS = 5.0  # standard errors, for the test of all groups together
# A Chernoff bound is tried at each of these slopes, for leaks of both signs and of two sizes.
_TILTS = np.sqrt(2 * ALARM) * np.array([-1.0, -0.4, 0.4, 1.0])


class Surroundings:
    """Finds the sites beside a light cone: those that share a qubit with a site in it."""

    def __init__(self, supports: Sequence[tuple[int, ...]], kinds: Integers) -> None:
        """Sites of one kind act on the same qubits: `supports[kinds[site]]` are a site's qubits."""
        self._supports, self._kinds = supports, kinds
        self._sites_by_kind = np.split(np.argsort(kinds, kind="stable"), np.cumsum(np.bincount(kinds))[:-1])
        self._kinds_by_qubit: dict[int, list[int]] = defaultdict(list)
        for kind, qubits in enumerate(supports):
            for qubit in qubits:
                self._kinds_by_qubit[qubit].append(kind)

    def around(self, sites: Integers, qubits: Iterable[int]) -> Integers:
        """Return these sites, and all others on their qubits or on the given ones."""
        touched = {qubit for kind in np.unique(self._kinds[sites]) for qubit in self._supports[kind]}
        kinds = {kind for qubit in touched.union(qubits) for kind in self._kinds_by_qubit[qubit]}
        return np.concatenate([sites[:0], *(self._sites_by_kind[kind] for kind in sorted(kinds))])


class WholeWeight(NamedTuple):
    """The weight of all sites, which assumes no light cone, for the terms that leak."""

    is_used: Booleans  # [term] whether the term takes this weight
    weights: Floats  # [instance]
    rms: float


def leak_diagnostic(terms: str = "", *, is_lost: bool = False) -> Diagnostic:
    """Return the diagnostic of a leak in these terms, named as in a sentence, or else in a whole observable.

    `is_lost` says that the whole weight is too large to replace the cone's.
    """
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
    """Tests an observable's groups of terms for leaks: each group alone, and then all of them together."""

    def __init__(self, instances: int, groups: int) -> None:
        self._limit = ALARM + np.log(2 * len(_TILTS) * max(groups, 1))  # for the evidence of one group
        self._is_leaking: list[Booleans] = []
        # [2, instance] signs of a leak, added up over the groups that show none on their own
        self._sums = np.zeros((2, instances))

    def add(self, results: Floats, clean: Booleans, counts: Floats, expected: Floats) -> None:
        """Test some more groups.

        Args:
            results: Each group's unweighted result, [instance, group].
            clean: Whether a result has shots, and no insertion in its cone, [instance, group]. Such results
                differ by shot noise alone, so a leak shows best in them.
            counts: The insertions beside each cone, and then those anywhere outside it, [2, instance, group].
            expected: The means of those numbers, [2, group].
        """
        mean = (results * clean).sum(axis=0) / np.maximum(clean.sum(axis=0), 1)
        deviations = (results - mean) * clean
        norms = np.sqrt((deviations * deviations).sum(axis=0))
        varies = norms > 1e-9 * np.abs(results).max(axis=0)
        deviations = deviations / np.where(varies, norms, np.inf)
        expected = np.maximum(expected, 0)[:, None]
        scaled = deviations / np.sqrt(np.maximum(expected, 1 / len(deviations)))

        # A count N of mean Λ has E[exp(t·N)] ≤ exp(Λ·(exp(t) − 1)), so each ratio here has a mean up to 1.
        is_leaking = np.zeros(results.shape[1], dtype=bool)
        for tilt in _TILTS:
            t = np.minimum(tilt * scaled, 2)
            log_ratios = (t * counts - expected * np.expm1(t)).sum(axis=1)
            is_leaking |= log_ratios.max(axis=0) > self._limit
        self._is_leaking.append(is_leaking)

        # A leak in many terms is weak in each. Insertions scramble, so it moves all of them towards 0.
        directions = np.where(is_leaking, 0, np.sign(mean))
        self._sums += (directions * scaled * (counts - expected)).sum(axis=2)

    def leaking_groups(self) -> list[Booleans]:
        """Return for each call of `add` which of its groups leak. All do if the leak shows only in their sum.

        On sound data any does about twice in a million samples.
        """
        if self._sums.shape[1] < MIN_INSTANCES:
            return [np.zeros_like(is_leaking) for is_leaking in self._is_leaking]
        errors = np.sqrt((self._sums**2).sum(axis=1))
        leak_together = (np.abs(self._sums.sum(axis=1)) > _SUSPICIOUS * errors).any()
        return [is_leaking | leak_together for is_leaking in self._is_leaking]
