use rule job as plot_experiment with:
    """Draw one experiment's figures, over all points of its sweep."""
    input:
        settings=jobs.settings("plot_experiment"),
        series=collect(
            "results/estimates/{s.experiment}/{s.basis}_{s.observable}.nc", s=jobs.series
        ),
    output:
        values_png=report(
            "results/figures/{experiment}/values.png",
            caption=jobs.caption("values"),
            category="Experiments",
            labels={"figure": "values", "experiment": "{experiment}"},
        ),
        values_pdf="results/figures/{experiment}/values.pdf",
        extrapolation_png=report(
            "results/figures/{experiment}/extrapolation.png",
            caption=jobs.caption("extrapolation"),
            category="Experiments",
            labels={"figure": "extrapolation", "experiment": "{experiment}"},
        ),
        extrapolation_pdf="results/figures/{experiment}/extrapolation.pdf",
        profile_png=report(
            "results/figures/{experiment}/profile.png",
            caption=jobs.caption("profile"),
            category="Experiments",
            labels={"figure": "profile", "experiment": "{experiment}"},
        ),
        profile_pdf="results/figures/{experiment}/profile.pdf",
        seconds_png=report(
            "results/figures/{experiment}/seconds.png",
            caption=jobs.caption("seconds"),
            category="Experiments",
            labels={"figure": "seconds", "experiment": "{experiment}"},
        ),
        seconds_pdf="results/figures/{experiment}/seconds.pdf",
        map_png=report(
            "results/figures/{experiment}/map.png",
            caption=jobs.caption("map"),
            category="Experiments",
            labels={"figure": "map", "experiment": "{experiment}"},
        ),
        map_pdf="results/figures/{experiment}/map.pdf",
        departures_png=report(
            "results/figures/{experiment}/departures.png",
            caption=jobs.caption("departures"),
            category="Experiments",
            labels={"figure": "departures", "experiment": "{experiment}"},
        ),
        departures_pdf="results/figures/{experiment}/departures.pdf",
        daf_png=report(
            "results/figures/{experiment}/daf.png",
            caption=jobs.caption("daf"),
            category="Experiments",
            labels={"figure": "daf", "experiment": "{experiment}"},
        ),
        daf_pdf="results/figures/{experiment}/daf.pdf",
        instances_png=report(
            "results/figures/{experiment}/instances.png",
            caption=jobs.caption("instances"),
            category="Experiments",
            labels={"figure": "instances", "experiment": "{experiment}"},
        ),
        instances_pdf="results/figures/{experiment}/instances.pdf",
        spirals_png=report(
            "results/figures/{experiment}/spirals.png",
            caption=jobs.caption("spirals"),
            category="Experiments",
            labels={"figure": "spirals", "experiment": "{experiment}"},
        ),
        spirals_pdf="results/figures/{experiment}/spirals.pdf",
        circuit_png=report(
            "results/figures/{experiment}/circuit.png",
            caption=jobs.caption("circuit"),
            category="Experiments",
            labels={"figure": "circuit", "experiment": "{experiment}"},
        ),
        circuit_pdf="results/figures/{experiment}/circuit.pdf",
        layouts="results/figures/{experiment}/layouts.json",
    log:
        "results/logs/plot_experiment/{experiment}.log",
    wildcard_constraints:
        experiment=one_of(study.points),
    localrule: True


use rule job as plot_summary with:
    """Draw the figures that cover all experiments."""
    input:
        settings=jobs.settings("plot_summary"),
        estimates="results/estimates.nc",
    output:
        percentiles_png=report(
            "results/figures/percentiles.png",
            caption=jobs.caption("percentiles"),
            category="Summary",
            labels={"figure": "percentiles"},
        ),
        percentiles_pdf="results/figures/percentiles.pdf",
        residuals_png=report(
            "results/figures/residuals.png",
            caption=jobs.caption("residuals"),
            category="Summary",
            labels={"figure": "residuals"},
        ),
        residuals_pdf="results/figures/residuals.pdf",
        layouts="results/figures/summary_layouts.json",
    log:
        "results/logs/plot_summary.log",
    localrule: True


use rule job as plot_rho2 with:
    """Draw what theory predicts for the weight as the only control variate."""
    input:
        settings=jobs.settings("plot_rho2"),
    output:
        rho2_png=report(
            "results/figures/rho2.png",
            caption=jobs.caption("rho2"),
            category="Summary",
            labels={"figure": "rho2"},
        ),
        rho2_pdf="results/figures/rho2.pdf",
        layouts="results/figures/rho2_layouts.json",
    log:
        "results/logs/plot_rho2.log",
    localrule: True


use rule job as report with:
    """Write the self-contained report."""
    input:
        settings=jobs.settings("report"),
        estimates="results/estimates.nc",
        series=collect(
            "results/estimates/{s.experiment}/{s.basis}_{s.observable}.nc", s=study.series
        ),
        figures=collect("results/figures/{name}.png", name=FIGURES),
        experiment_figures=collect(
            "results/figures/{experiment}/{name}.png",
            experiment=study.points,
            name=EXPERIMENT_FIGURES,
        ),
        layouts=[
            *collect("results/figures/{name}_layouts.json", name=["summary", "rho2"]),
            *collect("results/figures/{experiment}/layouts.json", experiment=study.points),
        ],
    output:
        page="results/report.html",
    log:
        "results/logs/report.log",
    localrule: True
