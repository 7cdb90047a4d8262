"""The *noise shift*: how far an error in the noise model would move a mitigated value.

It comes from the surrogate, the classical model of the circuit. A *site* is one noise generator in one layer.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.surrogate.propagation import Propagation

_ASSUMED_DRIFT = 0.1  # the share by which all rates are taken to be off, if the learner gave no errors


class RateErrors(NamedTuple):
    """The noise learner's errors. Sites that have the same learned number share its error, and no other."""

    sources: Integers  # [site] which learned number its rate is
    sizes: Floats  # [site] that number's standard error


def rate_errors(channels: Sequence[Channel], layer_types: Sequence[int]) -> RateErrors | None:
    """Return the errors at the circuit's sites, or None unless the learner gave them for every layer type."""
    errors = [channel.errors for channel in channels if channel.errors is not None]
    if not layer_types or len(errors) < len(channels):
        return None
    sources = []  # [type of layer][generator]
    first_source = 0
    for channel, channel_errors in zip(channels, errors, strict=True):
        # Neighbouring generators with the same rate and the same error were learned as one number.
        is_new = np.diff([channel.rates, channel_errors], prepend=-1).any(axis=0)
        sources.append(first_source + is_new.cumsum())
        first_source += len(channel.rates)
    return RateErrors(
        np.concatenate([sources[number] for number in layer_types]),
        np.concatenate([errors[number] for number in layer_types]),
    )


def noise_shift(models: Sequence[Propagation], errors: RateErrors | None) -> float:
    """Return the standard deviation of the models' sum under the learner's errors.

    Without those, return how far the sum moves if all rates are 10% off.
    """
    if errors is None:
        spans = ((model.mean(_ASSUMED_DRIFT) - model.mean(-_ASSUMED_DRIFT)).sum() for model in models)
        return abs(math.fsum(spans)) / 2
    slopes = np.zeros(len(errors.sizes))  # [site]
    for model in models:
        slopes[model.cone.site_numbers] += model.slopes().sum(axis=0)
    return float(np.linalg.norm(np.bincount(errors.sources, slopes * errors.sizes)))
