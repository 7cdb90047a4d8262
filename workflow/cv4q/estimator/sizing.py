"""Chooses the method and the sizes of each new batch of a call, and draws the batches.

A *point* is a PUB's circuit at one set of parameter values, and becomes one batch. Where its plan is unsure,
the batch starts as a *part*, and `top_up.py` decides on the rest once that part's shots are back.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from cv4q.arrays import Floats
from cv4q.batch.batch_data import BatchData
from cv4q.batch.limits import job_load, most_runs_in_a_job
from cv4q.batch.templates import stretch_attachments
from cv4q.estimator.forecasts import Forecast, Forecasts
from cv4q.estimator.options import AUTO, DEFAULT_MAX_SECONDS, EXTRAPOLATE, PEC, Settings
from cv4q.estimator.packing import fewest_jobs
from cv4q.estimator.points import PubPoint, naming_point, warn_by_point
from cv4q.estimator.top_up import part_notes
from cv4q.formatting import rough_seconds
from cv4q.progress import progress_bar
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.planning.costs import Choice, cheapest_at, cheapest_with_equal_shots
from cv4q.quantum.shot_time import shot_time
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.store import device_time
from cv4q.store.device_time import JOB_START_SECONDS, run_seconds, unaffordable_message
from cv4q.store.sampler import UserSampler

_USUAL_READOUT = 0.01  # the chance of a wrong reading, where nothing tells it
_PLANNED_ANYWAY = 16  # so many points are planned before a refusal, so that a small call's whole time is told
# Under this weight, PEC costs less than the several gains of an extrapolation do.
_LEAST_GAMMA_TO_EXTRAPOLATE = 1.5
# Past this weight, PEC gets no pilot if its rough cost is so many times both the call's and the usual limit.
_GAMMA_FOR_ROUGH_COST, _HOPELESS_FACTOR = 4.0, 4.0
_PART_SHARE = 0.3  # of its plan
_SHORT_SECONDS = 5 * JOB_START_SECONDS  # a part takes about so long at least, since each job has its start


class PointSizes(NamedTuple):
    """The method and the sizes of one point's batch."""

    forecasts: Forecasts
    forecast: Forecast  # by the chosen method
    choice: Choice

    @property
    def runs(self) -> float:
        return self.choice.cost / (self.forecasts.instance_cost + self.choice.shots)

    @property
    def seconds(self) -> float:
        return self.runs * run_seconds(self.choice.shots, self.forecasts.shot_seconds)

    @property
    def may_be_topped_up(self) -> bool:
        """Whether the plan is unsure. So is any that rests on a short learning of the noise."""
        is_learned = any(channel.is_learned for channel in self.forecasts.noisy_circuit.channels)
        return self.forecast.is_unsure or is_learned

    def load(self) -> Floats:
        circuit, limits = self.forecasts.noisy_circuit.circuit, self.forecasts.settings.limits
        return self.runs * job_load(
            circuit, circuit.qubits, self.choice.shots, self.forecasts.shot_seconds, limits
        )

    def resized(self, share: float) -> "PointSizes":
        """Return about this share of the sizes, but enough for a reliable error bar. The shots stay."""
        goals = [goal._replace(precision=goal.precision / math.sqrt(share)) for goal in self.forecast.goals]
        return self._replace(choice=cheapest_at(goals, self.forecasts.instance_cost, self.choice.shots))


@dataclass(frozen=True)
class CallSizes:
    """The sizes of all new batches of a call, if each bought its whole plan."""

    points: dict[PubPoint, PointSizes]
    seconds: float  # with the start of each job, and with all else that the call pays for
    jobs: int


@dataclass(frozen=True)
class Sizing:
    """All that decides the sizes of one call's new batches, apart from their circuits and observables."""

    sampler: UserSampler
    settings: Settings
    other_seconds: float  # the time that the call spends on learning and on its stored batches
    seed_of: Callable[[PubPoint], list[int]]
    margin: float = 1.0  # a call is refused only past so many times `max_seconds`

    def planned_readout(self, qubits: int) -> ReadoutErrors:
        """Return the readout errors to plan for: the user's, or else the backend's, or else usual ones."""
        if self.settings.readout is not None:
            return ReadoutErrors.checked(self.settings.readout, qubits)
        device = self.sampler.device
        errors = []
        for qubit in range(qubits):
            reported = device.readout_error(qubit) if device else None
            error = _USUAL_READOUT if reported is None else reported
            errors.append([error, error])
        return ReadoutErrors.checked(errors, qubits)

    def sizes(self, noisy_circuits: Mapping[PubPoint, NoisyCircuit]) -> CallSizes:
        """Plan all points, whether or not the call then fits `max_seconds`."""
        all_forecasts = self._forecasts(noisy_circuits)
        for forecasts in progress_bar("Planning", all_forecasts, unit="point"):
            self._preferred(forecasts)
        return self._chosen_sizes(all_forecasts)

    def affordable_sizes(
        self, noisy_circuits: Mapping[PubPoint, NoisyCircuit], qualifier: str = ""
    ) -> CallSizes:
        """Plan all points, or refuse as soon as they are seen to take too long.

        `qualifier` goes into the refusal, and says how the time was found.
        """
        all_forecasts = self._forecasts(noisy_circuits)
        self._refuse_early(all_forecasts, qualifier)
        sizes = self._chosen_sizes(all_forecasts)
        if refusal := self.refusal(sizes, qualifier):
            raise ValueError(refusal)
        self.sampler.check_duration((sizes.seconds - self.other_seconds) / max(sizes.jobs, 1))
        return sizes

    def refusal(self, sizes: CallSizes, qualifier: str = "") -> str:
        """Return why a call of these sizes is refused, or nothing if it fits `max_seconds`."""
        if sizes.seconds <= self._most_seconds:
            return ""
        return self._refusal([one.forecasts for one in sizes.points.values()], sizes.seconds, qualifier)

    def draw(self, sizes: CallSizes) -> dict[PubPoint, BatchData]:
        """Return a new batch for each point. All have the same shots, and as many jobs as the call needs."""
        warn_by_point({point: _diagnostics(one) for point, one in sizes.points.items()}, stacklevel=4)
        unsure_seconds = sum(one.seconds for one in sizes.points.values() if one.may_be_topped_up)
        share = min(max(_PART_SHARE, _SHORT_SECONDS / (unsure_seconds or 1)), 1)
        first_sizes = {
            point: one.resized(share) if one.may_be_topped_up else one for point, one in sizes.points.items()
        }
        jobs = fewest_jobs(one.load() for one in first_sizes.values())
        return {point: self._draw_batch(one, jobs) for point, one in first_sizes.items()}

    def _draw_batch(self, sizes: PointSizes, jobs: int) -> BatchData:
        forecasts, choice = sizes.forecasts, sizes.choice
        circuit = forecasts.noisy_circuit.circuit
        most_runs = most_runs_in_a_job(circuit, choice.shots, forecasts.shot_seconds, self.settings.limits)
        with naming_point(forecasts.point):
            batch_data = BatchData.draw(
                forecasts.noisy_circuit,
                forecasts.point.observables,
                int(choice.instances),
                choice.shots,
                [*forecasts.seed, 1],
                calibration=int(choice.randomizations),
                checks=int(choice.checks),
                job_shots=most_runs * choice.shots,
                shot_seconds=forecasts.shot_seconds,
                fewest_jobs=min(jobs, int(choice.instances)),
                attachments=stretch_attachments(circuit),
                gains=sizes.forecast.gains,
            )
        if not sizes.may_be_topped_up:
            return batch_data
        return replace(batch_data, notes=part_notes(smallest_round=sizes.resized(1e-9).choice))

    def _refuse_early(self, all_forecasts: Sequence[Forecasts], qualifier: str) -> None:
        """Plan point after point, and refuse a long list as soon as its first points alone take too long."""
        fixed_seconds = self.other_seconds + JOB_START_SECONDS
        seconds = 0.0  # of the points so far
        for count, forecasts in enumerate(progress_bar("Planning", all_forecasts, unit="point"), 1):
            seconds += self._preferred(forecasts).seconds
            if (
                not _PLANNED_ANYWAY <= count < len(all_forecasts)
                or fixed_seconds + seconds <= self._most_seconds
            ):
                continue
            seconds = sum(self._cheapest(one).seconds for one in all_forecasts[:count])
            if fixed_seconds + seconds > self._most_seconds:
                scale = len(all_forecasts) / count
                qualifier += ", going by the first of them"
                raise ValueError(
                    self._refusal(all_forecasts[:count], fixed_seconds + scale * seconds, qualifier, scale)
                )

    @property
    def _most_seconds(self) -> float:
        return self.margin * self.settings.max_seconds

    def _forecasts(self, noisy_circuits: Mapping[PubPoint, NoisyCircuit]) -> list[Forecasts]:
        shot_seconds = {
            point: self.sampler.shot_seconds(noisy_circuit.circuit) or shot_time(noisy_circuit, None).seconds
            for point, noisy_circuit in noisy_circuits.items()
        }
        instance_cost = device_time.instance_cost(min(shot_seconds.values(), default=1))
        return [
            Forecasts(
                point,
                noisy_circuit,
                self.settings,
                self.planned_readout(noisy_circuit.circuit.qubits),
                shot_seconds[point],
                instance_cost,
                self.seed_of(point),
            )
            for point, noisy_circuit in noisy_circuits.items()
        ]

    def _by_pec(self, forecasts: Forecasts) -> Forecast:
        """Return PEC's forecast, which is only rough if that is plainly not the method to take."""
        if self.settings.method == AUTO and forecasts.largest_gamma > _GAMMA_FOR_ROUGH_COST:
            rough = forecasts.rough_pec
            if rough.seconds > _HOPELESS_FACTOR * max(self.settings.max_seconds, DEFAULT_MAX_SECONDS):
                return rough
        return forecasts.pec

    def _can_extrapolate(self, forecasts: Forecasts) -> bool:
        """Return whether the point is free to leave PEC, and extrapolation would reach its precision."""
        if self.settings.method != AUTO or forecasts.largest_gamma < _LEAST_GAMMA_TO_EXTRAPOLATE:
            return False
        return forecasts.extrapolation.precision <= forecasts.point.precision

    def _preferred(self, forecasts: Forecasts) -> Forecast:
        """Return the forecast by the method that the point takes if the call can afford it."""
        if self.settings.method == EXTRAPOLATE:
            return forecasts.extrapolation
        by_pec = self._by_pec(forecasts)
        if by_pec.precision > forecasts.point.precision and self._can_extrapolate(forecasts):
            return forecasts.extrapolation
        return by_pec

    def _cheapest(self, forecasts: Forecasts) -> Forecast:
        preferred = self._preferred(forecasts)
        if self._can_extrapolate(forecasts) and forecasts.extrapolation.seconds < preferred.seconds:
            return forecasts.extrapolation
        return preferred

    def _chosen_sizes(self, all_forecasts: Sequence[Forecasts]) -> CallSizes:
        """Move the costliest points to extrapolation until the call fits, or none is left to move."""
        chosen = [self._preferred(forecasts) for forecasts in all_forecasts]
        unmoved = sorted(range(len(chosen)), key=lambda number: chosen[number].seconds)
        sizes = self._with_equal_shots(all_forecasts, chosen)
        with progress_bar("Planning to extrapolate", total=len(unmoved), unit="point") as bar:
            while unmoved and sizes.seconds > self._most_seconds:
                number = unmoved.pop()
                chosen[number] = self._cheapest(all_forecasts[number])
                bar.update()
                # Equal shots only add to the points' own times, and are slow to work out for many.
                if not unmoved or sum(forecast.seconds for forecast in chosen) <= self._most_seconds:
                    sizes = self._with_equal_shots(all_forecasts, chosen)
        return sizes

    def _with_equal_shots(self, all_forecasts: Sequence[Forecasts], chosen: Sequence[Forecast]) -> CallSizes:
        if not chosen:
            return CallSizes({}, self.other_seconds, 0)
        goals, instance_cost = [forecast.goals for forecast in chosen], all_forecasts[0].instance_cost
        most_shots = self.settings.limits.most_shots_of_a_run(max(one[0].problem.bases for one in goals))
        choices = cheapest_with_equal_shots(goals, instance_cost, most_shots)
        points = {
            forecasts.point: PointSizes(forecasts, forecast, choice)
            for forecasts, forecast, choice in zip(all_forecasts, chosen, choices, strict=True)
        }
        jobs = fewest_jobs(one.load() for one in points.values())
        seconds = sum(one.seconds for one in points.values()) + jobs * JOB_START_SECONDS
        return CallSizes(points, self.other_seconds + seconds, jobs)

    def _refusal(
        self, all_forecasts: Sequence[Forecasts], seconds: float, qualifier: str, scale: float = 1
    ) -> str:
        """Say what the call would take, and what each method would reach and cost.

        The forecasts may be those of the first points, and `scale` then makes their times those of all.
        """
        sentences = []
        if self.settings.method != EXTRAPOLATE:
            sentences.append(_outcome("PEC", list(map(self._by_pec, all_forecasts)), scale))
        if self.settings.method == EXTRAPOLATE:
            sentences.append(_outcome("Extrapolation", [one.extrapolation for one in all_forecasts], scale))
        elif max(one.largest_gamma for one in all_forecasts) < _LEAST_GAMMA_TO_EXTRAPOLATE:
            sentences.append("Under so little noise, extrapolation would take longer.")
        elif self.settings.method == PEC:
            sentences.append('With method="auto", deep circuits are extrapolated, which may cost far less.')
        else:
            sentences.append(_outcome("Extrapolation", [one.extrapolation for one in all_forecasts], scale))
        return unaffordable_message(seconds, self.settings.max_seconds, qualifier, " ".join(sentences))


def _outcome(name: str, forecasts: Sequence[Forecast], scale: float) -> str:
    """Return a sentence on what one method would reach and cost for all these points."""
    seconds = scale * sum(forecast.seconds for forecast in forecasts)
    precision = max(forecast.precision for forecast in forecasts)
    sentence = f"{name} would reach ±{precision:g} in about {rough_seconds(seconds)}"
    if any(forecast.is_rough for forecast in forecasts):
        return f"{sentence}, going by its weights alone."
    if all(math.isnan(forecast.most_seconds) for forecast in forecasts):
        return f"{sentence}."
    bounds = (
        forecast.seconds if math.isnan(forecast.most_seconds) else forecast.most_seconds
        for forecast in forecasts
    )
    return f"{sentence}, as far as the models can tell, and in at most {rough_seconds(scale * sum(bounds))}."


def _diagnostics(sizes: PointSizes) -> list[Diagnostic]:
    """Return what a user should know of a point before it is paid for."""
    forecasts = sizes.forecasts
    sums = list(forecasts.point.observables.values())
    diagnostics = forecasts.noisy_circuit.device_diagnostics(sums, has_checks=forecasts.settings.with_checks)
    if sizes.forecast.note:
        diagnostics.append(Diagnostic(DiagnosticKind.MISSED_PRECISION, sizes.forecast.note))
    return diagnostics
