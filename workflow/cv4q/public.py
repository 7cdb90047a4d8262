"""Keeps a public class's surface small, while the package works with plain names.

A public class, such as `cv4q.QPD`, checks a user's input and shows only the documented names. An inner object
does the work, and the rest of the package reaches that object through `inner`.
"""

from typing import Any, Generic, TypeVar

Inner = TypeVar("Inner")
PublicType = TypeVar("PublicType", bound="Public[Any]")


class Public(Generic[Inner]):
    """The base of a public class, whose constructor sets `_inner`."""

    _inner: Inner


def inner(public: Public[Inner]) -> Inner:
    return public._inner


def wrap_in_public(public_class: type[PublicType], inner_object: object) -> PublicType:
    """Return a public object around an inner one that the package made, without running its constructor."""
    public = public_class.__new__(public_class)
    public._inner = inner_object
    return public
