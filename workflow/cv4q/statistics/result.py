"""`cv4q.Estimate`, which every public way of estimating returns, and its parts `Term` and `Departure`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from cv4q.arrays import Floats
from cv4q.formatting import beside_the_error_bar, number_format, value_with_error
from cv4q.statistics import metrics
from cv4q.statistics.covariance import MAX_OBSERVABLES

if TYPE_CHECKING:
    import xarray

Numbers = float | Floats
# These fields of an `Estimate` have the axis [observable], as `value` and `variance` do.
_FURTHER_NUMBERS = (
    "basic_value",
    "basic_variance",
    "bias_bound",
    "noise_shift",
    "correction",
    "correction_stderr",
    "raw",
    "raw_stderr",
)
# Only an extrapolation has these. The second kind also has the axis [gain].
_EXTRAPOLATED_NUMBERS = ("classical", "extrapolation_stderr")
_NUMBERS_BY_GAIN = ("gains", "amplified", "amplified_stderr")


@dataclass(frozen=True)
class Term:
    """One Pauli of a sum, as it was estimated on its own. Its first seven fields unpack."""

    pauli: str
    coefficient: float
    value: float  # the Pauli's own, without the coefficient
    stderr: float
    gamma: float  # the γ of the weight that it was given
    share: float  # its covariance with the sum, over the sum's variance; so the shares add up to 1
    fully_simulated: bool  # whether its model dropped nothing, and so was a full classical simulation

    # What was added to `value` for the device's departure from the noise model, and its part of `stderr`.
    correction: float = field(default=0.0, compare=False, repr=False)
    correction_stderr: float = field(default=0.0, compare=False, repr=False)
    # The share of the value that the device left, against its model.
    signal: float = field(default=math.nan, compare=False, repr=False)
    # The Pauli's value without PEC, as in `Estimate`.
    raw: float = field(default=math.nan, compare=False, repr=False)
    raw_stderr: float = field(default=math.nan, compare=False, repr=False)

    def __iter__(self) -> Iterator[Any]:
        yield from (self.pauli, self.coefficient, self.value, self.stderr)
        yield from (self.gamma, self.share, self.fully_simulated)


class Departure(NamedTuple):
    """How far the noise on one qubit was from the model's.

    Rates are summed over the whole circuit, and a generator on two qubits counts half on each.
    """

    qubit: int
    modelled: float  # the rate in the model
    change: float  # what the device added to that, with its errors in preparation and readout
    stderr: float  # the change's


@dataclass(frozen=True)
class Estimate:
    """An estimate and its error. Each number is a float, or an array [observable] if x had that axis."""

    method: str
    value: Numbers
    variance: Numbers
    basic_value: Numbers
    basic_variance: Numbers
    instances: int
    # The paper's methods estimate no terms. Several observables have a tuple each.
    terms: tuple[Term, ...] | tuple[tuple[Term, ...], ...] = field(default=(), repr=False)
    # The next two numbers are not part of the error bar. Each is NaN where it is not known.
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
    # Whether the shots came from `cv4q.Simulator`, and so from no device.
    simulated: bool = field(default=False, compare=False, repr=False)
    # The value without PEC, from the instances that have no insertion in a term's light cone. Only readout
    # errors are corrected. It is NaN where too few such instances are left, or the circuit is not known.
    raw: Numbers = field(default=math.nan, compare=False, repr=False)
    raw_stderr: Numbers = field(default=math.nan, compare=False, repr=False)
    # The next five belong to the method `extrapolate`, and are NaN or empty for any other.
    # The surrogate's value alone, without any measurement.
    classical: Numbers = field(default=math.nan, compare=False, repr=False)
    # The part of `stderr` that more shots would not remove.
    extrapolation_stderr: Numbers = field(default=math.nan, compare=False, repr=False)
    # The measured curve, each [gain] or [observable, gain]. The gains are those that the checks found, in
    # units of the model's noise.
    gains: Floats | tuple[()] = field(default=(), compare=False, repr=False)
    amplified: Floats | tuple[()] = field(default=(), compare=False, repr=False)
    amplified_stderr: Floats | tuple[()] = field(default=(), compare=False, repr=False)
    # [observable, observable], or None for a single observable or too many. `covariance` serves all cases.
    covariance_matrix: Floats | None = field(default=None, compare=False, repr=False)
    # The observables' labels in `to_xarray`. Without any, they are numbered.
    observable_names: tuple[str, ...] = field(default=(), compare=False, repr=False)

    def __str__(self) -> str:
        """Return a line for each observable.

        >>> print(Estimate("surrogate", 0.51234, 1.5e-4, 0.4, 0.01, 200, bias_bound=0.0991, noise_shift=0.02))
        0.512 ± 0.012 (bias bound 0.1, noise shift 0.02)
        >>> print(Estimate("surrogate", 0.51234, 1.5e-4, 0.4, 0.01, 200, correction=0.05, trusts_model=True))
        0.512 ± 0.012 (0.462 before the correction, trusting the noise model)
        """
        columns = np.broadcast_arrays(
            self.value, self.stderr, self.bias_bound, self.noise_shift, self.correction, self.classical
        )
        rows = np.column_stack([column.ravel() for column in columns]).tolist()
        remarks = ["trusting the noise model"] * self.trusts_model + ["simulated"] * self.simulated
        return "\n".join(_format_line(*row, remarks=remarks) for row in rows)

    @property
    def stderr(self) -> Numbers:
        """The standard error of `value`."""
        return np.sqrt(self.variance)

    @property
    def covariance(self) -> Numbers:
        """The covariance [observable, observable], with all that is in `stderr`; of one, its variance."""
        if self.covariance_matrix is not None:
            return self.covariance_matrix
        if np.size(self.variance) > 1:
            raise ValueError(
                f"This estimate of {np.size(self.variance):,} observables has no covariance. It is worked "
                f"out for up to {MAX_OBSERVABLES:,}."
            )
        return np.reshape(self.variance, (1, 1)) if np.ndim(self.variance) else self.variance

    def to_xarray(self) -> "xarray.Dataset":
        """Return all the numbers, on the axes `observable`, `gain`, `term` and `qubit`."""
        import xarray

        names = list(self.observable_names) or [str(number) for number in range(np.size(self.value))]
        has_axis = np.ndim(self.value) > 0
        axes = ("observable",) if has_axis else ()
        labels: dict[str, Any] = {"observable": names if has_axis else names[0]}
        variables: dict[str, Any] = {}
        for name in ("value", "stderr", *_FURTHER_NUMBERS, "daf"):
            variables[name] = axes, np.full(np.shape(self.value), getattr(self, name))
        if len(self.gains):
            variables |= {name: (axes, getattr(self, name)) for name in _EXTRAPOLATED_NUMBERS}
            variables |= {name: ((*axes, "gain"), getattr(self, name)) for name in _NUMBERS_BY_GAIN}
        if has_axis and (self.covariance_matrix is not None or len(names) == 1):
            variables["covariance"] = ("observable", "other"), self.covariance
            labels["other"] = names

        terms: list[Term] = []
        term_observables: list[str] = []
        term_lists = terms_by_observable(self) if has_axis else (cast(tuple[Term, ...], self.terms),)
        for name, observable_terms in zip(names, term_lists, strict=False):  # most methods have no terms
            terms += observable_terms
            term_observables += [name] * len(observable_terms)
        if terms:
            labels["term_observable"] = "term", term_observables
            for column in fields(Term):
                variables[f"term_{column.name}"] = "term", [getattr(term, column.name) for term in terms]
            labels["pauli"] = variables.pop("term_pauli")

        if self.departures:
            labels["qubit"] = [departure.qubit for departure in self.departures]
            for name in ("modelled", "change", "stderr"):
                numbers = [getattr(departure, name) for departure in self.departures]
                variables[f"departure_{name}"] = "qubit", numbers
        attributes = {
            "method": self.method,
            "instances": self.instances,
            "trusts_model": int(self.trusts_model),
            "simulated": int(self.simulated),
        }
        return xarray.Dataset(variables, labels, attributes)

    def to_json(self) -> dict[str, Any]:
        """Return the dataset of `to_xarray` as plain lists and dicts, which IBM's `RuntimeEncoder` saves."""
        return self.to_xarray().to_dict()

    @property
    def daf(self) -> Numbers:
        """The data amplification factor: how many times the instances `basic` needs for the same error."""
        return metrics.daf(self.basic_variance, self.variance)[()]

    @property
    def sorp(self) -> Numbers:
        """The sampling overhead reduction: the percentage of instances saved."""
        return metrics.sorp(self.daf)


def shape_for_user(
    estimate: Estimate, *, several: bool, covariance: Floats | None = None, names: Sequence[str] = ()
) -> Estimate:
    """Return an estimate as users get it, from one that has the axis [observable].

    If they asked for `several` observables, every number is an array. Otherwise each is a float.
    """
    changes: dict[str, Any] = {}
    for name in ("value", "variance", *_FURTHER_NUMBERS, *_EXTRAPOLATED_NUMBERS):
        numbers = np.full(np.shape(estimate.value), getattr(estimate, name))
        changes[name] = numbers if several else numbers.item()
    if len(estimate.gains) and not several:
        changes |= {name: getattr(estimate, name)[0] for name in _NUMBERS_BY_GAIN}
    if estimate.terms and not several:
        changes["terms"] = estimate.terms[0]
    return replace(estimate, covariance_matrix=covariance, observable_names=tuple(names), **changes)


def terms_by_observable(estimate: Estimate) -> tuple[tuple[Term, ...], ...]:
    """Return the terms of an estimate that has the axis [observable], as [observable][term]."""
    return cast(tuple[tuple[Term, ...], ...], estimate.terms)


def _format_line(
    value: float,
    stderr: float,
    bound: float,
    shift: float,
    correction: float,
    classical: float,
    *,
    remarks: Sequence[str],
) -> str:
    notes = []
    if not math.isnan(classical):
        notes.append(f"extrapolated; the surrogate alone gives {classical:{number_format(stderr) or '.12g'}}")
    if abs(correction) > 0:
        notes.append(f"{value - correction:{number_format(stderr) or '.12g'}} before the correction")
    return value_with_error(value, stderr) + beside_the_error_bar(bound, shift, *notes, *remarks)
