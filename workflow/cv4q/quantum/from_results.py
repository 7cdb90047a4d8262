"""`PEC.estimate`: checks a user's results against k and the observables, and estimates from them."""

from collections.abc import Mapping, Sequence
from typing import Any

from cv4q.arrays import Integers
from cv4q.quantum.core import Core
from cv4q.quantum.estimation import METHODS, Estimation
from cv4q.quantum.paulis.bases import measures, short_name
from cv4q.quantum.paulis.labels import basis_letters
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.means import read, readout_problems
from cv4q.quantum.shots.measurements import Shots
from cv4q.quantum.shots.result_objects import read_results
from cv4q.quantum.shots.tags import check_rows
from cv4q.statistics.diagnostics import problems, summarised, warn
from cv4q.statistics.estimate import checked_method
from cv4q.statistics.result import Estimate
from cv4q.statistics.sample import Sample


def estimate_from_shots(
    core: Core,
    sample: Sample,
    shots: Mapping[str, Shots],
    observables: Sequence[PauliSum],
    method: Any,
    terms: int,
    calibration: Shots | None = None,
) -> Estimate:
    """The estimate has the axis [observable]. Doubts become warnings to the caller's caller."""
    method = checked_method(method, sample, METHODS)
    readings = [read(observable, shots, calibration) for observable in observables]
    estimate, doubts = Estimation(core, sample).estimate(observables, readings, method, terms)
    messages = problems(sample, estimate.method) + readout_problems(sample, shots.values(), calibration)
    warn(messages + summarised(doubts), stacklevel=3)
    return estimate


def shots_by_basis(
    results: Any, k: Integers, observables: Sequence[PauliSum], qubits: int
) -> dict[str, Shots]:
    if not isinstance(results, Mapping) or not results:
        raise ValueError("results must map each basis to what was measured in it, such as {'z': outcomes}.")
    shots: dict[str, Shots] = {}
    for basis, own in results.items():
        letters = basis_letters(basis, qubits)
        try:
            if letters in shots:
                raise ValueError("results names it twice.")
            found = read_results(own)
            if len(found.tags) != len(k):
                raise ValueError(f"there are results of {len(found.tags):,} instances, but k has {len(k):,}.")
            check_rows(found.tags, k)
            shots[letters] = found.shots(qubits)
            found.check_basis(pauli for o in observables for pauli in o.varying if measures(letters, pauli))
        except ValueError as error:
            raise ValueError(f"Basis {short_name(letters)}: {error}") from None
    return shots


def calibration_shots(calibration: Any, qubits: int) -> Shots | None:
    try:
        return None if calibration is None else read_results(calibration).shots(qubits)
    except ValueError as error:
        raise ValueError(f"The calibration: {error}") from None
