"""A hash of all the code that a job can run, since Snakemake does not notice edits to imported modules."""

import hashlib
import re
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from pathlib import Path

from cv4q.study.setup.shipped import PACKAGE

_IMPORT = re.compile(r"^ *(?:from (\S+) )?import (\([^)]*|.*)", re.MULTILINE)
_ONLY_FOR_TYPES = re.compile(r"^if TYPE_CHECKING:\n(?:(?: .*)?\n)*", re.MULTILINE)
# Another version of these can give other numbers or figures.
_LIBRARIES = {"numpy": "numpy", "qiskit": "qiskit", "qiskit_aer": "qiskit-aer", "matplotlib": "matplotlib"}


@cache
def fingerprint(*modules: str, without: tuple[str, ...] = ()) -> str:
    """Covers these modules and what they import, at any depth and inside functions too, but not `without`."""
    found: set[str] = set()
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        if name not in found and not name.startswith(without):
            found.add(name)
            waiting += _uses(name)
    return hashlib.sha256(b"".join(map(_digest, sorted(found)))).hexdigest()[:32]


@cache
def _digest(name: str) -> bytes:
    content = version(_LIBRARIES[name]).encode() if name in _LIBRARIES else _path(name).read_bytes()
    return name.encode() + hashlib.sha256(content).digest()


@cache
def _path(name: str) -> Path:
    """A module's source, or a data file given by its path in the package."""
    if "/" in name:
        return PACKAGE / name
    path = PACKAGE.joinpath(*name.split(".")[1:])
    return path / "__init__.py" if path.is_dir() else path.with_suffix(".py")


@cache
def _uses(name: str) -> list[str]:
    if name in _LIBRARIES or "/" in name:
        return []
    used = []
    for candidate in _mentions(_path(name)):
        top, _, rest = candidate.partition(".")
        if top in _LIBRARIES:
            used.append(top)
        elif ((top == "cv4q" and rest) or "/" in candidate) and _path(candidate).is_file():
            used.append(candidate)
    return used


def _mentions(path: Path) -> Iterator[str]:
    """Imports, and strings that name a module (as a kernel's loader does) or a template beside the source."""
    source = _ONLY_FOR_TYPES.sub("", path.read_text("utf-8"))
    for module, names in _IMPORT.findall(source):
        yield module
        yield from (f"{module}.{name}".lstrip(".") for name in re.findall(r"[\w.]+", names))
    yield from re.findall(r'"(cv4q\.[\w.]+)"', source)
    for template in re.findall(r'"([\w.]+\.jinja)"', source):
        yield f"{path.parent.relative_to(PACKAGE).as_posix()}/{template}"
