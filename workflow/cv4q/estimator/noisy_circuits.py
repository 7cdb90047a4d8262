"""Gives each of an Estimator's circuits its layers and their noise, and keeps what depends on no angle."""

from collections.abc import Callable, Hashable
from dataclasses import replace

from qiskit import QuantumRegister
from qiskit.circuit import CircuitInstruction

from cv4q.batch.sampler import UserSampler
from cv4q.batch.target_gates import runnable_stages
from cv4q.estimator.folder import BatchFolder
from cv4q.estimator.points import PubPoint
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.circuits.waits import check_not_decoupled
from cv4q.quantum.layering.by_order import is_pair
from cv4q.quantum.layering.fit import fit_layers, fitted_noise
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noise.public import Noise, NoiseLike, as_model
from cv4q.quantum.noisy_circuit import NoisyCircuit

Learner = Callable[[list[CircuitInstruction]], NoiseLike]
_NO_NOISE = as_model(Noise.uniform(when="after"))  # it fits any layers


class NoisyCircuits:
    """The noise of the circuits' layers: the user's model, or what the user's function learns."""

    def __init__(self, noise: NoiseLike | Learner) -> None:
        self._learner: Learner | None = noise if callable(noise) else None
        self._model = _NO_NOISE if callable(noise) else as_model(noise)
        self._learned: dict[Hashable, Channel] = {}  # by the device and the layer
        self._known: dict[Hashable, NoisyCircuit] = {}  # by all that is no angle

    def checked(self, point: PubPoint, sampler: UserSampler) -> NoisyCircuit:
        """Refuse all that can be foreseen of a point, and learn nothing.

        Returns its circuit with the user's model, or without noise if that has still to be learned. The
        layers are packed, unless the noise is a list for the typed ones.
        """
        circuit = point.swept.with_typical_layers(point.unfolded)
        has_pairs = any(isinstance(item, Gate) and is_pair(item) for item in circuit.items)
        model = self._model if has_pairs else _NO_NOISE
        is_list = model.channels and model.gates is None and not model.on_qubits
        fitted = fit_layers([circuit], model, pack=not is_list)
        (layered,) = fitted.parts
        check_observables(layered, list(point.observables.values()))
        check_not_decoupled(layered)
        fitted.warn(model, stacklevel=2)
        if (key := (sampler.identity, _outline(layered))) not in self._known:
            # Both calls refuse gates that the backend lacks, and a learner's boxes take fewer gates still.
            if self._learner:
                _boxes(layered, sampler)
            else:
                runnable_stages(layered, [], sampler.target)
            self._known[key] = NoisyCircuit(layered, fitted.channels, device=sampler.device or model.device)
        return self._known[key].with_angles_of(layered)

    def needs_learning(
        self, noisy_circuit: NoisyCircuit, sampler: UserSampler, folder: BatchFolder | None
    ) -> bool:
        """Return whether `with_noise` would call the user's function. This takes up the folder's noise."""
        if not self._learner:
            return False
        for layer in _layer_keys(noisy_circuit.circuit):
            if (
                folder
                and (sampler.identity, layer) not in self._learned
                and (kept := folder.learned_noise(layer))
            ):
                self._learned[sampler.identity, layer] = kept
        return any(
            (sampler.identity, layer) not in self._learned for layer in _layer_keys(noisy_circuit.circuit)
        )

    def with_noise(
        self, noisy_circuit: NoisyCircuit, sampler: UserSampler, folder: BatchFolder | None
    ) -> NoisyCircuit:
        """Return a core from `checked` with its noise. What is learned goes into the folder at once."""
        if not self._learner:
            return noisy_circuit
        circuit, layers = noisy_circuit.circuit, _layer_keys(noisy_circuit.circuit)
        if self.needs_learning(noisy_circuit, sampler, folder):
            for layer, channel in zip(layers, _learn(self._learner, circuit, sampler), strict=True):
                self._learned.setdefault((sampler.identity, layer), channel)
        channels = [self._learned[sampler.identity, layer] for layer in layers]
        if folder:
            for layer, channel in zip(layers, channels, strict=True):
                folder.keep_noise(layer, channel)
        if (key := (sampler.identity, _outline(circuit), "learned")) not in self._known:
            self._known[key] = NoisyCircuit(circuit, channels, device=noisy_circuit.device)
        return self._known[key].with_angles_of(circuit)


def _outline(circuit: LayeredCircuit) -> Hashable:
    return circuit.qubits, tuple(circuit.used), tuple(circuit.types), tuple(circuit.layer_types)


def _layer_keys(circuit: LayeredCircuit) -> list[Hashable]:
    """A layer's noise depends on its gates, and on the qubits in use, since those are all twirled."""
    return [(circuit.qubits, tuple(circuit.used), gates) for gates in circuit.types]


def _device_register(circuit: LayeredCircuit, sampler: UserSampler) -> QuantumRegister:
    """Return the register on which IBM's learner wants its boxes. The circuit may have fewer qubits."""
    width = sampler.target.num_qubits if sampler.device and sampler.target else None
    return QuantumRegister(max(width or 0, circuit.qubits), "q")


def _boxes(circuit: LayeredCircuit, sampler: UserSampler) -> list[CircuitInstruction]:
    from cv4q.batch.for_executor import layer_boxes

    return layer_boxes(
        circuit, runnable_stages(circuit, [], sampler.target), _device_register(circuit, sampler)
    )


def _learn(learner: Learner, circuit: LayeredCircuit, sampler: UserSampler) -> list[Channel]:
    answer = learner(boxes := _boxes(circuit, sampler))
    numbers = {qubit: number for number, qubit in enumerate(_device_register(circuit, sampler))}
    try:
        noise = answer if isinstance(answer, Noise) else Noise(answer, boxes=boxes)
        return fitted_noise(noise, replace(circuit, numbers={**circuit.numbers, **numbers}))
    except ValueError as error:
        raise ValueError(f"What the noise function returned does not fit its boxes. {error}") from None
