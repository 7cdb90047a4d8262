"""Shows a progress bar for work that turns out to be long, and nothing for any other."""

from collections.abc import Iterable
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 5
_SECONDS_BETWEEN_UPDATES = 2  # each update is a line in a log file


def progress_bar(description: str, steps: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """Return a bar on standard error. It appears after some seconds, and goes when the work is done."""
    return tqdm(
        steps, description, delay=_QUIET_SECONDS, mininterval=_SECONDS_BETWEEN_UPDATES, leave=False, **options
    )
