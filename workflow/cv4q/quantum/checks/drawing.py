"""Draws checks that follow the Pauli paths which carry the circuit's value, and makes their terms certain."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from cv4q.arrays import Bytes, Integers
from cv4q.quantum.checks.paths import as_table, follow, followed_terms, layer_tables
from cv4q.quantum.circuits.layered import Layer, LayeredCircuit
from cv4q.quantum.paulis.cliffords import PAULI_MATRICES
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import CODES
from cv4q.quantum.paulis.single_cliffords import BEFORE, PRODUCTS, nearest_clifford
from cv4q.quantum.rotations import euler_rotations

MAX_GATES = 2**30  # checks times gaps times qubits, in one basis
_ROUNDING = 1e-9
# By the axis, the rotations by 0 to 3 quarter turns
_QUARTERS = {
    axis: nearest_clifford(
        np.array(
            [np.cos(a) * np.eye(2) - 1j * np.sin(a) * PAULI_MATRICES[code] for a in np.arange(4) * np.pi / 4]
        )
    )
    for axis, code in CODES.items()
}
# [code − 1, choice] the gates that make an eigenstate of that Pauli from |0⟩
_PREPARING = np.array([np.flatnonzero(BEFORE[:, code] == CODES["Z"]) for code in (1, 2, 3)])


def draw_checks(
    circuit: LayeredCircuit, terms: Sequence[Pauli], letters: str, count: int, rng: np.random.Generator
) -> Bytes:
    """`gates[check, gap, qubit]`, as `paths.py` describes them. Idle qubits get no gate.

    `terms` are the distinct Paulis that the basis `letters` measures, in the order that the fit will be told.
    """
    gates = rounded_gates(circuit, count, rng)
    codes = rng.integers(1, 4, (count, circuit.qubits))
    if terms:
        checks, numbers = followed_terms(count, len(terms), len(letters) - letters.count("I"))
        start = follow(layer_tables(circuit), gates, checks, as_table(terms, circuit.qubits)[numbers]).start
        chosen = _first_fit(start, rng.permuted(np.arange(len(checks)).reshape(count, -1), axis=1))
        codes = np.where(chosen, chosen, codes)
    used = circuit.used
    preparing = _PREPARING[codes[:, used] - 1, rng.integers(_PREPARING.shape[1], size=(count, len(used)))]
    gates[:, 0, used] = PRODUCTS[gates[:, 0, used], preparing]
    return gates


def _first_fit(starts: csr_array, order: Integers) -> Bytes:
    """Codes [check, qubit]. Each check takes in turn those of `order[check]` that fit the earlier ones."""
    chosen = np.zeros((len(order), starts.shape[1]), np.uint8)
    for paths in order.T:
        firsts, lengths = starts.indptr[paths], starts.indptr[paths + 1] - starts.indptr[paths]
        checks, bounds = np.repeat(np.arange(len(order)), lengths), lengths.cumsum() - lengths
        entries = (firsts - bounds)[checks] + np.arange(len(checks))
        qubits, codes = starts.indices[entries], starts.data[entries]
        so_far = chosen[checks, qubits]
        fits = np.logical_and.reduceat((so_far == 0) | (so_far == codes), bounds)[checks]
        chosen[checks[fits], qubits[fits]] = codes[fits]
    return chosen


def rounded_gates(circuit: LayeredCircuit, count: int, rng: np.random.Generator) -> Bytes:
    """Each rotation goes to the nearest multiple of π/2, or at random to the next nearest.

    That chance is the square of the smaller of its sine and cosine, times a share that is drawn for each
    check. So some checks keep to the short paths, which count most, and others stray from them.
    """
    gaps = len(circuit.layer_types) + 1
    if (size := count * gaps * circuit.qubits) > MAX_GATES:
        raise ValueError(
            f"{count:,} checks of this circuit would have {size:,} gates in each basis; the limit is "
            f"{MAX_GATES:,}."
        )
    gates, shares, gap = np.zeros((gaps, circuit.qubits, count), np.uint8), rng.random(count), 0
    euler: dict[bytes, list[tuple[str, float]]] = {}
    for step in circuit.steps:
        if isinstance(step, Layer):
            gap += 1
            continue
        if (key := step.matrix.tobytes()) not in euler:
            euler[key] = list(euler_rotations(step))
        so_far = gates[gap, step.qubits[0]]
        for axis, angle in euler[key]:
            # Halfway between two multiples the even one is taken, which leaves every Pauli as it is.
            nearest = round(round(angle / (math.pi / 2), 9))
            rest, turn = angle - nearest * math.pi / 2, _QUARTERS[axis][nearest % 4]
            if abs(rest) > _ROUNDING:
                other = _QUARTERS[axis][(nearest + (1 if rest > 0 else -1)) % 4]
                turn = np.where(rng.random(count) < shares * math.sin(rest) ** 2, other, turn)
            so_far[:] = PRODUCTS[turn, so_far]
    return np.ascontiguousarray(gates.transpose(2, 0, 1))
