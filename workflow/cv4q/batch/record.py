"""All that a batch is, without Qiskit. `cv4q.Batch` and the study's jobs both work through it."""

import hashlib
import itertools
import json
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self, TypedDict

import numpy as np

from cv4q.arrays import Bytes, Integers, Seed, whole_number
from cv4q.batch.items import Item, ItemRole, Twirls, dealt_to_jobs
from cv4q.batch.job_shots import JobShots, joined
from cv4q.batch.ledger import Ledger
from cv4q.batch.limits import JOB_SHOTS, job_count
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.core import Core
from cv4q.quantum.encoding import EncodedChannel, EncodedCircuit, encode_circuit, encode_noise
from cv4q.quantum.noise.scales import ScalesFields
from cv4q.quantum.paulis.bases import group_into_bases, shares
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum, measured_terms
from cv4q.quantum.shots.bits import pack
from cv4q.quantum.shots.measurements import CheckShots, Measurements, Shots

MAX_BITS = 2**32  # shots times measured qubits
_MAX_TWIRL_BYTES = 2**32
_FEWEST_CALIBRATIONS, _INSTANCES_PER_CALIBRATION = 64, 8


@dataclass(frozen=True, eq=False)
class Record:
    """Every circuit measures the same qubits, so that one calibration holds for all."""

    core: Core
    observables: dict[str, PauliSum]
    several: bool  # whether they were given as a list
    k: Integers  # [instance, site]
    shots: int  # of each run
    items: tuple[Item, ...]  # job by job, in the order in which each job runs them
    identity: str  # travels with each job, and comes back with its results
    notes: dict[str, object] = field(default_factory=dict)  # the maker's own, as plain JSON
    attachments: dict[str, bytes] = field(default_factory=dict)  # likewise, such as the circuit's file
    ledger: Ledger = field(default_factory=Ledger)

    @classmethod
    def draw(
        cls,
        core: Core,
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
        several: bool = True,
        attachments: Mapping[str, bytes] | None = None,
    ) -> Self:
        """Draw the twirls for these instances, or so many instances too, once the sizes have been checked.

        `calibration` counts randomizations, and `checks` those of each basis. Either may be 0.
        """
        instances = k if isinstance(k, int) else len(k)
        circuit, shots = core.circuit, whole_number(shots, "shots", 1)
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
        if (total := ((instances + checks) * len(bases) + calibration) * shots) * max(width, 8) > MAX_BITS:
            raise ValueError(
                f"{total:,} shots of {width} qubits are too many for one batch; the limit is "
                f"{MAX_BITS // max(width, 8):,}."
            )
        _check_stored_size(circuit, instances, checks, len(bases))
        jobs = job_count(core, instances, len(bases), calibration, shots, job_shots, shot_seconds, checks)
        rng = np.random.default_rng(seed)
        k = core.qpd.sample(k, rng) if isinstance(k, int) else k

        # Batches that differ in anything but their observables get other twirls, even from one seed.
        # The observables count only through the checks, which are drawn for them.
        salt = int(rng.integers(2**63))
        described = [_identifying(core), bases, len(k), shots, int(calibration), jobs, salt]
        gates = _check_gates(circuit, observables.values(), bases, checks, rng)
        content = json.dumps(described).encode() + pack(k).tobytes() + gates.tobytes()
        digest = hashlib.sha256(content).hexdigest()[:32]
        rng = np.random.default_rng(int(digest, 16))

        def twirls(runs: int) -> Twirls:
            of_layers = _random_bits(rng, (len(bases), runs, len(circuit.layer_types), 2), len(circuit.used))
            return Twirls(of_layers, _random_bits(rng, (len(bases), runs), width))

        of_instances, calibration_flips = twirls(len(k)), _random_bits(rng, (calibration,), width)
        items = dealt_to_jobs(jobs, bases, of_instances, calibration_flips, twirls(checks), gates)
        return cls(
            core, dict(observables), several, k, shots, items, digest, attachments=dict(attachments or {})
        )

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
        return sum(item.size for item in self.items_for(ItemRole.CALIBRATION))

    @property
    def checks(self) -> int:
        """Their number in each basis."""
        return sum(len(item.check_gates) for item in self.items_for(ItemRole.INSTANCES, self.bases[0]))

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

    def flips(self, job: int) -> Bytes:
        """Those of a sampler's circuits, [run, byte]."""
        return np.concatenate([item.flips for item in self.jobs[job]])

    def items_for(self, role: ItemRole, letters: str = "") -> list[Item]:
        """Those of all jobs in one basis."""
        return [item for item in self.items if (item.role, item.letters) == (role, letters)]

    def with_results(self, results: Mapping[int, JobShots]) -> Self:
        return replace(self, ledger=self.ledger.with_results(results))

    def measurements(self, bases: Iterable[str] | None = None) -> Measurements:
        """The results of all jobs, in all or some of `self.bases`."""
        if not self.results:
            raise ValueError("The batch has no results yet. Run it, and put them in with Batch.add.")
        if missing := self.missing:
            listed = ", ".join(map(str, missing[:10])) + ", …" * (len(missing) > 10)
            raise ValueError(f"Of the batch's {len(self.jobs)} jobs, these have no results yet: {listed}.")
        by_basis = {letters: self._shots(ItemRole.INSTANCES, letters) for letters in bases or self.bases}
        checks = {
            letters: CheckShots(
                self.check_gates(letters),
                self.check_terms(letters),
                self._shots(ItemRole.INSTANCES, letters, of_checks=True),
            )
            for letters in (by_basis if self.checks else ())
        }
        return Measurements(by_basis, self._shots(ItemRole.CALIBRATION) if self.calibration else None, checks)

    def _shots(self, role: ItemRole, letters: str = "", *, of_checks: bool = False) -> Shots:
        items = self.items_for(role, letters)
        parts = [self.results[item.job].part(item.places(of_checks=of_checks)) for item in items]
        return joined(parts).untwirled(self.measured)


def default_calibration(instances: int) -> int:
    return max(_FEWEST_CALIBRATIONS, instances // _INSTANCES_PER_CALIBRATION)


class EncodedCore(TypedDict):
    circuit: EncodedCircuit
    noise: list[EncodedChannel]
    scales: ScalesFields | None


def encode_core(core: Core) -> EncodedCore:
    """The scales were checked against their fingerprint, which a later version may compute otherwise."""
    return {
        "circuit": encode_circuit(LayeredCircuit(core.circuit.qubits, ()), core.circuit),
        "noise": encode_noise(core.channels),
        "scales": {**core.scales.to_dict(), "fingerprint": ""} if core.scales else None,
    }


def _identifying(core: Core) -> EncodedCore:
    """Without the signs of transpiling, so that a script of release 1.1 draws the same batch again."""
    circuit = replace(core.circuit, gate_set=frozenset(), trimmed=frozenset())
    return encode_core(Core(circuit, core.channels, core.scales))


def _check_stored_size(circuit: LayeredCircuit, instances: int, checks: int, bases: int) -> None:
    layers = len(circuit.layer_types)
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
