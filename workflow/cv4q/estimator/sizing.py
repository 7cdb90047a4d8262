"""Plans the batches of one call of the Estimator, and draws them if the call fits its `max_seconds`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cv4q.arrays import Floats, drawn_seed
from cv4q.batch import limits, stretches
from cv4q.batch.batch_data import BatchData
from cv4q.batch.limits import JOB_START_SECONDS, MAX_ANGLES, angles_of_a_run, check_affordable, job_load
from cv4q.batch.sampler import UserSampler
from cv4q.estimator.job import warn_by_point
from cv4q.estimator.packing import fewest_jobs
from cv4q.estimator.points import PubPoint, at
from cv4q.quantum.noise.readout import ReadoutErrors, ReadoutLike
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.planning.costs import Choice, Goal, cheapest_for_all, cheapest_with_equal_shots
from cv4q.quantum.planning.planner import Planner
from cv4q.quantum.shot_time import shot_time
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind

_USUAL_READOUT = 0.01  # the chance of a wrong reading, where nothing tells it
_EFFORT = 0.25  # of a plan, which every point of every call needs anew
_PLANNED_ANYWAY = 16  # points, so that the refusal of a small call gives its whole time
_SURE_SHARE = 0.8  # of the time of a plan without noise. The rest allows for that plan's own error.


class _PointPlan(NamedTuple):
    choice: Choice
    runs: float  # the number of its circuits
    shot_seconds: float
    diagnostics: list[Diagnostic]

    @property
    def seconds(self) -> float:
        return self.runs * limits.run_seconds(self.choice.shots, self.shot_seconds)


@dataclass(frozen=True)
class Sizing:
    """All that decides the sizes of one call's new batches, apart from their circuits and observables."""

    sampler: UserSampler
    with_checks: bool
    terms: int
    readout: ReadoutLike | None
    max_seconds: float
    stored_seconds: float  # what the call's stored batches have still to run
    seed_of: Callable[[PubPoint], list[int]]

    def planned_readout(self, qubits: int) -> ReadoutErrors:
        if self.readout is not None:
            return ReadoutErrors.checked(self.readout, qubits)
        device = self.sampler.device
        reported = map(device.readout_error, range(qubits)) if device else [None] * qubits
        errors = [[_USUAL_READOUT if error is None else error] * 2 for error in reported]
        return ReadoutErrors.checked(errors, qubits)

    def check_without_noise(self, noisy_circuits: Mapping[PubPoint, NoisyCircuit]) -> None:
        """Refuse a call that is too long even on a perfect device, so that no noise is learned in vain."""
        self._plans(noisy_circuits, _SURE_SHARE, " even without any noise")

    def draw(self, noisy_circuits: Mapping[PubPoint, NoisyCircuit]) -> dict[PubPoint, BatchData]:
        """Return a new batch for each point. All have the same shots, and as many jobs as the call needs."""
        plans = self._plans(noisy_circuits)
        warn_by_point({point: plan.diagnostics for point, plan in plans.items()}, stacklevel=4)
        jobs = fewest_jobs(_load(noisy_circuits[point], plan) for point, plan in plans.items())
        records = {}
        for point, (choice, _, shot_seconds, _) in plans.items():
            circuit = noisy_circuits[point].circuit
            most_runs = MAX_ANGLES // angles_of_a_run(circuit, circuit.qubits)
            with at(point):
                records[point] = BatchData.draw(
                    noisy_circuits[point],
                    point.observables,
                    int(choice.instances),
                    choice.shots,
                    [*self.seed_of(point), 1],
                    calibration=int(choice.randomizations),
                    checks=int(choice.checks),
                    job_shots=min(limits.JOB_SHOTS, most_runs * choice.shots),
                    shot_seconds=shot_seconds,
                    fewest_jobs=min(jobs, int(choice.instances)),
                    attachments=stretches.attachments(circuit),
                )
        return records

    def _plans(
        self, noisy_circuits: Mapping[PubPoint, NoisyCircuit], share: float = 1.0, qualifier: str = ""
    ) -> dict[PubPoint, _PointPlan]:
        """Plan all points, or refuse as soon as this share of their time is seen to be too long."""
        if not noisy_circuits:
            return {}
        times = {
            point: self.sampler.shot_seconds(noisy_circuit.circuit) or shot_time(noisy_circuit, None).seconds
            for point, noisy_circuit in noisy_circuits.items()
        }
        instance_cost = limits.instance_cost(min(times.values()))
        fixed_seconds, least_seconds = self.stored_seconds + JOB_START_SECONDS, 0.0
        goals, diagnostics = dict[PubPoint, list[Goal]](), dict[PubPoint, list[Diagnostic]]()
        for point, noisy_circuit in noisy_circuits.items():
            with at(point):
                goals[point], diagnostics[point] = self._goals(point, noisy_circuit, instance_cost)
            least_seconds += share * cheapest_for_all(goals[point], instance_cost)[0].cost * times[point]
            if (
                _PLANNED_ANYWAY <= len(goals) < len(noisy_circuits)
                and fixed_seconds + least_seconds > self.max_seconds
            ):
                seconds = fixed_seconds + least_seconds * len(noisy_circuits) / len(goals)
                check_affordable(seconds, self.max_seconds, f"{qualifier}, going by the first of them")
        choices = cheapest_with_equal_shots(list(goals.values()), instance_cost)
        plans = {
            point: _PointPlan(
                choice, choice.cost / (instance_cost + choice.shots), times[point], diagnostics[point]
            )
            for point, choice in zip(noisy_circuits, choices, strict=True)
        }
        jobs = fewest_jobs(_load(noisy_circuits[point], plan) for point, plan in plans.items())
        seconds = share * sum(plan.seconds for plan in plans.values()) + jobs * JOB_START_SECONDS
        check_affordable(self.stored_seconds + seconds, self.max_seconds, qualifier)
        self.sampler.check_duration(seconds / jobs)
        return plans

    def _goals(
        self, point: PubPoint, noisy_circuit: NoisyCircuit, instance_cost: float
    ) -> tuple[list[Goal], list[Diagnostic]]:
        sums, readout = list(point.observables.values()), self.planned_readout(noisy_circuit.circuit.qubits)
        seed = drawn_seed([*self.seed_of(point), 0])
        planner = Planner(
            noisy_circuit, sums, self.terms, readout, seed, checks=self.with_checks, effort=_EFFORT
        )
        outlook = planner.outlook("surrogate", point.precision, instance_cost)
        diagnostics = noisy_circuit.device_diagnostics(sums, has_checks=self.with_checks)
        if max(goal.precision for goal in outlook.goals) > point.precision:
            diagnostics.append(Diagnostic(DiagnosticKind.MISSED_PRECISION, outlook.notes[0]))
        return outlook.goals, diagnostics


def _load(noisy_circuit: NoisyCircuit, plan: _PointPlan) -> Floats:
    return job_load(
        noisy_circuit.circuit, noisy_circuit.circuit.qubits, plan.runs, plan.choice.shots, plan.shot_seconds
    )
