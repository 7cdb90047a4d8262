"""The time and memory of a whole study, figures included, for the default config and for utility.yaml."""

import yaml

from benchmarks.measuring import print_table
from benchmarks.workflow_runs import run_study, tiny_run
from support import ROOT


def row(name, run):
    return {
        "run": name,
        "wall s": f"{run.wall_seconds:.0f}",
        "CPU s": f"{run.cpu_seconds:.0f}",
        "largest job, MB": f"{max(job.megabytes for job in run.jobs.values()):.0f}",
    }


def main(tiny):
    configs = {"default": {}, "utility.yaml": yaml.safe_load((ROOT / "config/utility.yaml").read_text())}
    if tiny:
        runs = [("tiny", tiny_run())]
    else:
        # Each runs twice, since a machine's first run also compiles the kernels.
        runs = [(name, run_study(config)) for _ in range(2) for name, config in configs.items()]
    print_table(row(name, run) for name, run in runs)
