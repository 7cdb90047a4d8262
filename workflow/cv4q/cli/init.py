"""`cv4q init` copies the shipped configs and their inputs into a folder, ready to edit."""

import argparse
import os
import re
from pathlib import Path

from cv4q import notices
from cv4q.files.writing import write_atomically
from cv4q.study.setup.shipped import DEFAULT_CONFIG, ROOT

_STARTER_FILES = (
    "config/*.yaml",
    "config/README.md",
    notices.PAGE,
    "resources/noise/*",
    "resources/circuits/*",
    "workflow/profiles/slurm/*",
)
_LINK_TO_A_PAGE = re.compile(rb"\[([^][]*)\]\((?!#|https?:)[^()]*\)")


def add_to(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    parser = commands.add_parser("init", help="write a config and its inputs, ready to edit")
    parser.add_argument("directory", metavar="DIR", nargs="?", default=".", type=Path, help="default: here")
    parser.set_defaults(command=_init)


def _init(arguments: argparse.Namespace) -> int:
    sources = [path for pattern in _STARTER_FILES for path in sorted(ROOT.glob(pattern))]
    for source in sources:
        target = arguments.directory / source.relative_to(ROOT)
        if os.path.lexists(target):
            print(f"kept   {target}")
            continue
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"Cannot make the folder {target.parent}: {error.strerror}.") from None
        content = source.read_bytes()
        if source.suffix == ".md":  # the other pages are not copied, so links to them become plain text
            content = _LINK_TO_A_PAGE.sub(rb"\1", content)
        write_atomically(target, content)
        print(f"wrote  {target}")
    print(f"Edit {arguments.directory / DEFAULT_CONFIG}, then `cv4q run` in {arguments.directory.resolve()}.")
    return 0
