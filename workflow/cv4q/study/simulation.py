"""A study's simulated device: its rates, its errors in preparation and readout, and its random streams."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cv4q.arrays import Integers
from cv4q.quantum.encoding import decode_noise
from cv4q.quantum.engines.native_device import NativeDevice
from cv4q.quantum.engines.simulator import Simulator
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noise.spread import with_random_factors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.quantum.shots.measurements import CheckShots, Measurements, Shots
from cv4q.quantum.shots.outcomes import Outcomes
from cv4q.study.points import experiment_of
from cv4q.study.settings import Executed


class SimulatedDevice:
    """One circuit in one basis. With a `rate_spread`, each replicate meets other rates."""

    def __init__(
        self,
        settings: Executed,
        noisy_circuit: NoisyCircuit,
        n_trot: int,
        basis: str,
        letters: str,
        check_terms: Sequence[str],
    ) -> None:
        self._settings, self._noisy_circuit, self._n_trot = settings, noisy_circuit, n_trot
        self._basis, self._letters = basis, letters
        self._check_terms = [parse_pauli(label)[0] for label in check_terms]
        self._noise = decode_noise(settings.simulated_noise)
        self._readout = ReadoutErrors.checked(settings.readout, len(letters)) if settings.readout else None
        self._preparation = np.array(settings.preparation) if settings.preparation else None

    @cached_property
    def simulator(self) -> Simulator:
        """That of the study's own run."""
        return self._new_simulator()

    def errors(self, *replicate: int) -> list[Channel]:
        """The noise of each type of layer. It is the same at every depth, basis and point of a sweep."""
        if not (spread := self._settings.rate_spread):
            return self._noise
        experiment = experiment_of(self._settings.experiment)
        rng = np.random.default_rng(self._settings.stream("device", *replicate, owner=experiment))
        return [
            with_random_factors(*pair, spread, rng)
            for pair in zip(self._noise, self._noisy_circuit.circuit.types, strict=True)
        ]

    def run(self, k: Integers, threads: int, *replicate: int) -> Measurements:
        """Measurements are twirled. All bases get the same calibration."""
        letters, outcomes = self._letters, self._outcomes(k, threads, "simulate", *replicate)
        checks = {letters: self._checks(*replicate)} if self._settings.checks else {}
        return Measurements(
            {letters: Shots.of(outcomes, range(len(letters)))}, self._calibration(*replicate), checks
        )

    def raw(self, k: Integers, threads: int) -> Outcomes:
        """The shots of the circuit with no insertion and no twirl."""
        return self._outcomes(0 * k[:1], threads, "noisy")[0]

    def _new_simulator(self, *replicate: int) -> Simulator:
        errors = self.errors(*replicate)
        return Simulator(self._noisy_circuit, errors, self._letters, self._settings.engine, self._preparation)

    def _outcomes(self, k: Integers, threads: int, stage: str, *replicate: int) -> Outcomes:
        settings, identity = self._settings, (self._n_trot, self._basis, *replicate)
        simulator = self._new_simulator(*replicate) if replicate and settings.rate_spread else self.simulator
        outcomes = simulator.run(k, settings.shots, settings.stream(stage, *identity), threads)
        if self._readout:
            rng = np.random.default_rng(settings.stream("readout", stage, *identity))
            self._readout.misread(outcomes, self._letters, rng, twirled=stage != "noisy")
        return outcomes

    def _calibration(self, *replicate: int) -> Shots | None:
        settings = self._settings
        if not self._readout or not (count := settings.readout_calibration):
            return None
        rng = np.random.default_rng(settings.stream("calibration", self._n_trot, *replicate))
        return self._native(*replicate).calibration(count, "Z" * len(self._letters), settings.shots, rng)

    def _checks(self, *replicate: int) -> CheckShots:
        from cv4q.quantum.checks.drawing import draw_checks

        settings, circuit, letters = self._settings, self._noisy_circuit.circuit, self._letters
        rng = np.random.default_rng(settings.stream("checks", self._n_trot, self._basis, *replicate))
        gates = draw_checks(circuit, self._check_terms, letters, settings.checks, rng)
        shots = self._native(*replicate).checks(gates, letters, settings.shots, rng)
        return CheckShots(gates, self._check_terms, shots)

    def _native(self, *replicate: int) -> NativeDevice:
        """For the calibration and the checks. They are Clifford circuits, which need neither engine."""
        return NativeDevice(self._noisy_circuit, self.errors(*replicate), self._readout, self._preparation)
