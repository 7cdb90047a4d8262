# The cv4q study. config/README.md lists the settings, and docs/workflow.md the targets.

import sys
from pathlib import Path

from snakemake.utils import min_version

min_version("9.27")

# In a clone, use the package beside this file, whether or not it is installed.
SOURCES = Path(str(workflow.current_basedir), "workflow")
if SOURCES.joinpath("cv4q").is_dir():
    sys.path.insert(0, str(SOURCES))

from cv4q.study.setup import study
from cv4q.study.setup.rules import Rules

jobs = Rules(workflow, config)
COMMAND = "{params.command:q} threads={threads} log={log:q}"


rule all:
    default_target: True
    input:
        "results/report.html",
        multiext("results/estimates", ".csv", ".nc"),
        multiext("results/summary", ".csv", ".md"),
        jobs.figures,


rule calibrate:
    input:
        multiext("results/calibration", ".csv", ".nc"),
        multiext("results/calibration_summary", ".csv", ".md"),
        collect(
            "results/figures/{name}.{suffix}",
            name=["calibration", "budget"],
            suffix=["png", "pdf"],
        ),


include: "workflow/rules/simulate.smk"
include: "workflow/rules/estimate.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/calibrate.smk"


onerror:
    jobs.show_failures()
