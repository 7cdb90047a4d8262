"""The noise gains of a batch: how its circuits are shared among them, and what each circuit inserts.

At the *gain* G, a circuit inserts each Pauli of the noise model with G − 1 times its rate. So the gain 1 is
the plain circuit, and on a device that keeps to its model the gain G has G times the noise.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cv4q.arrays import Bytes, Integers, real_array
from cv4q.public import inner
from cv4q.quantum.noise.model import flip_chance
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.cliffords import CLIFFORD_PRODUCTS
from cv4q.statistics.qpd import QPD
from cv4q.statistics.sparse_k import SparseK

MAX_GAINS = 10
MAX_GAIN = 100.0
FEWEST_AT_A_GAIN = 4  # instances of one round, for an error bar
# The lowest gain has the most signal. With two gains, shares from 0.5 to 0.6 gave the least error.
_LOWEST_GAIN_SHARE = 0.6


@dataclass(frozen=True)
class Gains:
    """Rising noise gains, and the share of a round's instances, and of its checks, that runs at each."""

    values: tuple[float, ...]
    shares: tuple[float, ...]

    @classmethod
    def checked(cls, gains: ArrayLike) -> Self:
        """Check a user's gains, and give them their shares."""
        values = real_array(gains, "gains", ("gain",)).ravel()
        if not 2 <= len(values) <= MAX_GAINS:
            raise ValueError(f"An extrapolation takes 2 to {MAX_GAINS} gains, not {len(values)}.")
        if values.min() < 1 or values.max() > MAX_GAIN:
            raise ValueError(
                f"gains is {values.tolist()}, but each must be from 1, the plain circuit, to {MAX_GAIN:g}."
            )
        if len(set(values.tolist())) < len(values):
            raise ValueError(f"gains is {values.tolist()}, which has a gain twice.")
        higher = len(values) - 1
        shares = (_LOWEST_GAIN_SHARE, *[(1 - _LOWEST_GAIN_SHARE) / higher] * higher)
        return cls(tuple(sorted(values.tolist())), shares)

    def __str__(self) -> str:
        return "(" + ", ".join(f"{gain:g}" for gain in self.values) + ")"

    def counts(self, circuits: int) -> Integers:
        """Return how many of so many circuits run at each gain, [gain]."""
        return np.diff(np.round(circuits * np.cumsum([0, *self.shares])).astype(int))

    def numbers(self, circuits: int) -> Integers:
        """Return the number of each circuit's gain, [circuit]. Batches' files rely on this order.

        Each gain is spread evenly along the circuits, so that a device's drift meets all gains alike and
        cannot pass for a decay.
        """
        counts = self.counts(circuits)
        places = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
        return np.repeat(np.arange(len(counts)), counts)[np.argsort(places, kind="stable")]

    @property
    def fewest_instances(self) -> int:
        """The size from which every round has enough instances at each gain."""
        return int(np.ceil((FEWEST_AT_A_GAIN + 1) / min(self.shares)))


def check_amplifiable(noisy_circuit: NoisyCircuit, gains: Gains, instances: int) -> None:
    """Refuse a round of so many instances, if it could not be extrapolated."""
    if noisy_circuit.scales is not None:
        raise ValueError(
            "scales are for PEC, and gains amplify all of the noise. Make the PEC without scales."
        )
    if instances < gains.fewest_instances:
        raise ValueError(
            f"instances is {instances}, but an error bar at each of the gains {gains} needs at least "
            f"{gains.fewest_instances}."
        )


def amplifying_qpd(noisy_circuit: NoisyCircuit, gain: float) -> QPD:
    """Return the distribution of the insertions at one gain, as a QPD whose weights are all 1."""
    chances = flip_chance((gain - 1) * noisy_circuit.sites.rates)
    return QPD(np.c_[1 - chances, chances])


def draw_insertions(
    noisy_circuit: NoisyCircuit, gains: Gains, circuits: int, rng: np.random.Generator
) -> SparseK:
    """Draw k[circuit, site], each row at the gain that `gains.numbers` gives it."""
    by_gain = []
    for gain, count in zip(gains.values, gains.counts(circuits).tolist(), strict=True):
        if gain > 1:
            by_gain.append(inner(amplifying_qpd(noisy_circuit, gain)).sparse_sample(count, rng))
        else:
            by_gain.append(SparseK.zeros(count, len(noisy_circuit.sites.rates)))
    return SparseK.joined(by_gain)[gains.numbers(circuits).argsort(kind="stable").argsort()]


def amplified_checks(
    noisy_circuit: NoisyCircuit, gains: Gains, gates: Bytes, rng: np.random.Generator
) -> Bytes:
    """Return checks at every gain, from the Cliffords `gates[check, gap, qubit]` of plain ones.

    Each check's insertions become part of its Cliffords, so its answer allows for them. A check at any gain
    therefore shows the device's own rates in full, and also whether the insertions act as they should.
    """
    circuit = noisy_circuit.circuit
    codes = noisy_circuit.inserted_codes(draw_insertions(noisy_circuit, gains, len(gates), rng))
    gates, used = gates.copy(), circuit.used
    for layer, layer_type in enumerate(circuit.layer_types):
        paulis = codes[layer, used].T  # the first four Cliffords are the Paulis, in the order of their codes
        if noisy_circuit.channels[layer_type].after:
            gates[:, layer + 1, used] = CLIFFORD_PRODUCTS[gates[:, layer + 1, used], paulis]
        else:
            gates[:, layer, used] = CLIFFORD_PRODUCTS[paulis, gates[:, layer, used]]
    return gates
