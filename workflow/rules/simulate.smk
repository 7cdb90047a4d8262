use rule job as sample with:
    """Draw the instances of one circuit."""
    input:
        settings=jobs.settings("sample"),
    output:
        instances="results/instances/{experiment}/n{n_trot}.nc",
    log:
        "results/logs/sample/{experiment}/n{n_trot}.log",
    wildcard_constraints:
        experiment=one_of(study.simulated),
    group:
        jobs.group("sample")


use rule job as simulate with:
    """Run the instances and the checks of one circuit in one basis."""
    input:
        settings=jobs.settings("simulate"),
        instances="results/instances/{experiment}/n{n_trot}.nc",
    output:
        shots="results/shots/{experiment}/n{n_trot}_{basis}.nc",
    log:
        "results/logs/simulate/{experiment}/n{n_trot}_{basis}.log",
    wildcard_constraints:
        experiment=one_of(study.simulated),
    group:
        jobs.group("simulate")
