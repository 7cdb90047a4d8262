"""Reads results into `ResultChunk`s, from the many forms in which a device or a simulator returns them.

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

# A sampler's whole result, and that of IBM's Executor, are among the iterables.
ResultsLike: TypeAlias = (
    "ArrayLike | BitArray | PubResult | Result | Registers | FilePath | Iterable[ResultsLike | Counts]"
)

_FORMS = (
    "Give what job.result() returned; counts, bits or integer outcomes, with an entry per instance or "
    "circuit; the path of a file with counts or a job's result; or a list of such pieces."
)


def read_results(results: ResultsLike) -> list[ResultChunk]:
    """Read results, in any form that `cv4q.expectation_values` lists, into at least one chunk."""
    normalized = _as_array_or_list(results)
    if isinstance(normalized, list | np.ndarray) and 0 < _count_axes(normalized) <= 2:
        return [ResultChunk("results", {}, outcomes=_integer_outcomes(normalized))]
    chunks = list(_read_chunks(normalized, "results"))
    if not chunks:
        raise ValueError(f"The results are empty, and hold no instances. {_FORMS}")
    return chunks


def _read_chunks(result: Any, where: str) -> Iterator[ResultChunk]:
    """Yield the chunks of one result, or of a nested list of them. `where` names it in messages."""
    if isinstance(result, str | os.PathLike):
        yield from read_result_file(result)
    elif hasattr(result, "passthrough_data"):  # a result of IBM's Executor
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
    elif hasattr(result, "get_counts") and hasattr(result, "results"):  # a result of `backend.run`
        for number in range(len(result.results)):
            yield _read_experiment(result, number, f"{where}[{number}]")
    elif hasattr(result, "num_bits"):  # a `BitArray`
        yield from_pub({REGISTER: from_bit_array(result, where)}, None, where)
    elif isinstance(result, Mapping) and REGISTER in result:
        yield ResultChunk(where, result)
    elif isinstance(result, np.ndarray) and result.ndim > 2:
        yield ResultChunk(where, {REGISTER: result})
    elif isinstance(result, list | np.ndarray) and 0 < _count_axes(result) <= 2:  # one run
        yield ResultChunk(where, {REGISTER: checked_bits(result, where, ("shots", "bits"))[None]})
    elif isinstance(result, list):
        for number, part in enumerate(result):
            if isinstance(part, Mapping) and REGISTER not in part:
                yield from_counts(part, f"{where}[{number}]")
            else:
                yield from _read_chunks(_as_array_or_list(part), f"{where}[{number}]")
    else:
        raise ValueError(f"{where} cannot be a {type(result).__name__}. {_FORMS}")


def _is_pub_result(result: object) -> bool:
    """Return whether this is a sampler's result for one PUB.

    Braket's sampler returns the base class, which lacks the methods of a `SamplerPubResult`.
    """
    return hasattr(result, "metadata") and hasattr(getattr(result, "data", None), "items")


def _read_experiment(result: "Result", number: int, where: str) -> ResultChunk:
    """Read one circuit's counts from a result of `backend.run`."""
    experiment = result.results[number]
    if experiment is None or not experiment.success:  # Braket has None for a task that failed
        raise ValueError(f"{where} holds no shots, since its circuit failed or was cancelled.")
    if getattr(experiment.data, "counts", None) is None:
        raise ValueError(
            f"{where} holds no shots, since it has no counts. Measure the qubits, and have the backend "
            "return bits, not probabilities, a state or raw signals."
        )
    header = getattr(experiment, "header", None)
    counts = result.get_counts(number)
    memory = getattr(experiment.data, "memory", None)
    # Braket's results have no header. Their memory is always in Qiskit's order of bits, in binary or in
    # hexadecimal, while the counts of a program set are passed on in Braket's own.
    if not header and counts and memory:
        width = max(map(len, counts))
        counts = Counter(f"{int(shot, 16):0{width}b}" if shot[:2] == "0x" else shot for shot in memory)
    registers = entry(header, "creg_sizes")
    names = [name for name, _ in registers] if isinstance(registers, list) else []
    return from_counts(counts, where, entry(header, "metadata", KEY), names)


def _as_array_or_list(result: object) -> object:
    """Return numbers as an array and any other plain collection as a list. Leave result objects alone."""
    if np.ma.is_masked(result):
        raise ValueError("results has masked entries; every shot needs an outcome.")
    if hasattr(result, "passthrough_data") or hasattr(result, "num_bits") or _is_pub_result(result):
        return result
    if hasattr(result, "__array__"):
        array = np.atleast_1d(np.asarray(result))
        return list(array) if array.dtype.kind in "OU" or not len(array) else array
    if isinstance(result, Iterable) and not isinstance(result, Mapping | str | bytes):
        return list(result)
    return result


def _count_axes(result: object) -> int:
    """Count the axes of an array, or of nested lists of numbers by their first entry. Others have 0."""
    if isinstance(result, np.ndarray) and result.dtype.kind not in "OU":
        return result.ndim
    if not isinstance(result, list | tuple | np.ndarray) or not len(result):
        return 0
    first = result[0]
    if isinstance(first, Number | np.bool):
        return 1
    if hasattr(first, "__array__") or isinstance(first, range):
        first = np.asarray(first)
    inner_axes = _count_axes(first)
    return inner_axes + 1 if inner_axes else 0


def _integer_outcomes(table: ArrayLike) -> Integers:
    """Return a table of integer outcomes [instance, shot] as an array, or refuse it."""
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
