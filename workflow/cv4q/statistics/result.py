"""What an estimator returns."""

import math
from dataclasses import dataclass, field, replace
from decimal import ROUND_UP, Context
from typing import Any, NamedTuple, cast

import numpy as np

from cv4q.arrays import Floats
from cv4q.statistics import metrics

Numbers = float | Floats


class _TermFields(NamedTuple):
    pauli: str
    coefficient: float
    value: float  # of the Pauli alone
    stderr: float
    gamma: float  # of the weight that it was given
    share: float  # of the sum's variance: its covariance with the sum, so the shares add up to 1
    fully_simulated: bool  # whether its model dropped nothing, and so was a full classical simulation


class Term(_TermFields):
    """One Pauli of a sum, as a cone method estimated it. It unpacks into seven fields, without these."""

    correction: float = 0.0  # what was added to `value`, for the device's departure from the noise model
    correction_stderr: float = 0.0  # its part of `stderr`
    signal: float = math.nan  # the share of the value that the device left, against its model


class Departure(NamedTuple):
    """How far the noise on one qubit was from the model's.

    Rates are summed over the whole circuit, and a generator on two qubits counts half on each.
    """

    qubit: int
    modelled: float  # the rate in the model
    change: float  # what the device added to that, with its errors in preparation and readout
    stderr: float  # of the change


@dataclass(frozen=True)
class Estimate:
    """An estimate and its error. Each number is a float, or an array [observable] if x had that axis."""

    method: str
    value: Numbers
    variance: Numbers
    basic_value: Numbers
    basic_variance: Numbers
    instances: int
    # From the cone methods of `PEC.estimate`; with a tuple for each observable if there were several.
    terms: tuple[Term, ...] | tuple[tuple[Term, ...], ...] = field(default=(), repr=False)
    # Neither of these is part of the error bar. Each is NaN where it is not known.
    # The most that the noise which `PEC`'s scales leave uncancelled can move the value.
    bias_bound: Numbers = field(default=math.nan, compare=False)
    # How far the surrogate expects an error in the noise model to move the value.
    noise_shift: Numbers = field(default=math.nan, compare=False)
    # What checks, or a noise model that was learned later, added to the value; and its part of `stderr`.
    correction: Numbers = field(default=0.0, compare=False, repr=False)
    correction_stderr: Numbers = field(default=0.0, compare=False, repr=False)
    departures: tuple[Departure, ...] = field(default=(), compare=False, repr=False)  # for each qubit in use
    # Whether the error bar holds only if the device keeps to a noise model, since no checks entered it.
    trusts_model: bool = field(default=False, compare=False, repr=False)

    def __str__(self) -> str:
        """A line for each observable.

        >>> print(Estimate("surrogate", 0.51234, 1.5e-4, 0.4, 0.01, 200, bias_bound=0.0991, noise_shift=0.02))
        0.512 ± 0.012 (bias bound 0.1, noise shift 0.02)
        >>> print(Estimate("surrogate", 0.51234, 1.5e-4, 0.4, 0.01, 200, correction=0.05, trusts_model=True))
        0.512 ± 0.012 (0.462 before the correction, trusting the noise model)
        """
        columns = np.broadcast_arrays(
            self.value, self.stderr, self.bias_bound, self.noise_shift, self.correction
        )
        rows = zip(*(column.ravel().tolist() for column in columns), strict=True)
        return "\n".join(_line(*row, trusts_model=self.trusts_model) for row in rows)

    @property
    def stderr(self) -> Numbers:
        return np.sqrt(self.variance)

    @property
    def daf(self) -> Numbers:
        """Data amplification factor: how many times the instances `basic` needs for the same error."""
        return metrics.daf(self.basic_variance, self.variance)[()]

    @property
    def sorp(self) -> Numbers:
        """Sampling overhead reduction: the percentage of instances saved."""
        return metrics.sorp(self.daf)


def shaped(estimate: Estimate, *, several: bool) -> Estimate:
    """Drop the axis [observable], unless the user gave one."""
    names: tuple[str, ...] = (
        "value",
        "variance",
        "basic_value",
        "basic_variance",
        "bias_bound",
        "noise_shift",
    )
    names += ("correction", "correction_stderr")
    numbers: dict[str, Any] = {n: np.full(np.shape(estimate.value), getattr(estimate, n)) for n in names}
    if several:
        return replace(estimate, **numbers)
    numbers = {name: array.item() for name, array in numbers.items()}
    return replace(estimate, **numbers, terms=next(iter(estimate.terms), ()))  # type: ignore[arg-type]


def terms_by_observable(estimate: Estimate) -> tuple[tuple[Term, ...], ...]:
    """Of an estimate that still has the axis [observable]."""
    return cast(tuple[tuple[Term, ...], ...], estimate.terms)


def _line(
    value: float, stderr: float, bound: float, shift: float, correction: float, *, trusts_model: bool
) -> str:
    """The error has two digits, and the value as many decimals."""
    of_value, of_error = ".12g", ".2g"
    if 1e-12 < stderr < 1e6:
        of_value = of_error = f".{max(0, 1 - math.floor(math.log10(stderr)))}f"
    notes = [f"{value - correction:{of_value}} before the correction"] * (abs(correction) > 0)
    notes += ["trusting the noise model"] * trusts_model
    return f"{value:{of_value}} ± {stderr:{of_error}}{beside_the_error_bar(bound, shift, *notes)}"


def beside_the_error_bar(bound: float, shift: float, *others: str) -> str:
    """The bias bound, never rounded down, the noise shift and other notes, in brackets if there are any."""
    bound = float(Context(2, ROUND_UP).create_decimal(f"{bound:.12g}"))
    notes = (
        [f"bias bound {bound:g}"] * (bound > 0) + [f"noise shift {shift:.2g}"] * (shift >= 0) + list(others)
    )
    return f" ({', '.join(notes)})" if notes else ""
