"""The command `cv4q estimate`, which turns recorded samples into estimates with error bars.

Samples have each instance's results, and its weight or the terms that it drew from a QPD. The file of a
`cv4q.Batch` is left to `estimate_batch.py`.
"""

import argparse
import sys
import warnings
from functools import partial

import numpy as np

from cv4q.cli import estimate_batch, estimate_output
from cv4q.files.samples.read import read_samples
from cv4q.files.samples.recorded import Choices, IndexedSamples, Samples, WeightedSamples
from cv4q.statistics.estimate import estimate
from cv4q.statistics.methods import CV2, EXTRAPOLATE, METHODS
from cv4q.statistics.result import Estimate
from cv4q.statistics.weights_only import allowed_methods, estimate_from_weights

_MAX_SHIFT_BY_ROUNDING = 1 / 3  # in error bars; such a bias lowers the coverage of 95% to 94%
_NEGLIGIBLE_GAP = 1e-5  # relative, as in single precision
_ADVICE_TO_RECORD_TERMS = (
    "cv4q: note: record the term drawn at each site, and pass --qpd, to use cv2 to cv5 as well. They "
    "see which terms were drawn, not only the weight, and often give smaller error bars."
)


def add_to(subparsers: "argparse._SubParsersAction[argparse.ArgumentParser]") -> None:
    plain_methods = ", ".join(name for name, method in METHODS.items() if not method.uses_cones)
    parser = subparsers.add_parser(
        "estimate",
        help="estimate observables from samples that you already have",
        description="Estimate observables, with error bars, from the samples of a QPD.",
    )
    parser.add_argument(
        "samples",
        metavar="SAMPLES",
        help="a table (CSV, .xlsx or JSON) with a column per site, or one named weight, and a column per "
        "observable, before weighting; a NetCDF or .npz file with k, q, p and x; or a batch with its results",
    )
    parser.add_argument("--qpd", help="a table with the columns site, term, q and, optionally, p")
    parser.add_argument(
        "--observables",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="what to estimate (default: every column of numbers but shots, times, signs, errors and such)",
    )
    parser.add_argument("--sheet", metavar="NAME", help="the sheet of SAMPLES, if several could be meant")
    parser.add_argument(
        "--gamma", type=float, help="the size of the weights, for a table that has only a column of signs"
    )
    parser.add_argument(
        "--method",
        type=str.lower,
        choices=(*METHODS, EXTRAPOLATE.name),
        metavar="NAME",
        help=f"{plain_methods} (default: {CV2.name}; with weights alone, every method that they allow). "
        f"A batch also has {' and '.join(estimate_batch.DEFAULT_METHODS)}, which are its default. "
        f"A batch with gains has only {EXTRAPOLATE.name}",
    )
    parser.add_argument(
        "--terms",
        type=int,
        metavar="N",
        help=f"the size of a batch's surrogate (default: {estimate_batch.DEFAULT_TERMS}; more with gains)",
    )
    parser.add_argument(
        "--noise",
        metavar="FILE",
        help="correct a batch's estimate for this noise model of its layers, which was learned later",
    )
    parser.add_argument(
        "--boxes", metavar="FILE", help="if --noise is NoiseLearnerV3's JSON, a circuit file of its boxes"
    )
    parser.add_argument(
        "--no-correct", action="store_true", help="leave out the correction by a batch's checks or by --noise"
    )
    parser.add_argument("--raw", action="store_true", help="also give a batch's unmitigated values")
    parser.add_argument(
        "--mean-weight", type=float, metavar="MEAN", help="with weights alone, their exact mean (default: 1)"
    )
    parser.add_argument("--json", action="store_true", help="print JSON in place of a table")
    parser.add_argument("--output", metavar="FILE", help="also write the estimates to a .csv or .nc file")
    parser.set_defaults(command=run)


def run(arguments: argparse.Namespace) -> int:
    if arguments.gamma is not None and not 0 < arguments.gamma < np.inf:
        raise ValueError(f"--gamma must be a number above 0, not {arguments.gamma}.")
    if arguments.output is not None:
        inputs = arguments.samples, arguments.qpd, arguments.noise, arguments.boxes
        estimate_output.check_destination(arguments.output, inputs)
    with warnings.catch_warnings(), np.errstate(over="ignore", invalid="ignore"):
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"cv4q: warning: {message}", file=sys.stderr)
        if estimate_batch.is_batch(arguments.samples):
            estimate_batch.run(arguments)
        else:
            _run_on_samples(arguments)
    return 0


def _run_on_samples(arguments: argparse.Namespace) -> None:
    _refuse_batch_options(arguments)
    choices = Choices(arguments.observables, arguments.sheet, arguments.gamma)
    samples = read_samples(arguments.samples, arguments.qpd, choices)
    if isinstance(samples, IndexedSamples):
        if arguments.mean_weight is not None:
            raise ValueError("--mean-weight is for weights alone. A QPD fixes its own mean weight.")
        mean_weight = samples.qpd.mean_weight
    else:
        mean_weight = 1.0 if arguments.mean_weight is None else arguments.mean_weight
    try:
        results = _estimate_by_method(samples, arguments.method, mean_weight)
    except ValueError as error:
        raise ValueError(f"{arguments.samples}: {error}") from None

    if arguments.output is not None:
        settings = {
            "samples": arguments.samples,
            "qpd": arguments.qpd,
            "instances": len(samples.x),
            "mean_weight": mean_weight,
        }
        if arguments.gamma is not None:
            settings["gamma"] = arguments.gamma
        if arguments.sheet is not None:
            settings["sheet"] = arguments.sheet
        estimate_output.write(arguments.output, samples.observables, results, settings)
    as_text = estimate_output.as_json if arguments.json else estimate_output.as_table
    estimate_output.print_anywhere(as_text(samples.observables, results))
    if isinstance(samples, WeightedSamples):
        print(_ADVICE_TO_RECORD_TERMS, file=sys.stderr)


def _refuse_batch_options(arguments: argparse.Namespace) -> None:
    need_a_batch = f"need a batch's file, and {arguments.samples} is none."
    cone_methods = [name for name, method in METHODS.items() if method.uses_cones]
    if arguments.method in cone_methods or arguments.terms is not None:
        raise ValueError(f"{', '.join(cone_methods)} and --terms {need_a_batch}")
    if arguments.method == EXTRAPOLATE.name:
        raise ValueError(
            f"{EXTRAPOLATE.name} needs the file of a batch with gains, and {arguments.samples} is none."
        )
    if arguments.no_correct or arguments.raw or arguments.noise is not None or arguments.boxes is not None:
        raise ValueError(f"--raw, --noise, --boxes and --no-correct {need_a_batch}")


def _check_rounding(samples: IndexedSamples, result: Estimate) -> None:
    """Refuse an estimate that the rounding of the QPD may have moved by a notable part of its error bar."""
    shifts = samples.weight_gap * np.abs(result.value)
    for name, shift, stderr in zip(samples.observables, shifts, np.ravel(result.stderr), strict=True):
        if samples.weight_gap > _NEGLIGIBLE_GAP and shift > _MAX_SHIFT_BY_ROUNDING * stderr:
            raise ValueError(
                f"q or p is rounded so much that the weights may be {100 * samples.weight_gap:.2g}% off. "
                f"That would move {name!r} by {shift:.2g}, while its error bar is {stderr:.2g}. Write q and "
                "p with all their digits, or leave out the QPD and give each instance's exact weight."
            )


def _estimate_by_method(samples: Samples, method: str | None, mean_weight: float) -> list[Estimate]:
    """Return one estimate. Weights alone give by default one for each method that fits, the best last."""
    if isinstance(samples, IndexedSamples):
        results = [estimate(samples.qpd, samples.k, samples.x, method or CV2.name)]
        _check_rounding(samples, results[0])
    else:
        *other_methods, best_method = [method] if method else allowed_methods(samples.weights)
        apply = partial(estimate_from_weights, samples.weights, samples.x, mean_weight=mean_weight)
        best_result = apply(best_method)
        with warnings.catch_warnings(action="ignore"):  # the other methods would repeat the same warnings
            results = [*map(apply, other_methods), best_result]
    for result in results:
        has_overflowed = ~np.isfinite(result.value + result.variance + result.basic_variance)
        if has_overflowed.any():
            name = samples.observables[has_overflowed.argmax()]
            raise ValueError(f"the results of {name!r} are too large to square.")
    return results
