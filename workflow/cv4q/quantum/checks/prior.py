"""How far a device is expected to be from the believed noise, before and while the checks are fitted.

The change of the rates is a sum of independent modes, each with a width. A local mode is one rate alone, or
all rates of one gate in proportion. A common mode moves the whole device. The widths of the single rates
follow the checks: for the device as a whole, and for each qubit with heavy tails, since a few go bad.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats
from cv4q.quantum.checks.unknowns import Unknowns

# Widths of a single rate: on one qubit, on a gate's pair, and any other; and a share of the rate itself.
_ON_QUBIT, _ON_GATE, _ELSEWHERE, _OF_RATE = 0.004, 0.002, 0.001, 0.5
_OF_GATE, _OF_DEVICE = 0.3, 0.5  # of the factors on many rates
_PREPARATION, _CALIBRATED, _UNCALIBRATED = 0.01, 0.002, 0.03
_LARGEST_RATE = 0.5  # past which a qubit is dead in any case
# As how many measured numbers each width counts against the checks
_DEVICE_WEIGHT, _QUBIT_WEIGHT, _COMMON_WEIGHT = 2.0, 3.0, 3.0


@dataclass(frozen=True)
class Prior:
    local: sparse.csr_array  # [unknown, mode] with their first widths; the single rates come first
    common: Floats  # [unknown, mode] likewise
    places: Floats  # [local mode]
    shares: sparse.csr_array  # [single rate, qubit]
    # The factors on the squares of the first widths
    of_device: float
    of_qubits: Floats  # that of the device included
    of_common: Floats

    @classmethod
    def first(cls, unknowns: Unknowns, *, is_calibrated: bool) -> Self:
        generators, qubits = unknowns.generators, unknowns.circuit.qubits
        rates = np.minimum(unknowns.believed, _LARGEST_RATE)
        least = np.where(unknowns.weights == 1, _ON_QUBIT, np.where(unknowns.gates < 0, _ELSEWHERE, _ON_GATE))
        least[generators.stop :] = 0
        identity = sparse.eye_array(unknowns.count, format="csc")
        singles = identity[:, generators] * (least + _OF_RATE * rates)[generators]
        owned = np.flatnonzero((unknowns.gates >= 0) & (rates > 0))
        numbers, owners = np.unique(unknowns.gates[owned], return_inverse=True)
        gates = sparse.csc_array((_OF_GATE * rates[owned], (owned, owners)), (unknowns.count, len(numbers)))
        # A calibration takes a wrong start for a wrong reading, and so corrects the readout too much.
        starts = _PREPARATION * (
            identity[:, unknowns.preparation] - is_calibrated * identity[:, unknowns.readout]
        )
        readouts = (_CALIBRATED if is_calibrated else _UNCALIBRATED) * identity[:, unknowns.readout]
        local = sparse.hstack([singles, gates, starts, readouts], format="csr")
        common = np.c_[_OF_DEVICE * rates, least / 4, starts.sum(axis=1), readouts.sum(axis=1)]
        places = unknowns.places @ abs(local) / abs(local).sum(axis=0)
        return cls(local, common, places, unknowns.shares[generators], 1.0, np.ones(qubits), np.ones(4))

    @property
    def local_widths(self) -> Floats:
        """The factors on the first widths, [mode]."""
        singles = np.sqrt(self.shares @ self.of_qubits)
        return np.r_[singles, np.ones(self.local.shape[1] - len(singles))]

    @property
    def common_widths(self) -> Floats:
        return np.sqrt(self.of_common)

    def updated(self, local: Floats, common: Floats, seen: Floats) -> Self:
        """By MacKay's rule, from the fitted modes in units of their widths.

        `seen[local mode]` is how far the checks decide it, from 0 to 1, and so the expected mean square.
        """
        count = self.shares.shape[0]
        parts = self.shares * self.of_qubits / (self.shares @ self.of_qubits)[:, None]
        squares, numbers = local[:count] ** 2 @ parts, np.maximum(seen[:count] @ parts, 0)
        of_device = (_DEVICE_WEIGHT + self.of_device * squares.sum()) / (_DEVICE_WEIGHT + numbers.sum())
        return replace(
            self,
            of_device=float(of_device),
            of_qubits=(_QUBIT_WEIGHT * of_device + self.of_qubits * squares) / (_QUBIT_WEIGHT + numbers),
            of_common=(_COMMON_WEIGHT + 1 + self.of_common * common**2) / (_COMMON_WEIGHT + 1),
        )
