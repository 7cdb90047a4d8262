"""Runs the workflow in a temporary folder."""

import json
import re
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from cases import ROOT


@contextmanager
def finished_run(config, *targets, root=ROOT):
    """Yields the results folder, the CPU seconds and the seconds on the clock."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "changes.json").write_text(json.dumps(config))
        words = [
            sys.executable,
            "-m",
            "snakemake",
            *targets,
            "-s",
            root / "Snakefile",
            "--cores=2",
            *["--configfile=changes.json"] * bool(config),
        ]
        before, start = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
        subprocess.run(words, cwd=folder, check=True, capture_output=True)
        cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        yield Path(folder, "results"), cpu, time.perf_counter() - start


def usage(log):
    """The seconds, threads and megabytes that a job's log reports."""
    return [
        float(n)
        for n in re.search(
            r"Done in (\S+) s with threads=(\d+) and at most (\d+) MB", log.read_text()
        ).groups()
    ]
