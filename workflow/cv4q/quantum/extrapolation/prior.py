"""Extrapolates to zero noise what the surrogate leaves of a value that was measured at several noise gains.

A noisy value is a sum over Pauli paths, and noise leaves exp(−x) of a path whose *damping* is x. The
surrogate holds the largest paths, so the *residual*, the measured value less the surrogate's, is the sum of
those that it dropped. This module has a prior for that sum, and returns the posterior at the damping 0.

The prior has two parts:

- A coherent part, whose paths have one sign. Its size is free, so the shots alone decide how large the
  residual is, and the result stays a measurement.
- A part whose paths have random signs, which bends the curve. Its size is unknown, but near that of the
  residual and of the surrogate's last changes.

In both, the paths' dampings follow a gamma distribution around those of the paths that the surrogate added
last. How far the dropped paths differ from those is the same question for all terms of a circuit. The terms
therefore share a grid of *scenarios*, which gives the part of the bias that does not average out in a sum.

The constants were tuned on the circuits of `benchmarks/run deep deep_wide`, with seeds of their own.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers, row_blocks

# The logarithm of the dropped paths' damping over that of the paths added last: its centre and its width.
_LONGER, _LONGER_WIDTH = 0.15, 0.135
_LONGER_STEPS = np.linspace(-4, 5, 28)  # in widths
# The relative spread of the dampings among the dropped paths. That of the coherent part may be either.
_COHERENT_SPREADS, _RANDOM_SPREAD = (0.07, 0.3), 0.25
# The random part's typical size, as shares of the surrogate's last changes and of the residual.
_OF_LAST_CHANGES, _OF_RESIDUAL = 0.36, 0.45
_SIZE_WIDTH = 0.7  # of that size's logarithm
_SIZE_STEPS = np.linspace(-3, 3, 7)  # in widths
_LEAST_SIZE = 1e-5
# A term is erased if under this share of its expected value was measured, and that is so many errors from 0.
_ERASED_SHARE, _SURE = 0.25, 3
_UNEXPLAINED = 4.5  # standard errors by which the values contradict the prior
# The terms share their shots and their checks, so as witnesses of a scenario each counts for less than one.
_WITNESS_WEIGHT = 0.6
# Terms whose surrogates changed alike have dropped like paths, as all qubits of a uniform chain have. They
# share so much of the variance of their random parts.
_SHARE_OF_LIKE_TERMS = 0.5
# Nothing can be measured at this damping of the lowest gain. A larger one would only overflow the kernel.
_LARGEST_DAMPING = 15.0
_LARGEST_RESIDUAL = 2.0
_ROUNDING = 1e-12  # this share of its diagonal keeps a kernel invertible, however small the errors are


@dataclass(frozen=True)
class Residuals:
    """What the surrogate leaves of some terms' measured values, each of which lies between −1 and 1.

    The axis [scale] has one entry for each factor by which all of the model's rates may be off.
    """

    values: Floats  # [scale, term, gain]
    dampings: Floats  # [scale, term, gain] of the paths that the surrogate added last
    scale_weights: Floats  # [scale] the prior chance of each factor
    covariances: Floats  # [term, gain, gain] of the values' errors
    changes: Floats  # [term, doubling] of the surrogate's value, as its budget last doubled

    @property
    def last_changes(self) -> Floats:
        """The typical size of each term's `changes`."""
        return np.sqrt(np.mean(self.changes**2, axis=1))


class Posterior(NamedTuple):
    """The residuals at zero noise, and their errors by cause."""

    values: Floats  # [term]
    slopes: Floats  # [term, gain] the derivatives by the measured values, which carry those values' errors
    shared_bias: Floats  # [term, part] how far each independent part of the shared bias moves each term
    own_bias: Floats  # [term] the standard deviation of the rest
    measured_variances: Floats  # [term] what the errors of the measured values contribute
    errors: Floats  # [term, gain] the expected error of each measured value

    @property
    def variances(self) -> Floats:
        return self.measured_variances + (self.shared_bias**2).sum(axis=1) + self.own_bias**2


class _Conditional(NamedTuple):
    """The posteriors of some terms, each within one scenario. Every field has the first axis [term]."""

    log_likelihoods: Floats
    means: Floats
    variances: Floats
    slopes: Floats  # [term, gain]
    errors: Floats  # [term, gain] the expected error of each measured value


def extrapolate_residuals(residuals: Residuals) -> Posterior:
    """Average the posterior of each term over the scenarios, which are weighed by all terms together."""
    scale_count, term_count, gain_count = residuals.values.shape
    scenarios = np.meshgrid(range(scale_count), _LONGER_STEPS, _COHERENT_SPREADS, indexing="ij")
    scales, steps, spreads = (axis.ravel() for axis in scenarios)
    log_priors = np.log(residuals.scale_weights[scales]) + _log_student(steps)
    # Each term in each scenario is a row, and many rows are worked out at once.
    row_scenarios, row_terms = np.indices((len(scales), term_count)).reshape(2, -1)
    conditionals = []
    for rows in row_blocks(len(row_terms), 8 * len(_SIZE_STEPS) * (gain_count + 1) ** 2):
        chosen = row_scenarios[rows]
        conditionals.append(
            _within_scenarios(residuals, row_terms[rows], scales[chosen], steps[chosen], spreads[chosen])
        )
    log_likelihoods, means, variances, slopes, errors = (
        np.concatenate(parts).reshape(len(scales), term_count, *parts[0].shape[1:])
        for parts in zip(*conditionals, strict=True)
    )

    weights = _normalized(log_priors + _WITNESS_WEIGHT * log_likelihoods.sum(axis=1))
    values = weights @ means
    slopes = np.tensordot(weights, slopes, axes=1)
    measured_variances = np.einsum("tg,tgh,th->t", slopes, residuals.covariances, slopes)
    random_bias = np.sqrt(np.maximum(weights @ variances - measured_variances, 0))
    lengths = np.linalg.norm(residuals.changes, axis=1, keepdims=True)
    likeness = np.sqrt(_SHARE_OF_LIKE_TERMS) * residuals.changes / np.maximum(lengths, 1e-300)
    return Posterior(
        values,
        slopes,
        shared_bias=np.hstack([(means - values).T * np.sqrt(weights), random_bias[:, None] * likeness]),
        own_bias=random_bias * np.sqrt(1 - (likeness**2).sum(axis=1)),
        measured_variances=measured_variances,
        errors=np.tensordot(weights, errors, axes=1),
    )


def are_erased(measured: Floats, expected: Floats, variances: Floats, last_changes: Floats) -> Booleans:
    """Return whether next to nothing was measured of a term that the surrogate is sure of. Each is [term].

    Without checks, that cannot be told from noise far above the model's, which no gain would show.
    """
    is_sure = np.abs(expected) > _SURE * np.sqrt(variances + last_changes**2)
    is_gone = np.abs(measured) < _ERASED_SHARE * np.abs(expected)
    if 2 * np.count_nonzero(is_gone & is_sure) > np.count_nonzero(is_sure):
        return is_gone  # most of the sure terms are gone, so the same cause has met the others
    return is_gone & is_sure


def are_unexplained(residuals: Residuals, posterior: Posterior, classical: Floats) -> Booleans:
    """Return whether no sum of damped paths fits each term's values, [term].

    That is so if the best curve misses them by far, or ends well outside the range from −1 to 1.
    """
    errors = posterior.errors[..., None]
    covariances = residuals.covariances * (1 + _ROUNDING * np.eye(errors.shape[1]))
    chi_squares = (errors * np.linalg.solve(covariances, errors)).sum(axis=(1, 2))
    excess = np.abs(classical + posterior.values) - 1
    is_missed = chi_squares > errors.shape[1] + _UNEXPLAINED**2
    return is_missed | (excess > _UNEXPLAINED * np.sqrt(posterior.variances) + _LEAST_SIZE)


def without_shot_noise(residuals: Residuals, posterior: Posterior) -> Posterior:
    """Return the posterior that endless shots would give, if they found what `posterior` expects."""
    covariances = np.broadcast_to(1e-10 * np.eye(posterior.errors.shape[1]), residuals.covariances.shape)
    values = residuals.values - posterior.errors
    return extrapolate_residuals(replace(residuals, values=values, covariances=covariances))


def _within_scenarios(
    residuals: Residuals, terms: Integers, scales: Integers, longer_steps: Floats, spreads: Floats
) -> _Conditional:
    """Condition a Gaussian process on the residuals for each size of the random part, and mix the sizes.

    The last four arguments list some terms, each with one scenario.
    """
    measured, covariances = residuals.values[scales, terms], residuals.covariances[terms]
    expected = residuals.dampings[scales, terms]
    expected = expected / np.maximum(expected[:, :1] / _LARGEST_DAMPING, 1)
    # The first column is zero noise, and the second the lowest gain.
    dampings = np.pad(expected, [(0, 0), (1, 0)]) * np.exp(_LONGER + _LONGER_WIDTH * longer_steps)[:, None]

    coherent = _surviving(dampings, spreads[:, None])
    coherent /= coherent[:, 1:2]
    random = _surviving(dampings[:, :, None] + dampings[:, None, :], _RANDOM_SPREAD)
    at_zero = np.sqrt(measured[:, 0] ** 2 + covariances[:, 0, 0]) * np.exp(expected[:, 0])
    at_zero = np.minimum(at_zero, _LARGEST_RESIDUAL)
    last_changes = residuals.last_changes[terms]
    typical_size = np.hypot(_OF_LAST_CHANGES * last_changes, _OF_RESIDUAL * at_zero) + _LEAST_SIZE
    sizes = np.exp(_SIZE_WIDTH * _SIZE_STEPS)[:, None] * typical_size  # [size, term]
    kernel = coherent[:, :, None] * coherent[:, None, :] + sizes[..., None, None] ** 2 * random

    observed, with_zero = kernel[..., 1:, 1:] + covariances, kernel[..., 0, 1:]
    observed *= 1 + _ROUNDING * np.eye(measured.shape[1])
    solved = np.linalg.solve(observed, np.stack(np.broadcast_arrays(measured, with_zero), axis=-1))
    pulls, gains = solved[..., 0], solved[..., 1]  # each [size, term, gain]
    log_likelihoods = -(np.linalg.slogdet(observed)[1] + (pulls * measured).sum(axis=-1)) / 2
    log_likelihoods += _log_student(_SIZE_STEPS)[:, None]
    means = (pulls * with_zero).sum(axis=-1)
    variances = kernel[..., 0, 0] - (gains * with_zero).sum(axis=-1)

    weights = _normalized(log_likelihoods)
    mean = (weights * means).sum(axis=0)
    # A measured value moves the mean directly, and through the sizes' weights.
    slopes = gains - (means - mean)[..., None] * pulls
    return _Conditional(
        np.logaddexp.reduce(log_likelihoods, axis=0),
        mean,
        (weights * (variances + (means - mean) ** 2)).sum(axis=0),
        np.einsum("st,stg->tg", weights, slopes),
        np.einsum("st,tgh,sth->tg", weights, covariances, pulls),
    )


def _surviving(dampings: Floats, spread: Floats | float) -> Floats:
    """Return the mean of exp(−x) over a gamma distribution with this mean and this relative spread."""
    return (1 + dampings * spread**2) ** (-1 / spread**2)


def _log_student(deviation: Floats | float) -> Floats:
    """Return the log density of Student's t with five degrees of freedom, up to a constant."""
    return -3 * np.log1p(np.square(deviation) / 5)


def _normalized(log_weights: Floats) -> Floats:
    """Return weights that add up to 1 along the first axis."""
    weights = np.exp(log_weights - log_weights.max(axis=0))
    return weights / weights.sum(axis=0)
