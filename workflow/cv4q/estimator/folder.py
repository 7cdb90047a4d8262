"""The names of an Estimator's batches, by which a later run finds them again."""

import itertools
import tempfile
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from cv4q.batch.submitting import Tracked
from cv4q.opening import FilePath


class BatchName(NamedTuple):
    digest: str  # of its point
    number: int  # how often the Estimator was asked for that point before

    def __str__(self) -> str:
        return f"{self.digest}-{self.number}.nc"


class BatchFolder:
    """Without a path it only counts."""

    def __init__(self, path: FilePath | None) -> None:
        self.path = None if path is None else Path(path).absolute()
        self._taken: dict[str, set[int]] = defaultdict(set)
        if self.path:
            try:
                self.path.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise ValueError(f"The folder {path} cannot be made: {error.strerror}.") from None

    def take(self, digest: str) -> BatchName:
        taken = self._taken[digest]
        taken.add(number := next(number for number in itertools.count() if number not in taken))
        return BatchName(digest, number)

    def give_back(self, names: Iterable[BatchName]) -> None:
        """After a call that gave no result, so that asking again finds the same batches."""
        for digest, number in names:
            self._taken[digest].discard(number)

    def keep(self, names: Iterable[BatchName]) -> None:
        for digest, number in names:
            self._taken[digest].add(number)

    def file(self, name: BatchName) -> Path | None:
        return self.path and self.path / str(name)

    def rescue(self, batches: Mapping[BatchName, Tracked]) -> str:
        """After a failure, save the batches of an Estimator without a folder. Returns a note on that."""
        if self.path or not any(batch.record.ledger.is_paid_for for batch in batches.values()):
            return ""
        first = next(iter(batches.values())).path
        # They get the names that a new Estimator's first call looks for.
        rescued = BatchFolder(first.parent if first else tempfile.mkdtemp(prefix="cv4q-"))
        for name, batch in batches.items():
            batch.path = rescued.file(rescued.take(name.digest))
            batch.save()
        return (
            f"The batches, with their ids and shots, are in {rescued.path}. To go on, give that as folder=."
        )
