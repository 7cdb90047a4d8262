"""Gives the simulated device the noise and the random streams that a study's settings ask for.

A study has one run of its own. `calibrate` repeats that run from scratch, and each repeat is a replicate.
Here `*replicate` is a replicate's number, or nothing for the study's own run.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cv4q.arrays import Bytes, Integers
from cv4q.quantum.encoding import decode_noise
from cv4q.quantum.engines.device import (
    BasisSimulator,
    CalibrationCircuits,
    CheckCircuits,
    InstanceCircuits,
    Request,
    SimulatedDevice,
    with_rate_spread,
)
from cv4q.quantum.extrapolation.gains import amplified_checks
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import parse_pauli
from cv4q.quantum.shots.bits import Outcomes
from cv4q.quantum.shots.measurements import Measurements
from cv4q.study.points import experiment_of
from cv4q.study.settings import ShotSettings


class StudyDevice:
    """A study's simulation of one circuit in one basis. With a `rate_spread`, each replicate has other rates.

    `basis` is the basis's name in the study, and `letters` has its letter for each qubit. `check_terms` are
    the labels of the Paulis that checks are drawn for.
    """

    def __init__(
        self,
        settings: ShotSettings,
        noisy_circuit: NoisyCircuit,
        n_trot: int,
        basis: str,
        letters: str,
        check_terms: Sequence[str],
    ) -> None:
        self._settings = settings
        self._noisy_circuit = noisy_circuit
        self._n_trot = n_trot
        self._basis = basis
        self._letters = letters
        self._check_terms = [parse_pauli(label)[0] for label in check_terms]
        self._noise = decode_noise(settings.simulated_noise)

    @property
    def simulator(self) -> BasisSimulator:
        """The simulator of the study's own run."""
        return self._main_device.simulator(self._letters)

    def errors(self, *replicate: int) -> list[Channel]:
        """Return the noise of each layer type. It is the same at every depth, basis and point of a sweep."""
        settings = self._settings
        if not settings.rate_spread:
            return self._noise
        experiment = experiment_of(settings.experiment)
        rng = np.random.default_rng(settings.stream("device", *replicate, owner=experiment))
        return with_rate_spread(self._noise, self._noisy_circuit.circuit.types, settings.rate_spread, rng)

    def run(self, k: Integers, threads: int, *replicate: int) -> Measurements:
        """Run the instances `k[instance, site]`, and any checks and calibration. All are read twirled."""
        settings, letters = self._settings, self._letters
        engine_seed, readout_rng = self._streams("simulate", *replicate)
        requests: list[Request] = [InstanceCircuits(k, letters, readout_rng, engine_seed)]
        if settings.checks:
            rng = np.random.default_rng(settings.stream("checks", self._n_trot, self._basis, *replicate))
            requests.append(CheckCircuits(letters, self._check_terms, self._check_gates(rng), rng))
        if settings.readout and settings.readout_calibration:
            # This stream does not name the basis, so all bases get the same calibration.
            rng = np.random.default_rng(settings.stream("calibration", self._n_trot, *replicate))
            requests.append(CalibrationCircuits(settings.readout_calibration, "Z" * len(letters), rng))
        device = self._new_device(*replicate) if replicate and settings.rate_spread else self._main_device
        return device.run(requests, settings.shots, threads)

    def raw(self, k: Integers, threads: int) -> Outcomes:
        """Return as many shots as all instances `k` have, of the circuit with no insertion and no twirl."""
        engine_seed, readout_rng = self._streams("noisy")
        no_insertions, shots = np.zeros_like(k[:1]), len(k) * self._settings.shots
        return self._main_device.outcomes(
            no_insertions, self._letters, shots, engine_seed, readout_rng, twirl=False, threads=threads
        )[0]

    def _check_gates(self, rng: np.random.Generator) -> Bytes:
        """Draw the checks' Cliffords, [check, gap, qubit]. With gains, the checks run at every gain."""
        from cv4q.quantum.checks.drawing import draw_checks

        circuit, gains = self._noisy_circuit.circuit, self._settings.gains_at(self._n_trot)
        gates = draw_checks(circuit, self._check_terms, self._letters, self._settings.checks, rng)
        return amplified_checks(self._noisy_circuit, gains, gates, rng) if gains else gates

    @cached_property
    def _main_device(self) -> SimulatedDevice:
        """The device of the study's own run. Without a `rate_spread` it serves the replicates too."""
        return self._new_device()

    def _new_device(self, *replicate: int) -> SimulatedDevice:
        settings = self._settings
        return SimulatedDevice(
            self._noisy_circuit,
            self.errors(*replicate),
            ReadoutErrors.checked(settings.readout, len(self._letters)) if settings.readout else None,
            np.array(settings.preparation) if settings.preparation else None,
            settings.engine,
        )

    def _streams(self, stage: str, *replicate: int) -> tuple[int, np.random.Generator]:
        """Return the engine's seed and the generator of readout errors, for "simulate" or "noisy"."""
        settings, identity = self._settings, (self._n_trot, self._basis, *replicate)
        readout_rng = np.random.default_rng(settings.stream("readout", stage, *identity))
        return settings.stream(stage, *identity), readout_rng
