"""Compares what each method claims with how it really scatters over the replicates."""

from itertools import groupby
from typing import Any

import numpy as np

from cv4q.files.csv_output import write_csv
from cv4q.statistics import metrics
from cv4q.study import percentiles
from cv4q.study.jobs.job import Job, log
from cv4q.study.tasks import KEYS, Table, as_rows, as_variables

_COLUMNS = (
    *KEYS,
    "method",
    "replicates",
    "bias_z",
    "claimed_daf",
    "true_daf",
    "coverage",
    "bias",
    "surrogate_terms",
)
_Z_95 = 1.959963984540054
_PER_REPLICATE = ("value", "variance", "basic_value", "basic_variance", "ceiling_variance", "budget_value")


def run(job: Job) -> None:
    settings = job.settings
    files = groupby(job.read_each("replicates"), lambda file: file[1]["experiment"])
    parts = [_judged([data for data, _ in chunks], settings["replicates"]) for _, chunks in files]
    table = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    table["method"] = np.array(settings["methods"])
    log.info("Judged %d tasks × %d methods over %d replicates.", *table["bias"].shape, settings["replicates"])

    budgets = {name: ("task budget", table.pop(name)) for name in list(table) if name.startswith("budget_")}
    table["surrogate_terms"] = (
        budgets["budget_terms"][1][:, -1:] if budgets else 0 * table["n_trot"][:, None]
    ) * (table["method"] == "surrogate")
    job.write("calibration", {**as_variables(table), **budgets}, coordinates=" ".join(KEYS))
    write_csv(job.output("calibration_csv"), _COLUMNS, as_rows(table, _COLUMNS))

    summary = percentiles.by_method(table["method"], table["true_daf"], table["ceiling_daf"])
    write_csv(job.output("summary_csv"), percentiles.CSV_HEADER, percentiles.csv_rows(summary))
    tasks, replicates = len(table["n_trot"]), settings["replicates"]
    title = f"Percentiles of the true DAF (and SORP) over {tasks} tasks, from {replicates} replicates"
    gains = percentiles.markdown(*percentiles.readable(summary, settings, published=False))
    job.write_file(
        "summary_md", f"{title}\n\n{gains}\nHow far each method can be trusted\n\n{_honesty(table, settings)}"
    )


def _judged(chunks: list[dict[str, Any]], replicates: int) -> Table:
    """One experiment's tasks, from the first `replicates` of its chunks."""
    data = chunks[0] | {
        name: np.concatenate([chunk[name] for chunk in chunks], axis=1)[:, :replicates]
        for name in _PER_REPLICATE
        if name in chunks[0]
    }
    value, exact = data["value"], data["exact"][:, None]
    scatter, basic_scatter = value.var(axis=1, ddof=1), data["basic_value"].var(axis=1, ddof=1)[:, None]
    residuals = metrics.studentized(value, data["variance"], exact[:, None], np.zeros(1))
    claimed_basic = data["basic_variance"].mean(axis=1)
    table = {
        **{key: data[key] for key in KEYS},
        "replicates": np.full(len(exact), replicates),
        "bias": value.mean(axis=1) - exact,
        "bias_z": metrics.studentized(value.mean(axis=1), scatter / replicates, exact, np.zeros(1)),
        # A ratio of mean variances, like the true DAF. The mean of the ratios would be larger than either.
        "claimed_daf": metrics.daf(claimed_basic[:, None], data["variance"].mean(axis=1)),
        "true_daf": metrics.daf(basic_scatter, scatter),
        "coverage": (np.abs(residuals) <= _Z_95).mean(axis=1),
        "ceiling_daf": metrics.daf(claimed_basic, data["ceiling_variance"].mean(axis=1)),
    }
    if "budget_value" in data:
        table |= {name: data[name] for name in ("budget_terms", "budget_cost")}
        table["budget_true_daf"] = metrics.daf(basic_scatter, data["budget_value"].var(axis=1, ddof=1))
    return table


def _honesty(table: Table, settings: dict[str, Any]) -> str:
    header = [
        "method",
        "mean coverage",
        "mean bias_z",
        "rms bias_z",
        "largest abs(bias_z)",
        "tasks with true DAF < 0.8",
    ]
    rows = [
        [
            percentiles.method_label(method, settings),
            f"{coverage.mean():.3f}",
            f"{z.mean():+.2f}",
            f"{np.sqrt((z**2).mean()):.2f}",
            f"{np.abs(z).max():.1f}",
            f"{(daf < 0.8).mean():.1%}",
        ]
        for method, coverage, z, daf in zip(
            table["method"], *(table[n].T for n in ("coverage", "bias_z", "true_daf")), strict=True
        )
    ]
    return percentiles.markdown(
        header, percentiles.in_sections(dict(zip(table["method"], rows, strict=True)))
    )
