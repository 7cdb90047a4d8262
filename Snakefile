# The cv4q study. config/README.md lists the settings, and docs/workflow.md the targets.

import sys
from pathlib import Path

from snakemake.utils import min_version

min_version("9.27")

# In a clone, use the package beside this file, whether or not it is installed.
SOURCES = Path(str(workflow.current_basedir), "workflow")
if SOURCES.joinpath("cv4q").is_dir():
    sys.path.insert(0, str(SOURCES))

from cv4q.study.setup.rules import Jobs, one_of

# This reads and checks the config, and every file that it names.
jobs = Jobs(workflow, config, rules)
study = jobs.study
FIGURES = ["percentiles", "residuals", "rho2"]
EXPERIMENT_FIGURES = [
    "values",
    "extrapolation",
    "profile",
    "seconds",
    "map",
    "departures",
    "daf",
    "instances",
    "spirals",
    "circuit",
]


rule all:
    """The estimates, figures and report, or else the list of batches that a device must run."""
    default_target: True
    input:
        branch(
            study.is_waiting,  # whether a batch lacks a device's results
            then=multiext("results/missing", ".md", ".json"),
            otherwise=[
                "results/report.html",
                *multiext("results/estimates", ".csv", ".nc"),
                "results/terms.csv",
                "results/departures.csv",
                "results/amplified.csv",
                *multiext("results/summary", ".csv", ".md"),
                *collect("results/figures/{name}.{suffix}", name=FIGURES, suffix=["png", "pdf"]),
                *collect(
                    "results/figures/{experiment}/{name}.{suffix}",
                    experiment=study.points,
                    name=EXPERIMENT_FIGURES,
                    suffix=["png", "pdf"],
                ),
            ],
        ),


rule calibrate:
    """The true errors of each method, from many repeats of the study."""
    input:
        multiext("results/calibration", ".csv", ".nc"),
        multiext("results/calibration_summary", ".csv", ".md"),
        collect(
            "results/figures/{name}.{suffix}",
            name=["calibration", "budget"],
            suffix=["png", "pdf"],
        ),


rule plan:
    """The instances, shots and time that a device would need."""
    input:
        multiext("results/plan", ".csv", ".nc", ".md"),
        multiext("results/figures/plan", ".png", ".pdf"),


include: "workflow/rules/common.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/device.smk"
include: "workflow/rules/estimate.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/calibrate.smk"
include: "workflow/rules/plan.smk"


onstart:
    jobs.begin(workflow)


onerror:
    jobs.show_failures()
