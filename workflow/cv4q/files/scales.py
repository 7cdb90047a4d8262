"""`cv4q.read_scales` and `cv4q.write_scales`."""

import json
from collections import Counter

from cv4q.files.writing import write_atomically
from cv4q.opening import FilePath, read_text
from cv4q.quantum.noise.scales import Scales, ScalesLike

_KEYS = ("values", "bounds", "fingerprint")


def write_scales(scales: ScalesLike, path: FilePath) -> None:
    """Save what `PEC` takes as `scales`, as a JSON object with the arguments of `Scales`."""
    content = (scales if isinstance(scales, Scales) else Scales(scales)).to_dict()
    write_atomically(path, json.dumps(content) + "\n")


def read_scales(path: FilePath) -> Scales:
    """Read what `write_scales` wrote, or a JSON list with a scale for each site."""
    text = read_text(path)
    try:
        content = json.loads(text, object_pairs_hook=_object)
        if not isinstance(content, dict):
            return Scales(content)
        if unknown := [key for key in content if key not in _KEYS]:
            raise ValueError(f"the key {unknown[0]!r:.60} is none of {', '.join(_KEYS)}.")
        if "values" not in content:
            raise ValueError("it has no values.")
        return Scales(**content)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"{path}, line {error.lineno}, column {error.colno}: this is not valid JSON ({error.msg}). "
            "Save scales with cv4q.write_scales."
        ) from None
    except (RecursionError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None


def _object(entries: list[tuple[str, object]]) -> dict[str, object]:
    for key, count in Counter(key for key, _ in entries).items():
        if count > 1:
            raise ValueError(f"the key {key!r:.60} appears twice.")
    return dict(entries)
