import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit.quantum_info import PauliList, Statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_addon_cutting import (
    cut_gates,
    cut_wires,
    expand_observables,
    partition_problem,
    reconstruct_expectation_values,
)
from qiskit_addon_cutting.instructions import CutWire
from qiskit_addon_cutting.qpd import WeightType
from qiskit_aer.primitives import SamplerV2

import cv4q
from cv4q.adapters.cutting import Subexperiments
from support.repeated_runs import assert_calibrated, run_on_aer

OBSERVABLES = PauliList(["ZZZ", "IIZ", "XXI", "IYZ", "ZII"])


def uncut(gate="rzz", wire=False):
    circuit = QuantumCircuit(3)
    for qubit in range(3):
        circuit.ry(0.4 + 0.3 * qubit, qubit)
    circuit.rzz(0.5, 0, 1)
    circuit.rx(0.6, 1)
    if wire:
        circuit.append(CutWire(), [1])
    circuit.rzz(0.3, 2, 1) if gate == "rzz" else getattr(circuit, gate)(2, 1)
    circuit.ry(0.2, 1)
    return circuit


def problem(kind):
    """Return the arguments of `Subexperiments`, and the circuit that they cut."""
    if kind == "unpartitioned":
        return cut_gates(uncut("cx"), [5])[0], OBSERVABLES, uncut("cx")
    if kind == "wire":
        moved = cut_wires(uncut(wire=True))
        parts = partition_problem(moved, "AABB", expand_observables(OBSERVABLES, uncut(wire=True), moved))
        return parts.subcircuits, parts.subobservables, uncut()
    circuit = uncut("swap" if kind == "swap" else "rzz")
    parts = partition_problem(circuit, "ABC" if kind == "gates" else "AAB", OBSERVABLES)
    return parts.subcircuits, parts.subobservables, circuit


def run(experiments, shots):
    if isinstance(experiments.circuits, list):
        return run_on_aer(experiments.circuits, shots, 0)
    parts = enumerate(experiments.circuits.items())
    return {label: run_on_aer(circuits, shots, seed) for seed, (label, circuits) in parts}


def exact(circuit):
    return np.array([Statevector(circuit).expectation_value(pauli).real for pauli in OBSERVABLES])


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize("kind", ["gates", "wire", "unpartitioned", "swap"])
def test_basic_is_the_addons_reconstruction(kind):
    circuits, observables, _ = problem(kind)
    experiments = Subexperiments(circuits, observables, 20, seed=1)
    results = run(experiments, shots=8)
    x = experiments.expectation_values(results)
    coefficients = [(weight / 20, WeightType.SAMPLED) for weight in experiments.qpd.weights(experiments.k)]
    if isinstance(results, dict):
        wrapped = {label: PrimitiveResult(result) for label, result in results.items()}
    else:
        wrapped = PrimitiveResult(results)
    theirs = reconstruct_expectation_values(wrapped, coefficients, observables)
    assert cv4q.estimate(experiments.qpd, experiments.k, x, "basic").value == pytest.approx(theirs)


@pytest.mark.parametrize("kind", ["gates", "wire", "unpartitioned"])
def test_repeated_runs_are_unbiased_and_cover(kind):
    circuits, observables, circuit = problem(kind)
    experiments = Subexperiments(circuits, observables, 60 * 40, seed=2)
    x = experiments.expectation_values(run(experiments, shots=32))
    coefficients = np.array([1.0, -2.0, 0.5, 1.0, 2.0])
    x, truth = np.c_[x, x @ coefficients], np.r_[exact(circuit), exact(circuit) @ coefficients]
    runs = zip(np.split(experiments.k, 60), np.split(x, 60), strict=True)
    assert_calibrated([cv4q.estimate(experiments.qpd, *data) for data in runs], truth)


def test_transpiled_circuits_straight_through_a_sampler():
    circuit = uncut()
    circuit.add_bits(QuantumCircuit(4).qubits[3:])
    circuit.ry(0.5, 3)  # a partition with no cut
    parts = partition_problem(circuit, "AABC", PauliList(["ZZZZ"]))
    experiments = Subexperiments(parts.subcircuits, parts.subobservables, 100, seed=3)
    manager = generate_preset_pass_manager(0, basis_gates=["rz", "sx", "cx"])
    results = {
        label: SamplerV2(seed=10**7 * number).run(manager.run(circuits, num_processes=1), shots=50).result()
        for number, (label, circuits) in enumerate(experiments.circuits.items(), 1)
    }
    result = cv4q.estimate(experiments.qpd, experiments.k, experiments.expectation_values(results))
    assert (
        abs(result.value - Statevector(circuit).expectation_value(PauliList(["ZZZZ"])[0])) < 4 * result.stderr
    )
    assert result.stderr < 0.05


@pytest.fixture(scope="module")
def finished():
    experiments = Subexperiments(*problem("gate")[:2], 20, seed=1)
    return experiments, run(experiments, shots=200)


def test_the_seed_rebuilds_the_subexperiments(finished):
    experiments, results = finished
    again = Subexperiments(*problem("gate")[:2], 20, seed=1)
    assert np.array_equal(again.expectation_values(results), experiments.expectation_values(results))
    with pytest.raises(ValueError, match=r"behind result \d+ of partition A.*use the seed"):
        Subexperiments(*problem("gate")[:2], 20, seed=2).expectation_values(results)


def test_results_out_of_order_find_their_circuits(finished):
    experiments, results = finished
    tags = [circuit.metadata["cv4q_subexperiment"] for circuit in experiments.circuits["A"]]
    order = np.argsort(tags, kind="stable")
    assert (np.diff(order) < 0).any()
    x = experiments.expectation_values(results | {"A": [results["A"][place] for place in order]})
    assert np.array_equal(x, experiments.expectation_values(results))


def test_reused_results_are_refused(finished):
    experiments, results = finished
    cache = dict(zip(map(id, experiments.circuits["A"]), results["A"], strict=True))
    reused = [cache[id(circuit)] for circuit in experiments.circuits["A"]]
    with pytest.raises(ValueError, match=r"result \d+ of partition A are a copy of those of result \d+"):
        experiments.expectation_values(results | {"A": reused})


def test_equal_counts_are_not_taken_for_reuse(finished):
    def from_counts(circuit):
        registers = {r.name: BitArray.from_counts({0: 100, 1: 100}, r.size) for r in circuit.cregs}
        return SamplerPubResult(DataBin(**registers))

    experiments = finished[0]
    results = {label: list(map(from_counts, circuits)) for label, circuits in experiments.circuits.items()}
    assert experiments.expectation_values(results).shape == (20, len(OBSERVABLES))


def test_bad_results(finished):
    experiments, results = finished
    wide = BitArray.from_counts({0: 1}, 9)
    misfit = SamplerPubResult(DataBin(qpd_measurements=wide, observable_measurements=wide))
    for bad, message in [
        ({"A": results["A"]}, r"partitions \['A', 'B'\] as keys"),
        (results | {"B": results["B"][1:]}, r"results for partition B, but it has \d+ circuits"),
        (results | {"A": [results["A"][1], *results["A"][1:]]}, "behind result 0 of partition A"),
        (results | {"B": [{"0": 1}, *results["B"][1:]]}, "SamplerV2's result.* as result 0 of partition B"),
        (
            results | {"B": [misfit, *results["B"][1:]]},
            "1 bits in qpd_measurements of result 0 of partition B",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            experiments.expectation_values(bad)


def test_bad_problems():
    circuits, observables, circuit = problem("gate")
    cut = problem("unpartitioned")[0]
    for arguments, message in [
        ((circuits, None), "observables must be a dict"),
        (({"A": circuits["A"]}, {"A": observables["A"]}), "cut 0 do not make one whole cut"),
        ((circuits, observables | {"B": observables["B"][:2]}), "differ in their numbers of observables"),
        ((circuits, observables | {"B": observables["A"]}), "partition B act on 2 qubits, not on its 1"),
        ((circuits["A"], observables["A"]), "of the circuit belongs to no known cut"),
        ((circuit, OBSERVABLES), "has no cuts"),
        ((cut, ["ZZZ"]), "must be a PauliList"),
        ((cut, PauliList(["ZZZ", "-ZZZ"])), "Observable 1 of the circuit has a phase"),
        ((cut.measure_all(inplace=False), OBSERVABLES), "classical bits in the circuit"),
        ((partition_problem(circuit, "AAB", OBSERVABLES), None), "must be a problem's subcircuits"),
    ]:
        with pytest.raises(ValueError, match=message):
            Subexperiments(*arguments, 10)
