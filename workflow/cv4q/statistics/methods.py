"""Applies a method, given by name or as an object, to checked data."""

from abc import ABC, abstractmethod

from cv4q.arrays import Floats
from cv4q.statistics import estimators
from cv4q.statistics.auto import auto
from cv4q.statistics.controls import CONTROL_SETS
from cv4q.statistics.estimators import Applied
from cv4q.statistics.sample import Sample

NAMED_METHODS = ("basic", "centered", *CONTROL_SETS, "auto")


def min_instances(name: str) -> int:
    """The fewest instances for which a method's variance formula is defined."""
    return 2 if name in ("basic", "centered", "lightcone") else 4


class Method(ABC):
    """A method that carries data of its own."""

    name: str

    @abstractmethod
    def estimate(self, sample: Sample, x: Floats) -> Applied: ...


def method_name(method: str | Method) -> str:
    return method if isinstance(method, str) else method.name


def apply_method(method: str | Method, sample: Sample, x: Floats) -> Applied:
    if isinstance(method, Method):
        return method.estimate(sample, x)
    if method == "basic":
        return estimators.basic(sample.w, x)
    if method == "centered":
        return estimators.centered(sample.w, x, sample.qpd.mean_weight)
    if method == "auto":
        return auto(sample, x)
    return estimators.control_variates(sample.w, x, sample.controls(method))
