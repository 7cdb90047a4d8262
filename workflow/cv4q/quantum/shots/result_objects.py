"""Reads the many forms in which a device or a simulator returns its shots."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cv4q.arrays import Floats, real_array
from cv4q.quantum.paulis.bases import short_name
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.shots.measurements import Block, Shots, from_blocks, from_outcomes
from cv4q.quantum.shots.tags import Tag, tag_of

OUTCOME_BITS = 63


@dataclass(frozen=True)
class Results:
    """Either `outcomes` or `blocks` holds the shots."""

    outcomes: np.ndarray | None  # integers [instance, shot], which have no width of their own
    blocks: list[Block]
    tags: list[Tag | None]  # [instance]

    @property
    def width(self) -> int | None:
        return self.blocks[0][0].shape[2] if self.blocks else None

    def shots(self, qubits: int) -> Shots:
        if self.outcomes is None:
            if self.width != qubits:
                raise ValueError(f"The results have {self.width} bits, but there are {qubits} qubits.")
            return from_blocks(self.blocks)
        if qubits > OUTCOME_BITS:
            raise ValueError(
                f"Integer outcomes hold {OUTCOME_BITS} qubits, not {qubits}; pass bits or counts."
            )
        if int(self.outcomes.max()) >> qubits:
            instance, shot = np.unravel_index(self.outcomes.argmax(), self.outcomes.shape)
            raise ValueError(
                f"results[instance {instance}, shot {shot}] is {self.outcomes.max()}, which does not fit "
                f"{qubits} qubits."
            )
        return from_outcomes(self.outcomes, qubits)

    def check_basis(self, paulis: Iterable[Pauli]) -> None:
        """Refuse a term that some circuit, by its tag, did not measure."""
        bases = {tag.basis.upper(): place for place, tag in reversed(list(enumerate(self.tags))) if tag}
        for pauli in paulis:
            for letters, place in bases.items():
                if any(letters[qubit : qubit + 1] != letter for qubit, letter in pauli):
                    raise ValueError(
                        f"results[{place}] was measured in the basis {short_name(letters)}, as its circuit's "
                        f"metadata say, and that cannot measure {sparse_label(pauli)}."
                    )


def read_results(results: Any) -> Results:
    """`cv4q.expectation_values` lists the forms."""
    if hasattr(results, "join_data") or hasattr(results, "num_bits"):  # an instance per binding
        results = [results]
    elif hasattr(results, "__array__"):
        results = np.atleast_1d(results)
    elif isinstance(results, Mapping | str) or not isinstance(results, Iterable):
        raise ValueError(f"results must have an entry per instance; it cannot be a {type(results).__name__}.")
    else:
        results = list(results)
    if not len(results):
        raise ValueError("results holds no instances.")
    if (outcomes := _integer_outcomes(results)) is not None:
        return Results(outcomes, [], [None] * len(outcomes))
    if isinstance(results, np.ndarray) and results.dtype == bool and results.ndim == 3 and results.size:
        return Results(None, [(results, None)], [None] * len(results))

    blocks = [_bit_table(result, entry) for entry, result in enumerate(results)]
    tags: list[Tag | None] = []
    for entry, (result, (bits, _)) in enumerate(zip(results, blocks, strict=True)):
        if bits.shape[2] != (width := blocks[0][0].shape[2]):
            raise ValueError(f"results[{entry}] has {bits.shape[2]} bits, but results[0] has {width}.")
        tags += [tag_of(result)] * len(bits)
    return Results(None, blocks, tags)


def unpacked(bit_array: Any) -> np.ndarray:
    """A `BitArray` as booleans, [..., shot, bit]."""
    bits = np.unpackbits(bit_array.array[..., ::-1], axis=-1, count=bit_array.num_bits, bitorder="little")
    return bits.view(bool)


def _integer_outcomes(results: Any) -> np.ndarray | None:
    """The table [instance, shot], if that is the form of the results."""
    if np.ma.is_masked(results):
        raise ValueError("results has masked entries; every shot needs an outcome.")
    first = results[0]
    if isinstance(first, Mapping) or hasattr(first, "num_bits") or hasattr(first, "join_data"):
        return None
    if isinstance(first, list | tuple | np.ndarray) and np.ndim(first[:1]) > 1:
        return None
    try:
        outcomes = np.asarray(results)
    except ValueError:
        raise ValueError(
            "The instances differ in their numbers of shots; pass counts, not outcomes."
        ) from None
    if outcomes.ndim != 2 or outcomes.dtype.kind not in "iu" or not outcomes.size:
        raise ValueError(
            "Outcomes must be integers [instance, shot], or booleans [instance, shot, qubit]; these are "
            f"{outcomes.dtype} of shape {outcomes.shape}."
        )
    if outcomes.min() < 0:
        instance, shot = np.argwhere(outcomes < 0)[0]
        raise ValueError(
            f"results[instance {instance}, shot {shot}] is {outcomes[instance, shot]}, but an outcome is an "
            "integer from 0, whose bit i is 1 where qubit i read −1."
        )
    return outcomes


def _bit_table(result: Any, entry: int) -> Block:
    """One entry's bits [instance, row, qubit], and the rows' weights if they are not single shots."""
    if hasattr(result, "join_data"):
        result = result.join_data()
    if isinstance(result, Mapping):
        return counted_bits(result, f"results[{entry}]")
    if hasattr(result, "num_bits"):
        if result.ndim > 1:
            raise ValueError(
                f"results[{entry}] is a BitArray of shape {result.shape}. Select the one axis of instances."
            )
        bits = unpacked(result)
    else:
        try:
            bits = np.asarray(result)
        except ValueError:
            raise ValueError(f"The shots of results[{entry}] differ in their numbers of bits.") from None
        if bits.ndim != 2 or (bits.dtype != bool and not np.isin(bits, (0, 1)).all()):
            raise ValueError(f"results[{entry}] is not counts, a BitArray or bits [shot, qubit] of 0 and 1.")
    if not bits.size:
        raise ValueError(f"results[{entry}] holds no shots.")
    return bits.astype(bool, copy=False).reshape(-1, *bits.shape[-2:]), None


def counted_bits(counts: Mapping[Any, Any], where: str) -> tuple[np.ndarray, Floats]:
    # Weights may be negative, as in a quasi-distribution after readout mitigation.
    weights = real_array(list(counts.values()), f"The counts of {where}", ("key",))
    if weights.sum() <= 0:
        raise ValueError(f"{where} holds no shots.")
    keys = [key.replace(" ", "") if isinstance(key, str) else "" for key in counts]
    for key, original in zip(keys, counts, strict=True):
        if not key or key.strip("01") or len(key) != len(keys[0]):
            raise ValueError(
                f"The counts of {where} need bit strings of one length as keys, such as '0110', "
                f"not {original!r}."
            )
    characters = np.frombuffer("".join(keys).encode(), dtype=np.uint8).reshape(1, len(keys), -1)
    return characters[..., ::-1] == ord("1"), weights
