"""Decides which of a batch's jobs an estimate uses: the chosen ones, or else all that are back.

A batch's jobs come in rounds, each with its own checks and calibration. A round is estimated on its own, so
enough of it must be there for an error bar.
"""

from collections.abc import Collection, Sequence

import numpy as np

from cv4q.batch.batch_data import FEWEST_INSTANCES, BatchData
from cv4q.quantum.extrapolation.gains import FEWEST_AT_A_GAIN
from cv4q.quantum.shots.measurements import named_jobs
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind


def jobs_in_use(
    batch_data: BatchData, back: Collection[int], chosen: Sequence[int] | None = None
) -> tuple[list[int], list[Diagnostic]]:
    """Return the jobs to use, and a diagnostic if some are left out that the user did not leave out.

    Args:
        back: The jobs that have results.
        chosen: The user's choice, which must suffice. Without one, a round of which too little is back waits.
    """
    if not back:
        raise ValueError("The batch has no results yet. Run it, and put them in with Batch.add.")
    wanted = sorted(set(back if chosen is None else chosen))
    missing = [job for job in wanted if job not in back]
    if missing:
        raise ValueError(f"There are no results yet of {named_jobs(missing)}.")

    job_numbers = batch_data.job_numbers
    jobs_by_round: dict[int, list[int]] = {}
    for job in wanted:
        jobs_by_round.setdefault(job_numbers.rounds[job], []).append(job)
    jobs, shortages = [], []
    for round_jobs in jobs_by_round.values():
        shortage = _shortage(batch_data, round_jobs)
        if shortage:
            shortages.append(shortage)
        else:
            jobs += round_jobs
    if shortages and (chosen is not None or not jobs):
        raise ValueError(f"{shortages[0]} More of that round's jobs are needed.")
    if chosen is not None or len(jobs) == batch_data.job_count:
        return jobs, []

    waiting = [job for job in range(batch_data.job_count) if job not in back]
    finding = (
        f"There are no results yet of {named_jobs(waiting)}, so this estimate has "
        f"{np.isin(job_numbers.of_instances, jobs).sum():,} of the batch's {len(batch_data.k):,} instances."
    )
    remedy = "Its error bar allows for that. Estimate again when the others are back."
    return jobs, [Diagnostic(DiagnosticKind.MISSING_JOBS, " ".join([finding, *shortages]), remedy)]


def _shortage(batch_data: BatchData, jobs: list[int]) -> str:
    """Return a sentence on what these jobs of one round lack for an error bar, or nothing if they suffice."""
    job_numbers = batch_data.job_numbers
    needs = [
        ("instances", FEWEST_INSTANCES, job_numbers.of_instances),
        ("calibration circuits", 2, job_numbers.of_calibration),
        ("checks in each basis", 2, job_numbers.of_checks),
    ]
    for number, gain in enumerate(batch_data.gains.values if batch_data.gains else ()):
        at_gain = job_numbers.of_instances[batch_data.gain_numbers == number]
        needs.append((f"instances at the gain {gain:g}", FEWEST_AT_A_GAIN, at_gain))
    for name, fewest, job_of_each in needs:
        count = np.isin(job_of_each, jobs).sum()
        if len(job_of_each) and count < fewest:  # a batch may do without a calibration or checks
            return f"With {named_jobs(jobs)} alone, a round has too few {name} for an error bar: {count}."
    return ""
