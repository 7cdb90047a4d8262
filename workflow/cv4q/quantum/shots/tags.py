"""Ties a result to the instance of `PEC.circuits` that was run, through its circuit's metadata.

A batch writes tags of its own kind under the same key.
"""

import hashlib
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.paulis.bases import measures, short_name
from cv4q.quantum.paulis.labels import Pauli, sparse_label

KEY = "cv4q"
_GIVE_K = "PEC.estimate takes them in any order, since it has k."


@dataclass(frozen=True)
class InstanceTag:
    """What a circuit's metadata say about the instance that it runs."""

    instance: int  # its row in the k that `PEC.circuits` was given
    basis: str  # a letter per qubit
    row: str  # a hash of that row
    table: str  # a hash of all the rows
    call: int = 0  # how often its PEC had made circuits before; releases up to 1.2 did not write this


def circuit_metadata(k: Integers, letters: str, call: int) -> Iterator[dict[str, dict[str, int | str]]]:
    """Yield the metadata of each row's circuit. They are plain JSON, as IBM's service requires."""
    rows = _row_hashes(k)
    table = _table_hash(rows)
    for place, row in enumerate(rows):
        yield {KEY: asdict(InstanceTag(place, letters.lower(), row, table, call))}


def instance_tag(written: object) -> InstanceTag | None:
    """Read what stood under `KEY` in a circuit's metadata. Return None if it is no instance's tag."""
    if not isinstance(written, Mapping) or not {"instance", "basis", "row", "table"} <= written.keys():
        return None
    instance, call = int(written["instance"]), int(written.get("call", 0))
    return InstanceTag(instance, written["basis"], written["row"], written["table"], call)


def order_as_made(tags: Sequence[InstanceTag | None]) -> list[int]:
    """Return the results' places in the order in which their circuits were made, without knowing k.

    The results of a whole call of `PEC.circuits` are sorted. Any other disorder is refused, since the tags
    do not say in which order the caller holds the rows of a subset, or those of several calls.
    """
    order = list(range(len(tags)))
    latest: dict[str, tuple[int, int]] = {}  # by basis, the call and the last place of the chunk before
    for chunk in _chunks(tags):
        _check_given_once(chunk)
        places, made = list(chunk), sorted(chunk, key=lambda place: chunk[place].instance)
        first = chunk[places[0]]
        call_before, place_before = latest.get(first.basis, (0, -1))
        if first.call < call_before or places[0] < place_before:
            raise ValueError(
                f"The results are out of order at results[{places[0]}]: their circuits were made in several "
                "calls of PEC.circuits, and they are not in the order of those calls. Put them in that "
                f"order. {_GIVE_K}"
            )
        latest[first.basis] = first.call, places[-1]
        if made != places and not _is_whole([chunk[place] for place in made]):
            early, late = next((a, b) for a, b in pairwise(places) if chunk[a].instance > chunk[b].instance)
            raise ValueError(
                f"The results are out of order: results[{late}] is of instance {chunk[late].instance}, after "
                f"instance {chunk[early].instance}. They are only some of the instances, so their rows of k "
                f"may be in either order. Sort both by the instance's number. {_GIVE_K}"
            )
        for place, source in zip(places, made, strict=True):
            order[place] = source
    return order


def order_by_rows(tags: Sequence[InstanceTag | None], k: Integers) -> list[int]:
    """Return the place of the result that was run with each row of k. There must be as many as rows.

    Equal rows are the same circuit, so any of their results may serve any of them. Each gets its own all the
    same, wherever the tags tell which that is. A result without a tag keeps its place.
    """
    order = list(range(len(tags)))
    if not any(tags):
        return order
    rows = _row_hashes(k)
    tagged = {place: tag for place, tag in enumerate(tags) if tag}
    table = _table_hash(rows)
    if all(tag.table == table for tag in tagged.values()):
        _check_given_once(tagged)
    elif all(tag.row == rows[place] for place, tag in tagged.items()):
        return order

    waiting: dict[str, deque[int]] = defaultdict(deque)  # by row, the places of its results
    for chunk in _in_order_of_k(_chunks(tags), rows):
        for place in sorted(chunk, key=lambda place: chunk[place].instance):
            waiting[chunk[place].row].append(place)
    for number in tagged:
        if not waiting[rows[number]]:
            raise ValueError(
                f"no result was run with row {number} of k. The results are of another k, or some of them "
                "stand twice in place of others."
            )
        order[number] = waiting[rows[number]].popleft()
    return order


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


def _chunks(tags: Sequence[InstanceTag | None]) -> list[dict[int, InstanceTag]]:
    """Group the tags, by their places, for each k and basis that `PEC.circuits` was given.

    Small chunks of a larger k may be equal by chance. Their instances then repeat, and their calls differ.
    """
    tagged = {place: tag for place, tag in enumerate(tags) if tag}
    counts = Counter((tag.table, tag.basis, tag.instance) for tag in tagged.values())
    repeated = {(table, basis) for (table, basis, _), count in counts.items() if count > 1}
    chunks: dict[tuple[str, str, int], dict[int, InstanceTag]] = defaultdict(dict)
    for place, tag in tagged.items():
        call = tag.call if (tag.table, tag.basis) in repeated else 0
        chunks[tag.table, tag.basis, call][place] = tag
    return list(chunks.values())


def _check_given_once(chunk: Mapping[int, InstanceTag]) -> None:
    """Refuse two results of one instance, which are no independent draws."""
    first_places: dict[int, int] = {}
    for place, tag in chunk.items():
        first = first_places.setdefault(tag.instance, place)
        if first != place:
            raise ValueError(
                f"results[{first}] and results[{place}] are both of instance {tag.instance}. Give each "
                "instance's result once. If it ran twice, add up its counts."
            )


def _is_whole(in_order: Sequence[InstanceTag]) -> bool:
    """Return whether these are the tags of all rows of their k."""
    return _table_hash([tag.row for tag in in_order]) == in_order[0].table


def _in_order_of_k(chunks: list[dict[int, InstanceTag]], rows: list[str]) -> list[dict[int, InstanceTag]]:
    """Sort chunks by where their rows first follow one another in k, and then by their calls."""
    places_of: dict[str, list[int]] = defaultdict(list)
    for place, row in enumerate(rows):
        places_of[row].append(place)

    def position(chunk: Mapping[int, InstanceTag]) -> tuple[int, int]:
        in_order = sorted(chunk.values(), key=lambda tag: tag.instance)
        wanted = [tag.row for tag in in_order]
        starts = (start for start in places_of[wanted[0]] if rows[start : start + len(wanted)] == wanted)
        return next(starts, len(rows)), in_order[0].call

    return sorted(chunks, key=position) if len(chunks) > 1 else chunks


def _table_hash(rows: Sequence[str]) -> str:
    return _hash("".join(rows).encode())


def _row_hashes(k: Integers) -> list[str]:
    return [_hash(np.r_[len(row), np.flatnonzero(row)].astype("<i8").tobytes()) for row in k]


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
