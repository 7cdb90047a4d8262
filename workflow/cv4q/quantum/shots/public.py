"""`cv4q.expectation_values`: from what a device or simulator returns to each instance's x."""

from collections.abc import Mapping, Sequence

import numpy as np

from cv4q.arrays import Floats
from cv4q.notices import notify
from cv4q.quantum.paulis.bases import basis_letters
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label
from cv4q.quantum.paulis.observables import (
    ObservableLike,
    ObservablesLike,
    PauliSum,
    observable_list,
    pauli_sum,
)
from cv4q.quantum.shots.bits import INTEGER_QUBITS
from cv4q.quantum.shots.instance_results import final_measurement, shots_and_tags
from cv4q.quantum.shots.measurements import Shots
from cv4q.quantum.shots.result_objects import ResultsLike, read_results
from cv4q.quantum.shots.tags import check_basis, order_as_made

__all__ = ["expectation_values"]


def expectation_values(results: ResultsLike, observables: ObservablesLike, basis: str = "z") -> Floats:
    """Return each instance's mean over its shots: the x of `cv4q.estimate`.

    Args:
        results: One entry per instance, in which bit i belongs to qubit i. Integer outcomes
            [instance, shot]; booleans [instance, shot, qubit]; a list of Qiskit counts; a `BitArray` of shape
            [instance]; the result of a sampler, of `backend.run` or of IBM's Executor; the path of a JSON
            file with counts or a job's result; or a list of any of these but integers. Results with the
            tags of `PEC.circuits` are put in the order of the k that it was given.
        observables: A `SparsePauliOp`, a label or a dict from labels to coefficients, which gives
            x[instance]; or a list of those or a `PauliList`, which gives x[instance, observable]. Write a
            label sparse, such as "Z0 X2". Qiskit's objects keep Qiskit's order.
        basis: The basis that was measured: x, y, z or a letter per qubit from qubit 0. An observable that
            it cannot measure is an error, and so is one that the results' own metadata rule out.

    >>> expectation_values([{"00": 3, "01": 1}, {"10": 4}], {"Z0": 1.0, "I": 2.0})
    array([2.5, 3. ])
    """
    given, is_list = observable_list(observables)
    chunks = read_results(results)
    has_own_width = chunks[0].outcomes is None  # bits and counts have one, and integer outcomes have not
    stated_width = _stated_width(given, basis)
    if stated_width:
        # A caller who states the number of qubits has said whether a register of zeros is among them.
        paulis = []
    else:
        paulis = [pauli for observable in given for pauli in pauli_sum(observable, None).varying]
    chunks = final_measurement(chunks, stated_width, paulis)
    shots, tags = shots_and_tags(chunks, None if has_own_width else stated_width)
    sums = _checked_sums(given, basis, len(shots.qubits) if has_own_width else stated_width)
    check_basis(tags, (pauli for observable in sums for pauli in observable.coefficients))
    order = order_as_made(tags)
    if order != sorted(order):
        notify(
            "The results were out of order, and were sorted by their tags. Pair x with k as it was given to "
            "PEC.circuits.",
            "results-out-of-order",
            stacklevel=2,
        )
    x = _observable_means(sums, shots)[order]
    return x if is_list else x[:, 0]


def _observable_means(sums: Sequence[PauliSum], shots: Shots) -> Floats:
    """Return each observable's mean over the shots, [instance, observable]."""
    x = np.zeros((len(sums), len(shots.totals)))
    for total, observable in zip(x, sums, strict=True):
        for pauli, coefficient in observable.terms():
            total += coefficient * shots.mean(pauli)
    return x.T


def _checked_sums(observables: Sequence[ObservableLike], basis: str, qubits: int | None) -> list[PauliSum]:
    """Return the observables as Pauli sums, checked against the basis, and against the width if known."""
    letters = basis_letters(basis, qubits or INTEGER_QUBITS)
    sums = [pauli_sum(observable, qubits) for observable in observables]
    for number, observable in enumerate(sums):
        if any(pauli and pauli[-1][0] >= len(letters) for pauli in observable.coefficients):
            raise ValueError(
                f"Integer outcomes hold {INTEGER_QUBITS} qubits; observable {number} needs more."
            )
        term = observable.unmeasured(letters)
        if term:
            raise ValueError(
                f"Basis {basis} cannot measure the term {sparse_label(term)} of observable {number}. "
                "Pass the basis in which the circuits were measured."
            )
    return sums


def _stated_width(observables: Sequence[ObservableLike], basis: str) -> int | None:
    """Return the number of qubits that the basis or an observable states, if any does."""
    letters = str(basis).strip()
    widths = [len(letters) if len(letters) > 1 else None]
    for observable in observables:
        if isinstance(observable, str | Mapping):
            labels = [observable] if isinstance(observable, str) else observable
            widths += [parse_pauli(label)[1] for label in labels]
        else:
            widths.append(getattr(observable, "num_qubits", None))
    return next((width for width in widths if width), None)
