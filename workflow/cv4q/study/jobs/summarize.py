"""Gathers all estimates into one table, and summarises their gains."""

from dataclasses import replace

import numpy as np

from cv4q.files.writing import write_csv
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Summarizing
from cv4q.study.tables import summary
from cv4q.study.tables.estimates import KEYS, estimates, terms


def run(job: Job[Summarizing]) -> None:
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

    write_csv(job.output("summary_csv"), summary.CSV_HEADER, summary.csv_rows(table))
    parts = [
        f"{own.heading}\n\n{summary.markdown(own.header, own.sections)}"
        for own in summary.tables(table, settings.published)
    ]
    job.write_file("summary_md", "\n".join(parts) or f"{summary.NO_DAF} estimates.csv has the errors.\n")
