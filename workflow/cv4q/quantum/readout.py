"""From what a device or simulator returns to each instance's x."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from cv4q.quantum.observables import PauliSum, pauli_sum, shot_moments
from cv4q.quantum.paulis import basis_letters, sparse_label
from cv4q.statistics.validation import Floats

_OUTCOME_BITS = 63


def expectation_values(results: Any, observables: Any, basis: str = "z") -> Floats:
    """Each instance's mean over its shots: the x of `cv4q.estimate`.

    Args:
        results: One entry per instance, in which bit i belongs to qubit i. Integer outcomes
            [instance, shot]; booleans [instance, shot, qubit]; a list of Qiskit counts or `BitArray`s; a
            `BitArray` of shape [instance]; or a Qiskit sampler's result.
        observables: A `SparsePauliOp`, a label or a dict from labels to coefficients, which gives
            x[instance]; or a list of those, which gives x[instance, observable].
        basis: The basis that was measured. An observable that it cannot measure is an error.

    >>> expectation_values([{"00": 3, "01": 1}, {"10": 4}], {"Z0": 1.0, "I": 2.0})
    array([2.5, 3. ])
    """
    several = isinstance(observables, list | tuple)
    listed = observables if several else [observables]
    if not listed:
        raise ValueError("The list of observables is empty.")
    if isinstance(results, Mapping | str) or not (
        isinstance(results, Iterable) or hasattr(results, "__getitem__")
    ):
        raise ValueError(f"results must have an entry per instance; it cannot be a {type(results).__name__}.")
    if (outcomes := _integer_outcomes(results)) is not None:
        sums = _measurable(listed, basis, None)
        x = shot_moments(sums, outcomes)[0]
    else:
        by_width: dict[int, list[PauliSum]] = {}
        rows = []
        for instance, (bits, weights) in enumerate(_bit_tables(results)):
            width = bits.shape[1]
            if by_width and width not in by_width:
                raise ValueError(f"Instance {instance} has {width} bits, but instance 0 has {min(by_width)}.")
            if width not in by_width:
                by_width[width] = _measurable(listed, basis, width)
            rows.append([_mean(observable, bits, weights) for observable in by_width[width]])
        x = np.array(rows, dtype=float).reshape(-1, len(listed))
    return x if several else x[:, 0]


def _measurable(observables: Any, basis: str, qubits: int | None) -> list[PauliSum]:
    """Check the observables against the basis, and against the width where that is known."""
    if qubits is None and len(basis) > 1:
        qubits = len(basis)
    letters = basis_letters(basis, qubits or _OUTCOME_BITS)
    sums = [pauli_sum(observable, qubits) for observable in observables]
    for number, observable in enumerate(sums):
        if any(pauli and pauli[-1][0] >= len(letters) for pauli in observable.coefficients):
            raise ValueError(f"Integer outcomes hold {_OUTCOME_BITS} qubits; observable {number} needs more.")
        if term := observable.unmeasured(letters):
            raise ValueError(
                f"Basis {basis} cannot measure the term {sparse_label(term)} of observable {number}. "
                "Pass the basis in which the circuits were measured."
            )
    return sums


def _integer_outcomes(results: Any) -> np.ndarray | None:
    if isinstance(results, list | tuple) and results and isinstance(results[0], list | tuple | np.ndarray):
        if len({len(row) for row in results}) > 1:
            raise ValueError(
                "The instances differ in their numbers of shots; pass counts instead of outcomes."
            )
        results = np.asarray(results)
    if not isinstance(results, np.ndarray) or results.ndim == 3 or results.dtype == object:
        return None
    if results.ndim != 2 or results.dtype.kind not in "iu" or not results.size or results.min() < 0:
        raise ValueError(
            f"Outcomes must be integers from 0, [instance, shot]; these are {results.dtype}, {results.shape}."
        )
    return results


def _bit_tables(results: Any) -> Iterator[tuple[np.ndarray, Floats]]:
    """For each instance its bits [row, qubit], and each row's weight."""
    for instance, result in enumerate([results] if hasattr(results, "num_bits") else results):
        if hasattr(result, "join_data"):  # a sampler's result for one circuit
            result = result.join_data()
        if isinstance(result, Mapping):
            yield _counted_bits(result, instance)
            continue
        if hasattr(result, "num_bits"):
            bits = np.unpackbits(result.array[..., ::-1], axis=-1, count=result.num_bits, bitorder="little")
        else:
            bits = np.asarray(result)
        if bits.ndim not in (2, 3) or not bits.size or not np.isin(bits, (0, 1)).all():
            raise ValueError(
                f"The result of instance {instance} is not counts, a BitArray or bits [shot, qubit]."
            )
        for table in bits.reshape(-1, *bits.shape[-2:]):
            yield table.astype(bool), np.ones(len(table))


def _counted_bits(counts: Mapping[Any, Any], instance: int) -> tuple[np.ndarray, Floats]:
    keys = [str(key).replace(" ", "") for key in counts]
    if (
        any(not isinstance(key, str) for key in counts)
        or set("".join(keys)) - {"0", "1"}
        or len(set(map(len, keys))) != 1
    ):
        raise ValueError(
            f"The counts of instance {instance} need bit strings of one length as keys, such as '0110'."
        )
    weights = np.array(list(counts.values()), dtype=float)
    if not np.isfinite(weights).all() or weights.sum() <= 0:
        raise ValueError(f"The counts of instance {instance} hold no shots.")
    return np.array([[bit == "1" for bit in reversed(key)] for key in keys]), weights


def _mean(observable: PauliSum, bits: np.ndarray, weights: Floats) -> float:
    total = 0.0
    for pauli, coefficient in observable.terms():
        odd = np.logical_xor.reduce(bits[:, [qubit for qubit, _ in pauli]], axis=1)
        total += coefficient * (1 - 2 * weights[odd].sum() / weights.sum())
    return total
