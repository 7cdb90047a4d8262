"""The settings of an Estimator, and the options of IBM's Estimator that a program may set on top of them.

An option that has a meaning here changes a setting, or goes to the sampler. Any other is refused by its name
when it is set, so that no program runs with an option that silently does nothing.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from cv4q.arrays import real_number, whole_number
from cv4q.batch.limits import StatedLimits
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noise.readout import ReadoutLike
from cv4q.store.device_identity import attribute_at

PEC, EXTRAPOLATE, AUTO = METHOD_CHOICES = "pec", "extrapolate", "auto"
DEFAULT_MAX_SECONDS = 600


def method_for(gains: Gains | None) -> str:
    """Return the method of a batch or a plan that has these noise gains, or has none."""
    return EXTRAPOLATE if gains else PEC


@dataclass(frozen=True)
class Settings:
    """All that decides what a call buys, apart from its PUBs, its noise and its sampler."""

    method: str
    default_precision: float
    with_checks: bool
    max_seconds: float
    readout: ReadoutLike | None
    terms: int | None
    limits: StatedLimits
    seed: int
    gains: Gains = dataclasses.field(default=Gains.checked((1, 2)))


# The options that change a setting, each with the check of its value
_SETTING_OPTIONS: dict[str, Callable[[Any, str], object]] = {
    "default_precision": real_number,
    "default_shots": lambda shots, name: whole_number(shots, name, 1),
    "max_execution_time": real_number,
    "seed_estimator": lambda seed, name: whole_number(seed, name, 0),
    "resilience.pec_mitigation": lambda value, _: bool(value),
    "resilience.zne_mitigation": lambda value, _: bool(value),
    "resilience.zne.noise_factors": lambda gains, _: (
        gains if isinstance(gains, str) else Gains.checked(gains)
    ),
}
_SAMPLER_OPTIONS = (
    "execution.rep_delay",
    "environment.job_tags",
    "environment.private",
    "simulator.seed_simulator",
)
# The options of which one value describes what cv4q does anyway, each with that value and the reason
_FIXED_OPTIONS: dict[str, tuple[object, str]] = {
    "resilience_level": (2, "cv4q always mitigates the gates' noise. Its results also have raw_evs"),
    "resilience.measure_mitigation": (True, "cv4q always corrects the readout"),
    "resilience.zne.amplifier": ("pea", "cv4q amplifies the noise by inserting Paulis"),
    "twirling.enable_gates": (True, "cv4q always twirls"),
    "twirling.enable_measure": (True, "cv4q always twirls"),
    "twirling.num_randomizations": ("auto", "the precision decides the number of circuits"),
    "twirling.shots_per_randomization": ("auto", "the precision decides the number of shots"),
    "dynamical_decoupling.enable": (False, "the learned layers would lack its pulses"),
    "execution.init_qubits": (True, "every circuit must start from |0⟩"),
}
_KNOWN = (*_SETTING_OPTIONS, *_SAMPLER_OPTIONS, *_FIXED_OPTIONS)


class Options:
    """IBM's options, set as attributes or by `update`. One that has not been set reads as None.

    Args:
        values: The options that are set, by their dotted names. All groups of options share it.
        own_sampler: The sampler, if the Estimator made it and so may change it.
        prefix: The dotted name of this group.
    """

    _values: dict[str, Any]
    _own_sampler: object
    _prefix: str

    def __init__(self, values: dict[str, Any], own_sampler: object, prefix: str = "") -> None:
        vars(self).update(_values=values, _own_sampler=own_sampler, _prefix=prefix)

    def __repr__(self) -> str:
        in_group = {name: value for name, value in self._values.items() if name.startswith(self._prefix)}
        return f"Options({in_group})"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # copying and pickling look for such names
            raise AttributeError(name)
        path = self._prefix + name
        if path in _KNOWN:
            return self._values.get(path)
        return Options(self._values, self._own_sampler, f"{path}.")

    def __setattr__(self, name: str, value: object) -> None:
        for path, leaf in _leaves(self._prefix + name, value):
            self._set(path, leaf)

    def update(self, **options: object) -> None:
        for name, value in options.items():
            setattr(self, name, value)

    def _set(self, path: str, value: object) -> None:
        if path not in _KNOWN:
            raise ValueError(f"The option {path} has no meaning for cv4q. Leave it out.")
        if value is not None and path in _SETTING_OPTIONS:
            _SETTING_OPTIONS[path](value, f"The option {path}")
        elif value is not None and path in _FIXED_OPTIONS and value != _FIXED_OPTIONS[path][0]:
            only_value, reason = _FIXED_OPTIONS[path]
            raise ValueError(f"The option {path} can only be {only_value!r}, since {reason}. Leave it out.")
        elif path in _SAMPLER_OPTIONS:
            self._pass_to_sampler(path, value)
        self._values[path] = value

    def _pass_to_sampler(self, path: str, value: object) -> None:
        group_name, _, name = path.partition(".")
        options = getattr(self._own_sampler, "options", None)
        holder = options if hasattr(options, name) else attribute_at(options, group_name)
        if not hasattr(holder, name):
            raise ValueError(
                f"The option {path} is a sampler's, and cv4q passes it only to one that it made for IBM's "
                "backend. Set it on your own sampler, or leave it out."
            )
        setattr(holder, name, value)


def set_all(options: Options, given: object) -> None:
    """Take up the `options` argument of IBM's Estimator, which is a dict or its class of options."""
    if _fields(given) is None:
        raise ValueError(f"options must be a dict or IBM's EstimatorOptions, not {given!r:.60}.")
    options.update(**(_fields(given) or {}))


def with_options(settings: Settings, values: Mapping[str, Any]) -> Settings:
    """Return the settings as the options change them. `values` has those by their dotted names."""
    given = {name: value for name, value in values.items() if value is not None}
    precision = given.get("default_precision", settings.default_precision)
    factors = given.get("resilience.zne.noise_factors", "auto")
    return replace(
        settings,
        method=_method(
            settings.method, given.get("resilience.pec_mitigation"), given.get("resilience.zne_mitigation")
        ),
        default_precision=given["default_shots"] ** -0.5 if "default_shots" in given else precision,
        max_seconds=given.get("max_execution_time", settings.max_seconds),
        seed=given.get("seed_estimator", settings.seed),
        gains=settings.gains if isinstance(factors, str) else Gains.checked(factors),
    )


def _method(method: str, wants_pec: bool | None, wants_zne: bool | None) -> str:
    if wants_pec is not None and wants_pec == wants_zne:
        raise ValueError(
            f"The options resilience.pec_mitigation and resilience.zne_mitigation are both {wants_pec}, but "
            "cv4q uses one of the two."
        )
    if not (wants_pec or wants_zne is not None):
        return method
    asked = EXTRAPOLATE if wants_zne else PEC
    if method not in (AUTO, asked):
        raise ValueError(f"The options under resilience ask for {asked!r}, but method is {method!r}.")
    return asked


def _leaves(path: str, value: object) -> Iterator[tuple[str, object]]:
    """Yield the single options within a value, which may be a group of them."""
    fields = None if path in _KNOWN else _fields(value)
    if fields is None:
        yield path, value
        return
    for name, inner_value in fields.items():
        yield from _leaves(f"{path}.{name}", inner_value)


def _fields(group: Any) -> dict[str, object] | None:
    """Return a group's options by their names, or None for a single value.

    Of IBM's classes, only what differs from their defaults counts as set.
    """
    if isinstance(group, Mapping):
        return dict(group)
    if hasattr(group, "model_dump"):
        return group.model_dump(exclude_defaults=True)
    if dataclasses.is_dataclass(group):
        values = {field.name: getattr(group, field.name) for field in dataclasses.fields(group)}
        defaults = type(group)()  # type: ignore[misc]
        return {name: value for name, value in values.items() if value != getattr(defaults, name)}
    return None
