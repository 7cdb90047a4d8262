"""Diagnostics: the reasons to distrust an estimate or its error bar.

Inner code returns them as data. A public call turns them into warnings, and a study stores them with its
results.
"""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto

from cv4q.notices import pointing


class ReliabilityWarning(UserWarning):
    """The estimate was computed, but it or its error bar may be wrong."""


class DiagnosticKind(Enum):
    """What a diagnostic is about. Each kind has a heading of its name in docs/warnings.md."""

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
    NO_PATH = auto()
    UNEXPLAINED_CURVE = auto()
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
        """The anchor of this kind's heading in the manual."""
        return self.name.lower().replace("_", "-")


# These kinds concern what the device read, whatever the instances and the method.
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
# The findings of these kinds count or measure something, and name no term, qubit or job.
_SIZE_KINDS = WEIGHT_KINDS | {
    DiagnosticKind.FEW_RANDOMIZATIONS,
    DiagnosticKind.FEW_KEPT,
    DiagnosticKind.FEW_CHECKS,
    DiagnosticKind.CONTRADICTED_SIMULATION,
}
# Each of these kinds names a cause, of which a contradicted simulation is only the symptom.
_EXPLAINING_KINDS = frozenset(
    {DiagnosticKind.LEAK, DiagnosticKind.CHANGING_RESULTS, DiagnosticKind.DISAGREEING_JOBS}
)


@dataclass(frozen=True)
class Diagnostic:
    """One reason to distrust an estimate: what was found, and what to do about it."""

    kind: DiagnosticKind
    finding: str  # whole sentences; or, with `method`, the first half of one
    remedy: str = ""
    method: str = ""  # the method whose error bar may be far too small
    observable: int | None = None  # the number of the observable whose light cones it concerns
    subject: str = ""  # the terms, qubits or jobs that the text names, if it also has measured numbers

    def __str__(self) -> str:
        """Return the whole message, with its pointer to the manual.

        >>> print(Diagnostic(DiagnosticKind.FEW_INSTANCES, "There are 9", "Use 30.", "cv2"))
        There are 9, so the error bar of cv2 may be far too small. Use 30. See docs/warnings.md#few-instances.
        """
        return pointing(f"{self.statement} {self.remedy}".rstrip(), self.kind.topic)

    @property
    def statement(self) -> str:
        """The finding in whole sentences."""
        if self.method:
            return f"{self.finding}, so the error bar of {self.method} may be far too small."
        return self.finding

    @property
    def meaning(self) -> str:
        """What the diagnostic says of an observable, apart from the size of the finding.

        Of two diagnostics with the same kind and meaning, one may be shown for both. Diagnostics that name
        other terms, qubits or jobs have other meanings.
        """
        if self.subject:
            return self.subject
        if self.kind in _SIZE_KINDS:
            return self.remedy
        return f"{self.finding} {self.remedy}"

    def in_round(self, jobs: str) -> "Diagnostic":
        """Return this diagnostic as one about a single round of a batch, whose jobs are given in words."""
        finding = f"In the round of {jobs}: {self.finding}"
        return replace(self, finding=finding, subject=f"{jobs}: {self.meaning}")


def warn(diagnostics: Iterable[Diagnostic], stacklevel: int) -> None:
    """Issue a `ReliabilityWarning` for each of the diagnostics' `messages`."""
    for message in messages(diagnostics):
        warnings.warn(message, ReliabilityWarning, stacklevel=stacklevel + 1)


def messages(diagnostics: Iterable[Diagnostic]) -> list[str]:
    """Return each diagnostic's message once. Messages about light cones come last, and name the observables.

    Diagnostics about several observables' weights share the message of the first if only their numbers
    differ. Diagnostics that name different terms never share one.
    """
    distinct = list(dict.fromkeys(diagnostics))
    if any(diagnostic.kind in _EXPLAINING_KINDS for diagnostic in distinct):
        distinct = [d for d in distinct if d.kind != DiagnosticKind.CONTRADICTED_SIMULATION]
    general_messages = []
    cone_groups: dict[tuple[DiagnosticKind, str, str], list[Diagnostic]] = {}
    for diagnostic in distinct:
        if diagnostic.observable is None:
            general_messages.append(str(diagnostic))
        else:
            finding = "" if diagnostic.kind in WEIGHT_KINDS else diagnostic.finding
            cone_groups.setdefault((diagnostic.kind, finding, diagnostic.remedy), []).append(diagnostic)
    return general_messages + [_cone_message(group) for group in cone_groups.values()]


def _cone_message(group: Sequence[Diagnostic]) -> str:
    """Return one message for diagnostics that say the same of several observables' light cones."""
    observables = [diagnostic.observable for diagnostic in group if diagnostic.observable is not None]
    first = observables[0]
    return f"Within the light cone of observable {first}{likewise(observables, first)}: {group[0]}"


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
