"""Checks the results that `PEC.estimate` takes, which are sorted by basis, against k and the observables."""

from collections.abc import Mapping, Sequence

from cv4q.arrays import Integers
from cv4q.quantum.paulis.bases import measures, short_name
from cv4q.quantum.paulis.labels import basis_letters
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.measurements import Block, Measurements, Shots
from cv4q.quantum.shots.registers import final_measurement
from cv4q.quantum.shots.result_chunks import ResultChunk, entry
from cv4q.quantum.shots.result_objects import ResultsLike, read_results
from cv4q.quantum.shots.tags import InstanceTag, check_basis, instance_tag, order_by_rows


def checked_measurements(
    results: Mapping[str, ResultsLike],
    calibration: "ResultsLike | None",
    k: Integers,
    observables: Sequence[PauliSum],
    qubits: int,
) -> Measurements:
    """Read each basis's results, with the result of each row of k in that row's place."""
    if not isinstance(results, Mapping) or not results:
        raise ValueError("results must map each basis to what was measured in it, such as {'z': outcomes}.")
    by_basis: dict[str, Shots] = {}
    for basis, result in results.items():
        letters = basis_letters(basis, qubits)
        paulis = [
            pauli for observable in observables for pauli in observable.varying if measures(letters, pauli)
        ]
        try:
            if letters in by_basis:
                raise ValueError("results names it twice.")
            shots, tags = tagged_shots(final_measurement(read_results(result), qubits, paulis), qubits)
            _check_count(tags, k)
            check_basis(tags, paulis)
            by_basis[letters] = shots.reordered(order_by_rows(tags, k))
        except ValueError as error:
            raise ValueError(f"Basis {short_name(letters)}: {error}") from None
    if calibration is None:
        return Measurements(by_basis)
    try:
        # A good readout of |0…0⟩ leaves whole registers at 0, so no term may object to that.
        zeros, _ = tagged_shots(final_measurement(read_results(calibration), qubits, []), qubits)
    except ValueError as error:
        raise ValueError(f"The calibration: {error}") from None
    return Measurements(by_basis, zeros)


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


def tagged_shots(chunks: Sequence[ResultChunk], qubits: int | None) -> tuple[Shots, list[InstanceTag | None]]:
    """With an instance for each run, in which bit i is qubit i. Only integer outcomes need `qubits`."""
    if chunks[0].outcomes is not None:
        assert qubits is not None
        outcomes = chunks[0].fitting_outcomes(qubits)
        return Shots.of(outcomes, range(qubits)), [None] * len(outcomes)
    blocks: list[Block] = []
    tags: list[InstanceTag | None] = []
    for chunk in _in_order_of_jobs(chunks):
        if entry(chunk.tag, "batch") and not chunk.has_flips:
            raise ValueError(
                f"{chunk.where} is of a batch's circuit, whose twirl inverted some bits before they were "
                "read. Only that batch can undo it: give the results to batch.add or batch.estimate."
            )
        bits, flips = chunk.measured(qubits)
        blocks.append(Block(bits ^ flips if chunk.has_flips else bits, chunk.weights))
        if bits.shape[2] != (width := blocks[0].outcomes.shape[2]):
            raise ValueError(f"{chunk.where} has {bits.shape[2]} bits, but {chunks[0].where} has {width}.")
        tags += [instance_tag(chunk.tag)] * len(bits)
    if qubits not in (None, width):
        hint = chunks[0].register_hint(qubits)
        raise ValueError(f"The results have {width} bits, but there are {qubits} qubits.{hint}")
    return Shots(blocks, range(width)), tags


def _in_order_of_jobs(chunks: Sequence[ResultChunk]) -> Sequence[ResultChunk]:
    """Sort a batch's results from IBM's Executor, which bring their own flips. Others keep their order."""
    jobs = [entry(chunk.tag, "job") for chunk in chunks]
    numbers = [job for job in jobs if isinstance(job, int)]
    if len(numbers) < len(chunks):
        return chunks
    return [chunks[place] for place in sorted(range(len(chunks)), key=numbers.__getitem__)]
