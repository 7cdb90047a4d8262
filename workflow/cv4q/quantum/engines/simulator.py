"""A simulated device: one circuit, measured in one basis."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from cv4q.arrays import Floats, Integers
from cv4q.quantum.engines.native.exact import exact_distribution
from cv4q.quantum.noise.model import MAX_RATE, Channel
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.shots.outcomes import empty_outcomes


class Simulator:
    """`errors[type]` is its noise, which need not be the noise that `noisy_circuit` inverts.

    `letters` has X, Y or Z for each qubit, or I where it is not measured and reads 0.
    `preparation[qubit]` is the chance that it starts in |1⟩.
    """

    def __init__(
        self,
        noisy_circuit: NoisyCircuit,
        errors: Sequence[Channel],
        letters: str,
        engine: str,
        preparation: Floats | None = None,
    ) -> None:
        self._noisy_circuit, self._letters = noisy_circuit, letters
        start = preparation_channel(preparation)
        if engine == "aer":
            from cv4q.quantum.engines.aer import run_narrowed

            self._run = partial(
                run_narrowed, noisy_circuit.circuit, noisy_circuit.channels, errors, start, letters
            )
        else:
            from cv4q.quantum.engines.native.engine import Engine

            sites = (
                noisy_circuit.sites
                if errors == noisy_circuit.channels
                else noisy_circuit.program.sites(errors)
            )
            if start.rates:
                sites = noisy_circuit.program.after_preparation(np.array(start.rates), sites)
            self._run = partial(Engine(noisy_circuit.program, noisy_circuit.sites, sites, letters).run)

    def run(
        self, k: Integers, shots: int, seed: int, threads: int, advance: Callable[[int], object] = int
    ) -> Integers:
        """k[instance, site] → outcome[instance, shot], or bit[instance, shot, qubit] past 63 qubits.

        `advance` is told of each batch of finished shots.
        """
        outcomes = empty_outcomes(len(k), shots, len(self._letters))
        self._run(k, outcomes, seed, threads, advance)
        return outcomes

    def noiseless(self) -> tuple[Integers, Floats]:
        """The outcomes that can occur without noise, in order, and their exact probabilities."""
        outcomes, probabilities = exact_distribution(self._noisy_circuit.program, self._letters)
        order = outcomes.argsort() if outcomes.ndim == 1 else np.lexsort(outcomes.T)
        return outcomes[order], probabilities[order]


def preparation_channel(chances: Floats | None) -> Channel:
    """The noise before the first gate: X on each qubit, with `chances[qubit]`."""
    if chances is None:
        return Channel((), ())
    with np.errstate(divide="ignore"):
        rates = np.minimum(-np.log1p(-2 * chances) / 2, MAX_RATE)
    return Channel(tuple(((qubit, "X"),) for qubit in range(len(rates))), tuple(rates.tolist()))
