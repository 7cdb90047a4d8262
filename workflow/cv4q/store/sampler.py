"""The user's sampler: what it can run, what it will bill, and how a job gets to it and back."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from numbers import Real
from typing import Any, NamedTuple, Protocol

from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from cv4q.arrays import Seed, drawn_seed
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.noise.device import DeviceReport
from cv4q.quantum.shot_time import shot_time_on
from cv4q.quantum.shots.result_objects import ResultsLike
from cv4q.quantum.simulator.public import Simulator, simulated_backend
from cv4q.store.device_identity import attribute_at, backend_of, device_identity, is_aer, is_local
from cv4q.store.device_time import JOB_SECONDS
from cv4q.store.seeding import AER_SHOTS, job_seed, run_in_slices, run_with_own_seed, seed_if_local


class RunningJob(Protocol):
    """A job that a sampler has taken."""

    def job_id(self) -> str: ...
    def result(self) -> ResultsLike: ...


class Sampler(Protocol):
    """Any SamplerV2, which runs PUBs, or IBM's Executor, which runs a program."""

    def run(self, program: Any, /) -> RunningJob: ...


Retrieve = Callable[[str], RunningJob]  # from a job's id to the job


class _SpoilingOption(NamedTuple):
    """An option under which a sampler would run something else than the circuits that it is given."""

    path: str
    values: tuple[object, ...]  # those that do harm
    effect: str
    cure: str  # the value to set


_TWIRLED_AGAIN = "twirl the circuits again, which changes their shots and can merge their layers"
_DECOUPLED = "add dynamical decoupling, whose pulses the learned layers lack"
_NO_BITS = "return the readout's signals in place of bits"
_NO_RESET = "not reset its qubits to |0⟩ before each shot"
_SPOILING_OPTIONS = (
    _SpoilingOption("dynamical_decoupling.enable", (True,), _DECOUPLED, "False"),
    _SpoilingOption("twirling.enable_gates", (True,), _TWIRLED_AGAIN, "False"),
    _SpoilingOption("twirling.enable_measure", (True,), _TWIRLED_AGAIN, "False"),
    _SpoilingOption("execution.meas_type", ("kerneled", "avg_kerneled"), _NO_BITS, "'classified'"),
    _SpoilingOption("execution.init_qubits", (False,), _NO_RESET, "True"),
    _SpoilingOption("run_options.meas_level", (0, 1), _NO_BITS, "2"),
    _SpoilingOption("run_options.init_qubits", (False,), _NO_RESET, "True"),
)
# IBM's client raises these before it sends a job, or when the service has turned the job down.
_ERRORS_BEFORE_SENDING = frozenset({"IBMInputValueError", "IBMBackendValueError", "RuntimeProgramNotFound"})


class UserSampler:
    """A sampler or IBM's Executor. Its options are read whenever they are needed, since they can change.

    Args:
        retrieve: The user's function from an id to its job. Default: that of the sampler's backend, if any.
        shot_seconds: The user's figure for the time of a shot, in place of the backend's.
    """

    def __init__(
        self, sampler: Sampler, retrieve: Retrieve | None, shot_seconds: float | None = None
    ) -> None:
        if retrieve is not None and not callable(retrieve):
            raise ValueError("retrieve must be a function from a job's id to the job, such as service.job.")
        self._sampler = sampler
        self._backend = backend_of(sampler)
        self._shot_seconds = shot_seconds
        self.is_local = is_local(sampler)
        self.is_our_simulator = isinstance(sampler, Simulator)
        self.is_executor = any(kind.__name__ == "Executor" for kind in type(sampler).__mro__)
        # IBM's backends fetch a job through their service, and other vendors' by a method of their own.
        self._retrieve: Any = (
            retrieve
            or attribute_at(self._backend, "service.job")
            or attribute_at(self._backend, "retrieve_job")
        )
        # A BackendSamplerV2 hides its backend's jobs behind one that dies with the process. For paid jobs
        # we therefore bypass it, and give the backend circuits in place of PUBs.
        self.calls_backend = type(sampler) is BackendSamplerV2 and not self.is_local

    @cached_property
    def identity(self) -> str:
        """The name of the sampler's device, which is saved with each job."""
        return device_identity(self._sampler)

    @cached_property
    def device(self) -> DeviceReport | None:
        """The errors and durations that the backend reports, or None if it reports none."""
        if isinstance(self._sampler, Simulator):
            return simulated_backend(self._sampler)
        try:
            return DeviceReport(self._backend)
        except ValueError:
            return None

    @cached_property
    def target(self) -> Target | None:
        """The gates that the backend has, or None if they are not known."""
        if is_aer(self._backend) and self._backend.coupling_map is None:
            return _target_of_aer()
        target = getattr(self._backend, "target", None)
        return target if isinstance(target, Target) else None

    @property
    def rep_delay(self) -> float | None:
        """The pause between shots that the sampler's options ask for, if any."""
        for path in ("execution.rep_delay", "run_options.rep_delay"):
            delay = self._option(path)
            if isinstance(delay, Real) and delay:
                return float(delay)
        return None

    @property
    def can_fetch(self) -> bool:
        """Whether a job that an earlier call sent can be found by its id."""
        return self._retrieve is not None

    def shot_seconds(self, circuit: LayeredCircuit) -> float | None:
        """Return the time of one shot of this circuit, or None if nothing tells it."""
        if self._shot_seconds is not None:
            return max(self._shot_seconds, self.rep_delay or 0.0)
        if self.device is None and self.rep_delay is None:
            return None
        return shot_time_on(self.device, circuit, self.rep_delay).seconds

    def check_options(self) -> None:
        """Refuse options under which the sampler would run something else than a batch's circuits."""
        for option in _SPOILING_OPTIONS:
            if self._option(option.path) in option.values:
                raise ValueError(
                    f"The sampler would {option.effect}. Set its options.{option.path} to {option.cure}."
                )

    def check_duration(self, seconds: float) -> None:
        """Refuse a job that would be cancelled for its length, and billed all the same."""
        for path in ("max_execution_time", "environment.max_execution_time"):
            limit = self._option(path)
            if isinstance(limit, Real) and 0 < float(limit) < seconds:
                raise ValueError(
                    f"A job takes about {seconds:,.0f} s, but the sampler's options.{path} would cancel it "
                    f"after {limit} s. Raise that limit, or ask for fewer shots in a job."
                )
        if seconds > JOB_SECONDS:
            raise ValueError(
                f"A job takes about {seconds / 3600:.3g} hours at this sampler's rep_delay, and IBM cancels "
                "one after three. Make the batch with that device's shot_seconds, which splits it into "
                "shorter jobs."
            )

    def run(self, program: list[Any], shots: int, job_name: str) -> list[RunningJob]:
        """Send a program. It becomes several jobs if the backend takes only so many circuits in one.

        Args:
            program: PUBs; or circuits if `calls_backend`; or one `QuantumProgram` if `is_executor`.
            job_name: What tells this job from all others, so that a simulator gives it a seed of its own.
        """
        if self.calls_backend:
            return self._run_on_backend(program, shots, job_name)
        if self.is_executor:
            return [run_with_own_seed(self._sampler, job_name, program[0])]
        if self.is_local and self._backend is not None and shots > AER_SHOTS:
            return [run_in_slices(self._sampler, job_name, program, shots)]
        return [run_with_own_seed(self._sampler, job_name, program)]

    def fetch(self, job_id: str) -> list[RunningJob]:
        """Return the jobs that `run` gave in an earlier call, from their `joined_id`. See `can_fetch`."""
        ids = job_id.split(",") if self.calls_backend else [job_id]
        return [self._retrieve(part_id) for part_id in ids]

    def is_known_unsent(self, error: BaseException) -> bool:
        """Return whether an error of `run` proves that the service has taken nothing."""
        return not self.calls_backend and type(error).__name__ in _ERRORS_BEFORE_SENDING

    def _run_on_backend(self, circuits: list[Any], shots: int, job_name: str) -> list[RunningJob]:
        jobs: list[RunningJob] = []
        size = self._backend.max_circuits or len(circuits)
        for start in range(0, len(circuits), size):
            options = {**(self._option("run_options") or {}), "shots": shots, "memory": True}
            seed = job_seed(self._sampler, f"{job_name} {start}")
            if seed is not None:
                options["seed_simulator"] = seed
            try:
                jobs.append(self._backend.run(circuits[start : start + size], **options))
            except BaseException as error:
                if jobs:
                    error.add_note(f"The backend has taken the first {start} circuits, as {joined_id(jobs)}.")
                raise
        return jobs

    def _option(self, path: str) -> Any:
        return attribute_at(self._sampler, f"options.{path}")


def as_sampler(mode: Any, seed: Seed = None) -> Sampler:
    """Return a sampler as it is, or make one for a backend or for one of IBM's Sessions or Batches.

    One that is made for a simulator gets a seed, which follows from this one.
    """
    lineage = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(mode).__mro__}
    is_ibms = any(package == "qiskit_ibm_runtime" for package, _ in lineage)
    if is_ibms and (isinstance(mode, BackendV2) or ("qiskit_ibm_runtime", "Session") in lineage):
        from qiskit_ibm_runtime import SamplerV2

        sampler = SamplerV2(mode)
    elif isinstance(mode, BackendV2):
        sampler = BackendSamplerV2(backend=mode)
    elif callable(getattr(mode, "run", None)):
        return mode
    else:
        raise ValueError(
            "The sampler must be a SamplerV2, a BackendV2, or one of IBM's Sessions or Batches, not "
            f"{mode!r:.60}. cv4q opens no service, so get the backend from yours."
        )
    seed_if_local(sampler, drawn_seed(seed))
    return sampler


def joined_id(jobs: Sequence[RunningJob]) -> str:
    """Return the jobs' ids with commas between. A backend's job need not have one."""
    return ",".join(str(job.job_id()) for job in jobs if hasattr(job, "job_id"))


@cache
def _target_of_aer() -> Target:
    """Return all of Aer's gates. A simulator with a noise model runs them, but lists only that model's."""
    from qiskit_aer import AerSimulator

    return AerSimulator().target
