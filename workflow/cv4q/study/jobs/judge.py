"""Compares what each method claims with how it really scatters over the replicates."""

from dataclasses import fields
from itertools import groupby
from typing import Any

import numpy as np

from cv4q.files.writing import write_csv
from cv4q.statistics import metrics
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Judging, Replication
from cv4q.study.tables import summary
from cv4q.study.tables.estimates import KEYS, Calibration, joined

_COLUMNS = [field.name for field in fields(Calibration) if not field.name.startswith(("ceiling", "budget"))]
_Z_95 = 1.959963984540054
_PER_REPLICATE = ("value", "variance", "basic_value", "basic_variance", "ceiling_variance", "budget_value")


def run(job: Job[Judging]) -> None:
    replicates = job.settings.replicates
    files = groupby(job.read_each("replicates"), lambda file: Replication(**file[1]).experiment)
    table = Calibration(**joined([_judged([data for data, _ in chunks], replicates) for _, chunks in files]))
    log.info("Judged %d tasks × %d methods over %d replicates.", *table.bias.shape, replicates)
    job.write("calibration", table.variables(), coordinates=" ".join(KEYS))
    write_csv(job.output("calibration_csv"), _COLUMNS, table.rows(_COLUMNS))

    write_csv(job.output("summary_csv"), summary.CSV_HEADER, summary.csv_rows(table))
    title = f"{summary.heading(table)}, from {replicates} replicates"
    gains, trust = summary.markdown(*summary.readable(table, {})), _honesty(table)
    gains = f"{title}\n\n{gains}" if summary.compared(table).any() else f"{summary.NO_DAF}\n"
    job.write_file("summary_md", f"{gains}\nHow far each method can be trusted\n\n{trust}")


def _judged(chunks: list[dict[str, Any]], replicates: int) -> Calibration:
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
    if "budget_value" in data:
        data["budget_true_stderr"] = data["budget_value"].std(axis=1, ddof=1)
        data["budget_true_daf"] = metrics.daf(basic_scatter, data["budget_value"].var(axis=1, ddof=1))
    kept = (*KEYS, "method", "budget_terms", "budget_cost", "budget_true_daf", "budget_true_stderr")
    return Calibration(
        **{name: data[name] for name in kept if name in data},
        replicates=np.full(len(exact), replicates),
        bias=value.mean(axis=1) - exact,
        bias_z=metrics.studentized(value.mean(axis=1), scatter / replicates, exact, np.zeros(1)),
        # A ratio of mean variances, like the true DAF. The mean of the ratios would be larger than either.
        claimed_daf=metrics.daf(claimed_basic[:, None], data["variance"].mean(axis=1)),
        true_daf=metrics.daf(basic_scatter, scatter),
        coverage=np.where(np.isnan(exact), np.nan, (np.abs(residuals) <= _Z_95).mean(axis=1)),
        claimed_stderr=np.sqrt(data["variance"].mean(axis=1)),
        true_stderr=np.sqrt(scatter),
        ceiling_daf=metrics.daf(claimed_basic, data["ceiling_variance"].mean(axis=1)),
        surrogate_terms=data.get("budget_terms", np.zeros_like(exact, int))[:, -1:]
        * (data["method"] == "surrogate"),
    )


def _honesty(table: Calibration) -> str:
    z, coverage, daf = map(
        np.ma.masked_invalid, (table.bias_z, table.coverage, np.minimum(table.true_daf, 1))
    )
    ratio = np.ma.masked_invalid(table.true_stderr) / table.claimed_stderr

    def cells(numbers: np.ndarray, form: str) -> list[str]:
        return ["–" if number is None else format(number, form) for number in numbers.tolist()]

    columns = {
        "method": [table.label(method) for method in table.method],
        "mean coverage": cells(coverage.mean(axis=0), ".3f"),
        "mean bias_z": cells(z.mean(axis=0), "+.2f"),
        "rms bias_z": cells(np.ma.sqrt((z**2).mean(axis=0)), ".2f"),
        "largest abs(bias_z)": cells(np.abs(z).max(axis=0), ".1f"),
        "tasks with true DAF < 0.8": cells((daf < 0.8).mean(axis=0), ".1%"),
        "median true error over claimed": cells(np.ma.median(ratio, axis=0), ".2f"),
    }
    rows = {method: own for method, *own in zip(table.method, *columns.values(), strict=True)}
    return summary.markdown(list(columns), summary.in_sections(rows))
