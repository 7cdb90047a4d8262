"""Runs `cv4q estimate` on the file of a `cv4q.Batch`, which holds its circuit, noise, observables and shots.

An estimate is corrected if the device's noise is known to differ from the batch's model: from the batch's
checks, which are Clifford circuits with known results, or from a model that was learned later (--noise).
A batch with noise gains is extrapolated to zero noise, and any other is PEC's.
"""

import argparse
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from cv4q.cli import estimate_output
from cv4q.formatting import number_format, value_with_error
from cv4q.opening import is_netcdf
from cv4q.statistics.diagnostics import warn
from cv4q.statistics.methods import EXTRAPOLATE, LIGHTCONE, SURROGATE
from cv4q.statistics.result import Estimate, terms_by_observable

if TYPE_CHECKING:
    from cv4q.batch.batch_data import BatchData
    from cv4q.quantum.noise.model import Channel

DEFAULT_METHODS = (LIGHTCONE.name, SURROGATE.name)
DEFAULT_TERMS = 256
# The output has these fields of an `Estimate`, and no DAF: a wide circuit's basic estimate means nothing.
_PEC_FIELDS = ("value", "stderr", "bias_bound", "noise_shift")
_EXTRAPOLATION_FIELDS = ("value", "stderr", "classical", "extrapolation_stderr")
_CORRECTION_FIELDS = ("correction", "correction_stderr")
_RAW_FIELDS = ("raw", "raw_stderr")


def is_batch(path: str) -> bool:
    if not is_netcdf(path):
        return False
    from cv4q.files.netcdf import BATCH_KIND, open_netcdf

    with open_netcdf(path) as dataset:
        return str(getattr(dataset, "cv4q_kind", "")) == BATCH_KIND


def run(arguments: argparse.Namespace) -> None:
    from cv4q.batch.estimating import fit_batch
    from cv4q.batch.file import read_batch
    from cv4q.batch.jobs_in_use import jobs_in_use

    for option in ("qpd", "sheet", "gamma", "mean_weight"):
        if getattr(arguments, option) is not None:
            raise ValueError(f"--{option.replace('_', '-')} is not for a batch, which holds its own QPD.")
    batch_data = read_batch(arguments.samples)
    relearned = _read_relearned_noise(batch_data, arguments.noise, arguments.boxes)
    correct = not arguments.no_correct
    names = list(dict.fromkeys(arguments.observables or batch_data.observables))
    gains = batch_data.gains
    if gains:
        terms = arguments.terms  # its default depends on each term's light cone
        methods = [arguments.method or EXTRAPOLATE.name]
    else:
        terms = DEFAULT_TERMS if arguments.terms is None else arguments.terms
        methods = [arguments.method] if arguments.method else list(DEFAULT_METHODS)
    try:
        for name in names:
            if name not in batch_data.observables:
                stored_names = list(batch_data.observables)
                raise ValueError(f"there is no observable {name!r}, only {stored_names!r:.300}.")
        observables = [batch_data.observables[name] for name in names]
        jobs, diagnostics = jobs_in_use(batch_data, batch_data.results)
        measurements = batch_data.measurements(jobs=jobs)
        results = []
        for method in methods:
            fit = fit_batch(
                batch_data,
                observables,
                measurements,
                jobs,
                method,
                terms,
                relearned=relearned,
                correct=correct,
            )
            warn(diagnostics + fit.diagnostics, stacklevel=1)
            results.append(fit.for_user(names, several=True))
    except ValueError as error:
        raise ValueError(f"{arguments.samples}: {error}") from None

    instances = results[0].instances
    checks = sum(max(part.check_counts, default=0) for _, part in measurements.rounds(jobs))
    is_correctable = bool(batch_data.checks) or relearned is not None
    fields = list(_EXTRAPOLATION_FIELDS if gains else _PEC_FIELDS)
    if is_correctable:
        fields += _CORRECTION_FIELDS
    if arguments.raw:
        fields += _RAW_FIELDS
    if batch_data.ledger.is_simulated:
        fields.append("simulated")
    if arguments.output is not None:
        settings = {"samples": arguments.samples, "batch": batch_data.identity, "instances": instances}
        if gains:
            settings["gains"] = list(gains.values)
        if is_correctable:
            settings |= {"checks": checks, "noise": arguments.noise, "correct": correct}
        estimate_output.write(arguments.output, names, results, settings | {"terms": terms}, fields)
    if arguments.json:
        estimate_output.print_anywhere(estimate_output.as_json(names, results, fields))
        return
    readout = "corrected" if batch_data.calibration else "not corrected"
    summary = f"{instances:,} instances; readout errors are {readout}; ± is one standard error."
    notes = [summary, _describe_correction(checks, arguments.noise, correct=correct)]
    if batch_data.ledger.is_simulated:
        notes.append("The shots are simulated by cv4q.Simulator, and are no device's.")
    if gains:
        table = _extrapolation_table(names, results[0], with_raw=arguments.raw)
        notes += [
            f"The values are extrapolated from the gains {gains}; classical is the surrogate alone.",
            "extrapolation_stderr is the part of ± that more shots would not remove. It rests on a prior.",
        ]
    else:
        table = _pec_table(names, results, with_raw=arguments.raw)
    estimate_output.print_anywhere("\n".join([table, "", *notes, *_full_simulation_notes(results)]))


def _read_relearned_noise(
    batch_data: "BatchData", path: str | None, boxes: str | None
) -> "list[Channel] | None":
    """Return the channel of each of the batch's layers in the file of --noise, if that was given.

    Most files do not say on which side of its layer the noise acts, so it is taken to be the batch's side.
    """
    if path is None:
        if boxes is not None:
            raise ValueError("--boxes goes with --noise, whose maps were learned for them.")
        return None
    from cv4q.files.noise import read_noise
    from cv4q.quantum.layering.fit import channels_for_circuit

    is_after = boxes is None and any(channel.after for channel in batch_data.noisy_circuit.channels)
    try:
        noise = read_noise(path, when="after" if is_after else None, boxes=boxes)
    except ValueError as error:
        raise ValueError(str(error).replace("with boxes=", "with --boxes")) from None
    try:
        return channels_for_circuit(noise, batch_data.noisy_circuit.circuit)
    except ValueError as error:
        raise ValueError(f"{path} does not fit the batch's layers. {error}") from None


def _describe_correction(checks: int, noise: str | None, *, correct: bool) -> str:
    caveat = "The error bars hold only if the device kept to"
    if not (correct and (checks or noise)):
        cause = "The correction was left out." if checks or noise else "The batch has no checks."
        return f"{cause} {caveat} its noise model."
    if not checks:
        return f"The values are corrected for the noise in {noise}. {caveat} that."
    start = f", starting from the noise in {noise}" if noise else ""
    return f"The values are corrected by {checks:,} checks in each basis{start}; ± allows for that."


def _pec_table(names: Sequence[str], results: Sequence[Estimate], *, with_raw: bool) -> str:
    from tabulate import tabulate

    texts = [str(result).splitlines() for result in results]  # [method][observable]
    rows = []
    for position, name in enumerate(names):
        for result, lines in zip(results, texts, strict=True):
            rows.append((name, result.method, lines[position]))
        if with_raw:
            raw, raw_stderr = (np.ravel(getattr(results[0], field))[position] for field in _RAW_FIELDS)
            rows.append((name, "raw", value_with_error(raw, raw_stderr)))
    return tabulate(rows, ("observable", "method", "estimate"), disable_numparse=True)


def _extrapolation_table(names: Sequence[str], result: Estimate, *, with_raw: bool) -> str:
    from tabulate import tabulate

    def rounded_like_the_values(numbers: ArrayLike) -> list[str]:
        pairs = zip(np.ravel(numbers), np.ravel(result.stderr), strict=True)
        return [format(number, number_format(stderr) or ".12g") for number, stderr in pairs]

    columns = {
        "observable": list(names),
        "method": [result.method] * len(names),
        "estimate": list(map(value_with_error, np.ravel(result.value), np.ravel(result.stderr))),
        "classical": rounded_like_the_values(result.classical),
        "extrapolation_stderr": rounded_like_the_values(result.extrapolation_stderr),
    }
    if np.any(result.correction):
        columns["before the correction"] = rounded_like_the_values(result.value - result.correction)
    if with_raw:
        columns["raw"] = list(map(value_with_error, np.ravel(result.raw), np.ravel(result.raw_stderr)))
    return tabulate(columns, "keys", disable_numparse=True)


def _full_simulation_notes(results: Sequence[Estimate]) -> list[str]:
    """Return a sentence for each method whose surrogate dropped nothing of some terms."""
    notes = []
    for result in results:
        if result.method in (SURROGATE.name, EXTRAPOLATE.name):
            terms = [term for observable in terms_by_observable(result) for term in observable]
            if simulated := sum(term.fully_simulated for term in terms):
                notes.append(
                    f"For {simulated} of {len(terms)} terms the surrogate is a full classical simulation."
                )
    return notes
