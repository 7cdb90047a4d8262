"""An experiment's observables, and the bases in which each is measured."""

import math
import re
from collections.abc import Mapping, Sequence

from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.paulis.bases import group_into_bases, measures
from cv4q.quantum.paulis.labels import Pauli, basis_letters, sparse_label
from cv4q.quantum.paulis.observables import Observable, PauliSum, WeightAverage, named_observable, pauli_sum
from cv4q.study.settings import ObservableSpec, digest
from cv4q.study.setup.messages import about

MAX_TERMS = 20_000
_BUILT_IN = re.compile(r"((?:weight|nearest)_\w*)(?:\s+([xyz]))?", re.IGNORECASE)
_LONGEST_NAME = 63


class Observables:
    """Each observable goes with every basis that can measure it, or else with several together.

    Args:
        given: By name, a built-in's name, a label, or a sum of either.
        bases: As the config has them, if it does.
        by_gates: Whether neighbours are the qubits that share a gate, and not consecutive ones.
    """

    def __init__(
        self,
        given: Mapping[str, str | dict[str, float]],
        bases: Sequence[str] | None,
        circuit: LayeredCircuit,
        *,
        by_gates: bool,
    ) -> None:
        self._circuit = circuit
        pairs = {(min(a, b), max(a, b)) for layer in circuit.types for _, a, b in layer} if by_gates else ()
        self._pairs = sorted(pairs)
        parsed: dict[str, str | PauliSum] = {}
        for name, value in given.items():
            with about(f"observable {name}"):
                parsed[name] = self._parse(value)
        needs = {name: self._needs(observable) for name, observable in parsed.items()}
        built_in_first = sorted(needs, key=lambda name: not isinstance(parsed[name], str))
        with about("bases"):
            offered = bases or [basis for name in built_in_first for basis in needs[name]]
            letters = {_short(basis): basis_letters(basis, circuit.qubits) for basis in offered}

        # By the label of a basis, or of several: their names, and their observables.
        self.bases: dict[str, list[str]] = {basis: [basis] for basis in letters}
        found: dict[str, dict[str, Observable]] = {basis: {} for basis in letters}
        for name, observable in parsed.items():
            with about(f"observable {name}"):
                if isinstance(observable, str):
                    for basis, spelled in letters.items():
                        found[basis][name] = self._built_in(observable, spelled)
                    continue
                able = [basis for basis, spelled in letters.items() if not observable.unmeasured(spelled)]
                if not able:
                    several = _together(
                        observable, letters if bases else {_short(b): letters[_short(b)] for b in needs[name]}
                    )
                    able = [_short("+".join(several))]
                    self.bases[able[0]] = several
                for label in able:
                    found.setdefault(label, {})[name] = observable
        self.found = {label: observables for label, observables in found.items() if observables}
        self.letters = {basis: letters[basis] for label in self.found for basis in self.bases[label]}
        self._parsed = parsed

    def terms(self, *, listed: bool) -> dict[str, dict[str, ObservableSpec]]:
        """As jobs get them, by label and name. With `listed`, even a long average is given term by term."""

        def one(name: str, observable: Observable) -> ObservableSpec:
            given = self._parsed[name]
            if isinstance(given, str) and not (listed or (self._pairs and isinstance(observable, PauliSum))):
                return given
            with about(f"observable {name}"):
                return {sparse_label(pauli): c + 0.0 for pauli, c in _terms(observable).items()}

        return {
            label: {n: one(n, o) for n, o in observables.items()} for label, observables in self.found.items()
        }

    def needed(self, basis: str) -> str:
        """The basis's letters, with I on the qubits that no observable asks of it."""
        letters = self.letters[basis]
        asked = (
            o
            for label, observables in self.found.items()
            if basis in self.bases[label]
            for o in observables.values()
        )
        paulis = (p for o in asked for p in (o.varying if isinstance(o, PauliSum) else [o.factors]))
        qubits = {qubit for pauli in paulis if measures(letters, pauli) for qubit, _ in pauli} or {0}
        return "".join(letter if qubit in qubits else "I" for qubit, letter in enumerate(letters))

    def _parse(self, value: str | dict[str, float]) -> str | PauliSum:
        """A built-in with no basis of its own stays a name."""
        qubits = self._circuit.qubits
        if isinstance(value, str) and (match := _BUILT_IN.fullmatch(value)) and not match[2]:
            self._built_in(value.lower(), "Z" * qubits)
            return value.lower()
        entries = {value: 1.0} if isinstance(value, str) else value
        labels = {label: c for label, c in entries.items() if not _BUILT_IN.fullmatch(label)}
        total = dict(pauli_sum(labels, qubits).coefficients) if labels or not entries else {}
        for label in sorted(entries.keys() - labels.keys()):
            name, *letter = label.lower().split()
            if not letter:
                raise ValueError(f"In a sum, {name} needs its basis, as in '{name} z'.")
            for pauli, c in _terms(self._built_in(name, letter[0].upper() * qubits)).items():
                total[pauli] = total.get(pauli, 0.0) + c * entries[label]
        return PauliSum(dict(sorted(total.items())))

    def _built_in(self, name: str, letters: str) -> Observable:
        in_use = self._circuit.in_use(letters)
        return named_observable(
            name, in_use, [p for p in self._pairs if "I" not in (in_use[p[0]], in_use[p[1]])]
        )

    def _needs(self, observable: str | PauliSum) -> list[str]:
        """The paper's two bases for a built-in, and otherwise as few as will do."""
        if isinstance(observable, str):
            return ["y", "z"]
        grouped = group_into_bases(observable.coefficients, self._circuit.qubits)
        kinds = [set(letters) - {"I"} for letters in grouped]
        return [
            (min(k) if len(k) == 1 else g.replace("I", "Z")).lower()
            for k, g in zip(kinds, grouped, strict=True)
        ]


def _together(observable: PauliSum, bases: Mapping[str, str]) -> list[str]:
    """Those of the bases that measure some term. Between them they must measure all."""
    paulis = list(filter(None, observable.coefficients))
    for pauli in paulis:
        if not any(measures(letters, pauli) for letters in bases.values()):
            raise ValueError(
                f"basis {' or '.join(bases)} cannot measure {sparse_label(pauli)}. Add a basis that does, or "
                "leave bases out to have them chosen."
            )
    return sorted(basis for basis, letters in bases.items() if any(measures(letters, p) for p in paulis))


def _terms(observable: Observable) -> dict[Pauli, float]:
    count = (
        math.comb(len(observable.factors), observable.weight) if isinstance(observable, WeightAverage) else 0
    )
    if count > MAX_TERMS:
        raise ValueError(
            f"It has {count:.3g} terms, and each needs a weight, a readout factor or a correction by "
            f"checks of its own; the limit is {MAX_TERMS:,}."
        )
    return dict(observable.terms())


def _short(name: str) -> str:
    """It becomes part of a file's name."""
    return name if len(name) <= _LONGEST_NAME else f"mixed-{digest(name)[:8]}"
