"""Finds the files that come with cv4q, in a clone or in an installed package."""

import hashlib
import os
from importlib.metadata import version
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[2]
# The wheel carries the repository's Snakefile, rules, config and resources in this folder.
_INSTALLED = PACKAGE / "_workflow"

ROOT = _INSTALLED if _INSTALLED.is_dir() else PACKAGE.parents[1]
DEFAULT_CONFIG = Path("config/config.yaml")
# Another version of one of these libraries can give other numbers or figures.
_LIBRARIES = ("numpy", "qiskit", "qiskit-aer", "matplotlib")


def locate(name: str) -> Path:
    """Look a path from the config up in the working directory, then among the shipped files."""
    # pathlib raises for an unknown user's home and for an overlong name, where os.path does not.
    path = Path(os.path.expanduser(name))  # noqa: PTH111
    for candidate in (path, ROOT / path):
        if os.path.isfile(candidate):  # noqa: PTH113
            return candidate
    if path.is_absolute():
        raise ValueError(f"There is no file {name}.")
    raise ValueError(f"There is no file {name} in {Path.cwd()} or among the shipped files.")


def code_digest() -> str:
    """Return a hash of the package's source and templates, and of the versions of its main libraries."""
    hasher = hashlib.sha256(" ".join(map(version, _LIBRARIES)).encode())
    for path in sorted([*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.jinja")]):
        if path.is_file():  # an editor's lock file may be a link to nowhere
            hasher.update(path.read_bytes())
    return hasher.hexdigest()[:32]
