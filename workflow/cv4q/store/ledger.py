"""A batch's ledger: each time that one of its jobs was sent, and all the shots that came back.

Shots are never deleted. They can be *set aside*, which leaves them unused and makes their job missing again.

No entry is ever removed, and each changes in one direction only. So two copies of a ledger can be merged in
any order, and a stale one undoes nothing.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from cv4q.quantum.shots.tags import SIMULATOR_PREFIX
from cv4q.store.job_shots import JobShots


@dataclass(frozen=True)
class Delivery:
    """The shots that came back from one attempt at a job."""

    job: int
    shots: JobShots
    moves: int = 0  # how often the shots were set aside or put back

    @property
    def is_aside(self) -> bool:
        return self.moves % 2 == 1

    def moved(self, *, aside: bool) -> Self:
        """Return the delivery set aside, or put back in use."""
        if aside == self.is_aside:
            return self
        return replace(self, moves=self.moves + 1)


@dataclass(frozen=True)
class Submission:
    """One attempt to send a job. It is saved before the job is sent, and again with the job's id."""

    job: int
    # A random name for the attempt, which has no id at first. Batches that share a sampler's job share it.
    token: str
    time: str
    job_id: str = ""
    is_withdrawn: bool = False  # whether the job may be sent again
    first_pub: int | None = None  # where the batch's PUBs start, in a sampler's job that it shares
    device: str = ""  # as `device_identity` names it; empty if the release that sent it did not say


@dataclass(frozen=True)
class Ledger:
    """The history of one batch's jobs. Its methods return new ledgers."""

    deliveries: tuple[Delivery, ...] = ()  # at most one of each job is in use
    submissions: tuple[Submission, ...] = ()

    @cached_property
    def results(self) -> dict[int, JobShots]:
        """The shots in use, by job."""
        return {delivery.job: delivery.shots for delivery in self.deliveries if not delivery.is_aside}

    @property
    def standing(self) -> list[Submission]:
        """The submissions that have not been withdrawn."""
        return [submission for submission in self.submissions if not submission.is_withdrawn]

    @cached_property
    def awaited(self) -> dict[int, Submission]:
        """The submission of each job that was sent and has no results."""
        return {sent.job: sent for sent in self.standing if sent.job not in self.results}

    @property
    def is_paid_for(self) -> bool:
        """Whether any job has run, or may have reached the device."""
        has_job_id = any(submission.job_id for submission in self.submissions)
        return bool(self.deliveries or self.standing or has_job_id)

    @property
    def is_simulated(self) -> bool:
        """Whether `cv4q.Simulator` has run any job, even one that was set aside."""
        return any(submission.device.startswith(SIMULATOR_PREFIX) for submission in self.submissions)

    def aside(self, job: int) -> list[JobShots]:
        """Return a job's results that are set aside, in the order in which they first came."""
        return [delivery.shots for delivery in self.deliveries if delivery.job == job and delivery.is_aside]

    def with_results(self, results: Mapping[int, JobShots]) -> "Ledger":
        """Put these results in use, even if they were set aside. A job's other results are never replaced."""
        restored = [
            delivery.moved(aside=False)
            for delivery in self.deliveries
            if results.get(delivery.job) == delivery.shots
        ]
        delivered = [Delivery(job, shots) for job, shots in results.items()]
        return self.merged(Ledger((*restored, *delivered)))

    def with_unused(self, job: int, shots: JobShots) -> "Ledger":
        """Add a job's shots as set aside, unless the ledger has them already."""
        if any(delivery.job == job and delivery.shots == shots for delivery in self.deliveries):
            return self
        return replace(self, deliveries=(*self.deliveries, Delivery(job, shots, moves=1)))

    def with_submission(self, submission: Submission) -> "Ledger":
        """Add a submission, or bring the one with its token up to date."""
        return self.merged(Ledger(submissions=(submission,)))

    def set_aside(self, job: int) -> "Ledger":
        """Set a job's results aside and withdraw its submissions, so that it may be sent again."""
        if job not in self.results and job not in self.awaited:
            raise ValueError(
                f"Job {job} has no results and is not submitted, so there is nothing to set aside."
            )
        deliveries = tuple(
            delivery.moved(aside=True) if delivery.job == job else delivery for delivery in self.deliveries
        )
        submissions = tuple(
            replace(submission, is_withdrawn=True) if submission.job == job else submission
            for submission in self.submissions
        )
        return Ledger(deliveries, submissions)

    def merged(self, other: "Ledger") -> "Ledger":
        """Return the entries of both ledgers, each in its later state.

        It is an error if a job then has two results in use.
        """
        return Ledger(
            _latest_deliveries(self.deliveries + other.deliveries),
            _latest_submissions(self.submissions + other.submissions),
        )


def _latest_deliveries(deliveries: Iterable[Delivery]) -> tuple[Delivery, ...]:
    """Return the deliveries sorted by job. Among those with equal shots, the one that moved most counts."""
    by_job: dict[int, list[Delivery]] = {}
    for delivery in deliveries:
        distinct = by_job.setdefault(delivery.job, [])
        place = next((n for n, known in enumerate(distinct) if known.shots == delivery.shots), None)
        if place is None:
            distinct.append(delivery)
        elif delivery.moves > distinct[place].moves:
            distinct[place] = delivery
    for job, distinct in by_job.items():
        if sum(not delivery.is_aside for delivery in distinct) > 1:
            raise ValueError(
                f"Job {job} has other results already, or the same ones with other shots kept. Measured "
                f"shots are never replaced, but batch.set_aside({job}) keeps the batch's own unused, "
                "which makes room for the others."
            )
    return tuple(delivery for job in sorted(by_job) for delivery in by_job[job])


def _latest_submissions(submissions: Iterable[Submission]) -> tuple[Submission, ...]:
    """Return one submission for each token. It has an id, or is withdrawn, if any of its copies says so."""
    by_token: dict[str, Submission] = {}
    for submission in submissions:
        earlier = by_token.get(submission.token, submission)
        by_token[submission.token] = replace(
            submission,
            job_id=earlier.job_id or submission.job_id,
            is_withdrawn=earlier.is_withdrawn or submission.is_withdrawn,
        )
    return tuple(by_token.values())
