"""Takes measured Paulis back through checks. Each follows one path, since all gates are Cliffords.

The checks of one basis are `gates[check, gap, qubit]`, numbers of single-qubit Cliffords. Gap g is the time
just before layer g, and the last gap follows the last layer. A check has one such gate in place of all that
the circuit does to a qubit in a gap; its layers and its turn into the basis are the circuit's.

Paulis are sparse tables [path, qubit] of codes here, so a local one costs little however wide the circuit is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from cv4q.arrays import Booleans, Bytes, Integers
from cv4q.quantum.circuits.layered import Layer, LayeredCircuit
from cv4q.quantum.paulis.cliffords import pair_origins
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import CODES
from cv4q.quantum.paulis.single_cliffords import BEFORE, NEGATES

_TERMS_PER_QUBIT, _SPARE_TERMS = 3, 32


class LayerTable(NamedTuple):
    """A layer as pairs of qubits. One without a gate is paired with itself."""

    pairs: Integers  # [pair, first or second]
    before: Bytes  # [pair, 4·second code + first code just after it] the same just before it
    negates: Booleans  # likewise
    to_pairs: csr_array  # [qubit, pair] 1 for its first qubit and 4 for its second


class Paths(NamedTuple):
    layers: list[tuple[csr_array, csr_array]]  # each path's Pauli just before and just after each layer
    start: csr_array  # and before all gates
    negated: Booleans  # [path] whether the measured Pauli equals minus that at the start

    @property
    def answers(self) -> Integers:
        """Each path's mean without noise: ±1 if it is certain, and otherwise 0."""
        is_random = by_row(np.logical_or, self.start, self.start.data != CODES["Z"])
        return np.where(is_random, 0, 1 - 2 * self.negated)


def as_table(paulis: Sequence[Pauli], qubits: int) -> csr_array:
    factors = np.array([(q, CODES[letter]) for pauli in paulis for q, letter in pauli], int).reshape(-1, 2)
    bounds = np.cumsum([0, *map(len, paulis)])
    return csr_array((factors[:, 1].astype(np.uint8), factors[:, 0], bounds), shape=(len(paulis), qubits))


def by_row(operation: np.ufunc, table: csr_array, values: np.ndarray) -> np.ndarray:
    """Reduce a value for each of the table's entries. No row may be empty."""
    return operation.reduceat(values, table.indptr[:-1])


def layer_tables(circuit: LayeredCircuit) -> list[LayerTable]:
    """One for each layer, in time order."""
    layers = {step.type: step for step in circuit.steps if isinstance(step, Layer)}
    tables = [_layer_table(layers[gates], circuit.qubits) for gates in circuit.types]
    return [tables[number] for number in circuit.layer_types]


def followed_terms(checks: int, terms: int, width: int) -> tuple[Integers, Integers]:
    """The check and the term of each path, check by check.

    Shots of so many qubits hold only so much, so where terms are many the checks take them in turns.
    """
    each = min(terms, max(_TERMS_PER_QUBIT * width + _SPARE_TERMS, -(-terms // checks)))
    # Multiples of the golden ratio shuffle the terms, in the same way in every version of NumPy.
    order = np.argsort(np.arange(terms) * (5**0.5 - 1) / 2 % 1)
    return np.repeat(np.arange(checks), each), np.resize(order, checks * each)


def follow(layers: Sequence[LayerTable], gates: Bytes, checks: Integers, measured: csr_array) -> Paths:
    """Row r of `measured` is taken through the check `checks[r]`."""
    negated, codes, sides = np.zeros(len(checks), dtype=bool), measured, []

    def through_gap(after: csr_array, gap: int) -> csr_array:
        met = gates[np.repeat(checks, np.diff(after.indptr)), gap, after.indices]
        negated[:] ^= by_row(np.logical_xor, after, NEGATES[met, after.data])
        # SciPy sorts a table's indices in place when it likes, so no two tables may share them.
        return csr_array((BEFORE[met, after.data], after.indices, after.indptr), after.shape, copy=True)

    for number, layer in reversed(list(enumerate(layers))):
        after = through_gap(codes, number + 1)
        joint = after @ layer.to_pairs
        negated ^= by_row(np.logical_xor, joint, layer.negates[joint.indices, joint.data])
        moved = layer.before[joint.indices, joint.data]
        entries = np.c_[moved & 3, moved >> 2].ravel(), layer.pairs[joint.indices].ravel(), 2 * joint.indptr
        codes = csr_array(entries, shape=after.shape)
        codes.eliminate_zeros()
        sides.append((codes, after))
    start = through_gap(codes, 0)
    return Paths(sides[::-1], start, negated)


def _layer_table(layer: Layer, qubits: int) -> LayerTable:
    idle = sorted(set(range(qubits)).difference(*(gate.qubits for gate in layer.gates)))
    pairs = np.array([*(gate.qubits for gate in layer.gates), *zip(idle, idle, strict=True)], np.int32)
    origins = [pair_origins(gate.matrix) for gate in layer.gates] + [pair_origins(np.eye(4))] * len(idle)
    of_qubit, places = np.zeros(qubits, np.int32), np.zeros(qubits, np.uint8)
    for side in (1, 0):
        of_qubit[pairs[:, side]], places[pairs[:, side]] = np.arange(len(pairs)), 4**side
    to_pairs = csr_array((places, of_qubit, np.arange(qubits + 1)), shape=(qubits, len(pairs)))
    before, negates = map(np.array, zip(*origins, strict=True))
    return LayerTable(pairs, before, negates, to_pairs)
