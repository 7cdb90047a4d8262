"""Reads config files, and layers them over the defaults."""

from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from cv4q.opening import read_text
from cv4q.study.setup.shipped import DEFAULT_CONFIG, ROOT

MAX_CHARACTERS = 2**22
MAX_DEPTH = 20
MAX_REPEATED = 200_000  # values that aliases stand for
_EMPTY = "{} holds no setting. Fill it in, or leave it out to run the paper's study."


class _Loader(yaml.SafeLoader):
    """Refuses a repeated key, which would replace the first, and a file that unfolds into a huge one."""

    _depth = _repeated = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        event, self._depth = self.peek_event(), self._depth + 1
        named = self.anchors.get(event.anchor) if isinstance(event, yaml.AliasEvent) else None
        self._measure(named, self._depth, event.start_mark)
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def _measure(self, repeated: yaml.Node | None, depth: int, mark: yaml.Mark) -> None:
        self._repeated += repeated is not None
        if depth > MAX_DEPTH or (repeated and not repeated.end_mark):  # it holds itself
            raise yaml.MarkedYAMLError(problem=f"this is nested over {MAX_DEPTH} deep", problem_mark=mark)
        if self._repeated > MAX_REPEATED:
            raise yaml.MarkedYAMLError(
                problem=f"aliases repeat over {MAX_REPEATED:,} values", problem_mark=mark
            )
        for entry in repeated.value if isinstance(repeated, yaml.CollectionNode) else ():
            for node in entry if isinstance(entry, tuple) else [entry]:
                self._measure(node, depth + 1, mark)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, object]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"the key {key.value} appears twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def config_text(path: str | Path) -> str:
    """Word processors and web pages turn spaces into no-break spaces."""
    return read_text(path).replace("\xa0", " ")


def read_yaml(path: str | Path) -> dict[str, Any]:
    if len(text := config_text(path)) > MAX_CHARACTERS:
        raise ValueError(f"{path} has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}.")
    try:
        content = yaml.load(text, _Loader)
    except (
        ValueError,
        LookupError,
        AttributeError,
        TypeError,
        OverflowError,
    ) as error:  # PyYAML lets these out
        raise ValueError(f"{path} holds a malformed date, number or tagged value ({error!s:.100}).") from None
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), str(getattr(error, "problem", error))
        hint = " (indent with spaces, not tabs)" if r"\t" in problem else ""
        raise ValueError(f"{path}{f', line {mark.line + 1}' if mark else ''}: {problem}{hint}") from None
    if not isinstance(content, dict | None):
        raise ValueError(f"{path} should hold lines of the form 'key: value'.")
    if not content:
        raise ValueError(_EMPTY.format(path))
    return content


def read_layers(
    overrides: Mapping[str, object], files: Iterable[str | Path], *, local: bool
) -> list[Mapping[str, object]]:
    """The shipped defaults, then the working directory's config if `local`, then what Snakemake was given.

    `files` are those that Snakemake read into `overrides`. They are read again for our stricter checks.
    """
    for file in files:
        if Path(file).is_file():
            read_yaml(file)
        elif not overrides:  # a pipe can be read only once
            raise ValueError(_EMPTY.format(file))
    paths = [ROOT / DEFAULT_CONFIG, *([DEFAULT_CONFIG] if local and DEFAULT_CONFIG.is_file() else [])]
    return [*map(read_yaml, paths), overrides]
