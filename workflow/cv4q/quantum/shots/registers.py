"""Finds the final measurement among the several classical registers that a result may have.

`QuantumCircuit(2, 2).measure_all()` leaves its first register unwritten. Joined with `meas`, that register
would read 0 and move every measured bit off its qubit.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate

import numpy as np

from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.shots.result_chunks import REGISTER, ResultChunk

_WAY_ON = (
    "Give the final measurement's register alone, such as pub.data.meas. If all registers together are the "
    "qubits, join them with pub.join_data(), or take the spaces out of the counts' keys."
)


def final_measurement(
    chunks: Sequence[ResultChunk], qubits: int | None, paulis: Iterable[Pauli]
) -> list[ResultChunk]:
    """Return the pieces with only the registers whose bits are the qubits, or refuse if that is ambiguous.

    Args:
        qubits: Their number, if it is known.
        paulis: The terms that will be read. A register of zeros after all their qubits is let pass.
    """
    last_qubit = max((qubit for pauli in paulis for qubit, _ in pauli), default=-1)
    places_by_layout: dict[tuple[tuple[str, int], ...], list[int]] = {}
    for place, chunk in enumerate(chunks):
        if len(sizes := chunk.measured_registers(None)) > 1:
            places_by_layout.setdefault(tuple(sizes.items()), []).append(place)
    narrowed = list(chunks)
    for layout, places in places_by_layout.items():
        if name := _chosen_register([chunks[place] for place in places], dict(layout), qubits, last_qubit):
            for place in places:
                narrowed[place] = chunks[place].with_register_alone(name)
    return narrowed


def _chosen_register(
    chunks: Sequence[ResultChunk], sizes: Mapping[str, int], qubits: int | None, last_qubit: int
) -> str | None:
    """Return the register to read of pieces that all have these, or None if all are to be joined."""
    if qubits is not None and sizes.get(REGISTER) == qubits:
        return REGISTER
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    is_ever_one = np.any([chunk.measured(None)[0].any(axis=(0, 1)) for chunk in chunks], axis=0)
    written = {name for name, start in starts.items() if is_ever_one[start : start + sizes[name]].any()}
    if qubits not in (None, sum(sizes.values())):
        # If nothing ever read 1, all registers of the right size say the same.
        return next((name for name, size in sizes.items() if size == qubits and written <= {name}), None)
    if written == {REGISTER} or (qubits is None and REGISTER in sizes and not written):
        return REGISTER
    if qubits is None and starts.get(REGISTER, 0) > 0:
        raise ValueError(
            f"The results have the register {REGISTER} after others that were written too "
            f"({', '.join(sizes):.200}), so it is not clear which bit is qubit 0. {_WAY_ON}"
        )
    if qubits is None and last_qubit >= sum(sizes[name] for name in written):
        return None  # the terms need more bits than those, so they count all registers
    for name, start in starts.items():
        if written and name not in written and start <= last_qubit:
            raise ValueError(
                f"The register {name} reads 0 in every shot, so it may never have been written, and it is "
                f"not clear whether its bits are the qubits from {start} to {start + sizes[name] - 1}. "
                + _WAY_ON
            )
    return None
