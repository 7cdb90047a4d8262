"""What each kind of job is told: plain values that hold the content of the user's files, and no path.

The Snakefile writes them as JSON and the job reads them, so a job needs neither those files nor Qiskit. A
type holds all that its job's result depends on, and nothing more, since any change runs the job again. A
field that is named like a config key gets that key's value.
"""

import hashlib
import json
from typing import Any, ClassVar, TypedDict, dataclass_transform

from cv4q.arrays import Integers
from cv4q.quantum.encoding import EncodedChannel, EncodedCircuit, decode_circuit, decode_noise
from cv4q.quantum.noise.scales import Scales, ScalesFields
from cv4q.quantum.noisy_circuit import NoisyCircuit

ObservableSpec = str | dict[str, float]  # a built-in observable's name, or a Pauli sum


class StoredBatch(TypedDict):
    """What a batch's file decides, whatever the config says."""

    digest: str  # of the file
    note: str  # on how the config differs
    noise: list[EncodedChannel]
    scales: ScalesFields | None


def digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Settings:
    """Enough for a job that depends on no key. Each subclass acts as a frozen dataclass.

    Real ones would cost every job the time to write the methods of all of them.
    """

    keys: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        inherited = (key for base in reversed(cls.__bases__) for key in getattr(base, "keys", ()))
        cls.keys = tuple(dict.fromkeys([*inherited, *cls.__annotations__]))

    def __init__(self, **values: object) -> None:
        if wrong := set(values) ^ set(self.keys):
            raise TypeError(f"{type(self).__name__} lacks, or has no place for: {', '.join(sorted(wrong))}.")
        vars(self).update(values)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"Settings cannot be changed, and so neither can {name}.")


class Drawn(Settings):
    """What decides an experiment's instances."""

    seed: int
    experiment: str  # or the name of one point of its sweep
    circuit: EncodedCircuit
    noise: list[EncodedChannel]
    instances: int
    scales: dict[str, ScalesFields | float | None]  # by n_trot
    batches: dict[str, StoredBatch]  # by n_trot, on a device

    def noisy_circuit(self, n_trot: int) -> NoisyCircuit:
        batch = self.batches.get(str(n_trot))
        noise, given = (batch["noise"], batch["scales"]) if batch else (self.noise, self.scales[str(n_trot)])
        scales = Scales(**given) if isinstance(given, dict) else given
        return NoisyCircuit(decode_circuit(self.circuit, n_trot), decode_noise(noise), scales)

    def instances_of(self, noisy_circuit: NoisyCircuit, n_trot: int, *replicate: int) -> Integers:
        return noisy_circuit.qpd.sample(self.instances, self.stream("sample", n_trot, *replicate))

    def stream(self, stage: str, *identity: object, owner: str = "") -> int:
        """The seed of one random stream. It depends on no other experiment, job order or thread count.

        The points of a sweep share a stream whose `owner` is their experiment.
        """
        return int(digest([self.seed, owner or self.experiment, stage, *identity]), 16) >> 65


class Sampling(Drawn):
    n_trot: int


class Drawing(Drawn):
    """The batches of one experiment that do not exist yet, or have too few instances."""

    paths: dict[str, str]  # by n_trot
    shots: int
    shot_seconds: float
    readout_calibration: int
    checks: int
    device_bases: list[str]
    sums: dict[str, ObservableSpec]


class Exporting(Settings):
    absent: list[dict[str, Any]]  # the fields of a `Drawing`
    waiting: dict[str, str]  # by path, what a batch lacks
    asked: int  # the time, if any batch is to be drawn, so that a deleted one is written again


class Unpacking(Settings):
    experiment: str
    n_trot: int
    basis: str
    letters: str
    batch: str  # the file's digest


class Controlling(Drawn):
    depths: list[int]
    control_set: str


class Executed(Drawn):
    """And its shots."""

    engine: str
    shots: int
    simulated_noise: list[EncodedChannel]
    readout: list[list[float]] | None  # [qubit, state]
    readout_calibration: int
    preparation: list[float] | None  # [qubit]
    rate_spread: float
    checks: int
    is_wide: bool


class Simulation(Executed):
    n_trot: int
    basis: str
    letters: str
    check_terms: list[str]
    noiseless_shots: int


class Analysed(Executed):
    """And its estimates."""

    swept: dict[str, float]  # by parameter, the values at this point of a sweep
    depths: list[int]
    bases: dict[str, str]  # each one's letters
    methods: list[str]
    surrogate_terms: int  # 0 if neither a method nor the correction by checks uses the surrogate


class Estimating(Analysed):
    basis: str
    observable: str
    terms: ObservableSpec
    noiseless_shots: int


class Replication(Analysed):
    # Each has a basis, an observable, its terms and the bases that it uses.
    series: list[tuple[str, str, ObservableSpec, list[str]]]
    check_terms: dict[str, list[str]]  # by basis
    replicates: list[int]


class Costs(Settings):
    """What an error bar is asked to be, and what the device charges."""

    precision: float
    instance_cost: float
    shot_seconds: float


class Forecasting(Drawn, Costs):
    swept: dict[str, float]
    depths: list[int]
    methods: list[str]
    surrogate_terms: int
    readout: list[list[float]] | None
    has_checks: bool  # the plan finds their number
    basis: str
    bases: dict[str, str]
    observable: str
    terms: ObservableSpec


class Plotting(Drawn, Costs):
    sources: str  # a digest of the settings behind the estimates


class Summarizing(Costs):
    seed: int
    published: dict[str, list[float]]  # the paper's percentiles, if this is its study
    sources: str


class Reporting(Summarizing):
    config: dict[str, Any]
    captions: dict[str, str]
    wrong_noise: list[str]  # experiments
    measured: list[str]  # those whose shots are not simulated


class Judging(Settings):
    seed: int
    replicates: int
    sources: str
