"""How the jobs that draw write their figures."""

import io

from cv4q.study import panels
from cv4q.study.figures.style import DPI, Sheet
from cv4q.study.jobs.job import Job
from cv4q.study.settings import Settings


def save(job: Job[Settings], name: str, figure: Sheet) -> None:
    """Write the outputs `{name}_png` and `{name}_pdf`. With no date, equal results give equal files."""
    for suffix, metadata in (("png", panels.metadata(figure.panels)), ("pdf", {"CreationDate": None})):
        image = io.BytesIO()
        figure.savefig(image, format=suffix, dpi=DPI, metadata=metadata)
        job.write_file(f"{name}_{suffix}", image.getvalue())
