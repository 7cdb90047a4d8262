"""Runs batches' missing jobs on the user's sampler, so that none is lost and none is paid for twice."""

import io
import signal
import tempfile
import threading
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from numbers import Integral
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple, Protocol

import numpy as np
from qiskit.primitives import PrimitiveJob, StatevectorSampler
from qiskit.providers import BackendV2

from cv4q.batch.by_job import by_job
from cv4q.batch.file import write_batch
from cv4q.batch.ledger import Ledger, Submission
from cv4q.batch.matching import judge
from cv4q.batch.record import Record
from cv4q.files.writing import write_atomically
from cv4q.opening import FilePath
from cv4q.quantum.shots.pieces import Piece
from cv4q.quantum.shots.result_objects import ResultsLike, read_results


class RunningJob(Protocol):
    def job_id(self) -> str: ...
    def result(self) -> ResultsLike: ...


class Sampler(Protocol):
    def run(self, program: Any, /) -> RunningJob: ...  # it takes PUBs, or the Executor's program


Retrieve = Callable[[str], RunningJob]


def checked_sampler(sampler: Sampler, retrieve: object) -> Sampler:
    """The one to run. That is the user's, unless it would give all circuits the same random numbers."""
    if not callable(getattr(sampler, "run", None)) or isinstance(sampler, BackendV2):
        raise ValueError(f"sampler must be a SamplerV2 or IBM's Executor, not a {type(sampler).__name__}.")
    if retrieve is not None and not callable(retrieve):
        raise ValueError("retrieve must be a function from a job's id to the job, such as service.job.")
    decoupling = getattr(getattr(sampler, "options", None), "dynamical_decoupling", None)
    if getattr(decoupling, "enable", False) is True:
        raise ValueError(
            "The sampler would add dynamical decoupling, whose pulses the learned layers lack. Set its "
            "options.dynamical_decoupling.enable to False."
        )
    seed = getattr(sampler, "seed", None)
    is_repeating = type(sampler) is StatevectorSampler and isinstance(seed, Integral)
    return StatevectorSampler(seed=np.random.default_rng(seed)) if is_repeating else sampler


def is_executor(sampler: Sampler) -> bool:
    return any(kind.__name__ == "Executor" for kind in type(sampler).__mro__)


class Tracked:
    """A batch while its jobs run. Whatever fails, `record` has all that is known."""

    def __init__(self, record: Record, path: FilePath | None) -> None:
        """Without a path it is kept in memory alone."""
        self.record, self.path = record, None if path is None else Path(path).absolute()

    def __str__(self) -> str:
        return str(self.path or f"the batch {self.record.identity:.8}")

    def save(self, change: Callable[[Ledger], Ledger] | None = None) -> None:
        if self.path:
            self.record = write_batch(self.path, self.record, change)
        elif change:
            self.record = replace(self.record, ledger=change(self.record.ledger))

    def note(self, change: Callable[[Ledger], Ledger]) -> None:
        """If the file cannot be written, the batch has the change all the same, for a later save."""
        try:
            self.save(change)
        except BaseException:
            self.record = replace(self.record, ledger=change(self.record.ledger))
            raise

    @property
    def due(self) -> list["BatchJob"]:
        """The jobs that have still to be sent."""
        return [BatchJob(self, job) for job in self.record.missing if job not in self.record.ledger.awaited]


class BatchJob(NamedTuple):
    batch: Tracked
    job: int


_Shares = list[tuple[Tracked, Submission]]  # of one of the sampler's jobs


class Submitter:
    """Sends some batches' jobs, and waits for them. A job of the sampler may hold jobs of several batches."""

    def __init__(self, batches: Sequence[Tracked], retrieve: Retrieve | None) -> None:
        self._batches, self._retrieve = batches, retrieve
        self._queued: list[tuple[_Shares, RunningJob]] = []
        self._unanswered: list[tuple[_Shares, RunningJob]] = []  # whose `result` raised an error
        self._handled: set[str] = set()  # the tokens of the submissions that have been tried
        self._failures: list[Exception] = []

    @property
    def has_failed(self) -> bool:
        return bool(self._failures)

    @property
    def waiting(self) -> list[RunningJob]:
        """The sampler's jobs whose results have not been taken."""
        return [running for _, running in self._queued + self._unanswered]

    def send(
        self,
        sampler: Sampler,
        program: Callable[[BatchJob], Any],
        grouped: Callable[[list[BatchJob]], Iterable[Sequence[BatchJob]]] = zip,
    ) -> None:
        """Each group of the jobs that are due becomes one job of the sampler. By default each is alone.

        A failure ends the sending. `wait` raises it, once every job that was sent has been waited for.
        """
        self._take_up()
        for group in grouped([part for batch in self._batches for part in batch.due]):
            if not self._failures and (due := [part for part in group if part in part.batch.due]):
                with self._noting_failure(f"This happened as job {due[0].job} of {due[0].batch} was sent."):
                    self._send(sampler, {part: program(part) for part in due})
                # Such a job dies with this process and waits in no queue, so it is saved before the next.
                if self._queued and isinstance(self._queued[-1][1], PrimitiveJob):
                    self._collect()

    def wait(self) -> None:
        """After a failure or an interrupt it may be called again, and then asks the same jobs once more."""
        self._collect()
        if not self._failures and any(batch.record.missing for batch in self._batches):
            self._take_up()  # those that another process has sent meanwhile
            self._collect()
        if self._failures:
            first, *others = self._failures
            self._queued, self._unanswered, self._failures = self._unanswered, [], []
            for other in others:
                first.add_note(" ".join([f"Also: {other}", *getattr(other, "__notes__", ())]))
            raise first

    def _take_up(self) -> None:
        """Save the batches, and queue the jobs that other calls have sent."""
        by_token: dict[str, _Shares] = defaultdict(list)
        for batch in self._batches:
            batch.save()
            for sent in batch.record.ledger.awaited.values():
                if sent.token not in self._handled:
                    by_token[sent.token].append((batch, sent))
        # A process may have been killed when only some of a job's batches had its id.
        known = (sent for batch in self._batches for sent in batch.record.ledger.submissions)
        ids = {sent.token: sent.job_id for sent in known if sent.job_id}
        awaited = [
            [(batch, replace(sent, job_id=ids.get(token, ""))) for batch, sent in shares]
            for token, shares in by_token.items()
        ]
        if stuck := [shares for shares in awaited if not (self._retrieve and shares[0][1].job_id)]:
            self._failures.append(ValueError("\n".join(map(_not_back, stuck))))
        for shares in awaited:
            if self._retrieve and (sent := shares[0][1]).job_id:
                self._handled.add(sent.token)
                with self._noting_failure(_way_on(shares)):
                    self._queued.append((shares, self._retrieve(sent.job_id)))

    def _send(self, sampler: Sampler, programs: Mapping[BatchJob, Any]) -> None:
        token, time = uuid.uuid4().hex, datetime.now(UTC).isoformat(timespec="seconds")
        is_shared, shares, pubs = len(programs) > 1, _Shares(), list[object]()
        with _signals_held():
            self._handled.add(token)
            try:
                for (batch, job), program in programs.items():
                    sent = Submission(job, token, time, first_pub=len(pubs) if is_shared else None)
                    batch.save(partial(_claimed, sent))
                    if batch.record.ledger.awaited.get(job) == sent:  # or another process was first
                        shares.append((batch, sent))
                        pubs += program if is_shared else [program]
                if not shares:
                    return
                running = sampler.run(pubs if is_shared else pubs[0])
            except TimeoutError:  # the service may have taken the job, so the claims stay
                raise
            except Exception as error:
                error.add_note("The sampler gave no job, so the next call sends this one again.")
                for batch, sent in shares:
                    batch.note(partial(Ledger.with_submission, submission=replace(sent, is_withdrawn=True)))
                raise
            try:
                job_id = str(running.job_id())
                shares = [(batch, replace(sent, job_id=job_id)) for batch, sent in shares]
            finally:
                self._queued.append((shares, running))
            for batch, sent in shares:
                with self._noting_failure(f"Job {sent.job} of {batch} was submitted with the id {job_id}."):
                    batch.note(partial(Ledger.with_submission, submission=sent))

    def _collect(self) -> None:
        while self._queued:
            (shares, running), pieces = self._queued[0], None
            with self._noting_failure(_way_on(shares)):
                result = running.result()
                with _signals_held():
                    pieces = read_results(result)
                    for share in shares:
                        with self._noting_failure(_way_on([share])):
                            _store(*share, pieces)
            self._unanswered += self._queued[:1] if pieces is None else []
            del self._queued[0]

    @contextmanager
    def _noting_failure(self, note: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(note)
            self._failures.append(error)


def _claimed(sent: Submission, ledger: Ledger) -> Ledger:
    return (
        ledger if sent.job in ledger.results or sent.job in ledger.awaited else ledger.with_submission(sent)
    )


def _store(batch: Tracked, sent: Submission, pieces: list[Piece]) -> None:
    job, own = sent.job, pieces
    if sent.first_pub is not None and all(piece.tag is None for piece in pieces):
        own = pieces[sent.first_pub :][: len(batch.record.jobs[job])] or pieces
    try:
        shots = by_job(batch.record, own, job, None)[job]
    except ValueError as error:
        raise ValueError(f"{error} Their bits are kept in {_rescue(batch, job, pieces)}.") from None
    objection = judge(batch.record, job, shots).objection

    def delivered(ledger: Ledger) -> Ledger:
        is_wanted = any(s.token == sent.token and not s.is_withdrawn for s in ledger.submissions)
        if is_wanted and not objection and job not in ledger.results:
            return ledger.with_results({job: shots})
        return ledger.with_unused(job, shots)

    batch.note(delivered)
    if batch.record.results.get(job) != shots:
        cause = objection or f"While job {job} ran, it was set aside or got other results."
        raise ValueError(
            f"{cause} The shots are saved but set aside; batch.restore({job}) uses them all the same."
        )


def _rescue(batch: Tracked, job: int, pieces: list[Piece]) -> Path:
    """Bits that fit no job cannot go into the batch's file."""
    arrays: dict[str, Any] = {}
    for number, piece in enumerate(pieces):
        named = {**piece.registers, "counts": piece.weights, "outcomes": piece.outcomes}
        arrays |= {f"{number}.{name}": array for name, array in named.items() if array is not None}
    np.savez_compressed(content := io.BytesIO(), **arrays)
    beside = batch.path or Path(tempfile.gettempdir(), "cv4q")
    path = beside.with_name(f"{beside.stem}.job{job}-{uuid.uuid4().hex[:8]}.npz")
    write_atomically(path, content.getvalue())
    return path


def _way_on(shares: _Shares) -> str:
    batch, sent = shares[0]
    return (
        f"This is job {sent.job} of {batch}, with the id {sent.job_id}. With retrieve=, the next call "
        f"fetches it again. If it failed or was refused, batch.set_aside({sent.job}) lets it run again."
        + _others(shares)
    )


def _not_back(shares: _Shares) -> str:
    batch, sent = shares[0]
    again = f"call batch.set_aside({sent.job}), and it is run again.{_others(shares)}"
    if not sent.job_id:
        return (
            f"Job {sent.job} of {batch} was being sent at {sent.time}, and has no id. Another process is "
            "sending it, or was stopped while it did. Look for it among the service's jobs, and give its "
            f"result to batch.add. If it is not there, {again}"
        )
    return (
        f"Job {sent.job} of {batch} was submitted at {sent.time} with the id {sent.job_id}, and has no "
        "results. Pass retrieve=, such as service.job, or give its result to batch.add. If it failed, was "
        f"cancelled or gave results that were refused, {again}"
    )


def _others(shares: _Shares) -> str:
    return f" {len(shares) - 1} more batches are in the same job, and need the same." * (len(shares) > 1)


@contextmanager
def _signals_held() -> Iterator[None]:
    """Ctrl-C, SIGTERM and SIGHUP take effect at the end of the block, or at once if a second one comes."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
    handlers = {n: handler for n in numbers if (handler := signal.getsignal(n)) not in (None, signal.SIG_IGN)}
    held: list[int] = []

    def release() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        while held:
            signal.raise_signal(held.pop())

    def hold(number: int, _: FrameType | None) -> None:
        held.append(number)
        if len(held) > 1:
            del held[0]
            release()

    for number in handlers:
        signal.signal(number, hold)
    try:
        yield
    finally:
        release()
