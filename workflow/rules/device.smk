# A batch is a file under measured/ with one circuit's instances, and the shots that a device gave.


use rule job as export with:
    """Write or extend the batches under measured/, and list those that lack results."""
    input:
        settings=jobs.settings("export"),
    output:
        # No rule has a batch as its output, so Snakemake never deletes one.
        missing="results/missing.md",
        missing_list="results/missing.json",
    log:
        "results/logs/export.log",
    localrule: True


use rule job as unpack_instances with:
    """Take one circuit's instances from its batch, in place of `sample`."""
    input:
        settings=jobs.settings("unpack_instances"),
        batch=jobs.batch,
    output:
        instances="results/instances/{experiment}/n{n_trot}.nc",
    log:
        "results/logs/unpack_instances/{experiment}/n{n_trot}.log",
    wildcard_constraints:
        experiment=one_of(study.measured),
    localrule: True


use rule job as unpack_shots with:
    """Take one circuit's shots in one basis from its batch, in place of `simulate`."""
    input:
        settings=jobs.settings("unpack_shots"),
        batch=jobs.batch,
    output:
        shots="results/shots/{experiment}/n{n_trot}_{basis}.nc",
    log:
        "results/logs/unpack_shots/{experiment}/n{n_trot}_{basis}.log",
    wildcard_constraints:
        experiment=one_of(study.measured),
    localrule: True
