"""Circuit cutting with qiskit-addon-cutting, from independent draws.

The add-on's own subexperiments mix exactly weighted rows with merged draws, and no estimator here applies to
those. So the terms are drawn here, and the add-on builds the circuits.
"""

import hashlib
from collections import defaultdict, deque
from collections.abc import Hashable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import PrimitiveResult, SamplerPubResult
from qiskit.quantum_info import PauliList
from scipy.special import gammaln

try:
    from qiskit_addon_cutting import generate_cutting_experiments
    from qiskit_addon_cutting.qpd import BaseQPDGate, QPDBasis, SingleQubitQPDGate, TwoQubitQPDGate
    from qiskit_addon_cutting.utils.observable_grouping import ObservableCollection
except ImportError as error:
    raise ImportError("Circuit cutting needs qiskit-addon-cutting; install cv4q[cutting].") from error


from cv4q.arrays import Floats, Integers, Seed
from cv4q.quantum.shots.bits import from_bit_array
from cv4q.quantum.shots.result_chunks import entry
from cv4q.statistics.qpd import QPD

__all__ = ["Subexperiments"]

_TAG = "cv4q_subexperiment"
_REGISTERS = ("qpd_measurements", "observable_measurements")
# Two results count as copies if their shots could have come in more than exp(this) other orders.
_LOG_ORDERS = 45

PartitionResults: TypeAlias = PrimitiveResult | Sequence[SamplerPubResult]


class Subexperiments:
    """Independent draws of a cut circuit's terms, and the circuits to run for them.

    Args:
        circuits: The `subcircuits` of `partition_problem`, or one circuit from `cut_gates`.
        observables: The `subobservables` of that problem, or a `PauliList` for the one circuit.
        instances: How many times to draw a term for every cut.

    Attributes:
        qpd: A site per cut, with the coefficients of its `QPDBasis`.
        k: The terms drawn, [instance, site].
        circuits: For each partition a list with a circuit per instance and group of commuting observables,
            in that order; just the list for an unpartitioned circuit. A circuit that was drawn again is
            listed again, and must be run again.
    """

    def __init__(
        self,
        circuits: QuantumCircuit | Mapping[Hashable, QuantumCircuit],
        observables: PauliList | Mapping[Hashable, PauliList],
        instances: int,
        seed: Seed = None,
    ) -> None:
        self._partitioned = not isinstance(circuits, QuantumCircuit)
        self._partitions: dict[Hashable, _Partition]
        if not self._partitioned:
            self._partitions = {None: _Partition(circuits, observables, "the circuit", separated=False)}
        else:
            self._partitions = _partitions(circuits, observables)
        bases = _bases(list(self._partitions.values()))
        self.qpd = QPD([bases[cut].coeffs for cut in sorted(bases)])
        self.k: Integers = self.qpd.sample(instances, seed)
        self.k.flags.writeable = False
        terms = dict(zip(sorted(bases), self.k.T, strict=True))
        for partition in self._partitions.values():
            partition.build(terms, len(self.k))
        lists = {label: list(partition.circuits) for label, partition in self._partitions.items()}
        self.circuits: dict[Hashable, list[QuantumCircuit]] | list[QuantumCircuit]
        self.circuits = lists if self._partitioned else lists[None]

    def expectation_values(self, results: PartitionResults | Mapping[Hashable, PartitionResults]) -> Floats:
        """The x[instance, observable] of `cv4q.estimate`.

        Args:
            results: What a `SamplerV2` returned for `circuits`: a dict with a result for each partition, or
                one result for an unpartitioned circuit. Lists of its entries from several jobs do as well.
        """
        if not self._partitioned:
            results = {None: results}
        if not isinstance(results, Mapping) or results.keys() != self._partitions.keys():
            raise ValueError(f"results must be a dict with the partitions {list(self._partitions)} as keys.")
        seen: dict[bytes, str] = {}
        # Given k the partitions' shots are independent, so the product of their means is unbiased.
        return np.prod(
            [part.values(results[label], seen) for label, part in self._partitions.items()], axis=0
        )


class _Partition:
    def __init__(self, circuit: object, observables: object, name: str, *, separated: bool) -> None:
        if not isinstance(circuit, QuantumCircuit):
            raise ValueError(f"Expected a QuantumCircuit for {name}, not {type(circuit).__name__}.")
        if not isinstance(observables, PauliList) or not len(observables):
            raise ValueError(
                f"The observables of {name} must be a PauliList that is not empty. For a SparsePauliOp pass "
                "its paulis, and estimate from x @ its coeffs."
            )
        if observables.num_qubits != circuit.num_qubits:
            raise ValueError(
                f"The observables of {name} act on {observables.num_qubits} qubits, not on its "
                f"{circuit.num_qubits}. After cut_wires, widen them with expand_observables."
            )
        for number in np.flatnonzero(observables.phase)[:1]:
            raise ValueError(f"Observable {number} of {name} has a phase; apply signs to x instead.")
        if circuit.num_clbits:
            raise ValueError(f"There are classical bits in {name}; remove its measurements and registers.")
        self.name, self.observables, self._circuit, self._separated = name, observables, circuit, separated
        self._collection = ObservableCollection(observables)
        self.gates: list[tuple[int, int, BaseQPDGate]] = []  # position in the circuit, cut, gate
        for position, instruction in enumerate(circuit.data):
            if isinstance(gate := instruction.operation, BaseQPDGate):
                self.gates.append((position, self._cut(gate, position), gate))
        self.circuits: list[QuantumCircuit] = []

    def _cut(self, gate: BaseQPDGate, position: int) -> int:
        if not self._separated and isinstance(gate, TwoQubitQPDGate):
            return len(self.gates)
        suffix = str(gate.label).rpartition("_")[2]
        if self._separated and isinstance(gate, SingleQubitQPDGate) and suffix.isdecimal():
            return int(suffix)
        raise ValueError(
            f"The QPD gate at position {position} of {self.name} belongs to no known cut. Pass all the "
            "subcircuits of partition_problem as a dict, or the circuit of cut_gates on its own."
        )

    def build(self, terms: Mapping[int, Integers], instances: int) -> None:
        built: dict[tuple[int, ...], list[QuantumCircuit]] = {}
        for instance in range(instances):
            drawn = tuple(int(terms[cut][instance]) for _, cut, _ in self.gates)
            if drawn not in built:
                built[drawn] = self._subexperiments(drawn)
            self.circuits += built[drawn]

    def _subexperiments(self, terms: tuple[int, ...]) -> list[QuantumCircuit]:
        """With each basis narrowed to the term that was drawn, the add-on has one choice of circuits."""
        circuit = self._circuit.copy()
        for number, ((position, _, gate), term) in enumerate(zip(self.gates, terms, strict=True)):
            basis = QPDBasis([gate.basis.maps[term]], [1.0])
            narrowed = (
                SingleQubitQPDGate(basis, gate.qubit_id, label=f"cut_{number}")
                if self._separated
                else TwoQubitQPDGate(basis)
            )
            circuit.data[position] = circuit.data[position].replace(operation=narrowed)
        if self._separated:
            circuits = generate_cutting_experiments({0: circuit}, {0: self.observables}, np.inf)[0][0]
        else:
            circuits = generate_cutting_experiments(circuit, self.observables, np.inf)[0]
        for group, built in zip(self._collection.groups, circuits, strict=True):
            tag = f"{self.name}, terms {list(terms)}, basis {group.general_observable.to_label()}"
            built.metadata = {**built.metadata, _TAG: tag}
        return circuits

    def values(self, results: PartitionResults, seen: dict[bytes, str]) -> Floats:
        """This partition's factor of x, [instance, observable]."""
        if isinstance(results, Mapping) or not hasattr(results, "__len__"):
            raise ValueError(
                f"The results of {self.name} must be a SamplerV2's, not {type(results).__name__}."
            )
        if len(results) != len(self.circuits):
            raise ValueError(
                f"There are {len(results)} results for {self.name}, but it has {len(self.circuits)} "
                "circuits. Run every one, repeats too."
            )
        groups = self._collection.groups
        # [bit, observable] for each group. One that measures nothing still has a bit, which is ignored.
        masks = [
            np.array(
                [[mask >> bit & 1 for mask in g.pauli_bitmasks] for bit in range(len(g.pauli_indices) or 1)]
            )
            for g in groups
        ]
        means: list[list[Floats]] = [[] for _ in groups]
        for number, (circuit, place) in enumerate(zip(self.circuits, self._order(results), strict=True)):
            where = f"result {place} of {self.name}"
            cut_bits, bits = _bits(results[place], circuit, where)
            _check_fresh(np.hstack([cut_bits, bits]), where, seen)
            odd = (cut_bits.sum(axis=1, dtype=int)[:, None] + bits @ masks[number % len(groups)]) % 2
            means[number % len(groups)].append(1 - 2 * odd.mean(axis=0))
        tables = [np.array(rows) for rows in means]
        places = (self._collection.lookup[observable] for observable in self.observables)
        return np.column_stack([np.mean([tables[g][:, i] for g, i in place], axis=0) for place in places])

    def _order(self, results: PartitionResults) -> Sequence[int]:
        """Return the place of each circuit's result, by the tags if those are just the circuits' own.

        Circuits with the same tag are equal, so any of their results may serve any of them.
        """
        waiting: dict[object, deque[int]] = defaultdict(deque)
        for place, result in enumerate(results):
            waiting[entry(getattr(result, "metadata", None), "circuit_metadata", _TAG)].append(place)
        order = []
        for circuit in self.circuits:
            if not (places := waiting[circuit.metadata[_TAG]]):
                return range(len(results))
            order.append(places.popleft())
        return order


def _partitions(circuits: object, observables: object) -> dict[Hashable, _Partition]:
    if not isinstance(circuits, Mapping) or not circuits:
        raise ValueError(
            f"circuits must be a problem's subcircuits or one QuantumCircuit, not {type(circuits).__name__}."
        )
    if not isinstance(observables, Mapping) or observables.keys() != circuits.keys():
        raise ValueError(
            f"observables must be a dict with the partitions {list(circuits)} as keys. Give "
            "partition_problem the observables and a label for every qubit, and pass its subobservables."
        )
    partitions: dict[Hashable, _Partition] = {
        label: _Partition(circuit, observables[label], f"partition {label}", separated=True)
        for label, circuit in circuits.items()
    }
    counts = {label: len(partition.observables) for label, partition in partitions.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"The partitions differ in their numbers of observables: {counts}.")
    return partitions


def _bases(partitions: list[_Partition]) -> dict[int, QPDBasis]:
    """Each cut's `QPDBasis`, once it is sure that the cut is whole."""
    cuts: dict[int, list[BaseQPDGate]] = {}
    for partition in partitions:
        for _, cut, gate in partition.gates:
            cuts.setdefault(cut, []).append(gate)
    if not cuts:
        raise ValueError("The circuit has no cuts. Mark them with partition_problem or cut_gates.")
    for cut, gates in cuts.items():
        basis = gates[0].basis
        if sum(gate.num_qubits for gate in gates) != basis.num_qubits or any(g.basis != basis for g in gates):
            raise ValueError(
                f"The gates of cut {cut} do not make one whole cut. Pass all the subcircuits of one problem."
            )
    return {cut: gates[0].basis for cut, gates in cuts.items()}


def _bits(result: SamplerPubResult, circuit: QuantumCircuit, where: str) -> list[np.ndarray]:
    """The bits [shot, bit] of each of `_REGISTERS`."""
    if not all(hasattr(getattr(result, "data", None), name) for name in _REGISTERS):
        raise ValueError(f"Expected a SamplerV2's result with {' and '.join(_REGISTERS)} as {where}.")
    expected = circuit.metadata[_TAG]
    found = (result.metadata.get("circuit_metadata") or {}).get(_TAG, expected)
    if found != expected:
        raise ValueError(
            f"Expected the circuit for ({expected}) behind {where}, but it is for ({found}). Give each "
            "circuit's result once, and use the seed and instances that made the circuits."
        )
    widths = {register.name: register.size for register in circuit.cregs}
    arrays = [getattr(result.data, name) for name in _REGISTERS]
    registers = []
    for name, array in zip(_REGISTERS, arrays, strict=True):
        bits = from_bit_array(array, f"The register {name} of {where}")
        if array.num_bits != widths[name] or array.size != 1 or not array.num_shots:
            raise ValueError(
                f"Expected one run of {widths[name]} bits in {name} of {where}, not {array!r}. Is it the "
                "result of that circuit, with one set of parameter values?"
            )
        registers.append(bits.reshape(-1, array.num_bits))
    return registers


def _check_fresh(bits: np.ndarray, where: str, seen: dict[bytes, str]) -> None:
    """Refuse a result whose shots repeat another's, one by one, where chance cannot explain it."""
    first = seen.setdefault(hashlib.sha256(f"{bits.shape}".encode() + bits.tobytes()).digest(), where)
    if first == where:
        return
    counts = np.unique(bits, axis=0, return_counts=True)[1]
    # Shots that were rebuilt from counts come in runs, and their order says nothing.
    shuffled = (bits[1:] != bits[:-1]).any(axis=1).sum() >= len(counts)
    if shuffled and gammaln(len(bits) + 1) - gammaln(counts + 1).sum() > _LOG_ORDERS:
        raise ValueError(
            f"The shots of {where} are a copy of those of {first}, which would make the error bar too small. "
            "Run each repeat of a circuit anew, and do not give two simulator runs the same seed."
        )
