"""Every warning ends with the place in the manual that gives its cause and its remedy."""

import re
import warnings

PAGE = "docs/warnings.md"
_NOTICE = re.compile(rf"\s*(.+?)(?: See {re.escape(PAGE)}#([a-z-]+)\.|\Z)", re.DOTALL)


def pointing(message: str, topic: str) -> str:
    """`topic` is a heading of that page, as its anchor spells it."""
    return f"{message} See {PAGE}#{topic}."


def notify(message: str, topic: str, stacklevel: int = 1, category: type[Warning] = UserWarning) -> None:
    """Warn of how some input was taken. A reason to distrust an estimate is a `Doubt` instead."""
    warnings.warn(pointing(message, topic), category, stacklevel=stacklevel + 1)


def separated(text: str) -> list[tuple[str, str]]:
    """The warnings that were joined into one text, each with its topic.

    >>> separated(pointing("Too few.", "few-checks") + " Not ours.")
    [('Too few.', 'few-checks'), ('Not ours.', '')]
    """
    return _NOTICE.findall(text)
