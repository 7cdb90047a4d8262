"""Takes a PUB apart into points. A point is one set of parameter values, and becomes one batch."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import EstimatorPubLike
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from cv4q.arrays import Integers, real_number
from cv4q.quantum.circuits.binding import SweptCircuit
from cv4q.quantum.circuits.definitions import MAX_GATES
from cv4q.quantum.circuits.from_qiskit import Unfolded, unfold
from cv4q.quantum.circuits.layered import Gate
from cv4q.quantum.paulis.observables import PauliSum, pauli_sums
from cv4q.quantum.planning.planner import checked_terms

MAX_POINTS = 10_000  # of one call
_MOST_GATES = 10 * MAX_GATES  # of all its points together


@dataclass(frozen=True, eq=False)
class PubPoint:
    pub: int
    place: str  # for messages
    swept: SweptCircuit  # the PUB's circuit
    bound: QuantumCircuit
    observables: dict[str, PauliSum]  # by their places in the PUB's array of them, counted in C order
    precision: float
    cells: Integers  # [cell] the places that it fills in the PUB's result, in C order
    columns: Integers  # [cell] the observable of each

    @cached_property
    def unfolded(self) -> Unfolded:
        return unfold(self.bound)

    @property
    def is_constant(self) -> bool:
        return not any(observable.varying for observable in self.observables.values())

    @cached_property
    def distinct_observables(self) -> list[str]:
        """The observables' texts, sorted, each once."""
        return sorted(set(observable_texts(self.observables.values())))

    @cached_property
    def digest(self) -> str:
        """A hash of the question: the circuit, the precision, and the observables in whatever order.

        It is the same in another process, or on another machine.
        """
        return self.digest_with(self.distinct_observables)

    def digest_with(self, observables: Sequence[str]) -> str:
        """Return the hash of the circuit, the precision, and these texts of observables in their order."""
        total = hashlib.sha256(repr((self.unfolded.qubits, self.precision)).encode())
        for item in self.unfolded.items:
            if isinstance(item, Gate):
                total.update(repr((item.name, item.qubits, item.unit, item.unit and item.angles)).encode())
                total.update(
                    np.rint(item.matrix.astype(complex).ravel().view(float) * 1e9).astype("<i8").data
                )
            else:
                total.update(repr(tuple(item)).encode())
        total.update("".join(observables).encode())
        return total.hexdigest()[:20]


def observable_texts(observables: Iterable[PauliSum]) -> list[str]:
    return [repr([(pauli, f"{c:.12g}") for pauli, c in observable.terms()]) for observable in observables]


def checked_pubs(pubs: Iterable[EstimatorPubLike], precision: float) -> list[EstimatorPub]:
    coerced = [EstimatorPub.coerce(pub, precision) for pub in pubs]
    points = sum(pub.parameter_values.size for pub in coerced)
    gates = sum(pub.parameter_values.size * len(pub.circuit.data) for pub in coerced)
    if points > MAX_POINTS or gates > _MOST_GATES:
        raise ValueError(
            f"These PUBs have {points:,} sets of parameter values, with {gates:,} gates in all. The limits "
            f"of one call are {MAX_POINTS:,} and {_MOST_GATES:,}; split them among several."
        )
    return coerced


def points_of(pub: EstimatorPub, number: int) -> Iterator[PubPoint]:
    """In the C order of its parameter values, each with the observables that broadcasting pairs it with."""
    if not pub.size:
        return
    precision = real_number(pub.precision, f"The precision of PUB {number}")
    sums, values = pauli_sums(pub.observables.ravel(), pub.circuit.num_qubits)[0], pub.parameter_values
    of_values, of_observables = (
        np.broadcast_to(np.arange(part.size).reshape(part.shape), pub.shape).ravel()
        for part in (values, pub.observables)
    )
    swept = SweptCircuit(pub.circuit)
    by_values = np.argsort(of_values, kind="stable").reshape(values.size, -1)
    for index, cells in zip(np.ndindex(values.shape), by_values, strict=True):
        asked, columns = np.unique(of_observables[cells], return_inverse=True)
        place = f"PUB {number}" + f", parameter values {list(index)}" * bool(index)
        if not all(np.isfinite(table[index]).all() for table in values.data.values()):
            raise ValueError(f"{place}: A value is not a finite number.")
        observables = {str(n): sums[n] for n in asked.tolist()}
        point = PubPoint(
            number, place, swept, values.bind(pub.circuit, index), observables, precision, cells, columns
        )
        if not point.is_constant:
            with at(point):
                checked_terms(list(observables.values()))
                point.digest  # noqa: B018 (it reads the circuit, and so checks it before anything is paid for)
        yield point


@contextmanager
def at(point: PubPoint) -> Iterator[None]:
    """Names the point in an error's message."""
    try:
        yield
    except ValueError as error:
        error.args = (f"{point.place}: {error}",)
        raise
