"""The estimates that a surrogate gives."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, UGate
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from support import ROOT, all_rows
from support.random_cases import Case
from support.repeated_runs import all_multisets

NOISE = cv4q.Noise.uniform(0.002, 0.001)
Z0 = np.array([1, -1] * 4)


def replicates(pec, observables, count, seed, shots=64):
    k = pec.qpd.sample(200 * count, seed)
    x = cv4q.expectation_values(pec.simulate(k, "z", shots, seed + 1), observables)
    return zip(np.split(k, count), np.split(x, count), strict=True)


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize(
    ("terms", "built_for", "device", "labels"),
    [
        (64, 0.9, None, ("XII", "IYI")),
        (1, 0.9, None, ("XII", "IYI")),
        (64, -2.5, None, ("XII", "IYI")),
        (64, 0.9, {"YZI": 0.3, "XXX": 0.1}, ("XII", "IYI")),
        (3, 0.9, {"YZI": 0.3, "XXX": 0.1}, ("XII", "IIX")),
    ],
    ids=["good", "one term", "wrong angles", "wrong noise", "wrong noise and a site outside the cone"],
)
def test_unbiased_by_enumeration(terms, built_for, device, labels):
    def make(angle):
        singles = [(UGate(angle, 0.4, 0.7), [qubit]) for qubit in range(3)]
        noise = dict(zip(labels, (0.3, 0.2), strict=True))
        case = Case(3, [(singles, 0), (singles, None)], [[(CXGate(), [0, 1])]], [noise])
        return case, cv4q.PEC(case.circuit(), case.noise)

    case, pec = make(0.9)
    surrogate = make(built_for)[1].surrogate("Z0", terms)
    assert len(surrogate.models[0][0][0].sites) == 2 - ("IIX" in labels)
    rows, probabilities = all_rows(pec.qpd)
    x = np.array([case.probabilities(row, "z", noise=device and [device]) @ Z0 for row in rows])
    results = [
        (cv4q.estimate(pec.qpd, rows[picked], x[picked], surrogate), probability)
        for picked, probability in all_multisets(probabilities, 4)
    ]
    exact = probabilities @ (pec.qpd.weights(rows) * x)
    assert sum(p * result.value for result, p in results) == pytest.approx(exact, abs=1e-9)
    variance = sum(p * (result.value - exact) ** 2 for result, p in results)
    assert sum(p * result.variance for result, p in results) >= variance * (1 - 1e-6) - 1e-20
    noiseless = Statevector(case.circuit()).probabilities() @ Z0
    assert (abs(exact - noiseless) < 1e-9) == (device is None)


def test_coverage_and_gain_with_good_and_poor_budgets():
    circuit, count = cv4q.ising(5, 4, J=0.4), 150
    pec, observables = (
        cv4q.PEC(circuit, NOISE),
        [SparsePauliOp(p) for p in ("IIZII", "IIIZZ", "ZIZIZ", "ZZZZZ")],
    )
    exact = [Statevector(circuit).expectation_value(o).real for o in observables]
    methods = {"cv2": "cv2"} | {terms: pec.surrogate(observables, terms) for terms in (1, 64)}
    results = {name: [] for name in methods}
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*light cone")
        for k, x in replicates(pec, observables, count, seed=1):
            for name, method in methods.items():
                result = cv4q.estimate(pec.qpd, k, x, method)
                results[name].append((result.value - exact, result.stderr))
    squares = {name: np.mean(np.array(pairs)[:, 0] ** 2, axis=0) for name, pairs in results.items()}
    for terms in (1, 64):
        errors, stderrs = np.moveaxis(results[terms], 1, 0)
        assert np.mean(abs(errors) < 1.96 * stderrs) == pytest.approx(0.95, abs=0.03)  # 3 standard errors
        assert (abs(errors.mean(axis=0)) < 3.5 * np.sqrt(squares[terms] / count)).all()
        assert (squares[terms] < 1.15 * squares["cv2"]).all()
    assert (squares[64][:2] < 0.4 * squares["cv2"][:2]).all()


def test_the_light_cone_keeps_a_wide_chain_as_cheap_as_a_short_one():
    results = []
    for qubits in (10, 40):
        pec = cv4q.PEC(cv4q.ising(qubits, 2, J=0.4), NOISE)
        ((k, x),) = replicates(pec, "Z5", 1, seed=2)
        with warnings.catch_warnings(action="ignore"):  # of the whole chain's weights
            results.append(cv4q.estimate(pec.qpd, k, x, pec.surrogate("Z5")))
    assert results[1].stderr == pytest.approx(results[0].stderr, rel=0.3)
    assert results[1].daf > 100 * results[0].daf


def test_observables_are_independent_and_constants_are_exact():
    pec = cv4q.PEC(cv4q.ising(4, 3), NOISE)
    observables = ["Z1", {"Z1": 1e-60}, {"Z1": 1.0, "I": 5.0}, {"I": 2.0}, {"Z0": 0.0}]
    ((k, x),) = replicates(pec, observables, 1, seed=3)
    together = cv4q.estimate(pec.qpd, k, x, pec.surrogate(observables, 4))
    alone = cv4q.estimate(pec.qpd, k, x[:, 0], pec.surrogate("Z1", 4))
    assert together.method == "surrogate" and together.value[0] == alone.value
    assert together.value * [1, 1e60, 1, 1, 1] == pytest.approx([alone.value] * 2 + [alone.value + 5, 2, 0])
    assert together.stderr * [1, 1e60, 1, 1, 1] == pytest.approx([alone.stderr] * 3 + [0, 0], abs=1e-9)


def bell():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    return circuit


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize(
    ("circuit", "noise", "label"),
    [
        (cv4q.ising(1, 2), NOISE, "Z"),
        (cv4q.ising(2, 0), NOISE, "ZZ"),
        (cv4q.ising(3, 2), cv4q.Noise.uniform(), "ZZZ"),
        (cv4q.ising(3, 2), cv4q.Noise.uniform(two_qubit=0.003), "ZZZ"),
        (bell(), cv4q.Noise.uniform(0.05), "ZZ"),
        (bell(), cv4q.Noise.uniform(0.05), "ZI"),
    ],
    ids=["no layer", "no gate", "no noise", "some zero rates", "Clifford", "no term survives"],
)
def test_degenerate_circuits(circuit, noise, label):
    pec, observable = cv4q.PEC(circuit, noise), SparsePauliOp(label)
    ((k, x),) = replicates(pec, observable, 1, seed=4)
    result = cv4q.estimate(pec.qpd, k, x, pec.surrogate(observable))
    assert abs(result.value - Statevector(circuit).expectation_value(observable)) <= 4 * result.stderr + 1e-12
    assert result.stderr < 0.03


def test_other_sampling_probabilities():
    circuit = cv4q.ising(3, 2)
    pec = cv4q.PEC(circuit, NOISE)
    qpd = cv4q.QPD(pec.qpd.q, [[0.996, 0.004]] * pec.qpd.num_sites)
    k = qpd.sample(2000, 5)
    x = cv4q.expectation_values(pec.simulate(k, "z", 64, 6), "Z0")
    result = cv4q.estimate(qpd, k, x, pec.surrogate("Z0"))
    assert abs(result.value - Statevector(circuit).probabilities() @ Z0) < 4 * result.stderr < 0.02


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_a_shallow_circuit_gives_no_wild_estimates():
    """Its controls are nearly constant in a sample without the rare insertions, which can fool a fit."""
    circuit = cv4q.ising(4, 2)
    pec = cv4q.PEC(circuit, cv4q.read_noise(ROOT / "resources/noise/ibm_hanoi_4q.csv"))
    observables = [SparsePauliOp("IIIZ"), SparsePauliOp("IZZI")]
    exact = [Statevector(circuit).expectation_value(o).real for o in observables]
    surrogate = pec.surrogate(observables, 32)
    results = [cv4q.estimate(pec.qpd, k, x, surrogate) for k, x in replicates(pec, observables, 800, 1, 128)]
    errors, stderrs = np.array([(result.value - exact, result.stderr) for result in results]).swapaxes(0, 1)
    assert np.abs(errors / stderrs).max() < 4.5
    assert (np.abs(errors).max(axis=0) < 5 * np.median(stderrs, axis=0)).all()


def test_warns_if_few_instances_have_an_insertion_in_the_cone():
    pec = cv4q.PEC(cv4q.ising(40, 1), cv4q.Noise.uniform(0.0005))
    ((k, x),) = replicates(pec, "Z0", 1, seed=9)
    with pytest.warns(cv4q.ReliabilityWarning, match="Within the light cone of observable 0: Only"):
        cv4q.estimate(pec.qpd, k, x, pec.surrogate("Z0"))


def test_warns_if_x_holds_another_observable():
    pec = cv4q.PEC(cv4q.ising(6, 1, h=0.2), cv4q.Noise.uniform(0.01))
    k = pec.qpd.sample(4000, 7)
    x = cv4q.expectation_values(pec.simulate(k, "z", 64, 8), "Z5")
    with pytest.warns(cv4q.ReliabilityWarning, match="outside its light cone"):
        cv4q.estimate(pec.qpd, k, x, pec.surrogate("Z0"))


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
def test_refuses_data_that_it_was_not_built_for():
    pec = cv4q.PEC(cv4q.ising(3, 1), NOISE)
    surrogate = pec.surrogate(["Z0", "Z1"])
    with pytest.raises(ValueError, match="built for 2 observables, but x has 1"):
        cv4q.estimate(pec.qpd, pec.qpd.sample(50, 1), np.ones(50), surrogate)
    for other in (cv4q.PEC(cv4q.ising(3, 2), NOISE), cv4q.PEC(cv4q.ising(3, 1), cv4q.Noise.uniform(0.002))):
        with pytest.raises(ValueError, match="another QPD"):
            cv4q.estimate(other.qpd, other.qpd.sample(50, 1), np.ones((50, 2)), surrogate)


@pytest.mark.parametrize(
    ("observables", "terms", "message"),
    [
        ([], 4, "empty"),
        ("Z12", 4, "does not fit 12 qubits"),
        ("Z0", 0, "terms must be an integer of at least 1"),
        ("Z0", 2.5, "terms must be an integer"),
        ("Z0", 10**9, "the limit is 1,048,576"),
        ("Z5", 10**6, "the limit for this circuit and observable is terms="),
    ],
)
def test_bad_input(observables, terms, message):
    with pytest.raises(ValueError, match=message):
        cv4q.PEC(cv4q.ising(12, 10), NOISE).surrogate(observables, terms)
