"""How far an error in the noise model moves a mitigated value, as the surrogate's models see it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.surrogate.propagation import Propagation

DRIFT = 0.1


class RateErrors(NamedTuple):
    """A learned number's error is the same at all the sites that have it, and independent of the others'."""

    sources: Integers  # [site] its learned number
    sizes: Floats  # [site] that number's standard error


def rate_errors(channels: Sequence[Channel], layer_types: Sequence[int]) -> RateErrors | None:
    """None unless the learner gave errors for every type of layer."""
    if not layer_types or any(channel.errors is None for channel in channels):
        return None
    sources, count = [], 0
    for channel in channels:
        is_new = np.diff([channel.rates, channel.errors or ()], prepend=-1).any(axis=0)
        sources.append(count + is_new.cumsum())
        count += len(channel.rates)
    sizes = np.concatenate([channels[number].errors or () for number in layer_types])
    return RateErrors(np.concatenate([sources[number] for number in layer_types]), sizes)


def noise_shift(models: Sequence[Propagation], errors: RateErrors | None) -> float:
    """The standard deviation under the learner's errors, or else the shift if all rates are 10% off."""
    if errors is None:
        return abs(math.fsum((model.mean(DRIFT) - model.mean(-DRIFT)).sum() for model in models)) / 2
    slopes = np.zeros(len(errors.sizes))
    for model in models:
        slopes[model.cone.site_numbers] += model.slopes().sum(axis=0)
    return float(np.linalg.norm(np.bincount(errors.sources, slopes * errors.sizes)))
