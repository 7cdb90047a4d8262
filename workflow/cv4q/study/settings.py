"""What each kind of a study's jobs is told: plain values, with the content of the user's files.

The Snakefile writes a job's settings as JSON and the job reads them, so it needs neither those files nor
Qiskit. A type holds all that its job's result depends on, and nothing more, since any change runs the job
again. A field that is named like a config key gets that key's value; config/README.md explains those.

A batch is a file with the circuits and shots of an experiment on a device, at one depth. A basis has a name,
such as `z`, and letters, one for each qubit. A label joins the names of bases that measure an observable
together, as in `x+z`. Instances with noise gains are extrapolated, and any others are PEC's.
"""

import hashlib
import json
from collections.abc import Sequence
from typing import Any, ClassVar, TypedDict, dataclass_transform

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.encoding import EncodedChannel, EncodedCircuit, decode_circuit, decode_noise
from cv4q.quantum.extrapolation.gains import Gains, draw_insertions
from cv4q.quantum.noise.scales import Scales, ScalesFields
from cv4q.quantum.noisy_circuit import NoisyCircuit

ObservableSpec = str | dict[str, float]  # a built-in observable's name, or a Pauli sum


class StoredBatch(TypedDict):
    """What a batch's file decides, whatever the config says."""

    digest: str  # of the file's bytes
    note: str  # says how the config differs from the batch
    noise: list[EncodedChannel]
    scales: ScalesFields | None
    gains: tuple[Sequence[float], Sequence[float]] | None  # their values and their shares


class MissingJobs(TypedDict):
    """The jobs of a batch that have no results from the device yet."""

    missing: int
    total: int  # all of the batch's jobs
    shots: int  # in the missing jobs
    submitted: list[tuple[int, str | None]]  # the number of each job that was sent, and the service's id


def digest(value: object) -> str:
    """Return a hash of a value that JSON can hold. Random streams and names of batches depend on it."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Settings:
    """The base of all settings, and the settings of a job that depends on no key of the config.

    Each subclass acts as a frozen dataclass whose fields are its `keys`. Real dataclasses would cost every
    job the time to generate the methods of all of them.
    """

    keys: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        inherited = (key for base in reversed(cls.__bases__) for key in getattr(base, "keys", ()))
        cls.keys = tuple(dict.fromkeys([*inherited, *cls.__annotations__]))

    def __init__(self, **values: object) -> None:
        wrong = set(values) ^ set(self.keys)
        if wrong:
            raise TypeError(f"{type(self).__name__} lacks, or has no place for: {', '.join(sorted(wrong))}.")
        vars(self).update(values)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Settings cannot be changed, and so neither can {name}.")


class InstanceSettings(Settings):
    """The settings that decide an experiment's instances."""

    seed: int
    experiment: str  # the experiment's name, or that of one point of its sweep
    circuit: EncodedCircuit
    noise: list[EncodedChannel]
    instances: int
    gains: list[float] | None
    scales: dict[str, ScalesFields | float | None]  # by n_trot
    batches: dict[str, StoredBatch]  # by n_trot; empty unless the experiment runs on a device

    def noisy_circuit(self, n_trot: int) -> NoisyCircuit:
        """Return the circuit at one depth. If that depth has a batch, the batch's noise and scales hold."""
        noise, encoded_scales = self.noise, self.scales[str(n_trot)]
        batch = self.batches.get(str(n_trot))
        if batch:
            noise, encoded_scales = batch["noise"], batch["scales"]
        scales = Scales(**encoded_scales) if isinstance(encoded_scales, dict) else encoded_scales
        return NoisyCircuit(decode_circuit(self.circuit, n_trot), decode_noise(noise), scales)

    def gains_at(self, n_trot: int) -> Gains | None:
        """Return the noise gains at one depth, or None for PEC. A batch outranks the config."""
        batch = self.batches.get(str(n_trot))
        if not batch:
            return Gains.checked(self.gains) if self.gains else None
        if not batch["gains"]:
            return None
        values, shares = batch["gains"]
        return Gains(tuple(values), tuple(shares))

    def instances_of(self, noisy_circuit: NoisyCircuit, n_trot: int, *replicate: int) -> Integers:
        """Draw the instances at one depth, [instance, site]: the study's own, or those of a replicate."""
        seed, gains = self.stream("sample", n_trot, *replicate), self.gains_at(n_trot)
        if gains:
            return np.asarray(
                draw_insertions(noisy_circuit, gains, self.instances, np.random.default_rng(seed))
            )
        return noisy_circuit.qpd.sample(self.instances, seed)

    def stream(self, stage: str, *identity: object, owner: str = "") -> int:
        """Return the seed of a random stream. It depends on no other experiment, job order or thread count.

        The points of a sweep share a stream whose `owner` is their experiment.
        """
        hashed = digest([self.seed, owner or self.experiment, stage, *identity])
        return int(hashed, 16) >> 65  # 63 of the 128 bits


class Sampling(InstanceSettings):
    """The settings of `sample` and `unpack_instances`, which write the instances of one depth."""

    n_trot: int


class Drawing(InstanceSettings):
    """The settings for one experiment's batches that do not exist yet, or have too few instances."""

    paths: dict[str, str]  # by n_trot
    shots: int
    shot_seconds: float
    readout_calibration: int
    checks: int
    device_bases: list[str]  # the letters of each
    sums: dict[str, ObservableSpec]  # the observables that the batch stores, by name


class Learning(TypedDict):
    """What `export` needs to draw the batch that learns an experiment's noise."""

    circuit: EncodedCircuit
    n_trot: int  # the largest depth, whose layers decide each type's share
    shots: float
    shot_seconds: float
    seed: int


class Exporting(Settings):
    """The settings of `export`, which writes batches and lists those that wait for a device."""

    absent: list[dict[str, Any]]  # each has the fields of a `Drawing`
    learnings: dict[str, Learning]  # by a batch's path, as is the next
    waiting: dict[str, MissingJobs]
    asked: int  # the time, if any batch is to be drawn, so that a deleted one is written again


class Unpacking(Settings):
    """The settings of `unpack_shots`, which takes one basis's shots from a batch."""

    experiment: str
    n_trot: int
    basis: str
    letters: str
    batch: str  # the file's digest


class Controlling(InstanceSettings):
    """The settings of `controls`, which evaluates one set of control variates at all depths with PEC."""

    depths: list[int]
    control_set: str


class ShotSettings(InstanceSettings):
    """The settings that decide an experiment's instances and their simulated shots."""

    engine: str
    shots: int
    simulated_noise: list[EncodedChannel]
    readout: list[list[float]] | None  # [qubit, state]
    readout_calibration: int
    preparation: list[float] | None  # [qubit]
    rate_spread: float
    checks: int
    is_wide: bool  # whether the circuit's whole noiseless distribution is out of reach


class Simulation(ShotSettings):
    """The settings of `simulate`, which runs one depth in one basis."""

    n_trot: int
    basis: str
    letters: str
    check_terms: list[str]  # the Paulis for which the checks are drawn
    noiseless_shots: int


class AnalysisSettings(ShotSettings):
    """The settings that decide an experiment's instances, its shots and the estimates from them."""

    swept: dict[str, float]  # by parameter, the values at this point of a sweep
    depths: list[int]
    bases: dict[str, str]  # the letters of each basis, by its name
    methods: list[str]  # PEC's; empty if every depth has gains
    surrogate_terms: int  # PEC's; 0 if neither a method nor the correction by checks uses the surrogate
    extrapolation_terms: int | None  # the surrogate's budget at the depths with gains; None for its default


class Estimating(AnalysisSettings):
    """The settings of `estimate`, which applies every method to one observable at all depths."""

    basis: str  # a label
    observable: str
    terms: ObservableSpec
    noiseless_shots: int


class Replication(AnalysisSettings):
    """The settings of `replicate`, which repeats a whole experiment with other random streams."""

    # Each entry has a label, an observable's name, its terms, and the names of the label's bases.
    series: list[tuple[str, str, ObservableSpec, list[str]]]
    check_terms: dict[str, list[str]]  # by basis
    replicates: list[int]


class Costs(Settings):
    """The standard error to aim for, and what the device charges."""

    precision: float
    instance_cost: float
    shot_seconds: float


class Forecasting(InstanceSettings, Costs):
    """The settings of `forecast`, which plans one observable at all depths."""

    swept: dict[str, float]
    depths: list[int]
    methods: list[str]
    surrogate_terms: int
    extrapolation_terms: int | None
    readout: list[list[float]] | None
    has_checks: bool  # the plan finds their number
    basis: str
    bases: dict[str, str]
    observable: str
    terms: ObservableSpec


class Plotting(InstanceSettings, Costs):
    """The settings of `plot_experiment`, which draws one experiment's figures."""

    sources: str  # a digest of the settings behind the estimates


class Summarizing(Costs):
    """The settings of the jobs that gather, or draw, the estimates or the plans of all experiments."""

    seed: int
    published: dict[str, list[float]]  # the paper's percentiles, if this is its study
    sources: str  # a digest of the settings behind the gathered files


class Reporting(Summarizing):
    """The settings of `report`, which writes the study's web page."""

    config: dict[str, Any]
    captions: dict[str, str]  # by figure
    wrong_noise: list[str]  # the experiments whose simulated device differs from their noise model
    measured: list[str]  # the experiments whose shots come from a device


class Judging(Settings):
    """The settings of the jobs that compare the claimed errors with the scatter over the replicates."""

    seed: int
    replicates: int
    sources: str  # a digest of the settings behind the replicates
