"""Saves and reads the scales of partial PEC, which say how much of each site's noise is cancelled."""

import json

from cv4q.files.writing import write_atomically
from cv4q.opening import FilePath, parse_json, read_text
from cv4q.quantum.noise.scales import Scales, ScalesLike

_KEYS = ("values", "bounds", "fingerprint")


def write_scales(scales: ScalesLike, path: FilePath) -> None:
    """Save what `PEC` takes as `scales`, as a JSON object with the arguments of `Scales`."""
    if not isinstance(scales, Scales):
        scales = Scales(scales)
    write_atomically(path, json.dumps(scales.to_dict()) + "\n")


def read_scales(path: FilePath) -> Scales:
    """Read what `write_scales` wrote, or a JSON list with a scale for each site."""
    content = parse_json(read_text(path), path)
    try:
        if not isinstance(content, dict):
            return Scales(content)
        if unknown := [key for key in content if key not in _KEYS]:
            raise ValueError(f"the key {unknown[0]!r:.60} is none of {', '.join(_KEYS)}.")
        if "values" not in content:
            raise ValueError("it has no values.")
        return Scales(**content)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
