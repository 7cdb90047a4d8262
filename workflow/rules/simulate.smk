rule sample:
    """Draw the PEC instances of one circuit."""
    input:
        unpack(jobs.inputs("sample")),
    output:
        instances=study.INSTANCES,
    log:
        "results/logs/sample/{experiment}/n{n_trot}.log",
    wildcard_constraints:
        experiment=jobs.experiments,
        n_trot="[1-9][0-9]*",
    group:
        jobs.group("sample")
    conda:
        jobs.conda
    resources:
        mem_mb=jobs.memory("sample"),
        runtime=jobs.minutes("sample"),
    params:
        command=jobs.command,
    shell:
        COMMAND


rule simulate:
    """Run the instances of one circuit in one basis."""
    input:
        unpack(jobs.inputs("simulate")),
    output:
        shots=study.SHOTS,
    log:
        "results/logs/simulate/{experiment}/n{n_trot}_{basis}.log",
    wildcard_constraints:
        experiment=jobs.experiments,
        n_trot="[1-9][0-9]*",
        basis="[xyz]+",
    group:
        jobs.group("simulate")
    conda:
        jobs.conda
    threads: jobs.threads("simulate")
    resources:
        mem_mb=jobs.memory("simulate"),
        runtime=jobs.minutes("simulate"),
    params:
        command=jobs.command,
    shell:
        COMMAND
