"""The user's sampler: what it can run, what it will bill, and how a job gets to it and back."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property
from numbers import Real
from typing import Any, Protocol

from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from cv4q.batch.device_identity import attribute_at, backend_of, device_identity, is_aer, is_local
from cv4q.batch.for_sampler import bound_circuits, sampler_pubs
from cv4q.batch.limits import JOB_SECONDS
from cv4q.batch.seeding import AER_SHOTS, job_seed, run_in_slices, run_with_own_seed
from cv4q.batch.templates import Templates
from cv4q.quantum.circuits.gate_sets import gate_set_diagnostics
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.noise.device import Device
from cv4q.quantum.shot_time import shot_time_on
from cv4q.quantum.shots.result_objects import ResultsLike
from cv4q.statistics.diagnostics import warn


class RunningJob(Protocol):
    def job_id(self) -> str: ...
    def result(self) -> ResultsLike: ...


class Sampler(Protocol):
    def run(self, program: Any, /) -> RunningJob: ...  # it takes PUBs, or the Executor's program


Retrieve = Callable[[str], RunningJob]

_TWIRLED_AGAIN = "twirl the circuits again, which changes their shots and can merge their layers"
_NO_BITS = "return the readout's signals in place of bits"
_NO_RESET = "not reset its qubits to |0⟩ before each shot"
# Each option by its path, with the values that spoil a batch, what the sampler would then do, and the cure.
_SPOILING_OPTIONS: dict[str, tuple[tuple[object, ...], str, str]] = {
    "dynamical_decoupling.enable": (
        (True,),
        "add dynamical decoupling, whose pulses the learned layers lack",
        "False",
    ),
    "twirling.enable_gates": ((True,), _TWIRLED_AGAIN, "False"),
    "twirling.enable_measure": ((True,), _TWIRLED_AGAIN, "False"),
    "execution.meas_type": (("kerneled", "avg_kerneled"), _NO_BITS, "'classified'"),
    "execution.init_qubits": ((False,), _NO_RESET, "True"),
    "run_options.meas_level": ((0, 1), _NO_BITS, "2"),
    "run_options.init_qubits": ((False,), _NO_RESET, "True"),
}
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
        if not callable(getattr(sampler, "run", None)) or isinstance(sampler, BackendV2):
            raise ValueError(
                f"sampler must be a SamplerV2 or IBM's Executor, not a {type(sampler).__name__}."
            )
        if retrieve is not None and not callable(retrieve):
            raise ValueError("retrieve must be a function from a job's id to the job, such as service.job.")
        self._sampler, self._backend, self._shot_seconds = sampler, backend_of(sampler), shot_seconds
        self.is_local = is_local(sampler)
        self.is_executor = any(kind.__name__ == "Executor" for kind in type(sampler).__mro__)
        # IBM's backends fetch a job through their service, and other vendors' by a method of their own.
        self._retrieve = (
            retrieve
            or attribute_at(self._backend, "service.job")
            or attribute_at(self._backend, "retrieve_job")
        )
        # This sampler hides its backend's jobs behind one that dies with the process. So we call the backend.
        self.calls_backend = type(sampler) is BackendSamplerV2 and not self.is_local

    @cached_property
    def identity(self) -> str:
        """The text by which stored shots know their device."""
        return device_identity(self._sampler)

    @cached_property
    def device(self) -> Device | None:
        """The errors and durations that the backend reports, or None if it reports none."""
        try:
            return Device(self._backend)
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
        delays = (self._option(path) for path in ("execution.rep_delay", "run_options.rep_delay"))
        return next((float(delay) for delay in delays if isinstance(delay, Real) and delay), None)

    @property
    def can_fetch(self) -> bool:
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
        for path, (spoiling, effect, cure) in _SPOILING_OPTIONS.items():
            if self._option(path) in spoiling:
                raise ValueError(f"The sampler would {effect}. Set its options.{path} to {cure}.")

    def check_duration(self, seconds: float) -> None:
        """Refuse a job that would be cancelled for its length, and billed all the same."""
        for path in ("max_execution_time", "environment.max_execution_time"):
            if isinstance(limit := self._option(path), Real) and 0 < float(limit) < seconds:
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

    def program(self, templates: Templates, job: int) -> list[Any]:
        """Return what `run` takes for one job of a batch. The lists of several jobs may be joined."""
        if self.is_executor:
            from cv4q.batch.for_executor import executor_program

            return [executor_program(templates, job)]
        if self.calls_backend:
            return bound_circuits(templates, job)
        pubs = sampler_pubs(templates, job)
        if self.target is None and not self.is_local:
            warn(gate_set_diagnostics(templates.circuit, [pub[0] for pub in pubs]), stacklevel=1)
        return pubs

    def run(self, program: list[Any], shots: int, job_name: str) -> list[RunningJob]:
        """Send a program. It becomes several jobs if the backend takes only so many circuits in one."""
        if self.is_local and self._backend is not None and shots > AER_SHOTS and not self.is_executor:
            return [run_in_slices(self._sampler, job_name, program, shots)]
        if not self.calls_backend:
            whole = program[0] if self.is_executor else program
            return [run_with_own_seed(self._sampler, job_name, lambda: self._sampler.run(whole))]
        jobs, size = list[RunningJob](), self._backend.max_circuits or len(program)
        for start in range(0, len(program), size):
            options = {**(self._option("run_options") or {}), "shots": shots, "memory": True}
            if (seed := job_seed(self._sampler, f"{job_name} {start}")) is not None:
                options["seed_simulator"] = seed
            try:
                jobs.append(self._backend.run(program[start : start + size], **options))
            except BaseException as error:
                if jobs:
                    error.add_note(f"The backend has taken the first {start} circuits, as {joined_id(jobs)}.")
                raise
        return jobs

    def fetch(self, job_id: str) -> list[RunningJob]:
        """Return the jobs that `run` gave in an earlier call, from their `joined_id`."""
        assert self._retrieve is not None
        return list(map(self._retrieve, job_id.split(",") if self.calls_backend else [job_id]))

    def is_known_unsent(self, error: BaseException) -> bool:
        """Return whether an error of `run` proves that the service has taken nothing."""
        return not self.calls_backend and type(error).__name__ in _ERRORS_BEFORE_SENDING

    def _option(self, path: str) -> Any:
        return attribute_at(self._sampler, f"options.{path}")


def joined_id(jobs: Sequence[RunningJob]) -> str:
    """Return the jobs' ids with commas between. A backend's job need not have one."""
    return ",".join(str(job.job_id()) for job in jobs if hasattr(job, "job_id"))


@cache
def _target_of_aer() -> Target:
    """A simulator with a noise model lists only that model's gates, but runs all of Aer's."""
    from qiskit_aer import AerSimulator

    return AerSimulator().target
