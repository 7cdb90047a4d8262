"""Finds all of a config's mistakes, so that one edit can mend them.

An experiment's checks build on each other and stop at the first mistake. So each wrong entry is replaced
by a harmless one, and the checks run again.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from pydantic import ValidationError

from cv4q.study.setup.circuit_and_noise import read_model
from cv4q.study.setup.config import Config, ExperimentConfig, NoiseSource, check_config, merged
from cv4q.study.setup.experiment import read_points
from cv4q.study.setup.messages import Mistake, Unknown, about, explained
from cv4q.study.setup.study import Study

MOST_LISTED = 30
_STAND_INS = {"n_trot": 1, "noise": {"uniform": {}}}
_OF_THE_CIRCUIT = ("step", "sweep")  # nothing can stand in for these
# What cannot be judged once an entry is gone.
_DEPENDENTS = {
    "n_trot": ("scales",),
    "noise": ("scales", "simulated_noise"),
    "pack": ("noise",),
    "prepare": ("noise", "observables"),
}


def checked_study(layers: Sequence[Mapping[str, object]], **options: Any) -> Study:
    """The study of these layers of config. The error has a line for each mistake."""
    try:
        return Study(check_config(*layers), **options)
    except ValueError as error:
        first = str(error)
    with warnings.catch_warnings(action="ignore"):
        found = list(islice(_mistakes(merged(layers)), MOST_LISTED + 1)) or [first]
    lines = ["- " + mistake.replace("\n", "\n  ") for mistake in dict.fromkeys(found[:MOST_LISTED])]
    raise ValueError("\n".join(lines + ["There are more."] * (len(found) > MOST_LISTED)))


def _mistakes(data: dict[str, object]) -> Iterator[str]:
    """All but the limits on a study's size, which only a config without mistakes can be held to."""
    try:
        Config.model_validate(data)
    except ValidationError as error:
        yield from explained(error)
    entries = data.get("experiments")
    for number, entry in enumerate(entries[:1000] if isinstance(entries, list) else [entries]):
        if isinstance(entry, dict):
            with suppress(ValueError):  # a key appears twice, as was said above
                yield from _in_experiment(ExperimentConfig.with_known_keys(entry), number)


def _in_experiment(entry: dict[str, object], number: int) -> Iterator[str]:
    for key, value in list(entry.items()):
        if isinstance(value, Unknown):
            del entry[key]
            if value.meant and value.meant not in entry:
                _replace(entry, value.meant)
    while True:
        before = dict(entry)
        try:
            config = ExperimentConfig.model_validate(entry)
        except ValidationError as error:
            wrong = {str(problem["loc"][0]) for problem in error.errors() if problem["loc"]}
            if not wrong:  # Pydantic judges a whole experiment only once its entries are right
                yield from (f"experiments[{number}]: {line}" for line in explained(error))
            if "name" in wrong:
                entry["name"] = str(number)
            if "ising" in wrong and isinstance(chain := entry.get("ising"), dict):
                entry["ising"] = {key: value for key, value in chain.items() if key == "qubits"}
            for key in wrong - {"name", "ising", *_OF_THE_CIRCUIT}:
                _replace(entry, key)
        else:
            try:
                read_points(config)
                return
            except Mistake as mistake:
                yield str(mistake)
                _pass_over(entry, config, mistake.places[1:])
        if entry == before:
            yield from _without_circuit(entry, number)
            return


def _pass_over(entry: dict[str, object], config: ExperimentConfig, places: Sequence[str]) -> None:
    key, _, name = places[0].partition(" ") if places else ("", "", "")
    if key == "observable" and config.observables:
        entry["observables"] = {n: o for n, o in config.observables.items() if n != name} or None
    elif key in entry and key not in _OF_THE_CIRCUIT and not (key == "prepare" and config.sweep):
        _replace(entry, key)


def _replace(entry: dict[str, object], key: str) -> None:
    entry.pop(key, None)
    if key in _STAND_INS:
        entry[key] = _STAND_INS[key]
    for dependent in _DEPENDENTS.get(key, ()):
        _replace(entry, dependent)


def _without_circuit(entry: dict[str, object], number: int) -> Iterator[str]:
    """Noise files can still be read."""
    for key in ("noise", "simulated_noise"):
        given = entry.get(key)
        try:
            source = NoiseSource.model_validate({"file": given} if isinstance(given, str) else given)
            with about(f"experiment {entry.get('name', number)}"), about(key):
                if source.file is not None and not ("sweep" in entry and "{" in source.file):
                    read_model(source)
        except Mistake as mistake:
            yield str(mistake)
        except ValidationError:
            continue
