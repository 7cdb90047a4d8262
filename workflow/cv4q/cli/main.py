"""The `cv4q` command, which hands over to `init`, `run` or `estimate` and reports bad input in one line."""

import argparse
import sys
from collections.abc import Sequence

from cv4q import __version__
from cv4q.cli import estimate, init, run

BAD_INPUT, INTERRUPTED = 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    parser = argparse.ArgumentParser(prog="cv4q", description="Control variates for PEC and circuit cutting.")
    parser.add_argument("--version", action="version", version=f"cv4q {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    init.add_to(commands)
    run.add_to(commands)
    estimate.add_to(commands)
    words = sys.argv[1:] if argv is None else list(argv)
    try:
        if words[:1] == ["run"]:  # its options are Snakemake's, which has its own parser
            return run.run(words[1:])
        arguments = parser.parse_args(words)
        return int(arguments.command(arguments))
    except (ValueError, OSError) as error:
        print(f"cv4q: {getattr(error, 'strerror', None) or error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return INTERRUPTED
