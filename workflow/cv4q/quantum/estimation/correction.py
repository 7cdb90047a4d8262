"""Corrects a round's fits for a device that left its noise model, as checks or a later noise model show.

A *round* is one sample of instances with its results.

`quantum/checks/correction.py` gives each term a *divisor* and an *offset*. The method is applied again to the
results divided by the divisors, and the offsets are added. So every method can be corrected.

The checks' code needs SciPy, and is imported only by a round that has something to correct.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cv4q.quantum.estimation.fitting import basic_fits, cone_fits, fit_round
from cv4q.quantum.estimation.round_data import RoundData, once_per_round
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.fits import Fit
from cv4q.statistics.methods import LIGHTCONE, Method
from cv4q.statistics.result import Departure

if TYPE_CHECKING:
    from cv4q.quantum.checks.correction import Offsets, TermCorrections

_DEFAULT_BUDGET = 256  # of the correction's surrogate, if the caller gives none


def check_relearned(relearned: Sequence[Channel] | None, *, has_checks: bool) -> None:
    """Refuse a later noise model that is too rough to correct by."""
    if not has_checks and any(channel.is_rough for channel in relearned or ()):
        raise ValueError(
            "The later noise model is from Noise.from_backend, which is too rough to correct by: without "
            "checks the value would be biased, and the error bar would not show it. Give a noise model "
            "that was learned, or estimate without one."
        )


def has_correction(round_data: RoundData) -> bool:
    return bool(_term_corrections(round_data))


def correct_fits(
    round_data: RoundData, method: Method, terms: int, fits: Sequence[Fit]
) -> tuple[list[Fit], list[Fit] | None]:
    """Return a method's `fits` of the round with the correction, and then the corrected basic fits.

    There are no basic fits if the whole weight would overflow. `terms` is the surrogate's budget.
    """
    # The offsets' errors need each term's value, if only roughly, and only a cone method estimates that.
    term_method = method if method.needs_circuit else LIGHTCONE
    budget = round_data.known_circuit.budget(terms or _DEFAULT_BUDGET)
    offsets = _offsets(round_data, term_method, budget)
    corrections = _term_corrections(round_data)

    def apply_corrections(plain_fits: Sequence[Fit], divided_fits: Sequence[Fit]) -> list[Fit]:
        corrected_fits = list(plain_fits)
        for number, correction in corrections.items():
            corrected_fits[number] = correction.apply(
                plain_fits[number], divided_fits[number], offsets[number]
            )
        return corrected_fits

    divided_round = _divided_round(round_data)
    plain_basic, divided_basic = basic_fits(round_data), basic_fits(divided_round)
    corrected_basic = apply_corrections(plain_basic, divided_basic) if plain_basic and divided_basic else None
    return apply_corrections(fits, fit_round(divided_round, method, terms)), corrected_basic


def round_departures(round_data: RoundData) -> tuple[Departure, ...]:
    """Return how far each qubit's noise was from the model's, as the first corrected observable finds it."""
    corrections = list(_term_corrections(round_data).values())
    return corrections[0].device.departures if corrections else ()


@once_per_round
def _term_corrections(round_data: RoundData) -> "dict[int, TermCorrections]":
    """Return the corrections by the observables' numbers.

    A sum of Paulis has one if its measurements have checks, or if the noise was learned again.
    """
    relearned = round_data.relearned
    to_correct: dict[int, tuple[PauliSum, Measurements]] = {}
    for number, measured in enumerate(round_data.measurements):
        observable = round_data.observables[number]
        if not (isinstance(observable, PauliSum) and observable.varying):
            continue
        if measured.checks or relearned is not None:
            to_correct[number] = observable, measured

    check_relearned(relearned, has_checks=all(measured.checks for _, measured in to_correct.values()))
    if round_data.noisy_circuit is None or not to_correct:
        return {}

    from cv4q.quantum.checks.correction import build_corrections

    corrections = build_corrections(list(to_correct.values()), round_data.noisy_circuit.responses(relearned))
    return dict(zip(to_correct, corrections, strict=True))


@once_per_round
def _offsets(round_data: RoundData, term_method: Method, budget: int) -> "dict[int, Offsets]":
    """Return the offsets by the observables' numbers, with errors for the terms' values by `term_method`."""
    from cv4q.quantum.checks.correction import compute_offsets

    corrections = _term_corrections(round_data)
    fits = cone_fits(round_data, term_method, budget)
    term_fits = [fits[number].terms for number in corrections]
    term_values = [terms.values for terms in term_fits if terms]  # a cone method's fits all have terms
    offsets = compute_offsets(list(corrections.values()), term_values, budget)
    return dict(zip(corrections, offsets, strict=True))


@once_per_round
def _divided_round(round_data: RoundData) -> RoundData:
    """Return the round with each term's results divided by its divisor, for the methods to fit again.

    It has no measurements, and so no correction of its own. Its terms leak if the undivided ones do.
    """
    means = list(round_data.means)
    for number, correction in _term_corrections(round_data).items():
        means[number] = means[number].divided_by(correction.divisors)
    return RoundData(
        round_data.noisy_circuit,
        round_data.sample,
        round_data.observables,
        means,
        leak_test=round_data.leak_test,
    )
