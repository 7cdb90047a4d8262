"""`ResultChunk`, the one type into which every form of a job's results is read.

A *run* is one circuit with its shots, and a chunk holds consecutive runs. Its *tag* is what cv4q wrote in the
circuits' metadata, by which results are tied to their circuits. Its *flips* are the bits that a measurement
twirl inverted; only IBM's Executor returns those with the results.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Booleans, Floats, Integers, real_array
from cv4q.quantum.shots.bits import INTEGER_QUBITS, Shape, checked_bits
from cv4q.quantum.shots.tags import KEY

REGISTER = "meas"  # the register that cv4q's circuits measure into
FLIPS = "measurement_flips."  # the Executor returns a register's flips under this prefix and its name
_SIGNS = "pauli_signs"  # the Executor lists these among the registers, but they are no measurement

Registers = Mapping[str, np.ndarray]  # each [run, shot, bit]
Counts = Mapping[str, float]
# Post-selection: a mask [run, shot] of the shots to keep, or a function from a chunk's registers to a mask.
Selection = Callable[[Registers], ArrayLike] | ArrayLike


@dataclass(frozen=True)
class ResultChunk:
    """Consecutive runs, as the device read them: as registers of bits, as counts, or as integer outcomes."""

    where: str  # the chunk's name in messages, such as results[3]
    registers: Registers
    tag: object = None  # None if the metadata did not come back
    # If the chunk is one run's counts, its register has a row for each of their keys, and not for each shot.
    counts: Counts | None = None
    outcomes: Integers | None = None  # [run, shot] in place of registers; they have no width of their own
    # The size of each register that spaces set apart in the counts' keys. `registers` has them joined.
    key_registers: Mapping[str, int] = field(default_factory=dict)

    def register(self, name: str, shape: Shape) -> Booleans:
        """Return a register's bits, or refuse if it is missing or has another shape."""
        if name not in self.registers:
            raise ValueError(f"{self.where} has no {name!r}, only {list(self.registers)}.")
        where = self.where
        if len(self.registers) > 1 or name != REGISTER:
            where += f"[{name!r}]"
        return checked_bits(self.registers[name], where, shape)

    def flips(self, name: str, bits: Booleans) -> Booleans:
        """Return the flips [..., 1, bit] of the register `name`, which holds `bits[..., shot, bit]`."""
        return self.register(FLIPS + name, (*bits.shape[:-2], 1, bits.shape[-1]))

    @property
    def has_flips(self) -> bool:
        return any(name.startswith(FLIPS) for name in self.registers)

    def measured_bits(self, width: int | None) -> tuple[Booleans, Booleans]:
        """Return the measured bits [run, shot, bit], and the flips that came with them [run, 1, bit].

        The bits are those of `meas` if it has this width, and otherwise those of all registers in order.
        """
        names = self._measured_names(width)
        first = self.register(names[0] if names else REGISTER, ("runs", "shots", "bits"))
        bits = [first] + [self.register(name, (*first.shape[:2], "bits")) for name in names[1:]]
        flips = []
        for name, register in zip(names, bits, strict=True):
            has_flips = FLIPS + name in self.registers
            flips.append(self.flips(name, register) if has_flips else np.zeros_like(register[:, :1]))
        joined = np.concatenate(bits, axis=2) if len(bits) > 1 else first
        return joined, np.concatenate(flips, axis=2)

    def register_sizes(self, width: int | None) -> Mapping[str, int]:
        """Return how many of the `measured_bits` each register gives, in their order."""
        names = self._measured_names(width)
        return self.key_registers or {name: np.atleast_1d(self.registers[name]).shape[-1] for name in names}

    def with_only_register(self, name: str) -> "ResultChunk":
        """Return this chunk with only one of the registers in `register_sizes`, and that register's flips."""
        if not self.key_registers:
            registers = {key: bits for key, bits in self.registers.items() if key in (name, FLIPS + name)}
            return replace(self, registers=registers)
        place = list(self.key_registers).index(name)
        start = sum(list(self.key_registers.values())[:place])
        bits = self.registers[REGISTER][..., start : start + self.key_registers[name]]
        return replace(self, registers={REGISTER: bits}, key_registers={})

    def register_hint(self, width: int | None) -> str:
        """Return the sentence to add to a message on a wrong number of bits, or "" for a single register."""
        sizes = self.register_sizes(width)
        if len(sizes) < 2:
            return ""
        summary = ", ".join(f"{size} of {name}" for name, size in sizes.items())
        return f" They are those of several registers ({summary:.200}); give only the final measurement's."

    def _measured_names(self, width: int | None) -> list[str]:
        if REGISTER in self.registers and np.shape(self.registers[REGISTER])[-1:] == (width,):
            return [REGISTER]
        return [name for name in self.registers if not name.startswith(FLIPS) and name != _SIGNS]

    def kept_shots(self, keep: Selection | None, shape: tuple[int, ...]) -> Booleans:
        """Return the mask of the shots that post-selection keeps, which must have this shape."""
        if keep is None:
            return np.ones(shape, bool)
        mask = keep(self.registers) if callable(keep) else keep
        return checked_bits(mask, f"keep for {self.where}", shape)

    @cached_property
    def weights(self) -> Floats | None:
        """The shots that each row of counts stands for. Readout mitigation may make some negative."""
        if self.counts is None:
            return None
        weights = real_array(list(self.counts.values()), f"The counts of {self.where}", ("key",))
        if weights.sum() <= 0:
            raise ValueError(f"{self.where} holds no shots.")
        return weights

    def checked_outcomes(self, width: int) -> Integers:
        """Return the integer outcomes of a chunk that has them, or refuse if any needs more qubits."""
        assert self.outcomes is not None
        if width > INTEGER_QUBITS:
            raise ValueError(
                f"Integer outcomes hold {INTEGER_QUBITS} qubits, not {width}; pass bits or counts."
            )
        largest = int(self.outcomes.max())
        if largest.bit_length() > width:
            run, shot = np.unravel_index(self.outcomes.argmax(), self.outcomes.shape)
            raise ValueError(
                f"{self.where}[instance {run}, shot {shot}] is {largest}, which does not fit {width} qubits."
            )
        return self.outcomes

    def size(self, width: int) -> tuple[int, int]:
        """Return the numbers of runs and shots that `as_single_shots` would give. Refuse weighted counts."""
        if self.counts is None:
            table = self.measured_bits(width)[0] if self.outcomes is None else self.outcomes
            return table.shape[0], table.shape[1]
        for key, count in self.counts.items():
            if isinstance(count, bool) or not isinstance(count, Real) or count < 0 or count % 1 != 0:
                raise ValueError(
                    f"The counts of {self.where} have {count!r:.40} for {key!r:.200}, which is no number of "
                    "shots. Give counts as they were measured, without probabilities or mitigation."
                )
        return 1, sum(map(int, self.counts.values()))

    def as_single_shots(self, width: int) -> "ResultChunk":
        """Return this chunk with a row of bits for each shot. Call `size` first, which checks the counts."""
        if self.outcomes is not None:
            outcomes = self.checked_outcomes(width)
            bits = np.stack([((outcomes >> bit) & 1) == 1 for bit in range(width)], axis=-1)
            return replace(self, registers={REGISTER: bits}, outcomes=None)
        if self.counts is None:
            return self
        bits = np.repeat(self.registers[REGISTER], np.asarray(self.weights).astype(int), axis=1)
        return replace(self, registers={REGISTER: bits}, counts=None)


def from_counts(counts: Counts, where: str, tag: object = None, names: Sequence[str] = ()) -> ResultChunk:
    """Read one circuit's counts. `names` are those of its registers, if they are known.

    The rows are in the order of their bit strings, so that equal counts give equal shots.
    """
    if not counts:
        raise ValueError(f"{where} holds no shots.")
    counts = dict(sorted(counts.items(), key=lambda pair: str(pair[0])))
    keys = [key.replace(" ", "") if isinstance(key, str) else "" for key in counts]
    for key, original in zip(keys, counts, strict=True):
        if not key or key.strip("01") or len(key) != len(keys[0]):
            raise ValueError(
                f"The counts of {where} need bit strings of one length as keys, such as '0110', "
                f"not {original!r:.200}."
            )
    characters = np.frombuffer("".join(keys).encode(), dtype=np.uint8).reshape(1, len(keys), -1)
    first_key = next(iter(counts))
    groups = first_key.split()[::-1] if " " in first_key else []  # Qiskit writes the first register last
    if len(names) != len(groups):
        names = [f"number {place} from the right" for place in range(1, len(groups) + 1)]
    sizes = {name: len(group) for name, group in zip(names, groups, strict=True)}
    return ResultChunk(where, {REGISTER: characters[..., ::-1] == ord("1")}, tag, counts, key_registers=sizes)


def from_pub(registers: Registers, metadata: object, where: str) -> ResultChunk:
    """Read a sampler's result for one PUB. The registers of a circuit without parameters lack the run."""
    shaped = {}
    for name, bits in registers.items():
        if bits.ndim > 3:
            raise ValueError(
                f"{where} is a BitArray of shape {bits.shape[:-2]}. Select the one axis of instances."
            )
        shaped[name] = bits[None] if bits.ndim == 2 else bits
    return ResultChunk(where, shaped, entry(metadata, "circuit_metadata", KEY))


def from_executor(items: Iterable[Registers], passthrough_data: object, where: str) -> Iterator[ResultChunk]:
    """Read a result of IBM's Executor, as a chunk for each item.

    The whole job has one tag, so each chunk's copy also gets the number of the chunk's first run.
    """
    job_tag = entry(passthrough_data, KEY)
    first_run = 0
    for number, registers in enumerate(items):
        tag = {**job_tag, "run": first_run} if isinstance(job_tag, Mapping) else None
        yield ResultChunk(f"{where}[{number}]", registers, tag)
        first_run += len(np.atleast_1d(registers.get(REGISTER, ())))


def entry(nested: object, *keys: str) -> object:
    """Return `nested[key][key]…`, or None if a key is missing or a level is no mapping."""
    for key in keys:
        nested = nested.get(key) if isinstance(nested, Mapping) else None
    return nested
