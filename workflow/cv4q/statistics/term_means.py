"""An observable's results term by term, and what post-selection and a calibration add to its error."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics.controls import CONTROL_SETS
from cv4q.statistics.methods import Method, apply_method
from cv4q.statistics.sample import Sample


@dataclass(frozen=True)
class TermMeans:
    """What each instance gave for one observable."""

    # [term, instance] with the coefficients, divided by the readout's factors f, and multiplied by `kept`.
    terms: Floats
    constant: float = 0.0
    # [term, instance] after post-selection, the instance's kept shots over their mean number.
    kept: Floats | None = None
    # [term, randomization] of a calibration; its product with its transpose is the covariance of log f.
    calibration: Floats | None = None

    @cached_property
    def x(self) -> Floats:
        return self.constant + self.terms.sum(axis=0)

    def calibration_errors(self, values: Floats) -> Floats:
        """From the terms' values, numbers [randomization] whose squares add up to the variance due to f."""
        return np.zeros(0) if self.calibration is None else values @ self.calibration


def apply_to_readings(
    method: str | Method, sample: Sample, readings: Sequence[TermMeans]
) -> tuple[Floats, Floats, list[Floats]]:
    """The value and its variance, [observable], and each one's `calibration_errors`, which that leaves out.

    Those add up over samples that share a calibration, where variances would not.
    """
    # Both corrections need each term's value, but only for the error bar, so a quick method will do.
    quick = method if method in ("basic", "centered", *CONTROL_SETS) else "cv1"
    columns, errors = [], []
    for reading in readings:
        is_plain = reading.kept is None and reading.calibration is None
        values = np.zeros(0) if is_plain else apply_method(quick, sample, reading.terms.T)[0]
        # A ratio's error is that of its numerator less the ratio times its denominator.
        columns.append(
            reading.x if reading.kept is None else reading.x - values @ (reading.kept - 1) / sample.w
        )
        errors.append(reading.calibration_errors(values))
    return *apply_method(method, sample, np.stack(columns, axis=1)), errors
