"""Which bases measure an observable."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from cv4q.arrays import Floats
from cv4q.quantum.paulis.labels import Pauli, sparse_label


def measures(letters: str, pauli: Pauli) -> bool:
    return all(letters[qubit : qubit + 1] == letter for qubit, letter in pauli)


def group_into_bases(paulis: Iterable[Pauli], qubits: int) -> list[str]:
    """A few bases that between them measure every Pauli. Each has I on the qubits that it does not need.

    Terms of one letter go first, so that a Hamiltonian of Zs and Xs gets those two bases and no mixtures.
    Otherwise the longest go first, each into the first basis that has room for it.
    """

    def rank(pauli: Pauli) -> tuple[str, int, Pauli]:
        letters = {letter for _, letter in pauli}
        return min(letters) if len(letters) == 1 else "mixed", -len(pauli), pauli

    def first_fit(ordered: Sequence[Pauli]) -> list[dict[int, str]]:
        bases: list[dict[int, str]] = []
        for pauli in ordered:
            fitting = (b for b in bases if all(b.get(qubit, letter) == letter for qubit, letter in pauli))
            if (basis := next(fitting, None)) is None:
                bases.append(basis := {})
            basis.update(pauli)
        return bases

    distinct = {pauli for pauli in paulis if pauli} or {((0, "Z"),)}
    orders = sorted(distinct, key=rank), sorted(distinct, key=lambda pauli: rank(pauli)[1:])
    bases = min(map(first_fit, orders), key=len)
    return ["".join(basis.get(qubit, "I") for qubit in range(qubits)) for basis in bases]


def short_name(letters: str) -> str:
    """As users write a basis."""
    return (letters[0] if len(set(letters)) == 1 else letters).lower()


def shares(paulis: Sequence[Pauli], shots: Mapping[str, float]) -> Floats:
    """How much of each Pauli each basis supplies, [basis, pauli]: all that can, by their numbers of shots."""
    able = np.array(
        [[count * measures(letters, pauli) for pauli in paulis] for letters, count in shots.items()]
    )
    for number in np.flatnonzero(~able.any(axis=0))[:1]:
        raise ValueError(
            f"The term {sparse_label(paulis[number])} cannot be measured in "
            f"{' or '.join(map(short_name, shots))}. PEC.bases lists the bases that the observables need."
        )
    return able / able.sum(axis=0)
