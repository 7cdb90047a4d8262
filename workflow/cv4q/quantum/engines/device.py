"""The simulated device, on which `PEC.simulate`, a batch's rehearsal, a plan's trials and a study all run.

The device runs three kinds of circuit:

- A PEC instance is the user's circuit with the Paulis that one row of `k[instance, site]` inserts.
- A check is a Clifford circuit with the same layers, whose results show how the noise differs from its model.
- The readout calibration measures |0…0⟩, once for each randomization of the measurement's twirl.

A basis is given as `letters`: X, Y or Z for each qubit, or I for one that is not measured and so reads 0.
The device has no random state. Callers bring their own streams, so each keeps the shots that its seeds name.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Bytes, Floats, Integers, drawn_seed
from cv4q.quantum.circuits.layer_names import LayerType
from cv4q.quantum.engines.native.exact import exact_distribution
from cv4q.quantum.noise.model import MAX_RATE, Channel
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.shots.bits import Outcomes, empty_outcomes
from cv4q.quantum.shots.measurements import CheckShots, Measurements, Shots
from cv4q.statistics.sparse_k import AnyK


class InstanceCircuits(NamedTuple):
    """A request to run PEC instances in one basis."""

    k: AnyK  # [instance, site]
    letters: str
    rng: np.random.Generator  # for the readout errors
    engine_seed: int | None = None  # by default it is drawn from `rng`


class CheckCircuits(NamedTuple):
    """A request to run the checks of one basis."""

    letters: str
    terms: Sequence[Pauli]  # the terms that the checks are drawn for
    gates: Bytes | int  # [check, gap, qubit]; or a number of new checks to draw from `rng`
    rng: np.random.Generator


class CalibrationCircuits(NamedTuple):
    """A request to calibrate the readout of the qubits whose letter is not I."""

    randomizations: int
    letters: str
    rng: np.random.Generator


Request = InstanceCircuits | CheckCircuits | CalibrationCircuits


@dataclass(eq=False)
class SimulatedDevice:
    """A device with Pauli noise, preparation errors and readout errors, for one circuit.

    Its noise need not be the noise that PEC inverts. It does not twirl its gates, because under Pauli noise
    that would change nothing.
    """

    noisy_circuit: NoisyCircuit
    errors: Sequence[Channel]  # [layer type] the device's own noise
    readout: ReadoutErrors | None = None
    preparation: Floats | None = None  # [qubit] the chance that it starts in |1⟩
    engine: str = "native"  # or "aer". Only instances need one, as the other circuits are Clifford.
    _last_simulator: "BasisSimulator | None" = field(default=None, init=False, repr=False)

    def run(self, requests: Iterable[Request], shots: int, threads: int = 1) -> Measurements:
        """Run each circuit for so many shots, with twirled measurements.

        The requests run in the order given, which decides the results of those that share a random stream.
        """
        by_basis, checks, calibration = {}, {}, None
        for request in requests:
            letters, rng = request.letters, request.rng
            if isinstance(request, InstanceCircuits):
                by_basis[letters] = self.instances(
                    request.k, letters, shots, rng, threads, request.engine_seed
                )
            elif isinstance(request, CheckCircuits):
                gates = self._check_gates(request)
                checks[letters] = CheckShots(gates, request.terms, self.checks(gates, letters, shots, rng))
            else:
                calibration = self.calibration(request.randomizations, letters, shots, rng)
        return Measurements(by_basis, calibration, checks)

    def outcomes(
        self,
        k: AnyK,
        letters: str,
        shots: int,
        engine_seed: int,
        readout_rng: np.random.Generator,
        *,
        twirl: bool,
        threads: int = 1,
        advance: Callable[[int], object] = int,
    ) -> Outcomes:
        """Run the instances `k[instance, site]`, and return what the device reads, as a bare array.

        `twirl` says whether the measurements are twirled. `advance` is as for `BasisSimulator.run`.
        """
        outcomes = self.simulator(letters).run(k, shots, engine_seed, threads, advance)
        if self.readout:
            self.readout.misread(outcomes, letters, readout_rng, twirled=twirl)
        return outcomes

    def instances(
        self,
        k: AnyK,
        letters: str,
        shots: int,
        rng: np.random.Generator,
        threads: int = 1,
        engine_seed: int | None = None,
    ) -> Shots:
        """Run the instances `k[instance, site]` with twirled measurements."""
        if engine_seed is None:
            engine_seed = drawn_seed(rng)
        outcomes = self.outcomes(k, letters, shots, engine_seed, rng, twirl=True, threads=threads)
        return Shots.of(outcomes, range(len(letters)))

    def checks(self, gates: Bytes, letters: str, shots: int, rng: np.random.Generator) -> Shots:
        """Run the checks `gates[check, gap, qubit]` with twirled measurements."""
        from cv4q.quantum.checks.simulation import simulate_checks

        circuit = self.noisy_circuit.circuit
        bits = simulate_checks(circuit, gates, letters, self.errors, shots, rng, self.preparation)
        if self.readout:
            self.readout.misread(bits, letters, rng, twirled=True)
        return Shots.of(bits, range(len(letters)))

    def calibration(self, randomizations: int, letters: str, shots: int, rng: np.random.Generator) -> Shots:
        """Run the readout calibration of the qubits whose letter is not I."""
        readout = self.readout or ReadoutErrors.checked(0.0, len(letters))
        bits = readout.calibration(randomizations, shots, letters, rng, self.preparation)
        return Shots.of(bits, range(len(letters)))

    def simulator(self, letters: str) -> "BasisSimulator":
        """Return the simulator of one basis. The latest is kept, because scheduling a circuit takes time."""
        if self._last_simulator is None or self._last_simulator.letters != letters:
            self._last_simulator = BasisSimulator(
                self.noisy_circuit, self.errors, letters, self.engine, self.preparation
            )
        return self._last_simulator

    def _check_gates(self, request: CheckCircuits) -> Bytes:
        from cv4q.quantum.checks.drawing import draw_checks

        if isinstance(request.gates, np.ndarray):
            return request.gates
        circuit = self.noisy_circuit.circuit
        return draw_checks(circuit, request.terms, request.letters, request.gates, request.rng)


class BasisSimulator:
    """An engine that is set up to run one circuit's instances in one basis, with a perfect readout.

    The arguments are as for `SimulatedDevice`. Each engine is imported only when it is used.
    """

    def __init__(
        self,
        noisy_circuit: NoisyCircuit,
        errors: Sequence[Channel],
        letters: str,
        engine: str,
        preparation: Floats | None = None,
    ) -> None:
        self.letters = letters
        self._noisy_circuit = noisy_circuit
        initial_noise = preparation_channel(preparation)
        if engine == "aer":
            from cv4q.quantum.engines.aer import run_on_aer

            self._fill_outcomes = partial(
                run_on_aer, noisy_circuit.circuit, noisy_circuit.channels, errors, initial_noise, letters
            )
        else:
            from cv4q.quantum.engines.native.engine import Engine

            program = noisy_circuit.program
            error_sites = noisy_circuit.sites if errors == noisy_circuit.channels else program.sites(errors)
            if initial_noise.rates:
                error_sites = program.with_preparation_sites(np.array(initial_noise.rates), error_sites)
            self._fill_outcomes = partial(Engine(program, noisy_circuit.sites, error_sites, letters).run)

    def run(
        self, k: AnyK, shots: int, seed: int, threads: int, advance: Callable[[int], object] = int
    ) -> Integers:
        """Run `k[instance, site]`. Return outcome[instance, shot], or past 63 qubits a bit per qubit.

        `advance` is called with the number of shots that have just finished, to move a progress bar.
        """
        outcomes = empty_outcomes(len(k), shots, len(self.letters))
        self._fill_outcomes(k, outcomes, seed, threads, advance)
        return outcomes

    def noiseless(self) -> tuple[Integers, Floats]:
        """Return the outcomes that can occur without noise, sorted, and their exact probabilities."""
        outcomes, probabilities = exact_distribution(self._noisy_circuit.program, self.letters)
        order = outcomes.argsort() if outcomes.ndim == 1 else np.lexsort(outcomes.T)
        return outcomes[order], probabilities[order]


def preparation_channel(chances: Floats | None) -> Channel:
    """Return the noise before the first gate, which is an X on each qubit with `chances[qubit]`."""
    if chances is None:
        return Channel((), ())
    with np.errstate(divide="ignore"):
        rates = np.minimum(-np.log1p(-2 * chances) / 2, MAX_RATE)
    return Channel(tuple(((qubit, "X"),) for qubit in range(len(rates))), tuple(rates.tolist()))


def with_rate_spread(
    channels: Sequence[Channel], layer_gates: Sequence[LayerType], spread: float, rng: np.random.Generator
) -> list[Channel]:
    """Return the noise of a device whose gates are each somewhat better or worse than in `channels`.

    Both sequences have an entry for each layer type. `spread` is the σ of the lognormal factors on the rates.
    """
    return [
        _with_random_factors(channel, gates, spread, rng)
        for channel, gates in zip(channels, layer_gates, strict=True)
    ]


def _with_random_factors(
    channel: Channel, gates: LayerType, spread: float, rng: np.random.Generator
) -> Channel:
    """Scale one layer's rates. Generators within one gate, or on the same qubits, share a factor."""
    gate_of_support: dict[tuple[int, ...], tuple[int, ...]] = {}
    for _, a, b in gates:
        for qubits in ((a,), (b,), (a, b), (b, a)):
            gate_of_support[qubits] = (min(a, b), max(a, b))
    supports = [tuple(qubit for qubit, _ in pauli) for pauli in channel.paulis]
    groups = [gate_of_support.get(support, support) for support in supports]
    distinct = sorted(set(groups))
    factors = dict(zip(distinct, rng.lognormal(0, spread, len(distinct)).tolist(), strict=True))
    rates = (min(factors[group] * rate, MAX_RATE) for group, rate in zip(groups, channel.rates, strict=True))
    return replace(channel, rates=tuple(rates))
