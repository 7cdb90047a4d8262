"""A batch's own circuits on Aer, under noise that its model lacks. The state vector is the judge."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, QuantumRegister, transpile
from qiskit.quantum_info import Pauli, PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Executor
from qiskit_ibm_runtime import SamplerV2 as IBMSampler

import cv4q
from support.batch_cases import noisy_device, starting_badly

LOGICAL = cv4q.ising(3, 4, h=0.15, J=0.4)
CIRCUIT = transpile(LOGICAL, basis_gates=["rz", "sx", "x", "cz"], optimization_level=1)
ENERGY = SparsePauliOp(["IZZ", "ZZI", "IZI", "ZII"], [-1, -1, -1, -0.5])
EXACT = Statevector(LOGICAL).expectation_value(ENERGY).real


@pytest.mark.parametrize("route", [pytest.param("executor", marks=pytest.mark.slow), "sampler"])
def test_twice_the_models_noise_is_wrong_without_the_correction_and_right_with_it(route, tmp_path):
    """IBM's local mode, in two jobs, with readout errors and a coherent error that only a twirl tames."""
    device, noise = noisy_device(CIRCUIT, cv4q.Batch.boxes(CIRCUIT), share=0.5)
    device.set_options(method="density_matrix")
    pec = cv4q.PEC(CIRCUIT, noise)
    batch = cv4q.Batch(pec, ENERGY, 500, 128, seed=1, calibration=40, checks=125, job_shots=400 * 128)
    runner = Executor(device) if route == "executor" else IBMSampler(device)
    runner.options.simulator.seed_simulator = 5
    batch.submit(runner, tmp_path / "batch.nc")
    loaded = cv4q.Batch.load(tmp_path / "batch.nc")
    assert len(loaded.jobs) == 2

    found = loaded.estimate()
    with pytest.warns(cv4q.ReliabilityWarning, match="correction"):
        before = loaded.estimate(correct=False)
    assert abs(before.value - EXACT) > 6 * before.stderr
    assert abs(found.value - EXACT) < 3 * found.stderr < abs(before.value - EXACT)
    assert found.value - found.correction == pytest.approx(before.value)
    assert before.trusts_model and not found.trusts_model


@pytest.mark.parametrize("kept", [1, 0.7])
def test_a_preparation_error_that_the_calibration_takes_for_misreading(kept):
    ghz, rng = QuantumCircuit(4), np.random.default_rng(1)
    ghz.h(0), ghz.cx([0, 1, 2], [1, 2, 3])
    pec = cv4q.PEC(transpile(ghz, basis_gates=["rz", "sx", "x", "cz"]), cv4q.Noise.uniform(), pack=True)
    batch = cv4q.Batch(pec, ["XXXX", "Z0 Z3"], 50, 400, seed=1, calibration=50, checks=50)
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.02, 0.98]]))
    device = {"noise_model": model, "method": "density_matrix", "max_parallel_threads": 1}
    sampler = SamplerV2(seed=1, options={"backend_options": device})
    result = sampler.run(starting_badly(batch.sampler_pubs(), [0.02] * 4)).result()
    batch.add(result, keep=lambda registers: rng.random(registers["meas"].shape[:2]) < kept)
    for method in ("basic", "surrogate"):
        found = batch.estimate(method=method)
        assert np.all(abs(found.value - 1) < 4 * found.stderr)
        assert found.value[0] - found.correction[0] > 1.1 > 1 + 8 * found.stderr[0]


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize("checks", [0, 60])
def test_a_batch_from_a_file_takes_later_noise_with_its_boxes(checks, tmp_path):
    circuit = QuantumCircuit(QuantumRegister(4, "mine"))
    circuit.ry(0.5, 1), circuit.cz(1, 3)
    boxes = cv4q.Batch.boxes(circuit)
    later = cv4q.Noise([PauliLindbladMap.from_sparse_list([("X", [0], 0.1)], 2)], boxes=boxes)
    pec = cv4q.PEC(circuit, cv4q.Noise([{"X1": 0.02}], "after"))
    batch = cv4q.Batch(pec, "Z1", 600, 64, seed=1, checks=checks)
    batch.save(tmp_path / "batch.nc")
    loaded = cv4q.Batch.load(tmp_path / "batch.nc")
    found = loaded.estimate(loaded.simulate(later, seed=2), noise=later)
    assert found == batch.estimate(batch.simulate(later, seed=2), noise=later)
    assert abs(found.value - np.cos(0.5)) < 3.5 * found.stderr < found.correction
    assert found.trusts_model == (not checks)
    with pytest.raises(ValueError, match="The noise has 2 layer types, but the circuit has 1"):
        loaded.estimate(loaded.simulate(), noise=[{"X1": 0.1}] * 2)


def test_a_default_batch_covers_the_value_on_a_device_with_twice_its_models_noise():
    """Without checks it is over five error bars off."""
    circuit = cv4q.ising(10, 5, h=0.5, J=0.5)
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(0.0005, 0.0003))
    batch = cv4q.Batch(pec, "Z4", seed=1)
    estimate = batch.estimate(batch.simulate(cv4q.Noise.uniform(0.001, 0.0006), readout=0.02, seed=2))
    exact = Statevector(circuit).expectation_value(Pauli("Z"), [4]).real
    assert batch.checks == 250 and abs(estimate.value - exact) < 3 * estimate.stderr < 0.04
    assert cv4q.plan(pec, "Z4", precision=0.05).checks >= 30
