"""Fits the change of every rate to the checks, and says how well any function of those changes is known.

A reading has the mean exp(−2 Σ rate), over all that flips its path. Each round takes one Gauss–Newton step,
and then adapts the prior's widths and the readings' scatter. Most combinations of rates stay unknown; the
prior's width in those is part of every error.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats, sums_by
from cv4q.quantum.checks.prior import Prior
from cv4q.quantum.checks.readings import Readings
from cv4q.quantum.checks.ridge import Ordering, Ridge
from cv4q.quantum.checks.unknowns import Unknowns

_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 12
_SETTLED = 1.0  # standard errors by which the last round may move all of a term's readings together
_PROBES = 8  # random readings, whose fit shows how far each mode and each path is decided by the data
_MOST_LEVERAGE = 0.75
_LARGEST_FACTOR = 2**25  # numbers
_ODD_SHOTS = 1.0  # that a path is thought to have had, even if it showed none
_MOST_GROWTH = 20.0  # of a path's logarithm, which keeps a trial step finite


class FitErrors(NamedTuple):
    """How far each independent source of error moves each target, as tables [target, source]."""

    of_checks: Floats  # one source for each check, and then each common mode
    of_prior: sparse.csr_array  # what the checks leave open
    floors: Floats  # [target] what is added where the checks show less spread than their shots must have
    of_calibration: Floats | None  # one for each randomization, with the sign of `TermMeans.shared_errors`
    expected: (
        Floats  # [target, 2] the variance that it expects of the checks: of their shots alone, and whole
    )

    @property
    def variances(self) -> Floats:
        """Without the calibration's."""
        return (self.of_checks**2).sum(axis=1) + (self.of_prior * self.of_prior).sum(axis=1) + self.floors**2


@dataclass(frozen=True)
class _Linearised:
    """The fit near one point, in units of the prior's widths and of the paths' standard errors."""

    local: sparse.csr_array  # [path, local mode]
    common: Floats  # [path, common mode]
    ridge: Ridge
    absorbed: Floats  # [local mode, common mode] how far the first stand in for the second
    precision: Floats  # [common mode, common mode] that is then left

    def solve(self, local: Floats, common: Floats) -> tuple[Floats, Floats]:
        """The normal equations for both kinds of mode, each [mode, side]."""
        found: Floats = np.linalg.inv(self.precision) @ (common - self.absorbed.T @ local)
        return self.ridge.solve(local) - self.absorbed @ found, found


class DeviceFit:
    """`change[unknown]` is the device's rate less the model's. Without readings it is the believed one."""

    def __init__(self, unknowns: Unknowns, readings: Readings) -> None:
        self.readings, self._believed_rates = readings, unknowns.believed
        self.change = unknowns.believed - unknowns.modelled
        if not readings.count:
            return
        self._prior = Prior.first(unknowns, is_calibrated=readings.relative_errors is not None)
        self._take(readings)
        if self._ordering.size > _LARGEST_FACTOR:  # as with terms that reach across a thousand qubits
            self._take(readings.on_commonest_paths(math.isqrt(_LARGEST_FACTOR)))
        local, common = self._run()
        self.change += self._prior.local @ local + self._prior.common @ common

    @property
    def dampings(self) -> Floats:
        """[path] what the change leaves of it."""
        return np.exp(np.minimum(-2 * (self.readings.flips @ self.change), _MOST_GROWTH))

    @property
    def shot_variances(self) -> Floats:
        """[reading] what the shots and the readout's twirl explain."""
        return self._variances(self.expected)

    def errors(self, slopes: sparse.csr_array) -> FitErrors:
        """Of targets with these slopes [target, unknown]. The fit must have readings.

        The checks' spread holds the misfit and the correlations within a check, whatever their cause.
        """
        readings, prior, at = self.readings, self._prior, self._linearised
        local = (slopes @ prior.local * prior.local_widths).tocsr()
        of_prior = at.ridge.solve_local(local)
        pulls = of_prior @ at.local.T  # [target, path]
        gains = self._weights / np.sqrt(self._by_path(self._weights))[self._paths]  # [reading]

        def summed(values: Floats, groups: np.ndarray, count: int) -> sparse.csr_array:
            return pulls @ sparse.csr_array((gains * values, (self._paths, groups)), (pulls.shape[1], count))

        of_checks = summed(self._residuals(), readings.checks, readings.count).toarray()
        # Checks that happen to agree, as under weak noise, do not show that the next would.
        expected = (pulls * pulls) @ np.c_[self._shot_shares, np.ones(pulls.shape[1])]
        floors = np.sqrt(np.maximum(expected[:, 1] / 2 - (of_checks**2).sum(axis=1), 0))
        common = slopes @ prior.common * prior.common_widths - local @ at.absorbed
        of_common = np.linalg.solve(np.linalg.cholesky(at.precision), common.T).T
        of_calibration = None
        if (relative := readings.relative_errors) is not None:
            of_calibration = summed(readings.values, readings.terms, len(relative)) @ relative
        return FitErrors(np.hstack([of_checks, of_common]), of_prior, floors, of_calibration, expected)

    @cached_property
    def _shot_shares(self) -> Floats:
        """[path] of the variance by which it is weighed."""
        of_shots = self.shot_variances - self.readings.twirl_variances[self.readings.terms]
        return np.minimum(self._by_path(self._weights**2 * of_shots) / self._by_path(self._weights), 1)

    def _take(self, readings: Readings) -> None:
        self.readings = readings
        read, self._paths = np.unique(readings.paths, return_inverse=True)  # [reading] among those read
        flips = -2 * readings.flips[read]
        # The logarithm of each path's mean, and its slopes by the modes
        self._believed = flips @ self._believed_rates
        self._local, self._common = flips @ self._prior.local, flips @ self._prior.common
        self._ordering = Ordering(self._local, self._prior.places)
        self._scatter, self._leverages = 0.0, np.zeros(len(read))

    def _run(self) -> tuple[Floats, Floats]:
        """The modes, in units of their first widths."""
        rng, readings = np.random.default_rng(0), self.readings
        local, common = np.zeros(self._local.shape[1]), np.zeros(self._common.shape[1])
        seen = np.zeros(len(local))
        self.expected = self._means(local, common)[self._paths]  # [reading]
        for number in range(_MOST_ROUNDS):
            self._weights = self._weigh(common)
            totals, means = self._by_path(self._weights), self._means(local, common)
            observed = self._by_path(self._weights * readings.values) / totals
            self._linearised = at = self._linearise(np.sqrt(totals) * means)
            widths = self._prior.local_widths, self._prior.common_widths
            probes = rng.choice([-1.0, 1.0], (len(totals), _PROBES))
            sides = np.c_[np.sqrt(totals) * (observed - means), probes]
            pulls, of_common = at.local.T @ sides, at.common.T @ sides
            pulls[:, 0] -= local / widths[0]
            of_common[:, 0] -= common / widths[1]
            steps, common_steps = at.solve(pulls, of_common)
            local, common = self._descend(
                (local, common), (steps[:, 0] * widths[0], common_steps[:, 0] * widths[1]), observed, totals
            )
            before, self.expected = self.expected, self._means(local, common)[self._paths]

            newest = 1 / min(number + 1, 2)
            seen += newest * ((steps * pulls)[:, 1:].mean(axis=1) - seen)
            fitted = at.local @ steps[:, 1:] + at.common @ common_steps[:, 1:]
            self._leverages += newest * ((fitted * probes).mean(axis=1) - self._leverages)
            moved = np.bincount(readings.terms, self._weights * (self.expected - before) ** 2)
            if number + 1 == _MOST_ROUNDS or (
                number + 1 >= _FEWEST_ROUNDS and moved.max(initial=0) < _SETTLED**2
            ):
                break
            self._prior = self._prior.updated(local / widths[0], common / widths[1], seen)
            self._scatter = self._measured_scatter()
        return local, common

    def _linearise(self, scales: Floats) -> _Linearised:
        """`scales[path]` is its mean over its standard error."""
        prior, pattern = self._prior, self._local
        data = pattern.data * np.repeat(scales, np.diff(pattern.indptr)) * prior.local_widths[pattern.indices]
        local = sparse.csr_array((data, pattern.indices, pattern.indptr), pattern.shape, copy=True)
        common, ridge = self._common * scales[:, None] * prior.common_widths, Ridge(local, self._ordering)
        absorbed = ridge.solve(local.T @ common)
        left = common - local @ absorbed
        precision = np.eye(common.shape[1]) + left.T @ left + absorbed.T @ absorbed
        return _Linearised(local, common, ridge, absorbed, precision)

    def _descend(
        self, start: tuple[Floats, Floats], step: tuple[Floats, Floats], observed: Floats, totals: Floats
    ) -> tuple[Floats, Floats]:
        """The whole step, or as much of it as does not make the fit worse."""
        widths = np.r_[self._prior.local_widths, self._prior.common_widths]

        def cost(modes: tuple[Floats, Floats]) -> float:
            return totals @ (observed - self._means(*modes)) ** 2 + np.sum((np.r_[modes] / widths) ** 2)

        so_far = cost(start)
        trials = ((start[0] + step[0] / 2**n, start[1] + step[1] / 2**n) for n in range(30))
        return next((trial for trial in trials if cost(trial) <= so_far), start)

    def _variances(self, means: Floats) -> Floats:
        readings = self.readings
        factors, least = readings.factors[readings.terms], 4 * _ODD_SHOTS / self._by_path(readings.shots)
        of_one = np.maximum(1 - (factors * means) ** 2, least[self._paths])
        return of_one / (readings.shots * factors**2) + readings.twirl_variances[readings.terms]

    def _weigh(self, common: Floats) -> Floats:
        """[reading] by its variance at a mean that follows its term, but not its own path.

        Otherwise readings that are high by chance would weigh more, which would bias all terms alike.
        """
        terms, stiff = self.readings.terms, self._means(np.zeros(self._local.shape[1]), common)[self._paths]
        means = (
            stiff * (np.bincount(terms, self.expected) / np.maximum(np.bincount(terms, stiff), 1e-300))[terms]
        )
        return 1 / (self._variances(means) + self._scatter * means**2)

    def _measured_scatter(self) -> float:
        """The variance of a reading beyond its shots', as a share of its squared mean."""
        weights = (self._weights * self.expected) ** 2
        excess = weights @ (self._residuals() ** 2 - self.shot_variances)
        return float(np.clip(excess / (weights @ self.expected**2 or 1), 0, 1))

    def _residuals(self) -> Floats:
        """[reading] made up for how far the fit has followed each one."""
        own = self._weights / self._by_path(self._weights)[self._paths]
        leverages = np.clip(self._leverages[self._paths] * own, 0, _MOST_LEVERAGE)
        return (self.readings.values - self.expected) / np.sqrt(1 - leverages)

    def _means(self, local: Floats, common: Floats) -> Floats:
        return np.exp(np.minimum(self._believed + self._local @ local + self._common @ common, _MOST_GROWTH))

    def _by_path(self, values: Floats) -> Floats:
        return sums_by(self._paths, values, len(self._believed))
