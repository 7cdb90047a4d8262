use rule job as forecast with:
    """Plan one observable at every n_trot, before any of the study's shots are taken."""
    input:
        settings=jobs.settings("forecast"),
    output:
        plans="results/plans/{experiment}/{basis}_{observable}.nc",
    log:
        "results/logs/forecast/{experiment}/{basis}_{observable}.log",


use rule job as gather_plans with:
    """Gather the plans."""
    input:
        settings=jobs.settings("gather_plans"),
        plans=collect("results/plans/{s.experiment}/{s.basis}_{s.observable}.nc", s=study.series),
    output:
        plan_csv="results/plan.csv",
        plan_md="results/plan.md",
    log:
        "results/logs/gather_plans.log",
    localrule: True
