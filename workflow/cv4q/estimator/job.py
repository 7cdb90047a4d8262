"""What `Estimator.run` returns: it waits for the sampler's jobs, and makes the PUBs' results."""

import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from qiskit.primitives import BasePrimitiveJob, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import JobStatus

from cv4q.batch.batch import Batch
from cv4q.batch.jobs_in_use import stored_evidence
from cv4q.batch.submitting import Submitter, Tracked
from cv4q.estimator.folder import BatchFolder, BatchName
from cv4q.estimator.points import PubPoint, at
from cv4q.public import wrapped
from cv4q.quantum.estimation.conclusion import conclude
from cv4q.statistics.doubts import Doubt, DoubtKind, ReliabilityWarning, messages
from cv4q.statistics.result import Estimate, shaped

_TOO_WIDE = 2.0  # an error bar, against its precision
_DATA = {"evs": "value", "stds": "stderr", "raw_evs": "raw", "raw_stds": "raw_stderr"}


class EstimatorJob(BasePrimitiveJob):
    """Its id is that of its sampler's job, or those of all of them with commas between."""

    def __init__(
        self,
        pubs: Sequence[EstimatorPub],
        points: Mapping[PubPoint, BatchName | None],
        batches: Mapping[BatchName, Tracked],
        submitter: Submitter,
        folder: BatchFolder,
        terms: int,
    ) -> None:
        """A point whose observables are all constant has no batch."""
        ids = (s.job_id for batch in batches.values() for s in batch.record.ledger.submissions)
        super().__init__(",".join(dict.fromkeys(filter(None, ids))) or str(uuid.uuid4()))
        self._pubs, self._points, self._batches = pubs, points, batches
        self._submitter, self._folder, self._terms = submitter, folder, terms
        self._result: PrimitiveResult | None = None

    def result(self) -> PrimitiveResult:
        """Wait for the shots, and estimate. After an interrupt or a lost connection, call it again."""
        if self._result is None:
            with kept_on_failure(self._folder, self._batches):
                self._submitter.wait()
                found, doubts = {}, dict[PubPoint, list[Doubt]]()
                for point, name in self._points.items():
                    with at(point):
                        found[point], doubts[point] = self._estimate(point, name)
                warn_by_point(doubts, stacklevel=2)
            self._folder.keep(self._batches)
            results = [self._pub_result(number, found) for number in range(len(self._pubs))]
            self._result = PrimitiveResult(results, {"version": 2})
        return self._result

    def status(self) -> JobStatus:
        if self.done():
            return JobStatus.DONE
        if self.cancelled():
            return JobStatus.CANCELLED
        if self.in_final_state():
            return JobStatus.ERROR
        return JobStatus.RUNNING if self.running() else JobStatus.QUEUED

    def done(self) -> bool:
        return all(job.done() for job in self._waiting)

    def running(self) -> bool:
        return any(job.running() for job in self._waiting)

    def cancelled(self) -> bool:
        return any(job.cancelled() for job in self._waiting)

    def in_final_state(self) -> bool:
        return all(job.in_final_state() for job in self._waiting)

    def cancel(self) -> None:
        for job in self._waiting:
            if not job.in_final_state():
                job.cancel()

    @property
    def _waiting(self) -> list[Any]:
        """The sampler's jobs whose results have not been taken. They are Qiskit's too."""
        return self._submitter.waiting

    def _estimate(self, point: PubPoint, name: BatchName | None) -> tuple[Estimate, list[Doubt]]:
        sums = list(point.observables.values())
        if name is None:
            values, zeros = np.array([s.coefficients.get((), 0.0) for s in sums]), np.zeros(len(sums))
            exact = Estimate("surrogate", values, zeros, values, zeros, 0, raw=values, raw_stderr=zeros)
            return shaped(exact, several=True, covariance=np.diag(zeros), names=list(point.observables)), []
        rounds, doubts = stored_evidence(self._batches[name].record, sums)
        conclusion = conclude(rounds, "surrogate", self._terms)
        found = conclusion.for_user(list(point.observables), several=True)
        return found, [*doubts, *conclusion.doubts, *_precision_doubts(found, point)]

    def _pub_result(self, number: int, found: Mapping[PubPoint, Estimate]) -> PubResult:
        pub, points = self._pubs[number], [point for point in found if point.pub == number]
        data = {key: np.empty(pub.shape) for key in _DATA}
        for key, attribute in _DATA.items():
            for point in points:
                data[key].flat[point.cells] = getattr(found[point], attribute)[point.columns]
        tracked = [name and self._batches[name] for name in map(self._points.get, points)]
        metadata = {
            "target_precision": pub.precision,
            "circuit_metadata": pub.circuit.metadata,
            "estimates": [found[point] for point in points],
            "batches": [batch and wrapped(Batch, batch.record) for batch in tracked],
            "files": [batch and batch.path for batch in tracked],
            "seconds": sum(batch.record.seconds(range(len(batch.record.jobs))) for batch in tracked if batch),
        }
        return PubResult(DataBin(**data, shape=pub.shape), metadata)


@contextmanager
def kept_on_failure(folder: BatchFolder, batches: Mapping[BatchName, Tracked]) -> Iterator[None]:
    """Whatever was paid for is then on disk, and asking again finds it."""
    try:
        yield
    except BaseException as error:
        folder.give_back(batches)
        if note := folder.rescue(batches):
            error.add_note(note)
        raise


def warn_by_point(doubts: Mapping[PubPoint, Sequence[Doubt]], stacklevel: int) -> None:
    """Each message once, with the first point that has it."""
    places: dict[str, list[PubPoint]] = {}
    for point, listed in doubts.items():
        for message in messages(listed):
            places.setdefault(message, []).append(point)
    for message, (first, *others) in places.items():
        where = first.place + f" and {len(others)} more" * bool(others)
        warnings.warn(
            f"{where}: {message}" if len(doubts) > 1 else message, ReliabilityWarning, stacklevel + 1
        )


def _precision_doubts(found: Estimate, point: PubPoint) -> list[Doubt]:
    if (widest := float(np.max(found.stderr))) <= _TOO_WIDE * point.precision:
        return []
    finding = (
        f"The error bar of observable {np.argmax(found.stderr)} is {widest:.2g}, where the precision is "
        f"{point.precision:g}. The device is noisier than the plan assumed."
    )
    remedy = "Give the Estimator the device's readout=, or extend the batch, which is in the metadata."
    return [Doubt(DoubtKind.MISSED_PRECISION, finding, remedy)]
