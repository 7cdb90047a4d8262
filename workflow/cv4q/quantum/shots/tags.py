"""Ties a sampler's result to the instance that was run, through its circuit's metadata."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from cv4q.arrays import Integers

KEY = "cv4q"
_SORT = f"Sort them by metadata['circuit_metadata']['{KEY}']['instance'], in the order of the rows of k."


@dataclass(frozen=True)
class Tag:
    instance: int  # its row in the k that `PEC.circuits` was given
    basis: str  # a letter per qubit
    row: str  # a hash of that row
    table: str  # a hash of all the rows


def metadata(k: Integers, letters: str) -> Iterator[dict[str, Any]]:
    """For the circuit of each row. It is plain JSON, as IBM's service requires."""
    rows = _row_hashes(k)
    table = _hash("".join(rows).encode())
    return ({KEY: asdict(Tag(place, letters.lower(), row, table))} for place, row in enumerate(rows))


def tag_of(result: Any) -> Tag | None:
    """The tag in one circuit's result, if the sampler handed it back."""
    found = getattr(result, "metadata", None)
    for key in ("circuit_metadata", KEY):
        found = found.get(key) if isinstance(found, Mapping) else None
    names = [field.name for field in fields(Tag)]
    if not isinstance(found, Mapping) or not all(name in found for name in names):
        return None
    return Tag(*(found[name] for name in names))


def disorder(tags: Sequence[Tag | None]) -> str | None:
    """What shows without k. Circuits may have been made in several calls, each of which counts from 0."""
    last: dict[str, int] = {}
    for place, tag in enumerate(tags):
        if tag is None:
            continue
        if tag.instance <= last.get(tag.table, -1):
            return (
                f"The results are out of order: results[{place}] is of instance {tag.instance}, after "
                f"instance {last[tag.table]}. Paired with k as drawn, they give a wrong estimate. {_SORT}"
            )
        last[tag.table] = tag.instance
    return None


def check_rows(tags: Sequence[Tag | None], k: Integers) -> None:
    """Refuse results that were not run with these rows of k."""
    if not any(tags):
        return
    rows = _row_hashes(k)
    for place, (tag, row) in enumerate(zip(tags, rows, strict=True)):
        if tag and tag.row != row:
            is_shuffled = {tag.row for tag in tags if tag} <= set(rows)
            raise ValueError(
                f"result {place} was not run with row {place} of k; its circuit was instance {tag.instance}. "
                + (f"The results are out of order. {_SORT}" if is_shuffled else "They are of another k.")
            )


def _row_hashes(k: Integers) -> list[str]:
    return [_hash(np.r_[len(row), np.flatnonzero(row)].astype("<i8").tobytes()) for row in k]


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
