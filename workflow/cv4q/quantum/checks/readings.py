"""What the checks read, sorted by the paths that their terms took."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Booleans, Bytes, Floats, Integers
from cv4q.quantum.checks.drawing import rounded_gates
from cv4q.quantum.checks.paths import as_table, by_row, follow, followed_terms, layer_tables
from cv4q.quantum.checks.unknowns import Unknowns, one_hot
from cv4q.quantum.paulis.bases import measures
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.shots.means import are_divisible, calibrated_factors
from cv4q.quantum.shots.measurements import Measurements, Shots

_IMAGINED_CHECKS = 250  # whose paths give the signals, where none were run
_MOST_FLIPS = 2**24  # of the paths that are kept, all together


@dataclass(frozen=True)
class Readings:
    """A reading is the mean of one certain term over the shots of one check.

    It is multiplied by its answer and divided by the calibration's factor, so it would be 1 without noise.
    Many readings share a path, and with it their expected value.
    """

    numbers: dict[Pauli, int]  # of the terms
    flips: sparse.csr_array  # [path, unknown] how often it is flipped
    taken: sparse.csr_array  # [term, path] the share of the term's paths, certain or not
    # Each of these has the axis [reading].
    values: Floats
    shots: Floats
    paths: Integers
    terms: Integers
    checks: Integers  # counted through all bases
    count: int  # of the checks
    # Of the readout's calibration, if there is one
    factors: Floats  # [term]
    relative_errors: Floats | None  # [term, randomization]
    twirl_variances: Floats  # [term] what a lopsided readout adds to a reading's, through its random flips

    def on_commonest_paths(self, count: int) -> "Readings":
        """Without the readings of all others."""
        chosen = np.isin(self.paths, np.argsort(-np.bincount(self.paths), kind="stable")[:count])
        return replace(
            self,
            values=self.values[chosen],
            shots=self.shots[chosen],
            paths=self.paths[chosen],
            terms=self.terms[chosen],
            checks=self.checks[chosen],
        )


class _Source(NamedTuple):
    gates: Bytes
    checks: Integers  # [path]
    terms: Integers  # [path]
    shots: Shots | None


def read_checks(unknowns: Unknowns, measurements: Measurements, asked: Sequence[Pauli]) -> Readings:
    """Of the terms for which the checks were drawn, and of those that are asked for."""
    listed = [term for checks in measurements.checks.values() for term in checks.terms]
    numbers = {term: number for number, term in enumerate(dict.fromkeys([*listed, *asked]))}
    paulis, sources = list(numbers), list(_sources(unknowns, measurements, numbers, asked))
    firsts = np.cumsum([0, *(len(source.gates) for source in sources)])
    checks = np.concatenate([first + source.checks for first, source in zip(firsts, sources, strict=False)])
    terms = np.concatenate([source.terms for source in sources])
    measured = as_table(paulis, unknowns.circuit.qubits)[terms]
    gates = np.concatenate([source.gates for source in sources])
    followed = follow(layer_tables(unknowns.circuit), gates, checks, measured)

    tables = [measured, followed.start != 0, *(before for before, _ in followed.layers)]
    _, rows, paths, counts = np.unique(_keys(tables), True, True, True)
    lengths = np.sum([np.diff(table.indptr)[rows] for table in tables], axis=0)
    is_kept = _commonest(terms[rows], counts, lengths * _flips_per_factor(unknowns))
    paths = np.where(is_kept, is_kept.cumsum() - 1, -1)[paths]
    rows, counts = rows[is_kept], counts[is_kept]
    shares = counts / np.bincount(terms[rows], counts)[terms[rows]]
    taken = sparse.csr_array((shares, (terms[rows], np.arange(len(rows)))), shape=(len(paulis), len(rows)))

    means, shots = np.concatenate([_means(source, paulis) for source in sources], axis=1)
    factors, errors, twirl_variances = _calibration(paulis, measurements.calibration)
    answers = followed.answers
    read = np.flatnonzero((answers != 0) & (shots > 0) & (paths >= 0) & (factors[terms] > 0))
    return Readings(
        numbers,
        unknowns.flipping(followed, measured, rows),
        taken,
        values=means[read] * answers[read] / factors[terms[read]],
        shots=shots[read],
        paths=paths[read],
        terms=terms[read],
        checks=checks[read],
        count=len(gates) * bool(measurements.checks),
        factors=factors,
        relative_errors=errors,
        twirl_variances=twirl_variances,
    )


def _sources(
    unknowns: Unknowns, measurements: Measurements, numbers: dict[Pauli, int], asked: Sequence[Pauli]
) -> Iterator[_Source]:
    def source(gates: Bytes, lists: list[Sequence[Pauli]], width: int, shots: Shots | None) -> _Source:
        checks, terms = [np.zeros(0, int)], [np.zeros(0, int)]
        for listed in filter(None, lists):
            of_checks, places = followed_terms(len(gates), len(listed), width)
            checks.append(of_checks)
            terms.append(np.array([numbers[term] for term in listed])[places])
        return _Source(gates, np.concatenate(checks), np.concatenate(terms), shots)

    for letters, (gates, own, shots) in measurements.checks.items():
        known = set(own)
        others = [term for term in asked if term not in known and measures(letters, term)]
        yield source(gates, [own, others], len(letters) - letters.count("I"), shots)
    if not measurements.checks:
        gates = rounded_gates(unknowns.circuit, _IMAGINED_CHECKS, np.random.default_rng(0))
        yield source(gates, [asked], len(unknowns.circuit.used), None)


def _keys(tables: Sequence[sparse.csr_array]) -> Integers:
    """A hash of each row of all these tables of codes."""
    rng, keys = np.random.default_rng(0), np.zeros(tables[0].shape[0], np.uint64)
    for table in map(one_hot, tables):
        keys += by_row(
            np.add, table, rng.integers(2**64, size=table.shape[1], dtype=np.uint64)[table.indices]
        )
    return keys


def _flips_per_factor(unknowns: Unknowns) -> float:
    """About how many unknowns a path meets on each qubit that it has in one layer."""
    circuit = unknowns.circuit
    return unknowns.weights.sum() / max(len(circuit.layer_types), 1) / max(len(circuit.used), 1) / 2


def _commonest(terms: Integers, counts: Integers, sizes: Floats) -> Booleans:
    """All paths, or if their flips would be too many each term's commonest. Every term keeps one."""
    order = np.lexsort((-counts, terms))
    ranks = np.empty(len(terms), int)
    ranks[order] = np.arange(len(terms)) - np.searchsorted(terms[order], terms[order])
    return ranks <= max(np.searchsorted(np.bincount(ranks, sizes).cumsum(), _MOST_FLIPS) - 1, 0)


def _means(source: _Source, paulis: Sequence[Pauli]) -> Floats:
    """[mean or shots, path]"""
    if source.shots is None:
        return np.zeros((2, len(source.terms)))
    numbers, places = np.unique(source.terms, return_inverse=True)
    means = source.shots.means([paulis[n] for n in numbers])
    return np.array([means[places, source.checks], source.shots.totals[source.checks]])


def _calibration(paulis: Sequence[Pauli], calibration: Shots | None) -> tuple[Floats, Floats | None, Floats]:
    """The last three fields of `Readings`. A term whose factor is too near 0 gets the factor 0."""
    if calibration is None:
        return np.ones(len(paulis)), None, np.zeros(len(paulis))
    factors, deviations = calibrated_factors(paulis, calibration)
    is_usable = are_divisible(factors, deviations)
    divisors = np.where(is_usable, factors, np.inf)
    of_shots = (1 - factors**2) / calibration.totals.sum()
    excess = np.maximum((deviations**2).sum(axis=1) - of_shots, 0) * np.count_nonzero(calibration.totals)
    return factors * is_usable, deviations / divisors[:, None], excess / divisors**2
