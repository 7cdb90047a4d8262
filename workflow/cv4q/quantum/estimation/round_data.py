"""`RoundData`: one round of an experiment, which is a sample of instances and the results that they gave.

The other modules of this folder are functions of it. A study applies many methods to one round, so they keep
the work that all methods share in the round's cache, by means of `once_per_round`.
"""

from collections.abc import Callable, Collection, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial, wraps
from typing import Any, Self, TypeVar, cast

import numpy as np

from cv4q.arrays import Booleans, Integers
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.observables import Observable
from cv4q.quantum.shots.means import term_means
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.sample import Sample
from cv4q.statistics.sample_diagnostics import WeightDistribution, sample_weights
from cv4q.statistics.term_means import TermMeans

RoundFunction = TypeVar("RoundFunction", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class RoundData:
    """One sample of instances and what they read. `dataclasses.replace` gives a copy with an empty cache."""

    noisy_circuit: NoisyCircuit | None  # None for another tool's results, which come without a circuit
    sample: Sample
    observables: Sequence[Observable]
    means: Sequence[TermMeans]  # [observable]
    # [observable] the shots behind the means. There are none if the means are a model's.
    measurements: Sequence[Measurements] = ()
    relearned: Sequence[Channel] | None = None  # [layer type] a later noise model than `noisy_circuit`'s
    # Gives `leaking_terms` by an observable's number, or is None if the means are not to be tested. It keeps
    # its verdicts, so a round that is derived from this one can share them.
    leak_test: Callable[[int], Booleans] | None = None
    basic_means: Sequence[TermMeans] | None = None  # [observable] what `basic` fits, if that is not `means`
    cache: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_shots(
        cls,
        noisy_circuit: NoisyCircuit | None,
        sample: Sample,
        observables: Sequence[Observable],
        measurements: Measurements | Sequence[Measurements],
        relearned: Sequence[Channel] | None = None,
    ) -> Self:
        """Average the shots of each term. `measurements` serve all observables, or each has its own."""
        measurements = _one_per_observable(measurements, observables)
        means = [
            term_means(observable, measured)
            for observable, measured in zip(observables, measurements, strict=True)
        ]
        leak_test = _leak_test(noisy_circuit, sample, observables, means) if noisy_circuit else None
        return cls(noisy_circuit, sample, observables, means, measurements, relearned, leak_test)

    @property
    def instances(self) -> int:
        return len(self.sample.k)

    @property
    def known_circuit(self) -> NoisyCircuit:
        """The circuit, for a step that cannot do without one."""
        if self.noisy_circuit is None:
            raise TypeError("This step needs the circuit, and these results came without one.")
        return self.noisy_circuit

    @property
    def jobs(self) -> Integers | None:
        """The job that ran each instance, [instance], or None if the results are not a batch's."""
        for measured in self.measurements:
            if measured.jobs:
                return measured.jobs.of_instances
        return None

    @cached_property
    def weights(self) -> WeightDistribution:
        """The distribution of the whole weight, that of all sites."""
        return sample_weights(self.sample.qpd)

    @cached_property
    def insertions(self) -> Insertions:
        return Insertions(self.sample.k)

    def leaking_terms(self, number: int) -> Booleans:
        """Return whether each term of one observable depends on insertions outside its light cone, [term]."""
        if self.leak_test is None:
            return np.zeros(len(self.means[number].terms), dtype=bool)
        return self.leak_test(number)


def once_per_round(function: RoundFunction) -> RoundFunction:
    """Keep a function's results in the cache of its first argument, a `RoundData`.

    Its other arguments must be positional and hashable, and callers must not change what it returns.
    """

    @wraps(function)
    def cached_function(round_data: RoundData, *arguments: Hashable) -> Any:
        key = (function, *arguments)
        if key not in round_data.cache:
            round_data.cache[key] = function(round_data, *arguments)
        return round_data.cache[key]

    return cast(RoundFunction, cached_function)


def by_round(
    noisy_circuit: NoisyCircuit,
    sample: Sample,
    observables: Sequence[Observable],
    measurements: Measurements | Sequence[Measurements],
    relearned: Sequence[Channel] | None = None,
    jobs: Collection[int] | None = None,
) -> list[RoundData]:
    """Split a batch's measurements into its rounds, with the shots of all its jobs or of the given ones."""
    measurements = _one_per_observable(measurements, observables)
    # Observables that share their measurements still do so in each round, and so share one fit of the checks.
    splits = {whole: whole.rounds(jobs) for whole in dict.fromkeys(measurements)}
    rounds = []
    for number, (rows, _) in enumerate(splits[measurements[0]]):
        parts = [splits[whole][number][1] for whole in measurements]
        rounds.append(RoundData.from_shots(noisy_circuit, sample.part(rows), observables, parts, relearned))
    return rounds


def _one_per_observable(
    measurements: Measurements | Sequence[Measurements], observables: Sequence[Observable]
) -> Sequence[Measurements]:
    if isinstance(measurements, Measurements):
        return [measurements] * len(observables)
    return measurements


def _leak_test(
    noisy_circuit: NoisyCircuit, sample: Sample, observables: Sequence[Observable], means: Sequence[TermMeans]
) -> Callable[[int], Booleans]:
    """Return `RoundData.leak_test`. It does no work until an observable is asked about."""
    insertions = cache(partial(Insertions, sample.k))

    @cache
    def leaking_terms(number: int) -> Booleans:
        return noisy_circuit.cone_sum(observables[number], None).leaking_terms(insertions(), means[number])

    return leaking_terms
