"""Turns a run of Mitiq's PEC into the arguments of cv4q's estimators.

An instance is one sampled circuit. It has the weight W, which is its sign times Mitiq's norm, and the
measured value x. This module never imports Mitiq: it works on the objects that its user passes in.
"""

import copy
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Floats, Integers, real_array, whole_number
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, warn
from cv4q.statistics.qpd import QPD

__all__ = ["read", "sample"]

# The keys of W·x and of x in Mitiq's output.
_WEIGHTED = "unbiased_estimators"
_MEASURED = "measured_expectation_values"
# Executors often compute in single precision.
_TOLERANCE = 1e-5
# How many rows are searched for repeats of a circuit, and how many repeats with one value raise a warning.
_ROWS_SEARCHED = 300
_SUSPECT_REPEATS = 5
# Fresh shots give a value between its extremes at most every other time, so this many have a chance of 1e-6.
_CERTAIN_REPEATS = 21

_Draw = tuple[int, int]  # the index of a representation, and of the term that was drawn from it
Circuit = TypeVar("Circuit")  # a circuit of any framework that Mitiq takes


def read(output: object, *, exact: bool = False) -> tuple[Floats, Floats]:
    """Return the weights and x, each [instance], of a finished run, for `cv4q.estimate_from_weights`.

    Args:
        output: What `execute_with_pec(..., full_output=True)` returned, or the dict in it.
        exact: Whether the executor returns values without shot noise. If not, a run is refused when many
            repeats of a circuit all have one value, as they do after `force_run_all=False`.

    >>> read({"unbiased_estimators": [1.0, -0.5, -0.0], "measured_expectation_values": [0.5, 0.25, 0.0]})
    (array([ 2., -2., -2.]), array([0.5 , 0.25, 0.  ]))
    """
    data = output[1] if isinstance(output, list | tuple) and len(output) == 2 else output
    if not isinstance(data, Mapping) or _WEIGHTED not in data or _MEASURED not in data:
        raise ValueError(
            f"output must come from execute_with_pec(..., full_output=True), and hold {_WEIGHTED} and "
            f"{_MEASURED}."
        )
    weighted, x = _real_parts(data[_WEIGHTED], _WEIGHTED), _real_parts(data[_MEASURED], _MEASURED)
    if len(weighted) != len(x):
        raise ValueError(f"There are {len(weighted)} {_WEIGHTED} but {len(x)} {_MEASURED}.")
    if not x.any():
        raise ValueError(f"All {_MEASURED} are 0, so the weights cannot be recovered from them.")

    # Mitiq returns W·x and x but not W. Where x is 0, the sign of W survives as the sign of a zero.
    largest = np.abs(x).argmax()
    norm = abs(weighted[largest] / x[largest])
    weights = norm * np.copysign(1, weighted) * np.copysign(1, x)
    for instance in np.flatnonzero(x == 0).tolist():
        value = data[_MEASURED][instance]
        if np.iscomplexobj(value):
            weights[instance] = norm * _sign_at_complex_zero(data[_WEIGHTED][instance], value, instance)
    mismatches = np.flatnonzero(~np.isclose(weights * x, weighted, rtol=_TOLERANCE, atol=1e-30))
    if len(mismatches):
        first = mismatches[0]
        raise ValueError(
            f"{_WEIGHTED}[instance {first}] is {weighted[first]:.9g}, not ±{norm:.9g} times the measured "
            f"{x[first]:.9g}. The two lists must come from one run, unrounded and in its order."
        )
    if not exact and "sampled_circuits" in data:
        _check_shots_not_shared(data["sampled_circuits"], weighted, x)
    return weights, x


def sample(
    sample_circuit: Callable[..., tuple[list[Circuit], Sequence[int], float]],
    circuit: Circuit,
    representations: Sequence[object],
    instances: int,
    seed: int | None = None,
) -> tuple[list[Circuit], QPD, Integers]:
    """Have Mitiq sample circuits while its draws are recorded. Return them, the QPD and k[instance, site].

    The circuits are those of `execute_with_pec(..., num_samples=instances, random_state=seed)`, so this
    also recovers k for a finished run that had a seed. A site is an operation that has a representation.

    Args:
        sample_circuit: The function `mitiq.pec.sample_circuit`.
        representations: Mitiq's `OperationRepresentation`s. They are not changed.
    """
    if not callable(sample_circuit):
        raise ValueError("The first argument must be the function mitiq.pec.sample_circuit.")
    if not isinstance(representations, Sequence):
        raise ValueError("representations must be a list of Mitiq's OperationRepresentations.")
    instances = whole_number(instances, "instances", 1)
    random_state = None if seed is None else whole_number(seed, "seed", 0)
    draws: list[_Draw] = []
    recorders = [_Recorder(original, number, draws) for number, original in enumerate(representations)]
    circuits, signs, norm = sample_circuit(
        circuit,
        [recorder.representation for recorder in recorders],
        random_state=random_state,
        num_samples=instances,
    )
    if not draws:
        raise ValueError("No operation of the circuit has a representation, so there is nothing to sample.")

    # Mitiq draws all instances of one operation before it turns to the next.
    if len(draws) % instances:
        raise _unknown_sampling_error()
    representation_numbers, k = np.array(draws).reshape(-1, instances, 2).T  # each [instance, site]
    if (representation_numbers != representation_numbers[0]).any():
        raise _unknown_sampling_error()
    sites = [recorders[number] for number in representation_numbers[0]]
    qpd = QPD([site.q for site in sites], groups=[site.qubits for site in sites])
    if not np.allclose(qpd.weights(k), norm * np.array(signs), rtol=1e-9, atol=0):
        raise _unknown_sampling_error()
    return circuits, qpd, np.ascontiguousarray(k)


def _unknown_sampling_error() -> ValueError:
    return ValueError(
        "The recorded draws do not give the signs and the norm that Mitiq returned. The first argument must "
        "be mitiq.pec.sample_circuit; if it is, cv4q cannot follow how this version of Mitiq samples."
    )


class _Recorder:
    """Holds a copy of a representation that adds each of its draws to `draws`, and its coefficients `q`."""

    def __init__(self, original: Any, number: int, draws: list[_Draw]) -> None:
        if not hasattr(original, "basis_expansion"):
            raise ValueError(
                f"representations[{number}] is a {type(original).__name__}, not an OperationRepresentation."
            )
        self.qubits = frozenset(original.ideal.all_qubits())
        self.q = np.zeros(len(original.basis_expansion))
        # A term that is listed twice cannot be told from its twin, so the first takes both coefficients.
        first_terms: dict[tuple[int, float], int] = {}  # by the operation's identity and its coefficient
        for term, (coefficient, operation) in enumerate(original.basis_expansion):
            first_term = first_terms.setdefault((id(operation), coefficient), term)
            self.q[first_term] += coefficient

        def sample_and_record(*args: object, **kwargs: object) -> tuple[object, int, float]:
            operation, sign, coefficient = original.sample(*args, **kwargs)
            draws.append((number, first_terms[id(operation), coefficient]))
            return operation, sign, coefficient

        self.representation = copy.copy(original)
        self.representation.sample = sample_and_record


def _real_parts(values: ArrayLike, name: str) -> Floats:
    """Return real values [instance]. Mitiq's `Observable` gives complex ones, real but for rounding."""
    if np.iscomplexobj(values):
        values = np.asarray(values)
        not_real = np.flatnonzero(np.abs(values.imag) > _TOLERANCE * max(1, np.abs(values).max()))
        if len(not_real):
            first = not_real[0]
            raise ValueError(f"{name}[instance {first}] is {values.flat[first]}, which is not real.")
        values = values.real
    array = real_array(values, name, ("instance",))
    if array.ndim != 1:
        raise ValueError(f"{name} must be a list with a number for each instance.")
    return array


def _sign_at_complex_zero(weighted: complex, value: complex, instance: int) -> float:
    """Return the sign of W from W·x and a complex x of 0.

    A complex product mixes the signs of zeros, so both signs are tried, and both parts compared.
    """

    def sign_bits(number: complex) -> list[bool]:
        return np.signbit([number.real, number.imag]).tolist()

    fitting_signs = [sign for sign in (1.0, -1.0) if sign_bits(sign * value) == sign_bits(weighted)]
    if len(fitting_signs) != 1:
        raise ValueError(
            f"The value of instance {instance} is {value}, which has lost the sign of its weight. "
            "Recover the draws from the run's seed with cv4q.adapters.mitiq.sample."
        )
    return fitting_signs[0]


def _check_shots_not_shared(circuits: Sequence[object], weighted: Floats, x: Floats) -> None:
    """Refuse a run in which the repeats of the commonest circuit share their shots, or warn if they may."""
    values = weighted[:_ROWS_SEARCHED].tolist()
    commonest_value, count = Counter(values).most_common(1)[0]
    if count < _SUSPECT_REPEATS:
        return
    first = values.index(commonest_value)
    repeats = 0
    for circuit, value in zip(circuits, values, strict=False):
        if circuit == circuits[first]:
            if value != commonest_value:
                return
            repeats += 1
    if repeats < _SUSPECT_REPEATS:
        return
    finding = (
        f"{repeats} instances with the same circuit have exactly the same value. If they share one run's "
        "shots (force_run_all=False, or a fixed simulator seed), every error bar is too small, Mitiq's too."
    )
    remedy = "If the executor has no shot noise, pass exact=True."
    may_be_deterministic = abs(x[first]) in (0, 1)  # fresh shots agree too if every one reads the same
    if repeats >= _CERTAIN_REPEATS and not may_be_deterministic:
        raise ValueError(
            f"{finding} {remedy} Otherwise run with force_run_all=True; the value from exact=True is still "
            "unbiased, but its error bar lacks most of the shot noise."
        )
    warn([Diagnostic(DiagnosticKind.SHARED_SHOTS, finding, remedy)], stacklevel=3)
