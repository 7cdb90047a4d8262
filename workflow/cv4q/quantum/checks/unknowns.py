"""The *unknowns* of the fit to the checks: the rates in which a device may differ from its noise model.

They come in this order:

1. For each type of layer, the rates of the model's Pauli generators, and of the local ones that it lacks.
2. For each qubit, the rate of a flip at the start.
3. For each qubit, the rate of a flip as it is read.

A *path* is the sequence of Paulis through which a measured term goes back in a check, a Clifford copy of the
circuit. An error *flips* a path if it anticommutes with the path's Pauli at that time.
"""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cv4q.arrays import Floats, Integers
from cv4q.quantum.checks.paths import Paths, pauli_table, reduce_rows
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.paulis.labels import Pauli, paulis_on
from cv4q.quantum.rotations import RotationProgram, Sites

NO_GATE = -1
# Every coupled pair gets generators in every type of layer, unless that makes more than this many pairs per
# qubit. The limit admits a square lattice, which has 8, and keeps the fit small for dense couplings.
_MAX_PAIRS_PER_QUBIT = 12
_LETTER_PRIMES = np.array([1.0, 2, 3, 5])  # by the codes of I, X, Z and Y


@dataclass
class _Rates:
    """One generator's rate in the two noise models."""

    modelled: float = 0.0
    believed: float = 0.0
    learning_error: float = math.nan


class _Block(NamedTuple):
    """The generators on one side of one type of layer."""

    first: int  # the number of its first unknown
    paulis: tuple[Pauli, ...]
    anticommutes: sparse.csr_array  # [4·qubit + code, generator] 1 if they anticommute on that qubit


_EMPTY_BLOCK = _Block(0, (), sparse.csr_array((1, 0)))


class Unknowns:
    """The unknowns of one circuit. Every array has the axis [unknown].

    Attributes:
        generators, preparation, readout: The slices of the three kinds of unknown.
        paulis: The Paulis of the generators alone.
        modelled: The rate that PEC cancels.
        believed: The rate that the device is expected to have, where the fit starts.
        learning_errors: The believed rate's standard error, if cv4q learned it, and otherwise NaN.
        uses: How often it acts in the circuit.
        gates: A number for the gate, or the waiting qubit, that it lies on in its type of layer. It is
            `NO_GATE` if it spans several, and for preparation and readout.
        weights: Its number of qubits.
        letter_codes: A number that says which letters its Pauli has, whatever their order.
        qubit_shares: [unknown, qubit] equal shares for its qubits, which add up to 1.
    """

    def __init__(
        self, circuit: LayeredCircuit, modelled: Sequence[Channel], believed: Sequence[Channel]
    ) -> None:
        """`modelled` and `believed` have a channel for each type of layer."""
        self.circuit = circuit
        qubits = circuit.qubits
        self._blocks: list[dict[bool, _Block]] = []  # [type of layer][whether it is after the layer]
        paulis: list[Pauli] = []
        rates: list[_Rates] = []
        uses: list[int] = []
        gates: list[int] = []
        layer_counts = np.bincount(circuit.layer_types)
        gate_numbers: dict[tuple[int, int], int] = {}  # by the type of layer and the gate's lowest qubit
        for layer_type, local in enumerate(local_generators(circuit, believed)):
            lowest_qubit = {qubit: min(pair) for _, *pair in circuit.types[layer_type] for qubit in pair}
            blocks = {}
            for after, by_pauli in _rates_by_side(local, modelled[layer_type], believed[layer_type]).items():
                blocks[after] = _Block(len(paulis), tuple(by_pauli), _anticommutation(list(by_pauli), qubits))
                paulis += by_pauli.keys()
                rates += by_pauli.values()
                uses += [layer_counts[layer_type]] * len(by_pauli)
                for pauli in by_pauli:
                    owners = {lowest_qubit.get(qubit, qubit) for qubit, _ in pauli}
                    if len(owners) == 1:
                        gates.append(gate_numbers.setdefault((layer_type, owners.pop()), len(gate_numbers)))
                    else:
                        gates.append(NO_GATE)
            self._blocks.append(blocks)

        self.paulis = tuple(paulis)
        self.generators = slice(0, len(paulis))
        self.preparation = slice(len(paulis), len(paulis) + qubits)
        self.readout = slice(len(paulis) + qubits, len(paulis) + 2 * qubits)
        self.count = self.readout.stop

        bit_flips = [((qubit, "X"),) for qubit in range(qubits)] * 2  # preparation and readout
        rates += [_Rates() for _ in bit_flips]
        self.modelled: Floats = np.array([rate.modelled for rate in rates], dtype=float)
        self.believed: Floats = np.array([rate.believed for rate in rates], dtype=float)
        self.learning_errors: Floats = np.array([rate.learning_error for rate in rates], dtype=float)
        self.uses: Floats = np.array(uses + [1] * len(bit_flips), dtype=float)
        self.gates: Integers = np.array(gates + [NO_GATE] * len(bit_flips), dtype=int)

        table = pauli_table([*paulis, *bit_flips], qubits)
        self.weights: Integers = np.diff(table.indptr)
        self.letter_codes: Floats = reduce_rows(np.multiply, table, _LETTER_PRIMES[table.data])
        shares = np.repeat(1 / self.weights, self.weights)
        self.qubit_shares = sparse.csr_array((shares, table.indices, table.indptr), table.shape)

    def for_circuit(self, circuit: LayeredCircuit) -> Self:
        """Return these unknowns for a circuit that has the same types of layer on the same qubits."""
        twin = copy(self)
        twin.circuit = circuit
        return twin

    @cached_property
    def places(self) -> Floats:
        """Each unknown's position along a line on which coupled qubits are close."""
        couplings = sparse.csr_matrix(self.qubit_shares.T @ self.qubit_shares)
        order = reverse_cuthill_mckee(couplings, symmetric_mode=True)
        return self.qubit_shares @ np.argsort(order)

    def count_flips(self, paths: Paths, measured: sparse.csr_array, rows: Integers) -> sparse.csr_array:
        """Return how often each unknown's Pauli flips the paths with the numbers `rows`, [row, unknown].

        `measured[path, qubit]` has the Paulis on which the paths end.
        """
        columns = []
        for layer_type, blocks in enumerate(self._blocks):
            layers = [
                sides
                for sides, number in zip(paths.layers, self.circuit.layer_types, strict=True)
                if number == layer_type
            ]
            for is_after, block in blocks.items():
                counts = sparse.csr_array((len(rows), len(block.paulis)), dtype=np.float32)
                for before, after in layers:
                    codes = after if is_after else before
                    is_flipped = one_hot(codes[rows]) @ block.anticommutes
                    is_flipped.data %= 2
                    counts += is_flipped
                columns.append(counts)
        # A flip at the start, or in the readout, hits every path that has that qubit then.
        for codes in (paths.start, measured):
            columns.append((codes[rows] != 0).astype(np.float32))
        return sparse.hstack(columns, format="csr", dtype=float)

    def sites(self, program: RotationProgram) -> tuple[Sites, Integers]:
        """Return the sites at which the unknowns act in the circuit, and each site's unknown.

        The sites have the rate 0, and are not in the order of time. The readout's unknowns have none.
        """
        layer_sites = []
        site_unknowns = [np.arange(self.count)[self.preparation]]
        for after in (False, True):
            blocks = [by_side.get(after, _EMPTY_BLOCK) for by_side in self._blocks]
            channels = [Channel(block.paulis, (0.0,) * len(block.paulis), after=after) for block in blocks]
            layer_sites.append(program.sites(channels))
            for layer_type in self.circuit.layer_types:
                block = blocks[layer_type]
                site_unknowns.append(block.first + np.arange(len(block.paulis)))
        sites = program.with_preparation_sites(np.zeros(program.qubits), Sites.joined(layer_sites))
        return sites, np.concatenate(site_unknowns)


def one_hot(codes: sparse.csr_array) -> sparse.csr_array:
    """Expand a table of Pauli codes [path, qubit] into a table of ones [path, 4·qubit + code]."""
    entries = np.ones(codes.nnz, np.float32), 4 * codes.indices + codes.data, codes.indptr
    return sparse.csr_array(entries, shape=(codes.shape[0], 4 * codes.shape[1]))


def local_generators(circuit: LayeredCircuit, channels: Sequence[Channel]) -> Iterator[list[Pauli]]:
    """Yield for each type of layer all Paulis on one used qubit, and on pairs with a gate or a generator."""
    gate_pairs = [{(min(a, b), max(a, b)) for _, a, b in gates} for gates in circuit.types]
    all_pairs = {
        (pauli[0][0], pauli[1][0]) for channel in channels for pauli in channel.paulis if len(pauli) == 2
    }
    all_pairs.update(*gate_pairs)
    is_sparse = len(gate_pairs) * len(all_pairs) <= _MAX_PAIRS_PER_QUBIT * len(circuit.used)
    for pairs in gate_pairs:
        supports = [(qubit,) for qubit in circuit.used] + sorted(all_pairs if is_sparse else pairs)
        yield [pauli for support in supports for pauli in paulis_on(*support)]


def _rates_by_side(
    local: Sequence[Pauli], modelled: Channel, believed: Channel
) -> dict[bool, dict[Pauli, _Rates]]:
    """Return one type of layer's generators and rates, by whether they act after it. No side is empty.

    The `local` generators join the side of the believed noise.
    """
    sides: dict[bool, dict[Pauli, _Rates]] = {False: {}, True: {}}
    sides[believed.after] = {pauli: _Rates() for pauli in local}
    for pauli, rate in zip(modelled.paulis, modelled.rates, strict=True):
        if pauli:
            sides[modelled.after].setdefault(pauli, _Rates()).modelled += rate
    for pauli, rate in zip(believed.paulis, believed.rates, strict=True):
        if pauli:
            sides[believed.after].setdefault(pauli, _Rates()).believed += rate
    if believed.is_learned and believed.errors:
        for pauli, error in zip(believed.paulis, believed.errors, strict=True):
            sides[believed.after][pauli].learning_error = error
    return {after: by_pauli for after, by_pauli in sides.items() if by_pauli}


def _anticommutation(generators: Sequence[Pauli], qubits: int) -> sparse.csr_array:
    """Return the table `_Block.anticommutes` of these generators."""
    factors = pauli_table(generators, qubits).tocoo()
    # A letter anticommutes with the two others, which follow it in the cycle of the codes 1, 2, 3.
    rows = [4 * factors.col + (factors.data + step) % 3 + 1 for step in (0, 1)]
    entries = np.ones(2 * factors.nnz, np.float32), (np.concatenate(rows), np.tile(factors.row, 2))
    return sparse.csr_array(entries, shape=(4 * qubits, len(generators)))
