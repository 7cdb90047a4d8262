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
        plan="results/plan.nc",
        plan_csv="results/plan.csv",
        plan_md="results/plan.md",
    log:
        "results/logs/gather_plans.log",
    localrule: True


use rule job as plot_plans with:
    """Draw the planned device time against depth."""
    input:
        settings=jobs.settings("plot_plans"),
        plans=collect("results/plans/{s.experiment}/{s.basis}_{s.observable}.nc", s=study.series),
    output:
        plan_png=report(
            "results/figures/plan.png",
            caption=jobs.caption("plan"),
            category="Plan",
            labels={"figure": "plan"},
        ),
        plan_pdf="results/figures/plan.pdf",
    log:
        "results/logs/plot_plans.log",
    localrule: True
