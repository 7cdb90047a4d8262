"""Reads config files, and layers them over the defaults.

YAML reads 010 as 8, 1.10 as 1.1 and no as false, whatever the key. So a config's values are kept as the text
that was typed, as Snakemake's --config keeps them, and `config.py` reads each as what its key holds.
"""

from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml
from snakemake.utils import update_config

from cv4q.opening import read_text
from cv4q.study.setup.shipped import DEFAULT_CONFIG, ROOT

MAX_CHARACTERS = 2**22
MAX_DEPTH = 20
MAX_REPEATED = 200_000  # values that aliases stand for
_TEXT, _NULL, _MERGE = (f"tag:yaml.org,2002:{name}" for name in ("str", "null", "merge"))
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


class _AsTyped(_Loader):
    """Takes nothing for a number, date or boolean. A null still leaves a setting out, but may be a name."""

    def resolve(self, kind: type[yaml.Node], value: str | None, implicit: tuple[bool, bool]) -> str:
        tag: str = super().resolve(kind, value, implicit)
        return _TEXT if kind is yaml.ScalarNode and tag not in (_NULL, _MERGE) else tag

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, object]:
        for key, value in node.value:
            for name in (key, value) if str(key.value).strip().lower() == "name" else (key,):
                if name.tag == _NULL:
                    name.tag = _TEXT
        return super().construct_mapping(node, deep)


def config_text(path: str | Path) -> str:
    """Word processors and web pages turn spaces into no-break spaces."""
    return read_text(path).replace("\xa0", " ")


def read_yaml(path: str | Path, *, as_typed: bool = False) -> dict[str, Any]:
    """With the values that Snakemake would read, or with the text that was typed."""
    if len(text := config_text(path)) > MAX_CHARACTERS:
        raise ValueError(f"{path} has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}.")
    try:
        content = yaml.load(text, _AsTyped if as_typed else _Loader)
    except (
        ValueError,
        LookupError,
        AttributeError,
        TypeError,
        OverflowError,
    ) as error:  # PyYAML lets these out
        raise ValueError(
            f"{path} holds a malformed date, number or tagged value ({error!s:.100}). If it is a name, "
            "quote it."
        ) from None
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
    overrides: Mapping[str, object],
    files: Iterable[str | Path],
    *,
    local: bool,
    command_line: Mapping[str, object] | None = None,
) -> list[Mapping[str, object]]:
    """The shipped defaults, then the working directory's config if `local`, then what Snakemake was given.

    Snakemake merged `files`, and then the entries of `command_line`, into `overrides`. The files are read
    again, for our stricter checks and for the text that was typed.
    """
    as_read, as_typed = dict[str, object](), dict[str, object]()
    for file in files:
        if Path(file).is_file():
            update_config(as_read, read_yaml(file))
            update_config(as_typed, read_yaml(file, as_typed=True))
        elif not overrides:  # a pipe can be read only once
            raise ValueError(_EMPTY.format(file))
    for merged in (as_read, as_typed):
        update_config(merged, command_line or {})
    paths = [ROOT / DEFAULT_CONFIG, *([DEFAULT_CONFIG] if local and DEFAULT_CONFIG.is_file() else [])]
    return [*(read_yaml(path, as_typed=True) for path in paths), _retyped(overrides, as_read, as_typed)]


def _retyped(given: Any, as_read: object, as_typed: Any) -> Any:
    """Each part that is still what the files said, as it was typed. A Snakefile may have changed others."""
    if given == as_read:
        return as_typed
    if isinstance(given, Mapping) and isinstance(as_read, Mapping) and isinstance(as_typed, Mapping):
        return {
            key: _retyped(value, as_read[key], as_typed[key]) if key in as_read and key in as_typed else value
            for key, value in given.items()
        }
    if isinstance(given, list) and isinstance(as_read, list) and len(given) == len(as_read) == len(as_typed):
        return list(map(_retyped, given, as_read, as_typed))
    return given


def yaml_number(text: str) -> int | None:
    """The whole number that YAML takes this text for, if it does."""
    try:
        value = yaml.safe_load(text)
    except (ValueError, yaml.YAMLError):
        return None
    return value if type(value) is int else None
