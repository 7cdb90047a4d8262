"""Finds the files that come with cv4q, in a clone or in an installed package."""

import os
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[2]
# The wheel carries the repository's Snakefile, rules, config and resources in this folder.
_INSTALLED = PACKAGE / "_workflow"

ROOT = _INSTALLED if _INSTALLED.is_dir() else PACKAGE.parents[1]
DEFAULT_CONFIG = Path("config/config.yaml")


def locate(name: str) -> Path:
    """Look a path from the config up in the working directory, then among the shipped files."""
    path = Path(os.path.expanduser(name))  # noqa: PTH111 (pathlib raises where this leaves the name alone)
    for candidate in (path, ROOT / path):
        if os.path.isfile(candidate):  # noqa: PTH113
            return candidate
    looked = "" if path.is_absolute() else f" in {Path.cwd()} or among the shipped files"
    raise ValueError(f"There is no file {name}{looked}.")
