"""Measurement bases: reading one, and finding those that measure an observable's terms.

Inside cv4q a basis is a string of `letters`, with X, Y or Z for each qubit from qubit 0 on, or I for a qubit
that is not measured.
"""

import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.paulis.labels import Pauli, sparse_label


def basis_letters(basis: object, qubits: int) -> str:
    """Check a user's basis, and return it with one capital letter for each qubit."""
    letters = str(basis).strip().upper()
    if not re.fullmatch("[IXYZ]+", letters) or len(letters) not in (1, qubits):
        raise ValueError(
            f"A basis is x, y, z or one such letter for each of the {qubits} qubits, not {basis!r:.200}."
        )
    return letters * qubits if len(letters) == 1 else letters


def short_basis_name(letters: str) -> str:
    """Return a basis as users write it: in lower case, and as one letter if all qubits have the same."""
    name = letters[0] if len(set(letters)) == 1 else letters
    return name.lower()


def can_measure(letters: str, pauli: Pauli) -> bool:
    return all(letters[qubit : qubit + 1] == letter for qubit, letter in pauli)


def group_into_bases(paulis: Iterable[Pauli], qubits: int) -> list[str]:
    """Return a few bases that between them measure every Pauli. Each has I on the qubits it does not need.

    The Paulis are placed greedily in two orders, and the order that needs fewer bases wins. A tie goes to the
    one that starts with terms of one letter, so that a Hamiltonian of Zs and Xs gets those two bases and no
    mixtures. The identity of a stored batch depends on these bases.
    """
    distinct = {pauli for pauli in paulis if pauli}
    if not distinct:
        distinct = {((0, "Z"),)}
    longest_first = sorted(distinct, key=lambda pauli: (-len(pauli), pauli))
    one_letter_first = sorted(longest_first, key=_only_letter)
    bases = min(_first_fit(one_letter_first), _first_fit(longest_first), key=len)
    return ["".join(basis.get(qubit, "I") for qubit in range(qubits)) for basis in bases]


def _only_letter(pauli: Pauli) -> str:
    """Return the letter that all factors share, or "mixed", which sorts after the capital letters."""
    letters = {letter for _, letter in pauli}
    return letters.pop() if len(letters) == 1 else "mixed"


def _first_fit(paulis: Sequence[Pauli]) -> list[dict[int, str]]:
    """Put each Pauli into the first basis that has room for it. A basis maps qubits to letters here."""
    bases: list[dict[int, str]] = []
    for pauli in paulis:
        for basis in bases:
            if all(basis.get(qubit, letter) == letter for qubit, letter in pauli):
                basis.update(pauli)
                break
        else:
            bases.append(dict(pauli))
    return bases


def basis_shares(paulis: Sequence[Pauli], shots: Mapping[str, float]) -> Floats:
    """Return the share of each Pauli's estimate that comes from each basis, [basis, pauli].

    Every basis that can measure a Pauli contributes, in proportion to its number of `shots`.
    """
    usable_shots = np.array(
        [
            [count if can_measure(letters, pauli) else 0 for pauli in paulis]
            for letters, count in shots.items()
        ]
    )
    unmeasured = np.flatnonzero(~usable_shots.any(axis=0))
    if len(unmeasured):
        raise ValueError(
            f"The term {sparse_label(paulis[unmeasured[0]])} cannot be measured in "
            f"{' or '.join(map(short_basis_name, shots))}. PEC.bases lists the bases that the observables "
            "need."
        )
    return usable_shots / usable_shots.sum(axis=0)
