"""Applies a study's methods to the shots of one circuit in one basis."""

from collections.abc import Sequence

import numpy as np

from cv4q.quantum.core import Core
from cv4q.quantum.observables import Observable, named_observable, pauli_sum, shot_moments
from cv4q.quantum.paulis import basis_letters
from cv4q.statistics.methods import Method, apply_method
from cv4q.statistics.metrics import ceiling_variance
from cv4q.statistics.sample import Sample
from cv4q.statistics.validation import Floats, Integers
from cv4q.study.settings import Analysed, Terms


def observable(core: Core, basis: str, terms: Terms) -> Observable:
    if isinstance(terms, str):
        return named_observable(terms, basis_letters(basis, core.circuit.qubits))
    return pauli_sum(terms, core.circuit.qubits)


def study_methods(settings: Analysed, core: Core, observables: Sequence[Observable]) -> list[str | Method]:
    terms = settings.surrogate_terms
    return [core.surrogate(observables, terms) if name == "surrogate" else name for name in settings.methods]


def analyse(
    sample: Sample, outcomes: Integers, observables: Sequence[Observable], methods: Sequence[str | Method]
) -> dict[str, Floats]:
    """`value` and `variance` [observable, method]; the basic estimate and the ceiling, [observable]."""
    x, shot_variance = shot_moments(observables, outcomes)
    values, variances = zip(*(apply_method(method, sample, x) for method in methods), strict=True)
    basic_value, basic_variance = apply_method("basic", sample, x)
    return {
        "value": np.stack(values, axis=1),
        "variance": np.stack(variances, axis=1),
        "basic_value": basic_value,
        "basic_variance": basic_variance,
        "ceiling_variance": ceiling_variance(sample.w, shot_variance, outcomes.shape[1]),
    }


def weighted_moments(values: Floats, weights: np.ndarray) -> tuple[float, float]:
    """The mean and the population variance. A constant comes out exactly."""
    mean = values[0] + np.average(values - values[0], weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights))
