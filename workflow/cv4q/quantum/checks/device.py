"""What one set of measurements says of the device. The instances' own shots play no part in it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cv4q.arrays import Booleans, Floats, sums_by
from cv4q.quantum.checks.diagnostics import lost, unexplained, unseen
from cv4q.quantum.checks.fit import DeviceFit
from cv4q.quantum.checks.misfit import unexplained_shares
from cv4q.quantum.checks.readings import read_checks
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.statistics.result import Departure

LEAST_SIGNAL = 0.25  # under which a term is lost
_FEWEST_READINGS, _LEAST_CLARITY = 3, 5.0  # of a term that is seen; the second in standard errors from 0


class CheckedDevice:
    """Without checks it is the device that `unknowns` believe in. [term] runs through `numbers`."""

    def __init__(self, unknowns: Unknowns, measurements: Measurements, asked: Sequence[Pauli]) -> None:
        self._unknowns, readings = unknowns, read_checks(unknowns, measurements, asked)
        self._asked = asked
        self.fit, self.numbers = DeviceFit(unknowns, readings), readings.numbers
        self.checks = measurements.check_counts
        paths = (readings.taken * self.fit.dampings).tocsr()
        self.signals: Floats = paths.sum(axis=1)  # [term] what the change leaves of its paths, on average
        self.signal_slopes = -2 * paths @ readings.flips  # [term, unknown]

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
    def visibility(self) -> Floats:
        """[term, 2] in how many checks it was certain, and its squared clarity there."""
        terms, count = self.fit.readings.terms, len(self.numbers)
        clarities = sums_by(terms, self.fit.expected**2 / self.fit.shot_variances, count)
        return np.c_[np.bincount(terms, minlength=count), clarities]

    @cached_property
    def is_unseen(self) -> Booleans:
        """[term] whether it was certain in too few checks, or the noise leaves too little of it in them."""
        if not self.checks:
            return np.zeros(len(self.numbers), dtype=bool)
        readings, clarities = self.visibility.T
        return ((readings < _FEWEST_READINGS) | (clarities < _LEAST_CLARITY**2)) & ~self.is_unreadable

    @cached_property
    def is_lost(self) -> Booleans:
        """[term] whether the checks show that too little of it is left."""
        return (self.signals < LEAST_SIGNAL) & ~self.is_unreadable

    @property
    def is_unreadable(self) -> Booleans:
        """[term] whether the readout has lost it. It then has no readings, and its error bar already."""
        return self.fit.readings.factors == 0

    @cached_property
    def troubles(self) -> list[tuple[Booleans, Diagnostic]]:
        """For each kind, the terms that have it, and one doubt that names all that were asked for."""
        kinds = {lost: self.is_lost, unseen: self.is_unseen, unexplained: self.misfits > 0}
        found = []
        for diagnostic, has_it in kinds.items():
            has_it = has_it if diagnostic is lost else has_it & ~self.is_lost
            found.append((has_it, diagnostic([term for term in self._asked if has_it[self.numbers[term]]])))
        return found

    @cached_property
    def misfits(self) -> Floats:
        """[term] the share of its readings' size that no local Pauli noise explains; mostly 0."""
        if not self.checks:
            return np.zeros(len(self.numbers))
        return unexplained_shares(self.fit) * ~self.is_unreadable
