"""What an estimator returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, cast

import numpy as np

from cv4q.arrays import Floats
from cv4q.formatting import beside_the_error_bar, number_format, value_with_error
from cv4q.statistics import metrics
from cv4q.statistics.covariance import MAX_OBSERVABLES

if TYPE_CHECKING:
    import xarray

Numbers = float | Floats
# The fields that have the axis [observable]
_NUMBERS = (
    *("value", "variance", "basic_value", "basic_variance", "bias_bound", "noise_shift"),
    *("correction", "correction_stderr", "raw", "raw_stderr"),
)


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
    raw: float = math.nan  # as in `Estimate`
    raw_stderr: float = math.nan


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
    # The value without PEC, from the instances that have no insertion in a term's light cone. Only readout
    # errors are corrected. It is NaN where too few such instances are left, or the circuit is not known.
    raw: Numbers = field(default=math.nan, compare=False, repr=False)
    raw_stderr: Numbers = field(default=math.nan, compare=False, repr=False)

    # `shaped` sets these. They are no fields, so that `dataclasses.asdict` still gives plain numbers.
    _covariance: ClassVar[Floats | None] = None
    _names: ClassVar[Sequence[str]] = ()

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
    def covariance(self) -> Numbers:
        """[observable, observable], with all that is in `stderr`. For one observable it is the variance."""
        if self._covariance is not None:
            return self._covariance
        if np.size(self.variance) > 1:
            raise ValueError(
                f"This estimate of {np.size(self.variance):,} observables has no covariance. It is worked "
                f"out for up to {MAX_OBSERVABLES:,}, and is not kept by dataclasses.replace."
            )
        return np.reshape(self.variance, (1, 1)) if np.ndim(self.variance) else self.variance

    def to_xarray(self) -> "xarray.Dataset":
        """All its numbers, on the axes `observable`, `term` and `qubit`. `to_netcdf` can save it."""
        import xarray

        names = list(self._names or map(str, range(np.size(self.value))))
        axes = ("observable",) * np.ndim(self.value)
        shape, shown = np.shape(self.value), ("value", "stderr", *_NUMBERS[2:], "daf")
        variables: dict[str, Any] = {name: (axes, np.full(shape, getattr(self, name))) for name in shown}
        labels: dict[str, Any] = {"observable": names if axes else names[0]}
        if axes and (self._covariance is not None or len(names) == 1):
            variables["covariance"] = ("observable", "other"), self.covariance
            labels["other"] = names
        by_observable = terms_by_observable(self) if axes else (self.terms,)
        if rows := [(n, term) for n, terms in zip(names, by_observable, strict=False) for term in terms]:
            labels["term_observable"] = "term", [name for name, _ in rows]
            for name in (*Term._fields, *Term.__annotations__):
                variables[f"term_{name}"] = "term", [getattr(term, name) for _, term in rows]
            labels["pauli"] = variables.pop("term_pauli")
        if self.departures:
            labels["qubit"], *columns = map(list, zip(*self.departures, strict=True))
            for name, column in zip(Departure._fields[1:], columns, strict=True):
                variables[f"departure_{name}"] = "qubit", column
        about = {"method": self.method, "instances": self.instances, "trusts_model": int(self.trusts_model)}
        return xarray.Dataset(variables, labels, about)

    def to_json(self) -> dict[str, Any]:
        """Return the dataset of `to_xarray` as plain lists and dicts, which IBM's `RuntimeEncoder` saves."""
        return self.to_xarray().to_dict()

    @property
    def daf(self) -> Numbers:
        """Data amplification factor: how many times the instances `basic` needs for the same error."""
        return metrics.daf(self.basic_variance, self.variance)[()]

    @property
    def sorp(self) -> Numbers:
        """Sampling overhead reduction: the percentage of instances saved."""
        return metrics.sorp(self.daf)


def shaped(
    estimate: Estimate, *, several: bool, covariance: Floats | None = None, names: Sequence[str] = ()
) -> Estimate:
    """As users get it: without the axis [observable], unless they gave one."""
    fields: dict[str, Any] = {n: np.full(np.shape(estimate.value), getattr(estimate, n)) for n in _NUMBERS}
    if not several:
        fields = {name: array.item() for name, array in fields.items()}
        fields["terms"] = next(iter(estimate.terms), ())
    found = replace(estimate, **fields)
    vars(found).update(_covariance=covariance, _names=tuple(names))
    return found


def terms_by_observable(estimate: Estimate) -> tuple[tuple[Term, ...], ...]:
    """Of an estimate that still has the axis [observable]."""
    return cast(tuple[tuple[Term, ...], ...], estimate.terms)


def _line(
    value: float, stderr: float, bound: float, shift: float, correction: float, *, trusts_model: bool
) -> str:
    notes = []
    if abs(correction) > 0:
        notes.append(f"{value - correction:{number_format(stderr) or '.12g'}} before the correction")
    if trusts_model:
        notes.append("trusting the noise model")
    return value_with_error(value, stderr) + beside_the_error_bar(bound, shift, *notes)
