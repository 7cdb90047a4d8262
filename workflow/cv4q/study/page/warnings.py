"""Groups a study's warnings for its report. Each distinct finding stands once, with its tasks."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from cv4q.study.page.wording import place
from cv4q.study.tables.headline import series_name
from cv4q.study.task_warnings import TaskWarning, warnings_from_json

_MOST_PLACES = 8
_MOST_FINDINGS = 1000  # of one topic; enough for one on each qubit of the widest circuit


class SharedFinding(NamedTuple):
    """What some tasks' warnings say alike, such as that the device has lost the term Z3."""

    text: str  # in the words of its first task
    tasks: int
    varies: bool  # whether the other tasks have other numbers in it
    places: list[str]
    left_out: int  # places


class Topic(NamedTuple):
    """All findings that one heading of docs/warnings.md explains."""

    name: str
    tasks: int
    findings: list[SharedFinding]
    left_out: int  # findings
    advice: str  # the remedy, if several findings all have the same; their texts then lack it


class _Occurrence(NamedTuple):
    experiment: str
    task: int  # its position in the experiment's table
    warning: TaskWarning


def shown_warnings(experiments: Mapping[str, xr.Dataset]) -> list[Topic]:
    """Group the warnings of these experiments' tasks. The commonest topics and findings come first."""
    occurrences = defaultdict[str, dict[str, list[_Occurrence]]](dict)  # by kind and meaning
    for experiment, estimates in experiments.items():
        for task, stored in enumerate(estimates.diagnostics.values):
            for warning in warnings_from_json(stored):
                group = occurrences[warning.kind].setdefault(warning.meaning, [])
                group.append(_Occurrence(experiment, task, warning))

    topics = []
    for kind, by_meaning in occurrences.items():
        groups = sorted(by_meaning.values(), key=len, reverse=True)
        shown_groups = groups[:_MOST_FINDINGS]
        remedies = {group[0].warning.remedy for group in shown_groups}
        advice = remedies.pop() if len(shown_groups) > 1 and len(remedies) == 1 else ""
        findings = [_shared_finding(group, experiments, with_remedy=not advice) for group in shown_groups]
        tasks = {(occurrence.experiment, occurrence.task) for group in groups for occurrence in group}
        topics.append(Topic(kind, len(tasks), findings, len(groups) - len(findings), advice))
    return sorted(topics, key=lambda topic: -topic.tasks)


def _shared_finding(
    occurrences: Sequence[_Occurrence], experiments: Mapping[str, xr.Dataset], *, with_remedy: bool
) -> SharedFinding:
    tasks_by_experiment = defaultdict[str, set[int]](set)
    for occurrence in occurrences:
        tasks_by_experiment[occurrence.experiment].add(occurrence.task)
    places = []
    for name, tasks in tasks_by_experiment.items():
        places += _places(name, experiments[name], tasks)
    first = occurrences[0].warning
    return SharedFinding(
        text=first.text if with_remedy else first.finding,
        tasks=sum(map(len, tasks_by_experiment.values())),
        varies=any(occurrence.warning.text != first.text for occurrence in occurrences),
        places=places[:_MOST_PLACES],
        left_out=len(places[_MOST_PLACES:]),
    )


def _places(experiment: str, estimates: xr.Dataset, tasks: set[int]) -> list[str]:
    """Say where some of an experiment's tasks lie. Observables at the same depths share a line."""
    keys = list(zip(estimates.basis.values.tolist(), estimates.observable.values.tolist(), strict=True))
    tasks_by_key = defaultdict(list)
    for task in sorted(tasks):
        tasks_by_key[keys[task]].append(task)
    names_by_place = defaultdict(list)
    for key, positions in tasks_by_key.items():
        names_by_place[place(estimates, np.array(positions))].append(series_name(*key))

    lines = []
    for where, names in names_by_place.items():
        observables = "; ".join(names[:_MOST_PLACES])
        if len(names) > 1 and len(names) == len(set(keys)):
            observables = "every observable"
        elif len(names) > _MOST_PLACES:
            observables += f" and {len(names) - _MOST_PLACES} more"
        lines.append(f"{experiment}: {observables}, at {where}")
    return lines
