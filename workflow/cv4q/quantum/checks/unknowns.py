"""The rates in which a device may differ from its noise model.

They are those of the model's generators and of the local ones that it lacks, for each type of layer; then
for each qubit the rate of a flip at the start, and then that of a flip as it is read.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cv4q.arrays import Floats, Integers
from cv4q.quantum.checks.paths import Paths, as_table, by_row
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.labels import Pauli, paulis_on
from cv4q.quantum.rotations import RotationProgram, Sites

# Pairs that have no gate in a layer get generators there, unless the layers' types have more pairs than so
# many for each qubit. A square lattice has 8.
_MOST_PAIRS = 12


class _Block(NamedTuple):
    """The generators on one side of one type of layer."""

    first: int  # the number of its first unknown
    paulis: tuple[Pauli, ...]
    flips: sparse.csr_array  # [4·qubit + code, generator] 1 if they anticommute on that qubit


class Unknowns:
    """`believed[type]` is the noise that the device is expected to have, and `modelled` what PEC cancels."""

    def __init__(
        self, circuit: LayeredCircuit, modelled: Sequence[Channel], believed: Sequence[Channel]
    ) -> None:
        self.circuit, n = circuit, circuit.qubits
        self._blocks: list[dict[bool, _Block]] = []  # [type][whether it is after the layer]
        paulis: list[Pauli] = []
        rows: list[tuple[float, float, int, int]] = []
        uses, gate_numbers = np.bincount(circuit.layer_types), dict[tuple[int, int], int]()
        for number, local in enumerate(_local_generators(circuit, believed)):
            rates = {after: dict[Pauli, list[float]]() for after in (False, True)}
            rates[believed[number].after] = {pauli: [0.0, 0.0] for pauli in local}
            for column, channel in enumerate((modelled[number], believed[number])):
                for pauli, rate in zip(channel.paulis, channel.rates, strict=True):
                    if pauli:
                        rates[channel.after].setdefault(pauli, [0.0, 0.0])[column] += rate
            lowest = {q: min(pair) for _, *pair in circuit.types[number] for q in pair}
            self._blocks.append({})
            for after, listed in ((after, listed) for after, listed in rates.items() if listed):
                self._blocks[-1][after] = _Block(len(paulis), tuple(listed), _flips(list(listed), n))
                paulis += listed
                for pauli, (in_model, in_belief) in listed.items():
                    owner, *others = {lowest.get(qubit, qubit) for qubit, _ in pauli}
                    gate = -1 if others else gate_numbers.setdefault((number, owner), len(gate_numbers))
                    rows.append((in_model, in_belief, uses[number], gate))
        self.generators = slice(0, len(paulis))
        self.preparation = slice(len(paulis), len(paulis) + n)
        self.readout = slice(len(paulis) + n, len(paulis) + 2 * n)
        self.count = self.readout.stop
        table = np.array(rows + [(0, 0, 1, -1)] * (2 * n), dtype=float)
        self.modelled: Floats = table[:, 0]
        self.believed: Floats = table[:, 1]
        self.uses: Floats = table[:, 2]  # how often it acts in the circuit
        # The gate, or the waiting qubit, of its type of layer to which it belongs; −1 if it spans several.
        self.gates: Integers = table[:, 3].astype(int)
        support = as_table(paulis + [((qubit, "X"),) for qubit in range(n)] * 2, n)
        self.weights: Integers = np.diff(support.indptr)  # its number of qubits
        # Its letters, whatever their order: the product of 2 for each X, 3 for each Z and 5 for each Y
        self.letters: Floats = by_row(np.multiply, support, np.array([1.0, 2, 3, 5])[support.data])
        support.data = np.repeat(1 / self.weights, self.weights)
        self.shares = support  # [unknown, qubit]; each row adds up to 1

    def for_angles_of(self, circuit: LayeredCircuit) -> Self:
        """For a circuit with the same layers on the same qubits."""
        twin = copy(self)
        twin.circuit = circuit
        return twin

    @cached_property
    def places(self) -> Floats:
        """Where each one lies along a line on which neighbouring qubits are close."""
        order = reverse_cuthill_mckee(sparse.csr_matrix(self.shares.T @ self.shares), symmetric_mode=True)
        return self.shares @ np.argsort(order)

    def flipping(self, paths: Paths, measured: sparse.csr_array, rows: Integers) -> sparse.csr_array:
        """How often each unknown's Pauli flips each of these paths, [row, unknown]."""
        parts = []
        for number, blocks in enumerate(self._blocks):
            layers = [
                sides for sides, n in zip(paths.layers, self.circuit.layer_types, strict=True) if n == number
            ]
            for after, block in blocks.items():
                counts = sparse.csr_array((len(rows), len(block.paulis)), dtype=np.float32)
                for sides in layers:
                    flipped = one_hot(sides[after][rows]) @ block.flips
                    flipped.data %= 2
                    counts += flipped
                parts.append(counts)
        ends = [(codes[rows] != 0).astype(np.float32) for codes in (paths.start, measured)]
        return sparse.hstack(parts + ends, format="csr", dtype=float)

    def sites(self, program: RotationProgram) -> tuple[Sites, Integers]:
        """Where they act, in no order of time and with the rate 0; and each site's unknown. No readout's."""
        found, numbers = [], [np.arange(self.count)[self.preparation]]
        for after in (False, True):
            blocks = [by_side.get(after, _Block(0, (), sparse.csr_array((1, 0)))) for by_side in self._blocks]
            found.append(
                program.sites([Channel(b.paulis, (0.0,) * len(b.paulis), after=after) for b in blocks])
            )
            numbers += [blocks[n].first + np.arange(len(blocks[n].paulis)) for n in self.circuit.layer_types]
        return program.after_preparation(np.zeros(program.qubits), Sites.joined(found)), np.concatenate(
            numbers
        )


def one_hot(codes: sparse.csr_array) -> sparse.csr_array:
    """[path, qubit] → [path, 4·qubit + code]"""
    entries = np.ones(codes.nnz, np.float32), 4 * codes.indices + codes.data, codes.indptr
    return sparse.csr_array(entries, shape=(codes.shape[0], 4 * codes.shape[1]))


def _local_generators(circuit: LayeredCircuit, channels: Sequence[Channel]) -> Iterator[list[Pauli]]:
    """For each type of layer, all on one qubit in use, and on the pairs that have a gate or a generator."""
    own = [{(min(a, b), max(a, b)) for _, a, b in gates} for gates in circuit.types]
    learned = {(p[0][0], p[1][0]) for channel in channels for p in channel.paulis if len(p) == 2}
    everywhere = learned.union(*own)
    is_sparse = len(own) * len(everywhere) <= _MOST_PAIRS * len(circuit.used)
    for pairs in own:
        supports = [(qubit,) for qubit in circuit.used] + sorted(everywhere if is_sparse else pairs)
        yield [pauli for support in supports for pauli in paulis_on(*support)]


def _flips(generators: Sequence[Pauli], qubits: int) -> sparse.csr_array:
    factors = as_table(generators, qubits).tocoo()
    others = [4 * factors.col + (factors.data + step) % 3 + 1 for step in (0, 1)]
    entries = np.ones(2 * factors.nnz, np.float32), (np.concatenate(others), np.tile(factors.row, 2))
    return sparse.csr_array(entries, shape=(4 * qubits, len(generators)))
