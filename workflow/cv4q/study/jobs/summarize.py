"""The job that gathers all estimates into one table, and summarises the methods' gains."""

from cv4q.files.writing import write_csv
from cv4q.study.jobs.gathering import read_datasets, write_csv_table, write_table
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Summarizing
from cv4q.study.tables import summary
from cv4q.study.tables.estimates import (
    AMPLIFIED_COLUMNS,
    COLUMNS,
    COUNTS,
    DEPARTURE_COLUMNS,
    EXTRAPOLATION_COLUMNS,
    TERM_COLUMNS,
    gather_amplified,
    gather_departures,
    gather_estimates,
    gather_terms,
)
from cv4q.study.tables.tasks import AXES
from cv4q.study.tables.text import as_markdown


def run(job: Job[Summarizing]) -> None:
    files = list(read_datasets(job, "series"))
    estimates, terms = gather_estimates(files, job.settings), gather_terms(files)
    log.info("Gathered %d tasks × %d methods.", *estimates.value.shape)
    write_table(job, "estimates", estimates)
    columns = [*COLUMNS, *(name for name in EXTRAPOLATION_COLUMNS if name in estimates)]
    write_csv_table(job, "estimates_csv", estimates, AXES, columns, COUNTS)
    write_csv_table(job, "amplified_csv", gather_amplified(files), ["row"], AMPLIFIED_COLUMNS)
    write_csv_table(job, "terms_csv", terms, ["term"], TERM_COLUMNS)
    write_csv_table(job, "departures_csv", gather_departures(files), ["departure"], DEPARTURE_COLUMNS)

    write_csv(job.output("summary_csv"), summary.CSV_HEADER, summary.csv_rows(estimates))
    job.write_file("summary_md", as_markdown(summary.summary_page(estimates, job.settings.published)))
