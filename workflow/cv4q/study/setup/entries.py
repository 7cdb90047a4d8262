"""What all entries of a study's config share: numbers as people type them, and keys in any letter case."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cv4q.study.setup.messages import UnknownKey, unknown_key

_WHOLE_NUMBER = re.compile(r"[-+]?(\d[\d_]*|0x[\da-fA-F_]+|0b[01_]+)")
_AMBIGUOUS_COMMA = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")

Value = TypeVar("Value")


def _parse_number(value: object) -> object:
    """Convert text such as 1e-3, 0,15 or 0x10 to a number, and leave other values to Pydantic."""
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {value}")
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    if _AMBIGUOUS_COMMA.fullmatch(text):
        raise ValueError(
            f"{value} could have a decimal comma or a thousands separator; write it without a comma"
        )
    try:
        if not _WHOLE_NUMBER.fullmatch(text):
            return float(text.replace(",", "."))
        has_prefix = "x" in text or "b" in text
        return int(text.replace("_", ""), 0 if has_prefix else 10)
    except ValueError:
        raise ValueError(f"should be a number, not {value!r:.60}") from None


def _without_negative_zero(number: float) -> float:
    """Turn -0.0 into 0.0, so that both give a job the same settings."""
    return number + 0.0


def lower_case(value: Value) -> Value | str:
    """Return text stripped and in lower case, and any other value as it is."""
    return value.strip().lower() if isinstance(value, str) else value


def as_list(value: object) -> Sequence[object]:
    """Let a single value stand for a list of one."""
    return value if isinstance(value, list | tuple) else [value]


def check_distinct(values: list[Value]) -> list[Value]:
    """Return the values unless one repeats. Letter case does not count, as on some file systems."""
    seen = set()
    for value in values:
        if lower_case(value) in seen:
            raise ValueError(f"{value!r} appears twice")
        seen.add(lower_case(value))
    return values


# The bounds keep a number's square finite too.
_Finite = Annotated[float, Field(allow_inf_nan=False, ge=-1e100, le=1e100)]
Real = Annotated[_Finite, BeforeValidator(_parse_number), AfterValidator(_without_negative_zero)]
Whole = Annotated[int, BeforeValidator(_parse_number)]


class ConfigPart(BaseModel):
    """A section of the config, whose keys may be typed in any letter case."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def with_known_keys(cls, data: Mapping[Any, object]) -> dict[str, object]:
        """Spell the keys as the model does. An unknown key gets an `UnknownKey` as its value."""
        check_distinct(list(data))
        keys = [field.alias or name for name, field in cls.model_fields.items()]
        known_keys = {key.lower(): key for key in keys}
        entries = {}
        for key, value in data.items():
            if lower_case(key) in known_keys:
                entries[known_keys[lower_case(key)]] = value
            elif isinstance(value, UnknownKey):  # the top level passes here twice: by layer, and merged
                entries[str(key)] = value
            else:
                entries[str(key)] = unknown_key(key, value, known_keys)
        return entries

    @model_validator(mode="before")
    @classmethod
    def _spell_keys(cls, data: object) -> object:
        return cls.with_known_keys(data) if isinstance(data, dict) else data
