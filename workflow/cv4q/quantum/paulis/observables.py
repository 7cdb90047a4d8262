"""Observables: reading a user's, the paper's built-in ones, and their values on measured outcomes.

An outcome is an integer whose bit i is 1 where qubit i read −1. Shots may also come as booleans
[instance, shot, qubit]. A basis is given by its `letters`: X, Y, Z or I for each qubit, from qubit 0 on.
"""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cv4q.arrays import Floats, Integers, real_array
from cv4q.quantum.paulis.bases import can_measure
from cv4q.quantum.paulis.labels import Pauli, check_one_meaning, parse_pauli, reaches_beyond, sparse_label

if TYPE_CHECKING:
    from qiskit.primitives import ObservablesArray
    from qiskit.quantum_info import Pauli as QiskitPauli
    from qiskit.quantum_info import PauliList, SparseObservable, SparsePauliOp

ObservableLike: TypeAlias = "str | Mapping[str, float] | QiskitPauli | SparsePauliOp | SparseObservable"
ObservablesLike: TypeAlias = "ObservableLike | Sequence[ObservableLike] | PauliList | ObservablesArray"

MAX_LISTED = 2000  # the most terms of a `WeightAverage` that are written out one by one
# The most Paulis that projectors may expand into: in one observable, and in a list of them.
MAX_EXPANDED = 2**18
MAX_EXPANDED_IN_LIST = 2**20
_LETTERS_PER_TERM = 16  # Paulis that are longer than this on average reach those limits sooner


@dataclass(frozen=True)
class PauliSum:
    """A real linear combination of Paulis."""

    coefficients: Mapping[Pauli, float]

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """A hash of numbers alone, since those of strings differ from one process to the next."""
        rows = []
        for pauli, coefficient in self.terms():
            factor_codes = [(qubit << 8) | ord(letter) for qubit, letter in pauli]
            rows.append((*factor_codes, coefficient))
        return hash(tuple(rows))

    def terms(self) -> Iterator[tuple[Pauli, float]]:
        return iter(self.coefficients.items())

    @cached_property
    def varying(self) -> dict[Pauli, float]:
        """The terms that need measuring: all but the identity and those with the coefficient 0."""
        return {pauli: coefficient for pauli, coefficient in self.terms() if pauli and coefficient}

    @cached_property
    def labels(self) -> list[str]:
        """The sparse labels of the terms in `varying`."""
        return list(map(sparse_label, self.varying))

    @cached_property
    def factors(self) -> Pauli:
        """Every (qubit, letter) that some term needs measured. A qubit may occur with several letters."""
        return tuple(sorted({factor for pauli in self.varying for factor in pauli}))

    def values(self, outcomes: Integers) -> Floats:
        """Return the value on each outcome, which must come from a basis that measures all terms."""
        total = np.zeros(outcomes.shape[:2])
        for pauli, coefficient in self.terms():
            total += np.where(_count_ones(outcomes, pauli) & 1, -coefficient, coefficient)
        return total

    def unmeasured(self, letters: str) -> Pauli | None:
        """Return the first term that this basis cannot measure, or None if it measures all."""
        return next((pauli for pauli in self.coefficients if not can_measure(letters, pauli)), None)


@dataclass(frozen=True)
class WeightAverage:
    """The paper's O_κ: the mean of all products of `weight` qubits' results in one basis.

    The products range over the qubits whose letter is not I.
    """

    letters: str
    weight: int

    @property
    def factors(self) -> Pauli:
        return _measured_factors(self.letters)

    def terms(self) -> Iterator[tuple[Pauli, float]]:
        coefficient = 1 / math.comb(len(self.factors), self.weight)
        return ((pauli, coefficient) for pauli in itertools.combinations(self.factors, self.weight))

    def values(self, outcomes: Integers) -> Floats:
        return self._value_by_ones[_count_ones(outcomes, self.factors)]

    @cached_property
    def _value_by_ones(self) -> Floats:
        """The value for each number of qubits that read −1, which is a Krawtchouk polynomial."""
        n, weight = len(self.factors), self.weight
        values = []
        for ones in range(n + 1):
            total = sum(
                (-1) ** j * math.comb(ones, j) * math.comb(n - ones, weight - j) for j in range(weight + 1)
            )
            values.append(total / math.comb(n, weight))
        return np.array(values)


Observable = PauliSum | WeightAverage


def _measured_factors(letters: str) -> Pauli:
    return tuple((qubit, letter) for qubit, letter in enumerate(letters) if letter != "I")


def _count_ones(outcomes: np.ndarray, factors: Pauli) -> Integers:
    """Count, in each outcome, how many of the factors' qubits read −1."""
    qubits = [qubit for qubit, _ in factors]
    if outcomes.ndim == 3:
        return outcomes[..., qubits].sum(axis=-1)
    return np.bitwise_count(outcomes & np.int64(sum(1 << qubit for qubit in qubits)))


def expanded_if_small(observable: Observable) -> Observable:
    """Return the observable as a `PauliSum`, unless it has too many terms to give each its own weight."""
    if isinstance(observable, PauliSum) or math.comb(len(observable.factors), observable.weight) > MAX_LISTED:
        return observable
    return PauliSum(dict(observable.terms()))


def measured_terms(observables: Iterable[PauliSum], letters: str) -> list[Pauli]:
    """Return the distinct terms that need measuring and that this basis measures, sorted."""
    paulis = {pauli for observable in observables for pauli in observable.varying}
    return sorted(pauli for pauli in paulis if can_measure(letters, pauli))


def builtin_observable_names(qubits: int) -> list[str]:
    """Return the names of the paper's observables on this many qubits."""
    names = [f"weight_{weight}" for weight in range(1, qubits + 1)]
    if qubits > 1:
        names.append("nearest_2")
    return names


def builtin_observable(name: str, letters: str, pairs: Sequence[tuple[int, int]] = ()) -> Observable:
    """Return one of the paper's observables, over the qubits whose letter is not I.

    `pairs` are the neighbours for `nearest_2`. By default they are each of those qubits and the next.
    """
    factors = _measured_factors(letters)
    if name not in builtin_observable_names(len(factors)):
        choices = f"weight_1 to weight_{len(factors)}"
        if len(factors) > 1:
            choices += " and nearest_2."
        raise ValueError(f"{name!r} is not a built-in observable; those are {choices}")
    if name != "nearest_2":
        return WeightAverage(letters, int(name.removeprefix("weight_")))
    terms = [tuple((qubit, letters[qubit]) for qubit in sorted(pair)) for pair in pairs]
    if not terms:
        terms = list(itertools.pairwise(factors))
    return PauliSum({term: 1 / len(terms) for term in terms})


def pauli_sum(observable: Any, qubits: int | None) -> PauliSum:
    """Check a user's observable: a label, a dict from labels to coefficients, or one of Qiskit's objects.

    Qiskit's objects keep Qiskit's order. A dense label in a string or a dict must read alike from both ends.
    """
    terms = _labelled_terms(observable, qubits)
    if not terms:
        raise ValueError("The observable has no terms.")
    totals: dict[Pauli, complex] = {}
    for label, coefficient in terms:
        pauli, width = parse_pauli(label, reverse=True)
        if qubits is not None and (width not in (None, qubits) or reaches_beyond(pauli, qubits)):
            raise ValueError(f"The observable's term {label} does not fit {qubits} qubits.")
        if isinstance(observable, str | Mapping):
            check_one_meaning(label)
        if not isinstance(coefficient, int | float | complex | np.number):
            raise ValueError(f"The coefficient of {label} is {coefficient!r}, not a number.")
        totals[pauli] = totals.get(pauli, 0) + coefficient
    coefficients = {}
    for pauli, total in sorted(totals.items()):
        subject = f"The coefficient of {sparse_label(pauli)}"
        coefficients[pauli] = float(real_array(np.real_if_close(total), subject, ()))
    return PauliSum(coefficients)


def _labelled_terms(observable: Any, qubits: int | None) -> list[tuple[str, Any]]:
    """Return an observable's labels with their coefficients, both still unchecked.

    Qiskit's types are told by their names and attributes, since this module must not import Qiskit.
    """
    if _is_sparse_observable(observable):
        return _expand_projectors(observable, qubits)
    if hasattr(observable, "to_label"):  # a Pauli, whose label may start with a sign
        return [(observable.to_label().lstrip("-i"), (-1j) ** observable.phase)]
    if hasattr(observable, "paulis"):  # a SparsePauliOp
        return observable.to_list()
    if isinstance(observable, str):
        return [(observable, 1.0)]
    if isinstance(observable, Mapping):
        return list(observable.items())
    raise ValueError(f"An observable is a SparsePauliOp, a label or a dict of labels, not {observable!r}.")


def _is_sparse_observable(observable: object) -> bool:
    """Return whether this is Qiskit's `SparseObservable`, the one type that may hold projectors."""
    return type(observable).__name__ == "SparseObservable"


def _expand_projectors(observable: "SparseObservable", qubits: int | None) -> list[tuple[str, Any]]:
    width = observable.num_qubits
    if qubits not in (None, width):
        raise ValueError(f"The observable is on {width} qubits, which does not fit {qubits} qubits.")
    _check_expansion([observable], MAX_EXPANDED, "The observable's")
    terms = [
        (sparse_label(tuple(zip(term_qubits, letters, strict=True))), coefficient)
        for letters, term_qubits, coefficient in observable.as_paulis().to_sparse_list()
    ]
    return terms or [("I", 0.0)]


def _check_expansion(observables: Iterable["SparseObservable"], limit: int, whose: str) -> None:
    """Refuse projectors that would expand into more than `limit` Paulis, or into too many letters.

    A term with p projectors is a sum of 2^p Paulis, which act on p/2 of those qubits on average.
    """
    paulis = letters = most_projectors = 0
    for observable in observables:
        boundaries = np.asarray(observable.boundaries[:], dtype=np.int64)
        is_projector = np.asarray(observable.bit_terms[:]) > 3  # Qiskit numbers Z, X and Y from 1 to 3
        projector_counts = np.diff(np.r_[0, is_projector.cumsum()][boundaries])  # [term]
        lengths = np.diff(boundaries)  # [term]
        for projectors, length in zip(projector_counts.tolist(), lengths.tolist(), strict=True):
            if projectors:
                paulis += 2**projectors
                letters += 2 ** (projectors - 1) * (2 * length - projectors)
                most_projectors = max(most_projectors, projectors)
    if paulis <= limit and letters <= limit * _LETTERS_PER_TERM:
        return
    if most_projectors < 40:
        size = f"{paulis:,} Paulis with {letters:,} letters"
    else:
        size = f"2^{most_projectors} Paulis or more"
    raise ValueError(
        f"{whose} projectors, on up to {most_projectors} qubits each, expand into {size}; the limit is "
        f"{limit:,} Paulis with {limit * _LETTERS_PER_TERM:,} letters. Use narrower projectors, or fewer at "
        "a time."
    )


def observable_list(observables: Any) -> tuple[list[ObservableLike], bool]:
    """Return a user's observables one by one, and whether they came as a list."""
    if hasattr(observables, "sparse_observables_array"):
        # Iterating over an ObservablesArray would give plain dicts, which no longer show Qiskit's order.
        if observables.ndim > 1:
            raise ValueError(f"The ObservablesArray has shape {observables.shape}; ravel it first.")
        observables = observables.sparse_observables_array().tolist()
    is_list = isinstance(observables, list | tuple) or type(observables).__name__ == "PauliList"
    if not is_list:
        return [observables], False
    if not len(observables):
        raise ValueError("The list of observables is empty.")
    sparse_observables = list(filter(_is_sparse_observable, observables))
    for observable in sparse_observables:
        _check_expansion([observable], MAX_EXPANDED, "An observable's")
    _check_expansion(sparse_observables, MAX_EXPANDED_IN_LIST, "The observables'")
    return list(observables), True


def observable_names(observables: Sequence[ObservableLike]) -> list[str]:
    """Name each observable by its label if it is a string that occurs once, and otherwise by its index."""
    counts = Counter(label for label in observables if isinstance(label, str))
    return [
        observable if isinstance(observable, str) and counts[observable] == 1 else str(index)
        for index, observable in enumerate(observables)
    ]


def pauli_sums(observables: ObservablesLike, qubits: int) -> tuple[list[PauliSum], bool]:
    """Check a user's observables. Return them, and whether they came as a list."""
    unchecked, is_list = observable_list(observables)
    return [pauli_sum(observable, qubits) for observable in unchecked], is_list


def named_pauli_sums(observables: ObservablesLike, qubits: int) -> tuple[dict[str, PauliSum], bool]:
    """Check a user's observables. Return them by their names, and whether they came as a list."""
    unchecked, is_list = observable_list(observables)
    sums = [pauli_sum(observable, qubits) for observable in unchecked]
    return dict(zip(observable_names(unchecked), sums, strict=True)), is_list
