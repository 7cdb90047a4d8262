"""`cv4q run` runs the installed Snakemake workflow in any directory.

Snakemake is imported inside the functions, so that the other commands start without it.
"""

import argparse
import hashlib
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from contextlib import redirect_stderr
from pathlib import Path

from cv4q.files.writing import write_atomically
from cv4q.study.setup.shipped import ROOT

HELP = """\
usage: cv4q run [CONFIG.yaml] [TARGET …] [OPTION …]

Runs a study in this directory, on all cores, and does only what has changed.
CONFIG.yaml's keys replace those of config/config.yaml; see `cv4q init`.

targets:
  (none)                 the estimates, their figures and results/report.html
  plan                   the instances, shots and seconds that a device needs
  export                 write a device's batches, and list those not yet run
  calibrate              repeat the study to measure its true errors
  results/FILE           only that file

options:
  --config KEY=VALUE …   replace single settings, such as seed=1
  -c N, --cores N        use at most N cores
  -n, --dry-run          list the jobs, and run none
  --full-log             print Snakemake's log in place of the progress bar
  --profile DIR          run on a cluster: workflow/profiles/slurm
  --unlock               after a crash; then run with --rerun-incomplete

All of Snakemake's options work; `snakemake --help` lists them.
The full log is always kept in .snakemake/log/."""

# Any of these options tells Snakemake how much to run at once.
_PARALLELISM_OPTIONS = ("-c", "--cores", "-j", "--jobs", "--profile", "--workflow-profile")
# These options ask for Snakemake's own output, in place of the progress bar.
_LOG_OPTIONS = ("logger", "dryrun", "verbose", "quiet", "printshellcmds", "debug_dag", "show_failed_logs")
# With these options, a run that succeeds has not brought its target up to date.
_PARTIAL_OPTIONS = ("dryrun", "until", "omit_from", "batch", "allowed_rules", "touch", "immediate_submit")


def add_to(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """Add `run` to the list of commands. It needs no more, since `main` hands its words over unparsed."""
    commands.add_parser("run", help="run the study here")


def run(words: Sequence[str]) -> int:
    """Run Snakemake, in this process so that signals need no forwarding, and return the exit status."""
    if {"-h", "--help"} & set(words):
        from cv4q.cli.estimate_output import print_anywhere

        print_anywhere(HELP)
        return 0
    from snakemake.cli import args_to_api
    from snakemake.exceptions import CliException
    from snakemake.logging import logger
    from snakemake_interface_common.exceptions import ApiError, WorkflowError
    from snakemake_interface_logger_plugins.registry import LoggerPluginRegistry

    from cv4q.cli import progress

    try:
        parser, options = _parse_options([word for word in words if word != "--full-log"])
        if "--full-log" not in words and not any(getattr(options, name) for name in _LOG_OPTIONS):
            LoggerPluginRegistry().register_plugin("snakemake_logger_plugin_cv4q", progress)
            options.logger = ["cv4q"]
        completion = progress.CompletionWatch()
        logger.addFilter(completion)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            if not args_to_api(options, parser):
                return 1
    except (ApiError, CliException, WorkflowError) as error:
        raise ValueError(str(error)) from None
    if completion.is_up_to_date and not any(getattr(options, name) for name in _PARTIAL_OPTIONS):
        _print_closing_texts(options)
    return 0


def _parse_options(words: list[str]) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    """Parse the words with Snakemake's parser, and take the YAML files among the targets as configs."""
    from snakemake.cli import parse_args, parse_config

    defaults = [f"--snakefile={ROOT / 'Snakefile'}"]
    has_parallelism = any(word.startswith(_PARALLELISM_OPTIONS) for word in words)
    if not has_parallelism and "SNAKEMAKE_PROFILE" not in os.environ:
        defaults.append("--cores=all")
    try:
        with redirect_stderr(io.StringIO()) as printed:  # a mistake comes under several screens of usage
            parser, options = parse_args([*defaults, *words])
    except SystemExit as stop:
        if not stop.code:
            raise
        mistake = re.split("[Ee]rror: ", printed.getvalue(), maxsplit=1)[-1].strip()
        raise ValueError(f"{mistake}\nSee `cv4q run --help`.") from None
    parse_config(options.config)  # later, a mistake here would come with a traceback
    configs = [target for target in options.targets if target.lower().endswith((".yaml", ".yml"))]
    options.targets = [target for target in options.targets if target not in configs]
    files = [*(options.configfile or ()), *map(Path, configs)]
    if files:
        options.configfile = [_utf8_config(file) for file in files]
    return parser, options


def _utf8_config(path: Path) -> Path:
    """Check a config file, and return its path or that of a copy in UTF-8.

    Snakemake reads config files before the Snakefile can, and only in UTF-8.
    """
    from cv4q.study.setup.config_file import config_text, read_yaml

    if not path.is_file():
        hint = "" if path.suffix in (".yaml", ".yml") else " Targets go before --configfile."
        raise ValueError(f"There is no config file {path}.{hint}")
    read_yaml(path)
    content = config_text(path).encode()
    if content == path.read_bytes():
        return path
    copy = Path(".snakemake/cv4q", f"config-{hashlib.sha256(content).hexdigest()[:32]}.yaml").resolve()
    copy.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(copy, content)
    return copy


def _print_closing_texts(options: argparse.Namespace) -> None:
    from cv4q.cli.closing import closing_text
    from cv4q.cli.estimate_output import print_anywhere

    for target in options.targets or ["all"]:
        if text := closing_text(target, Path(options.directory or "", "results")):
            print_anywhere(f"\n{text}")
