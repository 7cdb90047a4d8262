"""A circuit together with the noise that PEC inverts, and all that is derived from the two.

`cv4q.PEC` and the study's jobs both work through this class, which needs no Qiskit. Layers with the same
gates are of one layer type, and share a channel. A site is one noise generator in one layer of the circuit.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cv4q.arrays import Bytes, Integers, whole_number
from cv4q.public import inner
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.circuits.mix_ups import observable_diagnostics
from cv4q.quantum.circuits.waits import wait_diagnostics
from cv4q.quantum.noise.device import DeviceReport
from cv4q.quantum.noise.model import Channel, inverse_qpd
from cv4q.quantum.noise.scales import Scales, ScalesLike, scales_for_sites
from cv4q.quantum.paulis.observables import Observable
from cv4q.quantum.paulis.packed import PAULI_CODES
from cv4q.quantum.rotations import RotationProgram, Sites, to_rotation_program
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.qpd import QPD
from cv4q.statistics.sparse_k import SparseK

if TYPE_CHECKING:
    from cv4q.quantum.by_cones.build import ConeEstimators
    from cv4q.quantum.by_cones.estimator import ConeSum
    from cv4q.quantum.by_cones.method import Surrogate
    from cv4q.quantum.checks.response import Responses
    from cv4q.quantum.checks.unknowns import Unknowns

PEC_TERMS = 256  # the default budget of PEC's surrogate
MAX_TERMS = 2**20  # that a surrogate may keep
_ROUGH_NOISE = Diagnostic(
    DiagnosticKind.ROUGH_NOISE,
    "Noise.from_backend is too rough to cancel with, unless there are checks: on a device these circuits "
    "would give a biased value, and the error bar would not show it.",
    "Run a batch with checks, or learn the noise before you run.",
)


class NoisyCircuit:
    """A circuit, and for each of its layer types the channel that PEC inverts.

    `scales` are the shares of the rates that PEC cancels. They apply only to `qpd`: `channels` and `sites`
    keep the whole rates. `device` is the backend that the channels came from, if any.
    """

    def __init__(
        self,
        circuit: LayeredCircuit,
        channels: Sequence[Channel],
        scales: ScalesLike | None = None,
        device: DeviceReport | None = None,
    ) -> None:
        self.circuit, self.channels, self.device = circuit, channels, device
        site_count = sum(len(channels[number].rates) for number in circuit.layer_types)
        self.scales = None if scales is None else scales_for_sites(scales, site_count)
        self._angle_free = _AngleFreeParts(circuit, channels, self.scales)
        if self.scales and self.scales.fingerprint and self.scales.fingerprint != self.fingerprint:
            raise ValueError(
                "These scales were made for another circuit or other noise, so their bias bounds do not hold "
                "here. Make them again, or pass scales.values to use them without those bounds."
            )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Leave the cached properties out of a copy or a pickle."""
        return NoisyCircuit, (self.circuit, self.channels, self.scales, self.device)

    def with_angles_of(self, circuit: LayeredCircuit) -> "NoisyCircuit":
        """Return this noise on a circuit that differs only in its angles.

        The two objects share the work that depends on no angle.
        """
        noisy_circuit = NoisyCircuit(circuit, self.channels, self.scales, self.device)
        noisy_circuit._angle_free = self._angle_free
        return noisy_circuit

    @property
    def qpd(self) -> QPD:
        return self._angle_free.qpd

    @cached_property
    def program(self) -> RotationProgram:
        """The circuit as Pauli rotations, which the native engine and the surrogate work on."""
        return to_rotation_program(self.circuit)

    @cached_property
    def sites(self) -> Sites:
        return self.program.sites(self.channels)

    @cached_property
    def fingerprint(self) -> str:
        """A digest that ties `Scales` to the circuit and noise for which they were made."""
        return fingerprint(self.program, self.sites)

    def inserted_codes(self, k: SparseK) -> Bytes:
        """Return the Pauli codes [layer, qubit, instance] that `k[instance, site]` inserts at each layer."""
        codes = np.zeros((len(self.circuit.layer_types), self.circuit.qubits, len(k)), np.uint8)
        instances, sites = k.nonzero()
        for places, factor_codes in self._angle_free.site_factors:
            np.bitwise_xor.at(codes.reshape(-1), places[sites] * len(k) + instances, factor_codes[sites])
        return codes

    def device_diagnostics(
        self, observables: Sequence[Observable] = (), *, has_checks: bool = False
    ) -> list[Diagnostic]:
        """Return the diagnostics that a user should see before a device runs the instances."""
        diagnostics = self.circuit_diagnostics(observables)
        if not has_checks and any(channel.is_rough for channel in self.channels):
            return [_ROUGH_NOISE, *diagnostics]
        return diagnostics

    def circuit_diagnostics(self, observables: Sequence[Observable]) -> list[Diagnostic]:
        """Return the diagnostics that depend on the circuit and the observables alone, and on no shots."""
        return self._wait_diagnostics + observable_diagnostics(self.circuit, observables)

    def bias_bound(self, observable: Observable) -> float:
        """Return the most that the noise which `scales` leave uncancelled can move the observable's value."""
        return self._cone_estimators.bias_bound(observable) if self.scales else 0.0

    def cone_sum(self, observable: Observable, terms: int | None) -> "ConeSum":
        """Return the estimator that weights each of the observable's terms by its own light cone.

        It has a surrogate of so many `terms`, or none if that is None. Each is built once.
        """
        return self._cone_estimators.cone_sum(observable, None if terms is None else self.budget(terms))

    def surrogate(self, observables: Sequence[Observable], terms: int) -> "Surrogate":
        """Return the surrogate as a method for `cv4q.estimate`, which gives each observable one weight."""
        from cv4q.quantum.by_cones.method import Surrogate

        return Surrogate(self._cone_estimators, observables, self.budget(terms))

    def responses(self, relearned: Sequence[Channel] | None) -> "Responses":
        """Return how the terms' values respond to changes of the noise, for the correction by checks.

        The device is believed to have the channels `relearned[layer type]`, or else those that PEC inverts.
        """
        return self._model_responses if relearned is None else self._responses(self.unknowns(relearned))

    def unknowns(self, relearned: Sequence[Channel] | None = None) -> "Unknowns":
        """Return the rates that checks fit. `relearned` is as for `responses`."""
        from cv4q.quantum.checks.unknowns import Unknowns

        if relearned is None:
            return self._angle_free.unknowns.for_circuit(self.circuit)
        return Unknowns(self.circuit, self.channels, relearned)

    def budget(self, terms: int) -> int:
        """Check the user's `terms`, and return how many Paulis the surrogate keeps."""
        terms = min(whole_number(terms, "terms", 1), 4**self.circuit.qubits)
        if terms > MAX_TERMS:
            raise ValueError(f"terms is {terms:,}; the limit is {MAX_TERMS:,}.")
        return terms

    @cached_property
    def _wait_diagnostics(self) -> list[Diagnostic]:
        return wait_diagnostics(self.circuit)

    @cached_property
    def _cone_estimators(self) -> "ConeEstimators":
        from cv4q.quantum.by_cones.build import ConeEstimators
        from cv4q.quantum.surrogate.noise_shift import rate_errors

        errors = rate_errors(self.channels, self.circuit.layer_types)
        return ConeEstimators(self.program, self.sites, inner(self.qpd), self.scales, errors)

    @cached_property
    def _model_responses(self) -> "Responses":
        return self._responses(self.unknowns())

    def _responses(self, unknowns: "Unknowns") -> "Responses":
        from cv4q.quantum.checks.response import Responses

        sites = self.sites
        cancelled_shares = self.scales.values if self.scales else 1
        rates = (1 - cancelled_shares) * sites.rates
        is_left = rates > 0
        uncancelled = Sites(sites.paulis[is_left], sites.positions[is_left], rates[is_left])
        return Responses(self.program, unknowns, uncancelled)


@dataclass(frozen=True)
class _AngleFreeParts:
    """The parts of a `NoisyCircuit` that depend on its layers and their noise, and on no angle."""

    circuit: LayeredCircuit
    channels: Sequence[Channel]
    scales: Scales | None

    @cached_property
    def qpd(self) -> QPD:
        layers = [self.channels[number] for number in self.circuit.layer_types]
        if self.scales and layers:
            layer_starts = np.cumsum([len(layer.rates) for layer in layers[:-1]])
            scales_by_layer = np.split(self.scales.values, layer_starts)
            layers = [
                replace(layer, rates=tuple(scales * layer.rates))
                for layer, scales in zip(layers, scales_by_layer, strict=True)
            ]
        return inverse_qpd(layers)

    @cached_property
    def site_factors(self) -> list[tuple[Integers, Bytes]]:
        """The first factor of each site's Pauli, then the second, and so on.

        A factor has its place in a table [layer, qubit] and its code, each [site]. The code 0 fills up.
        """
        weight = max((len(pauli) for channel in self.channels for pauli in channel.paulis), default=0)
        by_type = [np.zeros((2, weight, len(channel.paulis)), np.int64) for channel in self.channels]
        for table, channel in zip(by_type, self.channels, strict=True):
            for site, pauli in enumerate(channel.paulis):
                for factor, (qubit, letter) in enumerate(pauli):
                    table[:, factor, site] = qubit, PAULI_CODES[letter]
        by_layer = [
            by_type[layer_type] + [[[layer * self.circuit.qubits]], [[0]]]
            for layer, layer_type in enumerate(self.circuit.layer_types)
        ]
        places, codes = np.concatenate([np.zeros((2, weight, 0), np.int64), *by_layer], axis=2)
        return list(zip(places, codes.astype(np.uint8), strict=True))

    @cached_property
    def unknowns(self) -> "Unknowns":
        from cv4q.quantum.checks.unknowns import Unknowns

        return Unknowns(self.circuit, self.channels, self.channels)


def fingerprint(program: RotationProgram, sites: Sites) -> str:
    """Return a digest of all that a bias bound depends on."""
    integers = program.rotations, program.final_frame, sites.paulis, sites.positions
    floats = program.angles, sites.rates + 0.0  # adding 0 turns −0 into 0
    # Single precision hides how machines differ in rounding.
    arrays = [array.astype("<i8") for array in integers] + [array.astype("<f4") for array in floats]
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
