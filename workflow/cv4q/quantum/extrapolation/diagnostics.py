"""The texts of the diagnostics that only an extrapolation from amplified noise can have."""

from collections.abc import Sequence

from cv4q.quantum.checks.diagnostics import named_terms
from cv4q.quantum.paulis.labels import Pauli
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.sample_diagnostics import MIN_INSTANCES


def faint_diagnostic(subject: str) -> Diagnostic:
    """Return the diagnostic about terms or observables of which the noise leaves too little."""
    return Diagnostic(
        DiagnosticKind.LOST_TERMS,
        f"The noise has left too little of {subject} to extrapolate from.",
        "What is lost counts as 0, and has the error bar of a value that was not measured. Use more shots, "
        "better qubits or a shallower circuit.",
    )


def unexplained_curve_diagnostic(subject: str) -> Diagnostic:
    """Return the diagnostic about terms or observables whose values contradict the noise model."""
    return Diagnostic(
        DiagnosticKind.UNEXPLAINED_CURVE,
        f"The values of {subject} do not change with the gain as the noise model allows.",
        "The error bar was widened. Check the noise model, the order of the gains, and the values' errors.",
    )


def pathless_diagnostic(terms: Sequence[Pauli]) -> Diagnostic:
    """Return the diagnostic about terms of which the surrogate dropped every Pauli path."""
    return Diagnostic(
        DiagnosticKind.NO_PATH,
        f"The surrogate found no path for {named_terms(terms)}, so it cannot say how noise damps the value.",
        "The error bar was widened to that of a value that was not measured. Estimate again with more terms.",
    )


def few_instances_diagnostics(fewest: int) -> list[Diagnostic]:
    """Return a diagnostic if the gain with the fewest instances has too few."""
    if fewest >= MIN_INSTANCES:
        return []
    finding = f"One gain has only {fewest} instances, so the error bar may be far too small."
    return [Diagnostic(DiagnosticKind.FEW_INSTANCES, finding, f"Use at least {MIN_INSTANCES} at each gain.")]
