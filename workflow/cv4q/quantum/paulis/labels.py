"""The type `Pauli`, and the labels by which users write one.

A dense label has a letter for every qubit, as in "ZIX". A sparse label names each factor's qubit: "Z0 X2".
"""

import itertools
import re

# The qubits on which an operator is not the identity, in order, each with its letter.
Pauli = tuple[tuple[int, str], ...]
_DENSE_LABEL = re.compile(r"[IXYZ]+")
_SPARSE_LABEL = re.compile(r"([IXYZ]_?[0-9]{1,9}[\s*]*)+")


def parse_pauli(label: object, *, reverse: bool = False) -> tuple[Pauli, int | None]:
    """Return a label's Pauli, and the number of qubits if the label is dense and so states it.

    A dense label starts at qubit 0, or ends there (as in Qiskit) if `reverse` is set.

    >>> parse_pauli("ZIX"), parse_pauli("x2 z0"), parse_pauli("I")
    ((((0, 'Z'), (2, 'X')), 3), (((0, 'Z'), (2, 'X')), None), ((), None))
    """
    text = str(label).strip().upper()
    if text in ("", "I"):
        return (), None
    if _DENSE_LABEL.fullmatch(text):
        letters = text[::-1] if reverse else text
        return tuple((qubit, letter) for qubit, letter in enumerate(letters) if letter != "I"), len(text)
    if not _SPARSE_LABEL.fullmatch(text):
        raise ValueError(f"{label!r:.200} is not a Pauli label; write each factor with its qubit: Z0 Z1.")
    factors = sorted((int(qubit), letter) for letter, qubit in re.findall(r"([IXYZ])_?([0-9]+)", text))
    if len(dict(factors)) < len(factors):
        raise ValueError(f"The Pauli label {label!r} names a qubit twice.")
    return tuple(factor for factor in factors if factor[1] != "I"), None


def check_one_meaning(label: object) -> None:
    """Refuse an observable's dense label if it names other qubits when it is read from its other end.

    Qiskit ends a dense label with qubit 0, while most other tools start with it. A plain string does not say
    which order its writer meant. Sparse labels and palindromes, such as "ZIZ", mean the same in both.
    """
    from_left, from_right = parse_pauli(label)[0], parse_pauli(label, reverse=True)[0]
    if from_left != from_right:
        raise ValueError(
            f"The label {label!r} can be read in two ways: as '{sparse_label(from_right)}' in Qiskit's "
            f"order, where qubit 0 comes last, or as '{sparse_label(from_left)}' if qubit 0 comes first, as "
            "cv4q read it up to release 1.2. Write the sparse form that you mean. In Python, you may also "
            "pass a SparsePauliOp or a whole ObservablesArray, which keep Qiskit's order."
        )


def sparse_label(pauli: Pauli) -> str:
    return " ".join(f"{letter}{qubit}" for qubit, letter in pauli) or "I"


def reaches_beyond(pauli: Pauli, qubits: int) -> bool:
    """Return whether the Pauli acts on a qubit that a circuit of this width does not have."""
    return bool(pauli) and pauli[-1][0] >= qubits


def paulis_on(*qubits: int) -> list[Pauli]:
    """Return all Paulis that act on every one of these qubits, and on no other."""
    words = itertools.product("XYZ", repeat=len(qubits))
    return [tuple(zip(sorted(qubits), letters, strict=True)) for letters in words]
