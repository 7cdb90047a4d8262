"""Writes the batches that do not exist yet, extends those that are too small, and lists those that wait.

A batch is a file under measured/ that holds circuits for a device, and later their paid shots. The batches
are not outputs of the rule, since Snakemake deletes outputs.
"""

import json
from dataclasses import replace
from pathlib import Path

from cv4q.batch.batch_data import FEWEST_INSTANCES, BatchData
from cv4q.batch.file import read_batch, write_batch
from cv4q.batch.learning import LEARNING_FORMAT, LearningData
from cv4q.batch.limits import StatedLimits
from cv4q.quantum.encoding import decode_circuit
from cv4q.quantum.learning.repetitions import provisional_noise
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.store.file import save_file
from cv4q.study.device_batches import STUDY_NOTES, missing_jobs
from cv4q.study.jobs.job import Job, log
from cv4q.study.settings import Drawing, Exporting, Learning, MissingJobs

_NEXT_STEP = (
    'Run them as "On a device" in the manual\'s page on running a study shows, and then run the study again.'
)


def run(job: Job[Exporting]) -> None:
    waiting = dict(job.settings.waiting)
    for path, learning in job.settings.learnings.items():
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        waiting[path] = missing_jobs(save_file(path, LEARNING_FORMAT, _draw_learning(learning)))
        log.info("Wrote %s.", path)
    for fields in job.settings.absent:
        settings = Drawing(**fields)
        for n_trot, path in settings.paths.items():
            if n_trot in settings.batches:
                batch_data = _extend(settings, int(n_trot))
            else:
                batch_data = _draw(settings, int(n_trot))
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            # `write_batch` refuses to replace another batch, should one have appeared meanwhile.
            waiting[path] = missing_jobs(write_batch(path, batch_data))
            log.info("Wrote %s.", path)

    paths = sorted(waiting, key=lambda path: (len(path), path))  # so that n2 comes before n10
    within_measured = [f"{path.parent.name}/{path.name}" for path in map(Path, paths)]
    job.write_file("missing_list", json.dumps(within_measured, indent=1) + "\n")
    job.write_file("missing", _page({path: waiting[path] for path in paths}))


def _page(waiting: dict[str, MissingJobs]) -> str:
    """Return the Markdown page that lists the batches that wait, which are given by their paths."""
    if not waiting:
        return "No batch is missing.\n"
    lines = [
        "These batches wait for a device's results.",
        "",
        "| batch | jobs | shots | submitted |",
        "| --- | ---: | ---: | --- |",
    ]
    for path, jobs in waiting.items():
        ids = ", ".join(f"{number}: {job_id or 'no id'}" for number, job_id in jobs["submitted"])
        submitted = ids.replace("|", "/") or "none"
        lines.append(f"| {path} | {jobs['missing']} of {jobs['total']} | {jobs['shots']:,} | {submitted} |")
    return "\n".join([*lines, "", _NEXT_STEP, ""])


def _draw_learning(settings: Learning) -> LearningData:
    circuit = decode_circuit(settings["circuit"], settings["n_trot"])
    return LearningData.draw(
        circuit,
        range(len(circuit.types)),
        provisional_noise(None).fit(circuit.types, circuit.qubits),
        settings["shots"],
        settings["seed"],
        stated=StatedLimits(),
        shot_seconds=settings["shot_seconds"],
    )


def _extend(settings: Drawing, n_trot: int) -> BatchData:
    """Return an existing batch with a further round, which has the instances that it lacks."""
    batch_data = read_batch(settings.paths[str(n_trot)])
    shortfall = settings.instances - len(batch_data.k)
    if shortfall <= 0:  # another process has extended it meanwhile
        return batch_data
    seed = settings.stream("extend", n_trot)
    fewest = batch_data.gains.fewest_instances if batch_data.gains else FEWEST_INSTANCES
    return batch_data.extended(max(shortfall, fewest), seed, shot_seconds=settings.shot_seconds)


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
        gains=settings.gains_at(n_trot),
    )
    return replace(batch_data, notes=STUDY_NOTES)
