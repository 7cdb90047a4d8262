"""Reads an experiment's circuit and noise, and fits them to each other."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from cv4q.files.circuits import read_circuit
from cv4q.files.noise import read_noise
from cv4q.quantum.circuit import LayeredCircuit
from cv4q.quantum.ising import ising
from cv4q.quantum.layers import split_layers
from cv4q.quantum.noise import Channel, Noise, checked_rate
from cv4q.study.setup.config import ExperimentConfig, NoiseSource
from cv4q.study.setup.shipped import locate


class Target(NamedTuple):
    prepare: LayeredCircuit
    step: LayeredCircuit
    channels: list[Channel]  # [layer type] what PEC inverts
    errors: list[Channel]  # [layer type] what the simulated device has


@contextmanager
def about(place: str) -> Iterator[None]:
    """Say where in the config an error lies."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def read_target(config: ExperimentConfig) -> Target:
    prepare, step = _circuits(config)
    # The steps do not merge where they meet, so one of them shows every layer type.
    once = LayeredCircuit(step.qubits, prepare.steps + step.steps)
    with about("noise"):
        errors = channels = _channels(config.noise, once, [])
    if config.simulated_noise:
        with about("simulated_noise"):
            errors = _channels(config.simulated_noise, once, channels)
    return Target(prepare, step, channels, errors)


def _circuits(config: ExperimentConfig) -> tuple[LayeredCircuit, LayeredCircuit]:
    if config.ising:
        step = split_layers(ising(n_trot=1, **config.ising.model_dump()))
    else:
        with about("step"):
            step = _read(config.step or "", final=True)
    if config.prepare is None:
        return LayeredCircuit(step.qubits, ()), step
    with about("prepare"):
        prepare = _read(config.prepare, final=False)
        if prepare.qubits != step.qubits:
            raise ValueError(f"{config.prepare} has {prepare.qubits} qubits, but the step has {step.qubits}.")
    return prepare, step


def _read(name: str, *, final: bool) -> LayeredCircuit:
    circuit = read_circuit(locate(name))
    with about(name):
        return split_layers(circuit, final=final)


def _channels(source: NoiseSource, circuit: LayeredCircuit, default: list[Channel]) -> list[Channel]:
    channels = default
    if source.uniform:
        channels = Noise.uniform(**source.uniform.model_dump())._fit(circuit.types, circuit.qubits)
    elif source.file is not None:
        noise = read_noise(
            locate(source.file), values=source.values, label_order=source.label_order, layers=source.layers
        )
        with about(source.file):
            channels = noise._fit(circuit.types, circuit.qubits)
    return [
        replace(c, rates=tuple(checked_rate(source.scale * r, "A scaled rate") for r in c.rates))
        for c in channels
    ]
