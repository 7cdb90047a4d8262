"""The record of a propagation's mixes, and the compiled loops that cut it down to those that matter.

A *mix* turns the Pauli terms in two *slots* into each other. If one slot was empty, its new term is the
other's *child*. An *end* is a term that is left at the start of the circuit. `choosing.py` writes the record.
"""

from typing import NamedTuple

from cv4q.quantum.surrogate.slot_sets import Pointer, inlined, shifted


class Record(NamedTuple):
    """The mixes so far. A *place* is twice a mix's number for its first slot, and one more for its second."""

    mixes: Pointer  # [mix, (slot, slot, rotation)] in the order in which a positive sine moves value
    noiseless: Pointer  # [place] the factor that was pending, without noise; 0 if the slot was empty
    whole: Pointer  # [place] with all the noise
    remaining: Pointer  # [place] with the noise that PEC leaves
    noises: int  # how many of those three are recorded


@inlined
def prune(
    record: Record, recorded: int, next_places: Pointer, rotation_cosines: Pointer, marks: Pointer
) -> int:
    """Move the mixes that matter to the end of the record, and return the number of the first.

    Going backwards, `next_places[slot]` is where its content is used next, or −1 if that never reaches an
    end. A mix whose child never does is only a factor on its parent, and joins that one's next use.
    The slots of the mixes that stay get 0 in `marks`.
    """
    mixes, dampings, first = record.mixes, record.noiseless, recorded
    for mix in range(recorded - 1, -1, -1):
        a, b, rotation = mixes[3 * mix], mixes[3 * mix + 1], mixes[3 * mix + 2]
        if (next_places[a] < 0) & (next_places[b] < 0):
            continue
        a_is_child, b_is_child = dampings[2 * mix] == 0, dampings[2 * mix + 1] == 0
        if (a_is_child & (next_places[a] < 0)) | (b_is_child & (next_places[b] < 0)):
            place, later = 2 * mix + a_is_child, max(next_places[a], next_places[b])
            for noise in range(record.noises):
                row = _dampings(record, noise)
                row[later] *= rotation_cosines[rotation] * row[place]
            continue
        first -= 1
        marks[a] = marks[b] = 0
        mixes[3 * first], mixes[3 * first + 1], mixes[3 * first + 2] = a, b, rotation
        for noise in range(record.noises):
            row = _dampings(record, noise)
            row[2 * first], row[2 * first + 1] = row[2 * mix], row[2 * mix + 1]
        next_places[a] = -1 if a_is_child else 2 * first
        next_places[b] = -1 if b_is_child else 2 * first + 1
    return first


@inlined
def renumber(record: Record, first: int, stop: int, ends: int, new_slots: Pointer, slot_count: int) -> None:
    """Number the marked slots from 0 in their order, and move the mixes from `first` on to the start."""
    used = 0
    for slot in range(slot_count):
        if new_slots[slot] == 0:
            new_slots[slot] = used
            used += 1
    for mix in range(stop - first):
        old, new = shifted(record.mixes, 3 * (first + mix)), shifted(record.mixes, 3 * mix)
        new[0], new[1], new[2] = new_slots[old[0]], new_slots[old[1]], old[2]
    for noise in range(record.noises):
        row = _dampings(record, noise)
        for place in range(2 * (stop - first) + ends):
            row[place] = row[2 * first + place]


@inlined
def _dampings(record: Record, noise: int) -> Pointer:
    if noise == 0:
        return record.noiseless
    return record.whole if noise == 1 else record.remaining
