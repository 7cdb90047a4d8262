use rule job as controls with:
    """Evaluate one set of control variates on an experiment's instances."""
    input:
        settings=jobs.settings("controls"),
        instances=collect("results/instances/{{experiment}}/n{n_trot}.nc", n_trot=jobs.pec_depths),
    output:
        controls="results/controls/{experiment}/{control_set}.nc",
    log:
        "results/logs/controls/{experiment}/{control_set}.log",
    group:
        jobs.group("controls")


use rule job as estimate with:
    """Estimate one observable at every n_trot by every method."""
    input:
        settings=jobs.settings("estimate"),
        instances=collect("results/instances/{{experiment}}/n{n_trot}.nc", n_trot=jobs.depths),
        shots=collect(
            "results/shots/{{experiment}}/n{n_trot}_{name}.nc", n_trot=jobs.depths, name=jobs.bases
        ),
        controls=collect("results/controls/{{experiment}}/{name}.nc", name=jobs.control_sets),
    output:
        series="results/estimates/{experiment}/{basis}_{observable}.nc",
    log:
        "results/logs/estimate/{experiment}/{basis}_{observable}.log",
    group:
        jobs.group("estimate")


use rule job as summarize with:
    """Gather the estimates and their percentiles."""
    input:
        settings=jobs.settings("summarize"),
        series=collect(
            "results/estimates/{s.experiment}/{s.basis}_{s.observable}.nc", s=study.series
        ),
    output:
        estimates="results/estimates.nc",
        estimates_csv=report(
            "results/estimates.csv",
            caption=jobs.caption("estimates"),
            category="Tables",
            labels={"table": "estimates.csv"},
        ),
        terms_csv="results/terms.csv",
        departures_csv="results/departures.csv",
        amplified_csv="results/amplified.csv",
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
