wildcard_constraints:
    experiment=one_of(study.experiments),
    n_trot="[1-9][0-9]*",
    basis="[ixyz+]+|mixed-[0-9a-f]+",
    control_set="cv[1-5]",
    chunk="0|[1-9][0-9]*",


rule job:
    """What the other rules inherit: run cv4q/study/jobs/RULE.py on their named files."""
    log:
        "results/logs/job/{name}.log",
    conda:
        jobs.conda
    threads: jobs.threads
    resources:
        mem_mb=jobs.memory,
        runtime=jobs.minutes,
    params:
        command=jobs.command,
    shell:
        "{params.command:q} threads={threads} log={log:q}"
