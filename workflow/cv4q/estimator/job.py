"""The job that `Estimator.run` returns, which waits for the sampler's jobs and makes the PUBs' results.

A *point* is a PUB's circuit at one set of parameter values, and has one batch.
"""

import threading
import uuid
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
from cv4q.batch.batch_data import BatchData
from cv4q.estimator.call import Call
from cv4q.estimator.options import method_for
from cv4q.estimator.points import PubPoint, naming_point, warn_by_point
from cv4q.estimator.purchase import Purchase
from cv4q.estimator.top_up import TOO_WIDE, is_part
from cv4q.progress import progress_bar
from cv4q.public import wrap_in_public
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.methods import SURROGATE
from cv4q.statistics.result import Estimate, shape_for_user
from cv4q.store.submitting import ResultTimeout

# These diagnostics already say why an error bar is wide, and more shots would not help.
_WIDENING = DiagnosticKind.LOST_TERMS, DiagnosticKind.CONTRADICTED_SIMULATION
# The fields of a PUB's result, each with the attribute of `Estimate` that fills it
_FIELDS = {"evs": "value", "stds": "stderr", "raw_evs": "raw", "raw_stds": "raw_stderr"}


class BatchPath(type(Path())):  # type: ignore[misc]
    """A path that IBM's `RuntimeEncoder` can save with the rest of a result's metadata."""

    def to_json(self) -> str:
        return str(self)


class EstimatorJob(BasePrimitiveJob):
    """The job of one call. Its id is that of the sampler's first job, or several with commas between.

    A call may need further jobs once the first is back. `result` sends them, and so does asking for the
    status.

    Args:
        computing: The Estimator's lock on all that its calls share.
    """

    def __init__(
        self,
        pubs: Sequence[EstimatorPub],
        points: Sequence[PubPoint],
        purchase: Purchase,
        call: Call,
        computing: AbstractContextManager[object],
    ) -> None:
        super().__init__(",".join(purchase.job_ids) or str(uuid.uuid4()))
        self._pubs = pubs
        self._points = points
        self._purchase = purchase
        self._call = call
        self._computing = computing
        self._result: PrimitiveResult | None = None
        self._failure: Exception | None = None  # of a step that `done` took, for `result` to raise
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
                self._result = self._wait_and_estimate(timeout)
            return self._result
        finally:
            self._collecting.release()

    def _wait_and_estimate(self, timeout: float | None) -> PrimitiveResult:
        self._call.resume()
        try:
            failure, self._failure = self._failure, None
            if failure:
                raise failure
            self._purchase.complete(timeout)
            estimates: dict[PubPoint, Estimate] = {}
            diagnostics: dict[PubPoint, list[Diagnostic]] = {}
            for point in progress_bar("Estimating", self._points, unit="point"):
                estimates[point], diagnostics[point] = self._estimate(point)
            warn_by_point(diagnostics, stacklevel=3)
            results = [self._pub_result(number, estimates) for number in range(len(self._pubs))]
            self._call.finish()
        except BaseException:
            self._call.interrupt()
            raise
        return PrimitiveResult(results, {"version": 2, "learning_seconds": self._purchase.learning_seconds})

    def status(self) -> JobStatus:
        if self.done():
            return JobStatus.DONE
        if self.cancelled():
            return JobStatus.CANCELLED
        if self.in_final_state():
            return JobStatus.ERROR
        return JobStatus.RUNNING if self.running() else JobStatus.QUEUED

    def done(self) -> bool:
        self._go_on()
        return not self._purchase.may_send_more and all(job.done() for job in self._waiting)

    def running(self) -> bool:
        return any(job.running() for job in self._waiting)

    def cancelled(self) -> bool:
        return any(job.cancelled() for job in self._waiting)

    def in_final_state(self) -> bool:
        if self.done() or self._failure:
            return True
        waiting = self._waiting
        return all(job.in_final_state() for job in waiting) and not all(job.done() for job in waiting)

    def cancel(self) -> None:
        for job in self._waiting:
            if not job.in_final_state():
                job.cancel()

    def _go_on(self) -> None:
        """Send the call's next jobs if the earlier ones are back, unless another thread is seeing to that."""
        if self._failure or not self._collecting.acquire(blocking=False):
            return
        try:
            while self._purchase.may_send_more and all(job.done() for job in self._waiting):
                self._purchase.take_step(None)
        except Exception as error:
            self._failure = error
            self._call.interrupt()
        finally:
            self._collecting.release()

    @property
    def _waiting(self) -> list[Any]:
        """The sampler's jobs whose results have not been taken. They have the methods of Qiskit's jobs."""
        return self._purchase.waiting

    def _estimate(self, point: PubPoint) -> tuple[Estimate, list[Diagnostic]]:
        if point.is_constant:
            return _constant_estimate(point), []
        fit, about_jobs = self._purchase.fit(point)
        with self._computing, naming_point(point):
            estimate = fit.for_user(list(point.observables), several=True)
            diagnostics = about_jobs + fit.diagnostics
        if not any(diagnostic.kind in _WIDENING for diagnostic in diagnostics):
            diagnostics += _precision_diagnostics(estimate, point, self._purchase.batches[point].batch_data)
        return estimate, diagnostics

    def _pub_result(self, number: int, estimates: Mapping[PubPoint, Estimate]) -> PubResult:
        pub = self._pubs[number]
        points = [point for point in estimates if point.pub == number]
        data = {field: np.empty(pub.shape) for field in _FIELDS}
        for field, attribute in _FIELDS.items():
            for point in points:
                data[field].flat[point.cells] = getattr(estimates[point], attribute)[point.columns]
        batches = [self._purchase.batches.get(point) for point in points]  # None for a constant point
        metadata = {
            "target_precision": pub.precision,
            "circuit_metadata": pub.circuit.metadata,
            "methods": [method_for(batch.batch_data.gains) if batch else None for batch in batches],
            "simulated": any(estimates[point].simulated for point in points),
            "estimates": [estimates[point] for point in points],
            "batches": [wrap_in_public(Batch, batch.batch_data) if batch else None for batch in batches],
            "files": [BatchPath(batch.path) if batch and batch.path else None for batch in batches],
            "seconds": sum(batch.batch_data.seconds for batch in batches if batch),
        }
        return PubResult(DataBin(**data, shape=pub.shape), metadata)


def _constant_estimate(point: PubPoint) -> Estimate:
    """Return the exact values of a point whose observables are all multiples of the identity."""
    values = np.array([observable.coefficients.get((), 0.0) for observable in point.observables.values()])
    zeros = np.zeros(len(values))
    exact = Estimate(SURROGATE.name, values, zeros, values, zeros, 0, raw=values, raw_stderr=zeros)
    return shape_for_user(exact, several=True, covariance=np.diag(zeros), names=list(point.observables))


def _precision_diagnostics(estimate: Estimate, point: PubPoint, batch_data: BatchData) -> list[Diagnostic]:
    """Return a diagnostic if an error bar is far wider than the precision that was asked for."""
    widest = float(np.max(estimate.stderr))
    if widest <= TOO_WIDE * point.precision:
        return []
    finding = (
        f"The error bar of observable {np.argmax(estimate.stderr)} is {widest:.2g}, where the precision is "
        f"{point.precision:g}. The device is noisier than the plan assumed."
    )
    remedy = "Give the Estimator the device's readout=, or extend the batch, which is in the metadata."
    if np.any(estimate.extrapolation_stderr > point.precision):
        remedy = "No number of shots brings the extrapolation's error so low. More terms may."
    elif is_part(batch_data):
        remedy = (
            "The rest did not fit max_seconds. Raise that, or extend the batch, which is in the metadata."
        )
    return [Diagnostic(DiagnosticKind.MISSED_PRECISION, finding, remedy)]
