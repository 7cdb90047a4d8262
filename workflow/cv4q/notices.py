"""Every warning ends with the place in the manual that gives its cause and its remedy."""

import re
import warnings

PAGE = "docs/warnings.md"
_NOTICE = re.compile(rf"\s*(.+?)(?: See {re.escape(PAGE)}#([a-z-]+)\.|\Z)", re.DOTALL)
# In the warnings of these topics, every number outside a Pauli label counts or measures the sample.
_TOPICS_OF_SIZE = frozenset(
    {
        "few-instances",
        "rare-sign",
        "uneven-weights",
        "useless-weights",
        "few-randomizations",
        "few-kept",
        "few-checks",
    }
)
_ANY_NUMBER = re.compile(r"(?<!\w)\d[\d,]*(\.\d+)?(e[-+]?\d+)?")
# In other warnings, a whole number may name a qubit, a job or an instance.
_MEASURED_NUMBER = re.compile(r"\d+\.\d+(e[-+]?\d+)?|\d+e[-+]\d+|\d+(?= (error bars|standard errors))")


def pointing(message: str, topic: str) -> str:
    """`topic` is a heading of that page, as its anchor spells it."""
    return f"{message} See {PAGE}#{topic}."


def notify(message: str, topic: str, stacklevel: int = 1, category: type[Warning] = UserWarning) -> None:
    """Warn of how some input was taken. A reason to distrust an estimate is a `Diagnostic` instead."""
    warnings.warn(pointing(message, topic), category, stacklevel=stacklevel + 1)


def separated(text: str) -> list[tuple[str, str]]:
    """The warnings that were joined into one text, each with its topic.

    >>> separated(pointing("Too few.", "few-checks") + " Not ours.")
    [('Too few.', 'few-checks'), ('Not ours.', '')]
    """
    return _NOTICE.findall(text)


def meaning(text: str, topic: str) -> tuple[str, str]:
    """Return a key that two warnings share only if they say the same, apart from the size of the finding.

    One of them may then be shown for both. Warnings that name other qubits, terms or jobs have other keys.

    >>> meaning("There are 12 checks.", "few-checks") == meaning("There are 20 checks.", "few-checks")
    True
    >>> meaning("Qubit 12 is lost.", "lost-terms") == meaning("Qubit 20 is lost.", "lost-terms")
    False
    """
    sizes = _ANY_NUMBER if topic in _TOPICS_OF_SIZE else _MEASURED_NUMBER
    return topic, sizes.sub("#", text).replace(" weights is ", " weights are ")
