"""A study's config, read as the workflow reads it, and the study's export without Snakemake."""

import contextlib
from pathlib import Path

from cv4q.study.jobs import export
from cv4q.study.jobs.job import Job
from cv4q.study.setup.config import check_config
from cv4q.study.setup.config_file import read_layers
from cv4q.study.setup.study import Study


def load_config(overrides, files=(), *, local=True):
    return check_config(*read_layers(overrides, files, local=local))


def export_batches(folder):
    """Run the `export` job of the study in this folder, in this process. Return the page that it writes."""
    with contextlib.chdir(folder):
        Path("results").mkdir(exist_ok=True)
        files = {"missing": ["results/missing.md"], "missing_list": ["results/missing.json"]}
        export.run(Job(Study(load_config({})).export().settings, files, threads=1))
        return Path("results/missing.md").read_text()
