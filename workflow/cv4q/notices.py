"""Ends each of cv4q's warnings with the heading of the manual that gives its cause and its remedy."""

import warnings

PAGE = "docs/warnings.md"


def pointing(message: str, topic: str) -> str:
    """Return the message with a pointer to `topic`, which is the anchor of a heading in `PAGE`."""
    return f"{message} See {PAGE}#{topic}."


def notify(message: str, topic: str, stacklevel: int = 1, category: type[Warning] = UserWarning) -> None:
    """Warn of how some input was taken. A reason to distrust an estimate is a `Diagnostic` instead."""
    warnings.warn(pointing(message, topic), category, stacklevel=stacklevel + 1)
