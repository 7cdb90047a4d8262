"""Reads config files, and layers them over the defaults."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from cv4q.files.text import read_text
from cv4q.study.setup.config import Config, check_config
from cv4q.study.setup.shipped import DEFAULT_CONFIG, ROOT


class _Loader(yaml.SafeLoader):
    """PyYAML would let a repeated key silently replace the first."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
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
    try:
        content = yaml.load(config_text(path), _Loader)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), str(getattr(error, "problem", error))
        hint = " (indent with spaces, not tabs)" if r"\t" in problem else ""
        raise ValueError(f"{path}{f', line {mark.line + 1}' if mark else ''}: {problem}{hint}") from None
    if not isinstance(content, dict | None):
        raise ValueError(f"{path} should hold lines of the form 'key: value'.")
    return content or {}


def load_config(
    overrides: Mapping[str, Any], files: Iterable[str | Path] = (), *, local: bool = True
) -> Config:
    """The shipped defaults, then the working directory's config if `local`, then what Snakemake was given.

    `files` are those that Snakemake read into `overrides`. They are read again for their repeated keys.
    """
    for file in files:
        read_yaml(file)
    paths = [ROOT / DEFAULT_CONFIG, *([DEFAULT_CONFIG] if local and DEFAULT_CONFIG.is_file() else [])]
    return check_config(*map(read_yaml, paths), overrides)
