"""The parts of a figure, which its PNG file records for the report."""

import json
import re
import struct
from collections.abc import Sequence
from typing import NamedTuple

_KEY = "cv4q tiles"


class Tile(NamedTuple):
    """In pixels."""

    left: int
    top: int
    width: int
    height: int


def metadata(panels: Sequence[Tile]) -> dict[str, str]:
    return {_KEY: f"{json.dumps(panels)};"}


def read(png: bytes) -> tuple[Tile, list[Tile]]:
    """The whole image and its parts. An image that someone else has written is one part."""
    whole = Tile(0, 0, *struct.unpack(">II", png[16:24]))
    found = re.search(rb"tEXt%b\0([][\d, ]+);" % _KEY.encode(), png)
    return whole, [Tile(*numbers) for numbers in json.loads(found[1])] if found else [whole]
