"""What one set of measurements says of the device. The instances' own shots play no part in it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cv4q.arrays import Booleans, Floats, sums_by
from cv4q.quantum.checks.fit import DeviceFit
from cv4q.quantum.checks.readings import read_checks
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.result import Departure

_FEWEST_READINGS, _LEAST_CLARITY = 3, 5.0  # of a term that is seen; the second in standard errors from 0
# Twirled gates that are not quite Pauli noise, and drift, scatter the readings by so much of their mean.
_HARMLESS_SCATTER = 0.1
_ALARM = 12.0  # the log of the evidence against the fit


class CheckedDevice:
    """Without checks it is the device that `unknowns` believe in. [term] runs through `numbers`."""

    def __init__(self, unknowns: Unknowns, measurements: Measurements, asked: Sequence[Pauli]) -> None:
        self._unknowns, self._readings = unknowns, read_checks(unknowns, measurements, asked)
        self.fit, self.numbers = DeviceFit(unknowns, self._readings), self._readings.numbers
        # Of each basis, those that kept a shot
        self.checks = [int(np.count_nonzero(checks.shots.totals)) for checks in measurements.checks.values()]
        paths = (self._readings.taken * self.fit.dampings).tocsr()
        self.signals: Floats = paths.sum(axis=1)  # [term] what the change leaves of its paths, on average
        self.signal_slopes = -2 * paths @ self._readings.flips  # [term, unknown]

    @cached_property
    def departures(self) -> tuple[Departure, ...]:
        unknowns, used = self._unknowns, self._unknowns.circuit.used
        totals = (unknowns.shares * unknowns.uses[:, None]).T.tocsr()[used]  # [qubit, unknown]
        errors = np.sqrt(self.fit.errors(totals).variances) if self.checks and used else np.zeros(len(used))
        columns = (
            column.tolist() for column in (totals @ unknowns.modelled, totals @ self.fit.change, errors)
        )
        return tuple(map(Departure, used, *columns))

    @cached_property
    def is_unseen(self) -> Booleans:
        """[term] whether it was certain in too few checks, or the noise leaves too little of it in them."""
        terms, count = self._readings.terms, len(self.numbers)
        if not self.checks:
            return np.zeros(count, dtype=bool)
        clarity = np.sqrt(sums_by(terms, self.fit.expected**2 / self.fit.shot_variances, count))
        return (np.bincount(terms, minlength=count) < _FEWEST_READINGS) | (clarity < _LEAST_CLARITY)

    @cached_property
    def misfits(self) -> Floats:
        """[term] by what share of their size its paths miss the fit, if that is beyond chance; else 0."""
        readings, fit, count = self._readings, self.fit, len(self.numbers)
        if not self.checks:
            return np.zeros(count)
        _, firsts, paths, repeats = np.unique(readings.paths, True, True, True)

        def by_path(values: Floats) -> Floats:
            return sums_by(paths, values, len(repeats)) / repeats

        def by_term(values: Floats) -> Floats:
            return sums_by(readings.terms[firsts], values, count)

        # Where few shots go wrong, one more of them is no surprise.
        odd_shot = 2 / (readings.shots * readings.factors[readings.terms])
        allowed = (
            by_path(fit.shot_variances + odd_shot**2 + (_HARMLESS_SCATTER * fit.expected) ** 2) / repeats
        )
        squares = by_path(readings.values - fit.expected) ** 2
        # Chernoff's bound on a sum of squares, for each term and then for all together.
        sums, sizes = (np.r_[by_term(v), v.sum()] for v in (squares / allowed, np.ones(len(repeats))))
        excess = np.maximum(sums / np.maximum(sizes, 1), 1)
        is_off = sizes * (excess - 1 - np.log(excess)) / 2 > _ALARM + np.log(count)
        missed, whole = (by_term(repeats * v) for v in (squares - allowed, by_path(fit.expected) ** 2))
        return np.sqrt(np.clip(missed, 0, whole) / np.maximum(whole, 1e-300)) * (is_off[:-1] | is_off[-1])
