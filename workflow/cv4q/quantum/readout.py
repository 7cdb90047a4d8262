"""From what a device or simulator returns to each instance's x."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cv4q.quantum.observables import PauliSum, pauli_sum, shot_moments
from cv4q.quantum.paulis import basis_letters, parse_pauli, sparse_label
from cv4q.statistics.draws import row_blocks
from cv4q.statistics.validation import Floats, real_array

__all__ = ["expectation_values"]

_OUTCOME_BITS = 63


def expectation_values(results: Any, observables: Any, basis: str = "z") -> Floats:
    """Each instance's mean over its shots: the x of `cv4q.estimate`.

    Args:
        results: One entry per instance, in which bit i belongs to qubit i. Integer outcomes
            [instance, shot]; booleans [instance, shot, qubit]; a list of Qiskit counts or `BitArray`s; a
            `BitArray` of shape [instance]; or a Qiskit sampler's result.
        observables: A `SparsePauliOp`, a label or a dict from labels to coefficients, which gives
            x[instance]; or a list of those or a `PauliList`, which gives x[instance, observable]. A label
            that is a string starts at qubit 0, the opposite of Qiskit's order.
        basis: The basis that was measured: x, y, z or a letter per qubit from qubit 0. An observable that
            it cannot measure is an error.

    >>> expectation_values([{"00": 3, "01": 1}, {"10": 4}], {"Z0": 1.0, "I": 2.0})
    array([2.5, 3. ])
    """
    listed, several = observable_list(observables)
    if hasattr(results, "join_data"):  # a sampler's result for one circuit, with an instance per binding
        results = results.join_data()
    if hasattr(results, "num_bits"):
        results = [results]
    elif hasattr(results, "__array__"):
        results = np.atleast_1d(results)
    elif isinstance(results, Mapping | str) or not isinstance(results, Iterable):
        raise ValueError(f"results must have an entry per instance; it cannot be a {type(results).__name__}.")
    else:
        results = list(results)
    if not len(results):
        raise ValueError("results holds no instances.")

    if (outcomes := _integer_outcomes(results)) is not None:
        x = shot_moments(_measurable(listed, basis, _outcome_width(outcomes, listed, basis)), outcomes)[0]
    else:
        sums: list[PauliSum] = []
        width, blocks = 0, []
        for entry, result in enumerate(results):
            bits, weights = _bit_table(result, entry)
            if not entry:
                width = bits.shape[-1]
                sums = _measurable(listed, basis, width)
            if bits.shape[-1] != width:
                raise ValueError(f"results[{entry}] has {bits.shape[-1]} bits, but results[0] has {width}.")
            blocks.append(bit_means(sums, bits, weights))
        x = np.concatenate(blocks)
    return x if several else x[:, 0]


def observable_list(observables: Any) -> tuple[list[Any], bool]:
    """The observables one by one, and whether they came as a list."""
    if hasattr(observables, "sparse_observables_array"):  # its items would be dicts, in Qiskit's order
        if observables.ndim > 1:
            raise ValueError(f"The ObservablesArray has shape {observables.shape}; ravel it first.")
        observables = observables.sparse_observables_array().tolist()
    several = isinstance(observables, list | tuple) or type(observables).__name__ == "PauliList"
    if several and not len(observables):
        raise ValueError("The list of observables is empty.")
    return list(observables) if several else [observables], several


def unpacked(bit_array: Any) -> np.ndarray:
    """A `BitArray` as booleans, [..., shot, bit]."""
    bits = np.unpackbits(bit_array.array[..., ::-1], axis=-1, count=bit_array.num_bits, bitorder="little")
    return bits.view(bool)


def bit_means(sums: Sequence[PauliSum], bits: np.ndarray, weights: Floats | None = None) -> Floats:
    """The mean over shots, weighted if asked: [instance, shot, qubit] → [instance, observable]."""
    x = np.zeros((len(bits), len(sums)))
    for rows in row_blocks(len(bits), bits.shape[1] * bits.shape[2]):
        for column, observable in enumerate(sums):
            for pauli, coefficient in observable.terms():
                odd = np.logical_xor.reduce(bits[rows][..., [qubit for qubit, _ in pauli]], axis=-1)
                share = odd.mean(axis=1) if weights is None else odd @ weights / weights.sum()
                x[rows, column] += coefficient * (1 - 2 * share)
    return x


def _measurable(observables: Sequence[Any], basis: str, qubits: int | None) -> list[PauliSum]:
    """Check the observables against the basis, and against the width where that is known."""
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


def _outcome_width(outcomes: np.ndarray, observables: Sequence[Any], basis: str) -> int | None:
    """Integers have no width of their own, so take the one that the basis or an observable states."""
    letters = str(basis).strip()
    widths = [len(letters) if len(letters) > 1 else None]
    for observable in observables:
        if isinstance(observable, str | Mapping):
            labels = [observable] if isinstance(observable, str) else observable
            widths += [parse_pauli(label)[1] for label in labels]
        else:
            widths.append(getattr(observable, "num_qubits", None))
    width = next(filter(None, widths), None)
    if (width or 0) > _OUTCOME_BITS:
        raise ValueError(f"Integer outcomes hold {_OUTCOME_BITS} qubits, not {width}; pass bits or counts.")
    if int(outcomes.max()) >> (width or _OUTCOME_BITS):
        instance, shot = np.unravel_index(outcomes.argmax(), outcomes.shape)
        raise ValueError(
            f"results[instance {instance}, shot {shot}] is {outcomes.max()}, which does not fit "
            f"{width or _OUTCOME_BITS} qubits."
        )
    return width


def _integer_outcomes(results: Any) -> np.ndarray | None:
    """The table [instance, shot], if that is the form of the results."""
    if np.ma.is_masked(results):
        raise ValueError("results has masked entries; every shot needs an outcome.")
    first = results[0]
    if isinstance(first, Mapping) or hasattr(first, "num_bits") or hasattr(first, "join_data"):
        return None
    if isinstance(first, list | tuple | np.ndarray) and np.ndim(first[:1]) > 1:
        return None
    try:
        outcomes = np.asarray(results)
    except ValueError:
        raise ValueError(
            "The instances differ in their numbers of shots; pass counts, not outcomes."
        ) from None
    if outcomes.ndim != 2 or outcomes.dtype.kind not in "iu" or not outcomes.size:
        raise ValueError(
            "Outcomes must be integers [instance, shot], or booleans [instance, shot, qubit]; these are "
            f"{outcomes.dtype} of shape {outcomes.shape}."
        )
    if outcomes.min() < 0:
        instance, shot = np.argwhere(outcomes < 0)[0]
        raise ValueError(
            f"results[instance {instance}, shot {shot}] is {outcomes[instance, shot]}, but an outcome is an "
            "integer from 0, whose bit i is 1 where qubit i read −1."
        )
    return outcomes


def _bit_table(result: Any, entry: int) -> tuple[np.ndarray, Floats | None]:
    """One entry's bits [instance, row, qubit], and the rows' weights if they are not single shots."""
    if hasattr(result, "join_data"):
        result = result.join_data()
    if isinstance(result, Mapping):
        return _counted_bits(result, entry)
    if hasattr(result, "num_bits"):
        if result.ndim > 1:
            raise ValueError(
                f"results[{entry}] is a BitArray of shape {result.shape}. Select the one axis of instances."
            )
        bits = unpacked(result)
    else:
        try:
            bits = np.asarray(result)
        except ValueError:
            raise ValueError(f"The shots of results[{entry}] differ in their numbers of bits.") from None
        if bits.ndim != 2 or (bits.dtype != bool and not np.isin(bits, (0, 1)).all()):
            raise ValueError(f"results[{entry}] is not counts, a BitArray or bits [shot, qubit] of 0 and 1.")
    if not bits.size:
        raise ValueError(f"results[{entry}] holds no shots.")
    return bits.astype(bool, copy=False).reshape(-1, *bits.shape[-2:]), None


def _counted_bits(counts: Mapping[Any, Any], entry: int) -> tuple[np.ndarray, Floats]:
    # Weights may be negative, as in a quasi-distribution after readout mitigation.
    weights = real_array(list(counts.values()), f"The counts of results[{entry}]", ("key",))
    if weights.sum() <= 0:
        raise ValueError(f"results[{entry}] holds no shots.")
    keys = [key.replace(" ", "") if isinstance(key, str) else "" for key in counts]
    for key, original in zip(keys, counts, strict=True):
        if not key or key.strip("01") or len(key) != len(keys[0]):
            raise ValueError(
                f"The counts of results[{entry}] need bit strings of one length as keys, such as '0110', "
                f"not {original!r}."
            )
    characters = np.frombuffer("".join(keys).encode(), dtype=np.uint8).reshape(1, len(keys), -1)
    return characters[..., ::-1] == ord("1"), weights
