import numpy as np
import pandas as pd
import pytest
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.aer import local_channels
from cv4q.quantum.instances import instance_circuits
from cv4q.quantum.paulis.moments import shot_moments
from cv4q.quantum.paulis.observables import builtin_observable, builtin_observable_names
from support import DATA, ROOT
from support.random_cases import ising_case

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")


def paper(qubits, n_trot):
    noise = cv4q.read_noise(ROOT / f"resources/noise/ibm_hanoi_{qubits}q.csv")
    return cv4q.PEC(cv4q.ising(qubits, n_trot, J=0.15 if qubits == 4 else -0.5236), noise), noise


@pytest.mark.parametrize(
    ("qubits", "n_trot", "gamma", "sites"),
    [(4, 1, 1.13266, 156), (4, 15, 6.47836, 2340), (10, 1, 1.66148, 444), (10, 7, 34.95115, 3108)],
)
def test_the_papers_gamma(qubits, n_trot, gamma, sites):
    qpd = paper(qubits, n_trot)[0].qpd
    assert (qpd.gamma, qpd.mean_weight, qpd.num_sites) == pytest.approx((gamma, 1, sites), abs=1e-5)


@pytest.mark.parametrize(
    ("qubits", "n_trot", "basis"), [(4, 1, "y"), (4, 9, "z"), (4, 15, "y"), (10, 1, "y")]
)
def test_noisy_circuits_have_the_reference_expectations(qubits, n_trot, basis):
    pec = paper(qubits, n_trot)[0]
    # Aer's density matrix is slow for a channel on all ten qubits, so the noise goes in edge by edge.
    letters, local = basis.upper() * qubits, [local_channels(channel) for channel in inner(pec).channels]
    (circuit,) = instance_circuits(
        inner(pec).circuit, inner(pec).channels, np.zeros((1, pec.qpd.num_sites)), letters, local
    )
    circuit.remove_final_measurements()
    circuit.save_probabilities()
    probabilities = AerSimulator(method="density_matrix").run(circuit).result().data()["probabilities"]
    values = [
        builtin_observable(name, letters).values(np.arange(2**qubits)) @ probabilities
        for name in builtin_observable_names(qubits)
    ]
    reference = pd.read_csv(DATA / "exact.csv").query(
        f"experiment == 'ising{qubits}' & n_trot == {n_trot} & basis == '{basis}'"
    )
    np.testing.assert_allclose(values, reference.noisy, atol=1e-6)


def test_pec_cancels_the_noise_exactly_by_enumeration():
    case = ising_case(3, 1, [{"XYI": 0.1}, {"IZX": 0.2}], J=0.9)
    pec = cv4q.PEC(cv4q.ising(3, 1, J=0.9), case.noise)
    k = np.array(list(np.ndindex(2, 2, 2, 2)))
    coefficients = pec.qpd.q[np.arange(4), k].prod(axis=1)
    mitigated = coefficients @ [case.probabilities(row, "z") for row in k]
    np.testing.assert_allclose(mitigated, Statevector(case.circuit()).probabilities(), atol=1e-12)


def test_the_device_path_on_aers_sampler():
    circuit, observable = cv4q.ising(3, 2, J=0.8), SparsePauliOp(["IYX", "ZII"], [1, 0.5])
    noise = [
        PauliLindbladMap.from_list([("IIZ", 0.05), ("XYI", 0.04)]),
        PauliLindbladMap.from_list([("XII", 0.03)]),
    ]
    pec = cv4q.PEC(circuit, noise)
    k = pec.qpd.sample(300, seed=1)
    results = SamplerV2(seed=2).run(pec.circuits(k, "xyz", noise=noise), shots=64).result()
    x = cv4q.expectation_values(results, observable, basis="xyz")
    result = cv4q.estimate(pec.qpd, k, x)
    exact = Statevector(circuit).expectation_value(observable).real
    assert abs(result.value - exact) < 4 * result.stderr < abs(x.mean() - exact)


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ([{"X0": 0.1}], r"1 layer types, but the circuit has 2.*\n  layer 1: cx 0 1\n  layer 2: cx 1 2"),
        ({"cx 0 1": {}}, r"no noise for the layer \[cx 1 2\]"),
        ({"cx 0 1": {}, "cx(2,1)": {}}, "It has cx 2 1, whose direction is not that of cx 1 2"),
        ({"cx 0 1": {}, "cz 1 2": {}}, "On the qubits of cx 1 2 it has cz 1 2"),
        ({"cx 0 1, cx 1 2": {}}, "names a qubit twice"),
        ([{"XI": 0.1}, {}], "noise is for 2 qubits"),
        ([{"X3": 0.1}, {}], "X3 acts on a qubit that is not there"),
        ([{"X0": -0.1}, {}], "rate of X0 in layer 1 is -0.1"),
        ([{"X0 Y0": 0.1}, {}], "names a qubit twice"),
        ("noise.csv", "read_noise"),
    ],
)
def test_noise_that_does_not_fit(noise, message):
    with pytest.raises(ValueError, match=message):
        cv4q.PEC(cv4q.ising(3, 1), noise)


def test_named_layers_may_come_in_any_order():
    named = cv4q.PEC(cv4q.ising(3, 1), {"cx 1 2": {"X0": 0.2}, "cx 0 1": {"X0": 0.1}})
    np.testing.assert_allclose(named.qpd.p[:, 1], (1 - np.exp([-0.2, -0.2, -0.4, -0.4])) / 2)


@pytest.mark.parametrize("shots", [3, 500])
def test_shot_moments_agree_with_qiskits_matrices(shots):
    outcomes = np.random.default_rng(1).integers(32, size=(4, shots))
    pairs = SparsePauliOp.from_sparse_list([("ZZ", [a, b], 0.1) for a in range(5) for b in range(a)], 5)
    values = pairs.to_matrix().diagonal().real[outcomes]
    mean, variance = shot_moments([builtin_observable("weight_2", "ZZZZZ")], outcomes)
    np.testing.assert_allclose(
        [mean[:, 0], variance[:, 0]], [values.mean(axis=1), values.var(axis=1, ddof=1)], atol=1e-12
    )


def test_a_k_of_other_noise_is_refused():
    weak, strong = (cv4q.PEC(cv4q.ising(3, 2), cv4q.Noise.uniform(rate)) for rate in (0.001, 0.004))
    k = weak.qpd.sample(400, seed=1)
    with pytest.raises(ValueError, match="implausible under p"):
        strong.estimate(k, {"z": weak.simulate(k, "z", 4, seed=2)}, "Z0")
