"""Ties each result to the instance of `PEC.circuits` that was run, so that results may come in any order.

`PEC.circuits` writes a *tag* into each circuit's metadata, which samplers return with the result. An
instance is a row of k, and a result's *place* is its index among the results that the user gave. A user may
cut k into parts and make their circuits in several calls; a *group* here is the tags from one such call.

A batch writes tags of its own kind under the same key.
"""

import hashlib
from collections import Counter, defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import pairwise

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.paulis.bases import can_measure, short_basis_name
from cv4q.quantum.paulis.labels import Pauli, sparse_label

KEY = "cv4q"
# A circuit that repeats one layer to learn its noise lists all of its source's layers under this key.
ALL_LAYERS = "cv4q_layers"
# `cv4q.Simulator` adds its identity, which has this prefix, to the tag of each result.
SIMULATOR_KEY, SIMULATOR_PREFIX = "simulator", "simulator cv4q "
_ESTIMATE_ADVICE = "PEC.estimate takes them in any order, since it has k."


@dataclass(frozen=True)
class InstanceTag:
    """What a circuit's metadata say about the instance that it runs."""

    instance: int  # its row in the k that `PEC.circuits` was given
    basis: str  # a letter per qubit
    row: str  # a hash of that row of k
    table: str  # a hash of the whole k
    call: int = 0  # how often its PEC had made circuits before; results saved up to release 1.2 lack this


_Group = dict[int, InstanceTag]  # by the result's place


def circuit_metadata(k: Integers, letters: str, call: int) -> Iterator[dict[str, dict[str, int | str]]]:
    """Yield the metadata of each row's circuit. They are plain JSON, as IBM's service requires."""
    rows = _row_hashes(k)
    table = _table_hash(rows)
    for instance, row in enumerate(rows):
        yield {KEY: asdict(InstanceTag(instance, letters.lower(), row, table, call))}


def instance_tag(written: object) -> InstanceTag | None:
    """Read what stood under `KEY` in a circuit's metadata. Return None if it is no instance's tag."""
    if not isinstance(written, Mapping) or not {"instance", "basis", "row", "table"} <= written.keys():
        return None
    instance, call = int(written["instance"]), int(written.get("call", 0))
    return InstanceTag(instance, written["basis"], written["row"], written["table"], call)


def simulator_in_tag(written: object) -> str:
    """Return the identity of the `cv4q.Simulator` that gave a result with this tag, or nothing."""
    return str(written.get(SIMULATOR_KEY, "")) if isinstance(written, Mapping) else ""


def order_as_made(tags: Sequence[InstanceTag | None]) -> list[int]:
    """Return the results' places in the order in which their circuits were made, without knowing k.

    The results of a whole call of `PEC.circuits` are sorted. Any other disorder is refused, since the tags
    do not say in which order the caller holds the rows of a subset, or those of several calls.
    """
    order = list(range(len(tags)))
    previous: dict[str, tuple[int, int]] = {}  # by basis, the call and the last place of the group before
    for group in _group_by_call(tags):
        _check_given_once(group)
        places = list(group)
        first = group[places[0]]
        previous_call, previous_place = previous.get(first.basis, (0, -1))
        if first.call < previous_call or places[0] < previous_place:
            raise ValueError(
                f"The results are out of order at results[{places[0]}]: their circuits were made in several "
                "calls of PEC.circuits, and they are not in the order of those calls. Put them in that "
                f"order. {_ESTIMATE_ADVICE}"
            )
        previous[first.basis] = first.call, places[-1]
        sorted_places = _places_by_instance(group)
        if sorted_places != places and not _has_all_rows([group[place] for place in sorted_places]):
            early, late = next((a, b) for a, b in pairwise(places) if group[a].instance > group[b].instance)
            raise ValueError(
                f"The results are out of order: results[{late}] is of instance {group[late].instance}, after "
                f"instance {group[early].instance}. They are only some of the instances, so their rows of k "
                f"may be in either order. Sort both by the instance's number. {_ESTIMATE_ADVICE}"
            )
        for place, source in zip(places, sorted_places, strict=True):
            order[place] = source
    return order


def order_by_rows(tags: Sequence[InstanceTag | None], k: Integers) -> list[int]:
    """Return the place of the result that was run with each row of k. There must be as many as rows.

    Equal rows are the same circuit, so any of their results may serve any of them. Each row still gets its
    own result wherever the tags tell which that is. A result without a tag keeps its place.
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

    waiting: dict[str, deque[int]] = defaultdict(deque)  # by a row's hash, the places of its results
    for group in _sort_groups(_group_by_call(tags), rows):
        for place in _places_by_instance(group):
            waiting[group[place].row].append(place)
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
    # Going backwards leaves each basis with the first place that has it.
    first_places = {tag.basis.upper(): place for place, tag in reversed(list(enumerate(tags))) if tag}
    for pauli in paulis:
        for letters, place in first_places.items():
            if not can_measure(letters, pauli):
                raise ValueError(
                    f"results[{place}] was measured in the basis {short_basis_name(letters)}, as its "
                    f"circuit's metadata say, and that cannot measure {sparse_label(pauli)}."
                )


def _group_by_call(tags: Sequence[InstanceTag | None]) -> list[_Group]:
    """Return a group of tags for each k and basis that `PEC.circuits` was given.

    Small parts of a larger k may be equal by chance. Their instances then repeat, and only then do the
    numbers of their calls tell them apart.
    """
    tagged = {place: tag for place, tag in enumerate(tags) if tag}
    counts = Counter((tag.table, tag.basis, tag.instance) for tag in tagged.values())
    repeated = {(table, basis) for (table, basis, _), count in counts.items() if count > 1}
    groups: dict[tuple[str, str, int], _Group] = defaultdict(dict)
    for place, tag in tagged.items():
        call = tag.call if (tag.table, tag.basis) in repeated else 0
        groups[tag.table, tag.basis, call][place] = tag
    return list(groups.values())


def _places_by_instance(group: _Group) -> list[int]:
    return sorted(group, key=lambda place: group[place].instance)


def _check_given_once(group: _Group) -> None:
    """Refuse two results of one instance, since they are not independent draws."""
    first_places: dict[int, int] = {}
    for place, tag in group.items():
        first = first_places.setdefault(tag.instance, place)
        if first != place:
            raise ValueError(
                f"results[{first}] and results[{place}] are both of instance {tag.instance}. Give each "
                "instance's result once. If it ran twice, add up its counts."
            )


def _has_all_rows(sorted_tags: Sequence[InstanceTag]) -> bool:
    """Return whether these tags, sorted by instance, cover every row of their k."""
    return _table_hash([tag.row for tag in sorted_tags]) == sorted_tags[0].table


def _sort_groups(groups: list[_Group], rows: list[str]) -> list[_Group]:
    """Sort groups by where their rows first follow one another among k's `rows`, and then by their calls."""
    if len(groups) < 2:
        return groups
    numbers_by_hash: dict[str, list[int]] = defaultdict(list)
    for number, row in enumerate(rows):
        numbers_by_hash[row].append(number)

    def position(group: _Group) -> tuple[int, int]:
        sorted_tags = [group[place] for place in _places_by_instance(group)]
        wanted = [tag.row for tag in sorted_tags]
        for start in numbers_by_hash[wanted[0]]:
            if rows[start : start + len(wanted)] == wanted:
                return start, sorted_tags[0].call
        return len(rows), sorted_tags[0].call

    return sorted(groups, key=position)


def _table_hash(rows: Sequence[str]) -> str:
    return _hash("".join(rows).encode())


def _row_hashes(k: Integers) -> list[str]:
    """Hash each row's length and the sites of its insertions. Stored results hold these hashes."""
    return [_hash(np.r_[len(row), np.flatnonzero(row)].astype("<i8").tobytes()) for row in k]


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
