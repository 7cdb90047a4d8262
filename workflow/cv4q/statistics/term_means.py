"""An observable's results term by term, and their fit by a method that gives all terms the whole weight."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.statistics.controls import CONTROL_SETS
from cv4q.statistics.fits import Fit, SharedErrors
from cv4q.statistics.methods import CustomMethod, apply_method
from cv4q.statistics.sample import Sample

# The error bar of a Pauli that was not measured, and so may be anywhere from −1 to 1: √(1/3), rounded up.
LOST_ERROR = 0.58


@dataclass(frozen=True)
class Resolution:
    """How finely the terms were measured. Every field has the axis [term]."""

    sizes: Floats  # of the coefficients
    shot: Floats  # what one shot, read the other way, changes in its instance's result
    calibration_shot: Floats  # and one of the calibration in the term's value, as a fraction; 0 without any
    stretch: Floats  # how much larger its results may be, if its readout factor was overrated; mostly 1


@dataclass(frozen=True)
class TermMeans:
    """What each instance gave for one observable."""

    # [term, instance] with the coefficients, divided by the readout's factors, and multiplied by `kept`.
    terms: Floats
    constant: float = 0.0
    # [term, instance] after post-selection, the instance's kept shots over their mean number.
    kept: Floats | None = None
    # Shared errors, such as those of the readout's factors, as fractions of each term's value.
    relative_errors: SharedErrors = field(default_factory=dict)
    resolution: Resolution | None = None  # if these are the means of shots
    # [term] whether the readout leaves too little of it to divide by, so that its results were set to 0.
    # It is None if that holds for no term.
    is_lost: Booleans | None = None

    @cached_property
    def x(self) -> Floats:
        return self.constant + self.terms.sum(axis=0)

    def divided(self, divisors: Floats) -> "TermMeans":
        """With each term's results divided by a number of its own."""
        if resolution := self.resolution:
            resolution = replace(resolution, shot=resolution.shot / divisors)
        return replace(self, terms=self.terms / divisors[:, None], resolution=resolution)

    def shared_errors(self, term_values: Floats) -> SharedErrors:
        return {source: term_values[:, None] * errors for source, errors in self.relative_errors.items()}


def fit_with_whole_weight(
    method: str | CustomMethod, sample: Sample, observables: Sequence[TermMeans]
) -> list[Fit]:
    """One for each observable. The first holds the method's doubts."""
    # Both corrections need each term's value, but only for the error bar, so a quick method will do.
    quick = method if method in ("basic", "centered", *CONTROL_SETS) else "cv1"
    columns, shared = [], []
    for means in observables:
        is_plain = means.kept is None and not means.relative_errors
        term_values = np.zeros(0) if is_plain else apply_method(quick, sample, means.terms.T).values
        # A ratio's error is that of its numerator less the ratio times its denominator.
        columns.append(means.x if means.kept is None else means.x - term_values @ (means.kept - 1) / sample.w)
        shared.append(means.shared_errors(term_values))
    values, variances, spread, diagnostics = apply_method(method, sample, np.stack(columns, axis=1))
    rows = zip(values.tolist(), variances.tolist(), shared, strict=True)
    return [Fit(*row, () if n else diagnostics, spread=spread[:, n]) for n, row in enumerate(rows)]
