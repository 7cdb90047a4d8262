"""What all of a config's entries share: numbers as they are typed, lists, and keys in any letter case."""

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from cv4q.notices import notify
from cv4q.study.setup.config_file import yaml_number
from cv4q.study.setup.messages import Unknown, unknown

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
        notify(
            f"The config's {text} is read as {number}, but YAML and cv4q 1.1 take it for {octal}. Write the "
            "number that you mean without a leading zero.",
            "numbers-in-the-config",
        )
    return number


def lowered(value: Value) -> Value | str:
    return value.strip().lower() if isinstance(value, str) else value


def listed(value: object) -> Sequence[object]:
    return value if isinstance(value, list | tuple) else [value]


def distinct(values: list[Value]) -> list[Value]:
    """Some file systems ignore letter case."""
    seen = set()
    for value in values:
        if (key := lowered(value)) in seen:
            raise ValueError(f"{value!r} appears twice")
        seen.add(key)
    return values


_Finite = Annotated[float, Field(allow_inf_nan=False, ge=-1e100, le=1e100)]  # and so is its square
Real = Annotated[_Finite, BeforeValidator(_number), AfterValidator(lambda x: x + 0.0)]
Whole = Annotated[int, BeforeValidator(_number)]


class ConfigPart(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def with_known_keys(cls, data: Mapping[Any, object]) -> dict[str, object]:
        """Spell the keys as the model does, whatever their letter case."""
        known = {
            (field.alias or name).lower(): field.alias or name for name, field in cls.model_fields.items()
        }
        spelled = {known[lowered(key)]: data[key] for key in distinct(list(data)) if lowered(key) in known}
        for key, value in data.items():
            if lowered(key) not in known:
                spelled[str(key)] = value if isinstance(value, Unknown) else unknown(key, value, known)
        return spelled

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: object) -> object:
        return cls.with_known_keys(data) if isinstance(data, dict) else data
