"""A batch's runs on a simulated device, kept apart from all that was measured."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from cv4q.batch.batch_data import BatchData
from cv4q.quantum.engines.native_device import NativeDevice
from cv4q.quantum.shots.measurements import CheckShots, Measurements


@dataclass(frozen=True, eq=False, repr=False)
class Rehearsal:
    """What `Batch.simulate` returns. Only that batch's `estimate` takes it."""

    _identity: str
    _measurements: Measurements

    def __repr__(self) -> str:
        return f"Rehearsal(of the batch {self._identity:.8})"

    def __iter__(self) -> NoReturn:
        """Every reader of results takes what it does not know for a collection, and so ends here."""
        raise ValueError(
            "This is a rehearsal from Batch.simulate, and no device's result, so it cannot be added, saved "
            "or read as shots. Give it, on its own, to that batch's estimate."
        )


def rehearse(
    batch_data: BatchData, device: NativeDevice, rng: np.random.Generator, threads: int = 1
) -> Rehearsal:
    """All jobs at once. The instances' shots do not depend on whether there are checks or a calibration."""
    shots, calibration = batch_data.shots, None
    by_basis = {
        letters: device.instances(batch_data.k, letters, shots, rng, threads) for letters in batch_data.bases
    }
    if batch_data.calibration:
        read = "".join(
            "IZ"[qubit in batch_data.measured] for qubit in range(batch_data.noisy_circuit.circuit.qubits)
        )
        calibration = device.calibration(batch_data.calibration, read, shots, rng)
    checks = {}
    for letters in batch_data.bases if batch_data.checks else ():
        gates, terms = batch_data.check_gates(letters), batch_data.check_terms(letters)
        checks[letters] = CheckShots(gates, terms, device.checks(gates, letters, shots, rng))
    return Rehearsal(
        batch_data.rounds[-1].identity, Measurements(by_basis, calibration, checks, batch_data.job_numbers)
    )


def rehearsed(batch_data: BatchData, rehearsal: Rehearsal) -> Measurements:
    """Its measurements, if it is one of this batch."""
    identity, measurements = rehearsal._identity, rehearsal._measurements  # noqa: SLF001
    if identity in (round.identity for round in batch_data.rounds[:-1]):
        raise ValueError("The batch was extended after this rehearsal. Call simulate again.")
    if identity != batch_data.rounds[-1].identity:
        raise ValueError(
            f"This is a rehearsal of the batch {identity:.8}, but this is the batch {batch_data.identity:.8}."
        )
    return measurements
