"""PEC of one circuit, without Qiskit. `cv4q.PEC` and the study's jobs both work through it."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cv4q.arrays import whole_number
from cv4q.public import inner
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.circuits.mix_ups import observable_diagnostics
from cv4q.quantum.circuits.waits import wait_diagnostics
from cv4q.quantum.noise.device import Device
from cv4q.quantum.noise.model import Channel, inverse_qpd
from cv4q.quantum.noise.scales import Scales, ScalesLike, for_sites
from cv4q.quantum.paulis.observables import Observable
from cv4q.quantum.rotations import RotationProgram, Sites, lower
from cv4q.statistics.diagnostics import Diagnostic, DiagnosticKind
from cv4q.statistics.qpd import QPD

if TYPE_CHECKING:
    from cv4q.quantum.by_cones.build import ConeEstimators
    from cv4q.quantum.by_cones.estimator import ConeSum
    from cv4q.quantum.by_cones.method import Surrogate
    from cv4q.quantum.checks.response import Responses
    from cv4q.quantum.checks.unknowns import Unknowns
MAX_TERMS = 2**20
_ROUGH = Diagnostic(
    DiagnosticKind.ROUGH_NOISE,
    "Noise.from_backend is too rough to cancel with, unless there are checks: on a device these circuits "
    "would give a biased value, and the error bar would not show it.",
    "Run a batch with checks, or learn the noise before you run.",
)


class NoisyCircuit:
    """A circuit, and for each of its layer types the channel that PEC inverts.

    Only `qpd` is scaled: `channels` and `sites` keep the whole rates. `device` is the backend that the
    channels came from, if any.
    """

    def __init__(
        self,
        circuit: LayeredCircuit,
        channels: Sequence[Channel],
        scales: ScalesLike | None = None,
        device: Device | None = None,
    ) -> None:
        self.circuit, self.channels, self.device = circuit, channels, device
        sites = sum(len(channels[number].rates) for number in circuit.layer_types)
        self.scales = None if scales is None else for_sites(scales, sites)
        self._of_layers = _OfLayers(circuit, channels, self.scales)
        if self.scales and self.scales.fingerprint and self.scales.fingerprint != self.fingerprint:
            raise ValueError(
                "These scales were made for another circuit or other noise, so their bias bounds do not hold "
                "here. Make them again, or pass scales.values to use them without those bounds."
            )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """A copy or a pickle leaves out all that was only kept for speed."""
        return NoisyCircuit, (self.circuit, self.channels, self.scales, self.device)

    def with_angles_of(self, circuit: LayeredCircuit) -> "NoisyCircuit":
        """For a circuit with the same layers on the same qubits. The two share what depends on no angle."""
        noisy_circuit = NoisyCircuit(circuit, self.channels, self.scales, self.device)
        noisy_circuit._of_layers = self._of_layers
        return noisy_circuit

    @property
    def qpd(self) -> QPD:
        return self._of_layers.qpd

    @cached_property
    def program(self) -> RotationProgram:
        return lower(self.circuit)

    @cached_property
    def sites(self) -> Sites:
        return self.program.sites(self.channels)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.program, self.sites)

    def device_diagnostics(
        self, observables: Sequence[Observable] = (), *, has_checks: bool = False
    ) -> list[Diagnostic]:
        """Return what to know before a device runs the instances."""
        diagnostics = self.circuit_diagnostics(observables)
        if not has_checks and any(channel.is_rough for channel in self.channels):
            return [_ROUGH, *diagnostics]
        return diagnostics

    def circuit_diagnostics(self, observables: Sequence[Observable]) -> list[Diagnostic]:
        """Those that hold whatever the shots will say."""
        return self._wait_diagnostics + observable_diagnostics(self.circuit, observables)

    def bias_bound(self, observable: Observable) -> float:
        """The most that the noise which `scales` leave can move the observable's value."""
        return self._cone_estimators.bias_bound(observable) if self.scales else 0.0

    def cone_sum(self, observable: Observable, terms: int | None) -> "ConeSum":
        """The surrogate with this budget, or `lightcone` with none. It is built once."""
        return self._cone_estimators.cone_sum(observable, None if terms is None else self.budget(terms))

    def surrogate(self, observables: Sequence[Observable], terms: int) -> "Surrogate":
        """For `cv4q.estimate`, which gives each observable one weight."""
        from cv4q.quantum.by_cones.method import Surrogate

        return Surrogate(self._cone_estimators, observables, self.budget(terms))

    def responses(self, relearned: Sequence[Channel] | None) -> "Responses":
        """To changes of the noise, on a device believed to have these channels or else the model's."""
        from cv4q.quantum.checks.unknowns import Unknowns

        if relearned is None:
            return self._own_responses
        return self._responses(Unknowns(self.circuit, self.channels, relearned))

    def budget(self, terms: int) -> int:
        """The surrogate's, from the user's number."""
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
    def _own_responses(self) -> "Responses":
        return self._responses(self._of_layers.unknowns.for_angles_of(self.circuit))

    def _responses(self, unknowns: "Unknowns") -> "Responses":
        from cv4q.quantum.checks.response import Responses

        sites = self.sites
        rates = (1 - (self.scales.values if self.scales else 1)) * sites.rates
        left = Sites(sites.paulis[rates > 0], sites.positions[rates > 0], rates[rates > 0])
        return Responses(self.program, unknowns, left)


@dataclass(frozen=True)
class _OfLayers:
    """All of a core that depends on its layers and their noise alone."""

    circuit: LayeredCircuit
    channels: Sequence[Channel]
    scales: Scales | None

    @cached_property
    def qpd(self) -> QPD:
        layers = [self.channels[number] for number in self.circuit.layer_types]
        if self.scales and layers:
            shares = np.split(self.scales.values, np.cumsum([len(layer.rates) for layer in layers[:-1]]))
            layers = [replace(c, rates=tuple(s * c.rates)) for c, s in zip(layers, shares, strict=True)]
        return inverse_qpd(layers)

    @cached_property
    def unknowns(self) -> "Unknowns":
        from cv4q.quantum.checks.unknowns import Unknowns

        return Unknowns(self.circuit, self.channels, self.channels)


def fingerprint(program: RotationProgram, sites: Sites) -> str:
    """Of all that a bias bound depends on. Single precision hides how machines differ in rounding."""
    exact = program.rotations, program.final_frame, sites.paulis, sites.positions
    arrays = [a.astype("<i8") for a in exact] + [a.astype("<f4") for a in (program.angles, sites.rates + 0.0)]
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]
