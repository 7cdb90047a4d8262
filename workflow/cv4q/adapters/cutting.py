"""Circuit cutting with qiskit-addon-cutting, from independent draws.

The add-on's own subexperiments mix exactly weighted rows with merged draws, and no estimator here applies to
those. So the terms are drawn here, and the add-on builds the circuits. An instance is one draw of a term for
every cut. Each circuit gets a tag in its metadata, by which its result is recognised.
"""

import hashlib
from collections import defaultdict, deque
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import PrimitiveResult, SamplerPubResult
from qiskit.quantum_info import PauliList
from scipy.special import gammaln

try:
    from qiskit_addon_cutting import generate_cutting_experiments
    from qiskit_addon_cutting.qpd import BaseQPDGate, QPDBasis, SingleQubitQPDGate, TwoQubitQPDGate
    from qiskit_addon_cutting.utils.observable_grouping import CommutingObservableGroup, ObservableCollection
except ImportError as error:
    raise ImportError("Circuit cutting needs qiskit-addon-cutting; install cv4q[cutting].") from error


from cv4q.arrays import Floats, Integers, Seed
from cv4q.quantum.shots.bits import from_bit_array
from cv4q.quantum.shots.result_chunks import entry
from cv4q.statistics.qpd import QPD

__all__ = ["Subexperiments"]

_TAG_KEY = "cv4q_subexperiment"
_REGISTERS = ("qpd_measurements", "observable_measurements")
# Two results count as copies if their shots could have come in more than exp(this) other orders.
_MAX_LOG_ORDERS = 45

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
        circuits: A list for each partition, with a circuit per instance and group of commuting observables,
            in that order. An unpartitioned circuit has just the list. A circuit that was drawn again is
            listed again, and must be run again.
    """

    def __init__(
        self,
        circuits: QuantumCircuit | Mapping[Hashable, QuantumCircuit],
        observables: PauliList | Mapping[Hashable, PauliList],
        instances: int,
        seed: Seed = None,
    ) -> None:
        self._is_partitioned = not isinstance(circuits, QuantumCircuit)
        self._partitions: dict[Hashable, _Partition]
        if self._is_partitioned:
            self._partitions = _checked_partitions(circuits, observables)
        else:
            self._partitions = {None: _Partition(circuits, observables, "the circuit", is_subcircuit=False)}
        basis_by_cut = _checked_cuts(list(self._partitions.values()))
        cuts = sorted(basis_by_cut)
        self.qpd = QPD([basis_by_cut[cut].coeffs for cut in cuts])
        self.k: Integers = self.qpd.sample(instances, seed)
        self.k.flags.writeable = False
        terms_by_cut = dict(zip(cuts, self.k.T, strict=True))
        for partition in self._partitions.values():
            partition.build_circuits(terms_by_cut, len(self.k))
        circuit_lists = {label: list(partition.circuits) for label, partition in self._partitions.items()}
        self.circuits: dict[Hashable, list[QuantumCircuit]] | list[QuantumCircuit]
        self.circuits = circuit_lists if self._is_partitioned else circuit_lists[None]

    def expectation_values(self, results: PartitionResults | Mapping[Hashable, PartitionResults]) -> Floats:
        """Return x[instance, observable] for `cv4q.estimate`.

        Args:
            results: What a `SamplerV2` returned for `circuits`: a dict with a result for each partition, or
                one result for an unpartitioned circuit. Lists of its entries from several jobs do as well.
        """
        if not self._is_partitioned:
            results = {None: results}
        if not isinstance(results, Mapping) or results.keys() != self._partitions.keys():
            raise ValueError(f"results must be a dict with the partitions {list(self._partitions)} as keys.")
        copy_detector = _CopyDetector()
        factors = [
            partition.expectation_values(results[label], copy_detector)
            for label, partition in self._partitions.items()
        ]
        # Given k the partitions' shots are independent, so the product of their means is unbiased.
        return np.prod(factors, axis=0)


class _CutGate(NamedTuple):
    """A gate of the add-on that stands for a cut, or for one side of it."""

    position: int  # its index among the circuit's instructions
    cut: int
    gate: BaseQPDGate


class _CopyDetector:
    """Refuses a result whose shots repeat another's, one by one, where chance cannot explain it."""

    def __init__(self) -> None:
        self._first_result_by_digest: dict[bytes, str] = {}

    def check(self, bits: np.ndarray, where: str) -> None:
        """Check and remember the `bits[shot, bit]` of the result that `where` names."""
        digest = hashlib.sha256(f"{bits.shape}".encode() + bits.tobytes()).digest()
        first = self._first_result_by_digest.setdefault(digest, where)
        if first == where:
            return
        _, counts = np.unique(bits, axis=0, return_counts=True)
        # Shots that were rebuilt from counts come in runs, and their order says nothing.
        is_shuffled = (bits[1:] != bits[:-1]).any(axis=1).sum() >= len(counts)
        log_orders = gammaln(len(bits) + 1) - gammaln(counts + 1).sum()
        if is_shuffled and log_orders > _MAX_LOG_ORDERS:
            raise ValueError(
                f"The shots of {where} are a copy of those of {first}, which would make the error bar too "
                "small. Run each repeat of a circuit anew, and do not give two simulator runs the same seed."
            )


class _Partition:
    """One subcircuit of `partition_problem`, or the whole circuit of `cut_gates`, with its observables."""

    def __init__(self, circuit: object, observables: object, name: str, *, is_subcircuit: bool) -> None:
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
        with_phase = np.flatnonzero(observables.phase)
        if len(with_phase):
            raise ValueError(f"Observable {with_phase[0]} of {name} has a phase; apply signs to x instead.")
        if circuit.num_clbits:
            raise ValueError(f"There are classical bits in {name}; remove its measurements and registers.")
        self.name = name
        self.observables = observables
        self.circuits: list[QuantumCircuit] = []
        self._circuit = circuit
        self._is_subcircuit = is_subcircuit
        self._collection = ObservableCollection(observables)
        self.cut_gates: list[_CutGate] = []
        for position, instruction in enumerate(circuit.data):
            gate = instruction.operation
            if isinstance(gate, BaseQPDGate):
                self.cut_gates.append(_CutGate(position, self._cut_number(gate, position), gate))

    def _cut_number(self, gate: BaseQPDGate, position: int) -> int:
        """Number a whole circuit's cuts in order. In a subcircuit, a gate's label ends with the number."""
        if not self._is_subcircuit and isinstance(gate, TwoQubitQPDGate):
            return len(self.cut_gates)
        suffix = str(gate.label).rpartition("_")[2]
        if self._is_subcircuit and isinstance(gate, SingleQubitQPDGate) and suffix.isdecimal():
            return int(suffix)
        raise ValueError(
            f"The QPD gate at position {position} of {self.name} belongs to no known cut. Pass all the "
            "subcircuits of partition_problem as a dict, or the circuit of cut_gates on its own."
        )

    def build_circuits(self, terms_by_cut: Mapping[int, Integers], instances: int) -> None:
        """Fill `circuits` from the terms drawn, `terms_by_cut[cut][instance]`. Equal draws share circuits."""
        circuits_by_terms: dict[tuple[int, ...], list[QuantumCircuit]] = {}
        for instance in range(instances):
            terms = tuple(int(terms_by_cut[cut_gate.cut][instance]) for cut_gate in self.cut_gates)
            if terms not in circuits_by_terms:
                circuits_by_terms[terms] = self._circuits_for(terms)
            self.circuits += circuits_by_terms[terms]

    def _circuits_for(self, terms: tuple[int, ...]) -> list[QuantumCircuit]:
        """Return a tagged circuit for each group of commuting observables, with these terms at the cuts.

        Each cut's basis is narrowed to the term that was drawn, which leaves the add-on a single choice.
        """
        circuit = self._circuit.copy()
        for number, ((position, _, gate), term) in enumerate(zip(self.cut_gates, terms, strict=True)):
            basis = QPDBasis([gate.basis.maps[term]], [1.0])
            if self._is_subcircuit:
                narrowed_gate = SingleQubitQPDGate(basis, gate.qubit_id, label=f"cut_{number}")
            else:
                narrowed_gate = TwoQubitQPDGate(basis)
            circuit.data[position] = circuit.data[position].replace(operation=narrowed_gate)
        if self._is_subcircuit:
            by_partition, _ = generate_cutting_experiments({0: circuit}, {0: self.observables}, np.inf)
            experiments = by_partition[0]
        else:
            experiments, _ = generate_cutting_experiments(circuit, self.observables, np.inf)
        for group, experiment in zip(self._collection.groups, experiments, strict=True):
            tag = f"{self.name}, terms {list(terms)}, basis {group.general_observable.to_label()}"
            experiment.metadata = {**experiment.metadata, _TAG_KEY: tag}
        return experiments

    def expectation_values(self, results: PartitionResults, copy_detector: _CopyDetector) -> Floats:
        """Return this partition's factor of x, [instance, observable]."""
        if isinstance(results, Mapping) or not hasattr(results, "__len__"):
            raise ValueError(
                f"The results of {self.name} must be a SamplerV2's, not {type(results).__name__}."
            )
        if len(results) != len(self.circuits):
            raise ValueError(
                f"There are {len(results)} results for {self.name}, but it has {len(self.circuits)} "
                "circuits. Run every one, repeats too."
            )
        means_by_group = self._means_by_group(results, copy_detector)
        columns = []
        for observable in self.observables:
            # Several groups may measure an observable.
            means = [
                means_by_group[group][:, member] for group, member in self._collection.lookup[observable]
            ]
            columns.append(np.mean(means, axis=0))
        return np.column_stack(columns)

    def _means_by_group(self, results: PartitionResults, copy_detector: _CopyDetector) -> list[Floats]:
        """Return the means [instance, member] of each group of commuting observables."""
        masks = [_bit_masks(group) for group in self._collection.groups]
        means: list[list[Floats]] = [[] for _ in masks]
        result_indices = self._result_indices(results)
        for number, (circuit, index) in enumerate(zip(self.circuits, result_indices, strict=True)):
            group, where = number % len(masks), f"result {index} of {self.name}"
            cut_bits, observable_bits = _read_registers(results[index], circuit, where)
            copy_detector.check(np.hstack([cut_bits, observable_bits]), where)
            # Each measurement at a cut that reads 1 negates the shot.
            parities = (cut_bits.sum(axis=1, dtype=int)[:, None] + observable_bits @ masks[group]) % 2
            means[group].append(1 - 2 * parities.mean(axis=0))
        return [np.array(rows) for rows in means]

    def _result_indices(self, results: PartitionResults) -> Sequence[int]:
        """Return the index of each circuit's result: by the tags if they all match, and otherwise in order.

        Circuits with the same tag are equal, so any of their results may serve any of them.
        """
        unused_by_tag: dict[object, deque[int]] = defaultdict(deque)
        for index, result in enumerate(results):
            tag = entry(getattr(result, "metadata", None), "circuit_metadata", _TAG_KEY)
            unused_by_tag[tag].append(index)
        indices = []
        for circuit in self.circuits:
            unused = unused_by_tag[circuit.metadata[_TAG_KEY]]
            if not unused:
                return range(len(results))
            indices.append(unused.popleft())
        return indices


def _bit_masks(group: CommutingObservableGroup) -> Integers:
    """Return which bits each of a group's observables multiplies, [bit, member].

    A group that measures nothing still has one bit, which all its members ignore.
    """
    bits = max(len(group.pauli_indices), 1)
    return np.array([[(mask >> bit) & 1 for mask in group.pauli_bitmasks] for bit in range(bits)])


def _checked_partitions(circuits: object, observables: object) -> dict[Hashable, _Partition]:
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
        label: _Partition(circuit, observables[label], f"partition {label}", is_subcircuit=True)
        for label, circuit in circuits.items()
    }
    counts = {label: len(partition.observables) for label, partition in partitions.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"The partitions differ in their numbers of observables: {counts}.")
    return partitions


def _checked_cuts(partitions: list[_Partition]) -> dict[int, QPDBasis]:
    """Return each cut's `QPDBasis`, after checking that the partitions hold the whole of every cut."""
    gates_by_cut: dict[int, list[BaseQPDGate]] = {}
    for partition in partitions:
        for _, cut, gate in partition.cut_gates:
            gates_by_cut.setdefault(cut, []).append(gate)
    if not gates_by_cut:
        raise ValueError("The circuit has no cuts. Mark them with partition_problem or cut_gates.")
    for cut, gates in gates_by_cut.items():
        basis = gates[0].basis
        qubits = sum(gate.num_qubits for gate in gates)
        if qubits != basis.num_qubits or any(gate.basis != basis for gate in gates):
            raise ValueError(
                f"The gates of cut {cut} do not make one whole cut. Pass all the subcircuits of one problem."
            )
    return {cut: gates[0].basis for cut, gates in gates_by_cut.items()}


def _read_registers(result: SamplerPubResult, circuit: QuantumCircuit, where: str) -> list[np.ndarray]:
    """Check that a result is the circuit's, and return the bits [shot, bit] of each of `_REGISTERS`."""
    if not all(hasattr(getattr(result, "data", None), name) for name in _REGISTERS):
        raise ValueError(f"Expected a SamplerV2's result with {' and '.join(_REGISTERS)} as {where}.")
    circuit_tag = circuit.metadata[_TAG_KEY]
    result_tag = (result.metadata.get("circuit_metadata") or {}).get(_TAG_KEY, circuit_tag)
    if result_tag != circuit_tag:
        raise ValueError(
            f"Expected the circuit for ({circuit_tag}) behind {where}, but it is for ({result_tag}). Give "
            "each circuit's result once, and use the seed and instances that made the circuits."
        )
    widths = {register.name: register.size for register in circuit.cregs}
    registers = []
    for name in _REGISTERS:
        array = getattr(result.data, name)
        bits = from_bit_array(array, f"The register {name} of {where}")
        if array.num_bits != widths[name] or array.size != 1 or not array.num_shots:
            raise ValueError(
                f"Expected one run of {widths[name]} bits in {name} of {where}, not {array!r}. Is it the "
                "result of that circuit, with one set of parameter values?"
            )
        registers.append(bits.reshape(-1, array.num_bits))
    return registers
