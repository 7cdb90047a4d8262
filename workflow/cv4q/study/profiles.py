"""What counts as a profile: an observable whose terms give a value for each qubit."""

from collections.abc import Collection

from cv4q.quantum.paulis.labels import Pauli


def is_profile(terms: Collection[Pauli]) -> bool:
    """Whether there are several, and each acts on one qubit."""
    return len(terms) > 1 and all(len(pauli) == 1 for pauli in terms)
