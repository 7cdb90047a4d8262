"""Gives each of an Estimator's circuits its layers and their noise.

A *point* is a PUB's circuit at one set of parameter values. Points that differ only in their angles have the
same layers and noise, so they share what has been worked out for those.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace

from qiskit import QuantumRegister
from qiskit.circuit import CircuitInstruction

from cv4q.batch.target_gates import runnable_stages
from cv4q.estimator.folder import BatchFolder
from cv4q.estimator.learning import Learning, layer_keys
from cv4q.estimator.points import PubPoint
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit, is_two_qubit_gate
from cv4q.quantum.circuits.mix_ups import check_observables
from cv4q.quantum.circuits.waits import check_not_decoupled
from cv4q.quantum.layering.fit import channels_for_circuit, fit_layers
from cv4q.quantum.learning.repetitions import provisional_noise
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noise.public import Noise, NoiseLike, as_model
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.store.sampler import UserSampler

Learner = Callable[[list[CircuitInstruction]], NoiseLike]  # from the boxes of layers to their noise
_NO_NOISE = as_model(Noise.uniform(when="after"))  # it fits any layers


class NoisyCircuits:
    """The noise of the circuits' layers: the user's model, or what the user's function or cv4q learns.

    Attributes:
        learns_itself: Whether the user gave neither a model nor a function.
        learnings: cv4q's own jobs of learning, by their device, until some call has used their noise.
    """

    def __init__(self, noise: NoiseLike | Learner | None) -> None:
        self.learns_itself = noise is None
        self.learnings: list[tuple[str, Learning]] = []
        self._learner: Learner | None = noise if callable(noise) else None
        self._is_given = not (noise is None or callable(noise))
        self._model = _NO_NOISE if noise is None or callable(noise) else as_model(noise)
        self._learned: dict[Hashable, Channel] = {}  # by the device and the layer
        # One circuit for each device and outline, before and after learning
        self._checked: dict[Hashable, NoisyCircuit] = {}
        self._with_learned_noise: dict[Hashable, NoisyCircuit] = {}

    def __getstate__(self) -> dict[str, object]:
        """Leave out the running jobs, which cannot be copied or pickled. A copy finds them in their files."""
        return vars(self) | {"learnings": []}

    def checked(self, point: PubPoint, sampler: UserSampler) -> NoisyCircuit:
        """Return a point's layered circuit, and refuse all faults that can be foreseen. Nothing is learned.

        The circuit has the user's noise model, or no noise if that has still to be learned. Its gates are
        packed into few layers, unless the model is a plain list, which goes by the layers as they were typed.
        """
        circuit = point.swept.with_typical_layers(point.unfolded)
        has_pairs = any(isinstance(item, Gate) and is_two_qubit_gate(item) for item in circuit.items)
        model = self._model if has_pairs else _NO_NOISE
        is_list = bool(model.channels) and model.gates is None and not model.on_qubits
        fitted = fit_layers([circuit], model, pack=not is_list)
        (layered,) = fitted.parts
        check_observables(layered, list(point.observables.values()))
        check_not_decoupled(layered)
        fitted.warn(model, stacklevel=2)
        key = sampler.identity, _outline(layered)
        if key not in self._checked:
            # Both calls refuse gates that the backend lacks, and a learner's boxes take fewer gates still.
            if self._learner:
                _boxes(layered, sampler)
            else:
                runnable_stages(layered, [], sampler.target)
            self._checked[key] = NoisyCircuit(layered, fitted.channels, device=sampler.device or model.device)
        return self._checked[key].with_angles_of(layered)

    def unknown_layers(
        self, noisy_circuits: Iterable[NoisyCircuit], sampler: UserSampler, folder: BatchFolder | None
    ) -> set[Hashable]:
        """Return the keys of the layers whose noise has still to be learned. This takes up the folder's."""
        if self._is_given:
            return set()
        layers = {layer for noisy_circuit in noisy_circuits for layer in layer_keys(noisy_circuit.circuit)}
        for layer in layers:
            if folder and (sampler.identity, layer) not in self._learned:
                stored = folder.learned_noise(layer)
                if stored:
                    self._learned[sampler.identity, layer] = stored
        return {layer for layer in layers if (sampler.identity, layer) not in self._learned}

    def provisional(
        self, noisy_circuits: Mapping[PubPoint, NoisyCircuit], sampler: UserSampler
    ) -> dict[PubPoint, NoisyCircuit]:
        """Return circuits from `checked` with the backend's reported errors or a guess for unknown layers."""
        by_outline: dict[Hashable, NoisyCircuit] = {}
        provisional = {}
        for point, noisy_circuit in noisy_circuits.items():
            circuit = noisy_circuit.circuit
            if _outline(circuit) not in by_outline:
                guess = provisional_noise(sampler.device).fit(circuit.types, circuit.qubits)
                pairs = zip(layer_keys(circuit), guess, strict=True)
                channels = [self._learned.get((sampler.identity, layer), rough) for layer, rough in pairs]
                by_outline[_outline(circuit)] = NoisyCircuit(circuit, channels, device=noisy_circuit.device)
            provisional[point] = by_outline[_outline(circuit)].with_angles_of(circuit)
        return provisional

    def running_learnings(self, layers: set[Hashable], sampler: UserSampler) -> list[Learning]:
        """Return the jobs that other calls have sent to learn any of these layers, unless they failed."""
        on_device = (learning for device, learning in self.learnings if device == sampler.identity)
        return [one for one in on_device if not one.has_failed and not layers.isdisjoint(one.layers)]

    def add_learned(self, channels: Mapping[Hashable, Channel], sampler: UserSampler) -> None:
        for layer, channel in channels.items():
            self._learned.setdefault((sampler.identity, layer), channel)

    def finish_learnings(self, sampler: UserSampler) -> None:
        """Note that a call has sent its batches, so that no later run takes up the noise learned so far."""
        for device, learning in list(self.learnings):
            if device == sampler.identity and all(
                (device, layer) in self._learned for layer in learning.layers
            ):
                learning.finish()
                self.learnings.remove((device, learning))

    def with_noise(
        self, noisy_circuit: NoisyCircuit, sampler: UserSampler, folder: BatchFolder | None
    ) -> NoisyCircuit:
        """Return a circuit from `checked` with its noise, for which the user's function may be called.

        What is learned goes into the folder at once.
        """
        if self._is_given:
            return noisy_circuit
        circuit = noisy_circuit.circuit
        layers = layer_keys(circuit)
        if self._learner and self.unknown_layers([noisy_circuit], sampler, folder):
            self.add_learned(dict(zip(layers, _learn(self._learner, circuit, sampler), strict=True)), sampler)
        channels = [self._learned[sampler.identity, layer] for layer in layers]
        if folder:
            for layer, channel in zip(layers, channels, strict=True):
                folder.keep_noise(layer, channel)
        key = sampler.identity, _outline(circuit)
        if key not in self._with_learned_noise:
            self._with_learned_noise[key] = NoisyCircuit(circuit, channels, device=noisy_circuit.device)
        return self._with_learned_noise[key].with_angles_of(circuit)


def _outline(circuit: LayeredCircuit) -> Hashable:
    """Return what circuits have in common if they differ only in their single-qubit gates."""
    return circuit.qubits, tuple(circuit.used), tuple(circuit.types), tuple(circuit.layer_types)


def _device_register(circuit: LayeredCircuit, sampler: UserSampler) -> QuantumRegister:
    """Return the register on which IBM's learner wants its boxes. The circuit may have fewer qubits."""
    width = circuit.qubits
    if sampler.device and sampler.target:
        width = max(width, sampler.target.num_qubits or 0)
    return QuantumRegister(width, "q")


def _boxes(circuit: LayeredCircuit, sampler: UserSampler) -> list[CircuitInstruction]:
    """Return the twirled box of each type of layer, in the gates and on the qubits of the device."""
    from cv4q.batch.for_executor import layer_boxes

    stages = runnable_stages(circuit, [], sampler.target)
    return layer_boxes(circuit, stages, _device_register(circuit, sampler))


def _learn(learner: Learner, circuit: LayeredCircuit, sampler: UserSampler) -> list[Channel]:
    """Call the user's function, and return the noise that it gives for each type of layer."""
    boxes = _boxes(circuit, sampler)
    answer = learner(boxes)
    qubit_numbers = {qubit: number for number, qubit in enumerate(_device_register(circuit, sampler))}
    try:
        noise = answer if isinstance(answer, Noise) else Noise(answer, boxes=boxes)
        return channels_for_circuit(noise, replace(circuit, numbers={**circuit.numbers, **qubit_numbers}))
    except ValueError as error:
        raise ValueError(f"What the noise function returned does not fit its boxes. {error}") from None
