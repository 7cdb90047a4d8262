"""Gathers all estimates into one table, and summarises their gains."""

import numpy as np

from cv4q.files.csv_output import write_csv
from cv4q.study import percentiles
from cv4q.study.jobs.job import Job, log
from cv4q.study.tasks import KEYS, as_rows, as_variables, task_table


def run(job: Job) -> None:
    settings = job.settings
    table = task_table(job.read_each("series"), settings["precision"])
    log.info("Gathered %d tasks × %d methods.", *table["value"].shape)
    job.write("estimates", as_variables(table), coordinates=" ".join(KEYS))
    whole = np.vectorize(lambda number: int(number) if number < 1e15 else number, otypes=[object])
    cells = table | {"instances_needed": whole(table["instances_needed"])}
    write_csv(job.output("estimates_csv"), list(cells), as_rows(cells, list(cells)))

    summary = percentiles.by_method(table["method"], table["daf"], table["ceiling_daf"])
    write_csv(job.output("summary_csv"), percentiles.CSV_HEADER, percentiles.csv_rows(summary))
    title = f"Percentiles of the claimed DAF (and SORP) over {len(table['exact'])} tasks\n\n"
    job.write_file("summary_md", title + percentiles.markdown(*percentiles.readable(summary, settings)))
