"""A task's warnings: the diagnostics of all methods for one observable at one depth, each stated once.

The result files hold them twice. The variable `warning` is one text for people to read, and `diagnostics`
has the same warnings as JSON records, from which the report and `cv4q run` group them over the tasks.
"""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from cv4q.notices import pointing
from cv4q.statistics.diagnostics import READOUT_KINDS, WEIGHT_KINDS, Diagnostic

_CONE_PREFIX = "Within the light cone of the observable: "


class TaskWarning(NamedTuple):
    kind: str  # a `DiagnosticKind`, spelled as its heading's anchor in docs/warnings.md
    finding: str  # in whole sentences
    remedy: str
    meaning: str  # Two warnings of a kind with the same meaning differ in their numbers at most.

    @property
    def text(self) -> str:
        return f"{self.finding} {self.remedy}".rstrip()


def task_warnings(by_method: Iterable[Sequence[Diagnostic]]) -> list[TaskWarning]:
    """Merge the methods' diagnostics: first on the sample, then on light cones, then on what was read."""
    diagnostics = [diagnostic for method_diagnostics in by_method for diagnostic in method_diagnostics]
    about_cones = _without_repeats(d for d in diagnostics if d.observable is not None)
    about_sample, about_readout = [], []
    for diagnostic in _without_repeats(d for d in diagnostics if d.observable is None):
        if diagnostic.kind in READOUT_KINDS:
            about_readout.append(diagnostic)
        elif diagnostic.method:
            about_sample.append(replace(diagnostic, method="each method"))
        else:
            about_sample.append(diagnostic)
    if any(diagnostic.kind in WEIGHT_KINDS for diagnostic in about_sample):
        # The whole circuit's weights have a warning already, and a light cone's are a part of them.
        about_cones = [diagnostic for diagnostic in about_cones if diagnostic.kind not in WEIGHT_KINDS]
    return [_as_warning(diagnostic) for diagnostic in [*about_sample, *about_cones, *about_readout]]


def _without_repeats(diagnostics: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Keep the last of each group of diagnostics that differ only in their numbers."""
    by_meaning = {(diagnostic.kind, diagnostic.meaning): diagnostic for diagnostic in diagnostics}
    return list(by_meaning.values())


def _as_warning(diagnostic: Diagnostic) -> TaskWarning:
    prefix = "" if diagnostic.observable is None else _CONE_PREFIX
    return TaskWarning(
        diagnostic.kind.topic, prefix + diagnostic.statement, diagnostic.remedy, prefix + diagnostic.meaning
    )


def warnings_as_text(warnings: Iterable[TaskWarning]) -> str:
    return " ".join(pointing(warning.text, warning.kind) for warning in warnings)


def warnings_as_json(warnings: Iterable[TaskWarning]) -> str:
    return json.dumps([warning._asdict() for warning in warnings])


def warnings_from_json(stored: str) -> list[TaskWarning]:
    return [TaskWarning(**fields) for fields in json.loads(stored)]
