"""Which of a batch's jobs an estimate uses: the chosen ones, or else all that are back."""

from collections.abc import Collection, Sequence

import numpy as np

from cv4q.batch.batch_data import FEWEST_INSTANCES, BatchData
from cv4q.quantum.estimation.round_data import RoundData, by_round
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.measurements import JobNumbers, named_jobs
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.sample import Sample

# What an error bar needs of a round: instances, randomizations of the calibration, and checks
_LEAST = {"instances": FEWEST_INSTANCES, "calibration circuits": 2, "checks in each basis": 2}


def jobs_in_use(
    batch_data: BatchData, back: Collection[int], chosen: Sequence[int] | None = None
) -> tuple[list[int], list[Diagnostic]]:
    """`back` are those that have results. Unless it was chosen, a round waits until enough of it is back."""
    if not back:
        raise ValueError("The batch has no results yet. Run it, and put them in with Batch.add.")
    if chosen is not None and (missing := sorted(set(chosen).difference(back))):
        raise ValueError(f"There are no results yet of {named_jobs(missing)}.")
    numbers, wanted = batch_data.job_numbers, np.unique([*back] if chosen is None else chosen)
    jobs, shortages = list[int](), list[str]()
    for number in np.unique(numbers.rounds[wanted]):
        of_round = wanted[numbers.rounds[wanted] == number].tolist()
        if shortage := _shortage(numbers, of_round):
            shortages.append(shortage)
        else:
            jobs += of_round
    if shortages and (chosen is not None or not jobs):
        raise ValueError(f"{shortages[0]} More of that round's jobs are needed.")
    if chosen is not None or len(jobs) == len(batch_data.jobs):
        return jobs, []
    waiting = [job for job in range(len(batch_data.jobs)) if job not in back]
    finding = (
        f"There are no results yet of {named_jobs(waiting)}, so this estimate has "
        f"{np.isin(numbers.of_instances, jobs).sum():,} of the batch's {len(batch_data.k):,} instances."
    )
    remedy = "Its error bar allows for that. Estimate again when the others are back."
    return jobs, [Diagnostic(DiagnosticKind.MISSING_JOBS, " ".join([finding, *shortages]), remedy)]


def stored_evidence(
    batch_data: BatchData, observables: Sequence[PauliSum], relearned: Sequence[Channel] | None = None
) -> tuple[list[RoundData], list[Diagnostic]]:
    """Of each round, from all jobs that are back."""
    (jobs, diagnostics), sample = (
        jobs_in_use(batch_data, batch_data.results),
        Sample(batch_data.noisy_circuit.qpd, batch_data.k),
    )
    return by_round(
        batch_data.noisy_circuit, sample, observables, batch_data.measurements(jobs=jobs), relearned, jobs
    ), diagnostics


def _shortage(numbers: JobNumbers, jobs: list[int]) -> str:
    for (name, least), of_runs in zip(_LEAST.items(), numbers, strict=False):
        if len(of_runs) and (count := np.isin(of_runs, jobs).sum()) < least:
            return f"With {named_jobs(jobs)} alone, a round has too few {name} for an error bar: {count}."
    return ""
