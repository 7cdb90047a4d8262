rule replicate:
    """Repeat one experiment, for one chunk of the replicates."""
    input:
        unpack(jobs.inputs("replicate")),
    output:
        replicates=study.REPLICATES,
    log:
        "results/logs/replicate/{experiment}/chunk{chunk}.log",
    wildcard_constraints:
        experiment=jobs.experiments,
        chunk="0|[1-9][0-9]*",
    group:
        jobs.group("replicate")
    conda:
        jobs.conda
    threads: jobs.threads("replicate")
    resources:
        mem_mb=jobs.memory("replicate"),
        runtime=jobs.minutes("replicate"),
    params:
        command=jobs.command,
    shell:
        COMMAND


rule judge:
    """Compare each method's claims with its scatter over the replicates."""
    input:
        unpack(jobs.inputs("judge")),
    output:
        calibration=study.CALIBRATION,
        calibration_csv=report(
            "results/calibration.csv",
            caption=jobs.caption("calibration"),
            category="Calibration",
            labels={"table": "calibration.csv"},
        ),
        summary_csv="results/calibration_summary.csv",
        summary_md="results/calibration_summary.md",
    log:
        "results/logs/judge.log",
    localrule: True
    conda:
        jobs.conda
    params:
        command=jobs.command,
    shell:
        COMMAND


rule plot_calibration:
    """Draw claimed against true gains, and gain against budget."""
    input:
        unpack(jobs.inputs("plot_calibration")),
    output:
        calibration_png=report(
            "results/figures/calibration.png",
            caption=jobs.caption("calibration"),
            category="Calibration",
            labels={"figure": "calibration"},
        ),
        calibration_pdf="results/figures/calibration.pdf",
        budget_png=report(
            "results/figures/budget.png",
            caption=jobs.caption("budget"),
            category="Calibration",
            labels={"figure": "budget"},
        ),
        budget_pdf="results/figures/budget.pdf",
    log:
        "results/logs/plot_calibration.log",
    localrule: True
    conda:
        jobs.conda
    params:
        command=jobs.command,
    shell:
        COMMAND
