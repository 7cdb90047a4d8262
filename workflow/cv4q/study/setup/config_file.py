"""Reads a study's config files, and lists the layers of settings: the defaults first, and the user's last.

YAML reads 010 as 8, 1.10 as 1.1 and no as false, whatever the key. That would change the names of
experiments, and with them the folders of their paid batches. So a config's values are kept as the text that
was typed, as Snakemake's --config keeps them, and `config.py` converts each to what its key holds.
"""

from collections.abc import Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml
from snakemake.utils import update_config

from cv4q.opening import read_text
from cv4q.study.setup.shipped import DEFAULT_CONFIG, ROOT

MAX_CHARACTERS = 2**22
MAX_DEPTH = 20
MAX_REPEATED = 200_000  # values that aliases stand for
_TEXT_TAG = "tag:yaml.org,2002:str"
_NULL_TAG = "tag:yaml.org,2002:null"
_MERGE_TAG = "tag:yaml.org,2002:merge"
_EMPTY_FILE = "{} holds no setting. Fill it in, or leave it out to run the paper's study."


class _TextLoader(yaml.SafeLoader):
    """A YAML loader that leaves numbers, dates and booleans as text.

    It refuses a repeated key, which would replace the first, and a file that unfolds into a huge one.
    """

    _depth = 0
    _repeated_values = 0

    def resolve(self, kind: type[yaml.Node], value: str | None, implicit: tuple[bool, bool]) -> str:
        tag: str = super().resolve(kind, value, implicit)
        if kind is yaml.ScalarNode and tag not in (_NULL_TAG, _MERGE_TAG):
            return _TEXT_TAG
        return tag

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, object]:
        keys = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue
            if key.value in keys:
                raise _error_at(key.start_mark, f"the key {key.value} appears twice")
            keys.add(key.value)
            # `null` leaves a setting out, but it may also be the name of an observable or an experiment.
            if key.tag == _NULL_TAG:
                key.tag = _TEXT_TAG
            if key.value.strip().lower() == "name" and value.tag == _NULL_TAG:
                value.tag = _TEXT_TAG
        return super().construct_mapping(node, deep)

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        event = self.peek_event()
        mark: yaml.Mark = event.start_mark
        self._depth += 1
        _check_depth(self._depth, mark)
        if isinstance(event, yaml.AliasEvent) and event.anchor in self.anchors:
            self._count_repeats(self.anchors[event.anchor], self._depth, mark)
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def _count_repeats(self, node: yaml.Node, depth: int, alias: yaml.Mark) -> None:
        """Hold everything that an alias stands for to the limits on nesting and on repeats."""
        is_unfinished = node.end_mark is None  # then the alias lies within the node, which has no bottom
        _check_depth(MAX_DEPTH + 1 if is_unfinished else depth, alias)
        self._repeated_values += 1
        if self._repeated_values > MAX_REPEATED:
            raise _error_at(alias, f"aliases repeat over {MAX_REPEATED:,} values")
        if isinstance(node, yaml.SequenceNode):
            for item in node.value:
                self._count_repeats(item, depth + 1, alias)
        elif isinstance(node, yaml.MappingNode):
            for key, value in node.value:
                self._count_repeats(key, depth + 1, alias)
                self._count_repeats(value, depth + 1, alias)


def _check_depth(depth: int, mark: yaml.Mark) -> None:
    if depth > MAX_DEPTH:
        raise _error_at(mark, f"this is nested over {MAX_DEPTH} deep")


def _error_at(mark: yaml.Mark, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=mark)


def config_text(path: str | Path) -> str:
    """Return a config's text, with plain spaces for the no-break ones of word processors and web pages."""
    return read_text(path).replace("\xa0", " ")


def read_yaml(path: str | Path) -> dict[str, Any]:
    """Return a config file's settings, with every number, date and boolean as the text that was typed."""
    text = config_text(path)
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"{path} has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}.")
    try:
        content = yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        hint = " (indent with spaces, not tabs)" if r"\t" in str(error.problem) else ""
        raise ValueError(f"{path}{line}: {error.problem}{hint}") from None
    except yaml.YAMLError as error:
        raise ValueError(f"{path}: {error}") from None
    except (ValueError, LookupError, AttributeError, TypeError, OverflowError) as error:
        # PyYAML lets these errors out for a value such as `!!bool x`.
        raise ValueError(f"{path} holds a malformed escape or tagged value ({error!s:.100}).") from None
    if not isinstance(content, dict | None):
        raise ValueError(f"{path} should hold lines of the form 'key: value'.")
    if not content:
        raise ValueError(_EMPTY_FILE.format(path))
    return content


def read_layers(
    overrides: Mapping[str, object],
    files: Sequence[str | Path],
    *,
    local: bool,
    command_line: Mapping[str, object] | None = None,
) -> list[Mapping[str, object]]:
    """Return the layers of a study's settings, of which each later one overrides the earlier ones.

    Args:
        overrides: Snakemake's `config`, which is the last layer.
        files: The config files from which Snakemake made `overrides`. They are read in its place, to get the
            text that was typed. That is not possible if one is a pipe, which Snakemake has drained.
        local: Whether the working directory's config, if there is one, follows the shipped defaults.
        command_line: The entries of --config, which Snakemake merged in after the files.
    """
    layers: list[Mapping[str, object]] = [read_yaml(ROOT / DEFAULT_CONFIG)]
    if local and DEFAULT_CONFIG.is_file():
        layers.append(read_yaml(DEFAULT_CONFIG))

    as_typed: dict[str, object] = {}
    has_pipe = False
    for file in files:
        if Path(file).is_file():
            update_config(as_typed, read_yaml(file))
        elif overrides:
            has_pipe = True
        else:
            raise ValueError(_EMPTY_FILE.format(file))
    update_config(as_typed, command_line or {})
    layers.append(as_typed if files and not has_pipe else overrides)
    return layers
