"""The one reader of results, in the many forms in which a device or a simulator returns them.

The forms are told apart by their attributes, so that reading imports none of the libraries that make them.
"""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from numbers import Number
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Integers
from cv4q.opening import FilePath
from cv4q.quantum.shots.bits import checked_bits, from_bit_array
from cv4q.quantum.shots.result_chunks import (
    REGISTER,
    Counts,
    Registers,
    ResultChunk,
    entry,
    from_counts,
    from_executor,
    from_pub,
)
from cv4q.quantum.shots.result_files import read_result_file
from cv4q.quantum.shots.tags import KEY

if TYPE_CHECKING:
    from qiskit.primitives import BitArray, PubResult
    from qiskit.result import Result

# A sampler's whole result and the Executor's are iterables of these.
ResultsLike: TypeAlias = (
    "ArrayLike | BitArray | PubResult | Result | Registers | FilePath | Iterable[ResultsLike | Counts]"
)

_FORMS = (
    "Give what job.result() returned; counts, bits or integer outcomes, with an entry per instance or "
    "circuit; the path of a file with counts or a job's result; or a list of such pieces."
)


def read_results(results: ResultsLike) -> list[ResultChunk]:
    """At least one piece. `cv4q.expectation_values` lists the forms."""
    listed = _listed(results)
    if isinstance(listed, list | np.ndarray) and 0 < _depth(listed) <= 2:
        return [ResultChunk("results", {}, outcomes=_integer_outcomes(listed))]
    if not (chunks := list(_pieces(listed, "results"))):
        raise ValueError(f"The results are empty, and hold no instances. {_FORMS}")
    return chunks


def _pieces(result: Any, where: str) -> Iterator[ResultChunk]:
    if isinstance(result, str | os.PathLike):
        yield from read_result_file(result)
    elif hasattr(result, "passthrough_data"):
        yield from from_executor(result, result.passthrough_data, where)
    elif _is_pub_result(result):
        registers = {
            name: from_bit_array(array, f"{where}.data.{name}")
            for name, array in result.data.items()
            if hasattr(array, "num_bits") or name == REGISTER
        }
        if not registers:
            raise ValueError(
                f"{where} holds no bits, only {list(result.data)}. Give the result of a sampler that takes "
                "shots."
            )
        yield from_pub(registers, result.metadata, where)
    elif hasattr(result, "quasi_dists"):
        raise ValueError(f"{where} holds no shots, but the probabilities of a SamplerV1. Use a SamplerV2.")
    elif hasattr(result, "get_counts") and hasattr(result, "results"):  # of `backend.run`
        yield from (
            _experiment(result, number, f"{where}[{number}]") for number in range(len(result.results))
        )
    elif hasattr(result, "num_bits"):
        yield from_pub({REGISTER: from_bit_array(result, where)}, None, where)
    elif isinstance(result, Mapping) and REGISTER in result:
        yield ResultChunk(where, result)
    elif isinstance(result, np.ndarray) and result.ndim > 2:
        yield ResultChunk(where, {REGISTER: result})
    elif isinstance(result, list | np.ndarray) and 0 < _depth(result) <= 2:  # one run
        yield ResultChunk(where, {REGISTER: checked_bits(result, where, ("shots", "bits"))[None]})
    elif isinstance(result, list):
        for number, part in enumerate(result):
            if isinstance(part, Mapping) and REGISTER not in part:
                yield from_counts(part, f"{where}[{number}]")
            else:
                yield from _pieces(_listed(part), f"{where}[{number}]")
    else:
        raise ValueError(f"{where} cannot be a {type(result).__name__}. {_FORMS}")


def _is_pub_result(result: object) -> bool:
    """Braket's sampler returns the base class, which lacks the methods of a `SamplerPubResult`."""
    return hasattr(result, "metadata") and hasattr(getattr(result, "data", None), "items")


def _experiment(result: "Result", number: int, where: str) -> ResultChunk:
    experiment = result.results[number]
    if experiment is None or not experiment.success:  # Braket has None for a task that failed
        raise ValueError(f"{where} holds no shots, since its circuit failed or was cancelled.")
    if getattr(experiment.data, "counts", None) is None:
        raise ValueError(
            f"{where} holds no shots, since it has no counts. Measure the qubits, and have the backend "
            "return bits, not probabilities, a state or raw signals."
        )
    header, counts = getattr(experiment, "header", None), result.get_counts(number)
    # Braket's results have no header. Their memory is always in Qiskit's order of bits, in binary or in
    # hexadecimal, while the counts of a program set are passed on in Braket's own.
    if not header and counts and (memory := getattr(experiment.data, "memory", None)):
        width = max(map(len, counts))
        counts = Counter(f"{int(shot, 16):0{width}b}" if shot[:2] == "0x" else shot for shot in memory)
    registers = entry(header, "creg_sizes")
    names = [name for name, _ in registers] if isinstance(registers, list) else []
    return from_counts(counts, where, entry(header, "metadata", KEY), names)


def _listed(result: object) -> object:
    """Numbers as an array, and any other plain collection as a list."""
    if np.ma.is_masked(result):
        raise ValueError("results has masked entries; every shot needs an outcome.")
    if hasattr(result, "passthrough_data") or hasattr(result, "num_bits") or _is_pub_result(result):
        return result
    if hasattr(result, "__array__"):
        array = np.atleast_1d(np.asarray(result))
        return list(array) if array.dtype.kind in "OU" or not len(array) else array
    is_collection = isinstance(result, Iterable) and not isinstance(result, Mapping | str | bytes)
    return list(result) if is_collection else result  # type: ignore[call-overload]


def _depth(result: object) -> int:
    """The number of axes of an array or of nested lists of numbers, by their first entry; otherwise 0."""
    if isinstance(result, np.ndarray) and result.dtype.kind not in "OU":
        return result.ndim
    if not isinstance(result, list | tuple | np.ndarray) or not len(result):
        return 0
    if isinstance(first := result[0], Number | np.bool):
        return 1
    inside = _depth(np.asarray(first) if hasattr(first, "__array__") or isinstance(first, range) else first)
    return inside and inside + 1


def _integer_outcomes(table: ArrayLike) -> Integers:
    try:
        outcomes = np.asarray(table)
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
