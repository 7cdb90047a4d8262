"""Reads the circuit and the noise of a study's experiment, and fits them to each other.

An experiment's circuit is an optional `prepare`, which runs once, and then a `step`, which is repeated. Both
are split into noisy layers of two-qubit gates, and each type of layer gets a noise channel.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from qiskit import QuantumCircuit

from cv4q.files.circuits import read_circuit
from cv4q.files.noise import read_noise
from cv4q.notices import notify
from cv4q.quantum.circuits.binding import SweptCircuit
from cv4q.quantum.circuits.from_qiskit import UnfoldedCircuit, unfold
from cv4q.quantum.circuits.ising import ising
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit, Mark
from cv4q.quantum.layering.fit import fit_layers
from cv4q.quantum.learning.repetitions import provisional_noise
from cv4q.quantum.noise.model import Channel, NoiseModel, checked_rate
from cv4q.quantum.noise.public import Noise, as_model
from cv4q.study.setup.config import ExperimentConfig, NoiseSource
from cv4q.study.setup.learned_noise import learned_channels, learning_path
from cv4q.study.setup.messages import errors_in
from cv4q.study.setup.shipped import locate


class CircuitAndNoise(NamedTuple):
    prepare: LayeredCircuit
    step: LayeredCircuit
    channels: list[Channel]  # [layer type] the noise that PEC inverts
    errors: list[Channel]  # [layer type] the noise that the simulated device has
    to_learn: Path | None  # the batch that has still to learn the noise, for which a guess stands in


class _CircuitFile:
    """The circuit in a `step` or `prepare` file. Only one that is `final` may end with measurements."""

    def __init__(self, circuit: QuantumCircuit, *, final: bool) -> None:
        circuit.global_phase = 0  # a parameter that stands only in the phase needs no value
        self._circuit = circuit
        self._final = final
        self._swept = SweptCircuit(circuit, final=final)
        self.parameters: list[str] = [parameter.name for parameter in circuit.parameters]

    def bind(self, values: Mapping[str, float]) -> UnfoldedCircuit:
        """Return the circuit with its parameters' values. `values` may have other parameters too."""
        if not self.parameters:
            return self._fixed_circuit
        bound = self._swept.bound([values[name] for name in self.parameters])
        return self._swept.with_typical_layers(bound)

    @cached_property
    def _fixed_circuit(self) -> UnfoldedCircuit:
        return unfold(self._circuit, final=self._final)


class SourceFiles:
    """Reads each of an experiment's circuit and noise files once, however many points of a sweep use it.

    A circuit is asked for by its key in the config, which is `prepare` or `step`, and its file's name.
    """

    def __init__(self) -> None:
        self._circuits: dict[tuple[str, str], _CircuitFile] = {}
        self._models: dict[str, NoiseModel] = {}

    def parameters(self, key: str, name: str) -> list[str]:
        with errors_in(key):
            return self._circuit_file(key, name).parameters

    def circuit(self, key: str, name: str, values: Mapping[str, float]) -> UnfoldedCircuit:
        with errors_in(key):
            file = self._circuit_file(key, name)
            with errors_in(name):
                return file.bind(values)

    def model(self, source: NoiseSource) -> NoiseModel:
        entry = repr(source)
        if entry not in self._models:
            self._models[entry] = _read_model(source)
        return self._models[entry]

    def _circuit_file(self, key: str, name: str) -> _CircuitFile:
        if (key, name) not in self._circuits:
            self._circuits[key, name] = _CircuitFile(read_circuit(locate(name)), final=key == "step")
        return self._circuits[key, name]


def read_circuit_and_noise(
    config: ExperimentConfig, values: Mapping[str, float], files: SourceFiles, folder: Path
) -> CircuitAndNoise:
    """Return an experiment's layered circuit and its noise, with `values` for the circuit's parameters.

    `folder` holds the batches of experiments on a device.
    """
    prepare, step = _read_circuits(config, values, files)
    _check_resets(prepare, step, config)
    routing_warnings = _check_layouts(prepare, step, config)
    with errors_in("noise"):
        model = files.model(config.noise)
        # The steps do not merge where they meet, so one of them shows every layer type.
        with errors_in(config.noise.file or "uniform"):
            fitted = fit_layers([prepare, step], model, pack=config.pack)
        layered_prepare, layered_step = fitted.parts
        one_step = LayeredCircuit(step.qubits, layered_prepare.steps + layered_step.steps)
        channels, to_learn = fitted.channels, None
        if config.noise.learn and one_step.types:
            path = learning_path(folder, config.name, one_step)
            learned = learned_channels(path, one_step)
            channels, to_learn = (learned, None) if learned else (channels, path)
        channels = _scale_rates(channels, config.noise.scale)

    errors = channels
    source = config.simulated_noise
    if source is not None:
        with errors_in("simulated_noise"):
            if source.uniform or source.file is not None:
                model = files.model(source)
                with errors_in(source.file or "uniform"):
                    errors = model.placed(step.numbers).fit(one_step.types, one_step.qubits)
            elif source.when:
                errors = [replace(channel, after=source.when == "after") for channel in channels]
            errors = _scale_rates(errors, source.scale)

    for message in routing_warnings:
        notify(f"experiment {config.name}: {message}", "steps")
    for message in fitted.warnings:
        notify(f"experiment {config.name}: {message}", "layers")
    return CircuitAndNoise(layered_prepare, layered_step, channels, errors, to_learn)


def _read_circuits(
    config: ExperimentConfig, values: Mapping[str, float], files: SourceFiles
) -> tuple[UnfoldedCircuit, UnfoldedCircuit]:
    """Return the `prepare` circuit, which is empty if the config has none, and the step."""
    if config.ising:
        step = unfold(ising(n_trot=1, **config.ising.model_dump()))
    else:
        step = files.circuit("step", config.step or "", values)
    if config.prepare is None:
        return UnfoldedCircuit(step.qubits, [], step.numbers, None, False), step
    prepare = files.circuit("prepare", config.prepare, values)
    if prepare.qubits != step.qubits:
        raise ValueError(
            f"prepare: {config.prepare} has {prepare.qubits} qubits, but the step has {step.qubits}."
        )
    return prepare, step


def _check_resets(prepare: UnfoldedCircuit, step: UnfoldedCircuit, config: ExperimentConfig) -> None:
    """Refuse a reset at the start of the step, unless the qubit is still in |0⟩ whenever the step starts."""
    reset_qubits = {item.qubits[0] for item in step.items if isinstance(item, Mark) and item.kind == "reset"}
    prepared_qubits: set[int] = set()
    for item in prepare.items:
        if isinstance(item, Gate) and not item.unit:  # only a delay has a unit
            prepared_qubits.update(item.qubits)
    if reset_qubits & prepared_qubits:
        raise ValueError(
            f"step: {config.step} resets qubit {min(reset_qubits & prepared_qubits)}, on which prepare has "
            "acted. Remove the reset."
        )
    if reset_qubits and max(config.n_trot) > 1:
        raise ValueError(
            f"step: {config.step} starts with a reset of qubit {min(reset_qubits)}, and cv4q cannot reset a "
            "qubit between steps. Qubits start in |0⟩ anyway, so if it is meant to act once, remove it, and "
            "move any gates that prepare the state to a file named under prepare."
        )


def _check_layouts(prepare: UnfoldedCircuit, step: UnfoldedCircuit, config: ExperimentConfig) -> list[str]:
    """Refuse circuits that routing has made unfit to follow each other, and return warnings on the others.

    Routing leaves a circuit's qubits on other device qubits than those on which they started.
    """
    if prepare.layout and step.layout:
        shared = min(prepare.layout.inputs, step.layout.inputs)
        prepare_end, step_start = list(prepare.layout.final[:shared]), list(step.layout.initial[:shared])
        if prepare_end != step_start:
            raise ValueError(
                f"prepare: {config.prepare} ends with its qubits on {prepare_end}, but the step's layout "
                f"starts with them on {step_start}. Transpile the step with the first list as its "
                "initial_layout."
            )
    warnings = []
    parts = (config.prepare, prepare.layout, 1), (config.step, step.layout, max(config.n_trot))
    for name, layout, repeats in parts:
        if layout is None:
            continue
        start, end = list(layout.initial[: layout.inputs]), list(layout.final[: layout.inputs])
        if start == end:
            continue
        finding = f"{name} was routed, and ends with its qubits permuted: from {start} to {end}."
        if repeats > 1:
            raise ValueError(
                f"step: {finding} Repeating it would give another circuit. Swap them back at its end, or "
                "transpile all the steps as one circuit and set n_trot to 1."
            )
        warnings.append(f"{finding} What follows it, observables included, acts on the device's qubits.")
    return warnings


def _read_model(source: NoiseSource) -> NoiseModel:
    if source.learn:
        return provisional_noise(None)
    if source.uniform:
        return as_model(Noise.uniform(**source.uniform.model_dump(), when=source.when))
    noise = read_noise(
        locate(source.file or ""),
        values=source.values,
        label_order=source.label_order,
        layers=source.layers,
        when=source.when,
        boxes=None if source.boxes is None else locate(source.boxes),
    )
    return as_model(noise)


def _scale_rates(channels: list[Channel], scale: float) -> list[Channel]:
    """Return the channels with their rates, and any standard errors of those, multiplied by `scale`."""
    scaled = []
    for channel in channels:
        rates = tuple(checked_rate(scale * rate, "A scaled rate") for rate in channel.rates)
        errors = channel.errors
        if errors:
            errors = tuple(scale * error for error in errors)
        scaled.append(replace(channel, rates=rates, errors=errors))
    return scaled
