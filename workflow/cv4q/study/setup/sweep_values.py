"""Reads the values that a config's `sweep` gives a parameter: numbers, angles such as pi/4, and ranges."""

import math
import re
from collections.abc import Iterator
from fractions import Fraction
from itertools import islice, pairwise
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from cv4q.study.points import value_text
from cv4q.study.setup.entries import ConfigPart, Real, Whole, listed

MAX_POINTS = 1000
_REAL = TypeAdapter(Real)
_PI = Fraction(math.pi)
_FACTOR = r"[\d.,]+(?:e[-+]?\d+)?"
_ANGLE = re.compile(rf"([-+]?) ?(?:({_FACTOR}) ?\*? ?)?(pi|π)?(?: ?\* ?({_FACTOR}))?(?: ?/ ?({_FACTOR}))?")

Setting = float | list[float]  # of one parameter, or of a ParameterVector


def _exact(value: object) -> Fraction:
    """So that a range has no rounding errors, and meets 0 and π/4 where it should."""
    text = " ".join(value.lower().replace("−", "-").split()) if isinstance(value, str) else ""
    if not re.search(r"pi|π|[*/]", text):
        return Fraction(repr(_REAL.validate_python(value)))
    found = _ANGLE.fullmatch(text) if len(text) < 100 else None
    if not found or not (found[2] or found[3]) or not (divisor := _exact(found[5] or 1)):
        raise ValueError(f"should be a number, or an angle such as 3*pi/4, not {value!r:.60}")
    size = _exact(found[2] or 1) * (_PI if found[3] else 1) * _exact(found[4] or 1) / divisor
    if size > 1e100:
        raise ValueError(f"{value} is too large")
    return -size if found[1] == "-" else size


def _rounded(number: Fraction) -> float:
    """The one float that stands for all with the same `value_text`. A simple multiple of π stays exact.

    >>> _rounded(Fraction(0.1 + 0.2)), _rounded(Fraction("0.785398163397")) == math.pi / 4
    (0.3, True)
    """
    value = float(text := value_text(float(number) + 0.0))
    angle = float((Fraction(value) / _PI).limit_denominator(1000) * _PI)
    return angle if abs(value) < 100 and value_text(angle) == text else value


_Exact = Annotated[Any, BeforeValidator(_exact)]


class _SweptRange(ConfigPart):
    first: _Exact = Field(alias="from")
    to: _Exact
    points: Annotated[Whole, Field(ge=2, le=MAX_POINTS)] | None = None
    step: _Exact = None

    @model_validator(mode="after")
    def _spaced(self) -> Self:
        if self.points is not None and self.step is not None:
            raise ValueError("give either points or step, not both")
        if self.step == 0:
            raise ValueError("step cannot be 0")
        if self.points is None and self.step is None and (self.first % 1 or self.to % 1):
            raise ValueError("give the range its number of points, or its step")
        return self

    def numbers(self) -> Iterator[Fraction]:
        """Both ends are included, as far as the step meets the last."""
        span = self.to - self.first
        if self.points:
            return (self.first + span * n / (self.points - 1) for n in range(self.points))
        step = abs(self.step or 1) * (-1 if span < 0 else 1)
        return (self.first + step * n for n in range(math.floor(span / step + Fraction(1, 10**9)) + 1))


def swept_values(given: object) -> list[Setting]:
    """In ascending order, so that the order in which they were typed changes nothing."""
    values = list(islice(_settings(given), MAX_POINTS + 1))
    if not values:
        raise ValueError("has no values")
    if len(values) > MAX_POINTS:
        raise ValueError(f"has over {MAX_POINTS:,} values, the limit for a study's points")
    if len({isinstance(value, list) for value in values}) > 1:
        raise ValueError("mixes numbers with lists; only a ParameterVector takes lists, one for each point")
    values.sort()
    for value, following in pairwise(values):
        if value == following:
            if isinstance(value, list):
                raise ValueError(f"{value!r:.60} appears twice")
            hint = "; inside […] a comma separates two entries, so write a decimal point" * (value % 1 == 0)
            raise ValueError(f"{value_text(value)} appears twice{hint}")
    return values


def _settings(given: object) -> Iterator[Setting]:
    for entry in () if given is None else listed(given):
        if isinstance(entry, dict):
            yield from map(_rounded, _SweptRange.model_validate(entry).numbers())
        elif isinstance(entry, list | tuple):
            yield [_rounded(_exact(element)) for element in entry]
        else:
            yield _rounded(_exact(entry))
