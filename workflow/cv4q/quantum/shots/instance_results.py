"""Turns the results of the circuits from `PEC.circuits` into `Shots`, and checks them on the way.

These are the results that `PEC.estimate` and `cv4q.expectation_values` take. They have one *run*, a circuit
with its shots, for each instance; an instance is a row of k. They arrive as `ResultChunk`s of consecutive
runs, which may carry the *tags* of `tags.py` that say which instance each run is.

A result may have several classical registers, among which the final measurement must be found.
`QuantumCircuit(2, 2).measure_all()` leaves its first register unwritten. Joined with `meas`, that register
would read 0 and move every measured bit off its qubit.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import accumulate

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.paulis.bases import basis_letters, can_measure, short_basis_name
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.bits import INTEGER_QUBITS
from cv4q.quantum.shots.measurements import Block, Measurements, Shots
from cv4q.quantum.shots.result_chunks import REGISTER, ResultChunk, entry
from cv4q.quantum.shots.result_objects import ResultsLike, read_results
from cv4q.quantum.shots.tags import InstanceTag, check_basis, instance_tag, order_by_rows, simulator_in_tag

_REGISTER_ADVICE = (
    "Give the final measurement's register alone, such as pub.data.meas. If all registers together are the "
    "qubits, join them with pub.join_data(), or take the spaces out of the counts' keys."
)


def checked_measurements(
    results: Mapping[str, ResultsLike],
    calibration: "ResultsLike | None",
    k: Integers,
    observables: Sequence[PauliSum],
    qubits: int,
) -> Measurements:
    """Read each basis's results, and put the result of each row of `k[instance, site]` in its place."""
    if not isinstance(results, Mapping) or not results:
        raise ValueError("results must map each basis to what was measured in it, such as {'z': outcomes}.")
    terms = [pauli for observable in observables for pauli in observable.varying]
    by_basis: dict[str, Shots] = {}
    is_simulated = False
    for basis, result in results.items():
        letters = basis_letters(basis, qubits)
        paulis = [pauli for pauli in terms if can_measure(letters, pauli)]
        try:
            if letters in by_basis:
                raise ValueError("results names it twice.")
            chunks = final_measurement(read_results(result), qubits, paulis)
            shots, tags = shots_and_tags(chunks, qubits)
            is_simulated |= any(simulator_in_tag(chunk.tag) for chunk in chunks)
            _check_count(tags, k)
            check_basis(tags, paulis)
            by_basis[letters] = shots.in_order(order_by_rows(tags, k))
        except ValueError as error:
            raise ValueError(f"Basis {short_basis_name(letters)}: {error}") from None
    if calibration is None:
        return Measurements(by_basis, is_simulated=is_simulated)
    try:
        # A good readout of |0…0⟩ leaves whole registers at 0, so no term may object to such a register.
        chunks = final_measurement(read_results(calibration), qubits, paulis=[])
        calibration_shots, _ = shots_and_tags(chunks, qubits)
    except ValueError as error:
        raise ValueError(f"The calibration: {error}") from None
    return Measurements(by_basis, calibration_shots, is_simulated=is_simulated)


def _check_count(tags: Sequence[InstanceTag | None], k: Integers) -> None:
    if len(tags) == len(k):
        return
    message = f"there are results of {len(tags):,} instances, but k has {len(k):,}."
    if len(tags) > len(k) and not any(tags):
        message += (
            " If they are a batch's, they include its checks and its calibration, and are twirled: give the "
            "results to batch.add or batch.estimate."
        )
    raise ValueError(message)


def shots_and_tags(
    chunks: Sequence[ResultChunk], qubits: int | None
) -> tuple[Shots, list[InstanceTag | None]]:
    """Return the chunks' shots, with an instance for each run and bit i for qubit i, and each run's tag.

    If the number of `qubits` is not known, bits have their own width, and integer outcomes the widest.
    """
    if chunks[0].outcomes is not None:
        width = INTEGER_QUBITS if qubits is None else qubits
        outcomes = chunks[0].checked_outcomes(width)
        return Shots.of(outcomes, range(width)), [None] * len(outcomes)
    blocks: list[Block] = []
    tags: list[InstanceTag | None] = []
    for chunk in _sort_by_job(chunks):
        if entry(chunk.tag, "batch") and not chunk.has_flips:
            raise ValueError(
                f"{chunk.where} is of a batch's circuit, whose twirl inverted some bits before they were "
                "read. Only that batch can undo it: give the results to batch.add or batch.estimate."
            )
        bits, flips = chunk.measured_bits(qubits)
        blocks.append(Block(bits ^ flips if chunk.has_flips else bits, chunk.weights))
        width = blocks[0].outcomes.shape[2]
        if bits.shape[2] != width:
            raise ValueError(f"{chunk.where} has {bits.shape[2]} bits, but {chunks[0].where} has {width}.")
        tags += [instance_tag(chunk.tag)] * len(bits)
    if qubits not in (None, width):
        hint = chunks[0].register_hint(qubits)
        raise ValueError(f"The results have {width} bits, but there are {qubits} qubits.{hint}")
    return Shots(blocks, range(width)), tags


def _sort_by_job(chunks: Sequence[ResultChunk]) -> Sequence[ResultChunk]:
    """Sort a batch's results from IBM's Executor, which name their jobs. Other results keep their order."""
    jobs = [entry(chunk.tag, "job") for chunk in chunks]
    numbers = [job for job in jobs if isinstance(job, int)]
    if len(numbers) < len(chunks):
        return chunks
    order = sorted(range(len(chunks)), key=lambda place: numbers[place])
    return [chunks[place] for place in order]


def final_measurement(
    chunks: Sequence[ResultChunk], qubits: int | None, paulis: Iterable[Pauli]
) -> list[ResultChunk]:
    """Return the chunks with only the registers whose bits are the qubits, or refuse if that is ambiguous.

    Args:
        qubits: The number of qubits, if it is known.
        paulis: The terms that will be read. A register of zeros that lies after all their qubits is harmless.
    """
    last_qubit = max((qubit for pauli in paulis for qubit, _ in pauli), default=-1)
    # A layout is the name and size of each register.
    places_by_layout: dict[tuple[tuple[str, int], ...], list[int]] = {}
    for place, chunk in enumerate(chunks):
        sizes = chunk.register_sizes(None)
        if len(sizes) > 1:
            places_by_layout.setdefault(tuple(sizes.items()), []).append(place)
    narrowed = list(chunks)
    for layout, places in places_by_layout.items():
        name = _choose_register([chunks[place] for place in places], dict(layout), qubits, last_qubit)
        if name:
            for place in places:
                narrowed[place] = chunks[place].with_only_register(name)
    return narrowed


def _choose_register(
    chunks: Sequence[ResultChunk], sizes: Mapping[str, int], qubits: int | None, last_qubit: int
) -> str | None:
    """Return the one register to read, or None if all are to be joined. All chunks have these `sizes`."""
    if qubits is not None and sizes.get(REGISTER) == qubits:
        return REGISTER
    starts = dict(zip(sizes, accumulate(sizes.values(), initial=0), strict=False))
    is_ever_one = np.any([chunk.measured_bits(None)[0].any(axis=(0, 1)) for chunk in chunks], axis=0)
    written = {name for name, start in starts.items() if is_ever_one[start : start + sizes[name]].any()}
    if qubits not in (None, sum(sizes.values())):
        # If nothing ever read 1, all registers of the right size say the same.
        return next((name for name, size in sizes.items() if size == qubits and written <= {name}), None)
    if written == {REGISTER} or (qubits is None and REGISTER in sizes and not written):
        return REGISTER
    if qubits is None and starts.get(REGISTER, 0) > 0:
        raise ValueError(
            f"The results have the register {REGISTER} after others that were written too "
            f"({', '.join(sizes):.200}), so it is not clear which bit is qubit 0. {_REGISTER_ADVICE}"
        )
    if qubits is None and last_qubit >= sum(sizes[name] for name in written):
        return None  # the terms need more bits than were written, so they count all registers
    for name, start in starts.items():
        if written and name not in written and start <= last_qubit:
            raise ValueError(
                f"The register {name} reads 0 in every shot, so it may never have been written, and it is "
                f"not clear whether its bits are the qubits from {start} to {start + sizes[name] - 1}. "
                + _REGISTER_ADVICE
            )
    return None
