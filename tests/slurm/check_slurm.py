"""The study through a real Slurm. `tests/slurm/run` starts this; plain `pytest` does not collect it."""

import os
import re
import tempfile
from pathlib import Path

import yaml

from support import ROOT
from support.local_slurm import local_slurm
from support.workflows import NUMBERS, command, run, snakemake, table, tiny

# This cluster has no accounting.
SITE = [
    "--slurm-status-command",
    "squeue",
    "--slurm-no-account",
    "--slurm-init-seconds-before-status-checks",
    "2",
]


def test_slurm_gives_the_local_numbers(tmp_path):
    config = os.environ.get("CV4Q_SLURM_CONFIG") or tmp_path / "mine.yaml"
    # Each submission launches Snakemake three times. This study takes three, of which two are shared by jobs.
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(tiny(seed=7, methods=["basic"])))
    here, there = tmp_path / "local", tmp_path / "cluster"
    here.mkdir(), there.mkdir()
    arguments = [NUMBERS, "--configfile", str(config)]
    snakemake(here, *arguments)

    # munged wants a folder that everyone can enter.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        with local_slurm(Path(folder)) as path:
            profile = ["--profile", str(ROOT / "workflow/profiles/slurm")]
            output = run(command(*arguments, *profile, *SITE, cores=os.cpu_count()), there, PATH=path)

    submissions = len(re.findall("has been submitted with SLURM jobid", output))
    print(f"{len(table(there))} estimates from {submissions} submissions")
    assert 3 <= submissions <= 36
    assert (there / NUMBERS).read_bytes() == (here / NUMBERS).read_bytes()
