"""What `Estimator.run` returns: it waits for the sampler's jobs, and makes the PUBs' results."""

import threading
import uuid
import warnings
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
from qiskit.primitives import BasePrimitiveJob, DataBin, PrimitiveResult, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.providers import JobStatus

from cv4q.arrays import real_number
from cv4q.batch.batch import Batch
from cv4q.batch.jobs_in_use import stored_evidence
from cv4q.batch.saved_batch import SavedBatch
from cv4q.batch.submitting import ResultTimeout, Submitter
from cv4q.estimator.call import Call
from cv4q.estimator.points import PubPoint, at
from cv4q.public import wrapped
from cv4q.quantum.estimation.combined_fit import combine_rounds
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, ReliabilityWarning, messages
from cv4q.statistics.result import Estimate, shaped

_TOO_WIDE = 2.0  # an error bar, against its precision
# These say why an error bar is wide, and more shots would not help.
_WIDENING = DiagnosticKind.LOST_TERMS, DiagnosticKind.CONTRADICTED_SIMULATION
_DATA = {"evs": "value", "stds": "stderr", "raw_evs": "raw", "raw_stds": "raw_stderr"}


class BatchPath(type(Path())):  # type: ignore[misc]
    """A path that IBM's `RuntimeEncoder` can save with the rest of a result's metadata."""

    def to_json(self) -> str:
        return str(self)


class EstimatorJob(BasePrimitiveJob):
    """The job of one call. Its id is that of its sampler's job, or those of all with commas between.

    Args:
        batches: For each point, except one whose observables are all constant.
        computing: The Estimator's lock on all that its calls share.
    """

    def __init__(
        self,
        pubs: Sequence[EstimatorPub],
        points: Sequence[PubPoint],
        batches: Mapping[PubPoint, SavedBatch],
        submitter: Submitter,
        call: Call,
        terms: int,
        computing: AbstractContextManager[object],
    ) -> None:
        submissions = (sent for batch in batches.values() for sent in batch.batch_data.ledger.submissions)
        ids = dict.fromkeys(sent.job_id for sent in submissions if sent.job_id and not sent.is_withdrawn)
        super().__init__(",".join(ids) or str(uuid.uuid4()))
        self._pubs, self._points, self._batches = pubs, points, batches
        self._submitter, self._call, self._terms, self._computing = submitter, call, terms, computing
        self._result: PrimitiveResult | None = None
        self._collecting = threading.Lock()

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the shots, and estimate. After an interrupt or a lost connection, call it again.

        Args:
            timeout: The most seconds to wait for the shots. After them it raises a `TimeoutError`.
        """
        timeout = None if timeout is None else real_number(timeout, "timeout", 0)
        if not self._collecting.acquire(timeout=-1 if timeout is None else timeout):
            raise ResultTimeout(f"The job {self.job_id()} is not back yet, and another thread waits for it.")
        try:
            if self._result is None:
                self._result = self._collected(timeout)
            return self._result
        finally:
            self._collecting.release()

    def _collected(self, timeout: float | None) -> PrimitiveResult:
        self._call.resume()
        try:
            self._submitter.wait(timeout)
            estimates, diagnostics = {}, dict[PubPoint, list[Diagnostic]]()
            for point in self._points:
                with self._computing, at(point):
                    estimates[point], diagnostics[point] = self._estimate(point)
            warn_by_point(diagnostics, stacklevel=3)
            results = [self._pub_result(number, estimates) for number in range(len(self._pubs))]
            self._call.finish()
        except BaseException:
            self._call.interrupt()
            raise
        return PrimitiveResult(results, {"version": 2})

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

    def _estimate(self, point: PubPoint) -> tuple[Estimate, list[Diagnostic]]:
        sums = list(point.observables.values())
        if point not in self._batches:
            values, zeros = np.array([s.coefficients.get((), 0.0) for s in sums]), np.zeros(len(sums))
            exact = Estimate("surrogate", values, zeros, values, zeros, 0, raw=values, raw_stderr=zeros)
            return shaped(exact, several=True, covariance=np.diag(zeros), names=list(point.observables)), []
        rounds, diagnostics = stored_evidence(self._batches[point].batch_data, sums)
        combined_fit = combine_rounds(rounds, "surrogate", self._terms)
        found = combined_fit.for_user(list(point.observables), several=True)
        diagnostics += combined_fit.diagnostics
        if not any(diagnostic.kind in _WIDENING for diagnostic in diagnostics):
            diagnostics += _precision_diagnostics(found, point)
        return found, diagnostics

    def _pub_result(self, number: int, found: Mapping[PubPoint, Estimate]) -> PubResult:
        pub, points = self._pubs[number], [point for point in found if point.pub == number]
        data = {key: np.empty(pub.shape) for key in _DATA}
        for key, attribute in _DATA.items():
            for point in points:
                data[key].flat[point.cells] = getattr(found[point], attribute)[point.columns]
        saved_batch = [self._batches.get(point) for point in points]
        metadata = {
            "target_precision": pub.precision,
            "circuit_metadata": pub.circuit.metadata,
            "estimates": [found[point] for point in points],
            "batches": [batch and wrapped(Batch, batch.batch_data) for batch in saved_batch],
            "files": [batch and batch.path and BatchPath(batch.path) for batch in saved_batch],
            "seconds": sum(
                batch.batch_data.seconds(range(len(batch.batch_data.jobs))) for batch in saved_batch if batch
            ),
        }
        return PubResult(DataBin(**data, shape=pub.shape), metadata)


def warn_by_point(diagnostics: Mapping[PubPoint, Sequence[Diagnostic]], stacklevel: int) -> None:
    """Each message once, with the first point that has it."""
    places: dict[str, list[PubPoint]] = {}
    for point, listed in diagnostics.items():
        for message in messages(listed):
            places.setdefault(message, []).append(point)
    for message, (first, *others) in places.items():
        where = first.place + f" and {len(others)} more" * bool(others)
        warnings.warn(
            f"{where}: {message}" if len(diagnostics) > 1 else message, ReliabilityWarning, stacklevel + 1
        )


def _precision_diagnostics(found: Estimate, point: PubPoint) -> list[Diagnostic]:
    if (widest := float(np.max(found.stderr))) <= _TOO_WIDE * point.precision:
        return []
    finding = (
        f"The error bar of observable {np.argmax(found.stderr)} is {widest:.2g}, where the precision is "
        f"{point.precision:g}. The device is noisier than the plan assumed."
    )
    remedy = "Give the Estimator the device's readout=, or extend the batch, which is in the metadata."
    return [Diagnostic(DiagnosticKind.MISSED_PRECISION, finding, remedy)]
