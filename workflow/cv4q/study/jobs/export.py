"""Writes the batches that do not exist yet, extends those that are too small, and lists those that wait.

The batches are no outputs of the rule, since Snakemake deletes outputs.
"""

from dataclasses import replace
from pathlib import Path

from cv4q.batch.file import read_batch, write_batch
from cv4q.batch.record import FEWEST_INSTANCES, Record
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.study.device_batches import STUDY_NOTES, lacks
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Drawing, Exporting

_TO_DO = (
    'Run them as "On a device" in the manual\'s page on running a study shows, and then run the study again.'
)


def run(job: Job[Exporting]) -> None:
    waiting = dict(job.settings.waiting)
    for settings in (Drawing(**fields) for fields in job.settings.absent):
        for n_trot, name in settings.paths.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            # It refuses to replace another batch, should one have appeared meanwhile.
            record = (
                _extended(settings, int(n_trot))
                if n_trot in settings.batches
                else _draw(settings, int(n_trot))
            )
            waiting[name] = lacks(write_batch(name, record))
            log.info("Wrote %s.", name)
    if not waiting:
        job.write_file("missing", "No batch is missing.\n")
        return
    lines = [
        "These batches wait for a device's results.",
        "",
        "| batch | jobs | shots | submitted |",
        "| --- | ---: | ---: | --- |",
    ]
    lines += [f"| {name} | {waiting[name]} |" for name in sorted(waiting, key=lambda n: (len(n), n))]
    job.write_file("missing", "\n".join([*lines, "", _TO_DO, ""]))


def _extended(settings: Drawing, n_trot: int) -> Record:
    record = read_batch(settings.paths[str(n_trot)])
    if (more := settings.instances - len(record.k)) <= 0:  # another process was first
        return record
    seed = settings.stream("extend", n_trot)
    return record.extended(max(more, FEWEST_INSTANCES), seed, shot_seconds=settings.shot_seconds)


def _draw(settings: Drawing, n_trot: int) -> Record:
    core = settings.core(n_trot)
    record = Record.draw(
        core,
        {name: pauli_sum(terms, core.circuit.qubits) for name, terms in settings.sums.items()},
        settings.instances_of(core, n_trot),
        settings.shots,
        settings.stream("twirl", n_trot),
        bases=settings.device_bases,
        calibration=settings.readout_calibration,
        checks=settings.checks,
        shot_seconds=settings.shot_seconds,
    )
    return replace(record, notes=STUDY_NOTES)
