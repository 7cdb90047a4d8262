"""`cv4q.Estimator`."""

import threading
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike

from cv4q.arrays import Seed, drawn_seed, real_number, whole_number
from cv4q.batch.file import read_batch
from cv4q.batch.sampler import Retrieve, Sampler, UserSampler
from cv4q.batch.saved_batch import SavedBatch
from cv4q.batch.submitting import Submitter
from cv4q.estimator.call import Call, Repeats
from cv4q.estimator.call_folders import unfinished_folders
from cv4q.estimator.folder import BatchFolder
from cv4q.estimator.job import EstimatorJob
from cv4q.estimator.noisy_circuits import Learner, NoisyCircuits
from cv4q.estimator.packing import packed
from cv4q.estimator.points import PubPoint, at, checked_pubs, points_of
from cv4q.estimator.sizing import Sizing
from cv4q.opening import FilePath
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.noise.public import NoiseLike
from cv4q.quantum.noise.readout import ReadoutLike


class Estimator(BaseEstimatorV2):
    """Qiskit's Estimator, by PEC with checks on any sampler. Its circuits need no more transpiling.

    Each set of parameter values gets a plan and a `Batch`, and one call's batches share the sampler's jobs.
    A PUB's result has `evs` and `stds`, and `raw_evs` and `raw_stds` without PEC. Its metadata have the
    `estimates`, `batches` and `files` of its sets of parameter values, and their planned `seconds`.

    Args:
        sampler: Any SamplerV2. It is all that is run.
        noise: A `cv4q.Noise`. Or a function that is given the boxes of a circuit's layers, as from
            `Batch.boxes`, and returns their `Noise` or `NoiseLearnerV3`'s result. It is called once for each
            set of layers, and what it spends does not count towards `max_seconds`. `folder` keeps the noise.
        default_precision: The standard error to plan for, unless a call or a PUB has its own.
        checks: Whether the batches have checks. Without them the error bars trust the noise model.
        max_seconds: The most device time that one call may take. A costlier one is refused, unsent.
        shot_seconds: The whole time of one shot. Default: from the sampler's backend, or else 350 µs.
        folder: Where each batch is saved, with its jobs' ids before the wait and then with their shots.
            A later Estimator with this folder and device takes them up, and pays for nothing twice. Without
            one, a paid call is saved in the user's state directory, and taken up if it did not finish.
        retrieve: From an id to its job, such as `service.job`, for jobs of an earlier run that have not come
            back. Default: the sampler's backend fetches them, if it can.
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
        self._shot_seconds = None if shot_seconds is None else real_number(shot_seconds, "shot_seconds")
        self._users_sampler, self._retrieve = sampler, retrieve
        if self._sampler().is_executor:
            raise ValueError("The Estimator needs a SamplerV2. For IBM's Executor, use Batch.submit.")
        if not isinstance(checks, bool | np.bool):
            raise ValueError(
                f"checks must be True or False, since the plan finds their number, not {checks!r:.80}."
            )
        self._default_precision = real_number(default_precision, "default_precision")
        self._max_seconds = np.inf if max_seconds == np.inf else real_number(max_seconds, "max_seconds", 0)
        self._checks, self._readout, self._terms = bool(checks), readout, whole_number(terms, "terms", 1)
        self._noisy_circuits, self._repeats, self._entropy = NoisyCircuits(noise), Repeats(), drawn_seed(seed)
        self._folder = None if folder is None else _made_folder(folder)
        # Calls share their cores, so threads take turns to plan and to estimate. They wait side by side.
        self._computing = threading.RLock()

    def __getstate__(self) -> dict[str, object]:
        """A lock cannot be copied or pickled, so each copy gets a new one."""
        return {name: value for name, value in vars(self).items() if name != "_computing"}

    def __setstate__(self, state: Mapping[str, object]) -> None:
        self.__dict__.update(state, _computing=threading.RLock())

    @property
    def default_precision(self) -> float:
        return self._default_precision

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> EstimatorJob:
        """Plan, build and submit the batches. The job's `result` waits for their shots, and estimates."""
        sampler = self._sampler()
        with self._computing:
            coerced = checked_pubs(pubs, self._default_precision if precision is None else precision)
            points = [point for number, pub in enumerate(coerced) for point in points_of(pub, number)]
        measured = [point for point in points if not point.is_constant]
        call = Call(measured, sampler, self._folder, self._repeats, with_checks=self._checks)
        submitter = Submitter(
            sampler, lambda sent: f"estimator.set_aside({sent.job_id or sent.token!r})", self._max_seconds
        )
        try:
            stored = call.stored_batches()
            submitter.take_up(list(stored.values()))
            submitter.raise_failures()
            with self._computing:
                new = self._new_batches(call, stored, sampler, submitter)
            submitter.send(list(new.values()), packed)  # with the stored batches' jobs that are still due
            submitter.raise_failures()
        except BaseException:
            call.abandon()
            raise
        return EstimatorJob(coerced, points, stored | new, submitter, call, self._terms, self._computing)

    def set_aside(self, job_id: str) -> None:
        """Give up a job that failed, was cancelled or never reached the service. The next call pays anew.

        Args:
            job_id: As the error about that job gives it.
        """
        identity, wanted = self._sampler().identity, set(str(job_id).split(",")) - {""}
        folders = [self._folder] if self._folder else unfinished_folders()
        files = (path for folder in folders for path in BatchFolder(folder, identity).batch_files())
        batches = [
            SavedBatch(batch_data, path) for path in files if (batch_data := read_batch(path)).ledger.awaited
        ]
        awaited = [(batch, sent) for batch in batches for sent in batch.batch_data.ledger.awaited.values()]
        tokens = {
            sent.token for _, sent in awaited if wanted.intersection([sent.token, *sent.job_id.split(",")])
        }
        if not tokens:
            raise ValueError(f"No batch of this Estimator waits for the job {job_id!r:.200}.")
        for batch, sent in awaited:
            if sent.token in tokens:
                batch.note_submission(replace(sent, is_withdrawn=True))

    def adopt_folder(self) -> None:
        """Say once that the batches in `folder` which name no device, as those of 1.2, ran on this one."""
        if self._folder is None:
            raise ValueError("This Estimator has no folder.")
        BatchFolder(self._folder, self._sampler().identity).adopt()

    def _sampler(self) -> UserSampler:
        """Return the sampler as it is now. Its backend's figures and its options change between calls."""
        return UserSampler(self._users_sampler, self._retrieve, self._shot_seconds)

    def _new_batches(
        self, call: Call, stored: Mapping[PubPoint, SavedBatch], sampler: UserSampler, submitter: Submitter
    ) -> dict[PubPoint, SavedBatch]:
        """Return a batch for each point that has none. Noise is learned only after every other check."""
        points = [point for point in call.numbers if point not in stored]
        due = [part for batch in stored.values() for part in batch.due]
        if points or due:
            sampler.check_options()
        for point, batch in stored.items():
            if batch.due:
                with at(point):
                    check_observables(
                        batch.batch_data.noisy_circuit.circuit, list(point.observables.values())
                    )
            if call.has_own_folder:
                # The run that drew this batch may have had our seed. No later call must draw it again.
                self._entropy = drawn_seed([self._entropy, int(batch.batch_data.identity, 16)])
        sizing = Sizing(
            sampler,
            self._checks,
            self._terms,
            self._readout,
            self._max_seconds,
            submitter.seconds(due),
            lambda point: [self._entropy, int(point.digest, 16), call.numbers[point]],
        )
        noisy_circuits = {}
        for point in points:
            with at(point):
                noisy_circuits[point] = self._noisy_circuits.checked(point, sampler)
                sizing.planned_readout(point.unfolded.qubits)
        if any(
            self._noisy_circuits.needs_learning(noisy_circuit, sampler, call.folder)
            for noisy_circuit in noisy_circuits.values()
        ):
            sizing.check_without_noise(noisy_circuits)
        for point in points:
            with at(point):
                noisy_circuits[point] = self._noisy_circuits.with_noise(
                    noisy_circuits[point], sampler, call.folder
                )
        return {
            point: SavedBatch(batch_data, call.files.get(point))
            for point, batch_data in sizing.draw(noisy_circuits).items()
        }


def _made_folder(folder: FilePath) -> Path:
    path = Path(folder).absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"The folder {folder} cannot be made: {error.strerror}.") from None
    return path
