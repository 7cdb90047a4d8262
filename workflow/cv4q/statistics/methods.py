"""Applies a method, given by name or as an object, to checked data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from cv4q.arrays import Floats
from cv4q.statistics import estimators
from cv4q.statistics.auto import auto
from cv4q.statistics.controls import CONTROL_SETS
from cv4q.statistics.estimators import Applied
from cv4q.statistics.sample import Sample


@dataclass(frozen=True)
class Method:
    """One of the methods that users choose by name, with the traits that the rest of cv4q asks about."""

    name: str
    description: str  # for the glossary of a study's report
    preference: int  # a study quotes the method with the lowest, and never picks one by its error bar
    is_from_paper: bool = False
    # Whether each term has the weight of its own light cone, which takes the circuit, or the whole weight.
    uses_cones: bool = False
    uses_surrogate: bool = False
    uses_controls: bool = True  # False for a plain weighted mean
    control_sets: tuple[str, ...] = ()  # the paper's CV sets that it evaluates
    min_instances: int = 4  # the fewest for which its variance formula is defined


def _control_set_method(name: str, description: str, preference: int) -> Method:
    return Method(name, description, preference, is_from_paper=True, control_sets=(name,))


BASIC = Method(
    "basic",
    "Plain PEC: the mean of each instance's weight times its result.",
    preference=8,
    is_from_paper=True,
    uses_controls=False,
    min_instances=2,
)
CENTERED = Method(
    "centered",
    "Uses the weight as a control variate, with the mean result as its coefficient.",
    preference=7,
    is_from_paper=True,
    min_instances=2,
)
CV1 = _control_set_method(
    "cv1", "Uses the weight as a control variate, with a fitted coefficient.", preference=6
)
CV2 = _control_set_method(
    "cv2",
    "Five control variates, each a product over the sites that favours or damps instances with insertions. "
    "The paper's best.",
    preference=3,
)
CV3 = _control_set_method(
    "cv3", "Five such products, which rescale only the sites with an insertion.", preference=4
)
CV4 = _control_set_method(
    "cv4", "The weight, and the part of it that comes from each qubit or pair of qubits.", preference=5
)
CV5 = _control_set_method(
    "cv5", "Five random control variates: a baseline that should gain nothing.", preference=9
)
AUTO = Method(
    "auto",
    "For each part of the instances, whichever of the paper's methods do best on the other parts. "
    "It often equals cv2.",
    preference=2,
    control_sets=CONTROL_SETS,
)
LIGHTCONE = Method(
    "lightcone",
    "Weights each term with only the sites in its light cone. It simulates nothing.",
    preference=1,
    uses_cones=True,
    uses_controls=False,
    min_instances=2,
)
SURROGATE = Method(
    "surrogate",
    "Weights each term with only the sites in its light cone, and takes a classical model of the term as its "
    "control variate. The model keeps at most the stated number of Pauli terms; if it never has to drop one, "
    "it is a full classical simulation. As a control, a poor model widens the error bar, but adds no bias.",
    preference=0,
    uses_cones=True,
    uses_surrogate=True,
)
# Tables and figures show the methods in this order.
METHODS = {
    method.name: method for method in (BASIC, CENTERED, CV1, CV2, CV3, CV4, CV5, AUTO, LIGHTCONE, SURROGATE)
}

NAMED_METHODS = ("basic", "centered", *CONTROL_SETS, "auto")


def min_instances(name: str) -> int:
    """The fewest instances for which a method's variance formula is defined."""
    return 2 if name in ("basic", "centered", "lightcone") else 4


class CustomMethod(ABC):
    """A method that carries data of its own."""

    name: str

    @abstractmethod
    def estimate(self, sample: Sample, x: Floats) -> Applied: ...


def method_name(method: str | CustomMethod) -> str:
    return method if isinstance(method, str) else method.name


def apply_method(method: str | CustomMethod, sample: Sample, x: Floats) -> Applied:
    if isinstance(method, CustomMethod):
        return method.estimate(sample, x)
    if method == "basic":
        return estimators.basic(sample.w, x)
    if method == "centered":
        return estimators.centered(sample.w, x, sample.qpd.mean_weight)
    if method == "auto":
        return auto(sample, x)
    return estimators.control_variates(sample.w, x, sample.controls(method))
