"""What each kind of job is told: plain values that hold the content of the user's files, and no path.

The Snakefile writes them as JSON and the job reads them, so a job needs neither those files nor Qiskit. A
type holds all that its job's result depends on, and nothing more, since any change runs the job again. A
field that is named like a config key gets that key's value.
"""

import hashlib
import json
from dataclasses import dataclass
from typing import Any, dataclass_transform

from cv4q.quantum.core import Core
from cv4q.quantum.encoding import Json, decode_circuit, decode_noise

Terms = str | dict[str, float]  # a built-in observable's name, or a Pauli sum


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


@dataclass_transform(frozen_default=True)
class Settings:
    """Enough for a job that depends on no key. Each subclass is a frozen dataclass."""

    def __init_subclass__(cls) -> None:
        cls.__doc__ = cls.__doc__ or cls.__name__  # or every job spends time on making one up
        dataclass(cls, frozen=True, eq=False, repr=False)


class Drawn(Settings):
    """What decides an experiment's instances."""

    seed: int
    experiment: str
    circuit: Json
    noise: list[Json]
    instances: int

    def core(self, n_trot: int) -> Core:
        return Core(decode_circuit(self.circuit, n_trot), decode_noise(self.noise))

    def stream(self, stage: str, *identity: Any) -> int:
        """The seed of one random stream. It depends on no other experiment, job order or thread count."""
        return int(digest([self.seed, self.experiment, stage, *identity]), 16) >> 65


class Sampling(Drawn):
    n_trot: int


class Controlling(Drawn):
    depths: list[int]
    control_set: str


class Measured(Drawn):
    """And its shots."""

    engine: str
    shots: int
    simulated_noise: list[Json]


class Simulation(Measured):
    n_trot: int
    basis: str
    noiseless_shots: int


class Analysed(Measured):
    """And its estimates."""

    depths: list[int]
    methods: list[str]
    surrogate_terms: int  # 0 without the surrogate


class Estimation(Analysed):
    basis: str
    observable: str
    terms: Terms
    noiseless_shots: int


class Replication(Analysed):
    series: list[tuple[str, str, Terms]]  # basis, observable and its terms
    replicates: list[int]


class Plotting(Drawn):
    precision: float
    sources: str  # a digest of the settings behind the estimates


class Summary(Settings):
    seed: int
    precision: float
    published: dict[str, list[float]]  # the paper's percentiles, if this is its study
    sources: str


class Reporting(Summary):
    config: Json
    captions: dict[str, str]
    wrong_noise: list[str]  # experiments


class Judging(Settings):
    seed: int
    replicates: int
    sources: str
