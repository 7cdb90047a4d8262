"""Decides how much more a batch needs, from the errors that its first round has shown on the device.

A batch whose plan was unsure starts as a *part*. Its one further round has instances, checks and a readout
calibration in whatever proportion is cheapest. Only variances enter that choice, and never a value.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats
from cv4q.batch.batch_data import BatchData
from cv4q.batch.limits import StatedLimits
from cv4q.estimator.packing import fewest_jobs
from cv4q.estimator.points import PubPoint, naming_point
from cv4q.quantum.checks.correction import CHECK_FLOORS, CHECKS, PRIOR, UNSEEN_TERMS
from cv4q.quantum.planning.costs import Choice
from cv4q.quantum.shots.means import CALIBRATION
from cv4q.statistics.fits import Fit, shared_variance
from cv4q.store.device_time import JOB_START_SECONDS, run_seconds

TOO_WIDE = 2.0  # a round is not worth buying if it leaves over so many times the precision
_NEAR_ENOUGH = 1.1  # nor is it if the error bars are within so many times the precision already
# If more than this share of the wanted variance would stay whatever is bought, twice that part is the aim.
_MOST_LASTING_SHARE = 0.8
_MOST_GROWTH = 1000  # of each size, from the first round to the second
_STEPS = 160, 32, 16  # the numbers of instances, checks and randomizations that are tried
_MOST_OBSERVABLES = 6  # that decide the sizes for each cause of error
_SMALLEST_ROUND = "smallest_round"


class _Variances(NamedTuple):
    """The variances of a first round's estimate by their causes, each [observable]."""

    instances: Floats
    checks: Floats  # from their spread
    prior: Floats  # from the rates that the checks leave open
    calibration: Floats
    lasting: Floats


class _Offers(NamedTuple):
    """The second rounds that are worth their price, from the cheapest on. The first is to buy nothing."""

    sizes: Floats  # [offer, instances or checks or randomizations]
    runs: Floats  # [offer]
    excesses: Floats  # [offer] the worst observable's error over its aim, which falls from offer to offer

    def cheapest(self, excess: float) -> int:
        """Return the first offer that comes to this excess, or near to the least that any does."""
        if self.excesses[0] <= _NEAR_ENOUGH * excess:
            return 0
        return int(np.argmax(self.excesses <= max(excess, _NEAR_ENOUGH * self.excesses[-1])))


def part_notes(smallest_round: Choice) -> dict[str, object]:
    """Return the notes that mark a batch as a part. A smaller round would have no reliable error bar."""
    sizes = smallest_round.instances, smallest_round.checks, smallest_round.randomizations
    return {_SMALLEST_ROUND: list(map(int, sizes))}


def is_part(batch_data: BatchData) -> bool:
    return _SMALLEST_ROUND in batch_data.notes and len(batch_data.rounds) == 1


class Part(NamedTuple):
    """A batch of one round, and what its shots show."""

    batch_data: BatchData
    fits: Sequence[Fit]  # [observable], with their shared errors apart
    extrapolation_stderr: Floats | float  # [observable] what no shots would remove; infinite for PEC


def topped_up(
    parts: Mapping[PubPoint, Part], seconds: float, limits: StatedLimits
) -> dict[PubPoint, BatchData]:
    """Return those batches that need a second round, with that round. All rounds fit into these seconds."""
    offers = {point: _offers(part, point.precision) for point, part in parts.items()}

    def price(point: PubPoint, offer: int) -> float:
        batch_data = parts[point].batch_data
        return offers[point].runs[offer] * run_seconds(batch_data.shots, batch_data.limits.shot_seconds)

    def jobs(chosen: Mapping[PubPoint, int]) -> int:
        loads = (
            offers[p].runs[offer] * parts[p].batch_data.load_of_a_run(limits) for p, offer in chosen.items()
        )
        return fewest_jobs(loads)

    def fits(chosen: Mapping[PubPoint, int]) -> bool:
        # Jobs hold whole circuits, so there may be one more than their load calls for.
        starts = JOB_START_SECONDS * (1 if jobs(chosen) == 1 else jobs(chosen) + 1)
        return starts + sum(price(point, offer) for point, offer in chosen.items()) <= seconds

    def choose(points: Sequence[PubPoint], excess: float) -> dict[PubPoint, int]:
        return {point: offer for point in points if (offer := offers[point].cheapest(excess))}

    # Give up the costliest points until the others can come near their precision, and then come nearest.
    points = sorted(parts, key=lambda point: price(point, offers[point].cheapest(TOO_WIDE)))
    points = [point for point in points if offers[point].excesses[-1] <= TOO_WIDE]
    while points and not fits(choose(points, TOO_WIDE)):
        points.pop()
    candidates = (choose(points, excess) for excess in np.geomspace(1, TOO_WIDE, 30))
    chosen = next(filter(fits, candidates), {})

    batches = {}
    for point, offer in chosen.items():
        instances, checks, calibration = map(int, offers[point].sizes[offer])
        with naming_point(point):
            # The seed is fixed, so that two processes which share the file draw the same round.
            batches[point] = parts[point].batch_data.extended(
                instances, 0, checks=checks, calibration=calibration, fewest_jobs=min(jobs(chosen), instances)
            )
    return batches


def _offers(part: Part, precision: float) -> _Offers:
    batch_data = part.batch_data
    variances = _variances(part)
    is_in_reach = variances.lasting <= _MOST_LASTING_SHARE * precision**2
    aims = np.where(is_in_reach, precision**2, 2 * variances.lasting)
    shares = np.array(variances) / np.maximum(aims - variances.lasting, 1e-300)  # [cause, observable]
    deciding = np.unique(
        np.argsort(-np.vstack([shares[:-1], shares[:-1].sum(axis=0)]))[:, :_MOST_OBSERVABLES]
    )
    variances, aims = _Variances(*(part[deciding] for part in variances)), aims[deciding]

    first = np.array([len(batch_data.k), batch_data.checks, batch_data.calibration])
    smallest = np.array(batch_data.notes[_SMALLEST_ROUND])
    ladders = [
        np.unique(np.geomspace(least, _MOST_GROWTH * count, steps).round()) if count else [0.0]
        for least, count, steps in zip(smallest, first, _STEPS, strict=True)
    ]
    sizes = np.stack(np.meshgrid(*ladders), axis=-1).reshape(-1, 3)
    growths = np.where(first, sizes / np.maximum(first, 1), 1)
    sizes = np.vstack([np.zeros(3), sizes])
    totals = np.vstack([sum(variances), _after_second_round(variances, growths)])
    excesses = np.sqrt((totals / aims).max(axis=1))

    runs = sizes @ [len(batch_data.bases), len(batch_data.bases), 1]
    order = np.argsort(runs, kind="stable")
    is_better = excesses[order] == np.minimum.accumulate(excesses[order])
    return _Offers(sizes[order[is_better]], runs[order[is_better]], excesses[order[is_better]])


def _variances(part: Part) -> _Variances:
    by_cause = []
    for fit in part.fits:
        causes = dict.fromkeys(_Variances._fields, 0.0) | {"instances": fit.variance}
        for source, table in fit.shared.items():
            if source in (CHECKS, CHECK_FLOORS, UNSEEN_TERMS):
                cause = "checks"
            elif source in (PRIOR, CALIBRATION):
                cause = "prior" if source == PRIOR else "calibration"
            else:
                cause = "lasting" if source.persists else "instances"
            causes[cause] += shared_variance({source: table})
        by_cause.append(list(causes.values()))
    *shrinking, lasting = np.transpose(by_cause)
    # An extrapolation's bias falls with the other errors, as far as `extrapolation_stderr`.
    staying = np.minimum(lasting, part.extrapolation_stderr**2)
    factors = 1 + (lasting - staying) / np.maximum(sum(shrinking), 1e-300)
    return _Variances(*(factors * shrinking), staying)  # type: ignore[call-arg]


def _after_second_round(first: _Variances, growths: Floats) -> Floats:
    """Return the variances [offer, observable] if the second round's sizes are `growths` times the first's.

    Rounds count by their instances, and each has its own fit of the device. In a linear fit with a prior, 1%
    more checks remove 1% of the variance that is due to their spread. What the prior leaves is alike in both.
    """
    instances, checks, randomizations = growths.T[:, :, None]
    of_fit = first.checks + first.prior
    fit_factors = checks ** -(first.checks / np.maximum(of_fit, 1e-300))
    of_first = first.instances + of_fit + first.calibration
    of_second = first.instances / instances + of_fit * fit_factors + first.calibration / randomizations
    between = first.prior * np.sqrt(fit_factors)
    weighted = of_first + 2 * instances * between + instances**2 * of_second
    return weighted / (1 + instances) ** 2 + first.lasting
