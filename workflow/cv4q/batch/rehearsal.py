"""A rehearsal runs a batch on a simulated device. Its shots are kept apart from all that were measured."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np

from cv4q.batch.batch_data import BatchData
from cv4q.quantum.engines.device import (
    CalibrationCircuits,
    CheckCircuits,
    InstanceCircuits,
    Request,
    SimulatedDevice,
)
from cv4q.quantum.shots.measurements import Measurements


@dataclass(frozen=True, eq=False, repr=False)
class Rehearsal:
    """The simulated shots that `Batch.simulate` returns. Only that batch's `estimate` takes them."""

    _identity: str  # of the batch's last round when it was rehearsed
    _measurements: Measurements

    def __repr__(self) -> str:
        return f"Rehearsal(of the batch {self._identity:.8})"

    def __iter__(self) -> NoReturn:
        """Refuse to be read as a result. Readers of results iterate over any type that they do not know."""
        raise ValueError(
            "This is a rehearsal from Batch.simulate, and no device's result, so it cannot be added, saved "
            "or read as shots. Give it, on its own, to that batch's estimate."
        )


def rehearse(
    batch_data: BatchData, device: SimulatedDevice, rng: np.random.Generator, threads: int = 1
) -> Rehearsal:
    """Simulate all the batch's jobs at once.

    The instances run first, so their shots do not depend on whether there are checks or a calibration.
    """
    requests: list[Request] = [InstanceCircuits(batch_data.k, letters, rng) for letters in batch_data.bases]
    if batch_data.calibration:
        qubits = range(device.noisy_circuit.circuit.qubits)
        letters = "".join("Z" if qubit in batch_data.measured else "I" for qubit in qubits)
        requests.append(CalibrationCircuits(batch_data.calibration, letters, rng))
    if batch_data.checks:
        for letters in batch_data.bases:
            terms, gates = batch_data.check_terms(letters), batch_data.check_gates(letters)
            requests.append(CheckCircuits(letters, terms, gates, rng))
    measurements = device.run(requests, batch_data.shots, threads)
    return Rehearsal(batch_data.rounds[-1].identity, replace(measurements, jobs=batch_data.job_numbers))


def rehearsed(batch_data: BatchData, rehearsal: Rehearsal) -> Measurements:
    """Return a rehearsal's measurements. Refuse one of another batch, or from before an extension."""
    identity, measurements = rehearsal._identity, rehearsal._measurements  # noqa: SLF001
    if identity in (round.identity for round in batch_data.rounds[:-1]):
        raise ValueError("The batch was extended after this rehearsal. Call simulate again.")
    if identity != batch_data.rounds[-1].identity:
        raise ValueError(
            f"This is a rehearsal of the batch {identity:.8}, but this is the batch {batch_data.identity:.8}."
        )
    return measurements
