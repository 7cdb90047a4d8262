"""`cv4q.Estimator`, Qiskit's Estimator primitive by PEC.

A call takes its PUBs apart into *points*, each a circuit at one set of parameter values. It finds the points'
stored batches (`call.py`), plans and draws the others (`sizing.py`), and hands all to the store of paid jobs.
"""

import threading
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike

from cv4q.arrays import Seed, drawn_seed, real_number, whole_number
from cv4q.batch.file import read_batch
from cv4q.batch.running import SavedPECBatch
from cv4q.estimator.call import Call, Repeats, unfinished_folders
from cv4q.estimator.folder import BatchFolder
from cv4q.estimator.job import EstimatorJob
from cv4q.estimator.noisy_circuits import Learner, NoisyCircuits
from cv4q.estimator.points import PubPoint, checked_pubs, naming_point, points_of
from cv4q.estimator.sizing import Sizing, pack_jobs
from cv4q.opening import FilePath
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.noise.public import NoiseLike
from cv4q.quantum.noise.readout import ReadoutLike
from cv4q.store.ledger import Submission
from cv4q.store.sampler import Retrieve, Sampler, UserSampler
from cv4q.store.submitting import Submitter


class Estimator(BaseEstimatorV2):
    """Qiskit's Estimator, by PEC with checks on any sampler. Its circuits need no more transpiling.

    Each set of parameter values gets a plan and a `Batch`, and one call's batches share the sampler's jobs.
    A PUB's result has `evs` and `stds`, and `raw_evs` and `raw_stds` without PEC. Its metadata have the
    `estimates`, `batches` and `files` of its sets of parameter values, and their planned `seconds`.

    Args:
        sampler: Any SamplerV2. Nothing is run on anything else.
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
        retrieve: A function from an id to its job, such as `service.job`, for jobs of an earlier run that
            have not come back. Default: the sampler's backend fetches them, if it can.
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
        self._users_sampler = sampler
        self._retrieve = retrieve
        if self._sampler().is_executor:
            raise ValueError("The Estimator needs a SamplerV2. For IBM's Executor, use Batch.submit.")
        if not isinstance(checks, bool | np.bool):
            raise ValueError(
                f"checks must be True or False, since the plan finds their number, not {checks!r:.80}."
            )
        self._default_precision = real_number(default_precision, "default_precision")
        self._max_seconds = np.inf if max_seconds == np.inf else real_number(max_seconds, "max_seconds", 0)
        self._checks = bool(checks)
        self._readout = readout
        self._terms = whole_number(terms, "terms", 1)
        self._noisy_circuits = NoisyCircuits(noise)
        self._repeats = Repeats()
        self._entropy = drawn_seed(seed)
        self._folder = None if folder is None else _make_folder(folder)
        # Calls share their caches, so threads take turns to plan and to estimate. They wait side by side.
        self._computing = threading.RLock()

    def __getstate__(self) -> dict[str, object]:
        """Leave out the lock, which cannot be copied or pickled. Each copy gets a new one."""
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
        submitter = Submitter(sampler, _set_aside_call, self._max_seconds)
        try:
            stored = call.stored_batches()
            submitter.take_up(list(stored.values()))
            submitter.raise_failures()
            with self._computing:
                new = self._new_batches(call, stored, sampler, submitter)
            submitter.send(list(new.values()), pack_jobs)  # and the stored batches' jobs that are still due
            submitter.raise_failures()
        except BaseException:
            call.abandon()
            raise
        return EstimatorJob(coerced, points, stored | new, submitter, call, self._terms, self._computing)

    def set_aside(self, job_id: str) -> None:
        """Give up a job that failed, was cancelled or never reached the service. The next call pays anew.

        Args:
            job_id: The job's id, as the error about that job gives it.
        """
        awaited = [
            (batch, submission)
            for batch in self._waiting_batches()
            for submission in batch.batch_data.ledger.awaited.values()
        ]
        # A job that never got an id goes by its token. One that a backend split up has several ids.
        names = set(str(job_id).split(",")) - {""}
        tokens = {
            submission.token
            for _, submission in awaited
            if names.intersection([submission.token, *submission.job_id.split(",")])
        }
        if not tokens:
            raise ValueError(f"No batch of this Estimator waits for the job {job_id!r:.200}.")
        for batch, submission in awaited:
            if submission.token in tokens:
                batch.record_submission(replace(submission, is_withdrawn=True))

    def adopt_folder(self) -> None:
        """Say once that the batches in `folder` which name no device, as those of 1.2, ran on this one."""
        if self._folder is None:
            raise ValueError("This Estimator has no folder.")
        BatchFolder(self._folder, self._sampler().identity).adopt()

    def _sampler(self) -> UserSampler:
        """Return the sampler as it is now. Its backend's figures and its options change between calls."""
        return UserSampler(self._users_sampler, self._retrieve, self._shot_seconds)

    def _waiting_batches(self) -> list[SavedPECBatch]:
        """Return this device's stored batches that have sent a job and lack its results."""
        device = self._sampler().identity
        folders = [self._folder] if self._folder else unfinished_folders()
        batches = []
        for folder in folders:
            for path in BatchFolder(folder, device).batch_files():
                batch_data = read_batch(path)
                if batch_data.ledger.awaited:
                    batches.append(SavedPECBatch(batch_data, path))
        return batches

    def _new_batches(
        self, call: Call, stored: Mapping[PubPoint, SavedPECBatch], sampler: UserSampler, submitter: Submitter
    ) -> dict[PubPoint, SavedPECBatch]:
        """Return a batch for each point that has none. Noise is learned only after every other check."""
        points = [point for point in call.numbers if point not in stored]
        due_jobs = [job for batch in stored.values() for job in batch.due]
        if points or due_jobs:
            sampler.check_options()
        for point, batch in stored.items():
            if batch.due:
                circuit = batch.batch_data.noisy_circuit.circuit
                with naming_point(point):
                    check_observables(circuit, list(point.observables.values()))
            if call.has_own_folder:
                # The run that drew this batch may have had our seed. No later call must draw it again.
                self._entropy = drawn_seed([self._entropy, int(batch.batch_data.identity, 16)])
        sizing = Sizing(
            sampler,
            with_checks=self._checks,
            terms=self._terms,
            readout=self._readout,
            max_seconds=self._max_seconds,
            stored_seconds=submitter.seconds(due_jobs),
            seed_of=lambda point: [self._entropy, int(point.digest, 16), call.numbers[point]],
        )

        circuits = {}
        for point in points:
            with naming_point(point):
                circuits[point] = self._noisy_circuits.checked(point, sampler)
                sizing.planned_readout(point.unfolded.qubits)  # refuses a readout that does not fit
        if any(self._noisy_circuits.needs_learning(c, sampler, call.folder) for c in circuits.values()):
            sizing.check_without_noise(circuits)
        for point in points:
            with naming_point(point):
                circuits[point] = self._noisy_circuits.with_noise(circuits[point], sampler, call.folder)
        drawn = sizing.draw(circuits)
        return {
            point: SavedPECBatch(batch_data, call.files.get(point)) for point, batch_data in drawn.items()
        }


def _set_aside_call(submission: Submission) -> str:
    """Return the code by which the user gives up this job, for messages."""
    return f"estimator.set_aside({submission.job_id or submission.token!r})"


def _make_folder(folder: FilePath) -> Path:
    path = Path(folder).absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"The folder {folder} cannot be made: {error.strerror}.") from None
    return path
