"""Turns a layered circuit into a `Program`."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from cv4q.quantum.bits import from_integers
from cv4q.quantum.circuit import Gate, Layer, LayeredCircuit
from cv4q.quantum.cliffords import conjugation
from cv4q.quantum.program import Packed, Program, image, multiply, to_words

_ROUNDING = 1e-14
_QUARTER_TOLERANCE = 1e-10
_MAX_FRAME_BYTES = 2**31

Frame = list[list[Packed]]  # [qubit][X or Z], taken back through the Clifford gates so far


def lower(circuit: LayeredCircuit) -> Program:
    n, layers = circuit.qubits, len(circuit.layer_types)
    words = 2 * -(-n // 64)
    if (size := 32 * layers * n * words) > _MAX_FRAME_BYTES:
        raise ValueError(
            f"{layers:,} layers on {n} qubits would need {size / 2**30:.1f} GiB; the limit is "
            f"{_MAX_FRAME_BYTES / 2**30:.0f} GiB. Remove idle qubits, or group the gates into fewer layers."
        )
    frame: Frame = [[(1 << qubit, 0, 0), (0, 1 << qubit, 0)] for qubit in range(n)]
    rotations: list[Packed] = []
    angles: list[float] = []
    positions, frames = np.zeros((layers, 2), np.int64), np.zeros((layers, 2, n, 2, words), np.int64)
    euler: dict[bytes, list[tuple[str, float]]] = {}

    def apply(gate: Gate) -> None:
        if gate.pieces:
            for piece in gate.pieces:
                apply(piece)
            return
        if len(gate.qubits) == 2:
            _apply_clifford(frame, gate)
            return
        (qubit,), key = gate.qubits, gate.matrix.tobytes()
        if key not in euler:
            euler[key] = list(euler_rotations(gate))
        for axis, angle in euler[key]:
            quarters = round(angle / (math.pi / 2))
            if abs(angle - quarters * math.pi / 2) > _QUARTER_TOLERANCE:
                # Half turns are Paulis and go into the frame, which keeps tan(angle/2) within ±1.
                quarters = 2 * round(angle / math.pi)
                rotations.append(image(((qubit, axis),), frame))
                angles.append(angle - quarters * math.pi / 2)
            for _ in range(quarters % 4):
                _apply_quarter_turn(frame, qubit, axis)

    layer = 0
    for step in circuit.steps:
        if not isinstance(step, Layer):
            apply(step)
            continue
        positions[layer, 0], frames[layer, 0] = len(rotations), _snapshot(frame)
        for gate in step.gates:
            apply(gate)
        positions[layer, 1], frames[layer, 1] = len(rotations), _snapshot(frame)
        layer += 1
    paulis, signs = to_words(rotations, n)
    final_signs = to_words([generator for generators in frame for generator in generators], n)[1]
    types = np.array(circuit.layer_types, dtype=np.int64)
    return Program(
        paulis,
        signs * np.array(angles),
        types,
        positions,
        frames,
        _snapshot(frame),
        final_signs.reshape(n, 2),
    )


def euler_rotations(gate: Gate) -> Iterator[tuple[str, float]]:
    """A single-qubit gate as rotations, from its matrix: a file may define its own gate under any name."""
    (a, b), (c, d) = gate.matrix / np.sqrt(np.linalg.det(gate.matrix))
    along = {"X": -(b + c).imag / 2, "Y": (c - b).real / 2, "Z": (d - a).imag / 2}
    axes = [axis for axis, sine in along.items() if abs(sine) > _ROUNDING]
    if len(axes) <= 1:
        yield from ((axis, 2 * math.atan2(along[axis], (a + d).real / 2)) for axis in axes)
    else:
        # RZ(φ)·RY(θ)·RZ(λ) has d = cos(θ/2)·exp(i(φ + λ)/2) and c = sin(θ/2)·exp(i(φ − λ)/2).
        half_difference = cmath.phase(c)
        half_sum = cmath.phase(d) if abs(d) > _ROUNDING else half_difference
        yield "Z", half_sum - half_difference
        yield "Y", 2 * math.atan2(abs(c), abs(d))
        yield "Z", half_sum + half_difference


def _apply_quarter_turn(frame: Frame, qubit: int, axis: str) -> None:
    """With U = exp(−iπ/4·P), U†QU is iPQ for the generators Q that anticommute with P."""
    pauli = image(((qubit, axis),), frame)
    frame[qubit] = [
        generator if letter == axis else multiply(pauli, generator, 1)
        for letter, generator in zip("XZ", frame[qubit], strict=True)
    ]


def _apply_clifford(frame: Frame, gate: Gate) -> None:
    local = [frame[qubit] for qubit in gate.qubits]
    table = conjugation(gate.matrix) or ()
    images = [multiply(image(pauli, local), (0, 0, 2 * negated)) for pauli, negated in table]
    frame[gate.qubits[0]], frame[gate.qubits[1]] = images[:2], images[2:]


def _snapshot(frame: Frame) -> np.ndarray:
    half = -(-len(frame) // 64)
    generators = [x | z << 64 * half for generators in frame for x, z, _ in generators]
    return from_integers(generators, 2 * half).reshape(len(frame), 2, -1)
