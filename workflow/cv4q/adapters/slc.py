"""Scales and their bias bounds from qiskit-addon-slc's shaded light cones (arXiv:2409.04401).

The add-on bounds what each error can do to one Pauli, by taking it forwards to the measurement or backwards
to the initial state. An error of probability p and bound b adds at most p·b to the bias. It takes circuits
as named Cliffords, Pauli rotations and empty boxes for noise, so a circuit is first rewritten in those.

A site is one generator of the noise at one layer, and its scale is the share of its rate that PEC cancels.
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

_STANDARD_GATES = get_standard_gate_name_mapping()
_KNOWN_TWO_QUBIT_GATES = ("cx", "cy", "cz", "ecr", "swap")  # the add-on knows these, and their inverses
_QUARTER_TURNS = {"X": ["sx"], "Y": ["z", "h"], "Z": ["s"]}
MAX_BOUNDS = 10**6  # sites, summed over the terms' cones; each takes a millisecond or far more
_MAX_NORM_QUBITS = 20


class _AddonGate(NamedTuple):
    """A gate in a form that the add-on takes."""

    gate: Instruction
    qubits: tuple[int, ...]


class _LayerNoise(NamedTuple):
    """The errors of one layer, which are consecutive sites."""

    first_site: int
    errors: tuple[Pauli, ...]


_Step = _AddonGate | _LayerNoise


def _addon_steps(noisy_circuit: NoisyCircuit) -> list[_Step]:
    """Return a circuit's gates and noise in time order."""
    steps: list[_Step] = []
    layer_types = iter(noisy_circuit.circuit.layer_types)
    first_site = 0
    for step in noisy_circuit.circuit.steps:
        if not isinstance(step, Layer):
            steps += _addon_gates(step)
            continue
        channel = noisy_circuit.channels[next(layer_types)]
        gates = [part for gate in step.gates for part in _addon_gates(gate)]
        noise = _LayerNoise(first_site, channel.paulis)
        steps += [*gates, noise] if channel.after else [noise, *gates]
        first_site += len(channel.paulis)
    return steps


def _addon_gates(gate: Gate) -> Iterator[_AddonGate]:
    """Rewrite a gate from its matrix, since a file may define its own gate under any name."""
    if gate.decomposition:
        for part in gate.decomposition:
            yield from _addon_gates(part)
    elif len(gate.qubits) == 1:
        for axis, angle in euler_rotations(gate):
            for rotation in _rotation_gates(axis, angle):
                yield _AddonGate(rotation, gate.qubits)
    elif _is_known_two_qubit_gate(gate):
        yield _AddonGate(_STANDARD_GATES[gate.name], gate.qubits)
    else:
        synthesized = Clifford.from_matrix(gate.matrix).to_circuit()
        for instruction in synthesized.data:
            qubits = tuple(gate.qubits[synthesized.find_bit(qubit).index] for qubit in instruction.qubits)
            yield _AddonGate(instruction.operation, qubits)


def _rotation_gates(axis: str, angle: float) -> list[Instruction]:
    """Return a rotation as named Cliffords if its angle is a multiple of π/2, and otherwise as one gate."""
    quarter_turns = angle / (math.pi / 2)
    if abs(quarter_turns - round(quarter_turns)) > 1e-10:
        return [_STANDARD_GATES[f"r{axis.lower()}"].base_class(angle)]
    return [_STANDARD_GATES[name] for _ in range(round(quarter_turns) % 4) for name in _QUARTER_TURNS[axis]]


def _is_known_two_qubit_gate(gate: Gate) -> bool:
    if gate.name not in _KNOWN_TWO_QUBIT_GATES:
        return False
    return np.allclose(gate.matrix, _STANDARD_GATES[gate.name].to_matrix(), rtol=0, atol=1e-12)


@dataclass(frozen=True)
class _BoxedCircuit:
    """The add-on's input for some of a circuit's sites, which are given in ascending order.

    Each layer that has any of those sites gets an empty box, which is named by its number.
    """

    circuit: QuantumCircuit
    qubits: list[int]  # [qubit] its number in the whole circuit
    errors: dict[str, QubitSparsePauliList]  # by the box's name
    boxes: Integers  # [site] the number of its box
    error_indices: Integers  # [site] its index among its box's errors

    @classmethod
    def whole(cls, steps: Sequence[_Step], qubits: int, sites: Integers) -> Self:
        """Box the whole circuit, with an error of its own for each site."""
        return cls._build(steps, list(range(qubits)), sites, for_speed_limit=False)

    @classmethod
    def in_cone_of(cls, pauli: Pauli, steps: Sequence[_Step], sites: Integers) -> Self:
        """Box only the gates from which `pauli` can be reached, and the part of each error among them."""
        reached = {qubit for qubit, _ in pauli}
        kept_steps: list[_Step] = []
        for step in reversed(steps):
            if isinstance(step, _LayerNoise):
                errors = tuple(_restrict(error, reached) for error in step.errors)
                kept_steps.append(_LayerNoise(step.first_site, errors))
            elif reached.intersection(step.qubits):
                reached.update(step.qubits)
                kept_steps.append(step)
        return cls._build(kept_steps[::-1], sorted(reached), sites, for_speed_limit=True)

    @classmethod
    def _build(
        cls, steps: Sequence[_Step], qubits: list[int], sites: Integers, for_speed_limit: bool
    ) -> Self:
        circuit = QuantumCircuit(len(qubits))
        numbers = {qubit: number for number, qubit in enumerate(qubits)}
        errors_by_box: dict[str, QubitSparsePauliList] = {}
        boxes: list[int] = []
        error_indices: list[int] = []
        for step in steps:
            if isinstance(step, _AddonGate):
                circuit.append(step.gate, [numbers[qubit] for qubit in step.qubits])
                continue
            start, stop = sites.searchsorted([step.first_site, step.first_site + len(step.errors)])
            site_errors = [step.errors[site - step.first_site] for site in sites[start:stop]]
            if not site_errors:
                continue
            if for_speed_limit:
                box_errors = _with_single_qubit_errors(site_errors)
                index_by_error = {error: index for index, error in enumerate(box_errors)}
                error_indices += [index_by_error[error] for error in site_errors]
            else:
                box_errors = site_errors
                error_indices += range(len(site_errors))
            box_number = len(errors_by_box)
            name = str(box_number)
            boxes += [box_number] * len(site_errors)
            errors_by_box[name] = _to_pauli_list(box_errors, numbers)
            box = BoxOp(QuantumCircuit(circuit.qubits), annotations=[InjectNoise(name, name, site="after")])
            circuit.append(box, circuit.qubits)
        return cls(
            circuit, qubits, errors_by_box, np.array(boxes, np.int64), np.array(error_indices, np.int64)
        )

    def by_site(self, by_box: Mapping[str, Floats]) -> Floats:
        """Turn a number for each error of each box into one for each site."""
        return np.concatenate(
            [by_box[box][self.error_indices[self.boxes == int(box)]] for box in self.errors]
        )

    def bounds_by_site(self, bounds: Mapping[str, PauliLindbladMap]) -> Floats:
        """Read the add-on's bounds, which it returns as the rates of a map for each box."""
        return self.by_site({box: box_bounds.rates for box, box_bounds in bounds.items()})


def _restrict(error: Pauli, qubits: set[int]) -> Pauli:
    return tuple((qubit, letter) for qubit, letter in error if qubit in qubits)


def _with_single_qubit_errors(errors: Sequence[Pauli]) -> list[Pauli]:
    """Return the distinct errors, and X, Y and Z on each of their qubits, which the speed limit needs."""
    singles = [((qubit, letter),) for error in errors for qubit, _ in error for letter in "XYZ"]
    return list(dict.fromkeys([*errors, *singles]))


def _to_pauli_list(errors: Sequence[Pauli], numbers: Mapping[int, int]) -> QubitSparsePauliList:
    """Return errors in Qiskit's form, with their qubits renumbered by `numbers`."""
    terms = []
    for error in errors:
        letters = "".join(letter for _, letter in error)
        terms.append((letters, [numbers[qubit] for qubit, _ in error]))
    return QubitSparsePauliList.from_sparse_list(terms, len(numbers))


class ShadedCones:
    """Bounds on how much each site of `pec` can matter to an observable. Each term takes seconds to minutes.

    The add-on starts worker processes, so where Python does not fork, a script needs a `__main__` guard.

    Args:
        pec: The circuit and its noise. Any scales that it has are ignored.
        observable: One Pauli or a sum, as for `PEC.estimate`.
        terms: How many Paulis of an evolved error the add-on keeps. More terms tighten the bounds.
        qubits: The most qubits on which the add-on finds a commutator's norm exactly. More qubits tighten
            the bounds too.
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
        qubits = whole_number(qubits, "qubits", 1)
        if qubits > _MAX_NORM_QUBITS:
            raise ValueError(f"qubits is {qubits}, but the norm's memory limits it to {_MAX_NORM_QUBITS}.")
        self._noisy_circuit = noisy_circuit = inner(pec)
        self._terms = pauli_sum(observable, noisy_circuit.circuit.qubits).varying
        cones = LightCones(noisy_circuit.program, noisy_circuit.sites)
        self._sites_by_term = {pauli: members(cones.reach(pauli).sites) for pauli in self._terms}
        bound_count = sum(map(len, self._sites_by_term.values()))
        if bound_count > MAX_BOUNDS:
            raise ValueError(
                f"The terms' light cones have {bound_count:,} noisy sites in all; the limit is "
                f"{MAX_BOUNDS:,}. Use fewer terms, or the method lightcone, which needs no scales."
            )
        self._steps = _addon_steps(noisy_circuit)
        self._probabilities = flip_chance(noisy_circuit.sites.rates)  # [site]
        self._sites_in_cones = np.unique(np.concatenate([np.zeros(0, int), *self._sites_by_term.values()]))
        self._boxed = _BoxedCircuit.whole(self._steps, noisy_circuit.circuit.qubits, self._sites_in_cones)

        backward = np.zeros(len(self._probabilities))  # [site]; these bounds hold for every term
        if bound_count:
            by_box = addon.compute_backward_bounds(self._boxed.circuit, self._boxed.errors, **options)
            backward[self._sites_in_cones] = self._boxed.bounds_by_site(by_box)
        forward_options = {**options, "eigval_max_qubits": qubits}
        self._bounds_by_term = {
            pauli: self._term_bounds(pauli, backward, forward_options) for pauli in self._terms
        }

    def scales(self, bias: float | None = None, *, gamma: float | None = None) -> Scales:
        """Return scales that cancel the sites that matter most, with each term's bias bound under them.

        Args:
            bias: Cancel sites until the observable's bias bound is this or less.
            gamma: Cancel as many sites as a whole γ of this allows.
        """
        if (bias is None) == (gamma is None):
            raise ValueError("Give either the bias that you accept, or the gamma that you can afford.")
        goal: dict[str, Any]
        if gamma is None:
            goal = {"bias_tolerance": _checked_limit(bias, "bias", least=0)}
        else:
            goal = {"sampling_cost_budget": _checked_limit(gamma, "gamma", least=1) ** 2}
        values, observable_bounds = np.zeros((2, len(self._probabilities)))  # each [site]
        for pauli, coefficient in self._terms.items():
            observable_bounds[self._sites_by_term[pauli]] += abs(coefficient) * self._bounds_by_term[pauli]
        if len(self._sites_in_cones):
            with np.errstate(over="ignore"):  # the cost of cancelling all may pass a float's range
                scales_by_box, _, _ = addon.compute_local_scales(
                    self._boxed.circuit,
                    self._as_maps(observable_bounds),
                    self._as_maps(self._noisy_circuit.sites.rates),
                    **goal,
                )
            values[self._sites_in_cones] = self._boxed.by_site(scales_by_box)
        uncancelled = self._probabilities * (1 - values)  # exact, since the add-on's scales are 0 or 1
        bias_bounds = {
            sparse_label(pauli): math.fsum(uncancelled[sites] * self._bounds_by_term[pauli])
            for pauli, sites in self._sites_by_term.items()
        }
        return Scales(values, bias_bounds, self._noisy_circuit.fingerprint)

    def _term_bounds(self, pauli: Pauli, all_backward: Floats, options: dict[str, int]) -> Floats:
        """Return a bound for each site in a term's cone, given the backward bounds of all sites.

        They are the backward bounds up to some layer and the forward ones after it, with that layer chosen
        for the least total bias. A mix of both within one layer would not hold.
        """
        sites = self._sites_by_term[pauli]
        if not len(sites):
            return np.zeros(0)
        boxed = _BoxedCircuit.in_cone_of(pauli, self._steps, sites)
        letters = dict(pauli)
        measured = QiskitPauli("".join(letters.get(qubit, "I") for qubit in reversed(boxed.qubits)))
        by_box = addon.compute_forward_bounds(boxed.circuit, boxed.errors, measured, **options)
        by_box = addon.tighten_with_speed_limit(by_box, boxed.circuit, boxed.errors, measured)
        forward, backward = boxed.bounds_by_site(by_box), all_backward[sites]
        extra_bias_if_backward = np.bincount(boxed.boxes, self._probabilities[sites] * (backward - forward))
        first_forward_box = np.r_[0, extra_bias_if_backward.cumsum()].argmin()
        return np.where(boxed.boxes < first_forward_box, backward, forward)

    def _as_maps(self, by_site: Floats) -> dict[str, PauliLindbladMap]:
        """Put a number for each site into a map for each box, as the add-on takes both rates and bounds."""
        in_cones = by_site[self._sites_in_cones]
        return {
            box: PauliLindbladMap.from_components(in_cones[self._boxed.boxes == int(box)], errors)
            for box, errors in self._boxed.errors.items()
        }


def _checked_limit(given: Any, name: str, least: int) -> float:
    limit = float(real_array(given, name, ()))
    if not least <= limit <= 1e100:
        raise ValueError(f"{name} must be from {least} to 1e100, not {given}.")
    return limit
