"""Takes measured Paulis back through checks, which are Clifford copies of the circuit.

A Clifford gate turns a Pauli into one other Pauli, so a measured Pauli follows a single *path* back to the
start. If it starts as a product of Z, it is *certain*: its *answer* without noise is ±1.

The checks of one basis are `gates[check, gap, qubit]`, the numbers of single-qubit Cliffords. *Gap* g is the
time just before layer g, and the last gap follows the last layer. A check has one such gate in place of all
that the circuit does to a qubit in a gap; its layers and its turn into the basis are the circuit's.

Paulis are sparse tables [path, qubit] of the *codes* 1, 2 and 3 for X, Z and Y. So a local Pauli costs little
however wide the circuit is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cv4q.arrays import Booleans, Bytes, Integers
from cv4q.quantum.circuits.layered import Layer, LayeredCircuit
from cv4q.quantum.jit import load
from cv4q.quantum.paulis.cliffords import NEGATES_PAULI, PAULI_BEFORE, pair_origins
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import PAULI_CODES

# A check follows this many terms for each measured qubit, and some spare ones, since its shots hold only so
# much information. No benchmark sets these. Saved batches depend on them, so they must not change.
_TERMS_PER_QUBIT = 3
_SPARE_TERMS = 32

_KERNEL = "cv4q.quantum.checks.kernel"
_GAP_SIGNATURE = "int64 int32 uint8 int int64 uint8 uint8 uint8 uint8"
_LAYER_SIGNATURE = "int64 int32 uint8 int int32 uint8 uint8 int32 uint8 int64 int32 uint8 uint8"


class LayerTable(NamedTuple):
    """What a layer does to Paulis, pair by pair. A qubit without a gate is paired with itself.

    A pair's *joint code* is 4 × its second qubit's code + its first qubit's code.
    """

    pairs: Integers  # [pair, first or second] its qubits
    before: Bytes  # [pair, joint code just after the layer] the joint code just before it
    negates: Booleans  # [pair, joint code just after the layer] whether the layer changes its sign
    places: Integers  # [qubit] twice the number of its pair, and one more if it is the second


class Paths(NamedTuple):
    """The Paulis along some paths, as tables [path, qubit]."""

    layers: list[tuple[csr_array, csr_array]]  # just before and just after each layer, in time order
    start: csr_array  # before all gates
    is_negated: Booleans  # [path] whether the measured Pauli equals minus the one at the start

    @property
    def answers(self) -> Integers:
        """Each path's mean without noise: ±1 if it is certain, and otherwise 0."""
        is_random = reduce_rows(np.logical_or, self.start, self.start.data != PAULI_CODES["Z"])
        return np.where(is_random, 0, np.where(self.is_negated, -1, 1))


def pauli_table(paulis: Sequence[Pauli], qubits: int) -> csr_array:
    """Return the Paulis as a sparse table of codes, [Pauli, qubit]."""
    factors = [(qubit, PAULI_CODES[letter]) for pauli in paulis for qubit, letter in pauli]
    columns, codes = np.array(factors, int).reshape(-1, 2).T
    bounds = np.cumsum([0, *map(len, paulis)])
    return csr_array((codes.astype(np.uint8), columns, bounds), shape=(len(paulis), qubits))


def reduce_rows(operation: np.ufunc, table: csr_array, values: np.ndarray) -> np.ndarray:
    """Reduce `values`, one for each stored entry of the table, to one for each row. No row may be empty."""
    return operation.reduceat(values, table.indptr[:-1])


def layer_tables(circuit: LayeredCircuit) -> list[LayerTable]:
    """Return a table for each of the circuit's layers, in time order."""
    layers = {step.type: step for step in circuit.steps if isinstance(step, Layer)}
    tables = [_layer_table(layers[gates], circuit.qubits) for gates in circuit.types]
    return [tables[number] for number in circuit.layer_types]


def assign_terms(checks: int, terms: int, width: int) -> tuple[Integers, Integers]:
    """Say which terms each check follows, on `width` measured qubits. Return each path's check and its term.

    The paths are sorted by check. Where terms are many, the checks take them in turns, and every term gets
    at least one check.
    """
    to_cover_all = -(-terms // checks)
    per_check = min(terms, max(_TERMS_PER_QUBIT * width + _SPARE_TERMS, to_cover_all))
    # Multiples of the golden ratio shuffle the terms, in the same way in every version of NumPy.
    order = np.argsort(np.arange(terms) * (5**0.5 - 1) / 2 % 1)
    return np.repeat(np.arange(checks), per_check), np.resize(order, checks * per_check)


def follow_paths(layers: Sequence[LayerTable], gates: Bytes, checks: Integers, measured: csr_array) -> Paths:
    """Take each Pauli `measured[path]` back through the check whose gates are `gates[checks[path]]`."""
    is_negated = np.zeros(len(checks), np.uint8)
    gates, (_, gaps, qubits) = np.ascontiguousarray(gates), gates.shape

    def back_through_gap(gap: int, after: csr_array) -> csr_array:
        # SciPy sorts a table's indices in place when it likes, so no two tables may share them.
        before = after.copy()
        load(_KERNEL, "back_through_gap", _GAP_SIGNATURE)(
            *(*_entries(before), len(checks), (checks.astype(np.int64) * gaps + gap) * qubits, gates),
            *(PAULI_BEFORE, NEGATES_PAULI.view(np.uint8), is_negated),
        )
        return before

    codes = measured
    sides = []
    for number in reversed(range(len(layers))):
        after = back_through_gap(number + 1, codes)
        codes = _back_through_layer(layers[number], after, is_negated)
        sides.append((codes, after))
    start = back_through_gap(0, codes)
    return Paths(sides[::-1], start, is_negated.view(bool))


def _back_through_layer(layer: LayerTable, after: csr_array, is_negated: Bytes) -> csr_array:
    """Return the Paulis before a layer, and flip `is_negated[path]` where it changes the sign."""
    path_count, room = len(is_negated), 2 * after.nnz + 2
    bounds, qubits, codes = (
        np.empty(path_count + 1, np.int64),
        np.empty(room, np.int32),
        np.empty(room, np.uint8),
    )
    load(_KERNEL, "back_through_layer", _LAYER_SIGNATURE)(
        *(
            *_entries(after),
            path_count,
            layer.pairs,
            layer.before,
            layer.negates.view(np.uint8),
            layer.places,
        ),
        *(is_negated, bounds, qubits, codes, np.zeros(len(layer.pairs), np.uint8)),
    )
    count = int(bounds[-1])
    index_type = np.int32 if count < 2**31 else np.int64
    return csr_array((codes[:count].copy(), qubits[:count].copy(), bounds.astype(index_type)), after.shape)


def _entries(table: csr_array) -> tuple[Integers, Integers, Bytes]:
    """Return a table's bounds, qubits and codes, in the types that the kernel takes."""
    return table.indptr.astype(np.int64), table.indices.astype(np.int32, copy=False), table.data


def _layer_table(layer: Layer, qubits: int) -> LayerTable:
    gate_pairs = [gate.qubits for gate in layer.gates]
    idle = sorted(set(range(qubits)).difference(*gate_pairs))
    pairs = np.array(gate_pairs + [(qubit, qubit) for qubit in idle], np.int32)
    origins = [pair_origins(gate.matrix) for gate in layer.gates] + [pair_origins(np.eye(4))] * len(idle)

    places = np.zeros(qubits, np.int32)
    for side in (1, 0):  # the first side comes last, so that an idle qubit counts as its pair's first
        places[pairs[:, side]] = 2 * np.arange(len(pairs)) + side
    return LayerTable(
        pairs,
        before=np.array([before for before, _ in origins]),
        negates=np.array([negates for _, negates in origins]),
        places=places,
    )
