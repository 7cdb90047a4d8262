"""`cv4q.Estimator`, Qiskit's Estimator primitive by PEC or by extrapolation.

A call takes its PUBs apart into *points*, each a circuit at one set of parameter values. It finds the points'
stored batches (`call.py`), and buys the shots that are missing (`purchase.py`).
"""

import sys
import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.primitives import BaseEstimatorV2, EstimatorPubLike
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from cv4q.arrays import Seed, drawn_seed, real_number, whole_number
from cv4q.batch.file import read_batch
from cv4q.batch.learning import LEARNING_FORMAT, SavedLearning
from cv4q.batch.limits import StatedLimits
from cv4q.batch.running import SavedPECBatch
from cv4q.estimator.call import Call, Repeats
from cv4q.estimator.folder import BatchFolder
from cv4q.estimator.job import EstimatorJob
from cv4q.estimator.noisy_circuits import Learner, NoisyCircuits
from cv4q.estimator.options import (
    AUTO,
    DEFAULT_MAX_SECONDS,
    METHOD_CHOICES,
    Options,
    Settings,
    set_all,
    with_options,
)
from cv4q.estimator.plan import CallPlan
from cv4q.estimator.points import PubPoint, checked_pubs, points_of
from cv4q.estimator.purchase import Purchase
from cv4q.estimator.question import Question
from cv4q.opening import FilePath
from cv4q.quantum.noise.public import NoiseLike
from cv4q.quantum.noise.readout import ReadoutLike
from cv4q.store.call_folders import unfinished_folders
from cv4q.store.file import read_file
from cv4q.store.sampler import Retrieve, UserSampler, as_sampler
from cv4q.store.saved_batch import SavedBatch


class Estimator(BaseEstimatorV2):
    """Qiskit's Estimator, which mitigates a device's noise. Its circuits need no more transpiling.

    Each set of parameter values gets a plan and a `Batch`, and one call's batches share the sampler's jobs.
    A PUB's result has `evs` and `stds`, and the unmitigated `raw_evs` and `raw_stds`. Its metadata have the
    `methods`, `estimates`, `batches` and `files` of its sets of parameter values, and their `seconds`.

    Args:
        sampler: A backend, one of IBM's Sessions or Batches, or any SamplerV2. Nothing runs on anything else.
        noise: Default: the Estimator learns it, once for each type of layer. Or a `cv4q.Noise`. Or a function
            that is given the boxes of a circuit's layers, as from `Batch.boxes`, and returns their `Noise` or
            `NoiseLearnerV3`'s result; what that spends does not count towards `max_seconds`.
        mode: IBM's name for `sampler`. Within a Session's or a Batch's `with` block, both may be left out.
        method: "pec", "extrapolate" or "auto". That takes PEC, which has no bias, if the call then fits
            `max_seconds`. Otherwise it extrapolates the costliest points, where that reaches the precision.
        options: Those of IBM's Estimator, which may also be set on `options` later. One that has no meaning
            here is refused.
        default_precision: The standard error to plan for, unless a call or a PUB has its own.
        checks: Whether the batches have checks. Without them the error bars trust the noise model.
        max_seconds: The most device time that one call may take, learning included. A costlier one is
            refused.
        shot_seconds: The whole time of one shot. Default: from the sampler's backend, or else 350 µs.
        folder: Where each batch is saved, with its jobs' ids before the wait and then with their shots.
            A later Estimator with this folder and device takes them up, and pays for nothing twice. Without
            one, a paid call is saved in the user's state directory, and taken up if it did not finish.
        retrieve: A function from an id to its job, such as `service.job`, for jobs of an earlier run that
            have not come back. Default: the sampler's backend fetches them, if it can.
        readout: The readout errors to plan for, as for `PEC.simulate`. Default: those that the sampler's
            backend reports, or else 1%. The true ones are measured, and corrected in any case.
        terms: The surrogate's budget. Default: as for `Batch.estimate`.
        job_shots, job_circuits: The most that the vendor takes in one job. Default: IBM's limits.
    """

    def __init__(
        self,
        sampler: Any = None,
        noise: NoiseLike | Learner | None = None,
        *,
        mode: Any = None,
        method: str = AUTO,
        options: object = None,
        default_precision: float = 0.01,
        checks: bool = True,
        max_seconds: float = DEFAULT_MAX_SECONDS,
        shot_seconds: float | None = None,
        folder: FilePath | None = None,
        retrieve: Retrieve | None = None,
        seed: Seed = None,
        readout: ReadoutLike | None = None,
        terms: int | None = None,
        job_shots: int | None = None,
        job_circuits: int | None = None,
    ) -> None:
        self._shot_seconds = None if shot_seconds is None else real_number(shot_seconds, "shot_seconds")
        entropy = drawn_seed(seed)
        device = _the_device(sampler, mode)
        self._users_sampler = as_sampler(device, entropy)
        self._retrieve = retrieve
        if self._sampler().is_executor:
            raise ValueError("The Estimator needs a SamplerV2. For IBM's Executor, use Batch.submit.")
        if not isinstance(checks, bool | np.bool):
            raise ValueError(
                f"checks must be True or False, since the plan finds their number, not {checks!r:.80}."
            )
        if noise is None and not checks:
            raise ValueError(
                "checks=False trusts the noise model, so it needs one of your own. The error bars would lack "
                "the errors of the noise that the Estimator learns."
            )
        if not isinstance(method, str) or method not in METHOD_CHOICES:
            raise ValueError(f"method must be 'pec', 'extrapolate' or 'auto', not {method!r:.60}.")
        self._settings = Settings(
            method=method,
            default_precision=real_number(default_precision, "default_precision"),
            with_checks=bool(checks),
            max_seconds=np.inf if max_seconds == np.inf else real_number(max_seconds, "max_seconds", 0),
            readout=readout,
            terms=None if terms is None else whole_number(terms, "terms", 1),
            limits=StatedLimits(
                None if job_shots is None else whole_number(job_shots, "job_shots", 1),
                None if job_circuits is None else whole_number(job_circuits, "job_circuits", 1),
            ),
            seed=entropy,
        )
        self._option_values: dict[str, object] = {}
        own_sampler = None if self._users_sampler is device else self._users_sampler
        self._options = Options(self._option_values, own_sampler)
        if options is not None:
            set_all(self._options, options)
        self._noisy_circuits = NoisyCircuits(noise)
        self._repeats = Repeats()
        # The identities of batches that other runs drew, perhaps from our seed
        self._taken_up: list[int] = []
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
        return self._current_settings().default_precision

    @property
    def options(self) -> Options:
        """The options of IBM's Estimator that are set, as attributes such as `options.default_precision`."""
        return self._options

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> EstimatorJob:
        """Submit the call's first job. The job's `result` waits for it, sends any others, and estimates."""
        sampler = self._sampler()
        coerced, points = self._points(pubs, precision)
        call = self._call(points, sampler)
        try:
            purchase = Purchase(self._question(call, sampler), self._computing)
            purchase.start()
        except BaseException:
            call.abandon()
            raise
        return EstimatorJob(coerced, points, purchase, call, self._computing)

    def plan(self, pubs: Iterable[EstimatorPubLike], precision: float | None = None) -> CallPlan:
        """Return each point's method, time and error, and the whole call's `seconds`. Nothing is sent."""
        sampler = self._sampler()
        _, points = self._points(pubs, precision)
        with self._computing:
            return self._question(self._call(points, sampler, is_only_planned=True), sampler).plan()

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

    def _current_settings(self) -> Settings:
        settings = with_options(self._settings, self._option_values)
        seed = settings.seed
        for identity in self._taken_up:  # no later call must draw such a batch again
            seed = drawn_seed([seed, identity])
        return replace(settings, seed=seed)

    def _points(
        self, pubs: Iterable[EstimatorPubLike], precision: float | None
    ) -> tuple[list[EstimatorPub], list[PubPoint]]:
        with self._computing:
            coerced = checked_pubs(pubs, self.default_precision if precision is None else precision)
            return coerced, [point for number, pub in enumerate(coerced) for point in points_of(pub, number)]

    def _call(
        self, points: Sequence[PubPoint], sampler: UserSampler, *, is_only_planned: bool = False
    ) -> Call:
        measured = [point for point in points if not point.is_constant]
        settings = self._current_settings()
        return Call(
            measured,
            sampler,
            self._folder,
            self._repeats,
            with_checks=settings.with_checks,
            method=settings.method,
            is_only_planned=is_only_planned,
        )

    def _question(self, call: Call, sampler: UserSampler) -> Question:
        stored = call.stored_batches()
        with self._computing:
            if call.has_own_folder:
                self._taken_up += [int(batch.batch_data.identity, 16) for batch in stored.values()]
            return Question(call, sampler, self._current_settings(), self._noisy_circuits, stored)

    def _waiting_batches(self) -> list[SavedBatch[Any]]:
        """Return this device's stored batches that have sent a job and lack its results."""
        device = self._sampler().identity
        batches: list[SavedBatch[Any]] = []
        for path in [self._folder] if self._folder else unfinished_folders():
            folder = BatchFolder(path, device)
            batches += [SavedPECBatch(read_batch(file), file) for file in folder.batch_files()]
            batches += [
                SavedLearning(read_file(file, LEARNING_FORMAT), file) for file in folder.learning_files()
            ]
        return [batch for batch in batches if batch.batch_data.ledger.awaited]


def _the_device(sampler: object, mode: object) -> object:
    """Return whichever of the two was given, or else the Session or Batch of IBM's that is open."""
    if sampler is not None and mode is not None:
        raise ValueError("sampler and mode are two names for the same argument. Give one of them.")
    if sampler is not None or mode is not None:
        return mode if sampler is None else sampler
    if "qiskit_ibm_runtime" in sys.modules:
        from qiskit_ibm_runtime.utils.default_session import get_cm_session

        if session := get_cm_session():
            return session
    raise ValueError("The Estimator needs a backend or a sampler, as in cv4q.Estimator(backend).")


def _make_folder(folder: FilePath) -> Path:
    path = Path(folder).absolute()
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"The folder {folder} cannot be made: {error.strerror}.") from None
    return path
