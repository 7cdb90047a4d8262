"""What the store of paid jobs needs to know about a batch of circuits."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self, TypeVar

import numpy as np

from cv4q.arrays import Bytes
from cv4q.quantum.shots.bits import pack
from cv4q.store.job_shots import JobShots
from cv4q.store.ledger import Ledger


@dataclass(frozen=True, eq=False, kw_only=True)
class StorableBatch(ABC):
    """Circuits that are split into jobs, with the ledger of what has been sent and what has come back.

    A run is one circuit with its shots. All runs have the same number of shots and measure the same qubits.
    """

    shots: int  # of each run
    ledger: Ledger = field(default_factory=Ledger)

    @property
    @abstractmethod
    def identity(self) -> str:
        """A digest of the circuits. Batches with the same identity may share a file and its shots."""

    @property
    @abstractmethod
    def job_count(self) -> int: ...

    @property
    @abstractmethod
    def measured(self) -> list[int]:
        """The qubit that is measured into each bit."""

    @abstractmethod
    def runs(self, job: int) -> int:
        """Return the number of runs in a job."""

    def flips(self, job: int) -> Bytes:
        """Return the bits that a job's PUBs invert before they measure, [run, byte]. Default: none."""
        return pack(np.zeros((self.runs(job), len(self.measured)), bool))

    def identity_of(self, job: int) -> str:
        """Return the identity with which a job's circuits are tagged. Default: the batch's."""
        return self.identity

    @property
    def mismatch_hint(self) -> str:
        """A sentence to add when a file or a result turns out to be another batch's, or nothing."""
        return ""

    def reconciled_with(self, stored: Self) -> Self:
        """Return this batch with any jobs that a stored copy has gained, or refuse a copy that conflicts.

        The two have the same identity. Only a batch that can change after it was made needs this method
        and `has_same_content`. The store merges the ledgers itself.
        """
        return self

    def has_same_content(self, stored: Self) -> bool:
        """Return whether a stored copy with the same identity is up to date, apart from its ledger."""
        return True

    @property
    def results(self) -> dict[int, JobShots]:
        """The shots in use, by job."""
        return self.ledger.results

    @property
    def missing(self) -> list[int]:
        """The jobs that have no results yet."""
        return [job for job in range(self.job_count) if job not in self.results]

    def with_ledger(self, ledger: Ledger) -> Self:
        return replace(self, ledger=ledger)

    def with_results(self, results: Mapping[int, JobShots]) -> Self:
        return self.with_ledger(self.ledger.with_results(results))

    def mismatch_error(self, message: str) -> ValueError:
        """Return the error for a file or a result of another batch, with this batch's hint."""
        return ValueError(f"{message} {self.mismatch_hint}" if self.mismatch_hint else message)


Data = TypeVar("Data", bound=StorableBatch)
