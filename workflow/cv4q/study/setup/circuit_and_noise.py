"""Reads an experiment's circuit and noise, and fits them to each other."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

from cv4q.files.circuits import read_circuit
from cv4q.files.noise import read_noise
from cv4q.notices import notify
from cv4q.quantum.circuits.from_qiskit import Unfolded, unfold
from cv4q.quantum.circuits.ising import ising
from cv4q.quantum.circuits.items import Mark
from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
from cv4q.quantum.layering.fit import fit_layers
from cv4q.quantum.noise.model import Channel, Model, checked_rate
from cv4q.quantum.noise.public import Noise, as_model
from cv4q.study.setup.binding import FileCircuit
from cv4q.study.setup.config import ExperimentConfig, NoiseSource
from cv4q.study.setup.messages import about
from cv4q.study.setup.shipped import locate


class Target(NamedTuple):
    prepare: LayeredCircuit
    step: LayeredCircuit
    channels: list[Channel]  # [layer type] what PEC inverts
    errors: list[Channel]  # [layer type] what the simulated device has


class SourceFiles:
    """Reads each circuit and noise file once, however many points use it. `key` is prepare or step."""

    def __init__(self) -> None:
        self._circuits: dict[tuple[str, str], FileCircuit] = {}
        self._models: dict[str, Model] = {}

    def parameters(self, key: str, name: str) -> list[str]:
        with about(key):
            return self._circuit(key, name).parameters

    def unfolded(self, key: str, name: str, values: Mapping[str, float]) -> Unfolded:
        with about(key):
            circuit = self._circuit(key, name)
            with about(name):
                return circuit.at(values)

    def model(self, source: NoiseSource) -> Model:
        if (entry := repr(source)) not in self._models:
            self._models[entry] = read_model(source)
        return self._models[entry]

    def _circuit(self, key: str, name: str) -> FileCircuit:
        if (key, name) not in self._circuits:
            self._circuits[key, name] = FileCircuit(read_circuit(locate(name)), final=key == "step")
        return self._circuits[key, name]


def read_target(
    config: ExperimentConfig,
    by_names_alone: bool = False,
    values: Mapping[str, float] | None = None,
    files: SourceFiles | None = None,
) -> Target:
    """`values` are those of the circuit files' parameters."""
    files = files or SourceFiles()
    prepare, step = _circuits(config, values or {}, files)
    _check_resets(prepare, step, config)
    of_steps = list(_check_layouts(prepare, step, config))
    with about("noise"):
        model = files.model(config.noise)
        # The steps do not merge where they meet, so one of them shows every layer type.
        with about(config.noise.file or "uniform"):
            fitted = fit_layers([prepare, step], model, pack=config.pack, by_names_alone=by_names_alone)
        errors = channels = _scaled(fitted.channels, config.noise)
    if source := config.simulated_noise:
        with about("simulated_noise"):
            if source.uniform or source.file is not None:
                model = files.model(source)
                once = LayeredCircuit(step.qubits, fitted.parts[0].steps + fitted.parts[1].steps)
                with about(source.file or "uniform"):
                    errors = model.placed(step.numbers).fit(once.types, once.qubits)
            elif source.when:
                errors = [replace(channel, after=source.when == "after") for channel in channels]
            errors = _scaled(errors, source)
    for message in of_steps:
        notify(f"experiment {config.name}: {message}", "steps")
    for message in fitted.warnings:
        notify(f"experiment {config.name}: {message}", "layers")
    return Target(fitted.parts[0], fitted.parts[1], channels, errors)


def _circuits(
    config: ExperimentConfig, values: Mapping[str, float], files: SourceFiles
) -> tuple[Unfolded, Unfolded]:
    if config.ising:
        step = unfold(ising(n_trot=1, **config.ising.model_dump()))
    else:
        step = files.unfolded("step", config.step or "", values)
    if config.prepare is None:
        return Unfolded(step.qubits, [], step.numbers, None, False), step
    prepare = files.unfolded("prepare", config.prepare, values)
    with about("prepare"):
        if prepare.qubits != step.qubits:
            raise ValueError(f"{config.prepare} has {prepare.qubits} qubits, but the step has {step.qubits}.")
    return prepare, step


def _check_resets(prepare: Unfolded, step: Unfolded, config: ExperimentConfig) -> None:
    """A reset at the start of the step changes nothing only where the step starts the circuit."""
    reset = {item.qubits[0] for item in step.items if isinstance(item, Mark) and item.kind == "reset"}
    prepared = {q for item in prepare.items if isinstance(item, Gate) and not item.unit for q in item.qubits}
    if undone := reset & prepared:
        raise ValueError(
            f"step: {config.step} resets qubit {min(undone)}, on which prepare has acted. Remove the reset."
        )
    if reset and max(config.n_trot) > 1:
        raise ValueError(
            f"step: {config.step} starts with a reset of qubit {min(reset)}, and cv4q cannot reset a qubit "
            "between steps. Qubits start in |0⟩ anyway, so if it is meant to act once, remove it, and move "
            "any gates that prepare the state to a file named under prepare."
        )


def _check_layouts(prepare: Unfolded, step: Unfolded, config: ExperimentConfig) -> Iterator[str]:
    """Routing leaves a circuit's qubits on other device qubits than those on which they started."""
    before, during = prepare.layout, step.layout
    if before and during:
        shared = min(before.inputs, during.inputs)
        if before.final[:shared] != during.initial[:shared]:
            raise ValueError(
                f"prepare: {config.prepare} ends with its qubits on {list(before.final[:shared])}, but the "
                f"step's layout starts with them on {list(during.initial[:shared])}. Transpile the step with "
                "the first list as its initial_layout."
            )
    for name, layout, repeats in ((config.prepare, before, 1), (config.step, during, max(config.n_trot))):
        if layout is None:
            continue
        start, end = list(layout.initial[: layout.inputs]), list(layout.final[: layout.inputs])
        if start == end:
            continue
        moved = f"{name} was routed, and ends with its qubits permuted: from {start} to {end}."
        if repeats > 1:
            raise ValueError(
                f"step: {moved} Repeating it would give another circuit. Swap them back at its end, or "
                "transpile all the steps as one circuit and set n_trot to 1."
            )
        yield f"{moved} What follows it, observables included, acts on the device's qubits."


def read_model(source: NoiseSource) -> Model:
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


def _scaled(channels: list[Channel], source: NoiseSource) -> list[Channel]:
    return [
        replace(
            c,
            rates=tuple(checked_rate(source.scale * r, "A scaled rate") for r in c.rates),
            errors=c.errors and tuple(source.scale * error for error in c.errors),
        )
        for c in channels
    ]
