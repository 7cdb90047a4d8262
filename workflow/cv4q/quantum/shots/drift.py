"""Doubts results that change along their order, as they do if some changed places or the device drifted."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cv4q.arrays import Booleans, Floats, row_blocks
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.quantum.shots.measurements import Measurements, Shots
from cv4q.statistics.changes import NO_CHANGE, Change, strongest_change
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES
from cv4q.statistics.term_means import TermMeans

# The bounds are loose: tests/benchmarks/drift.py finds false alarms several times rarer than these say.
_ALARM = math.log(600)
_HINT = math.log(4)  # that the runs differ for a harmless reason
_MOST_SITES = 256
_REMEDY = (
    "Check that each result is in the place of its circuit. If so, the device changed during the run, and "
    "neither its noise model nor its calibration holds throughout."
)


def drift_diagnostics(
    sample: Sample, means: Sequence[TermMeans], measurements: Sequence[Measurements]
) -> list[Diagnostic]:
    """At most one for the instances, and one for the calibration. `means` are those of all observables."""
    shots = [shots for measured in measurements for shots in measured.by_basis.values()]
    changes = {
        "instances": _of_instances(sample, [m.terms for m in means], _comparable(shots, len(sample.k)))
    }
    calibrations = [measured.calibration for measured in measurements if measured.calibration]
    if calibrations and len({len(calibration.totals) for calibration in calibrations}) == 1:
        tables = [m.relative_errors[CALIBRATION] for m in means if CALIBRATION in m.relative_errors]
        comparable = _comparable(calibrations, len(calibrations[0].totals))
        changes["the readout calibration's randomizations"] = _among(comparable, tables)
    return [
        Diagnostic(
            DiagnosticKind.CHANGING_RESULTS,
            f"The results of {runs} {change.first:,} to {change.last:,} or so (counted from 0) differ from "
            "the others by more than chance, so the estimate may be wrong by more than its error bar.",
            _REMEDY,
        )
        for runs, change in changes.items()
        if change.evidence > _ALARM
    ]


def _of_instances(sample: Sample, tables: Sequence[Floats], comparable: Booleans) -> Change:
    """Instances without an insertion are all one circuit, so they can be compared even if k was sorted."""
    unusual = sample.unusual
    change = _among(comparable, tables, sample.draws.signs(sample.qpd.q))
    if change.evidence > _ALARM and _is_ordered(sample):
        change = NO_CHANGE
    return max(change, _among(comparable & (unusual == 0), tables)) if unusual.any() else change


def _among(chosen: Booleans, tables: Sequence[Floats], signs: Floats | None = None) -> Change:
    """Among some of the runs, from `tables[observable][term, run]`."""
    if len(runs := np.flatnonzero(chosen)) < MIN_INSTANCES:
        return NO_CHANGE
    change = strongest_change(_series(tables, chosen, None if signs is None else signs[runs]))
    return Change(change.evidence, int(runs[change.first]), int(runs[change.last]))


def _series(tables: Sequence[Floats], chosen: Booleans, signs: Floats | None) -> Iterator[Floats]:
    """Each term and each sum, and then all together, in which a change shows that is slight in each."""
    pooled, count = np.zeros((3, np.count_nonzero(chosen))), 0
    sums = [table.sum(axis=0, keepdims=True) for table in tables if len(table) > 1]
    for block in _blocks([*tables, *sums], len(chosen)):
        x = block[:, chosen]
        x = x / np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-300)
        # Noise draws every term towards 0. The size shows that even where insertions flip the sign.
        x *= np.where(x.sum(axis=1, keepdims=True) < 0, -1, 1)
        # Results that are paired with the wrong rows of k lose their tie to the weight's sign.
        kinds = [x, x * x] if signs is None else [x, x * x, x * signs]
        pooled[: len(kinds)] += [kind.sum(axis=0) for kind in kinds]
        count += len(x)
        yield np.vstack(kinds)
    if count > 1:
        yield pooled


def _blocks(tables: Sequence[Floats], runs: int) -> Iterator[Floats]:
    """All their rows, a cache's worth at a time."""
    rows = [row for table in tables for row in table]
    return (np.array(rows[some]) for some in row_blocks(len(rows), runs))


def _comparable(by_basis: Sequence[Shots], runs: int) -> Booleans:
    """All runs; but if some stretch was given more shots, which narrows its spread, those of one number."""
    chosen = np.ones(runs, dtype=bool)
    for totals in (shots.totals for shots in by_basis if shots.kept is None):
        if np.ptp(totals) and strongest_change([totals[None]]).evidence > _HINT:
            numbers, counts = np.unique(totals, return_counts=True)
            chosen &= totals == numbers[counts.argmax()]
    return chosen


def _is_ordered(sample: Sample) -> bool:
    """Whether the rows of k were sorted or grouped, as their draws or their likeness to the next show."""
    qpd, draws, unusual = sample.qpd, sample.draws, sample.unusual
    is_usual = draws.is_usual
    fingerprints, places = draws.sums(
        np.array([np.random.default_rng(0).random(qpd.q.size), qpd.site * ~is_usual])
    ).T
    repeats = np.isclose(fingerprints[1:], fingerprints[:-1], rtol=1e-12, atol=0).sum()
    n, copies = len(unusual), np.unique(fingerprints.round(9), return_counts=True)[1]
    expected = copies @ (copies - 1) / n
    # Grouping leaves no row apart from its equals.
    if repeats >= n - len(copies) > expected + 3:
        return True
    busiest = np.argsort(-np.bincount(qpd.site, draws.counts() * ~is_usual))[:_MOST_SITES]
    overall = np.array([unusual, unusual == 0, places / np.maximum(unusual, 1), draws.signs(qpd.q)])
    return any(
        strongest_change([table]).evidence > _HINT for table in (overall, 1.0 * sample.k[:, busiest].T)
    )
