use rule job as replicate with:
    """Repeat one experiment from scratch, once for each replicate of a chunk."""
    input:
        settings=jobs.settings("replicate"),
    output:
        replicates="results/replicates/{experiment}/chunk{chunk}.nc",
    log:
        "results/logs/replicate/{experiment}/chunk{chunk}.log",
    group:
        jobs.group("replicate")


use rule job as judge with:
    """Compare each method's claims with its scatter over the replicates."""
    input:
        settings=jobs.settings("judge"),
        replicates=collect(
            "results/replicates/{experiment}/chunk{chunk}.nc",
            experiment=study.experiments,
            chunk=study.chunks,
        ),
    output:
        calibration="results/calibration.nc",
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


use rule job as plot_calibration with:
    """Draw claimed against true gains, and gain against budget."""
    input:
        settings=jobs.settings("plot_calibration"),
        calibration="results/calibration.nc",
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
