# An experiment is one point of a sweep, if there is one. A basis such as x+z stands for several.
wildcard_constraints:
    experiment=one_of(study.experiments),
    n_trot="[1-9][0-9]*",
    basis="(?:[ixyz+]|mixed-[0-9a-f]+)+",
    control_set="cv[1-5]",
    chunk="0|[1-9][0-9]*",


rule job:
    """Run cv4q/study/jobs/RULE.py on a rule's named files. The other rules inherit from this."""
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
