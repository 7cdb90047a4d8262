"""The doubts that checks can raise about a correction."""

from collections.abc import Sequence

from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

_MOST_NAMED = 10


def few_checks(counts: Sequence[int]) -> list[Diagnostic]:
    """From their number in each basis."""
    if min(counts, default=MIN_INSTANCES) >= MIN_INSTANCES:
        return []
    finding = f"A basis has only {min(counts)} checks, so the correction's error may be far too small."
    return [Diagnostic(DiagnosticKind.FEW_CHECKS, finding, f"Use at least {MIN_INSTANCES}.")]


def lost(terms: Sequence[Pauli]) -> Diagnostic:
    qubits = sorted({qubit for term in terms for qubit, _ in term})
    return Diagnostic(
        DiagnosticKind.LOST_TERMS,
        f"The device has lost {named_terms(terms)}, on {_listed('qubit', qubits)}: it left under a quarter "
        "of the signal that its noise model promises.",
        "A lost term is not corrected, and has the error bar of one that was not measured. For the sum of "
        "the others, estimate again with an observable that leaves the lost ones out.",
    )


def unreadable(terms: Sequence[Pauli]) -> Diagnostic:
    """Return the doubt about terms of which the readout's calibration shows too little to divide by."""
    qubits = sorted({qubit for term in terms for qubit, _ in term})
    return Diagnostic(
        DiagnosticKind.LOST_TERMS,
        f"The device has lost {named_terms(terms)}, on {_listed('qubit', qubits)}: the calibration cannot "
        "tell that the readout leaves any of the signal, as happens when a qubit is stuck.",
        "A lost term counts as 0, and has the error bar of one that was not measured. The other terms are "
        "not affected. To get it, run on other qubits, or with a larger calibration if the readout is only "
        "poor.",
    )


def unseen(terms: Sequence[Pauli]) -> Diagnostic:
    return Diagnostic(
        DiagnosticKind.UNSEEN_TERMS,
        f"The checks cannot see {named_terms(terms)}, so the correction is a guess there.",
        "The error bar was widened. Use more checks or more shots, in a batch that was made for these terms.",
    )


def unexplained(terms: Sequence[Pauli]) -> Diagnostic:
    return Diagnostic(
        DiagnosticKind.UNEXPLAINED_CHECKS,
        f"No local Pauli noise explains the checks of {named_terms(terms)}.",
        "The error bar was widened by what the fit misses, but the correction may be wrong by more. Look for "
        "leakage, miscalibrated gates, or results that are out of order.",
    )


def named_terms(terms: Sequence[Pauli]) -> str:
    """Return the terms as a sentence names them, such as "the terms Z0, Z1"."""
    return "the " + _listed("term", list(map(sparse_label, terms)))


def _listed(noun: str, names: Sequence[object]) -> str:
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return f"{noun}{'s' * (len(names) > 1)} {', '.join(map(str, names[:_MOST_NAMED]))}{more}"
