"""The noise of a simulated device whose gates are each somewhat better or worse than their model."""

from dataclasses import replace

import numpy as np

from cv4q.quantum.circuits.layer_names import Gates
from cv4q.quantum.noise.model import MAX_RATE, Channel


def with_random_factors(channel: Channel, gates: Gates, spread: float, rng: np.random.Generator) -> Channel:
    """The generators within one gate share a lognormal factor. Any others do if they have the same qubits."""
    of_gates = {
        qubits: (min(a, b), max(a, b)) for _, a, b in gates for qubits in ((a,), (b,), (a, b), (b, a))
    }
    supports = (tuple(qubit for qubit, _ in pauli) for pauli in channel.paulis)
    places = [of_gates.get(support, support) for support in supports]
    distinct = sorted(set(places))
    factors = dict(zip(distinct, rng.lognormal(0, spread, len(distinct)).tolist(), strict=True))
    rates = (min(factors[place] * rate, MAX_RATE) for place, rate in zip(places, channel.rates, strict=True))
    return replace(channel, rates=tuple(rates))
