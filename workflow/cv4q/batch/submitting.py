"""Runs batches' missing jobs on the user's sampler, so that none is lost and none is paid for twice.

A job that is paid for is entered in its batches' files before it is sent, again with its id, and again with
its shots. A local simulator's job is entered only with its shots, so an interrupted one simply runs again.
"""

import math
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
from typing import Any

from qiskit.providers import JobTimeoutError

from cv4q.batch.delivery import deliver
from cv4q.batch.ledger import Ledger, Submission
from cv4q.batch.limits import JOB_START_SECONDS, check_affordable, run_seconds
from cv4q.batch.sampler import RunningJob, UserSampler, joined_id
from cv4q.batch.saved_batch import BatchJob, SavedBatch
from cv4q.batch.signals import signals_held
from cv4q.batch.templates import Templates
from cv4q.quantum.shots.result_objects import ResultsLike, read_results

_Shares = list[tuple[SavedBatch, Submission]]  # the batches' parts of one job of the sampler
Grouping = Callable[[list[BatchJob]], Iterable[Sequence[BatchJob]]]


class ResultTimeout(JobTimeoutError, TimeoutError):
    """A job is not back in time. Programs catch Qiskit's error or Python's, so this is both."""


@dataclass(eq=False)
class _SentJob:
    shares: _Shares
    parts: list[RunningJob]  # several if the backend takes only so many circuits in one
    waiting: futures.Future[list[ResultsLike]] | None = None  # a wait that goes on in another thread

    def results(self, deadline: float | None) -> list[ResultsLike]:
        """Wait for each part's result. Not every job's `result` takes a timeout, so a thread then waits."""
        if deadline is None and self.waiting is None:
            return [part.result() for part in self.parts]
        waiting = self.waiting or self.wait_in_background()
        if futures.wait([waiting], deadline and max(deadline - time.monotonic(), 0)).not_done:
            job_id = self.shares[0][1].job_id
            raise ResultTimeout(f"The job {job_id} is not back yet. Call result() again to wait for it.")
        self.waiting = None  # after an error, the next call asks the job again
        return waiting.result()

    def wait_in_background(self) -> futures.Future[list[ResultsLike]]:
        self.waiting = futures.Future()
        threading.Thread(target=self._wait_for, args=[self.waiting], daemon=True).start()
        return self.waiting

    def _wait_for(self, future: futures.Future[list[ResultsLike]]) -> None:
        try:
            future.set_result([part.result() for part in self.parts])
        except BaseException as error:
            future.set_exception(error)


class Submitter:
    """Sends some batches' jobs, and waits for them. A job of the sampler may hold jobs of several batches.

    Errors are gathered, so that one job's failure loses no other's shots. `raise_failures` raises them.

    Args:
        set_aside_call: Gives the call by which the user lets a job run again, for messages.
        max_seconds: The most device time that all the jobs which are sent may take together.
    """

    def __init__(
        self,
        sampler: UserSampler,
        set_aside_call: Callable[[Submission], str],
        max_seconds: float = math.inf,
    ) -> None:
        self._sampler, self._set_aside_call, self._max_seconds = sampler, set_aside_call, max_seconds
        self._batches: list[SavedBatch] = []
        self._queued: list[_SentJob] = []
        self._unanswered: list[_SentJob] = []  # whose results could not be had, or not be used
        self._handled: set[str] = set()  # the tokens of the submissions that have been tried
        self._failures: list[Exception] = []
        self._spent_seconds = 0.0
        self._templates: dict[SavedBatch, Templates] = {}
        self._shot_seconds: dict[tuple[SavedBatch, float | None], float] = {}  # by batch and `rep_delay`

    @property
    def waiting(self) -> list[RunningJob]:
        """The sampler's jobs whose results have not been taken."""
        return [part for sent in self._queued + self._unanswered for part in sent.parts]

    def seconds(self, parts: Iterable[BatchJob]) -> float:
        """Return the device time of these jobs' circuits, under the sampler's present options."""
        total = 0.0
        for batch, job in parts:
            batch_data, key = batch.batch_data, (batch, self._sampler.rep_delay)
            if key not in self._shot_seconds:
                on_sampler = self._sampler.shot_seconds(batch_data.noisy_circuit.circuit)
                self._shot_seconds[key] = on_sampler or batch_data.job_limits.shot_seconds
            total += batch_data.runs(job) * run_seconds(batch_data.shots, self._shot_seconds[key])
        return total

    def take_up(self, batches: Sequence[SavedBatch]) -> None:
        """Save these batches, and fetch the jobs that other calls have sent for them."""
        self._batches = list(dict.fromkeys([*self._batches, *batches]))
        by_token: dict[str, _Shares] = defaultdict(list)
        for batch in batches:
            batch.save()
            for sent in batch.batch_data.ledger.awaited.values():
                if sent.token not in self._handled:
                    by_token[sent.token].append((batch, sent))
        # A process may have been killed when only some of a job's batches had its id.
        known = (sent for batch in self._batches for sent in batch.batch_data.ledger.submissions)
        ids = {sent.token: sent.job_id for sent in known if sent.job_id}
        stuck = []
        for token, listed in by_token.items():
            shares = [(batch, replace(sent, job_id=ids.get(token, ""))) for batch, sent in listed]
            if token in ids and self._sampler.can_fetch:
                with self._noting_failure(self._way_on(shares)):
                    self._queued.append(_SentJob(shares, self._sampler.fetch(ids[token])))
                    self._handled.add(token)
            else:
                stuck.append(self._not_back(shares))
        if stuck:
            self._failures.append(ValueError("\n".join(stuck)))

    def send(self, batches: Sequence[SavedBatch], grouped: Grouping = zip) -> None:
        """Take these batches up too, and send each group of the jobs that are due as one job of the sampler.

        By default each job is a group of its own. Nothing is saved if the sampler cannot run them, and the
        first failure ends the sending.
        """

        def groups() -> list[Sequence[BatchJob]]:
            every = dict.fromkeys([*self._batches, *batches])
            return list(grouped([part for batch in every for part in batch.due]))

        for batch in (*self._batches, *batches):
            if batch.due:
                self._templates_of(batch)  # this refuses gates that the backend lacks
        self._check(groups())
        self.take_up(batches)
        remaining = groups()
        while remaining and not self._failures:
            if due := [part for part in remaining[0] if part in part.batch.due]:
                with self._noting_failure(f"This happened as job {due[0].job} of {due[0].batch} was sent."):
                    self._check(remaining)
                    self._send(
                        {
                            part: self._sampler.program(self._templates_of(part.batch), part.job)
                            for part in due
                        }
                    )
                if self._sampler.is_local:  # its jobs wait in no queue, so each is saved before the next
                    self._collect(None)
            del remaining[0]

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
                with self._noting_failure(
                    f"{batch} lacks what its jobs last brought. It is saved again later."
                ):
                    batch.save()
        if self._failures:
            first, *others = self._failures
            self._queued, self._unanswered, self._failures = self._queued + self._unanswered, [], []
            for other in others:
                first.add_note(" ".join([f"Also: {other}", *getattr(other, "__notes__", ())]))
            raise first

    def _templates_of(self, batch: SavedBatch) -> Templates:
        known = self._templates.get(batch)
        if (
            known is None or known.batch_data.items is not batch.batch_data.items
        ):  # its file may have more rounds
            self._templates[batch] = Templates(batch.batch_data, self._sampler.target)
        return self._templates[batch]

    def _check(self, groups: Sequence[Sequence[BatchJob]]) -> None:
        """Refuse jobs that the sampler, as its options now stand, would not run or bill as planned."""
        if groups:
            self._sampler.check_options()
            durations = [JOB_START_SECONDS + self.seconds(group) for group in groups]
            self._sampler.check_duration(max(durations))
            check_affordable(self._spent_seconds + sum(durations), self._max_seconds)

    def _send(self, programs: dict[BatchJob, list[Any]]) -> None:
        token, now = uuid.uuid4().hex, datetime.now(UTC).isoformat(timespec="seconds")
        blank = Submission(0, token, now, device=self._sampler.identity)
        self._handled.add(token)
        if self._sampler.is_local:
            shares, joined = _Shares(), list[Any]()
            for (batch, job), program in programs.items():
                shares.append((batch, replace(blank, job=job, first_pub=len(joined))))
                joined += program
            parts = self._run(shares, joined)
            self._queued.append(
                _SentJob([(b, replace(s, job_id=joined_id(parts))) for b, s in shares], parts)
            )
            return
        with signals_held():
            shares, joined = _claim(programs, blank)
            if shares:
                self._send_claimed(shares, joined)

    def _send_claimed(self, shares: _Shares, program: list[Any]) -> None:
        try:
            queued = _SentJob(shares, self._run(shares, program))
        except Exception as error:
            if self._sampler.is_known_unsent(error):
                error.add_note("The service has taken no job, so the next call sends this one again.")
                _withdraw(shares)
            else:
                error.add_note(f"The service may have taken the job all the same. {self._lacking_id(shares)}")
            raise
        self._queued.append(queued)
        job_id = joined_id(queued.parts)
        queued.shares = [(batch, replace(sent, job_id=job_id)) for batch, sent in shares]
        for batch, sent in queued.shares:
            with self._noting_failure(f"Job {sent.job} of {batch} was submitted with the id {job_id}."):
                batch.note_submission(sent)
        if self._sampler.calls_backend:  # its own job would fetch the results as soon as they are ready
            queued.wait_in_background()

    def _run(self, shares: _Shares, program: list[Any]) -> list[RunningJob]:
        self._spent_seconds += JOB_START_SECONDS + self.seconds(BatchJob(b, sent.job) for b, sent in shares)
        # A job that runs again, after its shots were set aside, must not repeat them.
        names = (
            f"{b.batch_data.identity_of(s.job)} {s.job} {len(b.batch_data.ledger.aside(s.job))}"
            for b, s in shares
        )
        return self._sampler.run(program, shares[0][0].batch_data.shots, " ".join(names))

    def _collect(self, deadline: float | None) -> None:
        while self._queued:
            sent = self._queued[0]
            try:
                results = sent.results(deadline)
                with signals_held():
                    chunks = [chunk for result in results for chunk in read_results(result)]
                    for share in sent.shares:
                        with self._noting_failure(self._way_on([share])):
                            deliver(*share, chunks)
            except ResultTimeout:
                raise
            except Exception as error:
                error.add_note(self._way_on(sent.shares))
                self._failures.append(error)
            if any(submission.job in batch.batch_data.missing for batch, submission in sent.shares):
                self._unanswered.append(sent)
            del self._queued[0]

    @contextmanager
    def _noting_failure(self, note: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(note)
            self._failures.append(error)

    def _way_on(self, shares: _Shares) -> str:
        batch, sent = shares[0]
        if self._sampler.is_local:
            return f"This is job {sent.job} of {batch}."
        fetching = (
            "The next call fetches" if self._sampler.can_fetch else "With retrieve=, the next call fetches"
        )
        return (
            f"This is job {sent.job} of {batch}, with the id {sent.job_id}.{_others(shares)} {fetching} it "
            f"again. If it failed or was refused, {self._set_aside_call(sent)} lets it run again."
        )

    def _not_back(self, shares: _Shares) -> str:
        batch, sent = shares[0]
        if not sent.job_id:
            return (
                f"Job {sent.job} of {batch} was being sent at {sent.time}, and has no id. Another process is "
                f"sending it, or failed while it did. {self._lacking_id(shares)}"
            )
        return (
            f"Job {sent.job} of {batch} was submitted at {sent.time} with the id {sent.job_id}, and has no "
            "results. Pass retrieve=, such as service.job, or load the batch, add that job's result and save "
            f"it.{_others(shares)} If the job failed, was cancelled or gave results that were refused, call "
            f"{self._set_aside_call(sent)}, and it is run again."
        )

    def _lacking_id(self, shares: _Shares) -> str:
        return (
            "Look for it among the service's jobs. If it is there, load the batch, add the job's result and "
            f"save it.{_others(shares)} If it is not, call {self._set_aside_call(shares[0][1])}, and it is "
            "run again."
        )


def _claim(programs: dict[BatchJob, list[Any]], blank: Submission) -> tuple[_Shares, list[Any]]:
    """Enter the jobs in their files. Return those that no other process has sent, and their program."""
    shares, joined = _Shares(), list[Any]()
    try:
        for (batch, job), program in programs.items():
            sent = replace(blank, job=job, first_pub=len(joined) if len(programs) > 1 else None)
            shares.append((batch, sent))
            batch.save(partial(_with_claim, sent))
            if batch.batch_data.ledger.awaited.get(job) == sent:
                joined += program
            else:
                shares.pop()
    except BaseException:
        _withdraw(shares)
        raise
    return shares, joined


def _with_claim(sent: Submission, ledger: Ledger) -> Ledger:
    if sent.job in ledger.results or sent.job in ledger.awaited:
        return ledger
    return ledger.with_submission(sent)


def _withdraw(shares: _Shares) -> None:
    for batch, sent in shares:
        batch.note_submission(replace(sent, is_withdrawn=True))


def _others(shares: _Shares) -> str:
    if len(shares) == 1:
        return ""
    return f" {len(shares) - 1} more batches of that folder are in the same job."
