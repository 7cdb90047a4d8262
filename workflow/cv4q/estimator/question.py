"""What one call of the Estimator asks for, and what that would take. Nothing here sends a job.

A *point* is a PUB's circuit at one set of parameter values, and becomes one batch.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

from cv4q.batch.learning import LearningData
from cv4q.batch.running import SavedPECBatch
from cv4q.estimator.call import Call
from cv4q.estimator.learning import draw_learning, layer_keys, learning_seconds
from cv4q.estimator.noisy_circuits import NoisyCircuits
from cv4q.estimator.options import Settings, method_for
from cv4q.estimator.plan import CallPlan, PointPlan
from cv4q.estimator.points import PubPoint, naming_point
from cv4q.estimator.sizing import Sizing
from cv4q.formatting import rough_seconds
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.learning.repetitions import GUESS
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.store.ledger import Submission
from cv4q.store.sampler import UserSampler
from cv4q.store.submitting import Submitter

REPORTED_ERRORS = "the errors that the backend reports"


@dataclass(frozen=True)
class Question:
    """One call's points on one device, with all that the Estimator brings to them."""

    call: Call
    sampler: UserSampler
    settings: Settings
    noisy_circuits: NoisyCircuits
    stored: Mapping[PubPoint, SavedPECBatch]  # the batches that earlier calls saved

    def seed_of(self, point: PubPoint) -> list[int]:
        return [self.settings.seed, int(point.digest, 16), self.call.numbers[point]]

    def sizing(self, learning_seconds: float) -> Sizing:
        due_jobs = [job for batch in self.stored.values() for job in batch.due]
        stored_seconds = Submitter(self.sampler, set_aside_call).seconds(due_jobs)
        return Sizing(self.sampler, self.settings, stored_seconds + learning_seconds, self.seed_of)

    def checked_circuits(self) -> dict[PubPoint, NoisyCircuit]:
        """Return the circuit of each point that has no batch, and refuse all faults that can be foreseen."""
        points = [point for point in self.call.numbers if point not in self.stored]
        if points or any(batch.due for batch in self.stored.values()):
            self.sampler.check_options()
        for point, batch in self.stored.items():
            if batch.due:
                with naming_point(point):
                    check_observables(
                        batch.batch_data.noisy_circuit.circuit, list(point.observables.values())
                    )
        circuits, sizing = {}, self.sizing(0)
        for point in points:
            with naming_point(point):
                circuits[point] = self.noisy_circuits.checked(point, self.sampler)
                sizing.planned_readout(point.unfolded.qubits)  # refuses a readout that does not fit
        return circuits

    def unknown_layers(self, circuits: Mapping[PubPoint, NoisyCircuit]) -> set[Hashable]:
        return self.noisy_circuits.unknown_layers(circuits.values(), self.sampler, self.call.folder)

    def learning_batches(self, provisional: Mapping[PubPoint, NoisyCircuit]) -> list[LearningData]:
        """Return the batches that learn what is neither known nor being learned for another call."""
        if not self.noisy_circuits.learns_itself:
            return []
        unknown = self.unknown_layers(provisional)
        for learning in self.noisy_circuits.running_learnings(unknown, self.sampler):
            unknown.difference_update(learning.layers)
        known = {layer for one in provisional.values() for layer in layer_keys(one.circuit)} - unknown
        settings = self.settings
        return draw_learning(
            provisional, known, self.sampler, settings.limits, settings.max_seconds, self.seed_of
        )

    def with_noise(self, circuits: Mapping[PubPoint, NoisyCircuit]) -> dict[PubPoint, NoisyCircuit]:
        with_noise = {}
        for point, noisy_circuit in circuits.items():
            with naming_point(point):
                with_noise[point] = self.noisy_circuits.with_noise(
                    noisy_circuit, self.sampler, self.call.folder
                )
        return with_noise

    def plan(self) -> CallPlan:
        """Return what the call would take. Nothing is sent, and no noise is learned."""
        circuits, learning, source = self.checked_circuits(), 0.0, ""
        if self.unknown_layers(circuits):
            circuits = self.noisy_circuits.provisional(circuits, self.sampler)
            learning = learning_seconds(self.learning_batches(circuits), self.sampler, self.settings.limits)
            source = REPORTED_ERRORS if self.sampler.device else f"a guess: {GUESS}"
        else:
            circuits = self.with_noise(circuits)
        sizing = self.sizing(learning)
        sizes = sizing.sizes(circuits)
        points = []
        for point in self.call.numbers:
            if point in self.stored:
                batch = self.stored[point]
                seconds = Submitter(self.sampler, set_aside_call).seconds(batch.due)
                method = method_for(batch.batch_data.gains)
                points.append(PointPlan(point.place, method, seconds, point.precision, "It is stored."))
                continue
            forecast = sizes.points[point].forecast
            remark = forecast.note
            if not math.isnan(forecast.most_seconds):
                bound = rough_seconds(forecast.most_seconds)
                remark = f"The models are unsure, but it takes at most {bound}. {remark}"
            seconds = sizes.points[point].seconds
            points.append(
                PointPlan(point.place, forecast.method, seconds, forecast.precision, remark.strip())
            )
        return CallPlan(sizes.seconds, learning, tuple(points), source, sizing.refusal(sizes))


def set_aside_call(submission: Submission) -> str:
    """Return the code by which the user gives up this job, for messages."""
    return f"estimator.set_aside({submission.job_id or submission.token!r})"
