"""A study's simulated device, with its readout errors and its random streams."""

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.core import Core
from cv4q.quantum.encoding import decode_noise
from cv4q.quantum.engines.simulator import Simulator
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.shots.measurements import Measurements, Shots
from cv4q.quantum.shots.outcomes import Outcomes
from cv4q.study.settings import Executed


class SimulatedDevice:
    """One circuit in one basis."""

    def __init__(self, settings: Executed, core: Core, n_trot: int, basis: str, letters: str) -> None:
        self._settings, self._n_trot, self._basis, self._letters = settings, n_trot, basis, letters
        self.simulator = Simulator(core, decode_noise(settings.simulated_noise), letters, settings.engine)
        self._readout = settings.readout and ReadoutErrors.checked(settings.readout, len(letters))

    def run(self, k: Integers, threads: int, *replicate: int) -> Measurements:
        """Measurements are twirled. All bases get the same calibration."""
        qubits = range(len(self._letters))
        by_basis = {self._letters: Shots.of(self._outcomes(k, threads, "simulate", *replicate), qubits)}
        count = self._settings.readout_calibration
        if not self._readout or not count:
            return Measurements(by_basis)
        rng = np.random.default_rng(self._settings.stream("calibration", self._n_trot, *replicate))
        calibration = self._readout.calibration(count, self._settings.shots, "Z" * len(self._letters), rng)
        return Measurements(by_basis, Shots.of(calibration, qubits))

    def raw(self, k: Integers, threads: int) -> Outcomes:
        """The shots of the circuit with no insertion and no twirl."""
        return self._outcomes(0 * k[:1], threads, "noisy")[0]

    def _outcomes(self, k: Integers, threads: int, stage: str, *replicate: int) -> Outcomes:
        settings, identity = self._settings, (self._n_trot, self._basis, *replicate)
        outcomes = self.simulator.run(k, settings.shots, settings.stream(stage, *identity), threads)
        if self._readout:
            rng = np.random.default_rng(settings.stream("readout", stage, *identity))
            self._readout.misread(outcomes, self._letters, rng, twirled=stage != "noisy")
        return outcomes
