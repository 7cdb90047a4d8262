"""Buys the shots of one call of the Estimator, in at most three steps that each wait in the device's queue.

1. The noise is learned, if some layer's is still unknown.
2. Each *point*, which is a PUB's circuit at one set of parameter values, gets a batch. Where its plan is
   unsure, that is only a *part*.
3. The parts get the second rounds that their measured errors call for.

A step that has failed can be taken again. All that was paid for is in files, from which a later run goes on.
"""

import time
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cv4q.batch.estimating import fit_batch
from cv4q.batch.jobs_in_use import jobs_in_use
from cv4q.batch.running import SavedPECBatch
from cv4q.estimator.learning import Learning, learning_seconds
from cv4q.estimator.packing import pack_jobs
from cv4q.estimator.points import PubPoint, naming_point
from cv4q.estimator.question import REPORTED_ERRORS, Question, set_aside_call
from cv4q.estimator.top_up import Part, is_part, topped_up
from cv4q.progress import progress_bar
from cv4q.quantum.estimation.combined_fit import CombinedFit
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import group_into_bases
from cv4q.quantum.planning.planner import checked_terms
from cv4q.quantum.simulator.public import check_simulable
from cv4q.statistics.diagnostics import Diagnostic
from cv4q.store.device_time import JOB_START_SECONDS
from cv4q.store.sampler import RunningJob
from cv4q.store.saved_batch import SavedBatch
from cv4q.store.submitting import Submitter

if TYPE_CHECKING:
    from cv4q.quantum.extrapolation.estimate import Extrapolation

# Before the noise is learned, a call is refused only if it takes so many times `max_seconds`.
_PROVISIONAL_MARGIN = 1.25


class Purchase:
    """One call's batches, from its first job until all their shots are back.

    Args:
        computing: The Estimator's lock on all that its calls share.
    """

    def __init__(self, question: Question, computing: AbstractContextManager[object]) -> None:
        self._question, self._computing = question, computing
        self.batches = dict(question.stored)
        self._submitter = Submitter(question.sampler, set_aside_call, question.settings.max_seconds)
        self._circuits: dict[PubPoint, NoisyCircuit] = {}  # of the points that have no batch yet
        self._learnings: list[Learning] = []  # that the call waits for, its own among them
        self.learning_seconds = 0.0
        self._fits: dict[PubPoint, tuple[CombinedFit | Extrapolation, list[Diagnostic]]] = {}
        self._is_topped_up = False
        self._steps: list[Callable[[float | None], None]] = [
            self._send_batches,
            self._send_second_rounds,
            self._submitter.wait,
        ]

    def start(self) -> None:
        """Send the first job. A simulator on this machine has no queue, and so runs all the others too."""
        self._submitter.take_up(list(self.batches.values()))
        self._submitter.raise_failures()
        with self._computing:
            self._circuits = self._question.checked_circuits()
            if self._question.sampler.is_our_simulator:
                self._check_widths()
            if unknown := self._question.unknown_layers(self._circuits):
                self._start_learning(unknown)
        if not self._learnings:
            self.take_step(None)
        while self._question.sampler.is_local and self.may_send_more:
            self.take_step(None)

    @property
    def waiting(self) -> list[RunningJob]:
        """The sampler's jobs whose results have not been taken."""
        return [job for learning in self._learnings for job in learning.waiting] + self._submitter.waiting

    @property
    def job_ids(self) -> list[str]:
        """The ids of the sampler's jobs so far, each once."""
        batches: list[SavedBatch[Any]] = [
            *(batch for learning in self._learnings for batch in learning.batches),
            *self.batches.values(),
        ]
        ids = (submission.job_id for batch in batches for submission in batch.batch_data.ledger.standing)
        return [job_id for job_id in dict.fromkeys(ids) if job_id]

    @property
    def may_send_more(self) -> bool:
        has_parts = any(is_part(batch.batch_data) for batch in self.batches.values())
        return len(self._steps) > 2 or (len(self._steps) == 2 and (has_parts or self._is_topped_up))

    def take_step(self, timeout: float | None) -> None:
        """Wait for the jobs that are out, and send the next ones."""
        self._steps[0](timeout)
        del self._steps[0]

    def complete(self, timeout: float | None) -> None:
        """Take all the steps that are left. `timeout` is the most seconds to wait for the device."""
        deadline = None if timeout is None else time.monotonic() + timeout
        while self._steps:
            self.take_step(None if deadline is None else max(deadline - time.monotonic(), 0))

    def fit(self, point: PubPoint) -> "tuple[CombinedFit | Extrapolation, list[Diagnostic]]":
        """Return the fit of a point's shots, and the diagnostics of any jobs that it lacks."""
        if point not in self._fits:
            batch_data = self.batches[point].batch_data
            with self._computing, naming_point(point):
                jobs, diagnostics = jobs_in_use(batch_data, batch_data.results)
                observables = list(point.observables.values())
                measurements = batch_data.measurements(jobs=jobs)
                fit = fit_batch(
                    batch_data, observables, measurements, jobs, terms=self._question.settings.terms
                )
            self._fits[point] = fit, diagnostics
        return self._fits[point]

    def _check_widths(self) -> None:
        for point, noisy_circuit in self._circuits.items():
            with naming_point(point):
                paulis = checked_terms(list(point.observables.values()))
                check_simulable(noisy_circuit, group_into_bases(paulis, noisy_circuit.circuit.qubits))

    def _start_learning(self, unknown: set[Hashable]) -> None:
        """Refuse a call that cannot fit whatever is learned. Otherwise send what it has to learn itself."""
        question = self._question
        sampler, settings, noisy_circuits = question.sampler, question.settings, question.noisy_circuits
        provisional = (
            noisy_circuits.provisional(self._circuits, sampler) if noisy_circuits.learns_itself else {}
        )
        drawn = question.learning_batches(provisional)
        lenient = replace(
            question.sizing(learning_seconds(drawn, sampler, settings.limits)), margin=_PROVISIONAL_MARGIN
        )
        if provisional and sampler.device:
            lenient.affordable_sizes(provisional, f" going by {REPORTED_ERRORS}")
        else:
            lenient.affordable_sizes(self._circuits, " even without any noise")

        self._learnings = noisy_circuits.running_learnings(unknown, sampler)
        if drawn:
            users_folder = None if question.call.has_own_folder else question.call.folder
            learning = Learning(
                drawn, sampler, users_folder, Submitter(sampler, set_aside_call, settings.max_seconds)
            )
            learning.send(settings.limits)
            noisy_circuits.learnings.append((sampler.identity, learning))
            self._learnings.append(learning)
            self.learning_seconds = self._submitter.spent_seconds = learning.spent_seconds

    def _send_batches(self, timeout: float | None) -> None:
        question = self._question
        for learning in self._learnings:
            channels = learning.channels(timeout)
            with self._computing:
                question.noisy_circuits.add_learned(channels, question.sampler)
        with self._computing:
            if self._circuits:
                sizing = question.sizing(self.learning_seconds)
                qualifier = " under the noise that was learned, which is kept" if self._learnings else ""
                drawn = sizing.draw(sizing.affordable_sizes(question.with_noise(self._circuits), qualifier))
                for point, batch_data in drawn.items():
                    self.batches[point] = SavedPECBatch(batch_data, question.call.files.get(point))
                self._circuits = {}
        self._send_due_jobs()
        with self._computing:
            question.noisy_circuits.finish_learnings(question.sampler)

    def _send_second_rounds(self, timeout: float | None) -> None:
        if not self._is_topped_up:
            self._submitter.wait(timeout)
            points = [point for point, batch in self.batches.items() if is_part(batch.batch_data)]
            parts = {point: self._part(point) for point in progress_bar("Estimating", points, unit="point")}
            # A run that took the parts up has paid less, and must not therefore buy more.
            all_seconds = sum(batch.batch_data.seconds for batch in self.batches.values()) + JOB_START_SECONDS
            spent = max(self._submitter.spent_seconds, all_seconds + self.learning_seconds)
            settings = self._question.settings
            for point, batch_data in topped_up(parts, settings.max_seconds - spent, settings.limits).items():
                self.batches[point].batch_data = batch_data
                del self._fits[point]
                self._is_topped_up = True
        if self._is_topped_up:
            self._send_due_jobs()

    def _part(self, point: PubPoint) -> Part:
        fit, _ = self.fit(point)
        with self._computing:
            lasting = np.inf if isinstance(fit, CombinedFit) else fit.lasting_stderrs
            return Part(self.batches[point].batch_data, fit.fits, lasting)

    def _send_due_jobs(self) -> None:
        self._submitter.send(list(self.batches.values()), partial(pack_jobs, self._question.settings.limits))
        self._submitter.raise_failures()
