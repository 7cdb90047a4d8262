"""Cuts a circuit into stages, the form in which it can be twirled: a dressing on every qubit, then a layer.

A *dressing* is one single-qubit gate, which also takes up the twirls and PEC's insertions, so that every
instance runs the same pulses. A *check* is a copy of the circuit whose dressings are Cliffords. A Pauli is
held as its code: 0 to 3 for I, X, Z and Y, so that the code of a product is the XOR of the codes.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Operation

from cv4q.arrays import Bytes, Integers
from cv4q.quantum.circuits.device_gates import TO_Z_BASIS, DeviceGates, qiskit_operation, standard_operation
from cv4q.quantum.circuits.layered import Gate, Layer, LayeredCircuit
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.cliffords import (
    CLIFFORD_INVERSES,
    CLIFFORD_PRODUCTS,
    CLIFFORDS,
    nearest_clifford,
    pair_origins,
    pauli_images,
)
from cv4q.statistics.sparse_k import SparseK

_IDENTITY = np.eye(2, dtype=complex)
# A twirl can pass these gates, so between delays they stay as they are.
_PASSABLE = {"id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg"}

_GatesByQubit = dict[int, list[Gate]]


class Dressing(NamedTuple):
    """One qubit's gates between two layers or delays, multiplied into one."""

    qubit: int
    matrix: np.ndarray
    cliffords: Bytes | None = None  # [check] the Clifford that each check has in its place, if there are any


class Stage(NamedTuple):
    """The gates from just after one layer to the end of the next, or to the measurement.

    The waits come first, then the dressings, and then the layer's pairs and delays.
    """

    waits: list[Gate | Dressing]  # each qubit's delays, and its gates before the last of them
    dressings: dict[int, np.ndarray]  # the matrix for each qubit that is twirled
    pairs: list[Gate]  # the layer's two-qubit gates, as the device has them
    delays: list[Gate]  # the delays within the layer
    # The device's two-qubit gate may need single-qubit gates around it to be the circuit's. The next two
    # fields hold their matrices by qubit. They are already part of the waits and dressings.
    turns: dict[int, np.ndarray]  # the dressing's end: the gates before a pair, or the turn into the basis
    leftovers: dict[int, np.ndarray]  # the stage's start: the gates after a pair of the previous layer
    cliffords: dict[int, Bytes] | None = None  # by qubit, [check] the Clifford in place of its dressing

    def dressing(self, qubit: int) -> Dressing:
        return Dressing(qubit, self.dressings[qubit], self.cliffords[qubit] if self.cliffords else None)

    def all_dressings(self) -> list[Dressing]:
        return [self.dressing(qubit) for qubit in self.dressings]


def split_into_stages(circuit: LayeredCircuit, measured: Sequence[int]) -> list[Stage]:
    """Return a stage for each layer, which dresses the qubits in use, and one that dresses `measured` too."""
    device = DeviceGates(circuit)
    used = set(circuit.used)
    stages = []
    pending: _GatesByQubit = defaultdict(list)  # the single-qubit gates and delays since the last layer
    leftovers: dict[int, np.ndarray] = {}
    for step in circuit.steps:
        if not isinstance(step, Layer):
            pending[step.qubits[0]].append(step)
            continue
        delays = []
        for delay in step.delays:
            if delay.qubits[0] in used:
                delays.append(delay)
            else:
                pending[delay.qubits[0]].append(delay)
        before, pairs, after = _in_device_gates(step, device)
        for qubit, gates in before.items():
            pending[qubit] += gates
        waits, dressings = _merge_into_dressings(pending, circuit.used)
        stages.append(Stage(waits, dressings, pairs, delays, _products_by_qubit(before), leftovers))
        leftovers = _products_by_qubit(after)
        pending = after
    waits, dressings = _merge_into_dressings(pending, sorted(used.union(measured)))
    stages.append(Stage(waits, dressings, pairs=[], delays=[], turns={}, leftovers=leftovers))
    return stages


def with_basis(last: Stage, letters: str) -> Stage:
    """Return the last stage with the turn into a basis at the end of each dressing."""
    turn_by_letter = {"I": _IDENTITY}
    for letter, gates in TO_Z_BASIS.items():
        turn_by_letter[letter] = _product(gate.to_matrix() for gate in gates)
    turns = {qubit: turn_by_letter[letters[qubit]] for qubit in last.dressings}
    dressings = {qubit: turns[qubit] @ matrix for qubit, matrix in last.dressings.items()}
    return last._replace(dressings=dressings, turns=turns)


def with_checks(stages: Sequence[Stage], gates: Bytes) -> list[Stage]:
    """Return the stages with each check's Clifford for every dressing, from `gates[check, stage, qubit]`.

    The checks keep the instances' other gates, so both run on one template.
    """
    return [
        _stage_with_checks(stage, gates[:, number], is_first=number == 0)
        for number, stage in enumerate(stages)
    ]


def calibration_stage(measured: Sequence[int]) -> Stage:
    """Return the only stage of the readout calibration, which does nothing."""
    return Stage([], dict.fromkeys(measured, _IDENTITY), pairs=[], delays=[], turns={}, leftovers={})


def check_twirlable(circuit: LayeredCircuit) -> None:
    """Refuse a circuit with a two-qubit gate that is no Clifford gate."""
    for gate in circuit.gates():
        if gate.decomposition:
            raise untwirlable_error(gate)


def untwirlable_error(gate: Gate) -> ValueError:
    return ValueError(
        f"{gate.label} on the qubits {gate.qubits[0]} and {gate.qubits[1]} is no Clifford gate. IBM's "
        "learners find the noise of Clifford layers alone, and a batch twirls no others. Transpile the "
        "circuit for a backend without fractional gates, or to CX, CZ or ECR."
    )


def inserted_paulis(noisy_circuit: NoisyCircuit, stages: Sequence[Stage], k: SparseK) -> Integers:
    """Return the codes [stage, qubit, instance] of the Paulis that `k[instance, site]` inserts.

    They stand after the dressing of a layer's stage, but before that of the last stage. A Pauli after a
    layer is the same as its image before it. A qubit without gates gets all its Paulis in the last stage.
    """
    circuit = noisy_circuit.circuit
    codes = np.pad(noisy_circuit.inserted_codes(k), [(0, 1), (0, 0), (0, 0)])
    layers = [step for step in circuit.steps if isinstance(step, Layer)]
    for number, layer in enumerate(layers):
        channel = noisy_circuit.channels[circuit.layer_types[number]]
        layer_codes = codes[number]
        if channel.after:
            move_before(layer.gates, layer_codes)
        for qubit, matrix in stages[number].turns.items():
            layer_codes[qubit] = pauli_images(matrix)[layer_codes[qubit]]
    idle = np.setdiff1d(np.arange(circuit.qubits), circuit.used)
    codes[-1, idle] = np.bitwise_xor.reduce(codes[:, idle], axis=0)
    return codes


def move_before(gates: Sequence[Gate], codes: Integers) -> None:
    """Replace the Paulis [qubit, instance] just after these gates by the equal ones just before them."""
    for gate in gates:
        first, second = gate.qubits
        origins = pair_origins(gate.matrix)[0]  # a pair of Paulis has the code first + 4·second
        moved = origins[codes[first] + 4 * codes[second]]
        codes[first] = moved & 3
        codes[second] = moved >> 2


def runnable_operation(gate: Gate) -> Operation:
    """Return Qiskit's standard gate if there is one, since OpenQASM files define gates such as ECR anew."""
    is_delay = bool(gate.unit)
    standard = None if is_delay else standard_operation(gate)
    return standard or qiskit_operation(gate)


def _in_device_gates(layer: Layer, device: DeviceGates) -> tuple[_GatesByQubit, list[Gate], _GatesByQubit]:
    """Return the gates before, the device's two-qubit gates, and the gates after, which make up the layer."""
    before: _GatesByQubit = defaultdict(list)
    after: _GatesByQubit = defaultdict(list)
    pairs = []
    for gate in layer.gates:
        written = list(device.write_gate(gate, None))
        if len(written) == 1:
            pairs.append(gate)
            continue
        side = before
        for operation, qubits in written:
            part = Gate(operation.name, (), operation.to_matrix(), qubits, operation)
            if len(qubits) == 2:
                pairs.append(part)
                side = after
            else:
                side[qubits[0]].append(part)
    return before, pairs, after


def _merge_into_dressings(
    gates_by_qubit: _GatesByQubit, twirled: Sequence[int]
) -> tuple[list[Gate | Dressing], dict[int, np.ndarray]]:
    """Return a stage's waits and dressings. No gate moves past a delay, except an RZ, which takes no time."""
    waits: list[Gate | Dressing] = []
    dressings = dict.fromkeys(twirled, _IDENTITY)
    for qubit, steps in gates_by_qubit.items():
        gates: list[Gate] = []  # those that have not been placed yet
        for step in steps:
            is_delay = bool(step.unit)
            if not is_delay:
                gates.append(step)
                continue
            if all(gate.name in _PASSABLE and standard_operation(gate) for gate in gates):
                waits.extend(gates)
                gates = []
            elif any(gate.name != "rz" for gate in gates):
                waits.append(Dressing(qubit, _product(gate.matrix for gate in gates)))
                gates = []
            waits.append(step)
        if gates:
            dressings[qubit] = _product(gate.matrix for gate in gates)
    return waits, dressings


def _product(matrices: Iterable[np.ndarray]) -> np.ndarray:
    """Return the matrix of single-qubit gates that act in this order."""
    product = _IDENTITY
    for matrix in matrices:
        product = matrix @ product
    return product


def _products_by_qubit(gates_by_qubit: _GatesByQubit) -> dict[int, np.ndarray]:
    return {qubit: _product(gate.matrix for gate in gates) for qubit, gates in gates_by_qubit.items()}


def _stage_with_checks(stage: Stage, gates: Bytes, *, is_first: bool) -> Stage:
    """Spread each check's Clifford before this layer, `gates[check, qubit]`, over the stage's dressings."""
    steps = [*stage.waits, *(Dressing(qubit, matrix) for qubit, matrix in stage.dressings.items())]
    places_by_qubit: dict[int, list[int]] = defaultdict(list)
    for place, step in enumerate(steps):
        qubit = step.qubit if isinstance(step, Dressing) else step.qubits[0]
        places_by_qubit[qubit].append(place)

    cliffords_by_place: dict[int, Bytes] = {}
    for qubit in stage.dressings:
        product = gates[:, qubit]
        if qubit in stage.leftovers:
            product = CLIFFORD_PRODUCTS[product, nearest_clifford(stage.leftovers[qubit])]
        if qubit in stage.turns:
            product = CLIFFORD_PRODUCTS[nearest_clifford(stage.turns[qubit]), product]
        places = places_by_qubit[qubit]
        factors = _clifford_factors(product, [steps[place] for place in places], is_first=is_first)
        cliffords_by_place.update(zip(places, factors, strict=True))

    waits = [
        step._replace(cliffords=cliffords_by_place[place]) if isinstance(step, Dressing) else step
        for place, step in enumerate(stage.waits)
    ]
    cliffords = {qubit: cliffords_by_place[places_by_qubit[qubit][-1]] for qubit in stage.dressings}
    return stage._replace(waits=waits, cliffords=cliffords)


def _clifford_factors(product: Bytes, steps: Sequence[Gate | Dressing], *, is_first: bool) -> Bytes:
    """Return Cliffords [step, check] for one qubit's steps, which multiply to `product[check]`.

    Each is the nearest to its step, except for one dressing that makes up the difference. That is the one
    least like a Clifford, or in the first stage the first, which prepares the state. So the noise of a delay
    meets the Paulis that it meets in the instances, as far as it can.
    """
    if len(steps) == 1:
        return product[None]
    matrices = np.array([step.matrix for step in steps])
    nearest = nearest_clifford(matrices)
    likeness = np.abs(np.einsum("sij,sij->s", CLIFFORDS[nearest].conj(), matrices)).round(9)
    dressings = [place for place, step in enumerate(steps) if isinstance(step, Dressing)]
    free_place = dressings[0] if is_first else min(dressings, key=lambda place: likeness[place])
    remainder = product
    for earlier in nearest[:free_place]:
        remainder = CLIFFORD_PRODUCTS[remainder, CLIFFORD_INVERSES[earlier]]
    for later in reversed(nearest[free_place + 1 :]):
        remainder = CLIFFORD_PRODUCTS[CLIFFORD_INVERSES[later], remainder]
    factors = np.repeat(nearest[:, None], len(product), axis=1)
    factors[free_place] = remainder
    return factors
