"""Results are tied to the instances and the basis that were run."""

import json
import warnings

import pytest
from qiskit import transpile
from qiskit.primitives import StatevectorSampler
from qiskit_aer.primitives import SamplerV2

import cv4q

PEC = cv4q.PEC(cv4q.ising(2, 2), cv4q.Noise.uniform(0.03, 0.01))
K = PEC.qpd.sample(60, seed=1)


@pytest.fixture(scope="module", params=["aer", "qiskit", "ibm"])
def results(request):
    circuits = transpile(PEC.circuits(K, "zx"), basis_gates=["cx", "u"], optimization_level=0)
    sampler = SamplerV2(seed=1) if request.param == "aer" else StatevectorSampler(seed=1)
    if request.param == "ibm":
        from qiskit_aer import AerSimulator

        sampler = pytest.importorskip("qiskit_ibm_runtime").SamplerV2(AerSimulator())
        sampler.options.simulator.seed_simulator = 1
    return list(sampler.run(circuits, shots=4).result())


def test_results_in_order_pass_in_silence(results):
    with warnings.catch_warnings(action="error"):
        x = cv4q.expectation_values(results, "Z0 X1", "zx")
        found = PEC.estimate(K[5:], {"zx": results[5:]}, "Z0 X1", "basic")
    assert found.value == pytest.approx((PEC.qpd.weights(K) * x)[5:].mean())


def test_results_out_of_order_are_reported_and_not_moved(results):
    order = sorted(range(60), key=str)
    shuffled, x = [results[i] for i in order], cv4q.expectation_values(results, "Z0")
    with pytest.warns(cv4q.ReliabilityWarning, match=r"out of order: results\[12\] is of instance 2, after"):
        assert (cv4q.expectation_values(shuffled, "Z0") == x[order]).all()
    with pytest.raises(ValueError, match=r"result 2 was not run with row 2 of k.*out of order"):
        PEC.estimate(K, {"zx": shuffled}, "Z0")
    with warnings.catch_warnings(action="error"):
        assert PEC.estimate(K[order], {"zx": shuffled}, "Z0", "basic").instances == 60


def test_results_of_another_k_or_basis_are_refused(results):
    with pytest.raises(ValueError, match="of another k"):
        PEC.estimate(PEC.qpd.sample(60, seed=2), {"zx": results}, "Z0")
    for call in (
        lambda: cv4q.expectation_values(results, "Z1"),
        lambda: PEC.estimate(K, {"z": results}, "Z1"),
    ):
        with pytest.raises(ValueError, match=r"measured in the basis zx.*cannot measure Z1"):
            call()


def test_circuits_made_in_chunks_are_in_order():
    circuits = PEC.circuits(K[:30]) + PEC.circuits(K[30:].astype(float))
    assert json.loads(json.dumps(circuits[31].metadata))["cv4q"]["instance"] == 1
    results = SamplerV2(seed=1).run(circuits, shots=4).result()
    with warnings.catch_warnings(action="error"):
        x = cv4q.expectation_values(results, "Z0")
        assert PEC.estimate(K, {"z": results}, "Z0", "cv1").value == cv4q.estimate(PEC.qpd, K, x, "cv1").value
