"""The report's warnings, by topic. Each distinct finding stands once, with the tasks that have it."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from cv4q.notices import meaning, separated
from cv4q.study.page.places import place
from cv4q.study.tables.headline import series_name

_MOST_PLACES = 8
_MOST_FINDINGS = 1000  # of one topic; enough for one on each qubit of the widest circuit
_SENTENCE_BREAK = re.compile(r"(?<=\.) (?=[A-Z])")


class SharedFinding(NamedTuple):
    """What some tasks' warnings say alike, such as that the device has lost the term Z3."""

    text: str  # in the words of its first task
    tasks: int
    varies: bool  # whether the other tasks have other sizes in it
    places: list[str]
    left_out: int  # places


class Topic(NamedTuple):
    """All findings that one heading of the manual's page of warnings explains."""

    name: str
    tasks: int
    findings: list[SharedFinding]
    left_out: int  # findings
    advice: str  # the last sentences, if several findings have the same


def shown_warnings(experiments: Mapping[str, xr.Dataset]) -> list[Topic]:
    """Group the warnings of these experiments' tasks. The commonest topics and findings come first."""
    # By topic and meaning, the occurrences of a warning: its experiment, its task's number and its text.
    occurrences = defaultdict[str, dict[tuple[str, str], list[tuple[str, int, str]]]](dict)
    for experiment, estimates in experiments.items():
        for task, joined in enumerate(estimates.warning.values.tolist()):
            for text, topic in separated(joined):
                occurrences[topic].setdefault(meaning(text, topic), []).append((experiment, task, text))

    topics = []
    for topic, by_meaning in occurrences.items():
        groups = sorted(by_meaning.values(), key=len, reverse=True)
        findings = [_finding(group, experiments) for group in groups[:_MOST_FINDINGS]]
        advice = _shared_ending([finding.text for finding in findings])
        findings = [finding._replace(text=finding.text.removesuffix(advice).rstrip()) for finding in findings]
        tasks = {(experiment, task) for group in groups for experiment, task, _ in group}
        topics.append(Topic(topic, len(tasks), findings, len(groups) - len(findings), advice))
    return sorted(topics, key=lambda topic: -topic.tasks)


def _finding(
    occurrences: Sequence[tuple[str, int, str]], experiments: Mapping[str, xr.Dataset]
) -> SharedFinding:
    tasks = defaultdict[str, set[int]](set)  # by experiment
    for experiment, task, _ in occurrences:
        tasks[experiment].add(task)
    places = [line for name, rows in tasks.items() for line in _places(name, experiments[name], rows)]
    texts = [text for _, _, text in occurrences]
    return SharedFinding(
        text=texts[0],
        tasks=sum(map(len, tasks.values())),
        varies=len(set(texts)) > 1,
        places=places[:_MOST_PLACES],
        left_out=len(places[_MOST_PLACES:]),
    )


def _shared_ending(texts: Sequence[str]) -> str:
    """Return the last sentences that several texts have in common. Each text keeps its first sentence."""
    if len(texts) < 2:
        return ""
    shared: list[str] = []
    for sentences in zip(*(reversed(_SENTENCE_BREAK.split(text)[1:]) for text in texts), strict=False):
        if len(set(sentences)) > 1:
            break
        shared.insert(0, sentences[0])
    return " ".join(shared)


def _places(experiment: str, estimates: xr.Dataset, tasks: set[int]) -> list[str]:
    """Observables that have the warning at the same depths share a line."""
    keys = list(zip(estimates.basis.values.tolist(), estimates.observable.values.tolist(), strict=True))
    rows, names = defaultdict(list), defaultdict(list)
    for task in sorted(tasks):
        rows[keys[task]].append(task)
    for key, numbers in rows.items():
        names[place(estimates, np.array(numbers))].append(series_name(*key))

    def listed(some: list[str]) -> str:
        if len(some) == len(set(keys)) > 1:
            return "every observable"
        return "; ".join(some[:_MOST_PLACES]) + f" and {len(some) - _MOST_PLACES} more" * (
            len(some) > _MOST_PLACES
        )

    return [f"{experiment}: {listed(some)}, at {where}" for where, some in names.items()]
