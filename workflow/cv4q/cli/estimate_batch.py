"""`cv4q estimate` for a batch's file, which holds its circuit, its noise and its observables."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cv4q.cli import estimate_output
from cv4q.statistics.diagnostics import warn
from cv4q.statistics.result import Estimate, terms_by_observable

if TYPE_CHECKING:
    from cv4q.batch.batch_data import BatchData
    from cv4q.quantum.noise.model import Channel

# No DAF: the basic estimate of a wide circuit means nothing.
NUMBERS = ("value", "stderr", "bias_bound", "noise_shift")
_OF_CORRECTION = ("correction", "correction_stderr")
_RAW = ("raw", "raw_stderr")
TERMS = 256


def is_batch(path: str) -> bool:
    """A pipe is left unread."""
    try:
        if not Path(path).is_file():
            return False
        with Path(path).open("rb") as file:
            if file.read(4) != b"\x89HDF":
                return False
    except OSError:  # the reader of samples reports it
        return False
    from cv4q.files.netcdf import BATCH_KIND, open_netcdf

    with open_netcdf(path) as dataset:
        return str(getattr(dataset, "cv4q_kind", "")) == BATCH_KIND


def run(arguments: argparse.Namespace) -> None:
    from cv4q.batch.file import read_batch
    from cv4q.batch.jobs_in_use import stored_evidence
    from cv4q.quantum.estimation.combined_fit import combine_rounds

    for option in ("qpd", "sheet", "gamma", "mean_weight"):
        if getattr(arguments, option) is not None:
            raise ValueError(f"--{option.replace('_', '-')} is not for a batch, which holds its own QPD.")
    batch_data = read_batch(arguments.samples)
    relearned, correct = _relearned(batch_data, arguments.noise, arguments.boxes), not arguments.no_correct
    names = list(dict.fromkeys(arguments.observables or batch_data.observables))
    terms = TERMS if arguments.terms is None else arguments.terms
    try:
        for name in (name for name in names if name not in batch_data.observables):
            raise ValueError(f"there is no observable {name!r}, only {list(batch_data.observables)!r:.300}.")
        rounds, diagnostics = stored_evidence(
            batch_data, [batch_data.observables[name] for name in names], relearned
        )
        results = []
        for method in [arguments.method] if arguments.method else ["lightcone", "surrogate"]:
            combined_fit = combine_rounds(rounds, method, terms, correct=correct)
            warn(diagnostics + combined_fit.diagnostics, stacklevel=1)
            results.append(combined_fit.with_raw_values)
    except ValueError as error:
        raise ValueError(f"{arguments.samples}: {error}") from None

    instances = results[0].instances
    checks = sum(max(part.measurements[0].check_counts, default=0) for part in rounds)
    is_correctable = bool(batch_data.checks) or relearned is not None
    numbers = NUMBERS + _OF_CORRECTION * is_correctable + _RAW * arguments.raw
    if arguments.output is not None:
        settings = {"samples": arguments.samples, "batch": batch_data.identity, "instances": instances}
        if is_correctable:
            settings |= {"checks": checks, "noise": arguments.noise, "correct": correct}
        estimate_output.write(arguments.output, names, results, settings | {"terms": terms}, numbers)
    readout = "corrected" if batch_data.calibration else "not corrected"
    summary = f"{instances:,} instances; readout errors are {readout}; ± is one standard error."
    notes = [summary, _on_the_correction(checks, arguments.noise, correct=correct)]
    text = (
        estimate_output.as_json(names, results, numbers)
        if arguments.json
        else _table(names, results, notes, arguments.raw)
    )
    estimate_output.print_anywhere(text)


def _relearned(batch_data: "BatchData", path: str | None, boxes: str | None) -> "list[Channel] | None":
    """Most files do not say on which side of its layer the noise acts, so it is the batch's side."""
    if path is None:
        if boxes is not None:
            raise ValueError("--boxes goes with --noise, whose maps were learned for them.")
        return None
    from cv4q.files.noise import read_noise
    from cv4q.quantum.layering.fit import fitted_noise

    is_after = boxes is None and any(channel.after for channel in batch_data.noisy_circuit.channels)
    try:
        noise = read_noise(path, when="after" if is_after else None, boxes=boxes)
    except ValueError as error:
        raise ValueError(str(error).replace("with boxes=", "with --boxes")) from None
    try:
        return fitted_noise(noise, batch_data.noisy_circuit.circuit)
    except ValueError as error:
        raise ValueError(f"{path} does not fit the batch's layers. {error}") from None


def _on_the_correction(checks: int, noise: str | None, *, correct: bool) -> str:
    trust = "The error bars hold only if the device kept to"
    if not (correct and (checks or noise)):
        cause = "The correction was left out." if checks or noise else "The batch has no checks."
        return f"{cause} {trust} its noise model."
    if not checks:
        return f"The values are corrected for the noise in {noise}. {trust} that."
    start = f", starting from the noise in {noise}" * bool(noise)
    return f"The values are corrected by {checks:,} checks in each basis{start}; ± allows for that."


def _table(names: Sequence[str], results: Sequence[Estimate], summary: Sequence[str], with_raw: bool) -> str:
    from tabulate import tabulate

    lines, rows = [str(result).splitlines() for result in results], []
    for column, name in enumerate(names):
        rows += [(name, result.method, texts[column]) for result, texts in zip(results, lines, strict=True)]
        if with_raw:
            raw = (np.ravel(getattr(results[0], field))[column] for field in _RAW)
            rows.append((name, "raw", estimate_output.with_error(*raw)))
    notes = list(summary)
    for result in (result for result in results if result.method == "surrogate"):
        whole = np.array([term.fully_simulated for terms in terms_by_observable(result) for term in terms])
        if whole.any():
            notes.append(
                f"For {whole.sum()} of {whole.size} terms the surrogate is a full classical simulation."
            )
    return "\n".join(
        [tabulate(rows, ("observable", "method", "estimate"), disable_numparse=True), "", *notes]
    )
