"""Finds the files that come with cv4q, in a clone or in an installed package."""

from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[2]
# The wheel carries the repository's Snakefile, rules, config and resources in this folder.
_INSTALLED = PACKAGE / "_workflow"

ROOT = _INSTALLED if _INSTALLED.is_dir() else PACKAGE.parents[1]
DEFAULT_CONFIG = Path("config/config.yaml")


def locate(name: str) -> Path:
    """Look a path from the config up in the working directory, then among the shipped files."""
    path = Path(name).expanduser()
    for candidate in (path, ROOT / path):
        if candidate.is_file():
            return candidate
    looked = "" if path.is_absolute() else f" in {Path.cwd()} or among the shipped files"
    raise ValueError(f"There is no file {name}{looked}.")
