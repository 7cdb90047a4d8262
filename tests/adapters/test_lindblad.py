import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_aer.noise import PauliLindbladError

import cv4q
from cv4q.adapters import lindblad
from support.repeated_runs import assert_calibrated, run_on_aer

FIRST = PauliLindbladMap.from_list([("IX", 0.06), ("ZZ", 0.0), ("YI", 0.03), ("XZ", 0.02)])
SECOND = PauliLindbladMap.from_list([("XI", 0.05), ("IY", 0.01), ("IZ", 0.04), ("XX", 0.02)])
NOISE = [FIRST, SECOND, FIRST]
INVERSE = [layer.inverse() for layer in NOISE]
OBSERVABLES = [SparsePauliOp("IZ"), SparsePauliOp(["ZI", "ZZ"], [1.0, -0.5])]


def draw(instances, maps=INVERSE, seeds=(11, 12, 13), **options):
    return [m.parity_sample_with_history(instances, s, **options) for m, s in zip(maps, seeds, strict=True)]


def instance(labels=None):
    """Return the noisy circuit with these Paulis inserted, or without labels the ideal circuit."""
    circuit = QuantumCircuit(2)
    for number, noise in enumerate(NOISE):
        circuit.ry(0.3 + 0.1 * number, 0)
        circuit.rx(0.2, 1)
        if labels:
            generators = noise.get_qubit_sparse_pauli_list_copy().to_pauli_list()
            circuit.append(PauliLindbladError(generators, noise.rates), [0, 1])
            circuit.pauli(labels[number], [0, 1])
        circuit.cx(0, 1)
    return circuit.measure_all(inplace=False) if labels else circuit


@pytest.fixture(scope="module")
def run():
    samples = draw(20_000)
    rows = list(zip(*(paulis.to_pauli_list().to_labels() for _, paulis, _, _ in samples), strict=True))
    distinct = {labels: instance(labels) for labels in set(rows)}
    results = run_on_aer([distinct[labels] for labels in rows], shots=16, seed=1)
    return samples, cv4q.expectation_values([result.data.meas for result in results], OBSERVABLES)


@pytest.mark.xdist_group("lindblad")
def test_basic_is_gamma_times_the_mean_signed_result(run):
    samples, x = run
    signs = np.prod([1 - 2 * parity for parity, *_ in samples], axis=0)
    gamma = np.prod([layer.gamma() for layer in INVERSE])
    result = cv4q.estimate(*lindblad.read(INVERSE, samples), x, "basic")
    assert result.value == pytest.approx(gamma * signs @ x / len(x), rel=1e-12)


@pytest.mark.xdist_group("lindblad")
@pytest.mark.parametrize("method", ["basic", "cv2", "cv4"])
def test_repeated_runs_are_unbiased_and_cover(run, method):
    samples, x = run
    qpd, k = lindblad.read(INVERSE, samples)
    exact = [Statevector(instance()).expectation_value(observable).real for observable in OBSERVABLES]
    runs = zip(np.split(k, 100), np.split(x, 100), strict=True)
    assert_calibrated([cv4q.estimate(qpd, *data, method) for data in runs], exact)


@pytest.mark.parametrize("scale", [-1, -0.4])
def test_probabilities_are_qiskits_at_any_scale(scale):
    qpd, k = lindblad.read(NOISE, draw(50, NOISE, scale=scale), scale=scale)
    scaled = [layer.scale_rates(scale) for layer in NOISE]
    assert qpd.p[:, 0] == pytest.approx(np.concatenate([layer.probabilities() for layer in scaled]))
    assert np.abs(qpd.weights(k)) == pytest.approx(np.prod([layer.gamma() for layer in scaled]))


def test_a_small_rate_of_the_other_sign_has_no_negative_weight():
    fitted = PauliLindbladMap.from_list([("X", -0.3), ("Z", 0.1)])
    (sample,) = draw(300, [fitted], [1])
    qpd, k = lindblad.read([fitted], [sample])
    assert qpd.p[:, 0] == pytest.approx(fitted.probabilities())
    assert qpd.weights(k) == pytest.approx(fitted.gamma() * (1 - 2 * sample[0]))


def test_cv4_groups_sites_by_their_qubits():
    qpd, k = lindblad.read(INVERSE, draw(200))
    x = np.random.default_rng(1).normal(size=200)
    by_hand = cv4q.QPD(qpd.q, groups=["0", "01", "1", "01", "1", "0", "0", "01", "0", "01", "1", "01"])
    assert cv4q.estimate(qpd, k, x, "cv4").value == pytest.approx(cv4q.estimate(by_hand, k, x, "cv4").value)


def test_histories_alone_and_layers_without_noise():
    maps = [INVERSE[0], PauliLindbladMap.identity(2), INVERSE[1]]
    samples = draw(100, maps)
    k = lindblad.read(maps, samples)[1]
    assert np.array_equal(k, np.hstack([samples[0][2], samples[2][2]]))
    assert np.array_equal(k, lindblad.read(maps, [sample[2].tolist() for sample in samples])[1])


def changed(cell):
    histories = [sample[2].astype(float) for sample in draw(200)]
    histories[2][7, 1] = cell
    return histories


@pytest.mark.parametrize(
    ("maps", "samples", "message"),
    [
        (NOISE, draw(200), r"maps\[layer 0\] at scale 1 has positive rates"),
        (INVERSE, draw(200, NOISE), r"sign of samples\[layer 0\], instance \d+.*instead of its inverse"),
        (INVERSE, draw(200, seeds=(5, 6, 5)), "Layers 0 and 2 were not sampled independently"),
        (INVERSE, draw(1000, seeds=(5, 5, 6)), "Layers 0 and 1 were not sampled independently"),
        ([INVERSE[0]] * 3, [draw(200)[0], draw(200)[2], draw(200)[1]], r"samples\[layer 2\].*rate is 0"),
        ([INVERSE[1]] * 3, draw(200), r"Pauli of samples\[layer 0\], instance \d+"),
        (
            [m.simplify() for m in INVERSE],
            draw(200),
            r"samples\[layer 0\] has shape \(200, 4\).* 3 generators",
        ),
        (INVERSE, [sample[3] for sample in draw(1000)], "third output"),
        (INVERSE, [m.parity_sample(200, 1) for m in INVERSE], "no history"),
        (INVERSE, [*draw(200)[:2], draw(100)[2]], r"layer 2\] has 100 instances"),
        (INVERSE, changed(np.nan), r"layer 2\]\[instance 7, generator 1\] is nan"),
        (INVERSE, changed(2), r"layer 2\]\[instance 7, generator 1\] is neither"),
        (INVERSE[:2], draw(200), "2 maps but 3 samples"),
        (INVERSE[0], draw(200), "maps must be a list"),
        ([{"X": 0.1}] * 3, draw(200), r"maps\[layer 0\] must be a PauliLindbladMap"),
    ],
)
def test_bad_input(maps, samples, message):
    with pytest.raises(ValueError, match=message):
        lindblad.read(maps, samples)
