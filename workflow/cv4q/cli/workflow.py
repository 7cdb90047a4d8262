"""`cv4q init` and `cv4q run`: the installed workflow, in any directory."""

import argparse
import hashlib
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NoReturn

from cv4q.files.atomic import write_atomically
from cv4q.study.setup.shipped import DEFAULT_CONFIG, ROOT

_STARTER_FILES = (
    "config/*.yaml",
    "resources/noise/*.csv",
    "resources/circuits/*",
    "workflow/profiles/slurm/*",
)
# Any of these tells Snakemake how much to run at once.
_PARALLELISM = ("-c", "--cores", "-j", "--jobs", "--profile", "--workflow-profile")


def add_to(commands: Any) -> None:
    parser = commands.add_parser("init", help="write a config and its inputs, ready to edit")
    parser.add_argument("directory", metavar="DIR", nargs="?", default=".", type=Path, help="default: here")
    parser.set_defaults(command=_init)
    # Listed for --help only: `main` hands run's arguments to Snakemake unparsed.
    commands.add_parser("run", help="run the study here; all arguments go to Snakemake")


def _init(arguments: argparse.Namespace) -> int:
    for source in (path for pattern in _STARTER_FILES for path in sorted(ROOT.glob(pattern))):
        target = arguments.directory / source.relative_to(ROOT)
        if os.path.lexists(target):
            print(f"kept   {target}")
        else:
            try:
                target.parent.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise ValueError(f"Cannot make the folder {target.parent}: {error.strerror}.") from None
            write_atomically(target, source.read_bytes())
            print(f"wrote  {target}")
    print(f"Edit {arguments.directory / DEFAULT_CONFIG}, then `cv4q run` in {arguments.directory.resolve()}.")
    return 0


def run(arguments: Sequence[str]) -> NoReturn:
    """Become Snakemake, so that signals and the exit code need no forwarding."""
    given = (
        any(argument.startswith(_PARALLELISM) for argument in arguments) or "SNAKEMAKE_PROFILE" in os.environ
    )
    ours = ["--snakefile", str(ROOT / "Snakefile"), *([] if given else ["--cores=all"])]
    os.execv(
        sys.executable, [sys.executable, "-P", "-m", "snakemake", *ours, *_with_readable_configs(arguments)]
    )


def _with_readable_configs(arguments: Sequence[str]) -> Iterator[str]:
    """Snakemake reads config files before we can, and only in UTF-8."""
    is_config = False
    for argument in arguments:
        option, equals, value = argument.partition("=")
        if argument.startswith("-"):
            is_config = option in ("--configfile", "--configfiles")
            yield f"{option}={_in_utf8(value)}" if is_config and equals else argument
            is_config &= not equals
        else:
            yield _in_utf8(argument) if is_config else argument


def _in_utf8(name: str) -> str:
    from cv4q.study.setup.config_file import config_text, read_yaml

    if not Path(name).is_file():
        raise ValueError(f"There is no config file {name}. Targets go before --configfile.")
    read_yaml(name)
    content = config_text(name).encode()
    if content == Path(name).read_bytes():
        return name
    copy = Path(".snakemake/cv4q", f"config-{hashlib.sha256(content).hexdigest()[:32]}.yaml").resolve()
    copy.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(copy, content)
    return str(copy)
