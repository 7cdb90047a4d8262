"""The adapter's readout correction and post-selection, against qiskit-mitigation on the same bits."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, PauliLindbladMap, SparsePauliOp
from qiskit.transpiler import PassManager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_ibm_runtime import Executor, QuantumProgram
from qiskit_mitigation import PEC, TREX
from qiskit_mitigation.postselection import PostSelector
from qiskit_mitigation.postselection.passes import AddPostCircuitNonMarkovianErrorChecks
from qiskit_mitigation.utils.expectation_values import executor_expectation_values
from samplomatic import InjectNoise, Twirl, build

import cv4q
from cv4q.adapters import executor
from support.repeated_runs import assert_calibrated

pytestmark = pytest.mark.filterwarnings("ignore:Only . of the .. weights")
NOISE = PauliLindbladMap.from_list([("IX", 0.02), ("YI", 0.01)])
ENERGY = SparsePauliOp(["IZ", "ZZ", "XX", "II"], [1.0, 0.5, -2.0, 0.25])
Z_TERMS = SparsePauliOp(["IZ", "ZZ", "II"], [1.0, 0.5, 3.0])
CIRCUIT = QuantumCircuit(2)
CIRCUIT.ry(0.6, 0)
CIRCUIT.cx(0, 1)


class EveryLayer(dict):
    def __missing__(self, reference):
        return NOISE


def run(program, errors):
    model = NoiseModel()
    for qubit, (a, b) in enumerate(errors):
        model.add_readout_error(ReadoutError([[1 - a, a], [b, 1 - b]]), [qubit])
    runner = Executor(AerSimulator(noise_model=model, max_parallel_threads=1))
    runner.options.simulator.seed_simulator = 3
    return runner.run(program).result()


def prepared(observable, randomizations):
    task, trex = PEC(), TREX()
    options = {"noise_maps": EveryLayer(), "noise_gain": 0, "scale_randomizations_by_gamma": False}
    program = task.prepare(CIRCUIT, [observable], None, None, 32, randomizations, trex=trex, **options)
    return task, trex, trex.prepare(40, program)


def unflipped(result):
    return result["_meas"] ^ result["measurement_flips._meas"]


def test_basic_is_ibms_mean_with_trex():
    task, trex, program = prepared(ENERGY, 60)
    results = run(program, [(0.02, 0.07), (0.1, 0.03)])
    arguments = results[0], program.items[0], ENERGY

    ours = executor.estimate(*arguments, method="basic", calibration=results[1])
    theirs = task.postprocess(results[0], unflipped(results[1])).data.evs.item()
    assert ours.value == pytest.approx(theirs, rel=1e-12)
    assert abs(ours.value - executor.estimate(*arguments, method="basic").value) > 0.05

    with pytest.warns(cv4q.ReliabilityWarning, match="leaves out the calibration's error"):
        by_map = executor.estimate(*arguments, method="basic", calibration=trex.compute_noise_model(results))
    assert by_map.value == pytest.approx(task.postprocess(results).data.evs.item(), rel=1e-12)


@pytest.mark.parametrize("method", ["basic", "cv2"])
def test_a_stuck_qubit_loses_its_terms_in_every_setting(method):
    terms = [SparsePauliOp(label) for label in ("IZ", "ZZ", "XX")]
    _, _, program = prepared(ENERGY, 60)
    results = run(program, [(0.02, 0.07), (1, 0)])
    with pytest.warns(cv4q.ReliabilityWarning, match="has lost the term"):
        found = executor.estimate(
            results[0], program.items[0], [*terms, ENERGY], method=method, calibration=results[1]
        )
    alone = executor.estimate(results[0], program.items[0], terms[0], method=method, calibration=results[1])
    assert (found.value[0], found.stderr[0]) == pytest.approx((alone.value, alone.stderr))
    assert found.value[1:3] == pytest.approx(0) and (found.stderr[1:] >= [0.58, 0.58, 2.5 * 0.58]).all()
    assert found.covariance[1, 2] == 0 and found.covariance[2, 3] < -0.5


def test_basic_is_ibms_mean_with_its_checks():
    task, _, program = prepared(Z_TERMS, 80)
    for item in program.items:
        item.circuit = PassManager([AddPostCircuitNonMarkovianErrorChecks("rx")]).run(item.circuit)
    results = run(program, [(0.02, 0.07), (0.1, 0.03)])
    select = PostSelector.from_circuit(program.items[0].circuit, [(0, 1)]).compute_mask
    mask, zeros = select(results[0]), unflipped(results[1])[select(results[1])]
    assert 0.6 < mask.mean() < 0.9

    factors = TREX.trex_factors_each_term(zeros[None], [Z_TERMS])
    ((theirs, _),) = executor_expectation_values(
        unflipped(results[0])[:, 0],
        {Pauli("ZZ"): [Z_TERMS]},
        avg_axis=0,
        pauli_signs=results[0]["pauli_signs"][:, 0],
        postselect_mask=mask[:, 0],
        gamma_factor=task.gamma,
        rescale_factors=factors,
    )
    options = {"register": "_meas", "calibration": results[1], "keep": select}
    ours = executor.estimate(results[0], program.items[0], Z_TERMS, **options)
    assert ours.basic_value == pytest.approx(theirs, rel=1e-12)


def own_item(measure_twirl=True):
    """It reads qubit 2 into bit 0, and qubit 0 into bit 1."""
    circuit = QuantumCircuit(3, 2)
    with circuit.box([Twirl(), InjectNoise("a", "a")]):
        circuit.cx(0, 2)
    with circuit.box([Twirl(dressing="left" if measure_twirl else "right")]):
        circuit.measure([2, 0], [0, 1]) if measure_twirl else circuit.noop([0, 2])
    if not measure_twirl:
        circuit.measure([2, 0], [0, 1])
    program, arguments = QuantumProgram(8), {"pauli_lindblad_maps.a": NOISE, "noise_scales.a": 0.0}
    program.append_samplex_item(*build(circuit), arguments, shape=(200,))
    return program.items[0]


def misread(rng, shape, chances, name):
    flips = rng.random((shape[0], 1, len(chances))) < 0.5
    return {name: flips ^ (rng.random((*shape, len(chances))) < chances), f"measurement_flips.{name}": flips}


def test_a_calibration_by_qubit_finds_each_bits_qubit_and_its_error_counts():
    """Its 40 × 2 shots rule the error, which is about 3 times that of the instances alone."""
    item, rng, estimates = own_item(), np.random.default_rng(1), []
    for _ in range(100):
        result = misread(rng, (200, 8), [0.15, 0.04], "c") | {"pauli_signs": np.zeros((200, 1), bool)}
        calibration, keep = misread(rng, (100, 2), [0.04, 0.4, 0.15], "_meas"), rng.random((200, 8)) < 0.7
        estimates.append(
            executor.estimate(result, item, {"Z0": 1, "Z1": 2}, calibration=calibration, keep=keep)
        )
    assert_calibrated(estimates, 3.0)


def test_bad_calibrations_and_masks():
    item, rng = own_item(), np.random.default_rng(1)
    result = misread(rng, (200, 8), [0.1, 0.1], "c") | {"pauli_signs": np.zeros((200, 1), bool)}
    good = misread(rng, (50, 8), [0.1, 0.1], "c")
    assert executor.estimate(result, item, "Z0", calibration=good).value == pytest.approx(1, abs=0.15)
    for options, message in [
        ({"calibration": good["c"]}, "calibration must be a PauliLindbladMap, or"),
        ({"calibration": {"c": good["c"]}}, "The calibration: .* no 'measurement_flips.c'"),
        (
            {"calibration": misread(rng, (50, 8), [0.1, 0.1], "_meas")},
            "Bit 0 is not measured from one of the 2",
        ),
        ({"calibration": PauliLindbladMap.from_list([("XII", 3)])}, "of the term Z0, too little"),
        ({"keep": np.ones(200, bool)}, r"keep for result has shape \(200,\)"),
        ({"keep": np.zeros((200, 8), bool)}, "keeps no shot"),
    ]:
        with pytest.raises(ValueError, match=message):
            executor.estimate(result, item, "Z0", **options)
    del result["measurement_flips.c"]
    with pytest.raises(ValueError, match="holds for twirled measurements"):
        executor.estimate(result, own_item(measure_twirl=False), "Z0", calibration=good)
