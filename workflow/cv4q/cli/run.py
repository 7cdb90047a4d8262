"""`cv4q run`: the installed workflow, in any directory."""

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

# Any of these tells Snakemake how much to run at once.
_PARALLELISM = ("-c", "--cores", "-j", "--jobs", "--profile", "--workflow-profile")
# Snakemake's options that ask for its own output, and those with which a target is not brought up to date.
_FULL_LOG = ("logger", "dryrun", "verbose", "quiet", "printshellcmds", "debug_dag", "show_failed_logs")
_PARTIAL = ("until", "omit_from", "batch", "allowed_rules", "touch", "immediate_submit")


def add_to(commands: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    """For the list of commands only: `main` hands run's arguments over unparsed."""
    commands.add_parser("run", help="run the study here")


def run(words: Sequence[str]) -> int:
    """Snakemake runs in this process, so that signals need no forwarding."""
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
        parser, options = _parsed([word for word in words if word != "--full-log"])
        if "--full-log" not in words and not any(getattr(options, name) for name in _FULL_LOG):
            LoggerPluginRegistry().register_plugin("snakemake_logger_plugin_cv4q", progress)
            options.logger = ["cv4q"]
        logger.addFilter(watch := progress.Watch())
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            if not args_to_api(options, parser):
                return 1
    except (ApiError, CliException, WorkflowError) as error:
        raise ValueError(str(error)) from None
    if watch.is_up_to_date and not options.dryrun and not any(getattr(options, name) for name in _PARTIAL):
        _close(options)
    return 0


def _parsed(words: list[str]) -> tuple[argparse.ArgumentParser, argparse.Namespace]:
    from snakemake.cli import parse_args, parse_config

    given = any(word.startswith(_PARALLELISM) for word in words) or "SNAKEMAKE_PROFILE" in os.environ
    ours = [f"--snakefile={ROOT / 'Snakefile'}", *([] if given else ["--cores=all"])]
    try:
        with redirect_stderr(io.StringIO()) as printed:  # a mistake comes under several screens of usage
            parser, options = parse_args([*ours, *words])
    except SystemExit as stop:
        if not stop.code:
            raise
        mistake = re.split("[Ee]rror: ", printed.getvalue(), maxsplit=1)[-1].strip()
        raise ValueError(f"{mistake}\nSee `cv4q run --help`.") from None
    parse_config(options.config)  # later, a mistake here would come with a traceback
    configs = [target for target in options.targets if target.lower().endswith((".yaml", ".yml"))]
    options.targets = [target for target in options.targets if target not in configs]
    if files := [*(options.configfile or ()), *map(Path, configs)]:
        options.configfile = [_in_utf8(file) for file in files]
    return parser, options


def _in_utf8(path: Path) -> Path:
    """Snakemake reads config files before we can, and only in UTF-8."""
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


def _close(options: argparse.Namespace) -> None:
    from cv4q.cli.closing import closing_text
    from cv4q.cli.estimate_output import print_anywhere

    for target in options.targets or ["all"]:
        if text := closing_text(target, Path(options.directory or "", "results")):
            print_anywhere(f"\n{text}")
