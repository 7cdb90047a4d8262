"""Keeps a public class's surface small, while the package works with plain names."""

from typing import Generic, TypeVar

Inner = TypeVar("Inner")


class Public(Generic[Inner]):
    """Checks a user's input and shows the promised names. The work is done by an object inside it."""

    _inner: Inner


def inner(public: Public[Inner]) -> Inner:
    return public._inner
