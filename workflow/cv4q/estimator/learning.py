"""Draws, sends and awaits the job by which an Estimator learns the noise that its circuits still lack.

A *point* is a PUB's circuit at one set of parameter values. A *layer key* names one type of layer on the
qubits that its circuit uses, since all of those are twirled and have noise.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from functools import partial

import numpy as np

from cv4q.batch.learning import LEARNING_FORMAT, LearningData, SavedLearning
from cv4q.batch.limits import StatedLimits
from cv4q.estimator.folder import BatchFolder
from cv4q.estimator.forecasts import rough_goals
from cv4q.estimator.packing import pack_jobs
from cv4q.estimator.points import PubPoint
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.learning.repetitions import wanted_shots
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.shot_time import SHOT_SECONDS
from cv4q.store.call_folders import CallFolder, claim_folder, short_digest
from cv4q.store.device_time import JOB_START_SECONDS
from cv4q.store.file import read_file
from cv4q.store.sampler import RunningJob, UserSampler
from cv4q.store.submitting import ResultTimeout, Submitter

# Learning takes at most about this share of the shots that its points need without any checks.
_MOST_SHARE = 0.5
_MOST_SHARE_OF_LIMIT = 0.2  # and at most about this share of `max_seconds`


def layer_keys(circuit: LayeredCircuit) -> list[Hashable]:
    """Return each type of layer's key. The keys name a folder's files, so their reprs must not change."""
    return [(circuit.qubits, tuple(circuit.used), gates) for gates in circuit.types]


def draw_learning(
    provisional: Mapping[PubPoint, NoisyCircuit],
    known: Collection[Hashable],
    sampler: UserSampler,
    limits: StatedLimits,
    max_seconds: float,
    seed_of: Callable[[PubPoint], list[int]],
) -> list[LearningData]:
    """Return batches that learn each layer of these circuits once, unless its key is among the `known`."""
    points_by_layers: dict[Hashable, list[PubPoint]] = defaultdict(list)
    for point, noisy_circuit in provisional.items():
        points_by_layers[frozenset(layer_keys(noisy_circuit.circuit))].append(point)
    batches, known = [], set(known)
    for points in points_by_layers.values():
        noisy_circuit = provisional[points[0]]
        circuit, keys = noisy_circuit.circuit, layer_keys(noisy_circuit.circuit)
        layer_types = [number for number, key in enumerate(keys) if key not in known]
        known.update(keys)
        if not layer_types:
            continue
        shot_seconds = sampler.shot_seconds(circuit) or SHOT_SECONDS
        affordable = _MOST_SHARE_OF_LIMIT * max_seconds / shot_seconds * len(points) / len(provisional)
        shots = min(_useful_shots({point: provisional[point] for point in points}), affordable)
        seed = [*seed_of(points[0]), 2]
        batches.append(
            LearningData.draw(
                circuit,
                layer_types,
                noisy_circuit.channels,
                shots,
                seed,
                stated=limits,
                shot_seconds=shot_seconds,
            )
        )
    return batches


def _useful_shots(provisional: Mapping[PubPoint, NoisyCircuit]) -> float:
    """Return the shots that the most demanding point calls for, unless the points themselves take fewer."""

    def wanted(point: PubPoint) -> float:
        # The terms' errors add up as squares, so a sum needs each term only to a coarser precision.
        norms = (
            np.linalg.norm(list(observable.varying.values())) for observable in point.observables.values()
        )
        return wanted_shots(provisional[point].circuit, point.precision / max(norms))

    point = max(provisional, key=wanted)
    goals = rough_goals(provisional[point], list(point.observables.values()), point.precision)
    own_shots = max(problem.bases * problem.variance.shots / precision**2 for problem, precision in goals)
    return min(wanted(point), _MOST_SHARE * own_shots * len(provisional))


def learning_seconds(batches: Sequence[LearningData], sampler: UserSampler, limits: StatedLimits) -> float:
    """Return the device time that these batches would take, with the start of each job."""
    jobs = [job for batch_data in batches for job in SavedLearning(batch_data, None).due]
    return Submitter(sampler, repr).seconds(jobs) + JOB_START_SECONDS * len(pack_jobs(limits, jobs))


class Learning:
    """The batches that learn some layers' noise, while they run. Several calls may wait for them.

    Without a user's folder, paid learning has a folder of its own. That stays unfinished until a call has
    used the noise, so a later run takes it up even if it asks another question.
    """

    def __init__(
        self,
        drawn: Sequence[LearningData],
        sampler: UserSampler,
        users_folder: BatchFolder | None,
        submitter: Submitter,
    ) -> None:
        self.layers = [key for batch_data in drawn for key in _learned_keys(batch_data)]
        self._own_folder: CallFolder | None = None
        folder = users_folder
        if not folder and not sampler.is_local:
            self._own_folder = claim_folder(
                short_digest([sorted(map(repr, self.layers)), sampler.identity], 20)
            )
            folder = BatchFolder(self._own_folder.path, sampler.identity)
        self.batches = []
        for batch_data in drawn:
            path = folder.learning_file(_learned_keys(batch_data)) if folder else None
            stored = read_file(path, LEARNING_FORMAT) if path and path.exists() else None
            self.batches.append(SavedLearning(stored or batch_data, path))
        self._submitter = submitter
        self._channels: dict[Hashable, Channel] | None = None
        self._lock = threading.Lock()
        self.has_failed = False

    @property
    def waiting(self) -> list[RunningJob]:
        return self._submitter.waiting

    @property
    def spent_seconds(self) -> float:
        return self._submitter.spent_seconds

    def send(self, limits: StatedLimits) -> None:
        try:
            self._submitter.take_up(self.batches)
            self._submitter.raise_failures()
            self._submitter.send([], partial(pack_jobs, limits))
            self._submitter.raise_failures()
        except BaseException:
            if self._own_folder:
                self._own_folder.release()
            raise

    def channels(self, timeout: float | None) -> dict[Hashable, Channel]:
        """Wait for the shots, and return each layer's noise by its key."""
        if not self._lock.acquire(timeout=-1 if timeout is None else timeout):
            raise ResultTimeout(
                "The job that learns the noise is not back yet, and another thread waits for it."
            )
        try:
            if self._channels is None:
                self._wait(timeout)
                channels = (
                    channel for batch in self.batches for channel in batch.batch_data.learned_channels()
                )
                keys = (key for batch in self.batches for key in _learned_keys(batch.batch_data))
                self._channels = dict(zip(keys, channels, strict=True))
            return self._channels
        finally:
            self._lock.release()

    def finish(self) -> None:
        """Note that a call has used the noise, so that no later run takes it up."""
        if self._own_folder and self._channels is not None:
            self._own_folder.finish()

    def _wait(self, timeout: float | None) -> None:
        try:
            self._submitter.wait(timeout)
        except ResultTimeout:
            raise
        except Exception:
            self.has_failed = True
            raise
        finally:
            if self._own_folder:
                self._own_folder.interrupt()


def _learned_keys(batch_data: LearningData) -> list[Hashable]:
    keys = layer_keys(batch_data.circuit)
    return [keys[layer_type] for layer_type in batch_data.layer_types]
