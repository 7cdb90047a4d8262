"""Warns of results that change along their order, as they do if the device drifted or some changed places.

Instances are drawn independently, so no stretch of them should differ from the rest. The same holds for the
randomizations of the readout calibration. A *run* here is either of the two. The results become *series*,
each with a number per run, in which `strongest_change` finds the stretch that differs most. Its *evidence*
is the logarithm of the odds against chance.
"""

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
from cv4q.statistics.sparse_k import full_blocks
from cv4q.statistics.term_means import TermMeans

# The evidence at which to warn. Its bound is loose: `benchmarks/run drift` finds false alarms several times
# rarer than 1 in 600.
_ALARM_EVIDENCE = math.log(600)
# The evidence at which to believe that the runs differ for a harmless reason.
_HARMLESS_EVIDENCE = math.log(4)
_MAX_SITES = 256  # the columns of k that are searched for signs of sorting
_REMEDY = (
    "Check that each result is in the place of its circuit. If so, the device changed during the run, and "
    "neither its noise model nor its calibration holds throughout."
)


def drift_diagnostics(
    sample: Sample, means: Sequence[TermMeans], measurements: Sequence[Measurements]
) -> list[Diagnostic]:
    """Return at most one diagnostic for the instances and one for the calibration.

    `means` has an entry for each observable.
    """
    shots_by_basis = [shots for measured in measurements for shots in measured.by_basis.values()]
    is_comparable = _comparable_runs(shots_by_basis, len(sample.k))
    tables = [observable.terms for observable in means]
    changes = {"instances": _change_among_instances(sample, tables, is_comparable)}

    calibrations = [measured.calibration for measured in measurements if measured.calibration]
    calibration_sizes = {len(calibration.totals) for calibration in calibrations}
    if len(calibration_sizes) == 1:
        errors = [observable.relative_errors for observable in means]
        tables = [by_source[CALIBRATION] for by_source in errors if CALIBRATION in by_source]
        is_comparable = _comparable_runs(calibrations, calibration_sizes.pop())
        changes["the readout calibration's randomizations"] = _change_among(is_comparable, tables)
    return [
        Diagnostic(
            DiagnosticKind.CHANGING_RESULTS,
            f"The results of {runs} {change.first:,} to {change.last:,} or so (counted from 0) differ from "
            "the others by more than chance, so the estimate may be wrong by more than its error bar.",
            _REMEDY,
        )
        for runs, change in changes.items()
        if change.evidence > _ALARM_EVIDENCE
    ]


def _change_among_instances(sample: Sample, tables: Sequence[Floats], is_comparable: Booleans) -> Change:
    """Return the strongest change along the instances that the order of k does not explain."""
    insertions = sample.unusual_draws
    change = _change_among(is_comparable, tables, sample.draws.signs(sample.qpd.q))
    if change.evidence > _ALARM_EVIDENCE and _was_sorted(sample):
        change = NO_CHANGE
    if not insertions.any():
        return change
    # Instances without an insertion are all one circuit, so they can be compared even if k was sorted.
    return max(change, _change_among(is_comparable & (insertions == 0), tables))


def _change_among(is_chosen: Booleans, tables: Sequence[Floats], signs: Floats | None = None) -> Change:
    """Return the strongest change along the chosen runs of `tables[observable][term, run]`.

    `signs[run]` are the signs of the instances' weights.
    """
    runs = np.flatnonzero(is_chosen)
    if len(runs) < MIN_INSTANCES:
        return NO_CHANGE
    change = strongest_change(_series(tables, is_chosen, None if signs is None else signs[runs]))
    return Change(change.evidence, int(runs[change.first]), int(runs[change.last]))


def _series(tables: Sequence[Floats], is_chosen: Booleans, signs: Floats | None) -> Iterator[Floats]:
    """Yield blocks [series, chosen run] for each term and each observable's sum, and last their totals.

    The totals show a change that is slight in each single series.
    """
    totals = np.zeros((3, np.count_nonzero(is_chosen)))
    sums = [table.sum(axis=0, keepdims=True) for table in tables if len(table) > 1]
    rows = [row for table in [*tables, *sums] for row in table]
    for block in row_blocks(len(rows), len(is_chosen)):
        x = np.array(rows[block])[:, is_chosen]
        x = x / np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-300)
        x *= np.where(x.sum(axis=1, keepdims=True) < 0, -1, 1)
        # Noise draws every term towards 0. The square shows that even where insertions flip the sign.
        kinds = [x, x * x]
        if signs is not None:
            # Results that are paired with the wrong rows of k lose their tie to the weight's sign.
            kinds.append(x * signs)
        totals[: len(kinds)] += [kind.sum(axis=0) for kind in kinds]
        yield np.vstack(kinds)
    if len(rows) > 1:
        yield totals


def _comparable_runs(shots_by_basis: Sequence[Shots], runs: int) -> Booleans:
    """Return which runs should all have the same spread, [run].

    A stretch that was given more shots has a narrower spread. Then only the runs with the commonest number
    of shots are compared.
    """
    is_comparable = np.ones(runs, dtype=bool)
    for shots in shots_by_basis:
        totals = shots.totals
        if shots.kept is not None or not np.ptp(totals):
            continue
        if strongest_change([totals[None]]).evidence > _HARMLESS_EVIDENCE:
            numbers, counts = np.unique(totals, return_counts=True)
            is_comparable &= totals == numbers[counts.argmax()]
    return is_comparable


def _was_sorted(sample: Sample) -> bool:
    """Return whether the user seems to have sorted the rows of k, or put equal rows together."""
    qpd, draws, insertions = sample.qpd, sample.draws, sample.unusual_draws
    is_insertion = ~draws.is_usual
    # A row's fingerprint is a sum of random numbers, one for each of its draws.
    addends = np.array([np.random.default_rng(0).random(qpd.q.size), qpd.site * is_insertion])
    fingerprints, site_sums = draws.sums(addends).T

    rows = len(insertions)
    equal_neighbours = np.isclose(fingerprints[1:], fingerprints[:-1], rtol=1e-12, atol=0).sum()
    _, copies = np.unique(fingerprints.round(9), return_counts=True)  # [distinct row]
    by_chance = copies @ (copies - 1) / rows
    if_grouped = rows - len(copies)  # grouping leaves no row apart from its equals
    if equal_neighbours >= if_grouped > by_chance + 3:
        return True

    summaries = np.array(
        [insertions, insertions == 0, site_sums / np.maximum(insertions, 1), draws.signs(qpd.q)]
    )
    busiest_sites = np.argsort(-np.bincount(qpd.site, draws.counts() * is_insertion))[:_MAX_SITES]
    columns = np.vstack([block[:, busiest_sites] for block in full_blocks(sample.k)]).T.astype(float)
    return any(strongest_change([table]).evidence > _HARMLESS_EVIDENCE for table in (summaries, columns))
