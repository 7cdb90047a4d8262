"""The data of a batch, without Qiskit. `cv4q.Batch` and the study's jobs both work through it.

A batch holds instances, *checks* (Clifford copies of the circuit, whose results are known), and the
randomizations of a readout calibration. Its instances are PEC's, or else amplify the noise by some *gains*.
Each of these circuits with its shots is a *run*. The runs are grouped into items and jobs (see `items.py`),
and a batch grows by *rounds* of further jobs.
"""

import hashlib
import itertools
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypedDict

import numpy as np

from cv4q.arrays import Booleans, Bytes, Floats, Integers, Seed, drawn_seed, whole_number
from cv4q.batch.items import Item, ItemRole, Round, TwirledBatch, Twirls, deal_to_jobs, renumbered_after
from cv4q.batch.limits import JOB_SHOTS, JobLimits, StatedLimits, job_count, job_load
from cv4q.public import inner
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.encoding import EncodedChannel, EncodedCircuit, encode_circuit, encode_noise
from cv4q.quantum.extrapolation.gains import Gains, amplified_checks, check_amplifiable, draw_insertions
from cv4q.quantum.noise.scales import ScalesFields
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import basis_shares, group_into_bases
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum, measured_terms
from cv4q.quantum.shot_time import shot_time
from cv4q.quantum.shots.bits import pack, unpack
from cv4q.quantum.shots.measurements import CheckShots, JobNumbers, Measurements, Shots, named_jobs
from cv4q.quantum.shots.twirled import are_negated, twirl_probes
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES
from cv4q.statistics.sparse_k import AnyK, SparseK, as_sparse, full_blocks
from cv4q.store.device_time import run_seconds
from cv4q.store.job_shots import MAX_BITS, JobShots

FEWEST_INSTANCES = 4  # a round needs so many for every method to have an error bar
_MAX_TWIRL_BYTES = 2**32
# The next three set the default sizes of the calibration and the checks.
_FEWEST_CALIBRATIONS = 64
_INSTANCES_PER_CALIBRATION = 8
_INSTANCES_PER_CHECK = 4
_NO_CHECKS_HINT = (
    "If your script made that batch from a seed before checks were the default, pass checks=0, and "
    "checks=False to plan, wherever it gave none."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class BatchData(TwirledBatch):
    """A batch's circuits, twirls and shots.

    Every circuit measures the same qubits, so that one calibration holds for all.
    """

    noisy_circuit: NoisyCircuit
    observables: dict[str, PauliSum]
    several: bool  # whether the observables were given as a list
    k: SparseK  # [instance, site]
    items: tuple[Item, ...]  # job by job, in the order in which each job runs them
    rounds: tuple[Round, ...]
    limits: JobLimits
    gains: Gains | None = None  # with these the instances amplify the noise, and otherwise they are PEC's
    notes: dict[str, object] = field(default_factory=dict)  # plain JSON, for whoever made the batch
    attachments: dict[str, bytes] = field(default_factory=dict)  # files that travel with it, by their names

    @classmethod
    def draw(
        cls,
        noisy_circuit: NoisyCircuit,
        observables: Mapping[str, PauliSum],
        k: AnyK | int,
        shots: int,
        seed: Seed,
        *,
        bases: Sequence[str] | None = None,
        calibration: int | None = None,
        checks: int = 0,
        job_shots: int = JOB_SHOTS,
        shot_seconds: float | None = None,
        fewest_jobs: int = 1,
        several: bool = True,
        attachments: Mapping[str, bytes] | None = None,
        gains: Gains | None = None,
    ) -> Self:
        """Check the sizes, and draw a batch of one round.

        Args:
            k: The instances [instance, site], or the number of instances to draw.
            bases: Default: as few as measure the observables.
            calibration: The number of its randomizations, which may be 0.
            checks: Their number in each basis, which may be 0.
            gains: Those among which the instances and the checks are shared. Without any, they are PEC's.
        """
        circuit = noisy_circuit.circuit
        instances = k if isinstance(k, int) else len(k)
        shots = whole_number(shots, "shots", 1)
        paulis = [pauli for observable in observables.values() for pauli in observable.varying]
        bases = tuple(bases or group_into_bases(paulis, circuit.qubits))
        basis_shares(paulis, dict.fromkeys(bases, 1))  # refuses a term that no basis measures
        if calibration is None:
            calibration = default_calibration(instances)
        calibration = whole_number(calibration, "calibration", 0)
        if calibration == 1:
            raise ValueError("calibration is 1, but an error bar needs 2 randomizations. Use 0 for none.")
        checks = whole_number(checks, "checks", 0)
        if checks == 1:
            raise ValueError("checks is 1, but an error bar needs 2 in each basis. Use 0 for none.")
        job_shots = whole_number(job_shots, "job_shots", 1)
        if gains and not paulis:
            raise ValueError("The observables are constants, so there is nothing to extrapolate.")
        if gains:
            check_amplifiable(noisy_circuit, gains, instances)
        _check_size(circuit, bases, shots, instances, calibration, checks)
        limits = JobLimits(job_shots, shot_time(noisy_circuit, shot_seconds).seconds)
        needed_jobs = job_count(
            noisy_circuit, instances, len(bases), calibration, shots, job_shots, limits.shot_seconds, checks
        )
        jobs = max(needed_jobs, fewest_jobs)

        # A seed must find its batch again in every release, so neither the order of these draws nor what
        # goes into the identity may change.
        rng = np.random.default_rng(seed)
        if not isinstance(k, int):
            k = as_sparse(k)
        elif gains:
            k = draw_insertions(noisy_circuit, gains, k, rng)
        else:
            k = inner(noisy_circuit.qpd).sparse_sample(k, rng)
        salt = drawn_seed(rng)
        check_gates = _draw_check_gates(circuit, observables.values(), bases, checks, rng)
        description = [_identifying(noisy_circuit), bases, instances, shots, int(calibration), jobs, salt]
        if gains:
            description.append([gains.values, gains.shares])
        if gains and checks:
            check_gates = np.stack(
                [amplified_checks(noisy_circuit, gains, gates, rng) for gates in check_gates]
            )
        digest = hashlib.sha256(json.dumps(description).encode())
        for block in full_blocks(k):
            digest.update(pack(block).tobytes())
        digest.update(check_gates.tobytes())
        identity = digest.hexdigest()[:32]

        # The twirls follow from the identity. So batches that differ in anything but their observables get
        # other twirls, even from one seed. The observables count only through the checks drawn for them.
        twirl_rng = np.random.default_rng(int(identity, 16))
        instance_twirls = _draw_twirls(twirl_rng, circuit, bases, instances)
        calibration_flips = random_bits(twirl_rng, (calibration,), len(_measured_qubits(bases)))
        check_twirls = _draw_twirls(twirl_rng, circuit, bases, checks)
        return cls(
            noisy_circuit=noisy_circuit,
            observables=dict(observables),
            several=several,
            k=k,
            shots=shots,
            items=deal_to_jobs(jobs, bases, instance_twirls, calibration_flips, check_twirls, check_gates),
            rounds=(Round(identity, jobs, instances, int(calibration), checks),),
            limits=limits,
            gains=gains,
            attachments=dict(attachments or {}),
        )

    def extended(
        self,
        instances: int,
        seed: Seed,
        job_shots: int | None = None,
        shot_seconds: float | None = None,
        *,
        calibration: int | None = None,
        checks: int | None = None,
        fewest_jobs: int = 1,
    ) -> Self:
        """Return the batch with one more round, which is independent of the others whatever the seed.

        By default the round has checks and a calibration in the first round's proportion, but not so few
        that a warning would follow.
        """
        first = self.rounds[0]

        def in_proportion(count: int) -> int:
            return max(-(-count * instances // first.instances), min(count, MIN_INSTANCES))

        calibration = in_proportion(first.calibration) if calibration is None else calibration
        checks = in_proportion(first.checks) if checks is None else checks
        _check_size(
            self.noisy_circuit.circuit,
            self.bases,
            self.shots,
            len(self.k) + instances,
            self.calibration + calibration,
            self.checks + checks,
        )
        later = self.draw(
            self.noisy_circuit,
            self.observables,
            instances,
            self.shots,
            [drawn_seed(seed), int(self.rounds[-1].identity, 16)],
            bases=self.bases,
            calibration=calibration,
            checks=checks,
            gains=self.gains,
            fewest_jobs=fewest_jobs,
            job_shots=self.limits.shots if job_shots is None else job_shots,
            shot_seconds=self.limits.shot_seconds if shot_seconds is None else shot_seconds,
        )
        return replace(
            self,
            k=SparseK.joined([self.k, later.k]),
            items=self.items + renumbered_after(self.rounds, later.items),
            rounds=self.rounds + later.rounds,
        )

    def without_idle_rounds(self, instances: int = 0) -> Self:
        """Drop the last rounds of which no job was sent or has run, as long as so many instances are left."""
        last_busy_job = max([*self.results, *self.ledger.awaited], default=0)
        rounds = list(self.rounds)
        while len(rounds) > 1:
            earlier = rounds[:-1]
            is_idle = last_busy_job < sum(round.jobs for round in earlier)
            is_spare = sum(round.instances for round in earlier) >= instances
            if not (is_idle and is_spare):
                break
            rounds.pop()
        jobs = sum(round.jobs for round in rounds)
        rows = sum(round.instances for round in rounds)
        items = tuple(item for item in self.items if item.job < jobs)
        return replace(self, k=self.k[:rows], items=items, rounds=tuple(rounds))

    # What the store of paid jobs asks of a batch

    @property
    def identity(self) -> str:
        return self.rounds[0].identity

    def identity_of(self, job: int) -> str:
        """Return the identity of the job's round, so copies with other rounds never mix their results."""
        return self.rounds[self.job_numbers.rounds[job]].identity

    @property
    def job_count(self) -> int:
        return len(self.jobs)

    @cached_property
    def measured(self) -> list[int]:
        return _measured_qubits(self.bases)

    def runs(self, job: int) -> int:
        return sum(item.size for item in self.jobs[job])

    def flips(self, job: int) -> Bytes:
        return np.concatenate([item.flips for item in self.jobs[job]])

    @property
    def mismatch_hint(self) -> str:
        return _NO_CHECKS_HINT if self.checks and not self.gains else ""

    def reconciled_with(self, stored: Self) -> Self:
        """Return the batch with the rounds of whichever copy has more."""
        if stored.ledger.is_paid_for and not self._has_same_purpose(stored):
            raise ValueError(
                "It holds these circuits with other observables, and they have been run. Batch.load(path)"
                ".estimate(observables=…) estimates others from its shots."
            )
        if any(theirs != ours for theirs, ours in zip(stored.rounds, self.rounds, strict=False)):
            raise ValueError("It holds this batch, but was extended by another round than this copy.")
        if len(stored.rounds) > len(self.rounds):
            return replace(self, k=stored.k, items=stored.items, rounds=stored.rounds)
        return self

    def has_same_content(self, stored: Self) -> bool:
        return self._has_same_purpose(stored) and self.rounds == stored.rounds

    def _has_same_purpose(self, other: Self) -> bool:
        """Compare what the identity leaves out: the observables, whatever their names, and the notes."""
        our_terms = [dict(observable.terms()) for observable in self.observables.values()]
        their_terms = [dict(observable.terms()) for observable in other.observables.values()]
        return our_terms == their_terms and self.several == other.several and self.notes == other.notes

    # The circuits

    @cached_property
    def bases(self) -> tuple[str, ...]:
        """The bases, each with a letter for each qubit. The letter is I where no term needs the qubit."""
        return tuple(dict.fromkeys(item.letters for item in self.items if item.role == ItemRole.INSTANCES))

    @property
    def calibration(self) -> int:
        """The number of randomizations of the readout calibration, in all rounds."""
        return sum(round.calibration for round in self.rounds)

    @property
    def checks(self) -> int:
        """The number of checks in each basis, in all rounds."""
        return sum(round.checks for round in self.rounds)

    @property
    def gain_numbers(self) -> Integers:
        """The number of each instance's gain, [instance]. Without gains, all are 0."""
        if self.gains is None:
            return np.zeros(len(self.k), int)
        return np.concatenate([self.gains.numbers(round.instances) for round in self.rounds])

    def check_gates(self, letters: str) -> Bytes:
        """Return the Cliffords of all checks in one basis, [check, gap, qubit]."""
        return np.concatenate([item.check_gates for item in self.items_for(ItemRole.INSTANCES, letters)])

    def check_terms(self, letters: str) -> list[Pauli]:
        """Return the terms for which the checks of this basis were drawn."""
        return measured_terms(self.observables.values(), letters)

    @cached_property
    def jobs(self) -> list[list[Item]]:
        """Each job's items."""
        return [list(items) for _, items in itertools.groupby(self.items, lambda item: item.job)]

    def job_items(self, job: int) -> list[Item]:
        return self.jobs[job]

    def load_of_a_run(self, stated: StatedLimits) -> Floats:
        circuit = self.noisy_circuit.circuit
        return job_load(circuit, len(self.measured), self.shots, self.limits.shot_seconds, stated)

    def items_for(self, role: ItemRole, letters: str = "") -> list[Item]:
        """Return the items of all jobs in one basis, or those of the calibration."""
        return [item for item in self.items if item.role == role and item.letters == letters]

    @cached_property
    def job_numbers(self) -> JobNumbers:
        """The job that runs each instance, randomization and check, and the round of each job."""

        def job_of_each_run(items: list[Item], *, of_checks: bool = False) -> Integers:
            counts = [len(item.places(of_checks=of_checks)) for item in items]
            return np.repeat(np.array([item.job for item in items], dtype=int), counts)

        first_basis = self.items_for(ItemRole.INSTANCES, self.bases[0])  # all bases are dealt alike
        return JobNumbers(
            job_of_each_run(first_basis),
            job_of_each_run(self.items_for(ItemRole.CALIBRATION)),
            job_of_each_run(first_basis, of_checks=True),
            np.repeat(np.arange(len(self.rounds)), [round.jobs for round in self.rounds]),
        )

    @property
    def seconds(self) -> float:
        """The device time of all jobs, as a plan counts it."""
        all_runs = sum(item.size for item in self.items)
        return all_runs * run_seconds(self.shots, self.limits.shot_seconds)

    def twirl_signs(self) -> Iterator[Booleans]:
        """Yield tables [Pauli, run] of whether the measurement twirl negates a Pauli in a run.

        Each basis has one for its instances alone, and one with the checks that run among them.
        """
        for letters in self.bases:
            items = self.items_for(ItemRole.INSTANCES, letters)
            flips = unpack(np.concatenate([item.flips for item in items]), len(self.measured))
            is_check = np.concatenate([item.is_check for item in items])
            table = are_negated(flips, self.measured, twirl_probes(self.check_terms(letters)))
            yield table[:, ~is_check]
            if self.checks:
                yield table

    # The shots

    def measurements(
        self, bases: Iterable[str] | None = None, jobs: Iterable[int] | None = None
    ) -> Measurements:
        """Return the shots with their twirls undone.

        Args:
            bases: Some of `self.bases`. Default: all.
            jobs: The jobs that must have results. The runs of any other may have no shots. Default: all.
        """
        missing = self.missing if jobs is None else sorted(set(self.missing).intersection(jobs))
        if missing:
            raise ValueError(f"There are no results yet of {named_jobs(missing)}.")
        by_basis, checks = {}, {}
        for letters in bases or self.bases:
            items = self.items_for(ItemRole.INSTANCES, letters)
            by_basis[letters] = self._untwirled_shots(items)
            if self.checks:
                shots = self._untwirled_shots(items, of_checks=True)
                checks[letters] = CheckShots(self.check_gates(letters), self.check_terms(letters), shots)
        calibration = None
        if self.calibration:
            calibration = self._untwirled_shots(self.items_for(ItemRole.CALIBRATION))
        return Measurements(by_basis, calibration, checks, self.job_numbers, self.ledger.is_simulated)

    def _untwirled_shots(self, items: Sequence[Item], *, of_checks: bool = False) -> Shots:
        parts = []
        for item in items:
            job_shots = self.results.get(item.job) or JobShots.without_shots(self.flips(item.job))
            parts.append(job_shots.part(item.places(of_checks=of_checks)))
        return JobShots.joined(parts).untwirled(self.measured)


def default_calibration(instances: int) -> int:
    """Return how many randomizations calibrate the readout, unless the user gives their number."""
    return max(_FEWEST_CALIBRATIONS, instances // _INSTANCES_PER_CALIBRATION)


def default_checks(instances: int) -> int:
    """Return how many checks run in each basis, unless the user gives their number."""
    return max(MIN_INSTANCES, instances // _INSTANCES_PER_CHECK)


class EncodedNoisyCircuit(TypedDict):
    circuit: EncodedCircuit
    noise: list[EncodedChannel]
    scales: ScalesFields | None


def encode_noisy_circuit(noisy_circuit: NoisyCircuit) -> EncodedNoisyCircuit:
    """Return the circuit, its noise and its scales as plain JSON.

    The scales lose their fingerprint. It has been checked, and a later version may compute it otherwise.
    """
    circuit, scales = noisy_circuit.circuit, noisy_circuit.scales
    return {
        "circuit": encode_circuit(LayeredCircuit(circuit.qubits, ()), circuit),
        "noise": encode_noise(noisy_circuit.channels),
        "scales": {**scales.to_dict(), "fingerprint": ""} if scales else None,
    }


def _identifying(noisy_circuit: NoisyCircuit) -> EncodedNoisyCircuit:
    """Return the part of a noisy circuit that goes into a batch's identity.

    The signs of transpiling are left out. Release 1.1 had none, and its seeds must draw the same batches.
    """
    circuit = replace(noisy_circuit.circuit, gate_set=frozenset(), trimmed=frozenset())
    return encode_noisy_circuit(NoisyCircuit(circuit, noisy_circuit.channels, noisy_circuit.scales))


def _check_size(
    circuit: LayeredCircuit, bases: Sequence[str], shots: int, instances: int, calibration: int, checks: int
) -> None:
    """Refuse a batch whose shots or twirls would not fit in memory."""
    width = len(_measured_qubits(bases))
    bits_per_shot = max(width, 8)
    all_shots = ((instances + checks) * len(bases) + calibration) * shots
    if all_shots * bits_per_shot > MAX_BITS:
        raise ValueError(
            f"{all_shots:,} shots of {width} qubits are too many for one batch; the limit is "
            f"{MAX_BITS // bits_per_shot:,}."
        )
    layers = len(circuit.layer_types)
    twirl_bytes = (instances + checks) * layers * 2 * -(-len(circuit.used) // 8)
    gate_bytes = checks * (layers + 1) * circuit.qubits
    all_bytes = len(bases) * (twirl_bytes + gate_bytes)
    if all_bytes > _MAX_TWIRL_BYTES:
        content = f"The twirls of {instances:,} instances"
        if checks:
            content += f" and the gates of {checks:,} checks"
        raise ValueError(
            f"{content} in {len(bases)} bases would need {all_bytes / 2**30:,.0f} GiB; the limit for one "
            f"batch is {_MAX_TWIRL_BYTES >> 30} GiB."
        )


def _draw_check_gates(
    circuit: LayeredCircuit,
    observables: Collection[PauliSum],
    bases: Sequence[str],
    checks: int,
    rng: np.random.Generator,
) -> Bytes:
    """Draw the single-qubit Cliffords of all checks, [basis, check, gap, qubit]."""
    if not checks:
        return np.zeros((len(bases), 0, len(circuit.layer_types) + 1, circuit.qubits), np.uint8)
    from cv4q.quantum.checks.drawing import draw_checks

    return np.stack([draw_checks(circuit, measured_terms(observables, b), b, checks, rng) for b in bases])


def _draw_twirls(
    rng: np.random.Generator, circuit: LayeredCircuit, bases: Sequence[str], runs: int
) -> Twirls:
    layers = random_bits(rng, (len(bases), runs, len(circuit.layer_types), 2), len(circuit.used))
    flips = random_bits(rng, (len(bases), runs), len(_measured_qubits(bases)))
    return Twirls(layers, flips)


def _measured_qubits(bases: Iterable[str]) -> list[int]:
    return sorted({qubit for letters in bases for qubit, letter in enumerate(letters) if letter != "I"})


def random_bits(rng: np.random.Generator, shape: tuple[int, ...], count: int) -> Bytes:
    """Draw `count` packed bits for each place of `shape`, [*shape, byte]. The spare bits are 0."""
    return rng.integers(256, size=(*shape, -(-count // 8)), dtype=np.uint8) & pack(np.ones(count, bool))
