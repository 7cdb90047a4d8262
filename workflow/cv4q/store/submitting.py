"""Runs batches' missing jobs on the user's sampler, so that none is lost and none is paid for twice.

A job that is paid for is entered in its batches' files before it is sent, again with its id, and again with
its shots. A local simulator's job is entered only with its shots, so an interrupted one simply runs again.

One job of the sampler may hold a job of each of several batches. Each of those is a *share* of it.
"""

import math
import signal
import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from types import FrameType
from typing import Any, NamedTuple

from qiskit.providers import JobTimeoutError

from cv4q.quantum.shots.result_objects import ResultsLike, read_results
from cv4q.store.device_time import JOB_START_SECONDS, run_seconds, unaffordable_message
from cv4q.store.ledger import Ledger, Submission
from cv4q.store.sampler import RunningJob, UserSampler, joined_id
from cv4q.store.saved_batch import BatchJob, SavedBatch
from cv4q.store.tagging import bound_circuits

# A function that sorts batches' jobs into groups, each of which is sent as one job of the sampler.
Grouping = Callable[[list[BatchJob]], list[list[BatchJob]]]
_Program = list[Any]  # PUBs, circuits, or one program of IBM's Executor


class ResultTimeout(JobTimeoutError, TimeoutError):
    """A job is not back in time. Programs catch Qiskit's error or Python's, so this is both."""


class _Share(NamedTuple):
    """One batch's part of a job of the sampler."""

    batch: SavedBatch[Any]
    submission: Submission


@dataclass(eq=False)
class _SentJob:
    """A job that the sampler has taken."""

    shares: list[_Share]
    parts: list[RunningJob]  # several if the backend takes only so many circuits in one
    background_wait: futures.Future[list[ResultsLike]] | None = None

    def results(self, deadline: float | None) -> list[ResultsLike]:
        """Wait for each part's result. Not every job's `result` takes a timeout, so a thread then waits."""
        if deadline is None and self.background_wait is None:
            return [part.result() for part in self.parts]
        future = self.background_wait or self.wait_in_background()
        timeout = None if deadline is None else max(deadline - time.monotonic(), 0)
        if futures.wait([future], timeout).not_done:
            job_id = self.shares[0].submission.job_id
            raise ResultTimeout(f"The job {job_id} is not back yet. Call result() again to wait for it.")
        self.background_wait = None  # after an error, the next call asks the job again
        return future.result()

    def wait_in_background(self) -> futures.Future[list[ResultsLike]]:
        self.background_wait = futures.Future()
        threading.Thread(target=self._fill_with_results, args=[self.background_wait], daemon=True).start()
        return self.background_wait

    def _fill_with_results(self, future: futures.Future[list[ResultsLike]]) -> None:
        try:
            future.set_result([part.result() for part in self.parts])
        except BaseException as error:
            future.set_exception(error)


def _each_alone(jobs: list[BatchJob]) -> list[list[BatchJob]]:
    return [[job] for job in jobs]


class Submitter:
    """Sends some batches' jobs to a sampler, and waits for them.

    Errors are gathered, so that one job's failure loses no other's shots. `raise_failures` raises them.

    Args:
        set_aside_call: Gives the code by which the user lets a job run again, for messages.
        max_seconds: The most device time that all the jobs which are sent may take together.
    """

    def __init__(
        self,
        sampler: UserSampler,
        set_aside_call: Callable[[Submission], str],
        max_seconds: float = math.inf,
    ) -> None:
        self._sampler = sampler
        self._set_aside_call = set_aside_call
        self._max_seconds = max_seconds
        self.spent_seconds = 0.0
        self._batches: list[SavedBatch[Any]] = []
        self._queued: list[_SentJob] = []
        self._unanswered: list[_SentJob] = []  # jobs whose results could not be had, or not be used
        self._handled_tokens: set[str] = set()  # of the submissions that were sent or fetched here
        self._failures: list[Exception] = []
        self._shot_seconds: dict[tuple[SavedBatch[Any], float | None], float] = {}  # by batch and rep_delay

    @property
    def waiting(self) -> list[RunningJob]:
        """The sampler's jobs whose results have not been taken."""
        return [part for sent_job in self._queued + self._unanswered for part in sent_job.parts]

    def seconds(self, jobs: Iterable[BatchJob]) -> float:
        """Return the device time of these jobs' circuits, under the sampler's present options."""
        total = 0.0
        for batch, job in jobs:
            key = batch, self._sampler.rep_delay
            if key not in self._shot_seconds:
                self._shot_seconds[key] = batch.shot_seconds(self._sampler)
            total += batch.batch_data.runs(job) * run_seconds(batch.batch_data.shots, self._shot_seconds[key])
        return total

    def take_up(self, batches: Sequence[SavedBatch[Any]]) -> None:
        """Save these batches, and fetch the jobs that other calls have sent for them."""
        self._batches = self._all_batches_with(batches)
        shares_by_token: dict[str, list[_Share]] = defaultdict(list)
        for batch in batches:
            batch.save()
            for submission in batch.batch_data.ledger.awaited.values():
                if submission.token not in self._handled_tokens:
                    shares_by_token[submission.token].append(_Share(batch, submission))
        # A process may have been killed when only some of a job's batches had its id.
        job_ids = {
            submission.token: submission.job_id
            for batch in self._batches
            for submission in batch.batch_data.ledger.submissions
            if submission.job_id
        }
        complaints = []
        for token, stored_shares in shares_by_token.items():
            shares = _with_job_id(stored_shares, job_ids.get(token, ""))
            if token in job_ids and self._sampler.can_fetch:
                with self._noting_failure(self._advice_on_failure(shares)):
                    self._queued.append(_SentJob(shares, self._sampler.fetch(job_ids[token])))
                    self._handled_tokens.add(token)
            else:
                complaints.append(self._advice_on_unfetched_job(shares))
        if complaints:
            self._failures.append(ValueError("\n".join(complaints)))

    def send(self, batches: Sequence[SavedBatch[Any]], grouping: Grouping = _each_alone) -> None:
        """Take these batches up too, and send the jobs that are due, each group as one job of the sampler.

        Nothing is saved if the sampler cannot run them, and the first failure ends the sending.
        """
        all_batches = self._all_batches_with(batches)
        for batch in all_batches:
            if batch.due:
                batch.check_runnable(self._sampler)
        self._check_sampler(grouping(_due_jobs(all_batches)))
        self.take_up(batches)
        groups = grouping(_due_jobs(all_batches))  # their files may have had some of the jobs
        for number, group in enumerate(groups):
            if self._failures:
                break
            due = [job for job in group if job in job.batch.due]  # another process may have sent some
            if not due:
                continue
            with self._noting_failure(f"This happened as job {due[0].job} of {due[0].batch} was sent."):
                self._check_sampler(groups[number:])
                self._send_group(due)
            if self._sampler.is_local:  # its jobs wait in no queue, so each is saved before the next
                self._collect(deadline=None)

    def wait(self, timeout: float | None = None) -> None:
        """Take the results of all jobs. After an error it may be called again, and then tries once more."""
        deadline = None if timeout is None else time.monotonic() + timeout
        self._collect(deadline)
        if not self._failures and any(batch.batch_data.missing for batch in self._batches):
            self.take_up(self._batches)  # another process may have sent some jobs meanwhile
            self._collect(deadline)
        self.raise_failures()

    def raise_failures(self) -> None:
        """Try the saves again that failed, and raise the first error with the others as its notes."""
        for batch in self._batches:
            if not batch.is_saved:
                note = f"{batch} lacks what its jobs last brought. It is saved again later."
                with self._noting_failure(note):
                    batch.save()
        if not self._failures:
            return
        first, *others = self._failures
        self._failures = []
        self._queued = self._queued + self._unanswered  # the next wait asks them again
        self._unanswered = []
        for other in others:
            first.add_note(" ".join([f"Also: {other}", *getattr(other, "__notes__", ())]))
        raise first

    def _all_batches_with(self, batches: Sequence[SavedBatch[Any]]) -> list[SavedBatch[Any]]:
        """Return the batches that were taken up so far and these, each once."""
        return list(dict.fromkeys([*self._batches, *batches]))

    def _check_sampler(self, groups: Sequence[Sequence[BatchJob]]) -> None:
        """Refuse jobs that the sampler, as its options now stand, would not run or bill as planned."""
        if not groups:
            return
        self._sampler.check_options()
        durations = [JOB_START_SECONDS + self.seconds(group) for group in groups]
        self._sampler.check_duration(max(durations))
        seconds = self.spent_seconds + sum(durations)
        if seconds > self._max_seconds:
            raise ValueError(unaffordable_message(seconds, self._max_seconds))

    def _send_group(self, group: Sequence[BatchJob]) -> None:
        programs = {job: self._program(job) for job in group}
        token = uuid.uuid4().hex
        now = datetime.now(UTC).isoformat(timespec="seconds")
        blank = Submission(0, token, now, device=self._sampler.identity)  # each share fills in its job
        self._handled_tokens.add(token)
        if self._sampler.is_local:
            self._send_to_simulator(programs, blank)
            return
        with _signals_held():
            shares, program = _claim(programs, blank)
            if shares:
                self._send_claimed(shares, program)

    def _program(self, batch_job: BatchJob) -> _Program:
        program = batch_job.batch.program(self._sampler, batch_job.job)
        return bound_circuits(program) if self._sampler.calls_backend else program

    def _send_to_simulator(self, programs: dict[BatchJob, _Program], blank: Submission) -> None:
        shares = []
        whole_program: _Program = []
        for (batch, job), program in programs.items():
            shares.append(_Share(batch, replace(blank, job=job, first_pub=len(whole_program))))
            whole_program += program
        parts = self._run(shares, whole_program)
        self._queued.append(_SentJob(_with_job_id(shares, joined_id(parts)), parts))

    def _send_claimed(self, shares: list[_Share], program: _Program) -> None:
        """Send a paid job that its batches' files already list, and save its id in them."""
        try:
            sent_job = _SentJob(shares, self._run(shares, program))
        except Exception as error:
            # Another try must ask what became of this job.
            self._handled_tokens.discard(shares[0].submission.token)
            if self._sampler.is_known_unsent(error):
                error.add_note("The service has taken no job, so the next call sends this one again.")
                _withdraw(shares)
            else:
                advice = self._advice_without_id(shares)
                error.add_note(f"The service may have taken the job all the same. {advice}")
            raise
        self._queued.append(sent_job)
        job_id = joined_id(sent_job.parts)
        sent_job.shares = _with_job_id(shares, job_id)
        for batch, submission in sent_job.shares:
            with self._noting_failure(f"Job {submission.job} of {batch} was submitted with the id {job_id}."):
                batch.record_submission(submission)
        if self._sampler.calls_backend:
            # The sampler that we bypass would fetch the results as soon as they are ready.
            sent_job.wait_in_background()

    def _run(self, shares: list[_Share], program: _Program) -> list[RunningJob]:
        """Hand a program to the sampler, and count its time as spent."""
        jobs = [BatchJob(batch, submission.job) for batch, submission in shares]
        self.spent_seconds += JOB_START_SECONDS + self.seconds(jobs)
        job_name = " ".join(map(_name_for_seeding, jobs))
        return self._sampler.run(program, jobs[0].batch.batch_data.shots, job_name)

    def _collect(self, deadline: float | None) -> None:
        """Wait for each queued job in turn, and save its results."""
        while self._queued:
            sent_job = self._queued[0]
            try:
                self._save_results(sent_job.shares, sent_job.results(deadline))
            except ResultTimeout:
                raise
            except Exception as error:
                error.add_note(self._advice_on_failure(sent_job.shares))
                self._failures.append(error)
            if any(submission.job in batch.batch_data.missing for batch, submission in sent_job.shares):
                self._unanswered.append(sent_job)
            del self._queued[0]

    def _save_results(self, shares: list[_Share], results: list[ResultsLike]) -> None:
        with _signals_held():
            chunks = [chunk for result in results for chunk in read_results(result)]
            for share in shares:
                with self._noting_failure(self._advice_on_failure([share])):
                    share.batch.record_results(share.submission, chunks)

    @contextmanager
    def _noting_failure(self, note: str) -> Iterator[None]:
        """Keep an error of the block, with this note, for `raise_failures`."""
        try:
            yield
        except Exception as error:
            error.add_note(note)
            self._failures.append(error)

    def _advice_on_failure(self, shares: list[_Share]) -> str:
        batch, submission = shares[0]
        if self._sampler.is_local:
            return f"This is job {submission.job} of {batch}."
        next_call = "The next call" if self._sampler.can_fetch else "With retrieve=, the next call"
        return (
            f"This is job {submission.job} of {batch}, with the id {submission.job_id}."
            f"{_remark_on_sharing(shares)} {next_call} fetches it again. If it failed or was refused, "
            f"{self._set_aside_call(submission)} lets it run again."
        )

    def _advice_on_unfetched_job(self, shares: list[_Share]) -> str:
        batch, submission = shares[0]
        if not submission.job_id:
            return (
                f"Job {submission.job} of {batch} was being sent at {submission.time}, and has no id. "
                f"Another process is sending it, or failed while it did. {self._advice_without_id(shares)}"
            )
        return (
            f"Job {submission.job} of {batch} was submitted at {submission.time} with the id "
            f"{submission.job_id}, and has no results. Pass retrieve=, such as service.job, or load the "
            f"batch, add that job's result and save it.{_remark_on_sharing(shares)} If the job failed, was "
            f"cancelled or gave results that were refused, call {self._set_aside_call(submission)}, and it "
            "is run again."
        )

    def _advice_without_id(self, shares: list[_Share]) -> str:
        return (
            "Look for it among the service's jobs. If it is there, load the batch, add the job's result and "
            f"save it.{_remark_on_sharing(shares)} If it is not, call "
            f"{self._set_aside_call(shares[0].submission)}, and it is run again."
        )


def _due_jobs(batches: Iterable[SavedBatch[Any]]) -> list[BatchJob]:
    return [job for batch in batches for job in batch.due]


def _with_job_id(shares: list[_Share], job_id: str) -> list[_Share]:
    return [_Share(batch, replace(submission, job_id=job_id)) for batch, submission in shares]


def _name_for_seeding(batch_job: BatchJob) -> str:
    """Return the name from which a seeded simulator gets this job's seed.

    The name counts the results that were set aside, since a job that runs again must not repeat them.
    """
    batch_data, job = batch_job.batch.batch_data, batch_job.job
    return f"{batch_data.identity_of(job)} {job} {len(batch_data.ledger.aside(job))}"


def _claim(programs: dict[BatchJob, _Program], blank: Submission) -> tuple[list[_Share], _Program]:
    """Enter the jobs in their files. Return those that no other process has sent, and their joint program."""
    shares = []
    whole_program: _Program = []
    try:
        for (batch, job), program in programs.items():
            first_pub = len(whole_program) if len(programs) > 1 else None
            submission = replace(blank, job=job, first_pub=first_pub)
            shares.append(_Share(batch, submission))  # before the save, which may fail after it has written
            batch.save(partial(_with_claim, submission))
            if batch.batch_data.ledger.awaited.get(job) == submission:
                whole_program += program
            else:
                shares.pop()
    except BaseException:
        _withdraw(shares)
        raise
    return shares, whole_program


def _with_claim(submission: Submission, ledger: Ledger) -> Ledger:
    """Add the submission to the ledger, unless its job has been sent or has results."""
    if submission.job in ledger.results or submission.job in ledger.awaited:
        return ledger
    return ledger.with_submission(submission)


def _withdraw(shares: list[_Share]) -> None:
    for batch, submission in shares:
        batch.record_submission(replace(submission, is_withdrawn=True))


def _remark_on_sharing(shares: list[_Share]) -> str:
    if len(shares) == 1:
        return ""
    return f" {len(shares) - 1} more batches of that folder are in the same job."


@contextmanager
def _signals_held() -> Iterator[None]:
    """Put off Ctrl-C, SIGTERM and SIGHUP until the end of the block, or until a second one comes."""
    if threading.current_thread() is not threading.main_thread():
        yield  # only the main thread gets signals
        return
    usual_handlers = {}
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        number = getattr(signal, name, None)  # Windows has no SIGHUP
        if number is not None and signal.getsignal(number) not in (None, signal.SIG_IGN):
            usual_handlers[number] = signal.getsignal(number)
    pending: list[int] = []

    def release() -> None:
        for number, handler in usual_handlers.items():
            signal.signal(number, handler)
        while pending:
            signal.raise_signal(pending.pop())

    def hold(number: int, _: FrameType | None) -> None:
        pending.append(number)
        if len(pending) > 1:
            del pending[0]
            release()

    for number in usual_handlers:
        signal.signal(number, hold)
    try:
        yield
    finally:
        release()
