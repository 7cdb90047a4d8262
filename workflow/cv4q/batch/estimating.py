"""Estimates from a batch's shots: by a method of PEC, or by extrapolation if the batch has noise gains."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from cv4q.arrays import Seed
from cv4q.batch.batch_data import BatchData
from cv4q.quantum.estimation.combined_fit import CombinedFit, combine_rounds
from cv4q.quantum.estimation.round_data import by_round
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noisy_circuit import PEC_TERMS
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.estimate import MethodLike
from cv4q.statistics.methods import EXTRAPOLATE, SURROGATE
from cv4q.statistics.sample import Sample

if TYPE_CHECKING:
    from cv4q.quantum.extrapolation.estimate import Extrapolation


def fit_batch(
    batch_data: BatchData,
    observables: Sequence[PauliSum],
    measurements: Measurements,
    jobs: Sequence[int],
    method: MethodLike | None = None,
    terms: int | None = None,
    *,
    relearned: Sequence[Channel] | None = None,
    correct: bool = True,
    seed: Seed = 0,
) -> "CombinedFit | Extrapolation":
    """Fit the observables to the shots of these jobs. The other arguments are as for `Batch.estimate`."""
    noisy_circuit, gains = batch_data.noisy_circuit, batch_data.gains
    asks_to_extrapolate = isinstance(method, str) and method == EXTRAPOLATE.name
    if gains is None:
        if asks_to_extrapolate:
            raise ValueError("This batch has PEC's instances. To extrapolate, make one with gains=(1, 2).")
        sample = Sample(noisy_circuit.qpd, batch_data.k, seed)
        rounds = by_round(noisy_circuit, sample, observables, measurements, relearned, jobs)
        method = SURROGATE if method is None else method
        return combine_rounds(rounds, method, PEC_TERMS if terms is None else terms, correct=correct)

    if method is not None and not asks_to_extrapolate:
        raise ValueError(
            f"This batch amplifies the noise by the gains {gains}, so its only method is "
            f"{EXTRAPOLATE.name!r}, not {method!r:.60}. For PEC, make a batch without gains."
        )
    from cv4q.quantum.extrapolation.estimate import Extrapolation, split_into_rounds

    gain_rounds = split_into_rounds(batch_data.k, batch_data.gain_numbers, measurements, jobs)
    return Extrapolation(
        noisy_circuit, gains, gain_rounds, observables, terms, relearned=relearned, correct=correct
    )
