"""Plans the batches of one call of the Estimator, draws them, and packs their jobs into few of the sampler's.

A *point* is a PUB's circuit at one set of parameter values, and becomes one batch. A *load* is the share that
some circuits take of each limit of a sampler's job: its shots, instructions, time and angles.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, drawn_seed
from cv4q.batch import limits
from cv4q.batch.batch_data import BatchData
from cv4q.batch.limits import MAX_ANGLES, angles_of_a_run, job_load
from cv4q.batch.templates import stretch_attachments
from cv4q.estimator.points import PubPoint, naming_point, warn_by_point
from cv4q.quantum.noise.readout import ReadoutErrors, ReadoutLike
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.planning.costs import Choice, Goal, cheapest_for_all, cheapest_with_equal_shots
from cv4q.quantum.planning.planner import Planner
from cv4q.quantum.shot_time import shot_time
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.methods import SURROGATE
from cv4q.store import device_time
from cv4q.store.device_time import JOB_START_SECONDS, check_affordable, run_seconds
from cv4q.store.sampler import UserSampler
from cv4q.store.saved_batch import BatchJob

_USUAL_READOUT = 0.01  # the chance of a wrong reading, where nothing tells it
_EFFORT = 0.25  # the share of a usual plan's work, since every point of every call is planned anew
_PLANNED_ANYWAY = 16  # so many points are planned before a refusal, so that a small call's whole time is told
# A plan without noise refuses a call only if this share of its time is too long, since plans have errors.
_SURE_SHARE = 0.8
_USABLE_SHARE = 0.999  # of a job, since a batch's circuits do not divide evenly among jobs


class _PointPlan(NamedTuple):
    choice: Choice
    runs: float  # the number of its circuits
    shot_seconds: float
    diagnostics: list[Diagnostic]

    @property
    def seconds(self) -> float:
        return self.runs * run_seconds(self.choice.shots, self.shot_seconds)


@dataclass(frozen=True)
class Sizing:
    """All that decides the sizes of one call's new batches, apart from their circuits and observables."""

    sampler: UserSampler
    with_checks: bool
    terms: int
    readout: ReadoutLike | None
    max_seconds: float
    stored_seconds: float  # the time that the call's stored batches have still to run
    seed_of: Callable[[PubPoint], list[int]]

    def planned_readout(self, qubits: int) -> ReadoutErrors:
        """Return the readout errors to plan for: the user's, or else the backend's, or else usual ones."""
        if self.readout is not None:
            return ReadoutErrors.checked(self.readout, qubits)
        device = self.sampler.device
        errors = []
        for qubit in range(qubits):
            reported = device.readout_error(qubit) if device else None
            error = _USUAL_READOUT if reported is None else reported
            errors.append([error, error])
        return ReadoutErrors.checked(errors, qubits)

    def check_without_noise(self, noisy_circuits: Mapping[PubPoint, NoisyCircuit]) -> None:
        """Refuse a call that is too long even on a perfect device, so that no noise is learned in vain."""
        self._plans(noisy_circuits, _SURE_SHARE, " even without any noise")

    def draw(self, noisy_circuits: Mapping[PubPoint, NoisyCircuit]) -> dict[PubPoint, BatchData]:
        """Return a new batch for each point. All have the same shots, and as many jobs as the call needs."""
        plans = self._plans(noisy_circuits)
        warn_by_point({point: plan.diagnostics for point, plan in plans.items()}, stacklevel=4)
        jobs = _fewest_jobs(_planned_load(noisy_circuits[point], plan) for point, plan in plans.items())
        batches = {}
        for point, plan in plans.items():
            choice = plan.choice
            circuit = noisy_circuits[point].circuit
            most_runs = MAX_ANGLES // angles_of_a_run(circuit, circuit.qubits)
            with naming_point(point):
                batches[point] = BatchData.draw(
                    noisy_circuits[point],
                    point.observables,
                    int(choice.instances),
                    choice.shots,
                    [*self.seed_of(point), 1],
                    calibration=int(choice.randomizations),
                    checks=int(choice.checks),
                    job_shots=min(limits.JOB_SHOTS, most_runs * choice.shots),
                    shot_seconds=plan.shot_seconds,
                    fewest_jobs=min(jobs, int(choice.instances)),
                    attachments=stretch_attachments(circuit),
                )
        return batches

    def _plans(
        self, noisy_circuits: Mapping[PubPoint, NoisyCircuit], share: float = 1.0, qualifier: str = ""
    ) -> dict[PubPoint, _PointPlan]:
        """Plan all points, or refuse as soon as this share of their time is seen to be too long.

        `qualifier` goes into the refusal, and says how the time was found.
        """
        if not noisy_circuits:
            return {}
        shot_seconds = {
            point: self.sampler.shot_seconds(noisy_circuit.circuit) or shot_time(noisy_circuit, None).seconds
            for point, noisy_circuit in noisy_circuits.items()
        }
        instance_cost = device_time.instance_cost(min(shot_seconds.values()))
        fixed_seconds = self.stored_seconds + JOB_START_SECONDS
        least_seconds = 0.0  # for the points that have been planned so far
        goals: dict[PubPoint, list[Goal]] = {}
        diagnostics: dict[PubPoint, list[Diagnostic]] = {}
        for point, noisy_circuit in noisy_circuits.items():
            with naming_point(point):
                goals[point], diagnostics[point] = self._goals(point, noisy_circuit, instance_cost)
            cheapest = cheapest_for_all(goals[point], instance_cost)[0]
            least_seconds += share * cheapest.cost * shot_seconds[point]
            may_stop_early = _PLANNED_ANYWAY <= len(goals) < len(noisy_circuits)
            if may_stop_early and fixed_seconds + least_seconds > self.max_seconds:
                extrapolated = fixed_seconds + least_seconds * len(noisy_circuits) / len(goals)
                check_affordable(extrapolated, self.max_seconds, f"{qualifier}, going by the first of them")

        choices = cheapest_with_equal_shots(list(goals.values()), instance_cost)
        plans = {}
        for point, choice in zip(noisy_circuits, choices, strict=True):
            runs = choice.cost / (instance_cost + choice.shots)
            plans[point] = _PointPlan(choice, runs, shot_seconds[point], diagnostics[point])
        jobs = _fewest_jobs(_planned_load(noisy_circuits[point], plan) for point, plan in plans.items())
        seconds = share * sum(plan.seconds for plan in plans.values()) + jobs * JOB_START_SECONDS
        check_affordable(self.stored_seconds + seconds, self.max_seconds, qualifier)
        self.sampler.check_duration(seconds / jobs)
        return plans

    def _goals(
        self, point: PubPoint, noisy_circuit: NoisyCircuit, instance_cost: float
    ) -> tuple[list[Goal], list[Diagnostic]]:
        """Return what each of a point's observables needs to reach its precision, and what to warn of."""
        sums = list(point.observables.values())
        readout = self.planned_readout(noisy_circuit.circuit.qubits)
        seed = drawn_seed([*self.seed_of(point), 0])
        planner = Planner(
            noisy_circuit, sums, self.terms, readout, seed, checks=self.with_checks, effort=_EFFORT
        )
        outlook = planner.outlook(SURROGATE.name, point.precision, instance_cost)
        diagnostics = noisy_circuit.device_diagnostics(sums, has_checks=self.with_checks)
        if max(goal.precision for goal in outlook.goals) > point.precision:
            diagnostics.append(Diagnostic(DiagnosticKind.MISSED_PRECISION, outlook.notes[0]))
        return outlook.goals, diagnostics


@dataclass
class _Group:
    """Jobs of several batches that will be sent as one job of the sampler."""

    jobs: list[BatchJob]
    load: Floats  # [limit]

    def has_room_for(self, batch_job: BatchJob, load: Floats) -> bool:
        # IBM wants the same shots for all PUBs of a job.
        has_same_shots = self.jobs[0].batch.batch_data.shots == batch_job.batch.batch_data.shots
        has_that_batch = self.jobs[-1].batch is batch_job.batch
        return has_same_shots and not has_that_batch and (self.load + load).max() <= 1


def pack_jobs(jobs: list[BatchJob]) -> list[list[BatchJob]]:
    """Sort batches' jobs, which come batch by batch, into groups. Each joins the emptiest that has room."""
    groups: list[_Group] = []
    for batch_job in jobs:
        load = _drawn_load(batch_job.batch.batch_data, batch_job.job)
        with_room = [group for group in groups if group.has_room_for(batch_job, load)]
        if with_room:
            emptiest = min(with_room, key=lambda group: group.load.max())
            emptiest.jobs.append(batch_job)
            emptiest.load = emptiest.load + load
        else:
            groups.append(_Group([batch_job], load))
    return [group.jobs for group in groups]


def _fewest_jobs(loads: Iterable[Floats]) -> int:
    """Return how many jobs of the sampler hold these batches, if each takes an equal share of every batch."""
    total = float(np.max(sum(loads, np.zeros(1))))
    return 1 if total <= 1 else math.ceil(total / _USABLE_SHARE)


def _planned_load(noisy_circuit: NoisyCircuit, plan: _PointPlan) -> Floats:
    circuit = noisy_circuit.circuit
    return job_load(circuit, circuit.qubits, plan.runs, plan.choice.shots, plan.shot_seconds)


def _drawn_load(batch_data: BatchData, job: int) -> Floats:
    return job_load(
        batch_data.noisy_circuit.circuit,
        len(batch_data.measured),
        batch_data.runs(job),
        batch_data.shots,
        batch_data.limits.shot_seconds,
    )
