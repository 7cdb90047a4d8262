"""Ties a result to the instance of `PEC.circuits` that was run, through its circuit's metadata.

A batch writes tags of its own kind under the same key.
"""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.paulis.bases import measures, short_name
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.statistics.doubts import Doubt, DoubtKind

KEY = "cv4q"
_SORT = f"Sort them by metadata['circuit_metadata']['{KEY}']['instance'], in the order of the rows of k."


@dataclass(frozen=True)
class InstanceTag:
    instance: int  # its row in the k that `PEC.circuits` was given
    basis: str  # a letter per qubit
    row: str  # a hash of that row
    table: str  # a hash of all the rows


def circuit_metadata(k: Integers, letters: str) -> Iterator[dict[str, dict[str, int | str]]]:
    """For the circuit of each row. It is plain JSON, as IBM's service requires."""
    rows = _row_hashes(k)
    table = _hash("".join(rows).encode())
    return ({KEY: asdict(InstanceTag(place, letters.lower(), row, table))} for place, row in enumerate(rows))


def instance_tag(written: object) -> InstanceTag | None:
    """From what stood under `KEY` in a circuit's metadata."""
    names = [field.name for field in fields(InstanceTag)]
    if not isinstance(written, Mapping) or not all(name in written for name in names):
        return None
    return InstanceTag(*(written[name] for name in names))


def order_doubts(tags: Sequence[InstanceTag | None]) -> list[Doubt]:
    """What shows without k. Circuits may have been made in several calls, each of which counts from 0."""
    last: dict[str, int] = {}
    for place, tag in enumerate(tags):
        if tag is None:
            continue
        if tag.instance <= last.get(tag.table, -1):
            finding = (
                f"The results are out of order: results[{place}] is of instance {tag.instance}, after "
                f"instance {last[tag.table]}. Paired with k as drawn, they give a wrong estimate."
            )
            return [Doubt(DoubtKind.RESULTS_OUT_OF_ORDER, finding, _SORT)]
        last[tag.table] = tag.instance
    return []


def check_basis(tags: Sequence[InstanceTag | None], paulis: Iterable[Pauli]) -> None:
    """Refuse a term that some circuit did not measure."""
    bases = {tag.basis.upper(): place for place, tag in reversed(list(enumerate(tags))) if tag}
    for pauli in paulis:
        for letters, place in bases.items():
            if not measures(letters, pauli):
                raise ValueError(
                    f"results[{place}] was measured in the basis {short_name(letters)}, as its circuit's "
                    f"metadata say, and that cannot measure {sparse_label(pauli)}."
                )


def check_rows(tags: Sequence[InstanceTag | None], k: Integers) -> None:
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
