"""The public methods that all kinds of batch share, which run its jobs, take their shots and save them."""

import uuid
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TypeVar

from cv4q.arrays import whole_number
from cv4q.batch.items import TwirledBatch
from cv4q.batch.matching import judge
from cv4q.opening import FilePath
from cv4q.public import Public
from cv4q.quantum.shots.result_objects import ResultsLike, read_results
from cv4q.quantum.shots.tags import simulator_in_tag
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind, warn
from cv4q.store.device_identity import SIMULATOR, check_same_device
from cv4q.store.file import merged_with_file, save_file
from cv4q.store.job_shots import JobShots
from cv4q.store.ledger import Ledger, Submission
from cv4q.store.sampler import Retrieve, Sampler, UserSampler, as_sampler
from cv4q.store.saved_batch import SavedBatch
from cv4q.store.submitting import Submitter
from cv4q.store.tagging import Keep, shots_by_job

Data = TypeVar("Data", bound=TwirledBatch)

_UNPROVEN = Diagnostic(
    DiagnosticKind.UNPROVEN_RESULTS,
    "Nothing shows that these results are of their job's circuits, in their order: they have no tags, and "
    "too little of a calibration to tell. If they are not, the estimate is wrong.",
    "Give the sampler's own result, or vouch for them with batch.add(…, check=False).",
)


class BatchJobs(Public[Data]):
    """The base of the public classes of batches. `_saved_type` says how a kind runs and is saved."""

    _saved_type: type[SavedBatch[Data]]

    @property
    def qubits(self) -> list[int]:
        """The qubit that each circuit measures into each bit of its register `meas`."""
        return list(self._inner.measured)

    @property
    def jobs(self) -> range:
        """The numbers of the jobs.

        Each job has its share of a round's instances and checks, in every basis, and of its calibration.
        """
        return range(self._inner.job_count)

    @property
    def missing(self) -> list[int]:
        """The jobs whose results have not been added."""
        return self._inner.missing

    @property
    def submitted(self) -> dict[int, str]:
        """The id of each missing job that `submit` has sent, or "" if the sampler gave none in time."""
        return {job: sent.job_id for job, sent in sorted(self._inner.ledger.awaited.items())}

    @property
    def aside(self) -> dict[int, int]:
        """The number of results that are set aside, for each job that has any."""
        counts = {job: len(self._inner.ledger.aside(job)) for job in self.jobs}
        return {job: count for job, count in counts.items() if count}

    def save(self, path: FilePath) -> None:
        """Write one NetCDF file. The rounds, results and submissions that it has already are taken up.

        A file that holds anything else is not overwritten, nor are the observables of one that has been run.
        """
        self._inner = save_file(path, self._saved_type.file_format, self._inner)

    def submit(self, sampler: Sampler, path: FilePath, retrieve: Retrieve | None = None) -> None:
        """Run the missing jobs and wait for them, saving to `path` before and after each step.

        A job that was submitted before is never sent again, unless `set_aside` asks for that. Results that
        are refused are kept unused.

        Args:
            sampler: Any SamplerV2, a backend, or IBM's Executor.
            retrieve: A function from an id to its job, such as `service.job`, for jobs that an earlier call
                sent and did not see come back. Default: the sampler's backend fetches them. If it cannot,
                such a job is an error that gives its id.
        """
        user_sampler = UserSampler(as_sampler(sampler), retrieve)
        _, batch_data = merged_with_file(path, self._saved_type.file_format, self._inner)
        saved_batch = self._saved_type(batch_data, path)
        devices = {submission.device for submission in batch_data.ledger.standing}
        check_same_device(user_sampler.identity, devices, path, is_complete=not saved_batch.due)
        if saved_batch.due:
            self._check_before_paying()
        submitter = Submitter(user_sampler, lambda submission: f"batch.set_aside({submission.job})")
        try:
            submitter.send([saved_batch])
            submitter.wait()
        finally:
            self._inner = saved_batch.batch_data

    def add(
        self, result: ResultsLike, job: int | None = None, *, keep: Keep = None, check: bool = True
    ) -> None:
        """Put in the results of whole jobs. Results that the batch already has are never replaced.

        The batch takes its own PUBs from a job that also ran other batches', and refuses one that has none.

        Args:
            result: What `job.result()` gave, or any other form that `cv4q.expectation_values` takes, with
                the bits as they were read. Forms that name no job must be in the order of `circuits`.
                Counts must be whole numbers of shots, and their keys end with bit 0.
            job: The job whose results they are, if it is one of several and they do not name it themselves.
            keep: For post-selection, a function from one item's registers, each booleans [run, shot, bit],
                to the shots to keep, [run, shot]. Or a list of those masks, one for each item or PUB.
            check: False takes the bits even if they do not follow the job's twirl.
        """
        ledger, results, diagnostics = self._checked_results(result, job, keep, check=check)
        self._inner = self._inner.with_ledger(ledger.with_results(results))
        warn(diagnostics, stacklevel=2)

    def set_aside(self, job: int) -> None:
        """Make a job missing again. Its shots stay in the batch and its file, unused, until `restore`.

        A job that was submitted and has no results, such as one that failed, may then be submitted again.
        """
        self._inner = self._inner.with_ledger(self._inner.ledger.set_aside(self._checked_job(job)))

    def restore(self, job: int, number: int = -1) -> None:
        """Use shots that were set aside, without a check. The job must be missing.

        Args:
            number: Which of the job's `aside[job]` results, from 0 in the order in which they first came.
        """
        job = self._checked_job(job)
        aside = self._inner.ledger.aside(job)
        if not aside:
            raise ValueError(f"Job {job} has no results that were set aside.")
        if whole_number(number, "number", -len(aside)) >= len(aside):
            raise ValueError(
                f"number is {number}, but the last that job {job} has aside is {len(aside) - 1}."
            )
        self._inner = self._inner.with_results({job: aside[number]})

    def _check_before_paying(self) -> None:
        """Refuse or warn of a batch whose shots would be wasted."""

    def _checked_job(self, job: int | None) -> int:
        """Return the number of the job that the user means. None stands for the only one."""
        count = self._inner.job_count
        if job is None:
            if count > 1:
                raise ValueError(
                    f"The batch is split into {count} jobs, to fit the limits of one. Name the job, in a "
                    "loop such as `for job in batch.missing`."
                )
            return 0
        if whole_number(job, "job", 0) >= count:
            raise ValueError(f"There is no job {job}; the last is {count - 1}.")
        return int(job)

    def _checked_results(
        self, result: ResultsLike, job: int | None, keep: Keep, *, check: bool = True
    ) -> tuple[Ledger, dict[int, JobShots], list[Diagnostic]]:
        """Return the ledger into which a result goes, and the result's shots by job.

        There is a diagnostic too if nothing shows that they are those jobs'.
        """
        chunks = read_results(result)
        if job is not None:
            job = self._checked_job(job)
        results = shots_by_job(self._inner, chunks, job, keep)
        ledger = self._inner.ledger
        if simulator := simulator_in_tag(chunks[0].tag):
            ledger = _marked_as_simulated(ledger, results, simulator)
        if not check:
            return ledger, results, []
        verdicts = [judge(self._inner, number, shots) for number, shots in results.items()]
        for verdict in verdicts:
            if verdict.objection:
                raise ValueError(
                    f"{verdict.objection} If they are right, batch.add(…, check=False) takes them."
                )
        # The Executor's results bring their own flips. Without a tag, the user has vouched for them.
        is_identified = chunks[0].tag is not None or chunks[0].has_flips
        if is_identified or all(verdict.is_proven for verdict in verdicts):
            return ledger, results, []
        return ledger, results, [_UNPROVEN]


def _marked_as_simulated(ledger: Ledger, jobs: Iterable[int], simulator: str) -> Ledger:
    """Enter that a simulator has run these jobs. A batch that has been to a device takes no such shots."""
    devices = [submission.device for submission in ledger.standing]
    has_unknown_shots = bool(ledger.deliveries) and not ledger.submissions
    if has_unknown_shots or not all(device.startswith(SIMULATOR) for device in devices):
        raise ValueError(
            "These results are from cv4q.Simulator, and this batch has jobs that are not. Rehearse with a "
            "batch of its own."
        )
    now = datetime.now(UTC).isoformat(timespec="seconds")
    for job in jobs:
        ledger = ledger.with_submission(Submission(job, uuid.uuid4().hex, now, device=simulator))
    return ledger
