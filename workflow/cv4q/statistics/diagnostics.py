"""Reasons to distrust an estimate. Inner code returns them, and only a public call warns of them."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

from cv4q.notices import pointing


class ReliabilityWarning(UserWarning):
    """The estimate was computed, but it or its error bar may be wrong."""


class DiagnosticKind(Enum):
    """Each has a heading of its name in docs/warnings.md."""

    # The sample of instances
    IMPLAUSIBLE_SAMPLE = auto()
    FEW_INSTANCES = auto()
    UNEVEN_WEIGHTS = auto()
    RARE_SIGN = auto()
    USELESS_WEIGHTS = auto()
    MISSED_PRECISION = auto()
    # A method's assumptions
    WRONG_MEAN = auto()
    LEAK = auto()
    # The readout's correction and post-selection
    FEW_RANDOMIZATIONS = auto()
    CALIBRATION_WITHOUT_ERROR = auto()
    FEW_KEPT = auto()
    BIASED_SELECTION = auto()
    # Whether the device kept to its noise model
    CONTRADICTED_SIMULATION = auto()
    FEW_CHECKS = auto()
    LOST_TERMS = auto()
    UNSEEN_TERMS = auto()
    UNEXPLAINED_CHECKS = auto()
    CORRECTION_LEFT_OUT = auto()
    # What was run, and how the results were handed over
    ROUGH_NOISE = auto()
    CHANGING_RESULTS = auto()
    DISAGREEING_JOBS = auto()
    MISSING_JOBS = auto()
    SHARED_SHOTS = auto()
    UNPROVEN_RESULTS = auto()
    # Whether the circuit and the observable are those that were meant
    IDLE_QUBITS = auto()
    TRANSPILED_WITH_MEASUREMENTS = auto()
    UNCANCELLED_WAIT = auto()
    OTHER_GATES = auto()

    @property
    def topic(self) -> str:
        return self.name.lower().replace("_", "-")


# Those that concern what was read, whatever the instances and the method
READOUT_KINDS = frozenset(
    {
        DiagnosticKind.FEW_RANDOMIZATIONS,
        DiagnosticKind.CALIBRATION_WITHOUT_ERROR,
        DiagnosticKind.FEW_KEPT,
        DiagnosticKind.BIASED_SELECTION,
        DiagnosticKind.CHANGING_RESULTS,
        DiagnosticKind.DISAGREEING_JOBS,
        DiagnosticKind.CONTRADICTED_SIMULATION,
        DiagnosticKind.FEW_CHECKS,
        DiagnosticKind.LOST_TERMS,
        DiagnosticKind.UNSEEN_TERMS,
        DiagnosticKind.UNEXPLAINED_CHECKS,
    }
)
# The findings of these kinds count weights, and name no term.
WEIGHT_KINDS = frozenset(
    {
        DiagnosticKind.FEW_INSTANCES,
        DiagnosticKind.UNEVEN_WEIGHTS,
        DiagnosticKind.RARE_SIGN,
        DiagnosticKind.USELESS_WEIGHTS,
    }
)
# Each of these names a cause, of which a contradicted simulation is only the symptom.
_EXPLAINING_KINDS = frozenset(
    {DiagnosticKind.LEAK, DiagnosticKind.CHANGING_RESULTS, DiagnosticKind.DISAGREEING_JOBS}
)


@dataclass(frozen=True)
class Diagnostic:
    kind: DiagnosticKind
    finding: str  # whole sentences; or, with `method`, the first half of one
    remedy: str = ""
    method: str = ""  # whose error bar may be far too small
    observable: int | None = None  # the number of the one whose light cones it concerns

    def __str__(self) -> str:
        """
        >>> print(Diagnostic(DiagnosticKind.FEW_INSTANCES, "There are 9", "Use 30.", "cv2"))
        There are 9, so the error bar of cv2 may be far too small. Use 30. See docs/warnings.md#few-instances.
        """
        consequence = f", so the error bar of {self.method} may be far too small." * bool(self.method)
        return pointing(f"{self.finding}{consequence} {self.remedy}".rstrip(), self.kind.topic)


def warn(diagnostics: Iterable[Diagnostic], stacklevel: int) -> None:
    for message in messages(diagnostics):
        warnings.warn(message, ReliabilityWarning, stacklevel=stacklevel + 1)


def messages(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Return each doubt's message once. Those about light cones come last, and name their observables.

    Doubts about several observables' weights share the message of the first if only their numbers differ.
    Doubts that name different terms never share one.
    """
    general: list[str] = []
    of_cones: dict[tuple[DiagnosticKind, str, str], list[Diagnostic]] = {}
    distinct = dict.fromkeys(diagnostics)
    is_explained = any(diagnostic.kind in _EXPLAINING_KINDS for diagnostic in distinct)
    for diagnostic in distinct:
        if is_explained and diagnostic.kind == DiagnosticKind.CONTRADICTED_SIMULATION:
            continue
        if diagnostic.observable is None:
            general.append(str(diagnostic))
        else:
            finding = "" if diagnostic.kind in WEIGHT_KINDS else diagnostic.finding
            of_cones.setdefault((diagnostic.kind, finding, diagnostic.remedy), []).append(diagnostic)
    return general + list(map(_within_cones, of_cones.values()))


def _within_cones(alike: Sequence[Diagnostic]) -> str:
    """Return one message for doubts that say the same of several observables' light cones."""
    first = alike[0]
    others = likewise([diagnostic.observable or 0 for diagnostic in alike], first.observable or 0)
    return f"Within the light cone of observable {first.observable}{others}: {first}"


def likewise(observables: Iterable[int], named: int) -> str:
    """Return the remark by which a message about one observable names all the others that it concerns."""
    others = sorted(set(observables) - {named})
    return f" (and likewise of {_ranges(others)})" if others else ""


def _ranges(numbers: Sequence[int]) -> str:
    """List ascending numbers in full, with each run of consecutive ones as a range.

    >>> _ranges([1, 2, 3, 5, 8, 9])
    '1 to 3, 5, 8 to 9'
    """
    present = set(numbers)
    firsts = [number for number in numbers if number - 1 not in present]
    lasts = [number for number in numbers if number + 1 not in present]
    return ", ".join(str(a) if a == b else f"{a} to {b}" for a, b in zip(firsts, lasts, strict=True))
