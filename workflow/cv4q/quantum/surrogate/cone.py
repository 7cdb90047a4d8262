"""Which rotations and sites can matter to an observable, and which terms can reach the initial state."""

from dataclasses import dataclass

import numpy as np

from cv4q.quantum.bits import anticommute, as_integers, from_integers
from cv4q.quantum.program import Program, Sites
from cv4q.statistics.validation import Floats, Integers


@dataclass(frozen=True)
class Cone:
    """The part of a circuit that can change what some measurements give."""

    rotation_numbers: Integers  # [rotation] in the whole circuit
    rotations: Integers  # [rotation, word]
    angles: Floats  # [rotation]
    site_numbers: Integers  # [site] in the whole circuit
    sites: Integers  # [site, word]
    positions: Integers  # [site] how many of the cone's rotations come before it
    rates: Floats  # [site]


def light_cone(program: Program, sites: Sites, measured: Integers) -> Cone:
    """The light cone of the Paulis `measured[pauli, word]`, less the sites that are never drawn.

    Going backwards, any function of the measured Paulis is a sum of products of them and of the cone's
    later rotations. What commutes with all of those is outside the cone. Nothing is truncated here.
    """
    rotations, errors = program.rotations, sites.paulis
    words = rotations.shape[1]
    swapped = as_integers(np.roll(rotations, words // 2, axis=1))
    basis: list[int] = []  # generates the same products as everything in the cone so far
    times: list[int] = []

    def include(pauli: int, time: int) -> None:
        for other in basis:
            pauli = min(pauli, pauli ^ other)
        if pauli:
            basis.append(pauli)
            times.append(time)

    for pauli in as_integers(measured):
        include(pauli, len(rotations))
    inside = []
    for time, pauli in reversed(list(enumerate(as_integers(rotations)))):
        if any((swapped[time] & other).bit_count() & 1 for other in basis):
            inside.append(time)
            include(pauli, time)

    reached = np.zeros(len(errors), dtype=bool)
    ends = np.searchsorted(sites.positions, times, side="right")
    for generator, end in zip(from_integers(basis, words), ends, strict=True):
        reached[:end] |= anticommute(errors[:end], generator)
    kept, noisy = np.array(inside[::-1], dtype=np.int64), np.flatnonzero(reached & (sites.rates > 0))
    positions = np.searchsorted(kept, sites.positions[noisy])
    return Cone(
        kept, rotations[kept], program.angles[kept], noisy, errors[noisy], positions, sites.rates[noisy]
    )


def stabilizers(rotations: Integers, qubits: int) -> tuple[Integers, Integers]:
    """Products of Z that leave the state alone, [stabilizer, word], and for how many rotations each does.

    Until then, whatever the errors, a term that anticommutes with one has the expectation 0.
    """
    half = rotations.shape[1] // 2
    intact = [1 << qubit for qubit in range(qubits)]
    broken, times = [], []
    for time, x in enumerate(as_integers(rotations[:, :half])):
        if hit := [z for z in intact if (z & x).bit_count() & 1]:
            broken.append(hit[0])
            times.append(time)
            intact = [z ^ hit[0] if z in hit else z for z in intact if z != hit[0]]
    paulis = from_integers([z << 64 * half for z in broken + intact], 2 * half)
    return paulis, np.array(times + [len(rotations)] * len(intact), dtype=np.int64)
