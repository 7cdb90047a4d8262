"""Tells the store of paid jobs how a PEC batch runs: what a job sends, costs, and accepts as its results."""

from typing import Any

from cv4q.batch.batch_data import BatchData
from cv4q.batch.file import PEC_FORMAT
from cv4q.batch.for_sampler import sampler_pubs
from cv4q.batch.matching import judge
from cv4q.batch.templates import BatchTemplates
from cv4q.quantum.circuits.device_gates import gate_set_diagnostics
from cv4q.statistics.diagnostics import warn
from cv4q.store.job_shots import JobShots
from cv4q.store.sampler import UserSampler
from cv4q.store.saved_batch import SavedBatch


class SavedPECBatch(SavedBatch[BatchData]):
    """A PEC batch and its file, while its jobs run on one sampler."""

    file_format = PEC_FORMAT
    _last_templates: BatchTemplates | None = None

    def program(self, sampler: UserSampler, job: int) -> list[Any]:
        templates = self._templates(sampler)
        if sampler.is_executor:
            from cv4q.batch.for_executor import executor_program

            return [executor_program(templates, job)]
        pubs = sampler_pubs(templates, job)
        if sampler.target is None and not sampler.is_local:  # so nothing has checked the gates
            warn(gate_set_diagnostics(templates.circuit, [pub[0] for pub in pubs]), stacklevel=1)
        return pubs

    def shot_seconds(self, sampler: UserSampler) -> float:
        on_sampler = sampler.shot_seconds(self.batch_data.noisy_circuit.circuit)
        return on_sampler or self.batch_data.limits.shot_seconds

    def check_runnable(self, sampler: UserSampler) -> None:
        self._templates(sampler)  # making them refuses gates that the backend lacks

    def objection(self, job: int, shots: JobShots) -> str:
        verdict = judge(self.batch_data, job, shots)
        if verdict.is_unread and len(self.batch_data.measured) == 1:
            # These are the results of the job that we sent, so its only qubit is stuck. The estimate will
            # say that it has lost its terms.
            return ""
        return verdict.objection

    def _templates(self, sampler: UserSampler) -> BatchTemplates:
        # A save may have brought more rounds from the file.
        if self._last_templates is None or not self._last_templates.are_for(self.batch_data):
            self._last_templates = BatchTemplates(self.batch_data, sampler.target)
        return self._last_templates
