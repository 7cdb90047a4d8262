rule controls:
    """Evaluate one CV set on an experiment's instances."""
    input:
        unpack(jobs.inputs("controls")),
    output:
        controls=study.CONTROLS,
    log:
        "results/logs/controls/{experiment}/{control_set}.log",
    wildcard_constraints:
        experiment=jobs.experiments,
        control_set="cv[1-5]",
    group:
        jobs.group("controls")
    conda:
        jobs.conda
    resources:
        mem_mb=jobs.memory("controls"),
        runtime=jobs.minutes("controls"),
    params:
        command=jobs.command,
    shell:
        COMMAND


rule estimate:
    """Estimate one observable at every n_trot by every method."""
    input:
        unpack(jobs.inputs("estimate")),
    output:
        series=study.SERIES,
    log:
        "results/logs/estimate/{experiment}/{basis}_{observable}.log",
    wildcard_constraints:
        experiment=jobs.experiments,
        basis="[xyz]+",
    group:
        jobs.group("estimate")
    conda:
        jobs.conda
    resources:
        mem_mb=jobs.memory("estimate"),
        runtime=jobs.minutes("estimate"),
    params:
        command=jobs.command,
    shell:
        COMMAND


rule summarize:
    """Gather the estimates and their percentiles."""
    input:
        unpack(jobs.inputs("summarize")),
    output:
        estimates=study.ESTIMATES,
        estimates_csv=report(
            "results/estimates.csv",
            caption=jobs.caption("estimates"),
            category="Tables",
            labels={"table": "estimates.csv"},
        ),
        summary_csv=report(
            "results/summary.csv",
            caption=jobs.caption("percentiles"),
            category="Tables",
            labels={"table": "summary.csv"},
        ),
        summary_md="results/summary.md",
    log:
        "results/logs/summarize.log",
    localrule: True
    conda:
        jobs.conda
    params:
        command=jobs.command,
    shell:
        COMMAND
