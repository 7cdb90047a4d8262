"""What a job is handed."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from cv4q.files.netcdf import Variables, read_netcdf, write_netcdf
from cv4q.files.writing import write_atomically
from cv4q.study.settings import Settings, digest

FAILED = "FAILED: "
log = logging.getLogger("cv4q.job")
JobSettings = TypeVar("JobSettings", bound=Settings, covariant=True)
Content = TypeVar("Content")
StoredSettings = dict[str, Any]  # as a file holds them


@dataclass(frozen=True)
class Job(Generic[JobSettings]):
    settings: JobSettings
    files: dict[str, list[str]]  # by their names in the rule; NAME.settings has the inputs' digests
    threads: int

    def read_with(
        self, reader: Callable[[str, str], tuple[Content, StoredSettings]], kind: str
    ) -> Iterator[tuple[Content, StoredSettings]]:
        """The content and settings of each input of a kind. Each must be the file that this job expects."""
        for path, expected in zip(*(self.files.get(n, []) for n in (kind, f"{kind}.settings")), strict=True):
            try:
                content, settings = reader(path, kind)
                if expected and digest(settings) != expected:
                    raise ValueError(f"{path} was made with other settings than the config's.")
            except ValueError as error:
                raise ValueError(f"{error} Move it away and run again to remake it.") from None
            log.info("Read %s.", path)
            yield content, settings

    def read_each(self, kind: str, *variables: str) -> Iterator[tuple[dict[str, np.ndarray], StoredSettings]]:
        """With these variables (default: all) as the content."""
        return self.read_with(lambda path, kind: read_netcdf(path, kind, *variables), kind)

    def read(self, kind: str, *variables: str) -> Iterator[dict[str, np.ndarray]]:
        return (data for data, _ in self.read_each(kind, *variables))

    def write(self, kind: str, variables: Variables, coordinates: str = "") -> None:
        write_netcdf(self.output(kind), kind, variables, vars(self.settings), coordinates)

    def write_file(self, name: str, content: bytes | str) -> None:
        write_atomically(self.output(name), content)

    def output(self, name: str) -> Path:
        log.info("Writing %s.", self.files[name][0])
        return Path(self.files[name][0])


def stacked(rows: Sequence[NamedTuple]) -> dict[str, np.ndarray]:
    """Each field as a variable, whose first axis counts the rows."""
    return {
        name: np.array(column) for name, column in zip(rows[0]._fields, zip(*rows, strict=True), strict=True)
    }
