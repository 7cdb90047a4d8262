"""Runs the real workflow in a folder of its own."""

import contextlib
import io
import os
import re
import shlex
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pandas as pd
import yaml

from cv4q.study.jobs import __main__ as job_main
from cv4q.study.jobs.job import log as job_log
from support import ROOT

NUMBERS = "results/estimates.csv"
UNIFORM = {"uniform": {"one_qubit": 0.01, "two_qubit": 0.003}}


def tiny(**changes):
    """Return the config of a very small study, with these top-level keys replaced."""
    experiment = {
        "name": "a",
        "ising": {"qubits": 3},
        "n_trot": [1, 2],
        "noise": UNIFORM,
        "bases": ["z"],
        "observables": ["weight_1"],
    }
    return {"instances": 60, "shots": 32, "methods": ["basic", "cv2"], "experiments": [experiment]} | changes


def write_config(folder, config):
    (folder / "config").mkdir(parents=True, exist_ok=True)
    text = config if isinstance(config, str) else yaml.safe_dump(config, sort_keys=False)
    (folder / "config/config.yaml").write_text(text)
    return folder


def command(*arguments, root=ROOT, cores=2):
    return [
        sys.executable,
        "-m",
        "snakemake",
        *arguments,
        "--snakefile",
        str(root / "Snakefile"),
        f"--cores={cores}",
    ]


def run(words, folder, *, fails=False, **variables):
    """Run a command in the folder, and return its output, both streams together."""
    result = subprocess.run(
        words,
        cwd=folder,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert bool(result.returncode) == fails, result.stdout[-4000:]
    return result.stdout


def snakemake(folder, *arguments, fails=False, **options):
    """Launch Snakemake in the folder, and return its output."""
    return run(command(*arguments, **options), folder, fails=fails)


def snakemake_in_process(folder, *arguments, fails=False):
    """Run Snakemake and its jobs in this process, and return the log with all warnings.

    A tiny job spends most of its time on imports, which this saves. Tests of the jobs as processes, such as
    those that kill them, use `snakemake` instead.
    """
    from snakemake.cli import args_to_api, parse_args

    output = io.StringIO()
    with (
        contextlib.chdir(folder),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
        warnings.catch_warnings(record=True) as caught,
        mock.patch("snakemake.shell.sp", SimpleNamespace(**vars(subprocess) | {"Popen": _run_job})),
        mock.patch.multiple(job_main, _limit_threads=mock.DEFAULT, _import_package=mock.DEFAULT),
    ):
        warnings.simplefilter("default")
        for category in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)  # as Python does outside tests
        parser, options = parse_args([*arguments, "--snakefile", str(ROOT / "Snakefile"), "--cores=1"])
        succeeded = args_to_api(options, parser)
    log = output.getvalue() + "".join(f"{one.category.__name__}: {one.message}\n" for one in caught)
    assert succeeded != fails, log[-4000:]
    return log


def _run_job(shell_command, **_):
    """Stand in for the process that Snakemake starts for a job."""
    words = shlex.split(shell_command)
    try:
        status = job_main.main(words[words.index(job_main.__file__) + 1 :])
    finally:
        job_log.handlers.pop().close()
    return SimpleNamespace(pid=0, wait=lambda: status)


def jobs_due(folder, *arguments):
    """Return the jobs that a run would start, named as by `jobs_run`."""
    return jobs_run(snakemake_in_process(folder, *arguments, "--dry-run"))


def jobs_run(output):
    """Return the jobs that Snakemake started, by their logs' names, such as `sample/a/n1`."""
    return set(re.findall(r"^\s+log: results/logs/(.+)\.log$", output, re.MULTILINE))


def table(folder, name="estimates"):
    """Read one of a study's tables. Left to itself, pandas would take a name such as 010 for a number."""
    text = {"experiment": str, "observable": str}
    path = Path(folder) / f"results/{name}.csv"
    return pd.read_csv(path, dtype=text, keep_default_na=False, na_values="", float_precision="round_trip")
