"""A device on the native engine, with errors of its own, that runs instances, checks and a calibration."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cv4q.arrays import Bytes, Floats, Integers, drawn_seed
from cv4q.quantum.engines.simulator import Simulator
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.shots.measurements import Shots
from cv4q.quantum.shots.outcomes import Outcomes


@dataclass(frozen=True, eq=False)
class NativeDevice:
    """Its measurements are twirled. Under Pauli noise the gates' twirls change nothing, so it needs none."""

    noisy_circuit: NoisyCircuit
    errors: Sequence[Channel]  # [layer type]
    readout: ReadoutErrors | None = None
    preparation: Floats | None = None  # [qubit] the chance that it starts in |1⟩

    def instances(
        self, k: Integers, letters: str, shots: int, rng: np.random.Generator, threads: int = 1
    ) -> Shots:
        simulator = Simulator(self.noisy_circuit, self.errors, letters, "native", self.preparation)
        return self._read(simulator.run(k, shots, drawn_seed(rng), threads), letters, rng)

    def checks(self, gates: Bytes, letters: str, shots: int, rng: np.random.Generator) -> Shots:
        from cv4q.quantum.checks.simulation import simulate_checks

        bits = simulate_checks(
            self.noisy_circuit.circuit, gates, letters, self.errors, shots, rng, self.preparation
        )
        return self._read(bits, letters, rng)

    def calibration(self, count: int, letters: str, shots: int, rng: np.random.Generator) -> Shots:
        """Of the qubits whose letter is not I."""
        readout = self.readout or ReadoutErrors.checked(0.0, len(letters))
        return Shots.of(
            readout.calibration(count, shots, letters, rng, self.preparation), range(len(letters))
        )

    def _read(self, outcomes: Outcomes, letters: str, rng: np.random.Generator) -> Shots:
        if self.readout:
            self.readout.misread(outcomes, letters, rng, twirled=True)
        return Shots.of(outcomes, range(len(letters)))
