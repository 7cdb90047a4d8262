"""The frame in which the planner stores the state, as the image of each of the program's generators."""

from collections.abc import Iterable

from cv4q.quantum.bits import as_integers
from cv4q.quantum.native.sparse import members
from cv4q.quantum.program import Packed, multiply
from cv4q.statistics.validation import Integers


def from_words(paulis: Integers, signs: Iterable[int]) -> list[Packed]:
    """Hermitian Paulis [pauli, word] with their signs, ±1."""
    half = paulis.shape[1] // 2
    parts = zip(as_integers(paulis[:, :half]), as_integers(paulis[:, half:]), signs, strict=True)
    return [(x, z, ((x & z).bit_count() + 1 - sign) % 4) for x, z, sign in parts]


class Tableau:
    """Holds only the images that have changed, and a change visits only those on its qubits.

    Generator q is X on qubit q, and generator `half` + q is Z.
    """

    def __init__(self, half: int) -> None:
        self._half = half
        self._images: dict[int, Packed] = {}
        self._known = 0  # the qubits whose generators are in `_images`
        self._on: dict[int, set[int]] = {}  # [qubit] at least the generators whose image acts on it

    def image(self, pauli: Packed) -> Packed:
        x, z, phase = pauli
        if not (x | z) & self._known:
            return pauli
        result = x & ~self._known, z & ~self._known, phase
        for part, first in ((x, 0), (z, self._half)):
            for qubit in members(part & self._known):
                result = multiply(result, self._images[first + qubit])
        return result

    def with_z(self, qubit: int) -> list[int]:
        """The generators whose image has a Z part on this qubit."""
        return [generator for generator in self._near([qubit]) if self._images[generator][1] >> qubit & 1]

    def cnot(self, control: int, target: int) -> None:
        for generator in self._near([control, target]):
            x, z, phase = self._images[generator]
            if x >> control & 1:
                x ^= 1 << target
                self._on[target].add(generator)
            if z >> target & 1:
                z ^= 1 << control
                self._on[control].add(generator)
            self._images[generator] = x, z, phase

    def quarter_turn(self, axis: Packed) -> None:
        """Follow the state through exp(−iπ/4·G): images Q that anticommute with G become −iGQ."""
        qubits, turned = list(members(axis[0] | axis[1])), set()
        for generator in self._near(qubits):
            image = self._images[generator]
            if (image[0] & axis[1] ^ image[1] & axis[0]).bit_count() % 2:
                self._images[generator] = multiply(axis, image, 3)
                turned.add(generator)
        for qubit in qubits:
            self._on[qubit] |= turned

    def _near(self, qubits: list[int]) -> set[int]:
        for qubit in qubits:
            if qubit not in self._on:
                self._on[qubit] = {qubit, self._half + qubit}
                self._images |= {qubit: (1 << qubit, 0, 0), self._half + qubit: (0, 1 << qubit, 0)}
                self._known |= 1 << qubit
        return set().union(*[self._on[qubit] for qubit in qubits])
