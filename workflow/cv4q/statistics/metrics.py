"""Measures of an estimate: what it gains over the basic estimator, and how far it is from a reference."""

import numpy as np

from cv4q.arrays import Floats


def daf(basic_variance: float | Floats, variance: float | Floats) -> Floats:
    """Return the data amplification factor (DAF): the basic estimator's variance over the method's.

    It is 1 if both variances are 0, and ∞ if only the method's is.
    """
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        ratio = np.where(basic_variance == variance, 1.0, np.divide(basic_variance, variance))
    return np.where(ratio > 1e20, np.inf, ratio)  # such a variance is a rounding error


def sorp(amplification: float | Floats) -> Floats:
    """Return the sampling overhead reduction, in percent, that a DAF amounts to."""
    with np.errstate(divide="ignore"):
        return 100 * (1 - np.divide(1, amplification))


def ceiling_variance(w: Floats, shot_variance: Floats, shots: int) -> Floats:
    """Return the variance that shot noise leaves even to the ideal control of k.

    `shot_variance[instance, ...]` is the sample variance over each instance's shots.
    """
    return np.tensordot(w**2, shot_variance, axes=1) / (shots * len(w) ** 2)


def studentized(value: Floats, variance: Floats, reference: Floats, reference_variance: Floats) -> Floats:
    """Return a value's distance from a reference, in standard errors and with its sign.

    A difference within rounding counts as 0, even with no error bar.
    """
    difference = value - reference
    with np.errstate(divide="ignore", invalid="ignore"):
        residual = difference / np.sqrt(variance + reference_variance)
    return np.where(np.abs(difference) <= 1e-12 * np.maximum(1, np.abs(reference)), 0.0, residual)
