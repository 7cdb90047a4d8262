"""`cv4q.Estimator`."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import NoReturn

import numpy as np
from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike

from cv4q.arrays import Floats, Seed, drawn_seed, real_number, whole_number
from cv4q.batch import limits, stretches
from cv4q.batch.file import read_batch
from cv4q.batch.for_sampler import Pub, sampler_pubs
from cv4q.batch.limits import MAX_ANGLES, angles_of_a_run, job_load
from cv4q.batch.record import Record
from cv4q.batch.submitting import (
    BatchJob,
    Retrieve,
    Sampler,
    Submitter,
    Tracked,
    checked_sampler,
    is_executor,
)
from cv4q.batch.templates import Templates
from cv4q.estimator.cores import Cores, Learner
from cv4q.estimator.folder import BatchFolder, BatchName
from cv4q.estimator.job import EstimatorJob, kept_on_failure, warn_by_point
from cv4q.estimator.packing import fewest_jobs, packed
from cv4q.estimator.points import PubPoint, at, checked_pubs, points_of
from cv4q.opening import FilePath
from cv4q.quantum.circuits.gate_sets import gate_set_doubts
from cv4q.quantum.core import Core
from cv4q.quantum.noise.device import Device
from cv4q.quantum.noise.public import NoiseLike
from cv4q.quantum.noise.readout import ReadoutErrors, ReadoutLike
from cv4q.quantum.planning.costs import Choice, Goal, cheapest_for_all, cheapest_with_equal_shots
from cv4q.quantum.planning.planner import Planner
from cv4q.quantum.shot_time import INSTANCE_COST, shot_time
from cv4q.statistics.doubts import Doubt, DoubtKind, warn

_USUAL_READOUT = 0.01  # the chance of a wrong reading, where nothing tells it
_EFFORT = 0.25  # of a plan, which every point of every call needs anew
_PLANNED_ANYWAY = 16  # points, so that the refusal of a small call gives its whole time


class Estimator(BaseEstimatorV2):
    """Qiskit's Estimator, by PEC with checks on any sampler. Its circuits need no more transpiling.

    Each set of parameter values gets a plan and a `Batch`, and one call's batches share the sampler's jobs.
    A PUB's result has `evs` and `stds`, and `raw_evs` and `raw_stds` without PEC. Its metadata have the
    `estimates`, `batches` and `files` of its sets of parameter values, and their planned `seconds`.

    Args:
        sampler: Any SamplerV2. It is all that is run.
        noise: A `cv4q.Noise`. Or a function that is given the boxes of a circuit's layers, as from
            `Batch.boxes`, and returns their `Noise` or `NoiseLearnerV3`'s result. It is called once for each
            set of layers, and what it spends does not count towards `max_seconds`.
        default_precision: The standard error to plan for, unless a call or a PUB has its own.
        checks: Whether the batches have checks. Without them the error bars trust the noise model.
        max_seconds: The most device time that one call may take. A costlier one is refused, unsent.
        shot_seconds: The whole time of one shot. Default: from the sampler's backend, or else 350 µs.
        folder: Where each batch is saved, with its jobs' ids before the wait and then with their shots.
            A later Estimator with this folder takes them up, and pays for nothing twice.
        retrieve: From an id to its job, such as `service.job`, for jobs in `folder` that have not come back.
        readout: The readout errors to plan for, as for `PEC.simulate`. Default: those that the sampler's
            backend reports, or else 1%. The true ones are measured, and corrected in any case.
        terms: The surrogate's budget, as for `PEC.estimate`.
    """

    def __init__(
        self,
        sampler: Sampler,
        noise: NoiseLike | Learner,
        *,
        default_precision: float = 0.01,
        checks: bool = True,
        max_seconds: float = 600,
        shot_seconds: float | None = None,
        folder: FilePath | None = None,
        retrieve: Retrieve | None = None,
        seed: Seed = None,
        readout: ReadoutLike | None = None,
        terms: int = 256,
    ) -> None:
        self._sampler, self._retrieve = checked_sampler(sampler, retrieve), retrieve
        if is_executor(sampler):
            raise ValueError("The Estimator needs a SamplerV2. For IBM's Executor, use Batch.submit.")
        if not isinstance(checks, bool | np.bool):
            raise ValueError(
                f"checks must be True or False, since the plan finds their number, not {checks!r:.80}."
            )
        self._default_precision = real_number(default_precision, "default_precision")
        self._max_seconds = np.inf if max_seconds == np.inf else real_number(max_seconds, "max_seconds", 0)
        self._shot_seconds = None if shot_seconds is None else real_number(shot_seconds, "shot_seconds")
        self._checks, self._readout, self._terms = bool(checks), readout, whole_number(terms, "terms", 1)
        self._device = _device_of(sampler)
        self._cores, self._folder = Cores(noise, self._device), BatchFolder(folder)
        self._entropy = drawn_seed(seed)

    @property
    def default_precision(self) -> float:
        return self._default_precision

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> EstimatorJob:
        """Plan, build and submit the batches. The job's `result` waits for their shots, and estimates."""
        coerced = checked_pubs(pubs, self._default_precision if precision is None else precision)
        points = [point for number, pub in enumerate(coerced) for point in points_of(pub, number)]
        names = {point: self._folder.take(point.digest) for point in points if not point.is_constant}
        try:
            batches = self._batches(names)
        except BaseException:
            self._folder.give_back(names.values())
            raise
        submitter = Submitter(list(batches.values()), self._retrieve)
        templates = cache(lambda batch: Templates(batch.record))

        def program(part: BatchJob) -> list[Pub]:
            found = sampler_pubs(templates(part.batch), part.job)
            warn(gate_set_doubts(part.batch.record.core.circuit, [pub[0] for pub in found]), stacklevel=1)
            return found

        with kept_on_failure(self._folder, batches):
            submitter.send(self._sampler, program, packed)
            if submitter.has_failed:
                submitter.wait()
        named = {point: names.get(point) for point in points}
        return EstimatorJob(coerced, named, batches, submitter, self._folder, self._terms)

    def _batches(self, names: Mapping[PubPoint, BatchName]) -> dict[BatchName, Tracked]:
        """Those that the folder has, and new ones, if all that is still to be run fits `max_seconds`."""
        files = {name: self._folder.file(name) for name in names.values()}
        stored = {
            name: Tracked(read_batch(path), path) for name, path in files.items() if path and path.exists()
        }
        seconds = sum(batch.record.seconds(part.job for part in batch.due) for batch in stored.values())
        cores = self._cores_of([point for point, name in names.items() if name not in stored])
        times = {point: shot_time(core, self._shot_seconds).seconds for point, core in cores.items()}
        goals, least = list[list[Goal]](), 0.0
        for point, found in zip(cores, self._goals(cores, names), strict=True):
            goals.append(found)
            least += cheapest_for_all(found, INSTANCE_COST)[0].cost * times[point]
            if _PLANNED_ANYWAY <= len(goals) < len(cores) and seconds + least > self._max_seconds:
                self._refuse(seconds + least * len(cores) / len(goals), ", going by the first of them")
        choices = dict(zip(cores, cheapest_with_equal_shots(goals, INSTANCE_COST), strict=True))
        seconds += sum(choice.cost * times[point] for point, choice in choices.items())
        if seconds > self._max_seconds:
            self._refuse(seconds)
        jobs = fewest_jobs(_load(cores[p], choice, times[p]) for p, choice in choices.items())
        for point, choice in choices.items():
            with at(point):
                record = self._drawn(cores[point], point, names[point], choice, jobs)
            stored[names[point]] = Tracked(record, files[names[point]])
        return {name: stored[name] for name in names.values()}

    def _cores_of(self, points: Sequence[PubPoint]) -> dict[PubPoint, Core]:
        """Every circuit is checked before any noise is learned."""
        fitted, cores = {}, {}
        for point in points:
            with at(point):
                fitted[point] = self._cores.fitted(point.unfolded)
                self._planned_readout(point.unfolded.qubits)
        for point in points:
            with at(point):
                cores[point] = self._cores.core(fitted[point], point.bound)
        return cores

    def _refuse(self, seconds: float, qualifier: str = "") -> NoReturn:
        raise ValueError(
            f"These PUBs would take about {float(f'{seconds:.3g}'):,g} s on the device{qualifier}, and "
            f"max_seconds is {self._max_seconds:g}. Nothing was submitted. Ask for a coarser precision, or "
            "raise max_seconds."
        )

    def _goals(
        self, cores: Mapping[PubPoint, Core], names: Mapping[PubPoint, BatchName]
    ) -> Iterator[list[Goal]]:
        """Each point's. It warns when the last has been taken."""
        doubts = {}
        for point, core in cores.items():
            sums, readout = list(point.observables.values()), self._planned_readout(core.circuit.qubits)
            seed = drawn_seed(self._stream(names[point], 0))
            with at(point):
                planner = Planner(core, sums, self._terms, readout, seed, checks=self._checks, effort=_EFFORT)
                outlook = planner.outlook("surrogate", point.precision, INSTANCE_COST)
            doubts[point] = core.device_doubts(sums)
            if max(goal.precision for goal in outlook.goals) > point.precision:
                doubts[point].append(Doubt(DoubtKind.MISSED_PRECISION, outlook.notes[0]))
            yield outlook.goals
        warn_by_point(doubts, stacklevel=4)

    def _drawn(self, core: Core, point: PubPoint, name: BatchName, choice: Choice, jobs: int) -> Record:
        most_runs = MAX_ANGLES // angles_of_a_run(core.circuit, core.circuit.qubits)
        return Record.draw(
            core,
            point.observables,
            int(choice.instances),
            choice.shots,
            self._stream(name, 1),
            calibration=int(choice.randomizations),
            checks=int(choice.checks),
            job_shots=min(limits.JOB_SHOTS, most_runs * choice.shots),
            shot_seconds=self._shot_seconds,
            fewest_jobs=min(jobs, int(choice.instances)),
            attachments=stretches.attachments(core.circuit),
        )

    def _planned_readout(self, qubits: int) -> ReadoutErrors:
        if self._readout is not None:
            return ReadoutErrors.checked(self._readout, qubits)
        reported = map(self._device.readout_error, range(qubits)) if self._device else [None] * qubits
        return ReadoutErrors.checked([[_USUAL_READOUT if e is None else e] * 2 for e in reported], qubits)

    def _stream(self, name: BatchName, stage: int) -> list[int]:
        return [self._entropy, int(name.digest, 16), name.number, stage]


def _device_of(sampler: Sampler) -> Device | None:
    """IBM's samplers have their backend as a method, and Qiskit's as a property."""
    backend = getattr(sampler, "backend", None)
    with suppress(ValueError):  # it has none, or one that reports no errors
        return Device(backend() if callable(backend) else backend)
    return None


def _load(core: Core, choice: Choice, shot_seconds: float) -> Floats:
    runs = choice.cost / (INSTANCE_COST + choice.shots)
    return job_load(core.circuit, core.circuit.qubits, runs, choice.shots, shot_seconds)
