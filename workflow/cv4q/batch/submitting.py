"""Runs a batch's missing jobs on the user's sampler, so that none is lost and none is paid for twice."""

import io
import signal
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from types import FrameType
from typing import Any, Protocol

import numpy as np
from qiskit.primitives import PrimitiveJob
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


def check_sampler(sampler: object) -> None:
    if not callable(getattr(sampler, "run", None)) or isinstance(sampler, BackendV2):
        raise ValueError(f"sampler must be a SamplerV2 or IBM's Executor, not a {type(sampler).__name__}.")
    decoupling = getattr(getattr(sampler, "options", None), "dynamical_decoupling", None)
    if getattr(decoupling, "enable", False) is True:
        raise ValueError(
            "The sampler would add dynamical decoupling, whose pulses the learned layers lack. Set its "
            "options.dynamical_decoupling.enable to False."
        )


class Submitter:
    """One call of `Batch.submit`. Whatever fails, `record` has all that is known."""

    def __init__(self, record: Record, path: FilePath) -> None:
        self.record, self._path = record, Path(path).absolute()
        self._queued: list[tuple[Submission, RunningJob]] = []
        self._handled: set[str] = set()  # the tokens of the submissions that this call has tried
        self._failures: list[Exception] = []

    def run(self, sampler: Sampler, program: Callable[[int], object], retrieve: Retrieve | None) -> None:
        """A failure ends the sending, but is raised only once every job that was sent has been waited for."""
        self.record = write_batch(self._path, self.record)
        self._take_up(retrieve)
        for job in self.record.missing:
            if not self._failures and job in self.record.missing and job not in self.record.ledger.awaited:
                with self._noting_failure(f"This happened as job {job} of {self._path} was being sent."):
                    self._send(job, sampler, program(job))
                # Such a job dies with this process and waits in no queue, so it is saved before the next.
                if self._queued and isinstance(self._queued[-1][1], PrimitiveJob):
                    self._collect()
        self._collect()
        if not self._failures:
            self.record = write_batch(self._path, self.record)
            self._take_up(retrieve)  # those that another process has sent meanwhile
            self._collect()
        if self._failures:
            first, *others = self._failures
            for other in others:
                first.add_note(" ".join([f"Also: {other}", *getattr(other, "__notes__", ())]))
            raise first

    def _take_up(self, retrieve: Retrieve | None) -> None:
        """Queue the jobs that other calls have sent."""
        awaited = [sent for sent in self.record.ledger.awaited.values() if sent.token not in self._handled]
        if stuck := [sent for sent in awaited if not (retrieve and sent.job_id)]:
            self._failures.append(ValueError("\n".join(map(self._not_back, stuck))))
        for sent in awaited:
            if retrieve and sent.job_id:
                self._handled.add(sent.token)
                with self._noting_failure(self._way_on(sent)):
                    self._queued.append((sent, retrieve(sent.job_id)))

    def _send(self, job: int, sampler: Sampler, program: object) -> None:
        sent = Submission(job, uuid.uuid4().hex, datetime.now(UTC).isoformat(timespec="seconds"))

        def claimed(ledger: Ledger) -> Ledger:
            return ledger if job in ledger.results or job in ledger.awaited else ledger.with_submission(sent)

        with _signals_held():
            self.record = write_batch(self._path, self.record, claimed)
            if self.record.ledger.awaited.get(job) != sent:  # another process was first
                return
            self._handled.add(sent.token)
            try:
                running = sampler.run(program)
            except TimeoutError:  # the service may have taken the job, so the claim stays
                raise
            except Exception as error:
                error.add_note("The sampler gave no job, so the next call of submit sends this one again.")
                self._save(lambda ledger: ledger.with_submission(replace(sent, is_withdrawn=True)))
                raise
            try:
                sent = replace(sent, job_id=str(running.job_id()))
            finally:
                self._queued.append((sent, running))
            with self._noting_failure(f"Job {job} was submitted with the id {sent.job_id}."):
                self._save(lambda ledger: ledger.with_submission(sent))

    def _collect(self) -> None:
        while self._queued:
            sent, running = self._queued.pop(0)
            with self._noting_failure(self._way_on(sent)):
                result = running.result()
                with _signals_held():
                    self._store(sent, read_results(result))

    def _store(self, sent: Submission, pieces: list[Piece]) -> None:
        job = sent.job
        try:
            shots = by_job(self.record, pieces, job, None)[job]
        except ValueError as error:
            raise ValueError(f"{error} Their bits are kept in {self._rescue(sent, pieces)}.") from None
        objection = judge(self.record, job, shots).objection

        def delivered(ledger: Ledger) -> Ledger:
            is_wanted = any(s.token == sent.token and not s.is_withdrawn for s in ledger.submissions)
            if is_wanted and not objection and job not in ledger.results:
                return ledger.with_results({job: shots})
            return ledger.with_unused(job, shots)

        self._save(delivered)
        if self.record.results.get(job) != shots:
            cause = objection or f"While job {job} ran, it was set aside or got other results."
            raise ValueError(
                f"{cause} The shots are saved but set aside; batch.restore({job}) uses them all the same."
            )

    def _rescue(self, sent: Submission, pieces: list[Piece]) -> Path:
        """Bits that fit no job cannot go into the batch's file."""
        arrays: dict[str, Any] = {}
        for number, piece in enumerate(pieces):
            named = {**piece.registers, "counts": piece.weights, "outcomes": piece.outcomes}
            arrays |= {f"{number}.{name}": array for name, array in named.items() if array is not None}
        np.savez_compressed(content := io.BytesIO(), **arrays)
        path = self._path.with_name(f"{self._path.stem}.job{sent.job}-{uuid.uuid4().hex[:8]}.npz")
        write_atomically(path, content.getvalue())
        return path

    def _save(self, change: Callable[[Ledger], Ledger]) -> None:
        """If the file cannot be written, the batch has the change all the same, for a later save."""
        try:
            self.record = write_batch(self._path, self.record, change)
        except BaseException:
            self.record = replace(self.record, ledger=change(self.record.ledger))
            raise

    @contextmanager
    def _noting_failure(self, note: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            error.add_note(note)
            self._failures.append(error)

    def _way_on(self, sent: Submission) -> str:
        return (
            f"This is job {sent.job} of {self._path}, with the id {sent.job_id}. Call submit with retrieve= "
            f"to fetch it again. If it failed or was refused, batch.set_aside({sent.job}) lets it run again."
        )

    def _not_back(self, sent: Submission) -> str:
        again = f"call batch.set_aside({sent.job}), and submit runs it again."
        if not sent.job_id:
            return (
                f"Job {sent.job} of {self._path} was being sent at {sent.time}, and has no id. Another "
                "process is sending it, or was stopped while it did. Look for it among the service's jobs, "
                f"and give its result to batch.add. If it is not there, {again}"
            )
        return (
            f"Job {sent.job} of {self._path} was submitted at {sent.time} with the id {sent.job_id}, and "
            "has no results. Pass retrieve=, such as service.job, or give its result to batch.add. If it "
            f"failed, was cancelled or gave results that were refused, {again}"
        )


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
