"""The job that compares the error bars that each method claims with its true scatter over the replicates."""

from cv4q.files.writing import write_csv
from cv4q.study.jobs.gathering import read_datasets, write_csv_table, write_table
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Judging
from cv4q.study.tables import summary
from cv4q.study.tables.calibration import COLUMNS, calibration_page, gather_calibration
from cv4q.study.tables.tasks import AXES
from cv4q.study.tables.text import as_markdown


def run(job: Job[Judging]) -> None:
    replicates = job.settings.replicates
    calibration = gather_calibration(read_datasets(job, "replicates"), replicates)
    log.info("Judged %d tasks × %d methods over %d replicates.", *calibration.bias.shape, replicates)
    write_table(job, "calibration", calibration)
    write_csv_table(job, "calibration_csv", calibration, AXES, COLUMNS)
    write_csv(job.output("summary_csv"), summary.CSV_HEADER, summary.csv_rows(calibration))
    job.write_file("summary_md", as_markdown(calibration_page(calibration, replicates)))
