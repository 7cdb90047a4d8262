"""All that a batch is, without Qiskit. `cv4q.Batch` and the study's jobs both work through it."""

import hashlib
import itertools
import json
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypedDict

import numpy as np

from cv4q.arrays import Booleans, Bytes, Integers, Seed, drawn_seed, whole_number
from cv4q.batch.items import Item, ItemRole, Round, Twirls, appended, dealt_to_jobs
from cv4q.batch.job_shots import JobShots, joined, unread
from cv4q.batch.ledger import Ledger
from cv4q.batch.limits import JOB_SHOTS, JobLimits, job_count, run_seconds
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.encoding import EncodedChannel, EncodedCircuit, encode_circuit, encode_noise
from cv4q.quantum.noise.scales import ScalesFields
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bases import group_into_bases, shares
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum, measured_terms
from cv4q.quantum.shot_time import shot_time
from cv4q.quantum.shots.bits import pack, unpack
from cv4q.quantum.shots.measurements import CheckShots, JobNumbers, Measurements, Shots, named_jobs
from cv4q.quantum.shots.twirled import negated_by, probes
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

MAX_BITS = 2**32  # shots times measured qubits
FEWEST_INSTANCES = 4  # of a round, with which every method has an error bar
_MAX_TWIRL_BYTES = 2**32
_FEWEST_CALIBRATIONS, _INSTANCES_PER_CALIBRATION = 64, 8
_INSTANCES_PER_CHECK = 4
NO_CHECKS_HINT = (
    "If your script made that batch from a seed before checks were the default, pass checks=0, and "
    "checks=False to plan, wherever it gave none."
)


@dataclass(frozen=True, eq=False)
class BatchData:
    """Every circuit measures the same qubits, so that one calibration holds for all."""

    noisy_circuit: NoisyCircuit
    observables: dict[str, PauliSum]
    several: bool  # whether they were given as a list
    k: Integers  # [instance, site]
    shots: int  # of each run
    items: tuple[Item, ...]  # job by job, in the order in which each job runs them
    rounds: tuple[Round, ...]
    limits: JobLimits | None  # a file of release 1.1 does not have them
    notes: dict[str, object] = field(default_factory=dict)  # the maker's own, as plain JSON
    attachments: dict[str, bytes] = field(default_factory=dict)  # likewise, such as the circuit's file
    ledger: Ledger = field(default_factory=Ledger)

    @classmethod
    def draw(
        cls,
        noisy_circuit: NoisyCircuit,
        observables: Mapping[str, PauliSum],
        k: Integers | int,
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
    ) -> Self:
        """Draw the twirls for these instances, or so many instances too, once the sizes have been checked.

        `calibration` counts randomizations, and `checks` those of each basis. Either may be 0.
        """
        instances = k if isinstance(k, int) else len(k)
        circuit, shots = noisy_circuit.circuit, whole_number(shots, "shots", 1)
        paulis = [pauli for observable in observables.values() for pauli in observable.varying]
        bases = tuple(bases or group_into_bases(paulis, circuit.qubits))
        shares(paulis, dict.fromkeys(bases, 1))
        if calibration is None:
            calibration = default_calibration(instances)
        if (calibration := whole_number(calibration, "calibration", 0)) == 1:
            raise ValueError("calibration is 1, but an error bar needs 2 randomizations. Use 0 for none.")
        if (checks := whole_number(checks, "checks", 0)) == 1:
            raise ValueError("checks is 1, but an error bar needs 2 in each basis. Use 0 for none.")
        width, job_shots = len(_measured(bases)), whole_number(job_shots, "job_shots", 1)
        _check_size(circuit, bases, shots, instances, calibration, checks)
        limits = JobLimits(job_shots, shot_time(noisy_circuit, shot_seconds).seconds)
        jobs = max(
            job_count(noisy_circuit, instances, len(bases), calibration, shots, *limits, checks), fewest_jobs
        )
        rng = np.random.default_rng(seed)
        k = noisy_circuit.qpd.sample(k, rng) if isinstance(k, int) else k

        # Batches that differ in anything but their observables get other twirls, even from one seed.
        # The observables count only through the checks, which are drawn for them.
        salt = drawn_seed(rng)
        described = [_identifying(noisy_circuit), bases, len(k), shots, int(calibration), jobs, salt]
        gates = _check_gates(circuit, observables.values(), bases, checks, rng)
        content = json.dumps(described).encode() + pack(k).tobytes() + gates.tobytes()
        digest = hashlib.sha256(content).hexdigest()[:32]
        rng = np.random.default_rng(int(digest, 16))

        def twirls(runs: int) -> Twirls:
            of_layers = _random_bits(rng, (len(bases), runs, len(circuit.layer_types), 2), len(circuit.used))
            return Twirls(of_layers, _random_bits(rng, (len(bases), runs), width))

        of_instances, calibration_flips = twirls(len(k)), _random_bits(rng, (calibration,), width)
        items = dealt_to_jobs(jobs, bases, of_instances, calibration_flips, twirls(checks), gates)
        rounds = (Round(digest, jobs, len(k), int(calibration), checks),)
        return cls(
            noisy_circuit,
            dict(observables),
            several,
            k,
            shots,
            items,
            rounds,
            limits,
            {},
            dict(attachments or {}),
        )

    def extended(
        self, instances: int, seed: Seed, job_shots: int | None = None, shot_seconds: float | None = None
    ) -> Self:
        """With one more round, which is independent of the others whatever the seed.

        It has checks and a calibration in the first round's proportion, but enough for their guards.
        """
        first, limits = self.rounds[0], self.job_limits
        calibration, checks = (
            max(-(-count * instances // first.instances), min(count, MIN_INSTANCES))
            for count in (first.calibration, first.checks)
        )
        totals = len(self.k) + instances, self.calibration + calibration, self.checks + checks
        _check_size(self.noisy_circuit.circuit, self.bases, self.shots, *totals)
        later = self.draw(
            self.noisy_circuit,
            self.observables,
            instances,
            self.shots,
            [drawn_seed(seed), int(self.rounds[-1].identity, 16)],
            bases=self.bases,
            calibration=calibration,
            checks=checks,
            job_shots=limits.shots if job_shots is None else job_shots,
            shot_seconds=limits.shot_seconds if shot_seconds is None else shot_seconds,
        )
        return replace(
            self,
            k=np.concatenate([self.k, later.k]),
            items=self.items + appended(later.items, self.rounds),
            rounds=self.rounds + later.rounds,
        )

    def without_idle_rounds(self, instances: int = 0) -> Self:
        """Without the last rounds that were neither sent nor run, as far as so many instances are left."""
        rounds, busy = list(self.rounds), {*self.results, *self.ledger.awaited}
        while rounds[1:] and max(busy, default=0) < sum(round.jobs for round in rounds[:-1]):
            if sum(round.instances for round in rounds[:-1]) < instances:
                break
            rounds.pop()
        jobs, rows = np.sum([(round.jobs, round.instances) for round in rounds], axis=0)
        items = tuple(item for item in self.items if item.job < jobs)
        return replace(self, k=self.k[:rows], items=items, rounds=tuple(rounds))

    @property
    def identity(self) -> str:
        return self.rounds[0].identity

    @property
    def job_limits(self) -> JobLimits:
        """If they were not stored and the first round was split, no job is to be larger than its first."""
        split = self.runs(0) * self.shots if self.rounds[0].jobs > 1 else JOB_SHOTS
        return self.limits or JobLimits(split, shot_time(self.noisy_circuit, None).seconds)

    def identity_of(self, job: int) -> str:
        """That of its round. Two copies of a batch that were extended differently never mix their results."""
        return self.rounds[self.job_numbers.rounds[job]].identity

    @cached_property
    def bases(self) -> tuple[str, ...]:
        """Each has a letter for each qubit, I where no term needs it."""
        return tuple(dict.fromkeys(item.letters for item in self.items if item.role == ItemRole.INSTANCES))

    @cached_property
    def measured(self) -> list[int]:
        """The qubit behind each bit."""
        return _measured(self.bases)

    @property
    def calibration(self) -> int:
        """Its number of randomizations."""
        return sum(round.calibration for round in self.rounds)

    @property
    def checks(self) -> int:
        """Their number in each basis."""
        return sum(round.checks for round in self.rounds)

    def check_gates(self, letters: str) -> Bytes:
        """Those of all jobs in one basis, [check, gap, qubit]."""
        return np.concatenate([item.check_gates for item in self.items_for(ItemRole.INSTANCES, letters)])

    def check_terms(self, letters: str) -> list[Pauli]:
        """Those for which the checks of this basis were drawn."""
        return measured_terms(self.observables.values(), letters)

    @cached_property
    def jobs(self) -> list[list[Item]]:
        """Each job's items."""
        return [list(items) for _, items in itertools.groupby(self.items, lambda item: item.job)]

    @cached_property
    def job_numbers(self) -> JobNumbers:
        def of_runs(role: ItemRole, letters: str = "", *, of_checks: bool = False) -> Integers:
            items = self.items_for(role, letters)
            counts = [len(item.places(of_checks=of_checks)) for item in items]
            return np.repeat(np.array([item.job for item in items], dtype=int), counts)

        return JobNumbers(
            of_runs(ItemRole.INSTANCES, self.bases[0]),
            of_runs(ItemRole.CALIBRATION),
            of_runs(ItemRole.INSTANCES, self.bases[0], of_checks=True),
            np.repeat(np.arange(len(self.rounds)), [round.jobs for round in self.rounds]),
        )

    @property
    def results(self) -> dict[int, JobShots]:
        """The shots in use, by job."""
        return self.ledger.results

    @property
    def missing(self) -> list[int]:
        """The jobs that have no results yet."""
        return [job for job in range(len(self.jobs)) if job not in self.results]

    def runs(self, job: int) -> int:
        return sum(item.size for item in self.jobs[job])

    def seconds(self, jobs: Iterable[int]) -> float:
        """Their device time, as a plan counts it."""
        return sum(map(self.runs, jobs)) * run_seconds(self.shots, self.job_limits.shot_seconds)

    def flips(self, job: int) -> Bytes:
        """Those of a sampler's circuits, [run, byte]."""
        return np.concatenate([item.flips for item in self.jobs[job]])

    def twirl_signs(self) -> Iterator[Booleans]:
        """Yield tables [Pauli, run] of whether the measurement twirl negates a Pauli in a run.

        Each basis has one for its instances alone, and one with the checks that run among them.
        """
        for letters in self.bases:
            items = self.items_for(ItemRole.INSTANCES, letters)
            flips = unpack(np.concatenate([item.flips for item in items]), len(self.measured))
            table = negated_by(flips, self.measured, probes(self.check_terms(letters)))
            yield table[:, ~np.concatenate([item.is_check for item in items])]
            if self.checks:
                yield table

    def items_for(self, role: ItemRole, letters: str = "") -> list[Item]:
        """Those of all jobs in one basis."""
        return [item for item in self.items if (item.role, item.letters) == (role, letters)]

    def with_results(self, results: Mapping[int, JobShots]) -> Self:
        return replace(self, ledger=self.ledger.with_results(results))

    def measurements(
        self, bases: Iterable[str] | None = None, jobs: Iterable[int] | None = None
    ) -> Measurements:
        """In all or some of `self.bases`. If only some `jobs` are needed, the others may have no shots."""
        if missing := sorted(set(self.missing).intersection(self.missing if jobs is None else jobs)):
            raise ValueError(f"There are no results yet of {named_jobs(missing)}.")
        by_basis = {letters: self._shots(ItemRole.INSTANCES, letters) for letters in bases or self.bases}
        checks = {
            letters: CheckShots(
                self.check_gates(letters),
                self.check_terms(letters),
                self._shots(ItemRole.INSTANCES, letters, of_checks=True),
            )
            for letters in (by_basis if self.checks else ())
        }
        calibration = self._shots(ItemRole.CALIBRATION) if self.calibration else None
        return Measurements(by_basis, calibration, checks, self.job_numbers)

    def _shots(self, role: ItemRole, letters: str = "", *, of_checks: bool = False) -> Shots:
        parts = [
            (self.results.get(item.job) or unread(self.flips(item.job))).part(
                item.places(of_checks=of_checks)
            )
            for item in self.items_for(role, letters)
        ]
        return joined(parts).untwirled(self.measured)


def default_calibration(instances: int) -> int:
    return max(_FEWEST_CALIBRATIONS, instances // _INSTANCES_PER_CALIBRATION)


def default_checks(instances: int) -> int:
    """Return how many checks run in each basis, unless the user gives their number."""
    return max(MIN_INSTANCES, instances // _INSTANCES_PER_CHECK)


class EncodedNoisyCircuit(TypedDict):
    circuit: EncodedCircuit
    noise: list[EncodedChannel]
    scales: ScalesFields | None


def encode_noisy_circuit(noisy_circuit: NoisyCircuit) -> EncodedNoisyCircuit:
    """The scales were checked against their fingerprint, which a later version may compute otherwise."""
    return {
        "circuit": encode_circuit(LayeredCircuit(noisy_circuit.circuit.qubits, ()), noisy_circuit.circuit),
        "noise": encode_noise(noisy_circuit.channels),
        "scales": {**noisy_circuit.scales.to_dict(), "fingerprint": ""} if noisy_circuit.scales else None,
    }


def _identifying(noisy_circuit: NoisyCircuit) -> EncodedNoisyCircuit:
    """Without the signs of transpiling, so that a script of release 1.1 draws the same batch again."""
    circuit = replace(noisy_circuit.circuit, gate_set=frozenset(), trimmed=frozenset())
    return encode_noisy_circuit(NoisyCircuit(circuit, noisy_circuit.channels, noisy_circuit.scales))


def _check_size(
    circuit: LayeredCircuit, letters: Sequence[str], shots: int, instances: int, calibration: int, checks: int
) -> None:
    layers, bases, width = len(circuit.layer_types), len(letters), len(_measured(letters))
    if (total := ((instances + checks) * bases + calibration) * shots) * max(width, 8) > MAX_BITS:
        raise ValueError(
            f"{total:,} shots of {width} qubits are too many for one batch; the limit is "
            f"{MAX_BITS // max(width, 8):,}."
        )
    twirls = (instances + checks) * layers * 2 * -(-len(circuit.used) // 8)
    if (size := bases * (twirls + checks * (layers + 1) * circuit.qubits)) > _MAX_TWIRL_BYTES:
        of_checks = f" and the gates of {checks:,} checks" * bool(checks)
        raise ValueError(
            f"The twirls of {instances:,} instances{of_checks} in {bases} bases would need "
            f"{size / 2**30:,.0f} GiB; the limit for one batch is {_MAX_TWIRL_BYTES >> 30} GiB."
        )


def _check_gates(
    circuit: LayeredCircuit,
    observables: Collection[PauliSum],
    bases: Sequence[str],
    checks: int,
    rng: np.random.Generator,
) -> Bytes:
    """[basis, check, gap, qubit]"""
    if not checks:
        return np.zeros((len(bases), 0, len(circuit.layer_types) + 1, circuit.qubits), np.uint8)
    from cv4q.quantum.checks.drawing import draw_checks

    return np.stack([draw_checks(circuit, measured_terms(observables, b), b, checks, rng) for b in bases])


def _measured(bases: Iterable[str]) -> list[int]:
    return sorted({qubit for letters in bases for qubit, letter in enumerate(letters) if letter != "I"})


def _random_bits(rng: np.random.Generator, shape: tuple[int, ...], count: int) -> Bytes:
    return rng.integers(256, size=(*shape, -(-count // 8)), dtype=np.uint8) & pack(np.ones(count, bool))
