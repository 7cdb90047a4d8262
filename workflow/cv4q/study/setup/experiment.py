"""One experiment of the config, with its files read and everything about it checked."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from cv4q.files.circuits import read_circuit
from cv4q.files.noise import read_noise
from cv4q.quantum.circuit import LayeredCircuit
from cv4q.quantum.ising import ising
from cv4q.quantum.layers import split_layers
from cv4q.quantum.noise import Channel, Noise, checked_rate
from cv4q.quantum.observables import PauliSum, default_names, named_observable, pauli_sum
from cv4q.quantum.paulis import basis_letters, sparse_label
from cv4q.study.settings import encode_circuit, encode_noise
from cv4q.study.setup.config import ExperimentConfig, NoiseSource
from cv4q.study.setup.shipped import locate

_BUILT_IN = re.compile(r"(weight|nearest)_\w*", re.IGNORECASE)


@contextmanager
def about(place: str) -> Iterator[None]:
    """Say where in the config an error lies."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


class Experiment:
    def __init__(self, config: ExperimentConfig) -> None:
        self.config, self.name = config, config.name
        self.prepare, self.step = _circuits(config)
        self.qubits = self.step.qubits
        # The steps do not merge where they meet, so one of them shows every layer type.
        once = self.at(1)
        with about("noise"):
            self.channels = _channels(config.noise, once, [])
        self.errors = self.channels
        if config.simulated_noise:
            with about("simulated_noise"):
                self.errors = _channels(config.simulated_noise, once, self.channels)
        # For each basis in use, its observables: a built-in's name, or a Pauli sum.
        self.observables = _observables(config, self.qubits)

        self.circuit = encode_circuit(self.prepare, self.step)
        self.noise, self.simulated_noise = encode_noise(self.channels), encode_noise(self.errors)
        self.has_wrong_model = self.noise != self.simulated_noise

    def at(self, n_trot: int) -> LayeredCircuit:
        return LayeredCircuit(self.qubits, self.prepare.steps + self.step.steps * n_trot)

    @property
    def series(self) -> list[tuple[str, str]]:
        """Every (basis, observable)."""
        return [(basis, name) for basis, names in self.observables.items() for name in names]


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


def _observables(config: ExperimentConfig, qubits: int) -> dict[str, dict[str, Any]]:
    """Each observable goes with every basis that can measure it."""
    given = config.observables or {name: name for name in default_names(qubits)}
    parsed: dict[str, str | PauliSum] = {}
    for name, value in given.items():
        with about(f"observable {name}"):
            if isinstance(value, str) and _BUILT_IN.fullmatch(value):
                named_observable(value.lower(), "Z" * qubits)
                parsed[name] = value.lower()
            else:
                parsed[name] = pauli_sum(value, qubits)

    with about("bases"):
        bases = {
            basis: basis_letters(basis, qubits) for basis in config.bases or _default_bases(parsed, qubits)
        }
    result: dict[str, dict[str, Any]] = {basis: {} for basis in bases}
    for name, observable in parsed.items():
        if isinstance(observable, str):
            for basis in bases:
                result[basis][name] = observable
            continue
        obstacles = {basis: observable.unmeasured(letters) for basis, letters in bases.items()}
        if all(obstacles.values()):
            reasons = "; ".join(
                f"basis {b} cannot measure {sparse_label(t or ())}" for b, t in obstacles.items()
            )
            raise ValueError(
                f"observable {name}: {reasons}. Add a basis that measures all its terms, or split it."
            )
        for basis in (basis for basis, term in obstacles.items() if not term):
            result[basis][name] = {sparse_label(pauli): value + 0.0 for pauli, value in observable.terms()}
    return {basis: observables for basis, observables in result.items() if observables}


def _default_bases(observables: dict[str, str | PauliSum], qubits: int) -> list[str]:
    """The paper's two for the built-in observables, and what the others need."""
    bases = ["y", "z"] if any(isinstance(observable, str) for observable in observables.values()) else []
    for observable in observables.values():
        if isinstance(observable, PauliSum):
            needed = {qubit: letter.lower() for pauli, _ in observable.terms() for qubit, letter in pauli}
            mixed = "".join(needed.get(qubit, "z") for qubit in range(qubits))
            bases.append(mixed if len(set(needed.values())) > 1 else min(needed.values(), default="z"))
    return list(dict.fromkeys(bases))
