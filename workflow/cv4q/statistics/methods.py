"""The methods of estimation. Each is one `Method`, which knows its traits and how to apply itself.

`METHODS` has those that users choose by name. A user's `Controls` or `CrossFit` holds a `Method` too, and
`PEC.surrogate` returns one. A name is turned into its `Method` where it enters, and inner code asks for
traits, so a new method needs few changes outside this file.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from cv4q.arrays import Floats
from cv4q.statistics import estimators
from cv4q.statistics.auto import auto
from cv4q.statistics.controls import CONTROL_SETS
from cv4q.statistics.estimators import MethodResult
from cv4q.statistics.sample import Sample


@dataclass(frozen=True, eq=False, repr=False)
class Method(ABC):
    """A way to estimate E[W·X] from a sample, with the traits that the rest of cv4q asks about."""

    name: str
    description: str = ""  # for the glossary of a study's report
    preference: int = 0  # a study quotes the method with the lowest, and never picks one by its error bar
    is_from_paper: bool = False
    # Whether it weights a result with the sites of its light cone only, in place of the whole weight.
    uses_cones: bool = False
    # Whether it needs the circuit and each term's results. `quantum/estimation/fitting.py` then fits it.
    needs_circuit: bool = False
    uses_surrogate: bool = False
    uses_controls: bool = True  # False for a plain weighted mean
    control_sets: tuple[str, ...] = ()  # the paper's CV sets that it evaluates
    min_instances: int = 4  # the fewest for which its variance formula is defined

    # The floors of an error bar need these three, to tell what a rare insertion does to the estimate.
    fits_coefficients: bool = True  # whether it learns its controls' coefficients from the sample
    keeps_whole_sign: bool = False  # whether the whole weight's sign stays in its results, uncontrolled
    has_user_controls: bool = False  # whether a user chose its controls, so that their effect is unknown

    def __repr__(self) -> str:
        return f"<method {self.name}>"

    def check(self, sample: Sample) -> None:
        """Refuse a sample to which this method cannot be applied."""
        self.check_instances(len(sample.k))

    def check_instances(self, instances: int) -> None:
        if instances < self.min_instances:
            raise ValueError(
                f"Method {self.name} needs at least {self.min_instances} instances, not {instances}."
            )

    @abstractmethod
    def apply(self, sample: Sample, x: Floats) -> MethodResult:
        """Estimate each observable from its unweighted results, `x[instance, observable]`."""


class _Basic(Method):
    def apply(self, sample: Sample, x: Floats) -> MethodResult:
        return estimators.basic(sample.w, x)


class _Centered(Method):
    def apply(self, sample: Sample, x: Floats) -> MethodResult:
        return estimators.centered(sample.w, x, sample.qpd.mean_weight)


class _ControlSetMethod(Method):
    """The paper's estimator with the CV set that has the method's name."""

    def __init__(
        self, name: str, description: str, preference: int, *, keeps_whole_sign: bool = False
    ) -> None:
        super().__init__(
            name,
            description,
            preference,
            is_from_paper=True,
            control_sets=(name,),
            keeps_whole_sign=keeps_whole_sign,
        )

    def apply(self, sample: Sample, x: Floats) -> MethodResult:
        return estimators.control_variates(sample.w, x, sample.controls(self.name))


class _Auto(Method):
    def apply(self, sample: Sample, x: Floats) -> MethodResult:
        return auto(sample, x)


class _ConeMethod(Method):
    def apply(self, sample: Sample, x: Floats) -> MethodResult:
        raise TypeError(f"Method {self.name} needs the circuit, and cannot be applied to plain results.")


BASIC: Method = _Basic(
    "basic",
    "Plain PEC: the mean of each instance's weight times its result.",
    preference=8,
    is_from_paper=True,
    uses_controls=False,
    min_instances=2,
    fits_coefficients=False,
    keeps_whole_sign=True,
)
CENTERED: Method = _Centered(
    "centered",
    "Uses the weight as a control variate, with the mean result as its coefficient.",
    preference=7,
    is_from_paper=True,
    min_instances=2,
    fits_coefficients=False,
)
CV1: Method = _ControlSetMethod(
    "cv1", "Uses the weight as a control variate, with a fitted coefficient.", preference=6
)
CV2: Method = _ControlSetMethod(
    "cv2",
    "Five control variates, each a product over the sites that favours or damps instances with insertions. "
    "The paper's best.",
    preference=3,
)
CV3: Method = _ControlSetMethod(
    "cv3", "Five such products, which rescale only the sites with an insertion.", preference=4
)
CV4: Method = _ControlSetMethod(
    "cv4", "The weight, and the part of it that comes from each qubit or pair of qubits.", preference=5
)
CV5: Method = _ControlSetMethod(
    "cv5",
    "Five random control variates: a baseline that should gain nothing.",
    preference=9,
    keeps_whole_sign=True,
)
AUTO: Method = _Auto(
    "auto",
    "For each part of the instances, whichever of the paper's methods do best on the other parts. "
    "It often equals cv2.",
    preference=2,
    control_sets=CONTROL_SETS,
)
LIGHTCONE: Method = _ConeMethod(
    "lightcone",
    "Weights each term with only the sites in its light cone. It simulates nothing.",
    preference=1,
    uses_cones=True,
    needs_circuit=True,
    uses_controls=False,
    min_instances=2,
    fits_coefficients=False,
)
SURROGATE: Method = _ConeMethod(
    "surrogate",
    "Weights each term with only the sites in its light cone, and takes a classical model of the term as its "
    "control variate. The model keeps at most the stated number of Pauli terms; if it never has to drop one, "
    "it is a full classical simulation. As a control, a poor model widens the error bar, but adds no bias.",
    preference=0,
    uses_cones=True,
    needs_circuit=True,
    uses_surrogate=True,
)
EXTRAPOLATE: Method = _ConeMethod(
    "extrapolate",
    "Measures at amplified noise, takes away what a classical model expects there, and extrapolates the rest "
    "to zero noise. The error bar includes the extrapolation's bias, by a prior that the model's last paths "
    "give.",
    preference=-1,
    uses_cones=True,
    needs_circuit=True,
    uses_surrogate=True,
)
# These are PEC's methods. Gains call for `EXTRAPOLATE`, so nobody chooses it from among them.
# Tables and figures show the methods in this order.
METHODS = {
    method.name: method for method in (BASIC, CENTERED, CV1, CV2, CV3, CV4, CV5, AUTO, LIGHTCONE, SURROGATE)
}
METHODS_WITHOUT_CIRCUIT = {name: method for name, method in METHODS.items() if not method.needs_circuit}
