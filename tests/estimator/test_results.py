"""`cv4q.Estimator` against Qiskit's exact one. Each comparison allows four error bars."""

import json
import pickle

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate, RZZGate
from qiskit.primitives import BackendEstimatorV2, BaseEstimatorV2, StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import RuntimeDecoder, RuntimeEncoder, SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import cv4q
from support import estimator_cases as cases
from support.batch_cases import noisy_device

pytestmark = pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")
A, B = Parameter("a"), Parameter("b")
LABELS = ["ZI", "IZ", "XX", SparsePauliOp(["ZZ", "YI", "II"], [0.5, -1, 2]), {"XZ": 0.7}, "YY"]


def two_angles():
    circuit = QuantumCircuit(2)
    circuit.ry(A, 0)
    circuit.cx(0, 1)
    circuit.rx(B, 1)
    return cases.for_device(circuit)


def pub(circuit, of_values, of_observables):
    observables = np.empty(of_observables, dtype=object)
    for number, index in enumerate(np.ndindex(of_observables)):
        observables[index] = LABELS[number % len(LABELS)]
    return circuit, observables.tolist(), np.random.default_rng(1).uniform(-2, 2, (*of_values, 2))


def assert_right(found, exact, precision):
    assert found.data.evs.shape == found.data.stds.shape == found.data.shape == exact.data.evs.shape
    assert np.all(np.abs(found.data.evs - exact.data.evs) <= 4 * found.data.stds + 1e-9)
    assert np.all(found.data.stds < 1.5 * precision)


@pytest.mark.parametrize(
    ("shapes", "is_noisy"),
    [
        (((), ()), False),
        (((3,), ()), False),
        (((), (3,)), True),
        (((3,), (3,)), False),
        (((1, 2), (3, 1)), True),
        (((2, 2), (2, 2, 1)), False),
        (((2, 1), (1, 2, 2)), False),
    ],
    ids=["one", "one observable", "one binding", "zip", "outer", "three axes", "both"],
)
def test_every_shape_of_broadcasting(shapes, is_noisy):
    circuit = two_angles()
    estimator = (
        cases.mitigating(circuit, 1)
        if is_noisy
        else cv4q.Estimator(AerSampler(seed=1), cv4q.Noise.uniform(), seed=1)
    )
    pubs = [pub(circuit, *shapes)]
    assert isinstance(estimator, BaseEstimatorV2)
    assert_right(
        estimator.run(pubs, precision=0.03).result()[0], StatevectorEstimator().run(pubs).result()[0], 0.03
    )


def test_pubs_with_their_own_precisions_names_projectors_and_constants():
    circuit, plain = two_angles(), QuantumCircuit(1, metadata={"name": "plain"})
    plain.ry(0.7, 0)
    projector = SparseObservable.from_list([("00", 1.0)])
    pubs = [
        (circuit, ["ZI", "II"], {B: 0.3, A: 1.1}, 0.01),
        (plain, "X"),
        (circuit, {"II": 2.0}, [[0, 1], [2, 3]]),
    ]
    estimator = cv4q.Estimator(AerSampler(seed=1), cv4q.Noise.uniform(0.003), default_precision=0.05, seed=1)
    *found, projected, empty = estimator.run(
        [*pubs, (circuit, projector, [1, 0]), (circuit, "ZZ", np.zeros((0, 2)))]
    ).result()
    exact = StatevectorEstimator().run([pub[:3] for pub in pubs]).result()
    for one, other, precision in zip(found, exact, (0.01, 0.05, 0.05), strict=True):
        assert_right(one, other, precision)
        assert one.metadata["target_precision"] == precision
    assert projected.data.evs == pytest.approx(np.cos(0.5) ** 2, abs=4 * projected.data.stds)
    assert (found[1].metadata["circuit_metadata"], found[2].metadata["batches"]) == (
        {"name": "plain"},
        [None] * 2,
    )
    assert empty.data.evs.shape == (0,)


def test_the_metadata_hold_each_estimate_and_its_batch_and_the_data_the_raw_values():
    circuit = two_angles()
    (found,) = (
        cases.mitigating(circuit, 2).run([(circuit, [["ZZ"], ["IZ"]], [[0.2, 0.1], [0.5, 0.3]])]).result()
    )
    for column, (estimate, batch) in enumerate(
        zip(found.metadata["estimates"], found.metadata["batches"], strict=True)
    ):
        assert (batch.missing, batch.checks > 0, estimate.covariance.shape) == ([], True, (2, 2))
        np.testing.assert_array_equal(estimate.value, found.data.evs[:, column])
        np.testing.assert_allclose(batch.estimate().value, estimate.value)
        np.testing.assert_array_equal(estimate.raw, found.data.raw_evs[:, column])
    twin = pickle.loads(pickle.dumps(found)).metadata["batches"][1]
    np.testing.assert_allclose(twin.estimate().value, found.data.evs[:, 1])
    # Two flips with a chance of 0.6% damp ZZ by 2.4%.
    assert found.data.raw_evs[0] == pytest.approx(
        np.cos([0.1, 0.3]) * 0.976, abs=4 * found.data.raw_stds.max()
    )


def test_a_routed_circuit_through_ibms_sampler():
    backend, circuit = FakeManilaV2(), QuantumCircuit(3)
    circuit.ry(A, 0)
    circuit.cx([0, 1, 0], [1, 2, 2])
    circuit.rx(0.4, 1)
    routed = transpile(circuit, backend, initial_layout=[3, 0, 1], optimization_level=1, seed_transpiler=1)
    assert routed.layout.final_index_layout() != [3, 0, 1]
    observables = [[SparsePauliOp(label)] for label in ("IIZ", "IZI", "ZII", "IXX")]
    laid_out = [[observable.apply_layout(routed.layout)] for (observable,) in observables]
    sampler = SamplerV2(backend, options={"simulator": {"seed_simulator": 1}})
    job = cv4q.Estimator(sampler, cv4q.Noise.uniform(0, 5e-4), seed=1).run(
        [(routed, laid_out, [0.5, 2])], precision=0.04
    )
    assert_right(
        job.result()[0], StatevectorEstimator().run([(circuit, observables, [0.5, 2])]).result()[0], 0.04
    )


def test_a_statevector_sampler_with_a_whole_number_as_its_seed():
    """It would give every circuit the same random numbers, whose error never averages out."""
    pubs, misses = [(two_angles(), "IZ", [[1.0, 0]] * 4)], []
    for seed in (1, 2):
        estimator = cv4q.Estimator(StatevectorSampler(seed=seed), cv4q.Noise.uniform(), checks=False, seed=1)
        data = estimator.run(pubs, precision=0.03).result()[0].data
        misses += list((data.evs - np.cos(1.0)) / data.stds)
    assert np.max(np.abs(misses)) < 4
    assert len(set(misses)) == 8


def test_the_true_error_is_the_precision():
    """24 replicates give it an sd of 15%."""
    circuit = two_angles()
    data = (
        cases.mitigating(circuit, 3)
        .run([(circuit, "ZI", [[0.9, 0.4]] * 24)], precision=0.04)
        .result()[0]
        .data
    )
    assert np.sqrt(np.mean((data.evs - np.cos(0.9) * np.cos(0.4)) ** 2)) == pytest.approx(0.04, rel=0.45)
    assert np.sqrt(np.mean(data.stds**2)) == pytest.approx(0.04, rel=0.2)


def test_a_device_that_is_far_noisier_than_planned_is_told():
    circuit = QuantumCircuit(8)
    circuit.ry(1.2, circuit.qubits)
    estimator = cv4q.Estimator(cases.noisy_sampler(circuit, 1), [], readout=0, seed=1, checks=False)
    with pytest.warns(cv4q.ReliabilityWarning, match="where the precision is 0.02"):
        estimator.run([(cases.for_device(circuit), "X" * 8)], precision=0.02).result()


@pytest.mark.slow
def test_a_vqe_ends_near_the_ground_state_where_the_unmitigated_one_does_not():
    ansatz, ground = cases.vqe_ansatz(), np.linalg.eigvalsh(cases.ISING.to_matrix())[0]
    angles, energy, _ = cases.vqe(cases.mitigating(ansatz, 1), ansatz, 20, 0.03)
    exact = StatevectorEstimator().run([(ansatz, cases.ISING, angles)]).result()[0].data.evs
    assert ground < exact < ground + 0.12
    assert energy == pytest.approx(exact, abs=0.1)
    plain = BackendEstimatorV2(backend=noisy_device(ansatz, [])[0], options={"seed_simulator": 1})
    assert cases.vqe(plain, ansatz, 20, 0.03)[1] > ground + 0.2


def test_a_result_survives_ibms_encoder(tmp_path):
    pubs = [*cases.sweep([1.0]), (cases.rotation(), "III", [0.3])]
    result = cv4q.Estimator(StatevectorSampler(seed=1), cases.NOISE, folder=tmp_path).run(pubs).result()
    back = json.loads(json.dumps(result, cls=RuntimeEncoder), cls=RuntimeDecoder)
    for old, new in zip(result, back, strict=True):
        np.testing.assert_equal(dict(new.data), dict(old.data))
    saved = back[0].metadata
    assert saved["estimates"][0]["data_vars"]["value"]["data"] == result[0].data.evs.tolist()
    assert cv4q.Batch.load(saved["files"][0]).checks == saved["batches"][0]["checks"] > 0


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("gate", [RZZGate, lambda angle: PauliEvolutionGate(SparsePauliOp("ZZ"), angle / 2)])
def test_a_sweep_through_clifford_angles_keeps_its_layers(gate, learns):
    circuit, angles, asked = QuantumCircuit(2), np.array([0, 0.3, np.pi / 2, np.pi]), []
    circuit.h([0, 1])
    circuit.append(gate(Parameter("t")), [0, 1])
    noise = cv4q.Noise({"cx 0 1": {"X0": 0.001}})
    estimator = cases.quick(
        AerSampler(seed=1), (lambda boxes: asked.append(boxes) or noise) if learns else noise, seed=1
    )
    (result,) = estimator.run([(circuit, "IX", angles[:, None])], precision=0.05).result()
    assert np.all(abs(result.data.evs - np.cos(angles)) < 4 * result.data.stds)
    assert [batch.k.shape[1] for batch in result.metadata["batches"]] == [
        2
    ] * 4  # a site in each CNOT's layer
    assert len(asked) == learns


@pytest.mark.parametrize("reading", [[0, 1], [1, 0], [0.5, 0.5]])
@pytest.mark.parametrize("observables", [[["IIZ", "IZI"]], ["IIZ", "IZI"]], ids=["one PUB", "two PUBs"])
def test_a_stuck_qubit_loses_its_own_terms_and_not_the_call(observables, reading):
    errors = NoiseModel()
    errors.add_readout_error(ReadoutError([reading, reading]), [1])
    sampler = AerSampler(seed=1, options={"backend_options": {"noise_model": errors}})
    pubs = [(cases.rotation(), observable, [1.0], 0.03) for observable in observables]
    with pytest.warns(cv4q.ReliabilityWarning) as caught:
        results = cv4q.Estimator(sampler, cases.NOISE, seed=1).run(pubs).result()
    assert ["lost the term Z1" in str(warning.message) for warning in caught] == [True]
    values, stds = (np.hstack([result.data[name] for result in results]) for name in ("evs", "stds"))
    assert abs(values[0] - np.cos(1)) < 4 * stds[0] < 0.2 and stds[1] >= 0.58
