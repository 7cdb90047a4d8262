"""An observable's results term by term, and their fit by a method that gives all terms the whole weight.

A *term* is one Pauli of the observable. The *whole weight* is that of all sites, as against a light cone's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cv4q.arrays import Booleans, Floats
from cv4q.statistics.fits import Fit, SharedErrors
from cv4q.statistics.methods import CV1, Method
from cv4q.statistics.sample import Sample

# The error bar of a Pauli that was not measured, and so may be anywhere from −1 to 1: √(1/3), rounded up.
LOST_ERROR = 0.58


@dataclass(frozen=True)
class Resolution:
    """How finely the terms were measured. Every field has the axis [term]."""

    sizes: Floats  # the coefficients' absolute values
    shot: Floats  # what one shot, read the other way, changes in its instance's result
    # The fraction of the term's value that one misread shot of the calibration changes; 0 without any.
    calibration_shot: Floats
    stretch: Floats  # how much larger its results may be, if its readout factor was overrated; mostly 1


@dataclass(frozen=True)
class TermMeans:
    """Each instance's mean result for each term of one observable."""

    # [term, instance] the means times their coefficients and `kept`, divided by the readout's factors.
    terms: Floats
    constant: float = 0.0
    # [term, instance] after post-selection, the instance's kept shots over their mean number.
    kept: Floats | None = None
    # The errors that all instances share, such as the readout factors', as fractions of each term's value.
    relative_errors: SharedErrors = field(default_factory=dict)
    resolution: Resolution | None = None  # is None if the means are a model's, and not those of shots
    # [term] whether the readout leaves too little of it to divide by, so that its results were set to 0.
    # The field is None if no term is lost.
    is_lost: Booleans | None = None

    @cached_property
    def x(self) -> Floats:
        """The observable's result in each instance, [instance]."""
        return self.constant + self.terms.sum(axis=0)

    def divided_by(self, divisors: Floats) -> "TermMeans":
        """Return these means with each term's divided by its own number, `divisors[term]`."""
        resolution = self.resolution
        if resolution:
            resolution = replace(resolution, shot=resolution.shot / divisors)
        return replace(self, terms=self.terms / divisors[:, None], resolution=resolution)

    def shared_errors(self, term_values: Floats) -> SharedErrors:
        """Turn the relative errors into absolute ones, for terms that have these values."""
        return {source: term_values[:, None] * errors for source, errors in self.relative_errors.items()}


def fit_with_whole_weight(method: Method, sample: Sample, observables: Sequence[TermMeans]) -> list[Fit]:
    """Return a fit for each observable, without floors. The first fit holds the method's diagnostics."""
    # Post-selection and shared errors need each term's value, but only for the error bar. So a quick method
    # will do, as all of the paper's are.
    quick_method = method if method.is_from_paper else CV1
    columns, shared_errors = [], []
    for means in observables:
        term_values = np.zeros(0)
        if means.kept is not None or means.relative_errors:
            term_values = quick_method.apply(sample, means.terms.T).values
        if means.kept is None:
            columns.append(means.x)
        else:
            # A ratio's error is that of its numerator less the ratio times its denominator.
            columns.append(means.x - term_values @ (means.kept - 1) / sample.w)
        shared_errors.append(means.shared_errors(term_values))

    result = method.apply(sample, np.stack(columns, axis=1))
    fits = []
    for number, shared in enumerate(shared_errors):
        value, variance = float(result.values[number]), float(result.variances[number])
        diagnostics = result.diagnostics if number == 0 else ()
        fits.append(Fit(value, variance, shared, diagnostics, spread=result.spread[:, number]))
    return fits
