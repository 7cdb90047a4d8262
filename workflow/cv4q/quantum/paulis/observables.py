"""Observables that are diagonal in a measurement basis, and their values on outcomes.

An outcome is an integer whose bit i is 1 where qubit i read −1. Shots may also come as booleans
[instance, shot, qubit].
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from cv4q.arrays import Floats, Integers, real_array, row_blocks
from cv4q.quantum.paulis.bases import measures
from cv4q.quantum.paulis.labels import Pauli, check_one_meaning, parse_pauli, sparse_label
from cv4q.quantum.paulis.parities import outcome_counts

if TYPE_CHECKING:
    from qiskit.primitives import ObservablesArray
    from qiskit.quantum_info import Pauli as QiskitPauli
    from qiskit.quantum_info import PauliList, SparseObservable, SparsePauliOp

ObservableLike: TypeAlias = "str | Mapping[str, float] | QiskitPauli | SparsePauliOp | SparseObservable"
ObservablesLike: TypeAlias = "ObservableLike | Sequence[ObservableLike] | PauliList | ObservablesArray"

MAX_LISTED = 2000
# The Paulis that projectors may expand into: in one observable, and in a list. Long ones count for more.
MAX_EXPANDED, MAX_EXPANDED_IN_LIST, _LETTERS_PER_TERM = 2**18, 2**20, 16


@dataclass(frozen=True)
class PauliSum:
    coefficients: Mapping[Pauli, float]

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Of numbers alone, which hash alike in every process."""
        return hash(
            tuple((*[qubit << 8 | ord(letter) for qubit, letter in pauli], c) for pauli, c in self.terms())
        )

    def terms(self) -> Iterator[tuple[Pauli, float]]:
        return iter(self.coefficients.items())

    @cached_property
    def varying(self) -> dict[Pauli, float]:
        """The terms that need measuring."""
        return {pauli: coefficient for pauli, coefficient in self.terms() if pauli and coefficient}

    @cached_property
    def labels(self) -> list[str]:
        """Those of the varying terms."""
        return list(map(sparse_label, self.varying))

    @cached_property
    def factors(self) -> Pauli:
        return tuple(sorted({factor for pauli in self.varying for factor in pauli}))

    def values(self, outcomes: Integers) -> Floats:
        total = np.zeros(outcomes.shape[:2])
        for pauli, coefficient in self.terms():
            total += np.where(_ones(outcomes, pauli) & 1, -coefficient, coefficient)
        return total

    def unmeasured(self, letters: str) -> Pauli | None:
        """The first term that the basis with these letters cannot measure."""
        return next((pauli for pauli in self.coefficients if not measures(letters, pauli)), None)


@dataclass(frozen=True)
class WeightAverage:
    """The paper's O_κ: the mean of all products of `weight` qubits' results in one basis.

    It ranges over the qubits whose letter is not I.
    """

    letters: str
    weight: int

    @property
    def factors(self) -> Pauli:
        return _measured(self.letters)

    def terms(self) -> Iterator[tuple[Pauli, float]]:
        coefficient = 1 / math.comb(len(self.factors), self.weight)
        return ((pauli, coefficient) for pauli in itertools.combinations(self.factors, self.weight))

    def values(self, outcomes: Integers) -> Floats:
        return self._by_ones[_ones(outcomes, self.factors)]

    @cached_property
    def _by_ones(self) -> Floats:
        """The value depends only on how many qubits read −1: it is a Krawtchouk polynomial."""
        n, size = len(self.factors), self.weight
        sums = [
            sum((-1) ** j * math.comb(ones, j) * math.comb(n - ones, size - j) for j in range(size + 1))
            for ones in range(n + 1)
        ]
        return np.array([total / math.comb(n, size) for total in sums])


Observable = PauliSum | WeightAverage


def listed(observable: Observable) -> Observable:
    """As a `PauliSum`, unless it has too many terms to give each a weight."""
    if isinstance(observable, PauliSum) or math.comb(len(observable.factors), observable.weight) > MAX_LISTED:
        return observable
    return PauliSum(dict(observable.terms()))


def default_names(qubits: int) -> list[str]:
    """The paper's observables."""
    return [f"weight_{weight}" for weight in range(1, qubits + 1)] + ["nearest_2"] * (qubits > 1)


def named_observable(name: str, letters: str, pairs: Sequence[tuple[int, int]] = ()) -> Observable:
    """One of `default_names`, over the qubits whose letter is not I.

    `pairs` are the neighbours; by default each of those qubits and the next.
    """
    factors = _measured(letters)
    if name not in default_names(len(factors)):
        raise ValueError(
            f"{name!r} is not a built-in observable; those are weight_1 to weight_{len(factors)}"
            + " and nearest_2." * (len(factors) > 1)
        )
    if match := re.fullmatch(r"weight_([0-9]+)", name):
        return WeightAverage(letters, int(match[1]))
    terms = [tuple((q, letters[q]) for q in sorted(pair)) for pair in pairs] or list(
        itertools.pairwise(factors)
    )
    return PauliSum({term: 1 / len(terms) for term in terms})


def _measured(letters: str) -> Pauli:
    return tuple((qubit, letter) for qubit, letter in enumerate(letters) if letter != "I")


def _ones(outcomes: np.ndarray, factors: Pauli) -> Integers:
    """How many of these qubits read −1."""
    qubits = [qubit for qubit, _ in factors]
    if outcomes.ndim == 3:
        return outcomes[..., qubits].sum(axis=-1)
    return np.bitwise_count(outcomes & np.int64(sum(1 << qubit for qubit in qubits)))


def pauli_sum(observable: Any, qubits: int | None) -> PauliSum:
    """Check a label, a dict from labels to coefficients, or one of Qiskit's Paulis or sums of them.

    Qiskit's objects keep Qiskit's order. A dense label in a string or a dict must read alike from both ends.
    """
    if _may_have_projectors(observable):
        width = observable.num_qubits
        if qubits not in (None, width):
            raise ValueError(f"The observable is on {width} qubits, which does not fit {qubits} qubits.")
        _check_expansion([observable], MAX_EXPANDED, "The observable's")
        terms = [
            (sparse_label(tuple(zip(places, letters, strict=True))), coefficient)
            for letters, places, coefficient in observable.as_paulis().to_sparse_list()
        ] or [("I", 0.0)]
    elif hasattr(observable, "to_label"):  # a Pauli, whose label may start with a sign
        label = observable.to_label()
        terms = [(label.lstrip("-i"), (-1j) ** observable.phase)]
    elif hasattr(observable, "paulis"):
        terms = observable.to_list()
    elif isinstance(observable, str | Mapping):
        terms = [(observable, 1.0)] if isinstance(observable, str) else list(observable.items())
    else:
        raise ValueError(
            f"An observable is a SparsePauliOp, a label or a dict of labels, not {observable!r}."
        )
    if not terms:
        raise ValueError("The observable has no terms.")
    sums: dict[Pauli, complex] = {}
    for label, coefficient in terms:
        pauli, width = parse_pauli(label, reverse=True)
        if qubits is not None and (width not in (None, qubits) or (pauli and pauli[-1][0] >= qubits)):
            raise ValueError(f"The observable's term {label} does not fit {qubits} qubits.")
        if isinstance(observable, str | Mapping):
            check_one_meaning(label)
        if not isinstance(coefficient, int | float | complex | np.number):
            raise ValueError(f"The coefficient of {label} is {coefficient!r}, not a number.")
        sums[pauli] = sums.get(pauli, 0) + coefficient
    return PauliSum(
        {
            pauli: float(real_array(np.real_if_close(total), f"The coefficient of {sparse_label(pauli)}", ()))
            for pauli, total in sorted(sums.items())
        }
    )


def _may_have_projectors(observable: object) -> bool:
    return type(observable).__name__ == "SparseObservable"


def _check_expansion(observables: Iterable["SparseObservable"], limit: int, whose: str) -> None:
    """A term with p projectors is a sum of 2^p Paulis, which have p/2 of those qubits on average."""
    terms, letters, widest = 0, 0, 0
    for observable in observables:
        bounds = np.asarray(observable.boundaries[:], dtype=np.int64)
        is_projector = np.asarray(observable.bit_terms[:]) > 3  # Qiskit numbers Z, X and Y from 1 to 3
        counts = np.diff(np.r_[0, is_projector.cumsum()][bounds])
        for count, length in np.c_[counts, np.diff(bounds)][counts > 0].tolist():
            terms, letters = terms + 2**count, letters + 2 ** (count - 1) * (2 * length - count)
            widest = max(widest, count)
    if terms > limit or letters > limit * _LETTERS_PER_TERM:
        size = f"{terms:,} Paulis with {letters:,} letters" if widest < 40 else f"2^{widest} Paulis or more"
        raise ValueError(
            f"{whose} projectors, on up to {widest} qubits each, expand into {size}; the limit is {limit:,} "
            f"Paulis with {limit * _LETTERS_PER_TERM:,} letters. Use narrower projectors, or fewer at a time."
        )


def shot_moments(observables: Sequence[Observable], outcomes: Integers) -> tuple[Floats, Floats]:
    """Mean and sample variance over shots: [instance, shot, ...] → twice [instance, observable].

    The variance of a single shot is NaN.
    """
    instances, shots = outcomes.shape[:2]
    states = int(outcomes.max()) + 1 if outcomes.ndim == 2 else 2**63
    # With few possible outcomes, evaluate each once and count how often it came.
    table = np.stack([o.values(np.arange(states)) for o in observables]) if states <= 4 * shots else None
    mean, squares = np.zeros((2, instances, len(observables)))
    for rows in row_blocks(instances, outcomes[0].size):
        block = outcomes[rows].astype(np.int64) if table is None and outcomes.ndim == 2 else outcomes[rows]
        # Measuring from one value keeps a constant observable's mean exact and its variance 0.
        if table is not None:
            counts = outcome_counts(block, states)
            origins, steps = table[:, 0], table.T - table[:, 0]
            totals, powers = counts @ steps, counts @ steps**2
        else:
            origins, (totals, powers) = (
                np.empty(len(observables)),
                np.empty((2, len(block), len(observables))),
            )
            for column, observable in enumerate(observables):
                values = observable.values(block)
                origins[column] = values.flat[0]
                values -= origins[column]
                totals[:, column], powers[:, column] = values.sum(axis=1), (values * values).sum(axis=1)
        mean[rows], squares[rows] = origins + totals / shots, powers - totals**2 / shots
    return mean, np.maximum(squares, 0) / (shots - 1 or np.nan)


def observable_list(observables: Any) -> tuple[list[ObservableLike], bool]:
    """The observables one by one, and whether they came as a list."""
    if hasattr(observables, "sparse_observables_array"):  # its items would be dicts, in Qiskit's order
        if observables.ndim > 1:
            raise ValueError(f"The ObservablesArray has shape {observables.shape}; ravel it first.")
        observables = observables.sparse_observables_array().tolist()
    several = isinstance(observables, list | tuple) or type(observables).__name__ == "PauliList"
    if several and not len(observables):
        raise ValueError("The list of observables is empty.")
    if not several:
        return [observables], False
    expanding = list(filter(_may_have_projectors, observables))
    for observable in expanding:
        _check_expansion([observable], MAX_EXPANDED, "An observable's")
    _check_expansion(expanding, MAX_EXPANDED_IN_LIST, "The observables'")
    return list(observables), True


def measured_terms(observables: Iterable[PauliSum], letters: str) -> list[Pauli]:
    """The distinct ones that this basis measures and that are not constant, sorted."""
    paulis = {pauli for observable in observables for pauli in observable.varying}
    return sorted(pauli for pauli in paulis if measures(letters, pauli))


def observable_names(observables: Sequence[ObservableLike]) -> list[str]:
    """A label as it was given, if it was given once, and anything else by its place."""
    counts = Counter(label for label in observables if isinstance(label, str))
    return [
        given if isinstance(given, str) and counts[given] == 1 else str(number)
        for number, given in enumerate(observables)
    ]


def named_sums(observables: ObservablesLike, qubits: int) -> tuple[dict[str, PauliSum], bool]:
    """As `pauli_sums`, by their names."""
    given, several = observable_list(observables)
    return dict(zip(observable_names(given), pauli_sums(given, qubits)[0], strict=True)), several


def pauli_sums(observables: ObservablesLike, qubits: int) -> tuple[list[PauliSum], bool]:
    """A user's observables, checked, and whether they came as a list."""
    given, several = observable_list(observables)
    return [pauli_sum(observable, qubits) for observable in given], several
