"""Keeps a public class's surface small, while the package works with plain names."""

from typing import Any, Generic, TypeVar

Inner = TypeVar("Inner")
Kind = TypeVar("Kind", bound="Public[Any]")


class Public(Generic[Inner]):
    """Checks a user's input and shows the promised names. The work is done by an object inside it."""

    _inner: Inner


def inner(public: Public[Inner]) -> Inner:
    return public._inner


def wrapped(kind: type[Kind], work: object) -> Kind:
    """The public object around one that was made inside the package."""
    public = kind.__new__(kind)
    public._inner = work
    return public
