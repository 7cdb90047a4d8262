"""Gives each of an Estimator's circuits its layers and their noise, and keeps what depends on no angle."""

from collections.abc import Callable, Hashable

from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction

from cv4q.batch.stages import check_twirlable
from cv4q.quantum.circuits.from_qiskit import Unfolded
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
from cv4q.quantum.circuits.waits import check_not_decoupled
from cv4q.quantum.core import Core
from cv4q.quantum.layering.by_order import is_pair
from cv4q.quantum.layering.fit import Fitted, fit_layers, fitted_noise
from cv4q.quantum.noise.device import Device
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noise.public import Noise, NoiseLike, as_model

Learner = Callable[[list[CircuitInstruction]], NoiseLike]
_ANY_LAYERS = as_model(Noise.uniform(when="after"))


class Cores:
    def __init__(self, noise: NoiseLike | Learner, device: Device | None) -> None:
        """`device` is the sampler's, if it has one."""
        self._learner: Learner | None = noise if callable(noise) else None
        self._model = _ANY_LAYERS if callable(noise) else as_model(noise)
        self._device = device or self._model.device
        self._learned: dict[Hashable, Channel] = {}  # by the qubits in use and a layer's gates
        self._known: dict[Hashable, Core] = {}  # by all that is no angle

    def fitted(self, circuit: Unfolded) -> Fitted:
        """It learns nothing. The layers are packed, unless the noise is a list for the typed ones."""
        has_pairs = any(isinstance(item, Gate) and is_pair(item) for item in circuit.items)
        model = self._model if has_pairs else _ANY_LAYERS
        is_list = model.channels and model.gates is None and not model.on_qubits
        fitted = fit_layers([circuit], model, pack=not is_list)
        (layered,) = fitted.parts
        check_twirlable(layered)
        check_not_decoupled(layered)
        fitted.warn(model, stacklevel=2)
        return fitted

    def core(self, fitted: Fitted, circuit: QuantumCircuit) -> Core:
        (layered,) = fitted.parts
        key = layered.qubits, tuple(layered.used), tuple(layered.types), tuple(layered.layer_types)
        if key not in self._known:
            channels = self._learn(self._learner, layered, circuit) if self._learner else fitted.channels
            self._known[key] = Core(layered, channels, device=self._device)
        return self._known[key].with_angles_of(layered)

    def _learn(self, learner: Learner, layered: LayeredCircuit, circuit: QuantumCircuit) -> list[Channel]:
        keys = [(layered.qubits, tuple(layered.used), gates) for gates in layered.types]
        if not all(key in self._learned for key in keys):
            from cv4q.batch.for_executor import learning_boxes

            found = learner(boxes := learning_boxes(circuit, pack=True)[0])
            try:
                noise = found if isinstance(found, Noise) else Noise(found, boxes=boxes)
                self._learned = dict(zip(keys, fitted_noise(noise, layered), strict=True)) | self._learned
            except ValueError as error:
                raise ValueError(
                    f"What the noise function returned does not fit its boxes. {error}"
                ) from None
        return [self._learned[key] for key in keys]
