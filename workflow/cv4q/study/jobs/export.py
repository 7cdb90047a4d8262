"""Writes the batches that do not exist yet, extends those that are too small, and lists those that wait.

The batches are no outputs of the rule, since Snakemake deletes outputs.
"""

from dataclasses import replace
from pathlib import Path

from cv4q.batch.batch_data import FEWEST_INSTANCES, BatchData
from cv4q.batch.file import read_batch, write_batch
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
            batch_data = (
                _extended(settings, int(n_trot))
                if n_trot in settings.batches
                else _draw(settings, int(n_trot))
            )
            waiting[name] = lacks(write_batch(name, batch_data))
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


def _extended(settings: Drawing, n_trot: int) -> BatchData:
    batch_data = read_batch(settings.paths[str(n_trot)])
    if (more := settings.instances - len(batch_data.k)) <= 0:  # another process was first
        return batch_data
    seed = settings.stream("extend", n_trot)
    return batch_data.extended(max(more, FEWEST_INSTANCES), seed, shot_seconds=settings.shot_seconds)


def _draw(settings: Drawing, n_trot: int) -> BatchData:
    noisy_circuit = settings.noisy_circuit(n_trot)
    batch_data = BatchData.draw(
        noisy_circuit,
        {name: pauli_sum(terms, noisy_circuit.circuit.qubits) for name, terms in settings.sums.items()},
        settings.instances_of(noisy_circuit, n_trot),
        settings.shots,
        settings.stream("twirl", n_trot),
        bases=settings.device_bases,
        calibration=settings.readout_calibration,
        checks=settings.checks,
        shot_seconds=settings.shot_seconds,
    )
    return replace(batch_data, notes=STUDY_NOTES)
