"""Words the mistakes in a study's config, and says where in the config each lies."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

MOST_LISTED = 30


class ConfigError(ValueError):
    """Lists the mistakes in a config, each as an item of its own."""

    def __init__(self, mistakes: Sequence[str]) -> None:
        lines = ["- " + mistake.replace("\n", "\n  ") for mistake in dict.fromkeys(mistakes)]
        if len(lines) > MOST_LISTED:
            lines = [*lines[:MOST_LISTED], "There are more."]
        super().__init__("\n".join(lines))


@dataclass(frozen=True)
class UnknownKey:
    """Stands in for the value of an unknown key, so that Pydantic's error on that key carries our message."""

    message: str
    meant: str | None  # the known key that it resembles


def unknown_key(key: object, value: object, known_keys: Mapping[str, str]) -> UnknownKey:
    """Describe an unknown key. `known_keys` has the keys of its section, by their lower case."""
    similar = difflib.get_close_matches(str(key).lower()[:99], known_keys, n=1)
    meant = known_keys[similar[0]] if similar else None
    if str(key).isdecimal() and value is None:
        hint = "inside {…} a decimal comma separates two entries, so write a decimal point"
    elif meant:
        hint = f"did you mean {meant!r}?"
    else:
        hint = f"the keys are {', '.join(known_keys.values())}"
    return UnknownKey(f"unknown key {key!r:.80}; {hint}", meant)


def describe_mistakes(error: ValidationError) -> list[str]:
    """Return a line for each mistake that Pydantic found. A misspelled key is not also called missing."""
    problems = error.errors()
    misspelled = set()
    for problem in problems:
        if isinstance(problem["input"], UnknownKey):
            misspelled.add((*problem["loc"][:-1], problem["input"].meant))
    return [
        _describe(problem)
        for problem in problems
        if not (problem["type"] == "missing" and problem["loc"] in misspelled)
    ]


def _describe(problem: Mapping[str, Any]) -> str:
    location, value = problem["loc"], problem["input"]
    if isinstance(value, UnknownKey):
        location, message = location[:-1], value.message
    elif problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] == "missing":
        message = "is missing"
    elif problem["type"] == "model_type":
        message = f"should hold keys and values, not {value!r}"
    else:
        # Pydantic writes a limit such as 1e100 with all its digits.
        rule = re.sub(r"[\d.]{99,}", lambda number: f"{float(number[0]):g}", problem["msg"])
        message = f"{rule.removeprefix('Input ')} (found {value!r:.60})"

    place = ""  # such as experiments[0].noise
    for part in location:
        if isinstance(part, int):
            place += f"[{part}]"
        elif part != "[key]":
            place += f".{part}"
    return f"{place.lstrip('.')}: {message}" if place else message


def some_names(names: Sequence[str], most: int = 6) -> str:
    """List the first names and count the rest, since a circuit may have hundreds of parameters."""
    text = ", ".join(names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


@contextmanager
def errors_in(place: str) -> Iterator[None]:
    """Start the message of a `ValueError` with the place in the config that is being read."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
