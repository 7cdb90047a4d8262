"""Checks the results that `PEC.estimate` takes, which are sorted by basis, against k and the observables."""

from collections.abc import Mapping, Sequence

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.paulis.bases import measures, short_name
from cv4q.quantum.paulis.labels import basis_letters
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.measurements import Block, Measurements, Shots
from cv4q.quantum.shots.pieces import Piece, entry
from cv4q.quantum.shots.result_objects import ResultsLike, read_results
from cv4q.quantum.shots.tags import InstanceTag, check_basis, check_rows, instance_tag
from cv4q.statistics.doubts import Doubt, DoubtKind


def checked_measurements(
    results: Mapping[str, ResultsLike],
    calibration: "ResultsLike | None",
    k: Integers,
    observables: Sequence[PauliSum],
    qubits: int,
) -> tuple[Measurements, list[Doubt]]:
    if not isinstance(results, Mapping) or not results:
        raise ValueError("results must map each basis to what was measured in it, such as {'z': outcomes}.")
    by_basis: dict[str, Shots] = {}
    doubts: list[Doubt] = []
    for basis, result in results.items():
        letters = basis_letters(basis, qubits)
        try:
            if letters in by_basis:
                raise ValueError("results names it twice.")
            by_basis[letters], tags = tagged_shots(pieces := read_results(result), qubits)
            doubts += register_doubts(pieces, qubits, observables)
            if len(tags) != len(k):
                raise ValueError(f"there are results of {len(tags):,} instances, but k has {len(k):,}.")
            check_rows(tags, k)
            check_basis(tags, (pauli for o in observables for pauli in o.varying if measures(letters, pauli)))
        except ValueError as error:
            raise ValueError(f"Basis {short_name(letters)}: {error}") from None
    try:
        zeros = None if calibration is None else tagged_shots(read_results(calibration), qubits)[0]
    except ValueError as error:
        raise ValueError(f"The calibration: {error}") from None
    return Measurements(by_basis, zeros), doubts


def tagged_shots(pieces: Sequence[Piece], qubits: int | None) -> tuple[Shots, list[InstanceTag | None]]:
    """With an instance for each run, in which bit i is qubit i. Only integer outcomes need `qubits`."""
    if pieces[0].outcomes is not None:
        assert qubits is not None
        outcomes = pieces[0].fitting_outcomes(qubits)
        return Shots.of(outcomes, range(qubits)), [None] * len(outcomes)
    blocks: list[Block] = []
    tags: list[InstanceTag | None] = []
    for piece in pieces:
        if entry(piece.tag, "batch") and not piece.has_flips:
            raise ValueError(
                f"{piece.where} is of a batch's circuit, whose twirl inverted some bits before they were "
                "read. Only that batch can undo it: give the results to batch.add or batch.estimate."
            )
        bits, flips = piece.measured(qubits)
        blocks.append(Block(bits ^ flips if piece.has_flips else bits, piece.weights))
        if bits.shape[2] != (width := blocks[0].outcomes.shape[2]):
            raise ValueError(f"{piece.where} has {bits.shape[2]} bits, but {pieces[0].where} has {width}.")
        tags += [instance_tag(piece.tag)] * len(bits)
    if qubits not in (None, width):
        hint = pieces[0].register_hint(qubits)
        raise ValueError(f"The results have {width} bits, but there are {qubits} qubits.{hint}")
    return Shots(blocks, range(width)), tags


def register_doubts(
    pieces: Sequence[Piece], qubits: int | None, observables: Sequence[PauliSum]
) -> list[Doubt]:
    """A register that nothing was measured into reads 0, and moves the bits of those that come after it."""
    sizes = pieces[0].measured_registers(qubits)
    if len(sizes) < 2:
        return []
    is_ever_one = np.any([piece.measured(qubits)[0].any(axis=(0, 1)) for piece in pieces], axis=0)
    last = max((qubit for o in observables for pauli in o.varying for qubit, _ in pauli), default=-1)
    start = 0
    for name, size in sizes.items():
        if start <= last and is_ever_one.any() and not is_ever_one[start : start + size].any():
            finding = (
                f"The register {name} reads 0 in every shot, so it may never have been written. Its bits "
                f"count all the same, as the qubits from {start} to {start + size - 1}."
            )
            remedy = (
                "If it is unused, give the measured register alone, such as pub.data.meas, or measure with "
                "measure_all(add_bits=False)."
            )
            return [Doubt(DoubtKind.UNWRITTEN_REGISTER, finding, remedy)]
        start += size
    return []
