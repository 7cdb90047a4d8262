"""What each job of a study is handed: its settings, and ways to read its inputs and write its outputs."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from cv4q.files.netcdf import Variables, read_netcdf, write_netcdf
from cv4q.files.writing import write_atomically
from cv4q.study.settings import Settings, digest

FAILED = "FAILED: "  # in a job's log, this precedes the cause of a failure
log = logging.getLogger("cv4q.job")
JobSettings = TypeVar("JobSettings", bound=Settings, covariant=True)
Content = TypeVar("Content")
StoredSettings = dict[str, Any]  # the settings that a result file records


@dataclass(frozen=True)
class Job(Generic[JobSettings]):
    """One run of a Snakemake rule.

    Attributes:
        files: The paths of the inputs and outputs, by their names in the rule. A NetCDF file's name there is
            also its kind, such as `instances` or `shots`. The entry `NAME.settings` has, for each such input,
            the digest of the settings that it must record.
    """

    settings: JobSettings
    files: dict[str, list[str]]
    threads: int

    def read_with(
        self, reader: Callable[[str, str], tuple[Content, StoredSettings]], kind: str
    ) -> Iterator[tuple[Content, StoredSettings]]:
        """Yield the content and settings of each input of a kind, and refuse one made with other settings."""
        paths = self.files.get(kind, [])
        expected_digests = self.files.get(f"{kind}.settings", [])
        for path, expected in zip(paths, expected_digests, strict=True):
            try:
                content, settings = reader(path, kind)
                if expected and digest(settings) != expected:
                    raise ValueError(f"{path} was made with other settings than the config's.")
            except ValueError as error:
                raise ValueError(f"{error} Move it away and run again to remake it.") from None
            log.info("Read %s.", path)
            yield content, settings

    def read_each(self, kind: str, *variables: str) -> Iterator[tuple[dict[str, np.ndarray], StoredSettings]]:
        """Yield the named variables, or else all, and the settings of each input of a kind."""
        return self.read_with(lambda path, kind: read_netcdf(path, kind, *variables), kind)

    def read(self, kind: str, *variables: str) -> Iterator[dict[str, np.ndarray]]:
        """Yield the named variables, or else all, of each input of a kind."""
        return (data for data, _ in self.read_each(kind, *variables))

    def write(self, kind: str, variables: Variables, coordinates: str = "") -> None:
        """Write a NetCDF output, which records the job's settings."""
        write_netcdf(self.output(kind), kind, variables, vars(self.settings), coordinates)

    def write_file(self, name: str, content: bytes | str) -> None:
        write_atomically(self.output(name), content)

    def output(self, name: str) -> Path:
        """Return the path of an output that is about to be written."""
        log.info("Writing %s.", self.files[name][0])
        return Path(self.files[name][0])


def stacked(rows: Sequence[NamedTuple]) -> dict[str, np.ndarray]:
    """Return an array for each field of the rows, whose first axis counts the rows."""
    return {name: np.array([getattr(row, name) for row in rows]) for name in rows[0]._fields}
