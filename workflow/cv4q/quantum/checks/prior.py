"""How far a device is expected to be from the believed noise, before and while the checks are fitted.

The *unknowns* are the device's noise rates. Their departure from the believed ones is a sum of independent
normal *modes*, each with a width. A *local* mode is one rate alone, or all rates of one gate in proportion. A
*common* mode moves the whole device, as more dephasing everywhere does; without those, a sum over many qubits
would get too small an error. The widths of the single rates follow the checks: for the device as a whole, and
for each qubit with heavy tails, since a few go bad.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats
from cv4q.quantum.checks.unknowns import NO_GATE, Unknowns

# These widths say what is plausible before any check. `benchmarks/run checks_coverage` measures the coverage
# that they give on random devices, and `checks_wide` on two learnings of one real device. Neither compares
# other values.
# A single rate has a base width, so that a generator which the model lacks can appear. The base depends on
# whether the generator is on one qubit, on a gate's pair or on other qubits.
_QUBIT_WIDTH = 0.004
_GATE_PAIR_WIDTH = 0.002
_OTHER_WIDTH = 0.001
# Rates also drift in proportion to their size: each alone, those of a gate together, and the whole device's.
_RATE_SHARE = 0.5
_GATE_SHARE = 0.3
_DEVICE_SHARE = 0.5
# A rate that cv4q has learned has its error as its width, and this share of the usual one for its drift.
_LEARNED_SHARE = 0.1
# All rates move together by this share of their base widths, and so do all that have the same letters.
_KIND_SHARE = 0.25
# A noise model says nothing of preparation and readout. A calibration leaves little of the readout open.
_PREPARATION_WIDTH = 0.01
_CALIBRATED_READOUT_WIDTH = 0.002
_UNCALIBRATED_READOUT_WIDTH = 0.03
# Widths grow with a rate only up to this one, past which a qubit is dead in any case.
_MAX_RATE = 0.5
# When the widths adapt, each earlier width counts as this many measured numbers. So few give heavy tails.
_DEVICE_WEIGHT = 2.0
_QUBIT_WEIGHT = 3.0
_COMMON_WEIGHT = 3.0


@dataclass(frozen=True)
class Prior:
    """The modes at their initial widths, and the factors by which the checks have changed their variances."""

    local_modes: sparse.csr_array  # [unknown, local mode]; the single rates come first
    common_modes: Floats  # [unknown, common mode]
    places: Floats  # [local mode] where it lies along the line of `Unknowns.places`
    qubit_shares: sparse.csr_array  # [single rate, qubit] how far the rate belongs to the qubit
    device_factor: float
    qubit_factors: Floats  # [qubit], with the device's factor included
    common_factors: Floats  # [common mode]

    @classmethod
    def initial(cls, unknowns: Unknowns, *, is_calibrated: bool) -> Self:
        """Return the prior before any check. `is_calibrated` says whether the readout was."""
        generators = unknowns.generators
        rates = np.minimum(unknowns.believed, _MAX_RATE)
        base_widths = np.where(unknowns.gates == NO_GATE, _OTHER_WIDTH, _GATE_PAIR_WIDTH)
        base_widths[unknowns.weights == 1] = _QUBIT_WIDTH
        base_widths[generators.stop :] = 0  # preparation and readout have modes of their own

        identity = sparse.eye_array(unknowns.count, format="csc")
        widths = base_widths + _RATE_SHARE * rates
        after_learning = np.hypot(unknowns.learning_errors, _LEARNED_SHARE * widths)
        singles = identity[:, generators] * np.fmin(widths, after_learning)[generators]
        preparations = identity[:, unknowns.preparation]
        readouts = identity[:, unknowns.readout]
        if is_calibrated:
            # A calibration takes a wrong start for a wrong reading, and so corrects the readout too much.
            preparations = preparations - readouts
        preparations = _PREPARATION_WIDTH * preparations
        readouts = (_CALIBRATED_READOUT_WIDTH if is_calibrated else _UNCALIBRATED_READOUT_WIDTH) * readouts
        local = sparse.hstack([singles, _gate_modes(unknowns, rates), preparations, readouts], format="csr")

        common = np.column_stack(
            [
                _DEVICE_SHARE * rates,
                _KIND_SHARE * base_widths,
                *_kind_modes(unknowns, base_widths),
                preparations.sum(axis=1),
                readouts.sum(axis=1),
            ]
        )
        return cls(
            local,
            common,
            places=unknowns.places @ abs(local) / abs(local).sum(axis=0),
            qubit_shares=unknowns.qubit_shares[generators],
            device_factor=1.0,
            qubit_factors=np.ones(unknowns.circuit.qubits),
            common_factors=np.ones(common.shape[1]),
        )

    @property
    def local_scales(self) -> Floats:
        """Each local mode's present width over its initial one. Only the single rates adapt."""
        singles = np.sqrt(self.qubit_shares @ self.qubit_factors)
        return np.r_[singles, np.ones(self.local_modes.shape[1] - len(singles))]

    @property
    def common_scales(self) -> Floats:
        """Each common mode's present width over its initial one."""
        return np.sqrt(self.common_factors)

    def adapt(self, local: Floats, common: Floats, determined: Floats) -> Self:
        """Return the prior with its widths updated by MacKay's rule.

        Args:
            local: [local mode] its fitted value, in units of its present width.
            common: [common mode] its fitted value, in those units too.
            determined: [local mode] how far the checks decide it, from 0 to 1. That is also the mean square
                to expect of `local` if the width is right.
        """
        singles = self.qubit_shares.shape[0]
        # The share of each single rate's variance that each qubit gives, [single rate, qubit]
        shares = self.qubit_shares * self.qubit_factors / (self.qubit_shares @ self.qubit_factors)[:, None]
        squares = local[:singles] ** 2 @ shares  # [qubit]
        counts = np.maximum(determined[:singles] @ shares, 0)  # [qubit] the numbers that were measured
        device = (_DEVICE_WEIGHT + self.device_factor * squares.sum()) / (_DEVICE_WEIGHT + counts.sum())
        return replace(
            self,
            device_factor=float(device),
            qubit_factors=(_QUBIT_WEIGHT * device + self.qubit_factors * squares) / (_QUBIT_WEIGHT + counts),
            common_factors=(_COMMON_WEIGHT + 1 + self.common_factors * common**2) / (_COMMON_WEIGHT + 1),
        )


def _gate_modes(unknowns: Unknowns, rates: Floats) -> sparse.csc_array:
    """Return a mode for each gate that has noise, which scales all its rates, [unknown, mode]."""
    members = np.flatnonzero((unknowns.gates != NO_GATE) & (rates > 0))
    gates, modes = np.unique(unknowns.gates[members], return_inverse=True)
    return sparse.csc_array((_GATE_SHARE * rates[members], (members, modes)), (unknowns.count, len(gates)))


def _kind_modes(unknowns: Unknowns, base_widths: Floats) -> list[Floats]:
    """Return a mode [unknown] for each kind of generator: those with one base width and the same letters.

    Generators on more than two qubits are one kind, whatever their letters.
    """
    kinds = np.c_[base_widths, np.where(unknowns.weights <= 2, unknowns.letter_codes, 0)]
    return [
        _KIND_SHARE * np.where((kinds == kind).all(axis=1), base_widths, 0)
        for kind in np.unique(kinds[unknowns.generators], axis=0)
    ]
