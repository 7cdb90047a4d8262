"""Compares what each method claims with how it really scatters over the replicates."""

import math

import numpy as np
import xarray as xr

from cv4q.files.writing import write_csv
from cv4q.study.jobs.gathering import read_datasets, write_csv_table, write_table
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Judging
from cv4q.study.tables import summary
from cv4q.study.tables.calibration import COLUMNS, gather_calibration
from cv4q.study.tables.tasks import AXES, label, methods_of


def run(job: Job[Judging]) -> None:
    replicates = job.settings.replicates
    calibration = gather_calibration(read_datasets(job, "replicates"), replicates)
    log.info("Judged %d tasks × %d methods over %d replicates.", *calibration.bias.shape, replicates)
    write_table(job, "calibration", calibration)
    write_csv_table(job, "calibration_csv", calibration, AXES, COLUMNS)

    write_csv(job.output("summary_csv"), summary.CSV_HEADER, summary.csv_rows(calibration))
    gains = summary.gains(calibration, {})
    gains = gains._replace(heading=f"{gains.heading}, from {replicates} replicates")
    text = summary.markdown(gains) if gains.sections else f"{summary.NO_DAF}\n"
    job.write_file("summary_md", f"{text}\n{summary.markdown(_honesty(calibration))}")


def _honesty(calibration: xr.Dataset) -> summary.Summary:
    """Each figure is over the tasks for which it is finite."""
    z, ratio = calibration.bias_z, calibration.true_stderr / calibration.claimed_stderr
    z, ratio = z.where(np.isfinite(z)), ratio.where(np.isfinite(ratio))
    loses = (calibration.true_daf < 0.8).where(calibration.true_daf.notnull())

    def cells(numbers: xr.DataArray, form: str) -> list[str]:
        return ["–" if math.isnan(number) else format(number, form) for number in numbers.values]

    methods = methods_of(calibration)
    columns = {
        "method": [label(calibration, method) for method in methods],
        "mean coverage": cells(calibration.coverage.mean("task"), ".3f"),
        "mean bias_z": cells(z.mean("task"), "+.2f"),
        "rms bias_z": cells((z**2).mean("task") ** 0.5, ".2f"),
        "largest abs(bias_z)": cells(abs(z).max("task"), ".1f"),
        "tasks with true DAF < 0.8": cells(loses.mean("task"), ".1%"),
        "median true error over claimed": cells(ratio.median("task"), ".2f"),
    }
    rows = {method: row for method, *row in zip(methods, *columns.values(), strict=True)}
    return summary.Summary("How far each method can be trusted", list(columns), summary.in_sections(rows))
