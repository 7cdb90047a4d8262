"""The texts of the diagnostics about checks, and about terms that a device has lost.

Checks are Clifford copies of the circuit, by which an estimate is corrected. `device.py` decides which terms
are lost, unseen or unexplained. The texts stand apart from it so that they can be used without SciPy.
"""

from collections.abc import Sequence

from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES

_MAX_NAMED = 10  # a message names this many terms or qubits, and counts the rest


def few_checks_diagnostics(counts: Sequence[int]) -> list[Diagnostic]:
    """Return a diagnostic if any basis has too few checks, from their `counts[basis]`."""
    if min(counts, default=MIN_INSTANCES) >= MIN_INSTANCES:
        return []
    finding = f"A basis has only {min(counts)} checks, so the correction's error may be far too small."
    return [Diagnostic(DiagnosticKind.FEW_CHECKS, finding, f"Use at least {MIN_INSTANCES}.")]


def lost_diagnostic(terms: Sequence[Pauli]) -> Diagnostic:
    """Return the diagnostic about terms of which the gates' noise leaves too little to divide by."""
    return Diagnostic(
        DiagnosticKind.LOST_TERMS,
        f"The device has lost {named_terms(terms)}, on {_named_qubits(terms)}: it left under a quarter "
        "of the signal that its noise model promises.",
        "A lost term is not corrected, and has the error bar of one that was not measured. For the sum of "
        "the others, estimate again with an observable that leaves the lost ones out.",
    )


def unreadable_diagnostic(terms: Sequence[Pauli]) -> Diagnostic:
    """Return the diagnostic about terms of which the readout leaves too little to divide by."""
    return Diagnostic(
        DiagnosticKind.LOST_TERMS,
        f"The device has lost {named_terms(terms)}, on {_named_qubits(terms)}: the calibration cannot "
        "tell that the readout leaves any of the signal, as happens when a qubit is stuck.",
        "A lost term counts as 0, and has the error bar of one that was not measured. The other terms are "
        "not affected. To get it, run on other qubits, or with a larger calibration if the readout is only "
        "poor.",
    )


def unseen_diagnostic(terms: Sequence[Pauli]) -> Diagnostic:
    return Diagnostic(
        DiagnosticKind.UNSEEN_TERMS,
        f"The checks cannot see {named_terms(terms)}, so the correction is a guess there.",
        "The error bar was widened. Use more checks or more shots, in a batch that was made for these terms.",
    )


def unexplained_diagnostic(terms: Sequence[Pauli]) -> Diagnostic:
    return Diagnostic(
        DiagnosticKind.UNEXPLAINED_CHECKS,
        f"No local Pauli noise explains the checks of {named_terms(terms)}.",
        "The error bar was widened by what the fit misses, but the correction may be wrong by more. Look for "
        "leakage, miscalibrated gates, or results that are out of order.",
    )


def named_terms(terms: Sequence[Pauli]) -> str:
    """Return the terms as a sentence names them, such as "the terms Z0, Z1"."""
    return "the " + _noun_and_names("term", [sparse_label(term) for term in terms])


def _named_qubits(terms: Sequence[Pauli]) -> str:
    return _noun_and_names("qubit", sorted({qubit for term in terms for qubit, _ in term}))


def _noun_and_names(noun: str, names: Sequence[object]) -> str:
    if len(names) > 1:
        noun += "s"
    text = f"{noun} {', '.join(map(str, names[:_MAX_NAMED]))}"
    if len(names) > _MAX_NAMED:
        text += f" and {len(names) - _MAX_NAMED} more"
    return text
