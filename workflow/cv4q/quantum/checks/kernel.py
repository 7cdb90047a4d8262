"""Compiled loops that take Paulis through checks, which are Clifford copies of the circuit.

`paths.py` describes the codes of Paulis and the tables of a layer. A sparse table [path, qubit] comes as
SciPy's three arrays: `bounds[path + 1]`, and the `qubits` and `codes` of its entries.

Arguments are bare pointers to flat arrays, and nothing allocates or raises, so that `jit.load` can run the
code without Numba. The tests in tests/quantum/checks/ compare the results with Qiskit's.
"""

from typing import TypeAlias

from numba import types

Pointer: TypeAlias = types.CPointer


def back_through_gap(
    bounds: Pointer,
    qubits: Pointer,
    codes: Pointer,  # in: after the gap; out: before it
    paths: int,
    first_gates: Pointer,  # [path] where its check's gates of this gap start in `gates`
    gates: Pointer,  # [check, gap, qubit]
    code_before: Pointer,  # [gate, code]
    negates: Pointer,  # [gate, code]
    is_negated: Pointer,  # [path], XORed into
) -> None:
    """Take each path's Pauli back through its check's single-qubit gates."""
    for path in range(paths):
        sign = is_negated[path]
        for entry in range(bounds[path], bounds[path + 1]):
            cell = 4 * gates[first_gates[path] + qubits[entry]] + codes[entry]
            codes[entry] = code_before[cell]
            sign ^= negates[cell]
        is_negated[path] = sign


def back_through_layer(
    bounds: Pointer,
    qubits: Pointer,
    codes: Pointer,
    paths: int,
    pairs: Pointer,  # these four are the fields of a `LayerTable`
    joint_before: Pointer,
    negates: Pointer,
    places: Pointer,
    is_negated: Pointer,  # [path], XORed into
    new_bounds: Pointer,  # out: the table before the layer, with room for twice the entries and two more
    new_qubits: Pointer,
    new_codes: Pointer,
    joint_codes: Pointer,  # [pair] scratch, all 0
) -> None:
    """Take each path's Pauli back through a layer."""
    count = new_bounds[0] = 0
    for path in range(paths):
        for entry in range(bounds[path], bounds[path + 1]):
            place = places[qubits[entry]]
            joint_codes[place >> 1] |= codes[entry] << 2 * (place & 1)
        # A pair's first entry clears it, so a second finds the identity. That is written but not counted.
        for entry in range(bounds[path], bounds[path + 1]):
            pair = places[qubits[entry]] >> 1
            cell = 16 * pair + joint_codes[pair]
            joint_codes[pair] = 0
            is_negated[path] ^= negates[cell]
            for side in range(2):
                code = joint_before[cell] >> 2 * side & 3
                new_qubits[count], new_codes[count] = pairs[2 * pair + side], code
                count += code != 0
        new_bounds[path + 1] = count
