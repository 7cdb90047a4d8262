"""Where a map puts each qubit. A circuit tells only which qubits are coupled."""

import math
from collections.abc import Iterable

import numpy as np

from cv4q.statistics.validation import Floats

Edge = tuple[int, int]
Neighbours = dict[int, list[int]]

_LONGEST_ROW = 12  # of a chain that is not folded


def neighbours_of(qubits: Iterable[int], edges: Iterable[Edge]) -> Neighbours:
    found: dict[int, set[int]] = {qubit: set() for qubit in sorted(qubits)}
    for a, b in edges:
        found[a].add(b)
        found[b].add(a)
    return {qubit: sorted(others) for qubit, others in found.items()}


def distances(neighbours: Neighbours, start: int) -> dict[int, int]:
    """From one qubit to all that it is connected to, the nearest first."""
    found, waiting = {start: 0}, [start]
    for qubit in waiting:
        for other in neighbours[qubit]:
            if other not in found:
                found[other] = found[qubit] + 1
                waiting.append(other)
    return found


def positions(neighbours: Neighbours) -> dict[int, Floats]:
    """Each qubit's (x, y), with y downwards and coupled qubits about 1 apart. Unconnected parts fill rows."""
    parts, seen = [], set[int]()
    for qubit in neighbours:
        if qubit not in seen:
            members = list(distances(neighbours, qubit))
            seen.update(members)
            places = _part({member: neighbours[member] for member in members})
            parts.append((members, places - places.min(axis=0)))
    sizes = [places.max(axis=0) + 1 for _, places in parts]
    width = max(_LONGEST_ROW, math.sqrt(sum(size.prod() for size in sizes)), *(size[0] for size in sizes))
    placed, x, y, below = dict[int, Floats](), 0.0, 0.0, 0.0
    for (members, places), size in zip(parts, sizes, strict=True):
        if x + size[0] > width:
            x, y = 0.0, below
        placed |= zip(members, places + np.array([x, y]), strict=True)
        x, below = x + size[0], max(below, y + size[1])
    return placed


def _part(neighbours: Neighbours) -> Floats:
    """[qubit, 2] for one connected part, whose qubits come in the order of a breadth-first search."""
    grid = _grid(neighbours)
    ends = [qubit for qubit, others in neighbours.items() if len(others) < 2]
    is_chain = bool(ends) and max(map(len, neighbours.values())) <= 2
    if is_chain and (grid is None or np.ptp(grid, axis=0).min() == 0):
        return _folded(neighbours, min(ends))
    return _relaxed(neighbours) if grid is None else grid


def _grid(neighbours: Neighbours) -> Floats | None:
    """A lattice that is numbered row by row, as IBM's heavy-hex and square ones are, also with gaps.

    Coupled qubits with consecutive numbers lie in one row, and of any others the higher is in the next row.
    """
    places = {next(iter(neighbours)): 0j}
    for qubit, others in neighbours.items():
        for other in others:
            place = places[qubit] + (1 if abs(other - qubit) == 1 else 1j) * (1 if other > qubit else -1)
            if places.setdefault(other, place) != place:
                return None
    if len(set(places.values())) < len(places):
        return None
    return np.array([(places[qubit].real, places[qubit].imag) for qubit in neighbours])


def _folded(neighbours: Neighbours, end: int) -> Floats:
    """A chain, back and forth."""
    along = distances(neighbours, end)
    length = max(_LONGEST_ROW, math.ceil(math.sqrt(1.5 * len(along))))
    row, column = np.divmod([along[qubit] for qubit in neighbours], length)
    return np.stack([np.where(row % 2, length - 1 - column, column), 1.5 * row], axis=1)


def _relaxed(neighbours: Neighbours) -> Floats:
    """Any graph: classical scaling of its distances, then stress majorization (SMACOF)."""
    apart = np.array([[own[q] for q in neighbours] for own in (distances(neighbours, q) for q in neighbours)])
    centred = apart**2 - (apart**2).mean(axis=0)
    values, vectors = np.linalg.eigh(centred.mean(axis=1, keepdims=True) - centred)
    places = (vectors[:, -2:] * np.sqrt(np.abs(values[-2:]) / 2)) @ [1j, 1]
    # Qubits with the same neighbours start in the same place, and would never part.
    places = places + 0.1 * np.exp(1j * np.arange(len(places)))
    for _ in range(30):
        offsets = places[:, None] - places
        places = (apart * offsets / np.maximum(np.abs(offsets), 1e-9)).mean(axis=1)
    return np.stack([places.real, places.imag], axis=1)
