"""Fits the change of every rate to the checks, and says how well any function of those changes is known.

The *unknowns* are the device's noise rates, and the *change* is those rates less the noise model's. A
*reading* is what one term measured in one check, a Clifford copy of the circuit, scaled to be 1 without
noise. The term follows one Pauli *path* through the check, and the reading has the mean exp(−2 Σ rate), over
all errors that flip that path.

The change is a sum of the prior's *modes*: many sparse *local* ones, and a few dense *common* ones that move
the whole device. Each iteration takes one Gauss–Newton step in the modes. It then adapts the prior's widths,
and the *scatter*, which is how far readings vary beyond their shot noise. Most combinations of rates stay
unknown, and the prior's width in those is part of every error.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats, Integers, sums_by
from cv4q.quantum.checks.prior import Prior
from cv4q.quantum.checks.readings import Readings
from cv4q.quantum.checks.ridge import Ordering, Ridge
from cv4q.quantum.checks.unknowns import Unknowns

# `benchmarks/run checks_coverage` measures the error bars that the next six values give, and `checks_time`
# their cost. Neither compares other values.
# The widths and the scatter adapt only between iterations, so a few are needed even if the steps are small.
_MIN_ITERATIONS = 4
_MAX_ITERATIONS = 12
# The fit has settled once a step moves no term's readings, taken together, by this many standard errors.
_SETTLED_ERRORS = 1.0
# Fitting this many sets of random readings shows how far the data decide each mode and each path. The exact
# answer would take a dense inverse.
_PROBES = 8
# A leverage from the probes is noisy, and may reach 1. This limit lets it at most double a residual.
_MAX_LEVERAGE = 0.75
# A path counts as having had this many wrong shots even if it showed none, so that its variance is not 0.
_MIN_WRONG_SHOTS = 1.0

_MAX_FACTOR_SIZE = 2**25  # entries of the Cholesky factor, which then takes 256 MiB
_MAX_LOG_MEAN = 20.0  # keeps a path's mean finite in a trial step that overshoots
_MAX_HALVINGS = 30  # of a step that makes the fit worse; it is then a billionth of its length


class FitErrors(NamedTuple):
    """How far each independent source of error moves each *target*, a linear function of the change."""

    from_checks: Floats  # [target, source] the sources are the checks, and then the common modes
    from_prior: sparse.csr_array  # [target, local mode] what the checks leave open
    floors: Floats  # [target] what is added where the checks show less spread than they must have
    # [target, randomization], with the sign of `TermMeans.shared_errors`; None without a calibration
    from_calibration: Floats | None
    # [target, 2] the variance that the fit expects from the checks: from their shots alone, and in all
    expected_variances: Floats

    @property
    def variances(self) -> Floats:
        """Each target's variance from all sources but the calibration."""
        prior_variances = (self.from_prior * self.from_prior).sum(axis=1)
        return (self.from_checks**2).sum(axis=1) + prior_variances + self.floors**2


class _Modes(NamedTuple):
    """A number for each mode of the prior, or a row of numbers."""

    local: Floats  # [local mode, ...]
    common: Floats  # [common mode, ...]


@dataclass(frozen=True)
class _LinearFit:
    """The fit near one point, in units of the prior's widths and of the paths' standard errors.

    The local modes are eliminated first, which leaves a small dense system for the common ones.
    """

    local_slopes: sparse.csr_array  # [path, local mode]
    common_slopes: Floats  # [path, common mode]
    ridge: Ridge  # solves for the local modes alone
    absorbed: Floats  # [local mode, common mode] how far the local modes can stand in for a common one
    precision: Floats  # [common mode, common mode] what is left after that: the Schur complement

    def solve(self, sides: _Modes) -> _Modes:
        """Solve the normal equations for right-hand sides [mode, side]."""
        common: Floats = np.linalg.inv(self.precision) @ (sides.common - self.absorbed.T @ sides.local)
        return _Modes(self.ridge.solve(sides.local) - self.absorbed @ common, common)


class DeviceFit:
    """The device's rates, as fitted to the readings. Without checks they are the believed rates.

    Attributes:
        change: [unknown] the device's rate less the model's.
        expected: [reading] its mean under the fitted rates. It is set only if there are checks.
    """

    def __init__(self, unknowns: Unknowns, readings: Readings) -> None:
        self.readings = readings
        self.change = unknowns.believed - unknowns.modelled
        if not readings.check_count:
            return
        self._believed_rates = unknowns.believed
        self._prior = Prior.initial(unknowns, is_calibrated=readings.readout_errors is not None)
        self._use_readings(readings)
        if self._ordering.factor_size > _MAX_FACTOR_SIZE:  # as with terms that reach across a thousand qubits
            self._use_readings(readings.on_commonest_paths(math.isqrt(_MAX_FACTOR_SIZE)))
        modes = self._fit_modes()
        self.change += self._prior.local_modes @ modes.local + self._prior.common_modes @ modes.common

    @property
    def dampings(self) -> Floats:
        """The share of each path that the change leaves, for all paths, read or not."""
        return np.exp(np.minimum(-2 * (self.readings.flips @ self.change), _MAX_LOG_MEAN))

    @property
    def shot_variances(self) -> Floats:
        """Each reading's variance from its shots and from the readout's twirl."""
        return self._shot_variances_at(self.expected)

    def errors(self, slopes: sparse.csr_array) -> FitErrors:
        """Return the errors of the targets with these slopes [target, unknown]. The fit must have checks.

        They come from the spread over whole checks. That holds the misfit and the correlations within a
        check, whatever their cause.
        """
        readings, prior, linear = self.readings, self._prior, self._linear_fit
        local_slopes = (slopes @ prior.local_modes * prior.local_scales).tocsr()
        from_prior = linear.ridge.solve_sparse(local_slopes)
        # How far one standard error of a path's mean moves each target, [target, path]
        path_effects = from_prior @ linear.local_slopes.T
        path_count = path_effects.shape[1]
        # How far a reading moves its path's mean, in those standard errors, [reading]
        gains = self._weights / np.sqrt(self._sum_by_path(self._weights))[self._paths]

        def effects(shifts: Floats, groups: Integers, group_count: int) -> sparse.csr_array:
            """Return how far the `shifts[reading]` within each group move each target, [target, group]."""
            by_path = sparse.csr_array((gains * shifts, (self._paths, groups)), (path_count, group_count))
            return path_effects @ by_path

        from_checks = effects(self._residuals(), readings.checks, readings.check_count).toarray()
        # Checks that happen to agree, as under weak noise, do not show that the next would. So their
        # variance is raised to at least half of the expected one.
        expected_variances = (path_effects * path_effects) @ np.c_[self._shot_shares, np.ones(path_count)]
        floors = np.sqrt(np.maximum(expected_variances[:, 1] / 2 - (from_checks**2).sum(axis=1), 0))

        common_slopes = slopes @ prior.common_modes * prior.common_scales - local_slopes @ linear.absorbed
        from_common = np.linalg.solve(np.linalg.cholesky(linear.precision), common_slopes.T).T
        from_calibration = None
        if readings.readout_errors is not None:
            term_effects = effects(readings.values, readings.terms, len(readings.readout_errors))
            from_calibration = term_effects @ readings.readout_errors
        return FitErrors(
            np.hstack([from_checks, from_common]), from_prior, floors, from_calibration, expected_variances
        )

    @cached_property
    def _shot_shares(self) -> Floats:
        """The share of each path's variance that comes from its shots alone."""
        variances = self.shot_variances - self.readings.twirl_variances[self.readings.terms]
        shares = self._sum_by_path(self._weights**2 * variances) / self._sum_by_path(self._weights)
        return np.minimum(shares, 1)

    def _use_readings(self, readings: Readings) -> None:
        """Set the fit up for these readings. From here on, [path] has only the paths that were read."""
        self.readings = readings
        read_paths, self._paths = np.unique(readings.paths, return_inverse=True)
        # The logarithm of each path's mean is linear in the rates, and so in the modes.
        rate_slopes = -2 * readings.flips[read_paths]
        self._believed_log_means = rate_slopes @ self._believed_rates
        self._local_slopes = rate_slopes @ self._prior.local_modes
        self._common_slopes = rate_slopes @ self._prior.common_modes
        self._ordering = Ordering(self._local_slopes, self._prior.places)
        self._scatter = 0.0
        self._leverages = np.zeros(len(read_paths))

    def _fit_modes(self) -> _Modes:
        """Iterate until the fit settles, and return the modes in units of their initial widths."""
        rng = np.random.default_rng(0)
        readings = self.readings
        modes = _Modes(np.zeros(self._local_slopes.shape[1]), np.zeros(self._common_slopes.shape[1]))
        determined = np.zeros(len(modes.local))  # how far the data decide each local mode, from 0 to 1
        self.expected = self._path_means(modes)[self._paths]
        for iteration in range(1, _MAX_ITERATIONS + 1):
            self._weights = self._reading_weights(modes)
            path_weights = self._sum_by_path(self._weights)
            observed = self._sum_by_path(self._weights * readings.values) / path_weights
            means = self._path_means(modes)
            self._linear_fit = linear = self._linearise(np.sqrt(path_weights) * means)

            # Column 0 has the true residuals, and gives the step. The other columns are the probes.
            local_scales, common_scales = self._prior.local_scales, self._prior.common_scales
            probes = rng.choice([-1.0, 1.0], (len(path_weights), _PROBES))
            residuals = np.c_[np.sqrt(path_weights) * (observed - means), probes]
            sides = _Modes(linear.local_slopes.T @ residuals, linear.common_slopes.T @ residuals)
            sides.local[:, 0] -= modes.local / local_scales
            sides.common[:, 0] -= modes.common / common_scales
            solution = linear.solve(sides)
            step = _Modes(solution.local[:, 0] * local_scales, solution.common[:, 0] * common_scales)
            modes = self._descend(modes, step, observed, path_weights)
            previous = self.expected
            self.expected = self._path_means(modes)[self._paths]

            # The probes estimate two diagonals. Averaging with the earlier estimates damps their noise.
            new_share = 1.0 if iteration == 1 else 0.5
            determined += new_share * ((solution.local * sides.local)[:, 1:].mean(axis=1) - determined)
            fitted_probes = (
                linear.local_slopes @ solution.local[:, 1:] + linear.common_slopes @ solution.common[:, 1:]
            )
            self._leverages += new_share * ((fitted_probes * probes).mean(axis=1) - self._leverages)

            squared_moves = np.bincount(readings.terms, self._weights * (self.expected - previous) ** 2)
            is_settled = iteration >= _MIN_ITERATIONS and squared_moves.max(initial=0) < _SETTLED_ERRORS**2
            if is_settled or iteration == _MAX_ITERATIONS:
                break  # before the widths change, since `errors` needs those of the last linear fit
            self._prior = self._prior.adapt(
                modes.local / local_scales, modes.common / common_scales, determined
            )
            self._scatter = self._estimate_scatter()
        return modes

    def _linearise(self, clarities: Floats) -> _LinearFit:
        """Return the linear fit at the point where each path's mean is `clarities[path]` standard errors."""
        prior, slopes = self._prior, self._local_slopes
        data = slopes.data * np.repeat(clarities, np.diff(slopes.indptr)) * prior.local_scales[slopes.indices]
        local = sparse.csr_array((data, slopes.indices, slopes.indptr), slopes.shape, copy=True)
        common = self._common_slopes * clarities[:, None] * prior.common_scales
        ridge = Ridge(local, self._ordering)
        absorbed = ridge.solve(local.T @ common)
        unabsorbed = common - local @ absorbed
        precision = np.eye(common.shape[1]) + unabsorbed.T @ unabsorbed + absorbed.T @ absorbed
        return _LinearFit(local, common, ridge, absorbed, precision)

    def _descend(self, start: _Modes, step: _Modes, observed: Floats, path_weights: Floats) -> _Modes:
        """Take the whole step, or halve it until it does not make the fit to `observed[path]` worse."""
        scales = np.r_[self._prior.local_scales, self._prior.common_scales]

        def cost(modes: _Modes) -> float:
            misfit = path_weights @ (observed - self._path_means(modes)) ** 2
            return misfit + np.sum((np.concatenate(modes) / scales) ** 2)

        start_cost = cost(start)
        for halvings in range(_MAX_HALVINGS):
            trial = _Modes(start.local + step.local / 2**halvings, start.common + step.common / 2**halvings)
            if cost(trial) <= start_cost:
                return trial
        return start

    def _shot_variances_at(self, means: Floats) -> Floats:
        """Return the variances from shots and the readout's twirl, if the readings have these means."""
        readings = self.readings
        factors = readings.readout_factors[readings.terms]
        path_floors = 4 * _MIN_WRONG_SHOTS / self._sum_by_path(readings.shots)
        one_shot = np.maximum(1 - (factors * means) ** 2, path_floors[self._paths])
        return one_shot / (readings.shots * factors**2) + readings.twirl_variances[readings.terms]

    def _reading_weights(self, modes: _Modes) -> Floats:
        """Return each reading's inverse variance, at a mean that follows its term but not its own path.

        Otherwise readings that are high by chance would weigh more, which would bias all terms alike.
        """
        terms = self.readings.terms
        common_means = self._path_means(_Modes(np.zeros_like(modes.local), modes.common))[self._paths]
        term_ratios = np.bincount(terms, self.expected) / np.maximum(np.bincount(terms, common_means), 1e-300)
        means = common_means * term_ratios[terms]
        return 1 / (self._shot_variances_at(means) + self._scatter * means**2)

    def _estimate_scatter(self) -> float:
        """Return the variance of a reading beyond that of its shots, as a share of its squared mean."""
        weights = (self._weights * self.expected) ** 2
        excess = weights @ (self._residuals() ** 2 - self.shot_variances)
        return float(np.clip(excess / (weights @ self.expected**2 or 1), 0, 1))

    def _residuals(self) -> Floats:
        """Return each reading's residual, enlarged to make up for how far the fit has followed it."""
        shares_of_path = self._weights / self._sum_by_path(self._weights)[self._paths]
        leverages = np.clip(self._leverages[self._paths] * shares_of_path, 0, _MAX_LEVERAGE)
        return (self.readings.values - self.expected) / np.sqrt(1 - leverages)

    def _path_means(self, modes: _Modes) -> Floats:
        log_means = (
            self._believed_log_means + self._local_slopes @ modes.local + self._common_slopes @ modes.common
        )
        return np.exp(np.minimum(log_means, _MAX_LOG_MEAN))

    def _sum_by_path(self, by_reading: Floats) -> Floats:
        return sums_by(self._paths, by_reading, len(self._believed_log_means))
