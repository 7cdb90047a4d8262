"""Draws *checks*: copies of the circuit whose single-qubit gates are all Cliffords.

A check rounds the circuit's rotations, so a measured term goes back through it along one of the Pauli *paths*
that carry the circuit's own value. The qubits are then prepared in Pauli eigenstates that make as many terms
as possible *certain*, with an answer of ±1. `paths.py` describes the array `gates[check, gap, qubit]`.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from cv4q.arrays import Bytes, Floats, Integers
from cv4q.quantum.checks.paths import assign_terms, follow_paths, layer_tables, pauli_table
from cv4q.quantum.circuits.layered import Layer, LayeredCircuit
from cv4q.quantum.paulis.cliffords import CLIFFORD_PRODUCTS, PAULI_BEFORE, PAULI_MATRICES, nearest_clifford
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.packed import PAULI_CODES
from cv4q.quantum.rotations import euler_rotations

MAX_GATES = 2**30  # checks times gaps times qubits in one basis, which then take 1 GiB
_ANGLE_ROUNDING = 1e-9  # an angle this near a multiple of π/2 differs from it only by rounding errors


def _quarter_turns(code: int) -> Integers:
    """Return the Cliffords that rotate by 0 to 3 quarter turns about the Pauli with this code."""
    half_angles = np.arange(4) * np.pi / 4
    matrices = [np.cos(half) * np.eye(2) - 1j * np.sin(half) * PAULI_MATRICES[code] for half in half_angles]
    return nearest_clifford(np.array(matrices))


_QUARTER_TURNS = {axis: _quarter_turns(code) for axis, code in PAULI_CODES.items()}
# [code − 1, choice] the Cliffords that make an eigenstate of that Pauli from |0⟩
PREPARATIONS = np.array([np.flatnonzero(PAULI_BEFORE[:, code] == PAULI_CODES["Z"]) for code in (1, 2, 3)])


def draw_checks(
    circuit: LayeredCircuit, terms: Sequence[Pauli], letters: str, count: int, rng: np.random.Generator
) -> Bytes:
    """Draw `count` checks for the basis `letters`, as `gates[check, gap, qubit]`. Idle qubits get no gate.

    `terms` are the distinct Paulis that the basis measures, in the order that the fit will be told.
    """
    gates = rounded_gates(circuit, count, rng)
    # The Pauli in whose eigenstate each qubit starts, [check, qubit]. It is random unless a term needs one.
    codes = rng.integers(1, 4, (count, circuit.qubits))
    if terms:
        checks, term_numbers = assign_terms(count, len(terms), len(letters) - letters.count("I"))
        measured = pauli_table(terms, circuit.qubits)[term_numbers]
        starts = follow_paths(layer_tables(circuit), gates, checks, measured).start
        order = rng.permuted(np.arange(len(checks)).reshape(count, -1), axis=1)
        needed = _merge_starts(starts, order)
        codes = np.where(needed != 0, needed, codes)
    used = circuit.used
    choices = rng.integers(PREPARATIONS.shape[1], size=(count, len(used)))
    gates[:, 0, used] = CLIFFORD_PRODUCTS[gates[:, 0, used], PREPARATIONS[codes[:, used] - 1, choices]]
    return gates


def _merge_starts(starts: csr_array, order: Integers) -> Bytes:
    """Return the Pauli codes [check, qubit] that agree with many paths' starts, or 0 where any will do.

    Each check goes through its paths in the `order[check, turn]`, and takes each Pauli `starts[path]` that
    agrees with those that it took before.
    """
    merged = np.zeros((len(order), starts.shape[1]), np.uint8)
    for paths in order.T:
        # Lay the factors of this turn's paths, one path for each check, end to end.
        first_entries = starts.indptr[paths]
        lengths = starts.indptr[paths + 1] - first_entries
        bounds = lengths.cumsum() - lengths
        checks = np.repeat(np.arange(len(order)), lengths)
        entries = (first_entries - bounds)[checks] + np.arange(len(checks))
        qubits, codes = starts.indices[entries], starts.data[entries]

        earlier = merged[checks, qubits]
        agrees = np.logical_and.reduceat((earlier == 0) | (earlier == codes), bounds)[checks]
        merged[checks[agrees], qubits[agrees]] = codes[agrees]
    return merged


def rounded_gates(circuit: LayeredCircuit, count: int, rng: np.random.Generator) -> Bytes:
    """Return `gates[check, gap, qubit]` with the circuit's rotations rounded, and no preparation yet.

    Each rotation goes to the nearest multiple of π/2, or at random to the next nearest. That chance is the
    square of the smaller of its sine and cosine, times a share that is drawn for each check. So some checks
    keep to the short paths, which count most, and others stray from them.
    """
    gaps = len(circuit.layer_types) + 1
    size = count * gaps * circuit.qubits
    if size > MAX_GATES:
        raise ValueError(
            f"{count:,} checks of this circuit would have {size:,} gates in each basis; the limit is "
            f"{MAX_GATES:,}."
        )
    gates = np.zeros((gaps, circuit.qubits, count), np.uint8)
    stray_shares = rng.random(count)
    rotations_by_matrix: dict[bytes, list[tuple[str, float]]] = {}
    gap = 0
    for step in circuit.steps:
        if isinstance(step, Layer):
            gap += 1
            continue
        key = step.matrix.tobytes()
        if key not in rotations_by_matrix:
            rotations_by_matrix[key] = list(euler_rotations(step))
        qubit = step.qubits[0]
        for axis, angle in rotations_by_matrix[key]:
            gates[gap, qubit] = CLIFFORD_PRODUCTS[
                _round_rotation(axis, angle, stray_shares, rng), gates[gap, qubit]
            ]
    return np.ascontiguousarray(gates.transpose(2, 0, 1))


def _round_rotation(axis: str, angle: float, stray_shares: Floats, rng: np.random.Generator) -> Integers:
    """Return the Clifford that each check has for a rotation, or one for all if it is a Clifford already."""
    # Halfway between two multiples the even one is taken, which leaves every Pauli as it is.
    quarters = round(round(angle / (math.pi / 2), 9))
    remainder = angle - quarters * math.pi / 2
    nearest = _QUARTER_TURNS[axis][quarters % 4]
    if abs(remainder) <= _ANGLE_ROUNDING:
        return nearest
    next_nearest = _QUARTER_TURNS[axis][(quarters + (1 if remainder > 0 else -1)) % 4]
    strays = rng.random(len(stray_shares)) < stray_shares * math.sin(remainder) ** 2
    return np.where(strays, next_nearest, nearest)
