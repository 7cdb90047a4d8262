"""Turns the shots of the checks into readings, sorted by the paths that their terms took.

A *check* is a Clifford copy of the circuit, so a measured term goes back through it along one Pauli *path*.
If that path starts on Z alone, the term is *certain*: its *answer* without noise is ±1. A *reading* is the
mean of one certain term over the shots of one check, times its answer and divided by its readout factor. It
would be 1 without noise. Many readings share a path, and with it their expected value.

A *trace* here is one term taken through one check, whether it is certain there or not.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Booleans, Bytes, Floats, Integers
from cv4q.quantum.checks.drawing import rounded_gates
from cv4q.quantum.checks.paths import assign_terms, follow_paths, layer_tables, pauli_table, reduce_rows
from cv4q.quantum.checks.unknowns import Unknowns, one_hot
from cv4q.quantum.paulis.bases import can_measure
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.shots.means import are_divisible, calibrated_factors
from cv4q.quantum.shots.measurements import Measurements, Shots

# Where no checks were run, the terms' signals still need paths, and this many checks are drawn to give them.
# It is the number that the checks' benchmarks run; none of them tests this use.
_IMAGINED_CHECKS = 250
# The table `Readings.flips` may have about this many entries. It bounds the memory for deep circuits.
_MAX_FLIPS = 2**24


@dataclass(frozen=True)
class Readings:
    """All readings of one set of measurements, with their paths and the readout's calibration."""

    term_numbers: dict[Pauli, int]
    flips: sparse.csr_array  # [path, unknown] how often the unknown rate's Pauli flips the path
    path_shares: sparse.csr_array  # [term, path] the share of the term's traces that take it, certain or not
    values: Floats  # [reading]
    shots: Floats  # [reading]
    paths: Integers  # [reading]
    terms: Integers  # [reading]
    checks: Integers  # [reading], numbered through all bases
    check_count: int  # 0 if no checks were run
    readout_factors: Floats  # [term]; 1 without a calibration, and 0 if it is too small to divide by
    readout_errors: Floats | None  # [term, randomization] the factors' relative errors, with a calibration
    twirl_variances: Floats  # [term] what a lopsided readout adds to a reading's variance, through its flips

    @classmethod
    def joined(cls, parts: Sequence["Readings"]) -> "Readings":
        """Return the readings of several circuits that have the same terms, unknowns and calibration."""
        first_paths = np.cumsum([0, *(part.flips.shape[0] for part in parts)])
        first_checks = np.cumsum([0, *(part.check_count for part in parts)])
        return replace(
            parts[0],
            flips=sparse.vstack([part.flips for part in parts], format="csr"),
            path_shares=sparse.hstack([part.path_shares for part in parts], format="csr") / len(parts),
            values=np.concatenate([part.values for part in parts]),
            shots=np.concatenate([part.shots for part in parts]),
            paths=np.concatenate([part.paths + first_paths[number] for number, part in enumerate(parts)]),
            terms=np.concatenate([part.terms for part in parts]),
            checks=np.concatenate([part.checks + first_checks[number] for number, part in enumerate(parts)]),
            check_count=int(first_checks[-1]),
        )

    def on_commonest_paths(self, count: int) -> "Readings":
        """Return only the readings of the `count` paths that have the most."""
        commonest = np.argsort(-np.bincount(self.paths), kind="stable")[:count]
        is_kept = np.isin(self.paths, commonest)
        return replace(
            self,
            values=self.values[is_kept],
            shots=self.shots[is_kept],
            paths=self.paths[is_kept],
            terms=self.terms[is_kept],
            checks=self.checks[is_kept],
        )


class _Traces(NamedTuple):
    """Some checks, and the terms to take through them."""

    gates: Bytes  # [check, gap, qubit]
    checks: Integers  # [trace]
    terms: Integers  # [trace]
    means: Floats  # [trace] what the term measured in the check
    shots: Floats  # [trace]; 0 if the check did not run


def read_checks(unknowns: Unknowns, measurements: Measurements, wanted: Sequence[Pauli]) -> Readings:
    """Return the readings of the terms for which the checks were drawn, and of the `wanted` terms."""
    drawn_for = [term for checks in measurements.checks.values() for term in checks.terms]
    paulis = list(dict.fromkeys([*drawn_for, *wanted]))
    term_numbers = {term: number for number, term in enumerate(paulis)}
    gates, checks, terms, means, shots = _all_traces(unknowns, measurements, term_numbers, wanted)
    measured = pauli_table(paulis, unknowns.circuit.qubits)[terms]
    followed = follow_paths(layer_tables(unknowns.circuit), gates, checks, measured)

    # Traces share a path if they have the same term, start on the same qubits, and agree at every layer.
    tables = [measured, followed.start != 0, *(before for before, _ in followed.layers)]
    _, examples, paths, counts = np.unique(
        _row_hashes(tables), return_index=True, return_inverse=True, return_counts=True
    )
    factor_counts = np.sum([np.diff(table.indptr)[examples] for table in tables], axis=0)
    is_kept = _commonest_paths(terms[examples], counts, factor_counts * _flips_per_factor(unknowns))
    paths = np.where(is_kept, is_kept.cumsum() - 1, -1)[paths]  # [trace]; −1 if its path is dropped
    examples, counts = examples[is_kept], counts[is_kept]  # [path] one trace that takes it, and their number

    path_terms = terms[examples]
    shares = counts / np.bincount(path_terms, counts)[path_terms]
    path_shares = sparse.csr_array(
        (shares, (path_terms, np.arange(len(examples)))), shape=(len(paulis), len(examples))
    )

    factors, errors, twirl_variances = _calibrate(paulis, measurements.calibration)
    answers = followed.answers
    is_reading = (answers != 0) & (shots > 0) & (paths >= 0) & (factors[terms] > 0)
    return Readings(
        term_numbers,
        unknowns.count_flips(followed, measured, examples),
        path_shares,
        values=means[is_reading] * answers[is_reading] / factors[terms[is_reading]],
        shots=shots[is_reading],
        paths=paths[is_reading],
        terms=terms[is_reading],
        checks=checks[is_reading],
        check_count=len(gates) if measurements.checks else 0,
        readout_factors=factors,
        readout_errors=errors,
        twirl_variances=twirl_variances,
    )


def _all_traces(
    unknowns: Unknowns, measurements: Measurements, term_numbers: Mapping[Pauli, int], wanted: Sequence[Pauli]
) -> _Traces:
    """Return the traces of all bases together, or those of imagined checks if none were run."""
    if not measurements.checks:
        gates = rounded_gates(unknowns.circuit, _IMAGINED_CHECKS, np.random.default_rng(0))
        checks, terms = _assign_lists(len(gates), [wanted], len(unknowns.circuit.used), term_numbers)
        return _Traces(gates, checks, terms, np.zeros(len(terms)), np.zeros(len(terms)))

    paulis = list(term_numbers)
    by_basis = []
    first_check = 0
    for letters, (gates, drawn_for, shots) in measurements.checks.items():
        known = set(drawn_for)
        others = [term for term in wanted if term not in known and can_measure(letters, term)]
        width = len(letters) - letters.count("I")
        checks, terms = _assign_lists(len(gates), [drawn_for, others], width, term_numbers)
        distinct_terms, rows = np.unique(terms, return_inverse=True)
        means = shots.means([paulis[term] for term in distinct_terms])[rows, checks]
        by_basis.append(_Traces(gates, first_check + checks, terms, means, shots.totals[checks]))
        first_check += len(gates)
    return _Traces(
        np.concatenate([traces.gates for traces in by_basis]),
        np.concatenate([traces.checks for traces in by_basis]),
        np.concatenate([traces.terms for traces in by_basis]),
        np.concatenate([traces.means for traces in by_basis]),
        np.concatenate([traces.shots for traces in by_basis]),
    )


def _assign_lists(
    check_count: int, term_lists: Sequence[Sequence[Pauli]], width: int, term_numbers: Mapping[Pauli, int]
) -> tuple[Integers, Integers]:
    """Return the check and the term's number of each trace.

    Each list is shared out on its own, so that a check gets the very terms that it was drawn for.
    """
    checks, terms = [np.zeros(0, int)], [np.zeros(0, int)]
    for term_list in term_lists:
        if term_list:
            list_checks, places = assign_terms(check_count, len(term_list), width)
            checks.append(list_checks)
            terms.append(np.array([term_numbers[term] for term in term_list])[places])
    return np.concatenate(checks), np.concatenate(terms)


def _row_hashes(tables: Sequence[sparse.csr_array]) -> Integers:
    """Return one hash for each row of all these tables of Pauli codes, as a sum of random numbers."""
    rng = np.random.default_rng(0)
    hashes = np.zeros(tables[0].shape[0], np.uint64)
    for table in map(one_hot, tables):
        column_hashes = rng.integers(2**64, size=table.shape[1], dtype=np.uint64)
        hashes += reduce_rows(np.add, table, column_hashes[table.indices])
    return hashes


def _flips_per_factor(unknowns: Unknowns) -> float:
    """Return about how many unknowns flip a path, for each qubit that it has in one layer."""
    circuit = unknowns.circuit
    return unknowns.weights.sum() / max(len(circuit.layer_types), 1) / max(len(circuit.used), 1) / 2


def _commonest_paths(terms: Integers, counts: Integers, flips: Floats) -> Booleans:
    """Return which paths to keep: all, or each term's commonest if their flips would be too many.

    Every argument has the axis [path]. Every term keeps at least one path.
    """
    order = np.lexsort((-counts, terms))
    ranks = np.empty(len(terms), int)  # 0 for a term's commonest path
    ranks[order] = np.arange(len(terms)) - np.searchsorted(terms[order], terms[order])
    affordable_ranks = np.searchsorted(np.bincount(ranks, flips).cumsum(), _MAX_FLIPS)
    return ranks < max(affordable_ranks, 1)


def _calibrate(paulis: Sequence[Pauli], calibration: Shots | None) -> tuple[Floats, Floats | None, Floats]:
    """Return the `readout_factors`, `readout_errors` and `twirl_variances` of `Readings`."""
    if calibration is None:
        return np.ones(len(paulis)), None, np.zeros(len(paulis))
    factors, deviations = calibrated_factors(paulis, calibration)
    is_usable = are_divisible(factors, deviations)
    divisors = np.where(is_usable, factors, np.inf)
    # What the randomizations vary by beyond their shot noise comes from their flips.
    shot_variances = (1 - factors**2) / calibration.totals.sum()
    randomizations = np.count_nonzero(calibration.totals)
    excess = np.maximum((deviations**2).sum(axis=1) - shot_variances, 0) * randomizations
    return np.where(is_usable, factors, 0), deviations / divisors[:, None], excess / divisors**2
