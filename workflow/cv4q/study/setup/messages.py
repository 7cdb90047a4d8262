"""Words for what Pydantic finds wrong in a config."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError


@dataclass(frozen=True)
class Unknown:
    """Takes the place of an unknown key's value, so that Pydantic lists it with the other mistakes."""

    message: str
    meant: str | None


def unknown(key: object, value: object, known: Mapping[str, str]) -> Unknown:
    """`known` has the section's keys, by their lower case."""
    close = difflib.get_close_matches(str(key).lower()[:99], known, n=1)
    meant = known[close[0]] if close else None
    hint = f"did you mean {meant!r}?" if meant else f"the keys are {', '.join(known.values())}"
    if str(key).isdecimal() and value is None:
        hint = "inside {…} a decimal comma separates two entries, so write a decimal point"
    return Unknown(f"unknown key {key!r:.80}; {hint}", meant)


def explained(error: ValidationError) -> list[str]:
    """A line for each mistake. A misspelled key is not also called missing."""
    problems = error.errors()
    meant = {(*p["loc"][:-1], p["input"].meant) for p in problems if isinstance(p["input"], Unknown)}
    return [_explain(p) for p in problems if p["type"] != "missing" or p["loc"] not in meant]


def _explain(problem: Mapping[str, Any]) -> str:
    is_unknown = isinstance(problem["input"], Unknown)
    parts = (part for part in problem["loc"][: -1 if is_unknown else None] if part != "[key]")
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in parts)
    if is_unknown:
        message = problem["input"].message
    elif problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] == "missing":
        message = "is missing"
    elif problem["type"] == "model_type":
        message = f"should hold keys and values, not {problem['input']!r}"
    else:
        rule = re.sub(r"[\d.]{99,}", lambda number: f"{float(number[0]):g}", problem["msg"])
        message = f"{rule.removeprefix('Input ')} (found {problem['input']!r:.60})"
    return f"{place.lstrip('.')}: {message}" if place else message


def some_names(names: Sequence[str], most: int = 6) -> str:
    """A circuit may have hundreds of parameters."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


class Mistake(ValueError):
    places: tuple[str, ...] = ()  # in the config, from the outside in


@contextmanager
def about(place: str) -> Iterator[None]:
    """Say where in the config an error lies."""
    try:
        yield
    except ValueError as error:
        mistake = Mistake(f"{place}: {error}")
        mistake.places = (place, *getattr(error, "places", ()))
        raise mistake from None
