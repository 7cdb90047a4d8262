"""The keys of a study's config, with their defaults and limits. config/README.md says what each means.

A study has experiments. An experiment is a circuit with its noise and its observables, and its step is
repeated `n_trot` times for each of several depths. The models here check the config alone, and open none of
the files that it names.
"""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from cv4q.batch.batch_data import default_calibration, default_checks
from cv4q.notices import notify
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noise.model import MAX_RATE
from cv4q.quantum.shot_time import INSTANCE_COST, SHOT_SECONDS
from cv4q.statistics.methods import AUTO, EXTRAPOLATE, METHODS, SURROGATE, Method
from cv4q.study.setup.entries import ConfigPart, Real, Whole, as_list, check_distinct, lower_case
from cv4q.study.setup.messages import ConfigError, describe_mistakes
from cv4q.study.setup.sweep_values import MAX_POINTS, FractionOrReal, swept_values

MAX_N_TROT = 10_000
MAX_CHAIN = 1000  # qubits
MAX_RATE_SPREAD = 2
# A study applies these methods unless its config names some, or one of its circuits has many qubits.
DEFAULT_METHODS = [*(method for method in METHODS.values() if method.is_from_paper), AUTO, SURROGATE]
_NAME = re.compile(r"[^\W_]([\w.-]|(?<=\d):(?=\d)){0,63}")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*")


def _check_name(value: object) -> str:
    """Return a name as text. It may hold nothing that a path, a figure or a spreadsheet would act on."""
    if isinstance(value, bool) or not isinstance(value, str | int) or not _NAME.fullmatch(str(value)):
        raise ValueError(
            f"{value!r} is not a usable name; use up to 64 letters, digits, '_', '-' and '.', "
            "starting with a letter or digit, and quote a name that YAML reads as something else"
        )
    if isinstance(value, int):  # a pipe or another workflow gave it, so the typed text is out of reach
        notify(
            f"A name in the config came as the number {value}. If it was typed otherwise, quote it.",
            "numbers-in-the-config",
        )
    return str(value)


Rate = Annotated[Real, Field(ge=0, le=MAX_RATE)]
Depth = Annotated[Whole, Field(ge=1, le=MAX_N_TROT)]
Name = Annotated[str, BeforeValidator(_check_name)]
AnyCase = BeforeValidator(lower_case)
Chance = Annotated[Real, Field(ge=0, le=1)]
_CHANCE: TypeAdapter[float | None] = TypeAdapter(Chance | None)
_CHANCES = TypeAdapter(list[Chance])
_PAULI_SUM = TypeAdapter(dict[str, FractionOrReal])


class Ising(ConfigPart):
    """The built-in circuit: a Trotter step of the transverse-field Ising chain."""

    qubits: Annotated[Whole, Field(ge=1, le=MAX_CHAIN)] | None = None  # None if a sweep gives it
    h: Real = 1.0
    J: Real = 0.15
    dt: Real = 0.5


class Uniform(ConfigPart):
    """Noise for any circuit, with one rate for all Paulis on a qubit and one for those on a gate's pair."""

    one_qubit: Rate = 0.0
    two_qubit: Rate = 0.0


class NoiseSource(ConfigPart):
    """Where a noise model comes from, and how to read it."""

    file: str | None = None
    values: Annotated[Literal["lambda", "epsilon"], AnyCase] = "lambda"
    label_order: Annotated[Literal["paper", "qiskit"], AnyCase] = "paper"
    layers: Any = None
    boxes: str | None = None
    when: Annotated[Literal["before", "after"], AnyCase] | None = None
    uniform: Uniform | None = None
    learn: bool = False
    scale: Annotated[Real, Field(ge=0)] = 1.0

    @model_validator(mode="after")
    def _check_one_source(self) -> Self:
        if self.file is not None and self.uniform is not None:
            raise ValueError("give either file or uniform, not both")
        if self.learn and (self.file is not None or self.uniform is not None or self.when):
            raise ValueError("noise that is learned takes no file, uniform or when")
        file_keys = self.model_fields_set & {"values", "label_order", "layers", "boxes"}
        if self.file is None and file_keys:
            raise ValueError(f"{min(file_keys)} describes a file, but no file is given")
        return self


class _Range(ConfigPart):
    first: Depth = Field(alias="from")
    to: Depth


def _parse_depths(value: object) -> object:
    """Return the list of depths for one number, a list or a range."""
    if not isinstance(value, dict):
        return as_list(value)
    span = _Range.model_validate(value)
    if span.to < span.first:
        raise ValueError(f"from {span.first} to {span.to} is empty")
    return list(range(span.first, span.to + 1))


def _parse_observables(value: object) -> object:
    """Return the observables by name. A list names built-in ones.

    A dict is sorted, so that the order of its keys changes nothing.
    """
    if value is None:
        return None
    if not isinstance(value, dict):
        built_ins = [lower_case(_check_name(name)) for name in as_list(value)]
        return {name: name for name in check_distinct(built_ins)}
    names = sorted(check_distinct(list(value)), key=_natural_order)
    return {name: _parse_observable(name, value[name]) for name in names}


def _natural_order(name: object) -> str:
    """Return a key by which z2 sorts before z10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(9), str(name))


def _parse_observable(name: object, value: object) -> str | dict[str, float]:
    """Return a Pauli sum, or the text of a label or of a built-in. With no value, the name is that text."""
    if isinstance(value, dict):
        return _PAULI_SUM.validate_python({str(label): factor for label, factor in value.items()})
    if not isinstance(value, str | None):
        raise ValueError(
            f"{name} should be a Pauli label or a sum such as {{Z0 Z1: 1.0, Z0: 0.5}}, not {value!r}"
        )
    return str(name) if value is None else value


def _parse_readout(value: object) -> object:
    """Return one probability, a pair, or a pair for each qubit."""
    if isinstance(value, list):
        return [_parse_readout(entry) for entry in value]
    return _CHANCE.validate_python(value)


def _parse_preparation(value: object) -> object:
    """Return one probability, or one for each qubit."""
    if isinstance(value, list):
        return _CHANCES.validate_python(value)
    return _CHANCE.validate_python(value)


def _parse_scales(value: object) -> object:
    """Return one number, or the name of a file."""
    if isinstance(value, str) and not _NUMBER.fullmatch(value):
        return value
    return _CHANCE.validate_python(value)


def _check_gains(values: list[float]) -> list[float]:
    """Return the gains in rising order, so that the order of typing them changes nothing."""
    return list(Gains.checked(values).values)


def _parse_sweep(value: object) -> object:
    """Return a sweep sorted by parameter, so that the order of its keys changes nothing."""
    if not isinstance(value, dict | None):
        raise ValueError(f"should give parameters their values, as in {{theta: [0, 0.5]}}, not {value!r:.60}")
    if not value:
        return None
    return {str(name): value[name] for name in sorted(value, key=str)}


def _parse_noise(value: object) -> object:
    """Let a path stand for `{file: path}`."""
    return {"file": value} if isinstance(value, str) else value


def _check_not_one(count: int) -> int:
    if count == 1:
        raise ValueError("an error bar needs 2 circuits; use 0 for none")
    return count


NoiseEntry = Annotated[NoiseSource, BeforeValidator(_parse_noise)]
Unique = AfterValidator(check_distinct)
CircuitCount = Annotated[Whole, Field(ge=0, le=10**7), AfterValidator(_check_not_one)]


class ExperimentConfig(ConfigPart):
    """One entry of the config's `experiments`."""

    name: Name
    ising: Ising | None = None
    prepare: str | None = None
    step: str | None = None
    n_trot: Annotated[
        list[Depth],
        Field(min_length=1, max_length=1000),
        BeforeValidator(_parse_depths),
        Unique,
        AfterValidator(sorted),
    ]
    sweep: Annotated[
        dict[str, Annotated[Any, AfterValidator(swept_values)]] | None, BeforeValidator(_parse_sweep)
    ] = None
    pack: bool = False
    device: bool = False
    noise: NoiseEntry
    scales: Annotated[Any, AfterValidator(_parse_scales)] = None
    gains: Annotated[list[Real], BeforeValidator(as_list), AfterValidator(_check_gains)] | None = None
    simulated_noise: NoiseEntry | None = None
    readout: Annotated[Any, AfterValidator(_parse_readout)] = None
    preparation: Annotated[Any, AfterValidator(_parse_preparation)] = None
    rate_spread: Annotated[Real, Field(ge=0, le=MAX_RATE_SPREAD)] = 0.0
    checks: CircuitCount | None = None
    bases: (
        Annotated[list[Annotated[str, AnyCase]], Field(min_length=1), BeforeValidator(as_list), Unique] | None
    ) = None
    observables: Annotated[
        Annotated[dict[Name, Any], Field(min_length=1, max_length=1000)] | None,
        BeforeValidator(_parse_observables),
    ] = None
    surrogate_terms: Annotated[Whole, Field(ge=1, le=2**16)] = 256  # see `extrapolation_terms` too

    @property
    def extrapolation_terms(self) -> int | None:
        """The surrogate's budget with gains. If none is stated, None leaves the extrapolation its own."""
        return self.surrogate_terms if "surrogate_terms" in self.model_fields_set else None

    @property
    def point_count(self) -> int:
        """The number of combinations of swept values, which is 1 without a sweep."""
        return math.prod(len(values) for values in (self.sweep or {}).values())

    @model_validator(mode="after")
    def _check_keys_agree(self) -> Self:
        if (self.ising is None) == (self.step is None):
            raise ValueError("give the circuit as either ising or step")
        if self.ising and self.ising.qubits is None and "qubits" not in map(lower_case, self.sweep or ()):
            raise ValueError("ising.qubits is missing")
        if self.point_count > MAX_POINTS:
            sizes = " × ".join(str(len(values)) for values in (self.sweep or {}).values() if len(values) > 1)
            raise ValueError(f"the sweep is a grid of {sizes:.60} points; the limit is {MAX_POINTS:,}")
        if self.noise.file is None and self.noise.uniform is None and not self.noise.learn:
            raise ValueError("noise needs a file or uniform, or on a device learn: true")
        if self.noise.learn and not self.device:
            raise ValueError("noise.learn needs device: true; a simulation has the noise that you give it")
        if self.simulated_noise and self.simulated_noise.learn:
            raise ValueError("simulated_noise cannot be learned")
        if self.gains and self.scales is not None:
            raise ValueError("scales are for PEC, and gains amplify all of the noise; give only one of them")
        for key in ("preparation", "rate_spread"):
            if self.device and getattr(self, key):
                raise ValueError(f"{key} describes a simulated device, so it cannot go with device: true")
        return self


def _check_method(name: str) -> str:
    if name == EXTRAPOLATE.name:
        raise ValueError(f"these are PEC's methods; to {name}, give an experiment gains: [1, 2]")
    if name not in METHODS:
        raise ValueError(f"unknown method {name!r}; the methods are {', '.join(METHODS)}")
    return name


def _in_table_order(names: list[str]) -> list[str]:
    return [name for name in METHODS if name in names]


class Config(ConfigPart):
    """The top level of the config."""

    seed: Annotated[Whole, Field(ge=0)] = 2025
    instances: Annotated[Whole, Field(ge=4, le=10**7)] = 200
    shots: Annotated[Whole, Field(ge=1, le=2**53)] = 1024
    noiseless_shots: Annotated[Whole, Field(ge=2, le=2**53)] = 2**20
    readout_calibration: CircuitCount | None = None
    checks: CircuitCount = 0  # a device, and gains, have another default; see `checks_for`
    precision: Annotated[Real, Field(ge=1e-100)] = 0.01
    instance_cost: Annotated[Real, Field(ge=0, le=1e30)] = float(INSTANCE_COST)
    shot_seconds: Annotated[Real, Field(ge=1e-30, le=1e30)] = float(SHOT_SECONDS)
    replicates: Annotated[Whole, Field(ge=2, le=10_000)] = 100
    replicates_per_job: Annotated[Whole, Field(ge=1, le=10_000)] = 10
    engine: Annotated[Literal["native", "aer"], AnyCase] = "native"
    methods: Annotated[
        list[Annotated[str, AnyCase, AfterValidator(_check_method)]],
        Field(min_length=1),
        BeforeValidator(as_list),
        AfterValidator(_in_table_order),
    ] = Field(default=[method.name for method in DEFAULT_METHODS])
    experiments: Annotated[
        list[ExperimentConfig], Field(min_length=1, max_length=1000), BeforeValidator(as_list)
    ]

    @property
    def chosen_methods(self) -> list[Method]:
        return [METHODS[name] for name in self.methods]

    @property
    def calibration_circuits(self) -> int:
        if self.readout_calibration is None:
            return default_calibration(self.instances)
        return self.readout_calibration

    def stated_checks(self, experiment: ExperimentConfig) -> int | None:
        """Return the number of checks that the config states for an experiment, or None if it states none."""
        if experiment.checks is None and "checks" in self.model_fields_set:
            return self.checks
        return experiment.checks

    def checks_for(self, experiment: ExperimentConfig) -> int:
        """Return an experiment's number of checks in each basis. Only a device or gains bring a default."""
        stated = self.stated_checks(experiment)
        if stated is not None:
            return stated
        return default_checks(self.instances) if experiment.device or experiment.gains else 0

    @model_validator(mode="after")
    def _check_distinct_names(self) -> Self:
        try:
            check_distinct([experiment.name for experiment in self.experiments])
        except ValueError as error:
            raise ValueError(f"the experiment name {error}") from None
        return self

    @model_validator(mode="after")
    def _check_instances_at_gains(self) -> Self:
        for experiment in self.experiments:
            fewest = Gains.checked(experiment.gains).fewest_instances if experiment.gains else 0
            if self.instances < fewest:
                raise ValueError(
                    f"instances is {self.instances}, but an error bar at each of the gains of experiment "
                    f"{experiment.name} needs at least {fewest}"
                )
        return self

    @model_validator(mode="after")
    def _check_point_count(self) -> Self:
        count = sum(experiment.point_count for experiment in self.experiments)
        if count > MAX_POINTS:
            raise ValueError(f"the experiments have {count:,} points in all; the limit is {MAX_POINTS:,}")
        return self


def check_config(*layers: Mapping[str, object]) -> Config:
    """Return the config that the layers make, where a later layer's key replaces the earlier one's whole.

    The error has a line for each mistake.
    """
    merged: dict[str, object] = {}
    for layer in layers:
        merged |= Config.with_known_keys(layer)
    try:
        return Config.model_validate(merged)
    except ValidationError as error:
        raise ConfigError(describe_mistakes(error)) from None
