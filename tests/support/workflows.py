"""Runs the real workflow in a folder of its own."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import yaml

from support import ROOT

NUMBERS = "results/estimates.csv"
UNIFORM = {"uniform": {"one_qubit": 0.01, "two_qubit": 0.003}}


def tiny(**changes):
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
    """The command's output, both streams together."""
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
    return run(command(*arguments, **options), folder, fails=fails)


def jobs_run(output):
    """The jobs that Snakemake started, by their logs' names, such as `sample/a/n1`."""
    return set(re.findall(r"^\s+log: results/logs/(.+)\.log$", output, re.MULTILINE))


def table(folder, name="estimates"):
    """Left to itself, pandas would read a name such as 010 as a number."""
    text = {"experiment": str, "observable": str}
    path = Path(folder) / f"results/{name}.csv"
    return pd.read_csv(path, dtype=text, keep_default_na=False, na_values="", float_precision="round_trip")
