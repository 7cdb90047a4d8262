"""Scales and their bias bounds from qiskit-addon-slc's shaded light cones (arXiv:2409.04401).

The add-on bounds what each error can do to one Pauli, by taking it forwards to the measurement or backwards
to the initial state. An error of probability p and bound b adds at most p·b to the bias. It takes circuits
as named Cliffords, Pauli rotations and empty boxes for noise.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import BoxOp, Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Clifford, PauliLindbladMap, QubitSparsePauliList
from qiskit.quantum_info import Pauli as QiskitPauli

try:
    from qiskit_addon_slc import bounds as addon
    from samplomatic import InjectNoise
except ImportError as error:
    raise ImportError("Shaded light cones need qiskit-addon-slc; install cv4q[slc].") from error

from cv4q.arrays import MAX_WORKERS, Floats, Integers, real_array, whole_number
from cv4q.public import inner
from cv4q.quantum.circuits.layered import Gate, Layer
from cv4q.quantum.cones import LightCones
from cv4q.quantum.noise.model import flip_chance
from cv4q.quantum.noise.scales import Scales
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.bit_sets import members
from cv4q.quantum.paulis.labels import Pauli, sparse_label
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.pec import PEC
from cv4q.quantum.rotations import euler_rotations

__all__ = ["ShadedCones"]

_STANDARD = get_standard_gate_name_mapping()
_PAIRS = ("cx", "cy", "cz", "ecr", "swap")  # the add-on knows these, and their inverses
_QUARTER_TURNS = {"X": ["sx"], "Y": ["z", "h"], "Z": ["s"]}
MAX_BOUNDS = 10**6  # sites, summed over the terms' cones; each takes a millisecond or far more
_MOST_QUBITS = 20


class Operation(NamedTuple):
    gate: Instruction
    qubits: tuple[int, ...]


class Errors(NamedTuple):
    """A layer's noise."""

    first_site: int
    paulis: tuple[Pauli, ...]


GateOrNoise = Operation | Errors


def gates_and_layers(noisy_circuit: NoisyCircuit) -> list[GateOrNoise]:
    steps: list[GateOrNoise] = []
    types, site = iter(noisy_circuit.circuit.layer_types), 0
    for step in noisy_circuit.circuit.steps:
        if isinstance(step, Layer):
            channel = noisy_circuit.channels[next(types)]
            gates = [operation for gate in step.gates for operation in _operations(gate)]
            errors = Errors(site, channel.paulis)
            steps += [*gates, errors] if channel.after else [errors, *gates]
            site += len(channel.paulis)
        else:
            steps += _operations(step)
    return steps


@dataclass(frozen=True)
class Boxed:
    """A circuit with a box for each layer that has some of the sites in question, named by its number."""

    circuit: QuantumCircuit
    qubits: list[int]  # [qubit] its number in the whole circuit
    errors: dict[str, QubitSparsePauliList]
    boxes: Integers  # [site]
    places: Integers  # [site] among its box's errors

    @classmethod
    def whole(cls, steps: Sequence[GateOrNoise], qubits: int, sites: Integers) -> Self:
        """Each site is an error of its own."""
        return cls._made(steps, list(range(qubits)), sites, speed_limit=False)

    @classmethod
    def around(cls, pauli: Pauli, steps: Sequence[GateOrNoise], sites: Integers) -> Self:
        """Only the gates from which `pauli` can be reached, and the part of each error that is among them."""
        reached, kept = {qubit for qubit, _ in pauli}, list[GateOrNoise]()
        for step in reversed(steps):
            if isinstance(step, Errors):
                parts = tuple(tuple(f for f in error if f[0] in reached) for error in step.paulis)
                kept.append(Errors(step.first_site, parts))
            elif reached.intersection(step.qubits):
                reached.update(step.qubits)
                kept.append(step)
        return cls._made(kept[::-1], sorted(reached), sites, speed_limit=True)

    def by_site(self, by_box: Mapping[str, Floats]) -> Floats:
        return np.concatenate([by_box[box][self.places[self.boxes == int(box)]] for box in self.errors])

    @classmethod
    def _made(
        cls, steps: Sequence[GateOrNoise], qubits: list[int], sites: Integers, speed_limit: bool
    ) -> Self:
        circuit, numbers = QuantumCircuit(len(qubits)), {qubit: n for n, qubit in enumerate(qubits)}
        errors: dict[str, QubitSparsePauliList] = {}
        boxes: list[int] = []
        places: list[int] = []
        for step in steps:
            if isinstance(step, Operation):
                circuit.append(step.gate, [numbers[qubit] for qubit in step.qubits])
                continue
            start, stop = sites.searchsorted([step.first_site, step.first_site + len(step.paulis)])
            wanted = listed = [step.paulis[site - step.first_site] for site in sites[start:stop]]
            if not wanted:
                continue
            if speed_limit:  # it works through X, Y and Z on each of an error's qubits
                singles = (((qubit, letter),) for error in wanted for qubit, _ in error for letter in "XYZ")
                listed = list(dict.fromkeys([*wanted, *singles]))
            place = {error: number for number, error in enumerate(listed)}
            places += [place[error] for error in wanted] if speed_limit else range(len(wanted))
            boxes += [len(errors)] * len(wanted)
            name, sparse = str(len(errors)), [_sparse(error, numbers) for error in listed]
            errors[name] = QubitSparsePauliList.from_sparse_list(sparse, len(qubits))
            box = BoxOp(QuantumCircuit(circuit.qubits), annotations=[InjectNoise(name, name, site="after")])
            circuit.append(box, circuit.qubits)
        return cls(circuit, qubits, errors, np.array(boxes, np.int64), np.array(places, np.int64))


def _sparse(error: Pauli, numbers: Mapping[int, int]) -> tuple[str, list[int]]:
    return "".join(letter for _, letter in error), [numbers[qubit] for qubit, _ in error]


def _operations(gate: Gate) -> Iterator[Operation]:
    """By its matrix, since a file may define its own gate under any name."""
    if gate.decomposition:
        for piece in gate.decomposition:
            yield from _operations(piece)
    elif len(gate.qubits) == 1:
        for axis, angle in euler_rotations(gate):
            quarters = angle / (math.pi / 2)
            if abs(quarters - round(quarters)) > 1e-10:
                yield Operation(_STANDARD[f"r{axis.lower()}"].base_class(angle), gate.qubits)
            else:
                names = _QUARTER_TURNS[axis] * (round(quarters) % 4)
                yield from (Operation(_STANDARD[name], gate.qubits) for name in names)
    elif gate.name in _PAIRS and np.allclose(gate.matrix, _STANDARD[gate.name].to_matrix(), 0, 1e-12):
        yield Operation(_STANDARD[gate.name], gate.qubits)
    else:
        decomposition = Clifford.from_matrix(gate.matrix).to_circuit()
        for part in decomposition.data:
            yield Operation(
                part.operation, tuple(gate.qubits[decomposition.find_bit(q).index] for q in part.qubits)
            )


class ShadedCones:
    """How much each site of `pec` can matter to an observable. That takes seconds to minutes for each term.

    The add-on starts worker processes, so where Python does not fork, a script needs a `__main__` guard.

    Args:
        pec: Its own scales are ignored.
        observable: One Pauli or a sum, as for `PEC.estimate`.
        terms: How many Paulis of an evolved error the add-on keeps. More tighten the bounds.
        qubits: Up to how many qubits it finds a commutator's norm exactly. Likewise.
    """

    def __init__(
        self, pec: PEC, observable: object, *, terms: int = 1000, qubits: int = 14, processes: int = 1
    ) -> None:
        if not isinstance(pec, PEC):
            raise ValueError(f"pec must be a cv4q.PEC, not {type(pec).__name__}.")
        options = {
            "evolution_max_terms": whole_number(terms, "terms", 1),
            "num_processes": whole_number(processes, "processes", 1, MAX_WORKERS),
        }
        if (qubits := whole_number(qubits, "qubits", 1)) > _MOST_QUBITS:
            raise ValueError(f"qubits is {qubits}, but the norm's memory limits it to {_MOST_QUBITS}.")
        self._noisy_circuit = noisy_circuit = inner(pec)
        self._terms = pauli_sum(observable, noisy_circuit.circuit.qubits).varying
        cones = LightCones(noisy_circuit.program, noisy_circuit.sites)
        self._sites = {pauli: members(cones.reach(pauli).sites) for pauli in self._terms}
        if (count := sum(map(len, self._sites.values()))) > MAX_BOUNDS:
            raise ValueError(
                f"The terms' light cones have {count:,} noisy sites in all; the limit is {MAX_BOUNDS:,}. "
                "Use fewer terms, or the method lightcone, which needs no scales."
            )
        self._steps, self._chances = gates_and_layers(noisy_circuit), flip_chance(noisy_circuit.sites.rates)
        self._noisy = np.unique(np.concatenate([np.zeros(0, int), *self._sites.values()]))
        self._boxed = Boxed.whole(self._steps, noisy_circuit.circuit.qubits, self._noisy)
        backward = np.zeros(len(self._chances))
        if count:
            found = addon.compute_backward_bounds(self._boxed.circuit, self._boxed.errors, **options)
            backward[self._noisy] = self._boxed.by_site({box: bounds.rates for box, bounds in found.items()})
        options["eigval_max_qubits"] = qubits
        self._bounds = {
            pauli: self._merged(pauli, sites, backward[sites], options) if len(sites) else np.zeros(0)
            for pauli, sites in self._sites.items()
        }

    def scales(self, bias: float | None = None, *, gamma: float | None = None) -> Scales:
        """Cancel the sites that matter most: until the observable's bias bound is `bias` or less, or as many
        as a whole γ of `gamma` allows. The result has each term's bound.
        """
        if (bias is None) == (gamma is None):
            raise ValueError("Give either the bias that you accept, or the gamma that you can afford.")
        name, given, least = ("bias", bias, 0) if gamma is None else ("gamma", gamma, 1)
        if not least <= (limit := float(real_array(given, name, ()))) <= 1e100:
            raise ValueError(f"{name} must be from {least} to 1e100, not {given}.")
        values, total = np.zeros((2, len(self._chances)))
        for pauli, coefficient in self._terms.items():
            total[self._sites[pauli]] += abs(coefficient) * self._bounds[pauli]
        if len(self._noisy):
            goal: dict[str, Any] = (
                {"bias_tolerance": limit} if gamma is None else {"sampling_cost_budget": limit**2}
            )
            with np.errstate(over="ignore"):  # the cost of cancelling all may pass a float's range
                chosen, _, _ = addon.compute_local_scales(
                    self._boxed.circuit,
                    self._maps(total),
                    self._maps(self._noisy_circuit.sites.rates),
                    **goal,
                )
            values[self._noisy] = self._boxed.by_site(chosen)
        left = self._chances * (1 - values)  # the add-on's scales are 0 or 1
        bounds = {sparse_label(p): math.fsum(left[self._sites[p]] * b) for p, b in self._bounds.items()}
        return Scales(values, bounds, self._noisy_circuit.fingerprint)

    def _merged(self, pauli: Pauli, sites: Integers, backward: Floats, options: dict[str, int]) -> Floats:
        """Backward bounds up to some layer and forward ones after it. A mix within a layer would not hold."""
        boxed = Boxed.around(pauli, self._steps, sites)
        letters = dict(pauli)
        measured = QiskitPauli("".join(letters.get(qubit, "I") for qubit in reversed(boxed.qubits)))
        found = addon.compute_forward_bounds(boxed.circuit, boxed.errors, measured, **options)
        found = addon.tighten_with_speed_limit(found, boxed.circuit, boxed.errors, measured)
        forward = boxed.by_site({box: bounds.rates for box, bounds in found.items()})
        changes = np.bincount(boxed.boxes, self._chances[sites] * (backward - forward))
        return np.where(boxed.boxes < np.r_[0, changes.cumsum()].argmin(), backward, forward)

    def _maps(self, numbers: Floats) -> dict[str, PauliLindbladMap]:
        """A number for each site, in the form in which the add-on takes both rates and bounds."""
        boxed, at_noisy = self._boxed, numbers[self._noisy]
        return {
            box: PauliLindbladMap.from_components(at_noisy[boxed.boxes == int(box)], errors)
            for box, errors in boxed.errors.items()
        }
