"""What has happened to a batch's jobs: each time that one was sent, and all the shots that came back.

No entry is ever removed, and each changes in one direction only. So two copies of a ledger can be merged in
any order, and a stale one undoes nothing.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from cv4q.batch.job_shots import JobShots


@dataclass(frozen=True)
class Delivery:
    job: int
    shots: JobShots
    moves: int = 0  # how often they were set aside or put back

    @property
    def is_aside(self) -> bool:
        return self.moves % 2 == 1

    def moved(self, *, aside: bool) -> Self:
        return replace(self, moves=self.moves + (aside != self.is_aside))


@dataclass(frozen=True)
class Submission:
    """It is saved before the job is sent, and again with the job's id.

    Batches that share a sampler's job have the same token.
    """

    job: int
    token: str  # tells it from all others, also while it has no id
    time: str
    job_id: str = ""
    is_withdrawn: bool = False  # whether the job may be sent again
    first_pub: int | None = None  # the place of the batch's own, in a job that it shares
    device: str = ""  # as `device_identity` names it; files of formats 2 and 3 do not say


@dataclass(frozen=True)
class Ledger:
    deliveries: tuple[Delivery, ...] = ()  # at most one of each job is in use
    submissions: tuple[Submission, ...] = ()

    @cached_property
    def results(self) -> dict[int, JobShots]:
        """The shots in use, by job."""
        return {delivery.job: delivery.shots for delivery in self.deliveries if not delivery.is_aside}

    @cached_property
    def awaited(self) -> dict[int, Submission]:
        """By job, those that were sent and have no results."""
        standing = (sent for sent in self.submissions if not sent.is_withdrawn)
        return {sent.job: sent for sent in standing if sent.job not in self.results}

    @property
    def is_paid_for(self) -> bool:
        return bool(self.deliveries) or any(sent.job_id or not sent.is_withdrawn for sent in self.submissions)

    def aside(self, job: int) -> list[JobShots]:
        """In the order in which they first came."""
        return [delivery.shots for delivery in self.deliveries if delivery.job == job and delivery.is_aside]

    def with_results(self, results: Mapping[int, JobShots]) -> "Ledger":
        """Results may be given again, but never replaced. Any that were set aside are put back."""
        known = [
            delivery.moved(aside=False)
            for delivery in self.deliveries
            if results.get(delivery.job) == delivery.shots
        ]
        return self.merged(Ledger((*known, *(Delivery(job, shots) for job, shots in results.items()))))

    def with_unused(self, job: int, shots: JobShots) -> "Ledger":
        """Keep them aside, unless they are known already."""
        if any((delivery.job, delivery.shots) == (job, shots) for delivery in self.deliveries):
            return self
        return replace(self, deliveries=(*self.deliveries, Delivery(job, shots, moves=1)))

    def with_submission(self, submission: Submission) -> "Ledger":
        return self.merged(Ledger(submissions=(submission,)))

    def set_aside(self, job: int) -> "Ledger":
        if job not in self.results and job not in self.awaited:
            raise ValueError(
                f"Job {job} has no results and is not submitted, so there is nothing to set aside."
            )
        return Ledger(
            tuple(came.moved(aside=True) if came.job == job else came for came in self.deliveries),
            tuple(replace(sent, is_withdrawn=True) if sent.job == job else sent for sent in self.submissions),
        )

    def merged(self, other: "Ledger") -> "Ledger":
        """With the later state of each entry. It is an error if a job then has two results in use."""
        by_job: dict[int, list[Delivery]] = {}
        for delivery in (*self.deliveries, *other.deliveries):
            of_job = by_job.setdefault(delivery.job, [])
            place = next((n for n, known in enumerate(of_job) if known.shots == delivery.shots), None)
            if place is None:
                of_job.append(delivery)
            elif delivery.moves > of_job[place].moves:
                of_job[place] = delivery
        for job, of_job in by_job.items():
            if sum(not delivery.is_aside for delivery in of_job) > 1:
                raise ValueError(
                    f"Job {job} has other results already, or the same ones with other shots kept. Measured "
                    f"shots are never replaced, but batch.set_aside({job}) keeps the batch's own unused, "
                    "which makes room for the others."
                )
        by_token: dict[str, Submission] = {}
        for sent in (*self.submissions, *other.submissions):
            earlier = by_token.get(sent.token, sent)
            by_token[sent.token] = replace(
                sent,
                job_id=earlier.job_id or sent.job_id,
                is_withdrawn=earlier.is_withdrawn or sent.is_withdrawn,
            )
        return Ledger(tuple(came for job in sorted(by_job) for came in by_job[job]), tuple(by_token.values()))
