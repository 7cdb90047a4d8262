"""Reads the observables of a study's experiment, and chooses the bases in which each is measured.

A basis has a name, such as `z` or `xzz`, and letters, one of X, Y and Z for each qubit. An observable that
no single basis can measure is estimated from several together, under a label such as `x+z`. The label of a
single basis is its name.

A built-in observable, such as `weight_1` or `nearest_2`, averages over qubits in whichever basis is
measured, unless a letter after its name fixes the basis. It may end with qubits to leave out, as in
`weight_1 z without 42`.
"""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.paulis.bases import basis_letters, can_measure, group_into_bases
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.observables import Observable, PauliSum, WeightAverage, builtin_observable, pauli_sum
from cv4q.study.settings import ObservableSpec, digest
from cv4q.study.setup.messages import errors_in

MAX_TERMS = 20_000
_BUILT_IN = re.compile(
    r"(?P<name>(?:weight|nearest)_\w*)(?:\s+(?P<letter>[xyz]))?(?:\s+without\b(?P<left_out>.*))?",
    re.IGNORECASE,
)
_LONGEST_NAME = 63


class Observables:
    """Pairs each observable with every basis that can measure it, or else with several together.

    Args:
        entries: The config's observables by name. Each is a built-in, a Pauli label, or a sum of those.
        bases: The config's bases, or None to choose some.
        by_gates: Whether neighbours are the qubits that share a gate, and not consecutive ones.

    Attributes:
        by_label: The observables of each label, by name.
        bases: The names of the bases that each label stands for.
        letters: The letters of each basis that some observable uses.
    """

    def __init__(
        self,
        entries: Mapping[str, ObservableSpec],
        bases: Sequence[str] | None,
        circuit: LayeredCircuit,
        *,
        by_gates: bool,
    ) -> None:
        self._circuit = circuit
        self._gate_pairs = _gate_pairs(circuit) if by_gates else []
        self._parsed: dict[str, str | PauliSum] = {}  # a built-in without a basis of its own stays a name
        for name, entry in entries.items():
            with errors_in(f"observable {name}"):
                self._parsed[name] = self._parse(entry)
        own_bases = {name: self._bases_for(observable) for name, observable in self._parsed.items()}
        built_ins_first = sorted(own_bases, key=lambda name: not isinstance(self._parsed[name], str))
        with errors_in("bases"):
            offered = self._letters_by_name(
                bases or [basis for name in built_ins_first for basis in own_bases[name]]
            )

        self.bases: dict[str, list[str]] = {basis: [basis] for basis in offered}
        by_label: dict[str, dict[str, Observable]] = {basis: {} for basis in offered}
        for name, observable in self._parsed.items():
            with errors_in(f"observable {name}"):
                if isinstance(observable, str):
                    for basis, letters in offered.items():
                        by_label[basis][name] = self._built_in(observable, letters)
                    continue
                labels = [basis for basis, letters in offered.items() if not observable.unmeasured(letters)]
                if not labels:
                    candidates = offered if bases else self._letters_by_name(own_bases[name])
                    several = _covering_bases(observable, candidates)
                    label = _file_name("+".join(several))
                    self.bases[label] = several
                    labels = [label]
                for label in labels:
                    by_label.setdefault(label, {})[name] = observable
        self.by_label = {label: observables for label, observables in by_label.items() if observables}
        self.letters = {basis: offered[basis] for label in self.by_label for basis in self.bases[label]}

    def specs(self, *, term_by_term: bool) -> dict[str, dict[str, ObservableSpec]]:
        """Return the observables as jobs get them, by label and name.

        A built-in keeps its name in place of its many terms, unless `term_by_term` is set.
        """
        specs: dict[str, dict[str, ObservableSpec]] = {}
        for label, observables in self.by_label.items():
            specs[label] = {}
            for name, observable in observables.items():
                parsed = self._parsed[name]
                # From the name alone, a job would take consecutive qubits for neighbours.
                may_follow_gates = bool(self._gate_pairs) and isinstance(observable, PauliSum)
                is_plain_name = isinstance(parsed, str) and "without" not in parsed
                if is_plain_name and not term_by_term and not may_follow_gates:
                    specs[label][name] = str(parsed)
                else:
                    with errors_in(f"observable {name}"):
                        terms = _list_terms(observable)
                    # Adding 0.0 turns -0.0 into 0.0.
                    specs[label][name] = {sparse_label(pauli): terms[pauli] + 0.0 for pauli in terms}
        return specs

    def needed_letters(self, basis: str) -> str:
        """Return a basis's letters, with I on the qubits that no observable asks of it."""
        letters = self.letters[basis]
        paulis: list[Pauli] = []
        for label, observables in self.by_label.items():
            if basis in self.bases[label]:
                for observable in observables.values():
                    paulis += observable.varying if isinstance(observable, PauliSum) else [observable.factors]
        qubits = {qubit for pauli in paulis if can_measure(letters, pauli) for qubit, _ in pauli}
        if not qubits:  # even a constant needs shots of some qubit
            qubits = {0}
        return "".join(letter if qubit in qubits else "I" for qubit, letter in enumerate(letters))

    def _parse(self, entry: ObservableSpec) -> str | PauliSum:
        """Return the name of a built-in that has no basis of its own, and anything else as a Pauli sum."""
        qubits = self._circuit.qubits
        if isinstance(entry, str):
            match = _BUILT_IN.fullmatch(entry)
            if match and not match["letter"]:
                self._built_in(entry.lower(), "Z" * qubits)  # refuses a name that does not fit the circuit
                return entry.lower()
            entry = {entry: 1.0}

        built_ins = {label: match for label in sorted(entry) if (match := _BUILT_IN.fullmatch(label))}
        plain_terms = {label: factor for label, factor in entry.items() if label not in built_ins}
        coefficients = {}
        if plain_terms or not built_ins:  # `pauli_sum` is also the judge of an empty sum
            coefficients = dict(pauli_sum(plain_terms, qubits).coefficients)
        for label, match in built_ins.items():
            if not match["letter"]:
                name = match["name"].lower()
                raise ValueError(f"In a sum, {name} needs its basis, as in '{name} z'.")
            built_in = self._built_in(label, match["letter"].upper() * qubits)
            for pauli, coefficient in _list_terms(built_in).items():
                coefficients[pauli] = coefficients.get(pauli, 0.0) + coefficient * entry[label]
        return PauliSum(dict(sorted(coefficients.items())))

    def _built_in(self, text: str, letters: str) -> Observable:
        """Return a built-in observable in one basis, on the circuit's used qubits less those left out."""
        name, *rest = text.lower().replace(",", " ").split()
        used = [
            qubit for qubit, letter in enumerate(self._circuit.basis_on_used_qubits(letters)) if letter != "I"
        ]
        kept = set(used)
        if "without" in rest:
            kept -= _qubits_to_leave_out(rest[rest.index("without") + 1 :], used)
        neighbours = [pair for pair in self._gate_pairs if set(pair).issubset(used)] or list(pairwise(used))
        pairs = [pair for pair in neighbours if kept.issuperset(pair)]
        if not kept or (name == "nearest_2" and neighbours and not pairs):
            raise ValueError(f"Nothing is left of {name} without those qubits.")
        kept_letters = "".join(letter if qubit in kept else "I" for qubit, letter in enumerate(letters))
        return builtin_observable(name, kept_letters, pairs)

    def _bases_for(self, observable: str | PauliSum) -> list[str]:
        """Return the paper's two bases for a built-in, and for a sum as few as will measure it."""
        if isinstance(observable, str):
            return ["y", "z"]
        names = []
        for letters in group_into_bases(observable.coefficients, self._circuit.qubits):
            kinds = set(letters) - {"I"}
            name = kinds.pop() if len(kinds) == 1 else letters.replace("I", "Z")
            names.append(name.lower())
        return names

    def _letters_by_name(self, bases: Sequence[str]) -> dict[str, str]:
        return {_file_name(basis): basis_letters(basis, self._circuit.qubits) for basis in bases}


def _gate_pairs(circuit: LayeredCircuit) -> list[tuple[int, int]]:
    """Return the pairs of qubits that share a gate."""
    return sorted({(min(a, b), max(a, b)) for layer in circuit.types for _, a, b in layer})


def _qubits_to_leave_out(words: Sequence[str], used: Sequence[int]) -> set[int]:
    """Return the qubits that the words after `without` name. Each must be among the `used` ones."""
    numbers = [word for word in words if word not in ("qubit", "qubits", "and")]
    if not numbers or not all(number.isdecimal() for number in numbers):
        raise ValueError(
            "After 'without', give the numbers of some qubits, as in 'weight_1 z without 42 57'."
        )
    for number in numbers:
        if int(number) not in used:
            raise ValueError(f"It has no qubit {number:.20} to leave out.")
    return set(map(int, numbers))


def _covering_bases(observable: PauliSum, bases: Mapping[str, str]) -> list[str]:
    """Return the names of the bases that measure some term. Between them they must measure all terms."""
    useful = set()
    for pauli in observable.coefficients:
        if not pauli:  # the constant term
            continue
        able = [basis for basis, letters in bases.items() if can_measure(letters, pauli)]
        if not able:
            raise ValueError(
                f"basis {' or '.join(bases)} cannot measure {sparse_label(pauli)}. Add a basis that does, or "
                "leave bases out to have them chosen."
            )
        useful.update(able)
    return sorted(useful)


def _list_terms(observable: Observable) -> dict[Pauli, float]:
    if isinstance(observable, WeightAverage):
        count = math.comb(len(observable.factors), observable.weight)
        if count > MAX_TERMS:
            raise ValueError(
                f"It has {count:.3g} terms, and each needs a weight, a readout factor or a correction by "
                f"checks of its own; the limit is {MAX_TERMS:,}."
            )
    return dict(observable.terms())


def _file_name(label: str) -> str:
    """Return a basis's name or label, or a digest if that is too long to be part of a file's name."""
    return label if len(label) <= _LONGEST_NAME else f"mixed-{digest(label)[:8]}"
