"""Gathers all estimates into one table, and summarises their gains."""

from dataclasses import replace

import numpy as np

from cv4q.files.csv_output import write_csv
from cv4q.study import percentiles
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Summary
from cv4q.study.tasks import KEYS, estimates


def run(job: Job[Summary]) -> None:
    settings = job.settings
    table = estimates(job.read_each("series"), settings.precision)
    log.info("Gathered %d tasks × %d methods.", *table.value.shape)
    job.write("estimates", table.variables(), coordinates=" ".join(KEYS))
    whole = np.vectorize(lambda number: int(number) if number < 1e15 else number, otypes=[object])
    cells, names = replace(table, instances_needed=whole(table.instances_needed)), list(vars(table))
    write_csv(job.output("estimates_csv"), names, cells.rows(names))

    write_csv(job.output("summary_csv"), percentiles.CSV_HEADER, percentiles.csv_rows(table))
    gains = percentiles.markdown(*percentiles.readable(table, settings.published))
    job.write_file("summary_md", f"{percentiles.heading(table)}\n\n{gains}")
