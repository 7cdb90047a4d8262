"""All that a batch is, without Qiskit. `cv4q.Batch` and the study's jobs both work through it."""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from cv4q.arrays import Integers, Seed, whole_number
from cv4q.batch.job_shots import JobShots, joined, pack
from cv4q.batch.limits import JOB_SHOTS, job_count
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.core import Core
from cv4q.quantum.encoding import encode_circuit, encode_noise
from cv4q.quantum.paulis.bases import group_into_bases, shares
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.measurements import Shots

REGISTER = "meas"
MAX_BITS = 2**32  # shots times measured qubits
_FEWEST_CALIBRATIONS, _INSTANCES_PER_CALIBRATION = 64, 8


class Item(NamedTuple):
    """The runs of one job that share a template circuit."""

    basis: int | None  # None for the calibration
    rows: slice  # of k, or of the calibration's randomizations
    runs: slice  # of the job's

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start


@dataclass(frozen=True, eq=False)
class Record:
    """Every circuit measures the same qubits, so that one calibration holds for all."""

    core: Core
    observables: dict[str, PauliSum]
    several: bool  # whether they were given as a list
    bases: tuple[str, ...]  # a letter for each qubit, I where no term needs it
    k: Integers  # [instance, site]
    shots: int  # of each run
    jobs: int
    # What cv4q twirls a sampler's circuits with, packed. The Executor draws its own.
    twirls: np.ndarray  # [basis, instance, layer, X or Z part, byte] on the qubits in use, after each layer
    flips: np.ndarray  # [basis, instance, byte] X before the measurement
    calibration_flips: np.ndarray  # [randomization, byte]
    identity: str  # travels with each job, and comes back with its results
    notes: dict[str, Any] = field(default_factory=dict)  # the maker's own, as plain JSON
    attachments: dict[str, bytes] = field(default_factory=dict)  # likewise, such as the circuit's file
    results: dict[int, JobShots] = field(default_factory=dict)  # by job

    @classmethod
    def draw(
        cls,
        core: Core,
        observables: Mapping[str, PauliSum],
        k: Integers,
        shots: int,
        seed: Seed,
        *,
        bases: Sequence[str] | None = None,
        calibration: int | None = None,
        job_shots: int = JOB_SHOTS,
        several: bool = True,
        notes: Mapping[str, Any] | None = None,
        attachments: Mapping[str, bytes] | None = None,
    ) -> Self:
        """Draw the twirls for these instances. `calibration` counts randomizations, and may be 0."""
        circuit, shots = core.circuit, whole_number(shots, "shots", 1)
        paulis = [pauli for observable in observables.values() for pauli in observable.varying]
        bases = tuple(bases or group_into_bases(paulis, circuit.qubits))
        shares(paulis, dict.fromkeys(bases, 1))
        if calibration is None:
            calibration = default_calibration(len(k))
        if whole_number(calibration, "calibration", 0) == 1:
            raise ValueError("calibration is 1, but an error bar needs 2 randomizations. Use 0 for none.")
        width, job_shots = len(_measured(bases)), whole_number(job_shots, "job_shots", 1)
        if (total := (len(k) * len(bases) + calibration) * shots) * max(width, 8) > MAX_BITS:
            raise ValueError(
                f"{total:,} shots of {width} qubits are too many for one batch; the limit is "
                f"{MAX_BITS // max(width, 8):,}."
            )
        jobs = job_count(circuit, len(k), len(bases), calibration, shots, job_shots)

        # Batches that differ in anything but their observables get other twirls, even from one seed.
        salt = int(np.random.default_rng(seed).integers(2**63))
        described = [encode_core(core), bases, len(k), shots, int(calibration), jobs, salt]
        digest = hashlib.sha256(json.dumps(described).encode() + pack(k).tobytes()).hexdigest()[:32]
        rng, runs = np.random.default_rng(int(digest, 16)), (len(bases), len(k))
        return cls(
            core,
            dict(observables),
            several,
            bases,
            k,
            shots,
            jobs,
            _random_bits(rng, (*runs, len(circuit.layer_types), 2), len(circuit.used)),
            _random_bits(rng, runs, width),
            _random_bits(rng, (calibration,), width),
            digest,
            dict(notes or {}),
            dict(attachments or {}),
        )

    @cached_property
    def measured(self) -> list[int]:
        """The qubit behind each bit."""
        return _measured(self.bases)

    @property
    def calibration(self) -> int:
        return len(self.calibration_flips)

    @property
    def missing(self) -> list[int]:
        """The jobs that have no results yet."""
        return [job for job in range(self.jobs) if job not in self.results]

    def items(self, job: int) -> list[Item]:
        """A job has its share of the instances in every basis, and then its share of the calibration."""
        items, start = [], 0
        for basis in (*range(len(self.bases)), None):
            count = self.calibration if basis is None else len(self.k)
            first, last = (-(-count * own // self.jobs) for own in (job, job + 1))
            if last > first:
                items.append(Item(basis, slice(first, last), slice(start, start + last - first)))
                start += last - first
        return items

    def runs(self, job: int) -> int:
        return self.items(job)[-1].runs.stop

    def own_flips(self, item: Item) -> np.ndarray:
        """[run, byte]"""
        return (self.calibration_flips if item.basis is None else self.flips[item.basis])[item.rows]

    def with_results(self, results: Mapping[int, JobShots]) -> Self:
        """Results may be given again, but never replaced."""
        for job, measured in results.items():
            if self.results.get(job, measured) != measured:
                raise ValueError(
                    f"Job {job} has other results already, or the same ones with other shots kept. Measured "
                    "shots are never replaced."
                )
        return replace(self, results={**self.results, **results})

    def shots_by_basis(self) -> dict[str, Shots]:
        """For `readings.read`, with the twirl undone and post-selection applied."""
        return {letters: self._shots(number) for number, letters in enumerate(self.bases)}

    def calibration_shots(self) -> Shots | None:
        return self._shots(None) if self.calibration else None

    def joined(self, basis: int | None) -> JobShots:
        """The runs of all jobs in one basis, or those of the calibration."""
        if not self.results:
            raise ValueError("The batch has no results yet. Run it, and put them in with Batch.add.")
        if missing := self.missing:
            listed = ", ".join(map(str, missing[:10])) + ", …" * (len(missing) > 10)
            raise ValueError(f"Of the batch's {self.jobs} jobs, these have no results yet: {listed}.")
        items = ((job, item) for job in range(self.jobs) for item in self.items(job) if item.basis == basis)
        return joined([self.results[job].part(item.runs) for job, item in items])

    def _shots(self, basis: int | None) -> Shots:
        return self.joined(basis).shots(self.measured, self.core.circuit.qubits)


def default_calibration(instances: int) -> int:
    return max(_FEWEST_CALIBRATIONS, instances // _INSTANCES_PER_CALIBRATION)


def encode_core(core: Core) -> dict[str, Any]:
    """The scales were checked against their fingerprint, which a later version may compute otherwise."""
    return {
        "circuit": encode_circuit(LayeredCircuit(core.circuit.qubits, ()), core.circuit),
        "noise": encode_noise(core.channels),
        "scales": core.scales and core.scales.to_dict() | {"fingerprint": ""},
    }


def _measured(bases: Iterable[str]) -> list[int]:
    return sorted({qubit for letters in bases for qubit, letter in enumerate(letters) if letter != "I"})


def _random_bits(rng: np.random.Generator, shape: tuple[int, ...], count: int) -> np.ndarray:
    return rng.integers(256, size=(*shape, -(-count // 8)), dtype=np.uint8) & pack(np.ones(count, bool))
