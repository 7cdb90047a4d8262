"""Takes an Estimator's PUBs apart into points.

A *point* is a PUB's circuit at one set of parameter values, with the observables that are asked of it. Each
point becomes one batch.
"""

import hashlib
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import EstimatorPubLike
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from cv4q.arrays import Integers, real_number
from cv4q.quantum.circuits.binding import SweptCircuit
from cv4q.quantum.circuits.definitions import MAX_GATES
from cv4q.quantum.circuits.from_qiskit import UnfoldedCircuit, unfold
from cv4q.quantum.circuits.layered import Gate
from cv4q.quantum.paulis.observables import PauliSum, pauli_sums
from cv4q.quantum.planning.planner import checked_terms
from cv4q.statistics.diagnostics import Diagnostic, ReliabilityWarning, messages

MAX_POINTS = 10_000  # in one call
_MOST_VALUES = 5_000_000  # in the results of one call
_MOST_GATES = 10 * MAX_GATES  # in all points of one call together


@dataclass(frozen=True, eq=False)
class PubPoint:
    """One set of a PUB's parameter values."""

    pub: int  # the PUB's number in its call
    place: str  # names the point in messages
    swept: SweptCircuit  # the PUB's circuit
    bound: QuantumCircuit  # the same with the point's values
    observables: dict[str, PauliSum]  # by their places in the PUB's array of them, counted in C order
    distinct_observables: list[str]  # their texts, sorted, each once
    precision: float
    cells: Integers  # [cell] the places that the point fills in the PUB's result, in C order
    columns: Integers  # [cell] the place in `observables` of each cell's observable

    @cached_property
    def unfolded(self) -> UnfoldedCircuit:
        return unfold(self.bound)

    @property
    def is_constant(self) -> bool:
        """Whether all observables are multiples of the identity, so that nothing need run."""
        return not any(observable.varying for observable in self.observables.values())

    @cached_property
    def digest(self) -> str:
        """A hash of the question: the circuit, the precision, and the observables in whatever order.

        Stored batches are found by it, so it must stay the same on every machine and in every release.
        """
        return self.digest_with(self.distinct_observables)

    def digest_with(self, observables: Sequence[str]) -> str:
        """Return the hash of the circuit, the precision, and these texts of observables in their order."""
        digest = hashlib.sha256(repr((self.unfolded.qubits, self.precision)).encode())
        for item in self.unfolded.items:
            if isinstance(item, Gate):
                duration = item.angles if item.unit else ""  # only a delay has a unit
                digest.update(repr((item.name, item.qubits, item.unit, duration)).encode())
                # Rounding hides the last digits, in which machines differ.
                entries = item.matrix.astype(complex).ravel().view(float)
                digest.update(np.rint(entries * 1e9).astype("<i8").data)
            else:
                digest.update(repr(tuple(item)).encode())
        digest.update("".join(observables).encode())
        return digest.hexdigest()[:20]


def observable_texts(observables: Iterable[PauliSum]) -> list[str]:
    """Return the text by which each observable enters a digest."""
    return [
        repr([(pauli, f"{coefficient:.12g}") for pauli, coefficient in observable.terms()])
        for observable in observables
    ]


def checked_pubs(pubs: Iterable[EstimatorPubLike], precision: float) -> list[EstimatorPub]:
    """Return the PUBs in Qiskit's own type, unless they are too many for one call."""
    coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
    points = sum(pub.parameter_values.size for pub in coerced)
    gates = sum(pub.parameter_values.size * len(pub.circuit.data) for pub in coerced)
    if points > MAX_POINTS or gates > _MOST_GATES:
        raise ValueError(
            f"These PUBs have {points:,} sets of parameter values, with {gates:,} gates in all. The limits "
            f"of one call are {MAX_POINTS:,} and {_MOST_GATES:,}; split them among several."
        )
    values = sum(pub.size for pub in coerced)
    if values > _MOST_VALUES:
        raise ValueError(
            f"These PUBs ask for {values:,} values, and the limit of one call is {_MOST_VALUES:,}. Split "
            "them among several."
        )
    return coerced


def points_of(pub: EstimatorPub, number: int) -> Iterator[PubPoint]:
    """Yield a PUB's points in C order, each with the observables that broadcasting pairs it with."""
    if not pub.size:
        return
    precision = real_number(pub.precision, f"The precision of PUB {number}")
    sums = pauli_sums(pub.observables.ravel(), pub.circuit.num_qubits)[0]
    values = pub.parameter_values
    point_of_cell = _broadcast_numbers(values.shape, pub.shape)
    observable_of_cell = _broadcast_numbers(pub.observables.shape, pub.shape)
    cells_by_point = np.argsort(point_of_cell, kind="stable").reshape(values.size, -1)
    swept = SweptCircuit(pub.circuit)

    @cache  # most sweeps ask the same of every point
    def observables_and_texts(numbers: tuple[int, ...]) -> tuple[dict[str, PauliSum], list[str]]:
        observables = {str(number): sums[number] for number in numbers}
        return observables, sorted(set(observable_texts(observables.values())))

    for index, cells in zip(np.ndindex(values.shape), cells_by_point, strict=True):
        place = f"PUB {number}, parameter values {list(index)}" if index else f"PUB {number}"
        if not all(np.isfinite(table[index]).all() for table in values.data.values()):
            raise ValueError(f"{place}: A value is not a finite number.")
        asked, columns = np.unique(observable_of_cell[cells], return_inverse=True)
        observables, texts = observables_and_texts(tuple(asked.tolist()))
        bound = values.bind(pub.circuit, index)
        point = PubPoint(number, place, swept, bound, observables, texts, precision, cells, columns)
        if not point.is_constant:
            with naming_point(point):
                checked_terms(list(observables.values()))
                point.digest  # noqa: B018 (it reads the circuit, and so checks it before anything is paid for)
        yield point


def _broadcast_numbers(shape: tuple[int, ...], result_shape: tuple[int, ...]) -> Integers:
    """Return for each cell of a result which element of an array is broadcast to it, both in C order."""
    numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    return np.broadcast_to(numbers, result_shape).ravel()


@contextmanager
def naming_point(point: PubPoint) -> Iterator[None]:
    """Put the point's name before the message of any ValueError that the block raises."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{point.place}: {error}",)
        raise


def warn_by_point(diagnostics: Mapping[PubPoint, Sequence[Diagnostic]], stacklevel: int) -> None:
    """Give each warning once. If there are several points, it names the first to which it applies."""
    points_by_message: dict[str, list[PubPoint]] = {}
    for point, point_diagnostics in diagnostics.items():
        for message in messages(point_diagnostics):
            points_by_message.setdefault(message, []).append(point)
    for message, (first, *others) in points_by_message.items():
        if others:
            message = f"{first.place} and {len(others)} more: {message}"
        elif len(diagnostics) > 1:
            message = f"{first.place}: {message}"
        warnings.warn(message, ReliabilityWarning, stacklevel + 1)
