"""The measured shots of an experiment, with the measurement twirl undone.

`Shots` holds the shots of many circuits in one basis, and computes Paulis' means from them. `Measurements`
holds all that an estimate reads: the instances' shots in each basis, the readout *calibration* (twirled
measurements of |0…0⟩, each called a *randomization*), and the *checks* (Clifford copies of the circuit, which
test the noise model). A batch runs its circuits in *jobs*, and a *round* is a set of jobs that were drawn
together.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cv4q.arrays import Booleans, Bytes, Floats, Integers, row_blocks
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.moments import outcome_counts, parity_sums
from cv4q.quantum.shots.bits import Outcomes

# Transforming the counts into the means of all Paulis at once costs as much as `_TRANSFORM_OVERHEAD` single
# means, and one more for every `_OUTCOMES_PER_MEAN` possible outcomes.
_TRANSFORM_OVERHEAD = 32
_OUTCOMES_PER_MEAN = 16
_MAX_NAMED_JOBS = 10


class Block(NamedTuple):
    """The outcomes of consecutive instances that have the same number of rows.

    A row is a shot, or else one bit string of an instance's counts.
    """

    outcomes: Outcomes
    weights: Floats | None = None  # [row] the counts, if the block is one instance's counts


class _BitPlanes(NamedTuple):
    """Outcomes with each qubit's bits packed together, so that a Pauli's parity is an XOR of whole words.

    Each instance fills whole words, with a bit per row and zeros after its last row.
    """

    words: Integers  # [qubit, word]
    starts: Integers  # [instance] its first word
    weights: Floats | None  # [bit of a plane] the shots that it stands for, unless that is always 1


@dataclass(frozen=True, eq=False)
class Shots:
    """The shots of all instances in one basis. In a calibration, each randomization counts as an instance."""

    blocks: Sequence[Block]  # integer outcomes, and post-selected shots, are always one block
    qubits: Sequence[int]  # [bit] the qubit that it measures
    kept: Booleans | None = None  # [instance, shot] the shots that post-selection kept, if it dropped any

    @classmethod
    def of(cls, outcomes: Outcomes, qubits: Sequence[int], keep: Booleans | None = None) -> Self:
        """Wrap one table of outcomes. With post-selection by `keep[instance, shot]` they must be booleans."""
        if keep is not None and not keep.any():
            raise ValueError("Post-selection keeps no shot at all.")
        return cls([Block(outcomes)], qubits, None if keep is None or keep.all() else keep)

    @property
    def outcomes(self) -> Outcomes:
        """The table of outcomes, for shots that are one block."""
        (block,) = self.blocks
        return block.outcomes

    def part(self, instances: slice, shots: slice) -> Self:
        kept = None if self.kept is None else self.kept[instances, shots]
        return self.of(self.outcomes[instances, shots], self.qubits, kept)

    def in_order(self, order: Sequence[int]) -> Self:
        """Return these shots with instance `order[i]` in place i. They must not be post-selected."""
        if list(order) == list(range(len(order))):
            return self
        runs = [Block(run[None], weights) for table, weights in self.blocks for run in table]
        return replace(self, blocks=[runs[place] for place in order])

    def select(self, is_chosen: Booleans, is_read: Booleans | None = None) -> Self:
        """Return the chosen instances, without the trailing shots that none of them keeps.

        Both masks have the axis [instance]. An instance that is chosen but not read keeps its place, and
        loses all its shots.
        """
        kept = np.ones(self.outcomes.shape[:2], dtype=bool) if self.kept is None else self.kept
        if is_read is not None:
            kept = kept & is_read[:, None]
        kept = kept[is_chosen]
        shots = np.flatnonzero(kept.any(axis=0)).max(initial=0) + 1
        return self.of(self.outcomes[is_chosen, :shots], self.qubits, kept[:, :shots])

    @cached_property
    def totals(self) -> Floats:
        """Each instance's number of shots, less those that were dropped."""
        if self.kept is not None:
            return self.kept.sum(axis=1).astype(float)
        sizes = [table.shape[1] if weights is None else weights.sum() for table, weights in self.blocks]
        return np.repeat(np.array(sizes, float), [len(table) for table, _ in self.blocks])

    def mean(self, pauli: Pauli) -> Floats:
        """Return the mean product of the results ±1 of the Pauli's qubits, [instance].

        The Pauli's letters play no part. An instance that kept no shot has the mean 1.
        """
        words, starts, weights = self._planes
        is_odd = np.bitwise_xor.reduce(words[[self._bit_of_qubit[qubit] for qubit, _ in pauli]], axis=0)
        if weights is None:
            odd_shots = np.add.reduceat(np.bitwise_count(is_odd), starts, dtype=np.int64)
        else:
            weighted = np.unpackbits(is_odd.view(np.uint8)) * weights
            odd_shots = np.add.reduceat(weighted, 8 * is_odd.itemsize * starts)
        return 1 - 2 * odd_shots / np.where(self.totals, self.totals, 1)

    def means(self, paulis: Sequence[Pauli]) -> Floats:
        """Return `mean` of each Pauli, [Pauli, instance]."""
        is_transformed = "_all_means" in vars(self)
        if is_transformed or self._is_transform_cheaper(len(paulis)):
            masks = [sum([1 << self._bit_of_qubit[qubit] for qubit, _ in pauli]) for pauli in paulis]
            return self._all_means[masks]
        return np.reshape([self.mean(pauli) for pauli in paulis], (len(paulis), len(self.totals)))

    def _is_transform_cheaper(self, paulis: int) -> bool:
        """Return whether `_all_means` costs less than this many single means, and fits in modest memory."""
        outcomes = self.blocks[0].outcomes
        affordable = min(_OUTCOMES_PER_MEAN * (paulis - _TRANSFORM_OVERHEAD), 4 * outcomes.shape[1])
        return outcomes.ndim == 2 and 1 << len(self.qubits) <= affordable

    @cached_property
    def _all_means(self) -> Floats:
        """The mean of every Pauli, [bit mask of its qubits, instance], for integer outcomes."""
        counts = outcome_counts(self.outcomes, 1 << len(self.qubits))
        shots = self.outcomes.shape[1]
        return 1 - (shots - parity_sums(counts.T)) / shots  # written to round as `mean` does

    @cached_property
    def _bit_of_qubit(self) -> dict[int, int]:
        return {qubit: bit for bit, qubit in enumerate(self.qubits)}

    @cached_property
    def _planes(self) -> _BitPlanes:
        if self.blocks[0].outcomes.ndim == 2:
            return _planes_from_integers(self.outcomes, len(self.qubits))
        if self.kept is None:
            return _planes_from_booleans(self.blocks)
        # A dropped shot becomes all zeros, and so never counts as odd.
        return _planes_from_booleans([Block(self.outcomes & self.kept[..., None])])


class CheckShots(NamedTuple):
    """The checks of one basis, and what they read."""

    gates: Bytes  # [check, gap, qubit], as `checks/paths.py` describes them
    terms: Sequence[Pauli]  # the terms for which the checks were drawn, in that order
    shots: Shots  # each check counts as an instance


class JobNumbers(NamedTuple):
    """The job of a batch that ran each circuit, and the round of each job."""

    of_instances: Integers  # [instance]
    of_calibration: Integers  # [randomization]
    of_checks: Integers  # [check]
    rounds: Integers  # [job]


def named_jobs(jobs: Sequence[int]) -> str:
    """Return the jobs as a sentence names them.

    >>> named_jobs([3]), named_jobs([1, 2, 3]), named_jobs([0, 2])
    ('job 3', 'the jobs 1 to 3', 'the jobs 0, 2')
    """
    if len(jobs) == 1:
        return f"job {jobs[0]}"
    is_range = len(jobs) == jobs[-1] - jobs[0] + 1
    if is_range and len(jobs) > 2:
        return f"the jobs {jobs[0]} to {jobs[-1]}"
    names = [str(job) for job in jobs[:_MAX_NAMED_JOBS]]
    if len(jobs) > _MAX_NAMED_JOBS:
        names.append("…")
    return "the jobs " + ", ".join(names)


@dataclass(frozen=True, eq=False)
class Measurements:
    """All that was measured for one sample of instances. Every basis has the same instances."""

    by_basis: Mapping[str, Shots]  # by the basis's letters
    calibration: Shots | None = None
    checks: Mapping[str, CheckShots] = field(default_factory=dict)  # by the basis's letters
    jobs: JobNumbers | None = None  # None unless the shots come from a batch
    is_simulated: bool = False  # whether `cv4q.Simulator` gave any of the shots

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Gather the bases of all these parts, which must share one calibration."""
        by_basis = {letters: shots for part in parts for letters, shots in part.by_basis.items()}
        checks = {letters: shots for part in parts for letters, shots in part.checks.items()}
        return cls(by_basis, parts[0].calibration, checks, parts[0].jobs, parts[0].is_simulated)

    @property
    def instances(self) -> int:
        return len(next(iter(self.by_basis.values())).totals)

    @property
    def check_counts(self) -> list[int]:
        """The number of checks that kept any shot, [basis]."""
        return [int(np.count_nonzero(checks.shots.totals)) for checks in self.checks.values()]

    @property
    def is_selected(self) -> bool:
        """Whether post-selection dropped any shot of an instance."""
        return any(shots.kept is not None for shots in self.by_basis.values())

    def part(self, instances: slice, shots: slice) -> Self:
        """Return some shots of some instances, with the whole calibration and all checks."""
        parts = {letters: whole.part(instances, shots) for letters, whole in self.by_basis.items()}
        return replace(self, by_basis=parts, jobs=None)

    def rounds(self, chosen: Collection[int] | None = None) -> list[tuple[slice | Integers, Self]]:
        """Return each round's rows of k and its measurements, from the `chosen` jobs or else from all."""
        jobs = self.jobs
        if jobs is None:
            return [(slice(None), self)]
        all_jobs = range(len(jobs.rounds))
        is_chosen = np.isin(all_jobs, all_jobs if chosen is None else list(chosen))
        if is_chosen.all() and not jobs.rounds.any():
            return [(slice(None), self)]
        return [self._round(jobs, number, is_chosen) for number in np.unique(jobs.rounds[is_chosen])]

    def _round(self, jobs: JobNumbers, number: int, is_chosen: Booleans) -> tuple[Integers, Self]:
        """Return the rows of k and the measurements of one round's jobs for which `is_chosen[job]` holds."""
        is_in_round = jobs.rounds == number
        is_used = is_chosen & is_in_round
        instances = is_used[jobs.of_instances]
        randomizations = is_used[jobs.of_calibration]
        # A check's place in its round says for which terms it was drawn. So the checks of unused jobs keep
        # their places, and only lose their shots.
        checks = is_in_round[jobs.of_checks]
        is_read = is_used[jobs.of_checks]
        measurements = type(self)(
            {letters: shots.select(instances) for letters, shots in self.by_basis.items()},
            None if self.calibration is None else self.calibration.select(randomizations),
            {
                letters: CheckShots(gates[checks], terms, shots.select(checks, is_read))
                for letters, (gates, terms, shots) in self.checks.items()
            },
            JobNumbers(
                jobs.of_instances[instances],
                jobs.of_calibration[randomizations],
                jobs.of_checks[checks],
                jobs.rounds,
            ),
            self.is_simulated,
        )
        return np.flatnonzero(instances), measurements


def _planes_from_integers(outcomes: Outcomes, width: int) -> _BitPlanes:
    instances, shots = outcomes.shape
    word_bytes = _word_bytes(shots)
    words_per_instance = -(-shots // (8 * word_bytes))
    planes = np.zeros((width, instances, words_per_instance * word_bytes), np.uint8)
    for bit in range(min(width, int(outcomes.max()).bit_length())):
        octets = np.packbits((outcomes & (1 << bit)) != 0, axis=1)
        planes[bit, :, : octets.shape[1]] = octets
    starts = np.arange(instances) * words_per_instance
    return _BitPlanes(planes.reshape(width, -1).view(f"u{word_bytes}"), starts, None)


def _planes_from_booleans(blocks: Sequence[Block]) -> _BitPlanes:
    width = blocks[0].outcomes.shape[2]
    block_sizes = [len(bits) for bits, _ in blocks]
    first_instances = np.cumsum(block_sizes) - block_sizes  # [block]
    rows = np.repeat([bits.shape[1] for bits, _ in blocks], block_sizes)  # [instance]
    word_bytes = _word_bytes(float(np.median(rows)))
    words = -(-rows // (8 * word_bytes))  # [instance]
    byte_bounds = np.r_[0, np.cumsum(words * word_bytes)]  # [instance + 1]

    planes = np.zeros((width, byte_bounds[-1]), np.uint8)
    has_counts = any(block.weights is not None for block in blocks)
    all_weights = np.ones(8 * byte_bounds[-1]) if has_counts else None
    for (bits, weights), first in zip(blocks, first_instances, strict=True):
        start, stop = byte_bounds[first], byte_bounds[first + len(bits)]
        target = planes[:, start:stop].reshape(width, len(bits), -1)
        for instances in row_blocks(len(bits), bits[0].size):
            octets = np.packbits(np.ascontiguousarray(bits[instances].transpose(2, 0, 1)), axis=2)
            target[:, instances, : octets.shape[2]] = octets
        if all_weights is not None and weights is not None:
            all_weights[8 * start : 8 * start + len(weights)] = weights
    return _BitPlanes(planes.view(f"u{word_bytes}"), byte_bounds[:-1] // word_bytes, all_weights)


def _word_bytes(shots: float) -> int:
    """Return the size of a plane's word. Long words would be mostly padding where shots are few."""
    return 8 if shots > 32 else 1
