"""The config's keys, their defaults and their limits."""

import math
import re
from collections.abc import Iterable, Mapping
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
from cv4q.quantum.noise.model import MAX_RATE
from cv4q.quantum.shot_time import INSTANCE_COST, SHOT_SECONDS
from cv4q.study.methods import DEFAULT_METHODS, METHODS
from cv4q.study.setup.entries import ConfigPart, Real, Whole, distinct, listed, lowered
from cv4q.study.setup.messages import explained
from cv4q.study.setup.sweep_values import MAX_POINTS, swept_values

MAX_N_TROT = 10_000
MAX_CHAIN = 1000  # qubits
MAX_RATE_SPREAD = 2
_NAME = re.compile(r"[^\W_]([\w.-]|(?<=\d):(?=\d)){0,63}")


def _name(value: object) -> str:
    """Names become paths, labels and cells, so they hold nothing that any of those could act on."""
    if isinstance(value, bool) or not isinstance(value, str | int) or not _NAME.fullmatch(str(value)):
        raise ValueError(
            f"{value!r} is not a usable name; use up to 64 letters, digits, '_', '-' and '.', "
            "starting with a letter or digit, and quote a name that YAML reads as something else"
        )
    if isinstance(value, int):  # from a pipe or another workflow, where the text is out of reach
        notify(
            f"A name in the config came as the number {value}. If it was typed otherwise, quote it.",
            "numbers-in-the-config",
        )
    return str(value)


Rate = Annotated[Real, Field(ge=0, le=MAX_RATE)]
Depth = Annotated[Whole, Field(ge=1, le=MAX_N_TROT)]
Name = Annotated[str, BeforeValidator(_name)]
Lower = BeforeValidator(lowered)
Chance = Annotated[Real, Field(ge=0, le=1)]
_CHANCE: TypeAdapter[float | None] = TypeAdapter(Chance | None)
_CHANCES = TypeAdapter(list[Chance])
_SUM = TypeAdapter(dict[str, Real])


class Ising(ConfigPart):
    qubits: Annotated[Whole, Field(ge=1, le=MAX_CHAIN)] | None = None  # unless it is swept
    h: Real = 1.0
    J: Real = 0.15
    dt: Real = 0.5


class Uniform(ConfigPart):
    one_qubit: Rate = 0.0
    two_qubit: Rate = 0.0


class NoiseSource(ConfigPart):
    file: str | None = None
    values: Annotated[Literal["lambda", "epsilon"], Lower] = "lambda"
    label_order: Annotated[Literal["paper", "qiskit"], Lower] = "paper"
    layers: Any = None
    boxes: str | None = None
    when: Annotated[Literal["before", "after"], Lower] | None = None
    uniform: Uniform | None = None
    scale: Annotated[Real, Field(ge=0)] = 1.0

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.file is not None and self.uniform is not None:
            raise ValueError("give either file or uniform, not both")
        if self.file is None and (
            unused := self.model_fields_set & {"values", "label_order", "layers", "boxes"}
        ):
            raise ValueError(f"{min(unused)} describes a file, but no file is given")
        return self


class _Range(ConfigPart):
    first: Depth = Field(alias="from")
    to: Depth


def _depths(value: object) -> object:
    if not isinstance(value, dict):
        return listed(value)
    span = _Range.model_validate(value)
    if span.to < span.first:
        raise ValueError(f"from {span.first} to {span.to} is empty")
    return list(range(span.first, span.to + 1))


def _observables(value: object) -> object:
    """A list names built-in observables. A dict is sorted, so that the order of its keys changes nothing."""
    if value is None:
        return None
    if not isinstance(value, dict):
        return {name: name for name in distinct([lowered(_name(name)) for name in listed(value)])}
    names = sorted(distinct(list(value)), key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(9), str(name)))
    return {name: _terms(name, value[name]) for name in names}


def _terms(name: object, value: object) -> str | dict[str, float]:
    """The text of a built-in's name or a label, or a Pauli sum."""
    if isinstance(value, dict):
        return _SUM.validate_python({str(label): c for label, c in value.items()})
    if not isinstance(value, str | None):
        raise ValueError(
            f"{name} should be a Pauli label or a sum such as {{Z0 Z1: 1.0, Z0: 0.5}}, not {value!r}"
        )
    return str(name) if value is None else value


def _readout(value: object) -> object:
    """One probability, a pair, or a pair for each qubit."""
    return [_readout(entry) for entry in value] if isinstance(value, list) else _CHANCE.validate_python(value)


def _preparation(value: object) -> object:
    """One probability, or one for each qubit."""
    return _CHANCES.validate_python(value) if isinstance(value, list) else _CHANCE.validate_python(value)


def _not_one(count: int) -> int:
    if count == 1:
        raise ValueError("an error bar needs 2 circuits; use 0 for none")
    return count


def _scales(value: object) -> object:
    """One number, or a file."""
    is_file = isinstance(value, str) and not re.fullmatch(r"\s*[-+]?[\d.,]+([eE][-+]?\d+)?\s*", value)
    return value if is_file else _CHANCE.validate_python(value)


def _sweep(value: object) -> object:
    """Sorted, so that the order of its keys changes nothing."""
    if not isinstance(value, dict | None):
        raise ValueError(f"should give parameters their values, as in {{theta: [0, 0.5]}}, not {value!r:.60}")
    return {str(name): value[name] for name in sorted(value, key=str)} if value else None


NoiseEntry = Annotated[NoiseSource, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)]
Unique = AfterValidator(distinct)
Circuits = Annotated[Whole, Field(ge=0, le=10**7), AfterValidator(_not_one)]


class ExperimentConfig(ConfigPart):
    name: Name
    ising: Ising | None = None
    prepare: str | None = None
    step: str | None = None
    n_trot: Annotated[
        list[Depth],
        Field(min_length=1, max_length=1000),
        BeforeValidator(_depths),
        Unique,
        AfterValidator(sorted),
    ]
    sweep: Annotated[
        dict[str, Annotated[Any, AfterValidator(swept_values)]] | None, BeforeValidator(_sweep)
    ] = None
    pack: bool = False
    device: bool = False
    noise: NoiseEntry
    scales: Annotated[Any, AfterValidator(_scales)] = None
    simulated_noise: NoiseEntry | None = None
    readout: Annotated[Any, AfterValidator(_readout)] = None
    preparation: Annotated[Any, AfterValidator(_preparation)] = None
    rate_spread: Annotated[Real, Field(ge=0, le=MAX_RATE_SPREAD)] = 0.0
    checks: Circuits | None = None
    bases: (
        Annotated[list[Annotated[str, Lower]], Field(min_length=1), BeforeValidator(listed), Unique] | None
    ) = None
    observables: Annotated[
        Annotated[dict[Name, Any], Field(min_length=1, max_length=1000)] | None, BeforeValidator(_observables)
    ] = None
    surrogate_terms: Annotated[Whole, Field(ge=1, le=2**16)] = 256

    @property
    def point_count(self) -> int:
        return math.prod(map(len, (self.sweep or {}).values()))

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.ising is None) == (self.step is None):
            raise ValueError("give the circuit as either ising or step")
        if self.ising and self.ising.qubits is None and "qubits" not in map(lowered, self.sweep or ()):
            raise ValueError("ising.qubits is missing")
        if self.point_count > MAX_POINTS:
            sizes = " × ".join(str(len(values)) for values in (self.sweep or {}).values() if len(values) > 1)
            raise ValueError(f"the sweep is a grid of {sizes:.60} points; the limit is {MAX_POINTS:,}")
        if self.noise.file is None and self.noise.uniform is None:
            raise ValueError("noise needs a file or uniform")
        for key in ("preparation", "rate_spread"):
            if self.device and getattr(self, key):
                raise ValueError(f"{key} describes a simulated device, so it cannot go with device: true")
        return self


def _method(name: str) -> str:
    if name not in METHODS:
        raise ValueError(f"unknown method {name!r}; the methods are {', '.join(METHODS)}")
    return name


class Config(ConfigPart):
    seed: Annotated[Whole, Field(ge=0)] = 2025
    instances: Annotated[Whole, Field(ge=4, le=10**7)] = 200
    shots: Annotated[Whole, Field(ge=1, le=2**53)] = 1024
    noiseless_shots: Annotated[Whole, Field(ge=2, le=2**53)] = 2**20
    readout_calibration: Circuits | None = None
    checks: Circuits = 0  # a device has another default; see `checks_for`
    precision: Annotated[Real, Field(ge=1e-100)] = 0.01
    instance_cost: Annotated[Real, Field(ge=0, le=1e30)] = float(INSTANCE_COST)
    shot_seconds: Annotated[Real, Field(ge=1e-30, le=1e30)] = float(SHOT_SECONDS)
    replicates: Annotated[Whole, Field(ge=2, le=10_000)] = 100
    replicates_per_job: Annotated[Whole, Field(ge=1, le=10_000)] = 10
    engine: Annotated[Literal["native", "aer"], Lower] = "native"
    methods: Annotated[
        list[Annotated[str, Lower, AfterValidator(_method)]],
        Field(min_length=1),
        BeforeValidator(listed),
        AfterValidator(lambda names: sorted(set(names), key=METHODS.index)),
    ] = Field(default=list(DEFAULT_METHODS))
    experiments: Annotated[
        list[ExperimentConfig], Field(min_length=1, max_length=1000), BeforeValidator(listed)
    ]

    @property
    def calibration_circuits(self) -> int:
        given = self.readout_calibration
        return default_calibration(self.instances) if given is None else given

    def stated_checks(self, experiment: ExperimentConfig) -> int | None:
        """Return the number of checks that the config states for an experiment, or None if it states none."""
        if experiment.checks is None and "checks" in self.model_fields_set:
            return self.checks
        return experiment.checks

    def checks_for(self, experiment: ExperimentConfig) -> int:
        """Return an experiment's number of checks in each basis. By default only a device has any."""
        if (stated := self.stated_checks(experiment)) is not None:
            return stated
        return default_checks(self.instances) if experiment.device else 0

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        try:
            distinct([experiment.name for experiment in self.experiments])
        except ValueError as error:
            raise ValueError(f"the experiment name {error}") from None
        return self

    @model_validator(mode="after")
    def _few_points(self) -> Self:
        if (count := sum(experiment.point_count for experiment in self.experiments)) > MAX_POINTS:
            raise ValueError(f"the experiments have {count:,} points in all; the limit is {MAX_POINTS:,}")
        return self


def merged(layers: Iterable[Mapping[str, object]]) -> dict[str, object]:
    """A key of a later layer replaces the earlier one's whole."""
    return {key: value for layer in layers for key, value in Config.with_known_keys(dict(layer)).items()}


def check_config(*layers: Mapping[str, object]) -> Config:
    try:
        return Config.model_validate(merged(layers))
    except ValidationError as error:
        raise ValueError("\n".join(explained(error))) from None
