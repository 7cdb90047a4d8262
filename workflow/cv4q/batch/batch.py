"""`cv4q.Batch`, which takes a PEC experiment to a device and back.

This class checks the user's input, and leaves the work to others: `BatchData` holds the circuits and the
shots, `BatchTemplates` leads to the circuits that run, and the methods of `BatchJobs` send and save them.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from cv4q.arrays import MAX_WORKERS, Integers, Seed, drawn_seed, whole_number
from cv4q.batch import for_sampler
from cv4q.batch.batch_data import FEWEST_INSTANCES, BatchData, default_checks
from cv4q.batch.estimating import fit_batch
from cv4q.batch.jobs import BatchJobs
from cv4q.batch.jobs_in_use import jobs_in_use
from cv4q.batch.learning import LearningData, read_any_batch
from cv4q.batch.learning_batch import LearningBatch
from cv4q.batch.limits import JOB_SHOTS
from cv4q.batch.rehearsal import Rehearsal, rehearse, rehearsed
from cv4q.batch.running import SavedPECBatch
from cv4q.batch.stages import check_twirlable
from cv4q.batch.templates import BatchTemplates, stretch_attachments
from cv4q.opening import FilePath
from cv4q.public import inner, wrap_in_public
from cv4q.quantum.circuits.device_gates import gate_set_diagnostics
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.circuits.waits import check_not_decoupled
from cv4q.quantum.engines.device import SimulatedDevice
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.layering.fit import channels_for_circuit
from cv4q.quantum.noise.public import NoiseLike
from cv4q.quantum.noise.readout import PreparationLike, ReadoutErrors, ReadoutLike, checked_preparation
from cv4q.quantum.paulis.observables import ObservablesLike, named_pauli_sums
from cv4q.quantum.pec import PEC
from cv4q.quantum.shots.measurements import Measurements
from cv4q.quantum.shots.result_objects import ResultsLike
from cv4q.statistics.diagnostics import Diagnostic, warn
from cv4q.statistics.estimate import MethodLike
from cv4q.statistics.result import Estimate
from cv4q.statistics.twirls import remember_twirl
from cv4q.store.ledger import Ledger
from cv4q.store.tagging import Keep, Pub, bound_circuits

if TYPE_CHECKING:
    from qiskit_ibm_runtime import QuantumProgram


class Batch(BatchJobs[BatchData]):
    """Instances of PEC or of amplified noise, twirled and ready for a device, and then their shots.

    The batch's circuits use the qubits of `pec`'s circuit, and need no further transpiling.

    Args:
        observables: One observable or a list of them, as for `PEC.estimate`. They decide the bases.
        instances: The number of instances, each of which runs in every basis.
        shots: The number of shots for each instance and basis.
        calibration: Randomizations of the readout calibration, each of `shots` shots; 0 leaves readout
            errors uncorrected. Default: an eighth of the instances, and at least 64.
        checks: For each basis, Clifford copies of the circuit, each of `shots` shots, by which `estimate`
            corrects for how the device differs from its noise model. Default: a quarter of the instances,
            and at least 30. With 0, the error bar trusts the noise model.
        job_shots: The most shots in one job. Default: IBM's limit.
        shot_seconds: The whole time of one shot, by which the jobs are also kept under IBM's three hours.
            Default: as for `cv4q.plan`.
        gains: Factors of at least 1 by which to amplify the noise, such as (1, 2). The instances and the
            checks are shared among them, and `estimate` extrapolates to zero noise. That reaches deeper
            circuits than PEC, which is the default, but its error bar rests on a prior.
    """

    _saved_type = SavedPECBatch
    _last_templates: BatchTemplates | None = None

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
        checks: int | None = None,
        gains: ArrayLike | None = None,
    ) -> None:
        if not isinstance(pec, PEC):
            raise ValueError(f"pec must be a cv4q.PEC, not a {type(pec).__name__}.")
        noisy_circuit = inner(pec)
        sums, several = named_pauli_sums(observables, noisy_circuit.circuit.qubits)
        check_observables(noisy_circuit.circuit, list(sums.values()))
        check_twirlable(noisy_circuit.circuit)
        check_not_decoupled(noisy_circuit.circuit)
        instances = whole_number(instances, "instances", FEWEST_INSTANCES)
        self._inner = BatchData.draw(
            noisy_circuit,
            sums,
            instances,
            shots,
            seed,
            calibration=calibration,
            checks=default_checks(instances) if checks is None else checks,
            job_shots=job_shots,
            shot_seconds=shot_seconds,
            several=several,
            gains=None if gains is None else Gains.checked(gains),
            attachments=stretch_attachments(noisy_circuit.circuit),
        )
        diagnostics = noisy_circuit.device_diagnostics(list(sums.values()), has_checks=bool(self.checks))
        warn(diagnostics, stacklevel=2)

    def __repr__(self) -> str:
        batch_data = self._inner
        sizes: dict[str, object] = {
            "instances": len(batch_data.k),
            "bases": len(batch_data.bases),
            "shots": batch_data.shots,
            "calibration": batch_data.calibration,
        }
        if batch_data.checks:
            sizes["checks"] = batch_data.checks
        if batch_data.gains:
            sizes["gains"] = batch_data.gains
        if len(batch_data.rounds) > 1:
            sizes["rounds"] = len(batch_data.rounds)
        sizes |= {"jobs": batch_data.job_count, "missing": len(batch_data.missing)}
        listing = ", ".join(f"{name}={size}" for name, size in sizes.items())
        mark = ", simulated" if batch_data.ledger.is_simulated else ""
        return f"Batch({batch_data.identity:.8}: {listing}{mark})"

    @staticmethod
    def boxes(circuit: QuantumCircuit, *, pack: bool = True) -> list[CircuitInstruction]:
        """Return the twirled box of each type of layer in a batch of this circuit, for `NoiseLearnerV3`.

        The angles of single-qubit gates may be unbound. `cv4q.Noise(result, boxes=boxes)` takes the learner's
        result back. `pack` is as for `PEC`.
        """
        from cv4q.batch.for_executor import learning_boxes

        boxes, diagnostics = learning_boxes(circuit, pack)
        warn(diagnostics, stacklevel=2)
        return boxes

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a batch that `save` or `submit` wrote, in this release or an earlier one.

        The file of a batch that learns noise gives an object with the same methods for its jobs, and
        `noise()` in place of `estimate`.
        """
        batch_data = read_any_batch(path)
        if isinstance(batch_data, LearningData):
            return cast(Self, wrap_in_public(LearningBatch, batch_data))
        return wrap_in_public(cls, batch_data)

    def to_json(self) -> dict[str, object]:
        """Return the batch's identity and sizes, which is what IBM's `RuntimeEncoder` saves of it.

        Only `save` writes its shots.
        """
        batch_data = self._inner
        return {
            "identity": batch_data.identity,
            "instances": len(batch_data.k),
            "checks": batch_data.checks,
            "calibration": batch_data.calibration,
            "shots": batch_data.shots,
            "bases": list(batch_data.bases),
            "gains": list(self.gains),
            "simulated": batch_data.ledger.is_simulated,
        }

    def extend(
        self,
        instances: int,
        seed: Seed = None,
        *,
        job_shots: int | None = None,
        shot_seconds: float | None = None,
    ) -> None:
        """Add a round of so many more instances, as new jobs that are then missing.

        The new instances are independent of the earlier ones whatever the seed. A round has its own checks
        and calibration, in the first round's proportion, since it may meet a device that has changed.

        Args:
            job_shots, shot_seconds: The limits of a job. Default: those with which the batch was made.
        """
        instances = whole_number(instances, "instances", FEWEST_INSTANCES)
        self._inner = self._inner.extended(instances, seed, job_shots, shot_seconds)

    @property
    def k(self) -> Integers:
        """PEC's instances of all rounds, [instance, site]. A batch with gains has none.

        The batch's results are twirled, so `PEC.estimate` and `cv4q.estimate` refuse them with this k.
        """
        batch_data = self._inner
        if batch_data.gains:
            # Where insertions are rare, no test of the rows could tell them from PEC's.
            raise ValueError(
                f"This batch's instances amplify the noise by the gains "
                f"{batch_data.gains}. They are no draws from the QPD, so it has no k: PEC's weights would "
                "give a wrong value. Use batch.estimate, and batch.instances for their number."
            )
        remember_twirl(batch_data.rounds, batch_data.k.shape[1], batch_data.twirl_signs)
        k = np.asarray(batch_data.k)
        k.flags.writeable = False
        return k

    @property
    def instances(self) -> int:
        """The number of instances, in all rounds together."""
        return len(self._inner.k)

    @property
    def checks(self) -> int:
        """The number of checks that run in each basis, in all rounds together."""
        return self._inner.checks

    @property
    def gains(self) -> tuple[float, ...]:
        """The factors by which the instances amplify the noise, in rising order. PEC's batches have none."""
        return self._inner.gains.values if self._inner.gains else ()

    def executor_program(self, job: int | None = None) -> "QuantumProgram":
        """Return a `QuantumProgram` for IBM's Executor, which twirls it. Among several jobs, name one."""
        from cv4q.batch.for_executor import executor_program

        self._check_before_paying()
        return executor_program(self._templates, self._checked_job(job))

    def sampler_pubs(self, job: int | None = None) -> list[Pub]:
        """Return twirled PUBs for any SamplerV2: each basis with its checks, then the calibration."""
        self._check_before_paying()
        pubs = for_sampler.sampler_pubs(self._templates, self._checked_job(job))
        warn(gate_set_diagnostics(self._inner.noisy_circuit.circuit, [pub[0] for pub in pubs]), stacklevel=2)
        return pubs

    def circuits(self, job: int | None = None) -> list[QuantumCircuit]:
        """Return the PUBs' circuits one by one, without parameters, for any other way of running them."""
        self._check_before_paying()
        circuits = bound_circuits(for_sampler.sampler_pubs(self._templates, self._checked_job(job)))
        warn(gate_set_diagnostics(self._inner.noisy_circuit.circuit, circuits), stacklevel=2)
        return circuits

    def simulate(
        self,
        noise: NoiseLike | None = None,
        readout: ReadoutLike | None = None,
        preparation: PreparationLike | None = None,
        seed: Seed = None,
        *,
        threads: int = 1,
    ) -> Rehearsal:
        """Rehearse all jobs on the native engine, for `estimate`. A rehearsal cannot be added or saved.

        Args:
            noise: The simulated device's noise, for the same layers. Default: the noise that PEC inverts.
            readout: The device's readout errors, as for `PEC.simulate`.
            preparation: The chance that a qubit starts in |1⟩, or one for each qubit.
            threads: How many to use. The result does not depend on their number.
        """
        noisy_circuit = self._inner.noisy_circuit
        device = SimulatedDevice(
            noisy_circuit,
            noisy_circuit.channels if noise is None else channels_for_circuit(noise, noisy_circuit.circuit),
            None if readout is None else ReadoutErrors.checked(readout, noisy_circuit.circuit.qubits),
            None if preparation is None else checked_preparation(preparation, noisy_circuit.circuit.qubits),
        )
        threads = whole_number(threads, "threads", 1, MAX_WORKERS)
        # A batch and its rehearsal are often given one seed, and must not share their random numbers.
        rng = np.random.default_rng([drawn_seed(seed), 1])
        return rehearse(self._inner, device, rng, threads)

    def estimate(
        self,
        result: "ResultsLike | Rehearsal | None" = None,
        method: MethodLike | None = None,
        terms: int | None = None,
        *,
        observables: "ObservablesLike | None" = None,
        keep: Keep = None,
        seed: Seed = 0,
        correct: bool = True,
        noise: NoiseLike | None = None,
        jobs: Iterable[int] | None = None,
    ) -> Estimate:
        """Estimate as `PEC.estimate` does, or extrapolate if the batch has gains, and correct the readout.

        The error bar includes the error of the readout calibration.

        Args:
            result: Results as for `add`, but used for this call only; or a rehearsal from `simulate`, which
                is used alone. Default: the results that were added.
            method: Default: "surrogate". With gains the only one is "extrapolate".
            terms: How many Paulis the surrogate keeps. Default: 256, or with gains 8,192 for each term.
            observables: Other observables than the batch's own, if its bases measure them.
            correct: False leaves out the correction that checks or `noise` give, and warns if it matters.
            noise: A model of the same layers that was learned later, for which the value is corrected. The
                error bar trusts it, unless there are checks, whose fit then starts from it.
            jobs: The jobs to use. Default: all that have results, with a warning if some have none.
        """
        if not isinstance(correct, bool | np.bool):
            raise ValueError(f"correct must be True or False, not {correct!r:.80}.")
        batch_data = self._inner
        measurements, used, diagnostics = self._measurements(result, keep, jobs)
        relearned = None if noise is None else channels_for_circuit(noise, batch_data.noisy_circuit.circuit)
        sums, several = batch_data.observables, batch_data.several
        if observables is not None:
            sums, several = named_pauli_sums(observables, batch_data.noisy_circuit.circuit.qubits)
            check_observables(batch_data.noisy_circuit.circuit, list(sums.values()))
        fit = fit_batch(
            batch_data,
            list(sums.values()),
            measurements,
            used,
            method,
            terms,
            relearned=relearned,
            correct=bool(correct),
            seed=seed,
        )
        warn(diagnostics + fit.diagnostics, stacklevel=2)
        return fit.for_user(list(sums), several=several)

    @property
    def _templates(self) -> BatchTemplates:
        if self._last_templates is None or not self._last_templates.are_for(self._inner):
            self._last_templates = BatchTemplates(self._inner)
        return self._last_templates

    def _check_before_paying(self) -> None:
        """Refuse or warn of mistaken observables before a job is paid for, also in a batch from a file."""
        noisy_circuit = self._inner.noisy_circuit
        sums = list(self._inner.observables.values())
        check_observables(noisy_circuit.circuit, sums)
        warn(noisy_circuit.circuit_diagnostics(sums), stacklevel=3)

    def _measurements(
        self, result: "ResultsLike | Rehearsal | None", keep: Keep, jobs: Iterable[int] | None
    ) -> tuple[Measurements, list[int], list[Diagnostic]]:
        """Return the measurements for an estimate, the jobs among them to use, and their diagnostics."""
        batch_data = self._inner
        chosen = [self._checked_job(job) for job in jobs] if isinstance(jobs, Iterable) else None
        if jobs is not None and not chosen:
            raise ValueError(f"jobs must be a list of at least one job's number, not {jobs!r:.80}.")
        if keep is not None and result is None:
            raise ValueError("keep needs the result to which it applies.")

        if isinstance(result, Rehearsal):
            if keep is not None:
                raise ValueError(
                    "keep needs the result to which it applies. A rehearsal has no registers to select by."
                )
            measurements = rehearsed(batch_data, result)
            used, job_diagnostics = jobs_in_use(batch_data, self.jobs, chosen)
            return measurements, used, job_diagnostics

        result_diagnostics: list[Diagnostic] = []
        if result is not None:
            ledger, results, result_diagnostics = self._checked_results(result, None, keep)
            # For this estimate alone, the given results take the place of any that were added.
            batch_data = batch_data.with_ledger(
                Ledger(submissions=ledger.submissions).with_results(batch_data.results | results)
            )
        used, job_diagnostics = jobs_in_use(batch_data, batch_data.results, chosen)
        return batch_data.measurements(jobs=used), used, result_diagnostics + job_diagnostics
