"""Gathers all estimates into one table, and summarises their gains."""

from dataclasses import replace

import numpy as np

from cv4q.files.csv_output import write_csv
from cv4q.study import percentiles
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Summary
from cv4q.study.tasks import KEYS, estimates, terms


def run(job: Job[Summary]) -> None:
    settings = job.settings
    series = list(job.read_each("series"))
    table, by_term = estimates(series, settings), vars(terms(series))
    log.info("Gathered %d tasks × %d methods.", *table.value.shape)
    job.write("estimates", table.variables(), coordinates=" ".join(KEYS))
    whole = np.vectorize(lambda number: int(number) if number < 1e15 else number, otypes=[object])
    counts = {n: whole(getattr(table, n)) for n in ("instances_needed", "fewest_instances", "best_shots")}
    cells, names = replace(table, **counts), list(vars(table))
    write_csv(job.output("estimates_csv"), names, cells.rows(names))
    write_csv(job.output("terms_csv"), by_term, zip(*(own.tolist() for own in by_term.values()), strict=True))

    write_csv(job.output("summary_csv"), percentiles.CSV_HEADER, percentiles.csv_rows(table))
    parts = [
        f"{own.heading}\n\n{percentiles.markdown(own.header, own.sections)}"
        for own in percentiles.tables(table, settings.published)
    ]
    job.write_file("summary_md", "\n".join(parts) or f"{percentiles.NO_DAF} estimates.csv has the errors.\n")
