"""Reads the values that a config's `sweep` gives a parameter: numbers, angles such as pi/4, and ranges.

The values are worked out as fractions, so that a range has no rounding errors and meets 0 and π/4 where it
should.
"""

import math
import re
from collections.abc import Iterator
from fractions import Fraction
from itertools import islice, pairwise
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, TypeAdapter, model_validator

from cv4q.study.points import value_text
from cv4q.study.setup.entries import ConfigPart, Real, Whole, as_list

MAX_POINTS = 1000
_REAL = TypeAdapter(Real)
_PI = Fraction(math.pi)
_FACTOR = r"[\d.,]+(?:e[-+]?\d+)?"
_ANGLE = re.compile(
    rf"(?P<sign>[-+]?) ?(?:(?P<before>{_FACTOR}) ?\*? ?)?(?P<pi>pi|π)?"
    rf"(?: ?\* ?(?P<after>{_FACTOR}))?(?: ?/ ?(?P<divisor>{_FACTOR}))?"
)

SweptValue = float | list[float]  # a list is for a ParameterVector


def _parse_fraction(value: object) -> Fraction:
    """Return the value of a number, or of a product such as -3*pi/4."""
    text = " ".join(value.lower().replace("−", "-").split()) if isinstance(value, str) else ""
    if not re.search(r"pi|π|[*/]", text):
        return Fraction(repr(_REAL.validate_python(value)))

    refusal = ValueError(
        f"should be a number, a fraction such as 1/3 or an angle such as 3*pi/4, not {value!r:.60}"
    )
    angle = _ANGLE.fullmatch(text) if len(text) < 100 else None
    if not angle or not (angle["before"] or angle["pi"]):
        raise refusal
    divisor = _parse_fraction(angle["divisor"] or 1)
    if divisor == 0:
        raise refusal
    size = _parse_fraction(angle["before"] or 1) * _parse_fraction(angle["after"] or 1) / divisor
    if angle["pi"]:
        size *= _PI
    if size > 1e100:
        raise ValueError(f"{value} is too large")
    return -size if angle["sign"] == "-" else size


def _canonical_float(number: Fraction) -> float:
    """Return the one float that stands for all numbers whose points would get the same name.

    A simple multiple of π stays exact.

    >>> _canonical_float(Fraction(0.1 + 0.2)), _canonical_float(Fraction("0.785398163397")) == math.pi / 4
    (0.3, True)
    """
    text = value_text(float(number) + 0.0)  # adding 0.0 turns -0.0 into 0.0
    rounded = float(text)
    multiple_of_pi = float((Fraction(rounded) / _PI).limit_denominator(1000) * _PI)
    if abs(rounded) < 100 and value_text(multiple_of_pi) == text:
        return multiple_of_pi
    return rounded


_Fraction = Annotated[Any, BeforeValidator(_parse_fraction)]
# A number that may be typed as a sweep's value may, and keeps all its digits.
FractionOrReal = Annotated[float, BeforeValidator(lambda value: float(_parse_fraction(value)))]


class _SweptRange(ConfigPart):
    first: _Fraction = Field(alias="from")
    to: _Fraction
    points: Annotated[Whole, Field(ge=2, le=MAX_POINTS)] | None = None
    step: _Fraction = None

    @model_validator(mode="after")
    def _check_spacing(self) -> Self:
        if self.points is not None and self.step is not None:
            raise ValueError("give either points or step, not both")
        if self.step == 0:
            raise ValueError("step cannot be 0")
        has_whole_ends = self.first % 1 == 0 and self.to % 1 == 0
        if self.points is None and self.step is None and not has_whole_ends:
            raise ValueError("give the range its number of points, or its step")
        return self

    def numbers(self) -> Iterator[Fraction]:
        """Yield the range's numbers. The last end is among them if the step meets it, up to rounding."""
        span = self.to - self.first
        if self.points:
            count, step = self.points, span / (self.points - 1)
        else:
            step = abs(self.step or 1)
            if span < 0:
                step = -step
            count = math.floor(span / step + Fraction(1, 10**9)) + 1
        for number in range(count):
            yield self.first + step * number


def swept_values(entry: object) -> list[SweptValue]:
    """Return a parameter's values in ascending order, so that the order of typing them changes nothing."""
    values = list(islice(_expand(entry), MAX_POINTS + 1))
    if not values:
        raise ValueError("has no values")
    if len(values) > MAX_POINTS:
        raise ValueError(f"has over {MAX_POINTS:,} values, the limit for a study's points")
    if len({isinstance(value, list) for value in values}) > 1:
        raise ValueError("mixes numbers with lists; only a ParameterVector takes lists, one for each point")
    values.sort()
    for value, following in pairwise(values):
        if value == following:
            raise ValueError(_describe_repeat(value))
    return values


def _describe_repeat(value: SweptValue) -> str:
    if isinstance(value, list):
        return f"{value!r:.60} appears twice"
    message = f"{value_text(value)} appears twice"
    if value % 1 == 0:  # as 0 does in [0,2, 0,4]
        message += "; inside […] a comma separates two entries, so write a decimal point"
    return message


def _expand(entry: object) -> Iterator[SweptValue]:
    """Yield the values one by one, since a range may have far too many to list."""
    if entry is None:
        return
    for item in as_list(entry):
        if isinstance(item, dict):
            yield from map(_canonical_float, _SweptRange.model_validate(item).numbers())
        elif isinstance(item, list | tuple):
            yield [_canonical_float(_parse_fraction(element)) for element in item]
        else:
            yield _canonical_float(_parse_fraction(item))
