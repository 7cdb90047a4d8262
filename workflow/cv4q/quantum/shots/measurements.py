"""What was measured: the shots of all instances in each basis, with the twirl undone."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from cv4q.arrays import Booleans, Bytes, Floats, Integers, row_blocks
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.parities import outcome_counts, parity_sums
from cv4q.quantum.shots.outcomes import Outcomes

# All parities at once cost as much as so many one by one, and one more for so many possible outcomes.
_FEW_PAULIS, _STATES_PER_PAULI = 32, 16


class Block(NamedTuple):
    """Consecutive instances that have the same number of rows."""

    outcomes: Outcomes
    weights: Floats | None = None  # [row] if the rows are one instance's counts, and not single shots


class _Planes(NamedTuple):
    """Each instance has whole words of each plane, with a bit per row and zeros after the last."""

    words: Integers  # [qubit, word]
    starts: Integers  # [instance] its first word
    weights: Floats | None  # [bit of a plane] if a bit stands for other than one shot


@dataclass(frozen=True, eq=False)
class Shots:
    """Those of one basis, or of a calibration, whose instances are its randomizations."""

    blocks: Sequence[Block]  # integer outcomes, and shots that were selected, are one block
    qubits: Sequence[int]  # the one behind each bit
    kept: Booleans | None = None  # [instance, shot] if post-selection dropped any

    @classmethod
    def of(cls, outcomes: Outcomes, qubits: Sequence[int], keep: Booleans | None = None) -> Self:
        """From one table. Post-selection, by `keep[instance, shot]`, needs booleans."""
        if keep is not None and not keep.any():
            raise ValueError("Post-selection keeps no shot at all.")
        return cls([Block(outcomes)], qubits, None if keep is None or keep.all() else keep)

    @property
    def outcomes(self) -> Outcomes:
        """The table that `of` was given."""
        (block,) = self.blocks
        return block.outcomes

    def part(self, instances: slice, shots: slice) -> Self:
        kept = None if self.kept is None else self.kept[instances, shots]
        return self.of(self.outcomes[instances, shots], self.qubits, kept)

    def reordered(self, order: Sequence[int]) -> Self:
        """Return these shots with instance `order[i]` in place i. None may have been dropped."""
        if list(order) == list(range(len(order))):
            return self
        runs = [Block(run[None], weights) for table, weights in self.blocks for run in table]
        return replace(self, blocks=[runs[place] for place in order])

    def chosen(self, is_chosen: Booleans, is_read: Booleans | None = None) -> Self:
        """Some instances, without the shots that only filled them up. Any that are not read keep no shot."""
        kept = np.ones(self.outcomes.shape[:2], dtype=bool) if self.kept is None else self.kept
        kept = (kept if is_read is None else kept & is_read[:, None])[is_chosen]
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
        """The mean of the product of these qubits' results, [instance]. The letters play no part.

        An instance that kept no shot has the mean 1.
        """
        words, starts, weights = self._planes
        odd = np.bitwise_xor.reduce(words[[self._bit_of[qubit] for qubit, _ in pauli]], axis=0)
        if weights is None:
            count = np.add.reduceat(np.bitwise_count(odd), starts, dtype=np.int64)
        else:
            count = np.add.reduceat(np.unpackbits(odd.view(np.uint8)) * weights, 8 * odd.itemsize * starts)
        return 1 - 2 * count / np.where(self.totals, self.totals, 1)

    def means(self, paulis: Sequence[Pauli]) -> Floats:
        """[Pauli, instance] likewise."""
        first, states = self.blocks[0].outcomes, 1 << len(self.qubits)
        most = min(_STATES_PER_PAULI * (len(paulis) - _FEW_PAULIS), 4 * first.shape[1])
        is_cheaper = first.ndim == 2 and states <= most
        if not (is_cheaper or "_all_means" in vars(self)):
            return np.reshape([self.mean(pauli) for pauli in paulis], (len(paulis), len(self.totals)))
        return self._all_means[[sum([1 << self._bit_of[qubit] for qubit, _ in pauli]) for pauli in paulis]]

    @cached_property
    def _all_means(self) -> Floats:
        """[the bits of a Pauli, instance] from the counts of integer outcomes."""
        counts, shots = outcome_counts(self.outcomes, 1 << len(self.qubits)), self.outcomes.shape[1]
        return 1 - (shots - parity_sums(counts.T)) / shots  # rounded as in `mean`

    @cached_property
    def _bit_of(self) -> dict[int, int]:
        return {qubit: bit for bit, qubit in enumerate(self.qubits)}

    @cached_property
    def _planes(self) -> _Planes:
        """In this form any Pauli's mean costs a few passes over bits."""
        if self.blocks[0].outcomes.ndim == 2:
            return _integer_planes(self.outcomes, len(self.qubits))
        return _bit_planes(
            self.blocks if self.kept is None else [Block(self.outcomes & self.kept[..., None])]
        )


class CheckShots(NamedTuple):
    """The checks of one basis, and what they read."""

    gates: Bytes  # [check, gap, qubit], as in `checks/paths.py`
    terms: Sequence[Pauli]  # those for which they were drawn, in that order
    shots: Shots  # with an instance for each check


class JobNumbers(NamedTuple):
    """The job of a batch that ran each circuit, and the round of each job."""

    of_instances: Integers
    of_calibration: Integers  # [randomization]
    of_checks: Integers
    rounds: Integers  # [job]


def named_jobs(jobs: Sequence[int]) -> str:
    """
    >>> named_jobs([3]), named_jobs([1, 2, 3]), named_jobs([0, 2])
    ('job 3', 'the jobs 1 to 3', 'the jobs 0, 2')
    """
    if len(jobs) == 1:
        return f"job {jobs[0]}"
    if len(jobs) == jobs[-1] - jobs[0] + 1 > 2:
        return f"the jobs {jobs[0]} to {jobs[-1]}"
    return "the jobs " + ", ".join(map(str, jobs[:10])) + ", …" * (len(jobs) > 10)


@dataclass(frozen=True, eq=False)
class Measurements:
    """Every basis has the same instances."""

    by_basis: Mapping[str, Shots]  # by the basis's letters
    calibration: Shots | None = None  # of the readout: twirled measurements of |0…0⟩
    checks: Mapping[str, CheckShots] = field(default_factory=dict)  # by the basis's letters
    jobs: JobNumbers | None = None  # if they are a batch's

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The bases of all these parts, which have one calibration."""
        by_basis = {letters: shots for part in parts for letters, shots in part.by_basis.items()}
        checks = {letters: shots for part in parts for letters, shots in part.checks.items()}
        return cls(by_basis, parts[0].calibration, checks, parts[0].jobs)

    @property
    def instances(self) -> int:
        return len(next(iter(self.by_basis.values())).totals)

    @property
    def check_counts(self) -> list[int]:
        """[basis] the checks that kept a shot."""
        return [int(np.count_nonzero(checks.shots.totals)) for checks in self.checks.values()]

    @property
    def is_selected(self) -> bool:
        return any(shots.kept is not None for shots in self.by_basis.values())

    def part(self, instances: slice, shots: slice) -> Self:
        """With the whole calibration, and all checks."""
        parts = {letters: whole.part(instances, shots) for letters, whole in self.by_basis.items()}
        return replace(self, by_basis=parts, jobs=None)

    def rounds(self, chosen: Collection[int] | None = None) -> list[tuple[slice | Integers, Self]]:
        """Each round's instances and what its jobs read, of all jobs or of some."""
        if not (jobs := self.jobs):
            return [(slice(None), self)]
        is_chosen = np.isin(range(len(jobs.rounds)), range(len(jobs.rounds)) if chosen is None else [*chosen])
        if is_chosen.all() and not jobs.rounds.any():
            return [(slice(None), self)]
        found: list[tuple[slice | Integers, Self]] = []
        for number in np.unique(jobs.rounds[is_chosen]):
            is_used = is_chosen & (jobs.rounds == number)
            instances, calibration = is_used[jobs.of_instances], is_used[jobs.of_calibration]
            # A check's place in its round says for which terms it was drawn, so the others keep theirs.
            checks = (jobs.rounds == number)[jobs.of_checks]
            part = type(self)(
                {letters: shots.chosen(instances) for letters, shots in self.by_basis.items()},
                self.calibration and self.calibration.chosen(calibration),
                {
                    letters: CheckShots(gates[checks], terms, shots.chosen(checks, is_used[jobs.of_checks]))
                    for letters, (gates, terms, shots) in self.checks.items()
                },
                JobNumbers(
                    jobs.of_instances[instances],
                    jobs.of_calibration[calibration],
                    jobs.of_checks[checks],
                    jobs.rounds,
                ),
            )
            found.append((np.flatnonzero(instances), part))
        return found


def _integer_planes(outcomes: Outcomes, width: int) -> _Planes:
    instances, shots = outcomes.shape
    size = _word_bytes(shots)
    planes = np.zeros((width, instances, -(-shots // (8 * size)) * size), np.uint8)
    for bit in range(min(width, int(outcomes.max()).bit_length())):
        planes[bit, :, : -(-shots // 8)] = np.packbits(outcomes & 1 << bit != 0, axis=1)
    starts = np.arange(instances) * (planes.shape[2] // size)
    return _Planes(planes.reshape(width, -1).view(f"u{size}"), starts, None)


def _bit_planes(blocks: Sequence[Block]) -> _Planes:
    counts = [len(bits) for bits, _ in blocks]
    rows = np.repeat([bits.shape[1] for bits, _ in blocks], counts)
    size, width = _word_bytes(float(np.median(rows))), blocks[0].outcomes.shape[2]
    bounds = np.r_[0, np.cumsum(-(-rows // (8 * size)) * size)]  # in bytes
    planes = np.zeros((width, bounds[-1]), np.uint8)
    all_weights = np.ones(8 * bounds[-1]) if any(block.weights is not None for block in blocks) else None
    for (bits, weights), first in zip(blocks, np.cumsum(counts) - counts, strict=True):
        target = planes[:, bounds[first] : bounds[first + len(bits)]].reshape(width, len(bits), -1)
        for part in row_blocks(len(bits), bits[0].size):
            octets = np.packbits(np.ascontiguousarray(bits[part].transpose(2, 0, 1)), axis=2)
            target[:, part, : octets.shape[2]] = octets
        if all_weights is not None and weights is not None:
            all_weights[8 * bounds[first] :][: len(weights)] = weights
    return _Planes(planes.view(f"u{size}"), bounds[:-1] // size, all_weights)


def _word_bytes(shots: float) -> int:
    return 8 if shots > 32 else 1
