"""The report's warnings. Each kind stands once, with the tasks that have it."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from cv4q.notices import separated
from cv4q.study.page.places import place
from cv4q.study.tables.headline import series_name

_MOST_PLACES = 8


class Shown(NamedTuple):
    text: str  # that of its first task
    topic: str
    tasks: int
    varies: bool  # whether other tasks have other numbers in it
    places: list[str]
    left_out: int  # places


def shown_warnings(experiments: Mapping[str, xr.Dataset]) -> list[Shown]:
    """The commonest come first."""
    texts = defaultdict[str, dict[str, None]](dict)  # by topic
    tasks = defaultdict[str, dict[str, set[int]]](lambda: defaultdict(set))  # by topic and experiment
    for name, estimates in experiments.items():
        for task, joined in enumerate(estimates.warning.values.tolist()):
            for text, topic in separated(joined):
                texts[topic][text] = None
                tasks[topic][name].add(task)
    shown = []
    for topic, (first, *others) in texts.items():
        places = [p for name, rows in tasks[topic].items() for p in _places(name, experiments[name], rows)]
        count, left_out = sum(map(len, tasks[topic].values())), len(places[_MOST_PLACES:])
        shown.append(Shown(first, topic, count, bool(others), places[:_MOST_PLACES], left_out))
    return sorted(shown, key=lambda warning: -warning.tasks)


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
