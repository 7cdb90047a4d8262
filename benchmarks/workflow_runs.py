"""Runs a study with Snakemake in a temporary folder, and keeps what the parts want to know of the run."""

import json
import re
import resource
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from support import ROOT

# These targets take every rule that computes numbers, and none that draws.
NUMBER_TARGETS = ("results/estimates.nc", "results/calibration.nc")
_USAGE_LINE = re.compile(r"Done in (\S+) s with threads=(\d+) and at most (\d+) MB")


class JobUsage(NamedTuple):
    seconds: float
    threads: float
    megabytes: float


class Run(NamedTuple):
    config: dict  # the changes to the default config
    cpu_seconds: float
    wall_seconds: float
    jobs: dict[Path, JobUsage]  # by the path of the job's log within results/logs
    summaries: dict[str, str]  # the text of summary.csv and the like, by the file's name


def run_study(config, *targets, root=ROOT):
    """Run the workflow of the checkout at `root` on two cores."""
    command = [sys.executable, "-m", "snakemake", *targets, "-s", root / "Snakefile", "--cores=2"]
    with tempfile.TemporaryDirectory() as folder:
        if config:
            Path(folder, "changes.json").write_text(json.dumps(config))
            command.append("--configfile=changes.json")
        cpu_start, wall_start = _cpu_seconds_of_children(), time.perf_counter()
        finished = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        cpu, wall = _cpu_seconds_of_children() - cpu_start, time.perf_counter() - wall_start
        if finished.returncode:
            raise RuntimeError(f"Snakemake failed:\n{finished.stderr[-4000:]}")
        results = Path(folder, "results")
        jobs = {log.relative_to(results / "logs"): _job_usage(log) for log in results.glob("logs/**/*.log")}
        summaries = {path.name: path.read_text() for path in results.glob("*summary.*")}
    return Run(config, cpu, wall, jobs, summaries)


@cache
def tiny_run():
    """Return a run of the least study. All parts share it at their tiny size, as Snakemake starts slowly."""
    experiment = {
        "name": "tiny",
        "ising": {"qubits": 2},
        "n_trot": 1,
        "noise": {"uniform": {"one_qubit": 0.01, "two_qubit": 0.003}},
        "bases": ["z"],
        "observables": ["weight_1"],
    }
    sizes = {"instances": 60, "shots": 16, "noiseless_shots": 1024, "replicates": 2}
    return run_study({**sizes, "methods": ["basic", "cv2"], "experiments": [experiment]}, *NUMBER_TARGETS)


def _cpu_seconds_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _job_usage(log):
    return JobUsage(*map(float, _USAGE_LINE.search(log.read_text()).groups()))
