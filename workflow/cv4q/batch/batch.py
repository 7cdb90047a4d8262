"""`cv4q.Batch`: from a circuit to a device and back."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from cv4q.arrays import Integers, Seed, whole_number
from cv4q.batch import for_sampler, stretches
from cv4q.batch.by_job import Keep, by_job
from cv4q.batch.file import read_batch, write_batch
from cv4q.batch.job_shots import JobShots
from cv4q.batch.limits import JOB_SHOTS
from cv4q.batch.record import Record
from cv4q.batch.stages import check_twirlable
from cv4q.batch.templates import Templates
from cv4q.opening import FilePath
from cv4q.public import Public, inner
from cv4q.quantum.circuits.gate_sets import gate_set_doubts
from cv4q.quantum.circuits.waits import check_not_decoupled
from cv4q.quantum.estimation import Evidence, conclude
from cv4q.quantum.paulis.observables import (
    ObservableLike,
    ObservablesLike,
    observable_list,
    pauli_sum,
    pauli_sums,
)
from cv4q.quantum.pec import PEC
from cv4q.quantum.shots.result_objects import ResultsLike, read_results
from cv4q.statistics.doubts import warn
from cv4q.statistics.estimate import MethodLike
from cv4q.statistics.result import Estimate, shaped
from cv4q.statistics.sample import Sample

if TYPE_CHECKING:
    from qiskit_ibm_runtime import QuantumProgram


class Batch(Public[Record]):
    """PEC instances, twirled and ready for a device, and then the shots that they gave.

    It submits nothing. Its circuits are on the qubits of `pec`'s, and need no more transpiling than that.

    Args:
        observables: One or a list, as for `PEC.estimate`. They decide the bases.
        instances: Each runs in every basis.
        shots: For each instance and basis.
        calibration: Randomizations of the readout calibration, each of `shots` shots; 0 leaves readout
            errors uncorrected. Default: an eighth of the instances, and at least 64.
        job_shots: The most shots in one job. Default: IBM's limit.
        shot_seconds: The whole time of one shot, by which the jobs are also kept under IBM's three hours.
            Default: as for `cv4q.plan`.
    """

    def __init__(
        self,
        pec: PEC,
        observables: ObservablesLike,
        instances: int = 1000,
        shots: int = 64,
        seed: Seed = None,
        *,
        calibration: int | None = None,
        job_shots: int = JOB_SHOTS,
        shot_seconds: float | None = None,
    ) -> None:
        if not isinstance(pec, PEC):
            raise ValueError(f"pec must be a cv4q.PEC, not a {type(pec).__name__}.")
        core, (listed, several) = inner(pec), observable_list(observables)
        check_twirlable(core.circuit)
        check_not_decoupled(core.circuit)
        rng = np.random.default_rng(seed)
        self._inner = Record.draw(
            core,
            {_name(n, listed): pauli_sum(given, core.circuit.qubits) for n, given in enumerate(listed)},
            core.qpd.sample(whole_number(instances, "instances", 4), rng),
            shots,
            rng,
            calibration=calibration,
            job_shots=job_shots,
            shot_seconds=shot_seconds,
            several=several,
            attachments=stretches.attachments(core.circuit),
        )
        warn(core.device_doubts(list(self._inner.observables.values())), stacklevel=2)

    def __repr__(self) -> str:
        record = self._inner
        return (
            f"Batch({record.identity:.8}: instances={len(record.k)}, bases={len(record.bases)}, "
            f"shots={record.shots}, calibration={record.calibration}, jobs={len(record.jobs)}, "
            f"missing={len(record.missing)})"
        )

    @staticmethod
    def boxes(circuit: QuantumCircuit, *, pack: bool = True) -> list[CircuitInstruction]:
        """The twirled box of each type of layer that a batch of this circuit runs, for `NoiseLearnerV3`.

        `cv4q.Noise(result, boxes=boxes)` takes the learner's result back. `pack` is as for `PEC`.
        """
        from cv4q.batch.for_executor import learning_boxes

        boxes, doubts = learning_boxes(circuit, pack)
        warn(doubts, stacklevel=2)
        return boxes

    @classmethod
    def load(cls, path: FilePath) -> Self:
        self = cls.__new__(cls)
        self._inner = read_batch(path)
        return self

    def save(self, path: FilePath) -> None:
        """Write one NetCDF file. Results of this batch that it has already are kept, and taken up.

        A file that holds anything else is not overwritten.
        """
        self._inner = write_batch(path, self._inner)

    @property
    def k(self) -> Integers:
        """The instances, [instance, site]."""
        k = self._inner.k.view()
        k.flags.writeable = False
        return k

    @property
    def qubits(self) -> list[int]:
        """The qubit that each circuit measures into each bit of its register `meas`."""
        return list(self._inner.measured)

    @property
    def jobs(self) -> range:
        """Each has its share of the instances, in every basis, and of the calibration."""
        return range(len(self._inner.jobs))

    @property
    def missing(self) -> list[int]:
        """The jobs whose results have not been added."""
        return self._inner.missing

    def executor_program(self, job: int | None = None) -> "QuantumProgram":
        """A `QuantumProgram` for IBM's Executor, which twirls it. Name the job if there are several."""
        from cv4q.batch.for_executor import executor_program

        return executor_program(self._templates, self._job(job))

    def sampler_pubs(self, job: int | None = None) -> list[for_sampler.Pub]:
        """PUBs for any SamplerV2, already twirled: one for each basis, then the calibration."""
        pubs = for_sampler.sampler_pubs(self._templates, self._job(job))
        warn(gate_set_doubts(self._templates.circuit, (pub[0] for pub in pubs)), stacklevel=2)
        return pubs

    def circuits(self, job: int | None = None) -> list[QuantumCircuit]:
        """The PUBs' circuits one by one, without parameters, for any other way of running them."""
        circuits = for_sampler.bound_circuits(self._templates, self._job(job))
        warn(gate_set_doubts(self._templates.circuit, circuits), stacklevel=2)
        return circuits

    def add(self, result: ResultsLike, job: int | None = None, *, keep: Keep = None) -> None:
        """Put in the results of whole jobs. Those of another batch are refused, and none are replaced.

        Args:
            result: What `job.result()` gave, or any other form that `cv4q.expectation_values` takes, with
                the bits as they were read. Forms that name no job must be in the order of `circuits`.
                Counts must be whole numbers of shots, and their keys end with bit 0.
            job: Whose results they are, if they are of one job among several and do not say so themselves.
            keep: For post-selection, a function from one item's registers, each booleans [run, shot, bit],
                to the shots to keep, [run, shot]. Or a list of those masks, one for each item or PUB.
        """
        self._inner = self._inner.with_results(self._results(result, job, keep))

    def estimate(
        self,
        result: "ResultsLike | None" = None,
        method: MethodLike = "surrogate",
        terms: int = 256,
        *,
        observables: "ObservablesLike | None" = None,
        keep: Keep = None,
        seed: Seed = 0,
    ) -> Estimate:
        """As `PEC.estimate`, with readout errors corrected and the calibration's error in the error bar.

        Args:
            result: As for `add`, but used for this call only. Default: the results that were added.
            observables: Others than the batch's own, if its bases measure them.
        """
        record = self._inner
        if result is not None:
            record = replace(record, results=record.results | self._results(result, None, keep))
        elif keep is not None:
            raise ValueError("keep needs the result to which it applies.")
        sums, several = list(record.observables.values()), record.several
        if observables is not None:
            sums, several = pauli_sums(observables, record.core.circuit.qubits)
        sample, measurements = Sample(record.core.qpd, record.k, seed), record.measurements()
        conclusion = conclude(Evidence.from_shots(record.core, sample, sums, measurements), method, terms)
        warn(conclusion.doubts, stacklevel=2)
        return shaped(conclusion.estimate, several=several)

    @cached_property
    def _templates(self) -> Templates:
        return Templates(self._inner)

    def _job(self, job: int | None) -> int:
        count = len(self._inner.jobs)
        if job is None and count > 1:
            raise ValueError(
                f"The batch is split into {count} jobs, to fit the limits of one. Name the job, in a loop "
                "such as `for job in batch.missing`."
            )
        if job is not None and whole_number(job, "job", 0) >= count:
            raise ValueError(f"There is no job {job}; the last is {count - 1}.")
        return int(job or 0)

    def _results(self, result: ResultsLike, job: int | None, keep: Keep) -> dict[int, JobShots]:
        return by_job(self._inner, read_results(result), None if job is None else self._job(job), keep)


def _name(number: int, observables: list[ObservableLike]) -> str:
    """For `cv4q estimate`: a label as it was given, and anything else by its place."""
    labels, given = [label for label in observables if isinstance(label, str)], observables[number]
    return given if isinstance(given, str) and labels.count(given) == 1 else str(number)
