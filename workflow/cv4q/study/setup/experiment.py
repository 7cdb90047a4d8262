"""One experiment of the config, with its files read and everything about it checked."""

import re
from typing import Any, NamedTuple

from cv4q.quantum.circuit import LayeredCircuit
from cv4q.quantum.encoding import encode_circuit, encode_noise
from cv4q.quantum.observables import PauliSum, default_names, named_observable, pauli_sum
from cv4q.quantum.paulis import basis_letters, sparse_label
from cv4q.study.setup.config import ExperimentConfig
from cv4q.study.setup.target import about, read_target

_BUILT_IN = re.compile(r"(weight|nearest)_\w*", re.IGNORECASE)


class Series(NamedTuple):
    """One observable in one basis, at every n_trot."""

    experiment: str
    basis: str
    observable: str


class Experiment:
    def __init__(self, config: ExperimentConfig) -> None:
        self.config, self.depths = config, config.n_trot
        self.prepare, self.step, self.channels, self.errors = read_target(config)
        self.qubits = self.step.qubits
        # For each basis in use, its observables: a built-in's name, or a Pauli sum.
        self.observables = _observables(config, self.qubits)
        self.series = [
            Series(config.name, b, name) for b, names in self.observables.items() for name in names
        ]

        self.circuit = encode_circuit(self.prepare, self.step)
        self.noise, self.simulated_noise = encode_noise(self.channels), encode_noise(self.errors)
        self.has_wrong_model = self.noise != self.simulated_noise

    def at(self, n_trot: int) -> LayeredCircuit:
        return LayeredCircuit(self.qubits, self.prepare.steps + self.step.steps * n_trot)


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
