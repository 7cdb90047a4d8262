"""A piece of a job's results: what every form of result is read into."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Booleans, Floats, Integers, real_array
from cv4q.quantum.shots.bits import Shape, checked_bits
from cv4q.quantum.shots.outcomes import INTEGER_QUBITS
from cv4q.quantum.shots.tags import KEY

REGISTER = "meas"  # the one that cv4q's circuits measure into
FLIPS = "measurement_flips."  # and a register's name: the bits that the Executor's twirl inverted
_SIGNS = "pauli_signs"  # the Executor lists these among the registers too

Registers = Mapping[str, np.ndarray]  # each [run, shot, bit]
Counts = Mapping[str, float]
# For post-selection, a function from one piece's registers to the shots to keep, [run, shot]; or those.
Selection = Callable[[Registers], ArrayLike] | ArrayLike


@dataclass(frozen=True)
class ResultChunk:
    """Consecutive runs, as the device read them. A run is one circuit with its shots."""

    where: str  # for messages, such as results[3]
    registers: Registers
    tag: object = None  # what cv4q wrote in the circuit's metadata, if that came back
    counts: Counts | None = None  # if the one run has a row for each of these, and not for each shot
    outcomes: Integers | None = None  # [run, shot] in place of registers; they have no width of their own
    # The registers in the counts' keys, and their bits
    spaced: Mapping[str, int] = field(default_factory=dict)

    def register(self, name: str, shape: Shape) -> Booleans:
        if name not in self.registers:
            raise ValueError(f"{self.where} has no {name!r}, only {list(self.registers)}.")
        is_named = len(self.registers) > 1 or name != REGISTER
        return checked_bits(self.registers[name], self.where + f"[{name!r}]" * is_named, shape)

    def flips(self, name: str, bits: Booleans) -> Booleans:
        """Those of a register that holds these bits, [..., 1, bit]."""
        return self.register(FLIPS + name, (*bits.shape[:-2], 1, bits.shape[-1]))

    @property
    def has_flips(self) -> bool:
        return any(name.startswith(FLIPS) for name in self.registers)

    def measured(self, width: int | None) -> tuple[Booleans, Booleans]:
        """The bits [run, shot, bit], and the flips that came with them [run, 1, bit].

        They are those of `meas` if it has this width, and otherwise those of all registers, in their order.
        """
        names = self._measured_names(width)
        first = self.register(names[0] if names else REGISTER, ("runs", "shots", "bits"))
        bits = [first, *(self.register(name, (*first.shape[:2], "bits")) for name in names[1:])]
        flips = [
            self.flips(name, part) if FLIPS + name in self.registers else np.zeros_like(part[:, :1])
            for name, part in zip(names, bits, strict=True)
        ]
        return np.concatenate(bits, axis=2) if names[1:] else first, np.concatenate(flips, axis=2)

    def measured_registers(self, width: int | None) -> Mapping[str, int]:
        """How many of `measured`'s bits each register gives, in their order."""
        names = self._measured_names(width)
        return self.spaced or {name: np.atleast_1d(self.registers[name]).shape[-1] for name in names}

    def with_register_alone(self, name: str) -> "ResultChunk":
        """Return this piece with only one of its `measured_registers`, and that register's flips."""
        if not self.spaced:
            kept = {key: bits for key, bits in self.registers.items() if key in (name, FLIPS + name)}
            return replace(self, registers=kept)
        start = sum(list(self.spaced.values())[: list(self.spaced).index(name)])
        bits = self.registers[REGISTER][..., start : start + self.spaced[name]]
        return replace(self, registers={REGISTER: bits}, spaced={})

    def register_hint(self, width: int | None) -> str:
        """For a message on a wrong number of bits."""
        if len(sizes := self.measured_registers(width)) < 2:
            return ""
        listed = ", ".join(f"{size} of {name}" for name, size in sizes.items())
        return f" They are those of several registers ({listed:.200}); give only the final measurement's."

    def _measured_names(self, width: int | None) -> list[str]:
        names = [name for name in self.registers if not name.startswith(FLIPS) and name != _SIGNS]
        return (
            [REGISTER] if REGISTER in names and np.shape(self.registers[REGISTER])[-1:] == (width,) else names
        )

    def kept(self, keep: Selection | None, shape: tuple[int, ...]) -> Booleans:
        """The shots that post-selection keeps."""
        if keep is None:
            return np.ones(shape, bool)
        mask = keep(self.registers) if callable(keep) else keep
        return checked_bits(mask, f"keep for {self.where}", shape)

    @cached_property
    def weights(self) -> Floats | None:
        """How many shots each row stands for. They may be negative, as after readout mitigation."""
        if self.counts is None:
            return None
        weights = real_array(list(self.counts.values()), f"The counts of {self.where}", ("key",))
        if weights.sum() <= 0:
            raise ValueError(f"{self.where} holds no shots.")
        return weights

    def fitting_outcomes(self, width: int) -> Integers:
        assert self.outcomes is not None
        if width > INTEGER_QUBITS:
            raise ValueError(
                f"Integer outcomes hold {INTEGER_QUBITS} qubits, not {width}; pass bits or counts."
            )
        if int(largest := self.outcomes.max()) >> width:
            run, shot = np.unravel_index(self.outcomes.argmax(), self.outcomes.shape)
            raise ValueError(
                f"{self.where}[instance {run}, shot {shot}] is {largest}, which does not fit {width} qubits."
            )
        return self.outcomes

    def size(self, width: int) -> tuple[int, int]:
        """The runs and shots that `as_single_shots` would give. Weighted counts have none."""
        if self.counts is None:
            table = self.measured(width)[0] if self.outcomes is None else self.outcomes
            return table.shape[0], table.shape[1]
        for key, count in self.counts.items():
            if isinstance(count, bool) or not isinstance(count, Real) or count < 0 or count % 1 != 0:
                raise ValueError(
                    f"The counts of {self.where} have {count!r:.40} for {key!r:.200}, which is no number of "
                    "shots. Give counts as they were measured, without probabilities or mitigation."
                )
        return 1, sum(map(int, self.counts.values()))

    def as_single_shots(self, width: int) -> "ResultChunk":
        """With a row of bits for each shot. Check its `size` first."""
        if self.outcomes is not None:
            outcomes = self.fitting_outcomes(width)
            bits = np.stack([outcomes >> bit & 1 == 1 for bit in range(width)], axis=-1)
            return replace(self, registers={REGISTER: bits}, outcomes=None)
        if self.counts is None:
            return self
        rows, repeats = self.registers[REGISTER], np.asarray(self.weights).astype(int)
        return replace(self, registers={REGISTER: np.repeat(rows, repeats, axis=1)}, counts=None)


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
    groups = next(iter(counts)).split()[::-1] if " " in next(iter(counts)) else []
    if len(names) != len(groups):
        names = [f"number {place} from the right" for place in range(1, len(groups) + 1)]
    spaced = {name: len(group) for name, group in zip(names, groups, strict=True)}
    return ResultChunk(where, {REGISTER: characters[..., ::-1] == ord("1")}, tag, counts, spaced=spaced)


def from_pub(registers: Registers, metadata: object, where: str) -> ResultChunk:
    """A sampler's result for one PUB. A circuit without parameters has no axis [run]."""
    for bits in (bits for bits in registers.values() if bits.ndim > 3):
        raise ValueError(
            f"{where} is a BitArray of shape {bits.shape[:-2]}. Select the one axis of instances."
        )
    shaped = {name: bits[None] if bits.ndim == 2 else bits for name, bits in registers.items()}
    return ResultChunk(where, shaped, entry(metadata, "circuit_metadata", KEY))


def from_executor(items: Iterable[Registers], passthrough_data: object, where: str) -> Iterator[ResultChunk]:
    """Its tag is the whole job's, so each piece's first run is added to it."""
    tag, run = entry(passthrough_data, KEY), 0
    for number, registers in enumerate(items):
        yield ResultChunk(
            f"{where}[{number}]", registers, {**tag, "run": run} if isinstance(tag, Mapping) else None
        )
        run += len(np.atleast_1d(registers.get(REGISTER, ())))


def entry(nested: object, *keys: str) -> object:
    """`nested[key][key]…`, or None where there is none."""
    for key in keys:
        nested = nested.get(key) if isinstance(nested, Mapping) else None
    return nested
