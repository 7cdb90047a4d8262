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
from cv4q.batch.estimating import fit_batch
from cv4q.batch.jobs_in_use import jobs_in_use
from cv4q.batch.running import SavedPECBatch
from cv4q.estimator.call import Call
from cv4q.estimator.points import PubPoint, naming_point, warn_by_point
from cv4q.public import wrap_in_public
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.methods import SURROGATE
from cv4q.statistics.result import Estimate, shape_for_user
from cv4q.store.submitting import ResultTimeout, Submitter

_TOO_WIDE = 2.0  # an error bar of over so many times the precision gets a warning
# These diagnostics already say why an error bar is wide, and more shots would not help.
_WIDENING = DiagnosticKind.LOST_TERMS, DiagnosticKind.CONTRADICTED_SIMULATION
# The fields of a PUB's result, each with the attribute of `Estimate` that fills it
_FIELDS = {"evs": "value", "stds": "stderr", "raw_evs": "raw", "raw_stds": "raw_stderr"}


class BatchPath(type(Path())):  # type: ignore[misc]
    """A path that IBM's `RuntimeEncoder` can save with the rest of a result's metadata."""

    def to_json(self) -> str:
        return str(self)


class EstimatorJob(BasePrimitiveJob):
    """The job of one call. Its id is that of its sampler's job, or those of all with commas between.

    Args:
        batches: The batch of each point, except one whose observables are all constant.
        computing: The Estimator's lock on all that its calls share.
    """

    def __init__(
        self,
        pubs: Sequence[EstimatorPub],
        points: Sequence[PubPoint],
        batches: Mapping[PubPoint, SavedPECBatch],
        submitter: Submitter,
        call: Call,
        terms: int,
        computing: AbstractContextManager[object],
    ) -> None:
        submissions = [sent for batch in batches.values() for sent in batch.batch_data.ledger.standing]
        job_ids = dict.fromkeys(submission.job_id for submission in submissions if submission.job_id)
        super().__init__(",".join(job_ids) or str(uuid.uuid4()))
        self._pubs = pubs
        self._points = points
        self._batches = batches
        self._submitter = submitter
        self._call = call
        self._terms = terms
        self._computing = computing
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
                self._result = self._wait_and_estimate(timeout)
            return self._result
        finally:
            self._collecting.release()

    def _wait_and_estimate(self, timeout: float | None) -> PrimitiveResult:
        self._call.resume()
        try:
            self._submitter.wait(timeout)
            estimates: dict[PubPoint, Estimate] = {}
            diagnostics: dict[PubPoint, list[Diagnostic]] = {}
            for point in self._points:
                with self._computing, naming_point(point):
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
        """The sampler's jobs whose results have not been taken. They have the methods of Qiskit's jobs."""
        return self._submitter.waiting

    def _estimate(self, point: PubPoint) -> tuple[Estimate, list[Diagnostic]]:
        if point.is_constant:
            return _constant_estimate(point), []
        batch_data, observables = self._batches[point].batch_data, list(point.observables.values())
        jobs, diagnostics = jobs_in_use(batch_data, batch_data.results)
        fit = fit_batch(batch_data, observables, batch_data.measurements(jobs=jobs), jobs, terms=self._terms)
        estimate = fit.for_user(list(point.observables), several=True)
        diagnostics += fit.diagnostics
        if not any(diagnostic.kind in _WIDENING for diagnostic in diagnostics):
            diagnostics += _precision_diagnostics(estimate, point)
        return estimate, diagnostics

    def _pub_result(self, number: int, estimates: Mapping[PubPoint, Estimate]) -> PubResult:
        pub = self._pubs[number]
        points = [point for point in estimates if point.pub == number]
        data = {field: np.empty(pub.shape) for field in _FIELDS}
        for field, attribute in _FIELDS.items():
            for point in points:
                data[field].flat[point.cells] = getattr(estimates[point], attribute)[point.columns]
        batches = [self._batches.get(point) for point in points]  # None for a constant point
        metadata = {
            "target_precision": pub.precision,
            "circuit_metadata": pub.circuit.metadata,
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


def _precision_diagnostics(estimate: Estimate, point: PubPoint) -> list[Diagnostic]:
    """Return a diagnostic if an error bar is far wider than the precision that was asked for."""
    widest = float(np.max(estimate.stderr))
    if widest <= _TOO_WIDE * point.precision:
        return []
    finding = (
        f"The error bar of observable {np.argmax(estimate.stderr)} is {widest:.2g}, where the precision is "
        f"{point.precision:g}. The device is noisier than the plan assumed."
    )
    remedy = "Give the Estimator the device's readout=, or extend the batch, which is in the metadata."
    return [Diagnostic(DiagnosticKind.MISSED_PRECISION, finding, remedy)]
