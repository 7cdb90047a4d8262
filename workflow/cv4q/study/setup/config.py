"""The config's keys, their defaults and their limits."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

from cv4q.batch.record import default_calibration
from cv4q.quantum.noise.model import MAX_RATE
from cv4q.quantum.shot_time import INSTANCE_COST, SHOT_SECONDS
from cv4q.study.methods import DEFAULT_METHODS, METHODS
from cv4q.study.setup.config_file import yaml_number
from cv4q.study.setup.messages import Unknown, explained, unknown

MAX_N_TROT = 10_000
MAX_RATE_SPREAD = 2
_NAME = re.compile(r"[^\W_]([\w.-]|(?<=\d):(?=\d)){0,63}")
_WHOLE = re.compile(r"[-+]?(\d[\d_]*|0x[\da-fA-F_]+|0b[01_]+)")

Value = TypeVar("Value")


def _number(value: object) -> object:
    """From the text that was typed, such as 1e-3 or 0,15."""
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {value}")
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text):
        raise ValueError(
            f"{value} could have a decimal comma or a thousands separator; write it without a comma"
        )
    try:
        if not _WHOLE.fullmatch(text):
            return float(text.replace(",", "."))
        number = int(text.replace("_", ""), 0 if "x" in text or "b" in text else 10)
    except ValueError:
        raise ValueError(f"should be a number, not {value!r:.60}") from None
    if text.lstrip("+-").startswith("0") and (octal := yaml_number(text)) not in (None, number):
        warnings.warn(
            f"The config's {text} is read as {number}, but YAML and cv4q 1.1 take it for {octal}. Write the "
            "number that you mean without a leading zero.",
            stacklevel=1,
        )
    return number


def _name(value: object) -> str:
    """Names become paths, labels and cells, so they hold nothing that any of those could act on."""
    if isinstance(value, bool) or not isinstance(value, str | int) or not _NAME.fullmatch(str(value)):
        raise ValueError(
            f"{value!r} is not a usable name; use up to 64 letters, digits, '_', '-' and '.', "
            "starting with a letter or digit, and quote a name that YAML reads as something else"
        )
    if isinstance(value, int):  # from a pipe or another workflow, where the text is out of reach
        warnings.warn(
            f"A name in the config came as the number {value}. If it was typed otherwise, quote it.",
            stacklevel=1,
        )
    return str(value)


def _lower(value: Value) -> Value | str:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: object) -> Sequence[object]:
    return value if isinstance(value, list | tuple) else [value]


def _distinct(values: list[Value]) -> list[Value]:
    """Some file systems ignore letter case."""
    seen = set()
    for value in values:
        if (key := _lower(value)) in seen:
            raise ValueError(f"{value!r} appears twice")
        seen.add(key)
    return values


_Finite = Annotated[float, Field(allow_inf_nan=False, ge=-1e100, le=1e100)]  # and so is its square
Real = Annotated[_Finite, BeforeValidator(_number), AfterValidator(lambda x: x + 0.0)]
Whole = Annotated[int, BeforeValidator(_number)]
Rate = Annotated[Real, Field(ge=0, le=MAX_RATE)]
Depth = Annotated[Whole, Field(ge=1, le=MAX_N_TROT)]
Name = Annotated[str, BeforeValidator(_name)]
Lower = BeforeValidator(_lower)
Chance = Annotated[Real, Field(ge=0, le=1)]
_CHANCE: TypeAdapter[float | None] = TypeAdapter(Chance | None)
_CHANCES = TypeAdapter(list[Chance])
_SUM = TypeAdapter(dict[str, Real])


class _ConfigPart(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def with_known_keys(cls, data: Mapping[Any, object]) -> dict[str, object]:
        """Spell the keys as the model does, whatever their letter case."""
        known = {
            (field.alias or name).lower(): field.alias or name for name, field in cls.model_fields.items()
        }
        spelled = {known[_lower(key)]: data[key] for key in _distinct(list(data)) if _lower(key) in known}
        for key, value in data.items():
            if _lower(key) not in known:
                spelled[str(key)] = value if isinstance(value, Unknown) else unknown(key, value, known)
        return spelled

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: object) -> object:
        return cls.with_known_keys(data) if isinstance(data, dict) else data


class Ising(_ConfigPart):
    qubits: Annotated[Whole, Field(ge=1, le=1000)]
    h: Real = 1.0
    J: Real = 0.15
    dt: Real = 0.5


class Uniform(_ConfigPart):
    one_qubit: Rate = 0.0
    two_qubit: Rate = 0.0


class NoiseSource(_ConfigPart):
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


class _Range(_ConfigPart):
    first: Depth = Field(alias="from")
    to: Depth


def _depths(value: object) -> object:
    if not isinstance(value, dict):
        return _listed(value)
    span = _Range.model_validate(value)
    if span.to < span.first:
        raise ValueError(f"from {span.first} to {span.to} is empty")
    return list(range(span.first, span.to + 1))


def _observables(value: object) -> object:
    """A list names built-in observables. A dict is sorted, so that the order of its keys changes nothing."""
    if value is None:
        return None
    if not isinstance(value, dict):
        return {name: name for name in _distinct([_lower(_name(name)) for name in _listed(value)])}
    names = sorted(
        _distinct(list(value)), key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(9), str(name))
    )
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


NoiseEntry = Annotated[NoiseSource, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)]
Unique = AfterValidator(_distinct)
Circuits = Annotated[Whole, Field(ge=0, le=10**7), AfterValidator(_not_one)]


class ExperimentConfig(_ConfigPart):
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
        Annotated[list[Annotated[str, Lower]], Field(min_length=1), BeforeValidator(_listed), Unique] | None
    ) = None
    observables: Annotated[
        Annotated[dict[Name, Any], Field(min_length=1, max_length=1000)] | None, BeforeValidator(_observables)
    ] = None
    surrogate_terms: Annotated[Whole, Field(ge=1, le=2**16)] = 256

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.ising is None) == (self.step is None):
            raise ValueError("give the circuit as either ising or step")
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


class Config(_ConfigPart):
    seed: Annotated[Whole, Field(ge=0)] = 2025
    instances: Annotated[Whole, Field(ge=4, le=10**7)] = 200
    shots: Annotated[Whole, Field(ge=1, le=2**53)] = 1024
    noiseless_shots: Annotated[Whole, Field(ge=2, le=2**53)] = 2**20
    readout_calibration: Circuits | None = None
    checks: Circuits = 0
    precision: Annotated[Real, Field(ge=1e-100)] = 0.01
    instance_cost: Annotated[Real, Field(ge=0, le=1e30)] = float(INSTANCE_COST)
    shot_seconds: Annotated[Real, Field(ge=1e-30, le=1e30)] = float(SHOT_SECONDS)
    replicates: Annotated[Whole, Field(ge=2, le=10_000)] = 100
    replicates_per_job: Annotated[Whole, Field(ge=1, le=10_000)] = 10
    engine: Annotated[Literal["native", "aer"], Lower] = "native"
    methods: Annotated[
        list[Annotated[str, Lower, AfterValidator(_method)]],
        Field(min_length=1),
        BeforeValidator(_listed),
        AfterValidator(lambda names: sorted(set(names), key=METHODS.index)),
    ] = list(DEFAULT_METHODS)
    experiments: Annotated[
        list[ExperimentConfig], Field(min_length=1, max_length=1000), BeforeValidator(_listed)
    ]

    @property
    def calibration_circuits(self) -> int:
        given = self.readout_calibration
        return default_calibration(self.instances) if given is None else given

    @model_validator(mode="after")
    def _distinct_names(self) -> Self:
        try:
            _distinct([experiment.name for experiment in self.experiments])
        except ValueError as error:
            raise ValueError(f"the experiment name {error}") from None
        return self


def merged(layers: Iterable[Mapping[str, object]]) -> dict[str, object]:
    """A key of a later layer replaces the earlier one's whole."""
    return {key: value for layer in layers for key, value in Config.with_known_keys(dict(layer)).items()}


def check_config(*layers: Mapping[str, object]) -> Config:
    try:
        return Config.model_validate(merged(layers))
    except ValidationError as error:
        raise ValueError("\n".join(explained(error))) from None
