"""The errors that the spread of a *round*, one sample of instances, cannot show, whatever the method.

A term is *lost* if it was in effect not measured, since the readout left too little of it or it leaks. And a
post-selection is biased if the number of shots that it keeps depends on the insertions.
"""

from collections.abc import Sequence

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.estimation.fitting import handle_leaks, is_whole_weight_useful
from cv4q.quantum.estimation.round_data import RoundData, once_per_round
from cv4q.quantum.shots.means import selection_is_biased
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.fits import ErrorSource, SharedErrors
from cv4q.statistics.methods import Method
from cv4q.statistics.term_means import LOST_ERROR

# Each of these may have one cause in all terms, so the terms' errors add up in a sum as they are.
_LOST = ErrorSource("lost terms", persists=True, is_of_each_term=True)
_SELECTION = ErrorSource("biased selection", persists=True, is_of_each_term=True)


def unseen_errors(rounds: Sequence[RoundData], method: Method) -> list[list[SharedErrors]]:
    """Return the unseen errors of a method's fits, [round][observable].

    All have the same sources, so that their fits can be combined: one that any has, the others get as zeros.
    """
    sizes = [
        [_error_sizes(round_data, number, method) for number in range(len(round_data.means))]
        for round_data in rounds
    ]
    sources = dict.fromkeys(source for in_round in sizes for by_source in in_round for source in by_source)
    errors: list[list[SharedErrors]] = []
    for round_data, round_sizes in zip(rounds, sizes, strict=True):
        errors.append([])
        for means, by_source in zip(round_data.means, round_sizes, strict=True):
            zeros = np.zeros(len(means.terms))
            errors[-1].append({source: by_source.get(source, zeros)[:, None] for source in sources})
    return errors


def _error_sizes(round_data: RoundData, number: int, method: Method) -> dict[ErrorSource, Floats]:
    """Return the errors of one observable's terms, each [term], by their source."""
    means = round_data.means[number]
    if method.needs_circuit:  # a cone method may also lose the terms that leak
        means, _ = handle_leaks(round_data, number)
    sizes = means.resolution.sizes if means.resolution else np.ones(len(means.terms))
    errors = {}
    if means.is_lost is not None:
        errors[_LOST] = np.where(means.is_lost, LOST_ERROR * sizes, 0)
    if (
        means.kept is not None
        and round_data.measurements
        and _is_selection_biased(round_data, round_data.measurements[number])
    ):
        # The weights average 1, and the kept shots' weights do not. A term's results are off by as much.
        shortfalls = np.ones(len(sizes))
        if is_whole_weight_useful(round_data):
            shortfalls = np.abs((means.kept - 1) @ round_data.sample.w) / round_data.instances
        errors[_SELECTION] = shortfalls * sizes
    return errors


@once_per_round
def _is_selection_biased(round_data: RoundData, measured: Measurements) -> bool:
    return selection_is_biased(round_data.sample, measured)
