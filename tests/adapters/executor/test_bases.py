"""The Executor adapter takes bases from the item, and Qiskit's labels in Qiskit's order.

Each qubit is in an eigenstate and no noise acts, so a value of exactly 1 shows that the basis is right.
"""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives.containers import ObservablesArray
from qiskit.quantum_info import Pauli, PauliLindbladMap, PauliList, SparseObservable, SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Executor, QuantumProgram
from qiskit_mitigation import load_tasks_from_result
from qiskit_mitigation.pec import PEC
from samplomatic import ChangeBasis, InjectNoise, Twirl, build

from cv4q.adapters import executor

pytestmark = pytest.mark.filterwarnings("ignore:Only .*", "ignore:There are only .*")

Z, X, Y = 1, 2, 3


def start():
    """Five qubits, of which 0, 2 and 3 end in the +1 eigenstates of X, Y and Z."""
    circuit = QuantumCircuit(5, 3)
    circuit.h([0, 2])
    circuit.s(2)
    with circuit.box([Twirl(), InjectNoise("cz", "pec")]):
        circuit.cz(3, 2)
    return circuit


def measure(circuit, *annotations):
    """Bits 0, 1 and 2 are the qubits 2, 3 and 0. The box is typed in yet another order."""
    with circuit.box([Twirl(), *annotations]):
        circuit.measure([3, 0, 2], [1, 2, 0])
    return circuit


def execute(program):
    runner = Executor(AerSimulator(max_parallel_threads=1))
    runner.options.simulator.seed_simulator = 1
    return runner.run(program).result()


def run(circuit, sweep=(), **changes):
    template, samplex = build(circuit)
    arguments = {
        "pauli_lindblad_maps.cz": PauliLindbladMap.from_list([("XX", 0.0)]),
        "noise_scales.pec": -1.0,
    }
    program = QuantumProgram(shots=8)
    program.append_samplex_item(
        template, samplex=samplex, samplex_arguments=arguments | {"basis_changes": changes}, shape=(6, *sweep)
    )
    return execute(program)[0], program.items[0]


@pytest.fixture(scope="module")
def laid_out():
    return run(measure(start(), ChangeBasis(ref="out")), out=[X, Y, 0])


def assert_ones(job, *arguments):
    np.testing.assert_allclose(executor.estimate(*job, *arguments).value, 1)


@pytest.mark.parametrize("basis", [(), ("yzx",), (Pauli("XIY"),), ({0: None},)])
def test_bits_that_are_not_their_qubits(laid_out, basis):
    assert_ones(laid_out, ["Y0", "Z1", "X2"], *basis)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("Z0",), "Z0 of observable 0 cannot be measured in YZX"),
        (("Z1", "z"), "measured bit 0 in Y, but the basis 'z' says Z. Leave"),
        (("Z1", "XZY"), "starts at bit 0, unlike the labels of Qiskit"),
        (("Z1", Pauli("YZX")), "measured bit 0 in Y"),
        (("Z1", "XIY"), "looks like a label of Qiskit's"),
        (("X1", "yxx"), "X1 of observable 0 cannot be measured in YZX"),
    ],
)
def test_contradictions_are_refused(laid_out, arguments, message):
    with pytest.raises(ValueError, match=message):
        executor.estimate(*laid_out, *arguments)


def test_a_sweep_needs_no_basis():
    job = run(measure(start(), ChangeBasis(ref="out")), (2,), out=[[Z, Y, Z], [X, Z, X]])
    assert_ones(job, [{"Y0 Z1": 0.25, "X2": 0.75}])
    assert_ones(job, "X2", {1: None})
    with pytest.raises(ValueError, match=r"Setting \(1,\) measured bit 1 in X"):
        executor.estimate(*job, "Z0", {1: "z"})


def test_a_preparation_is_no_measurement_basis():
    circuit = start()
    with circuit.box([ChangeBasis(mode="prepare", ref="in")]):
        circuit.noop(1)
    with circuit.box([Twirl()]):
        circuit.measure([1, 3, 2], [0, 1, 2])
    job = run(circuit, (2,), **{"in": [[Z], [X]]})
    assert_ones(job, "Z0", {0: None})
    assert abs(executor.estimate(*job, "Z0", {1: None}).value) < 0.6  # 4 standard errors of 48 shots
    with pytest.raises(ValueError, match=r"differ in basis_changes\.in"):
        executor.estimate(*job, "Z0")


@pytest.mark.parametrize("dressing", ["left", "right"])
def test_basis_changes_in_boxes_of_their_own(dressing):
    circuit = start()
    with circuit.box([Twirl(dressing="right")]):
        circuit.noop(2, 3)
    for qubit in (2, 0):
        with circuit.box([ChangeBasis(ref=f"q{qubit}", dressing=dressing)]):
            circuit.noop(qubit)
    assert_ones(run(measure(circuit), q0=[X], q2=[Y]), ["Y0", "Z1", "X2"])


def test_gates_after_a_basis_change_leave_the_basis_to_the_caller():
    circuit = start()
    with circuit.box([ChangeBasis(ref="early")]):
        circuit.noop(0)
    circuit.h(0)
    job = run(measure(circuit), early=[X])
    with pytest.raises(ValueError, match="more gates come before bit 2 is measured"):
        executor.estimate(*job, "Z1")
    assert_ones(job, "Z1", "z")


def test_gates_of_ones_own_can_set_the_basis():
    circuit = start()
    circuit.h(0)
    assert_ones(run(measure(circuit)), "X2", "zzx")


def test_qiskits_observables_are_read_in_qiskits_order(laid_out):
    array = ObservablesArray(["IZY", "XII", "+Ir"])
    for observables in (
        Pauli("IZY"),
        PauliList(["IZY", "XII"]),
        SparsePauliOp("XZI"),
        SparseObservable("+0I"),
        array,
        array.slice(0),
    ):
        assert_ones(laid_out, observables)
    with pytest.raises(ValueError, match="'IZY' can be read in two ways"):
        executor.estimate(*laid_out, array[0])
    assert_ones(laid_out, {"Y0 Z1": 1.0})


def test_a_stored_task_of_qiskit_mitigation():
    circuit = QuantumCircuit(3)
    circuit.ry(0.4, 0)
    circuit.ry(1.3, 2)
    circuit.cx(0, 2)
    observables = [SparsePauliOp(["XIZ", "IIZ", "ZIX"], [1.0, 0.5, 0.3]), SparsePauliOp("IIZ")]
    task = PEC()
    (layer, *_) = task.find_unique_layers(circuit)
    (ref,) = (note.ref for note in layer.operation.annotations if isinstance(note, InjectNoise))
    noise = PauliLindbladMap.from_sparse_list([("X", [0], 0.1)], len(layer.qubits))
    program = task.prepare(circuit, observables, None, num_randomizations=30, noise_maps={ref: noise})
    results = execute(program)
    (stored,) = load_tasks_from_result(results)
    job, theirs = (results[0], program.items[0]), task.postprocess(results).data.evs

    ours = executor.estimate(*job, stored.observables)
    assert ours.basic_value == pytest.approx(theirs)
    assert executor.estimate(*job, observables, dict(enumerate(task.meas_bases))).value == pytest.approx(
        ours.value
    )
    with pytest.raises(ValueError, match="Qiskit"):
        executor.estimate(*job, observables, dict(enumerate(stored.meas_bases)))
    for elements in (stored.observables[0], stored.observables.tolist()):
        with pytest.raises(ValueError, match="can be read in two ways"):
            executor.estimate(*job, elements)
