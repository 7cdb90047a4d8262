"""Results are tied to the instances and the basis that were run."""

import json
import warnings

import numpy as np
import pytest
from qiskit import transpile
from qiskit.primitives import StatevectorSampler
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import RuntimeEncoder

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


ORDER = sorted(range(60), key=str)


@pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
def test_results_out_of_order_are_sorted(results, tmp_path):
    """The reference is Qiskit's own mean of each result, in the order in which the circuits ran."""
    x = [result.data.meas.expectation_values("IZ").item() for result in results]
    shuffled, path = [results[i] for i in ORDER], tmp_path / "result.json"
    path.write_text(json.dumps(shuffled, cls=RuntimeEncoder))
    for form in (shuffled, [shuffled[:7], shuffled[7:]], path):
        with pytest.warns(UserWarning, match="sorted by their tags"):
            assert cv4q.expectation_values(form, "Z0").tolist() == x
        assert PEC.estimate(K, {"zx": form}, "Z0", "cv1") == PEC.estimate(K, {"zx": results}, "Z0", "cv1")
    basic = np.mean(PEC.qpd.weights(K) * x)
    for given in (shuffled, results):
        assert PEC.estimate(K[ORDER], {"zx": given}, "Z0", "basic").value == pytest.approx(basic)


def test_a_subset_out_of_order_needs_k(results):
    subset = [results[i] for i in ORDER if i >= 5]
    with pytest.raises(ValueError, match=r"only some of the instances"):
        cv4q.expectation_values(subset, "Z0")
    in_order = PEC.estimate(K[5:], {"zx": results[5:]}, "Z0", "basic")
    assert PEC.estimate(K[5:], {"zx": subset}, "Z0", "basic") == in_order


def test_a_result_that_stands_twice_is_refused(results):
    """Even in place of the result of an equal row, whose shots it does not replace."""
    first, second = np.flatnonzero(~K.any(axis=1))[:2]
    doubled = [results[first if place == second else place] for place in range(60)]
    message = rf"results\[{first}\] and results\[{second}\] are both of instance {first}"
    with pytest.raises(ValueError, match=message):
        cv4q.expectation_values(doubled, "Z0")
    with pytest.raises(ValueError, match=message):
        PEC.estimate(K, {"zx": doubled}, "Z0")


def test_each_basis_is_sorted_on_its_own():
    by_basis = {b: list(SamplerV2(seed=1).run(PEC.circuits(K, b), shots=4).result()) for b in "zx"}
    shuffled = {"z": by_basis["z"][::-1], "x": [by_basis["x"][i] for i in ORDER]}
    observable = {"Z0": 1, "X1": 2}
    assert PEC.estimate(K, shuffled, observable, "cv1") == PEC.estimate(K, by_basis, observable, "cv1")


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


def test_chunks_that_changed_places_need_k():
    circuits = [circuit for chunk in np.split(K, 3) for circuit in PEC.circuits(chunk)]
    results = list(SamplerV2(seed=1).run(circuits, shots=4).result())
    in_order = PEC.estimate(K, {"z": results}, "Z0", "cv1")
    for order in (np.roll(range(60), 20), np.roll(range(60), 10), ORDER):
        moved = [results[i] for i in order]
        assert PEC.estimate(K, {"z": moved}, "Z0", "cv1") == in_order
        with pytest.raises(ValueError, match="out of order"):
            cv4q.expectation_values(moved, "Z0")
    with pytest.warns(UserWarning, match="sorted by their tags"):
        x = cv4q.expectation_values(results[19::-1] + results[20:], "Z0")
    assert x.tolist() == [result.data.meas.expectation_values("IZ").item() for result in results]
    with pytest.raises(ValueError, match="stand twice"):
        PEC.estimate(K, {"z": results[:20] * 2 + results[40:]}, "Z0")


@pytest.mark.filterwarnings("error")
def test_equal_rows_that_were_made_one_by_one_are_no_duplicates():
    circuits = [PEC.circuits(row[None])[0] for row in K[:20]]
    results = SamplerV2(seed=1).run(circuits, shots=4).result()
    x = [result.data.meas.expectation_values("IZ").item() for result in results]
    assert cv4q.expectation_values(results, "Z0").tolist() == x


def test_the_tags_of_release_1_2_name_no_call():
    circuits = PEC.circuits(K)
    for circuit in circuits:
        del circuit.metadata["cv4q"]["call"]
    results = list(SamplerV2(seed=1).run(circuits, shots=4).result())
    assert PEC.estimate(K, {"z": results[::-1]}, "Z0", "cv1") == PEC.estimate(K, {"z": results}, "Z0", "cv1")
