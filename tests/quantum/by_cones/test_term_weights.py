"""`PEC.estimate` with a weight for each term: against enumeration, state vectors and repeated runs."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, UGate
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from support import all_rows
from support.random_cases import Case
from support.repeated_runs import all_multisets

quiet = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
NOISE = cv4q.Noise.uniform(0.003, 0.002)
WRONG = {"YZII": 0.3, "XIIX": 0.1}
CONE_METHODS = ["lightcone", "surrogate"]


def energy(qubits):
    return (
        {"I": 0.5}
        | {f"Z{q} Z{q + 1}": -1.0 for q in range(qubits - 1)}
        | {f"X{q}": 0.7 for q in range(qubits)}
    )


def exact_value(circuit, observable):
    terms = [
        ("".join(f[0] for f in label.split() if f != "I"), [int(f[1:]) for f in label.split() if f != "I"], c)
        for label, c in observable.items()
    ]
    return (
        Statevector(circuit).expectation_value(SparsePauliOp.from_sparse_list(terms, circuit.num_qubits)).real
    )


def run(pec, observable, instances, seed, shots=64, **options):
    k = pec.qpd.sample(instances, seed)
    bases = enumerate(pec.bases(observable))
    return k, {basis: pec.simulate(k, basis, shots, [seed, number], **options) for number, basis in bases}


def repeated(pec, observable, count, instances, seed, **options):
    k, results = run(pec, observable, count * instances, seed, **options)
    for rows in np.split(np.arange(len(k)), count):
        yield k[rows], {basis: outcomes[rows] for basis, outcomes in results.items()}


@quiet
@pytest.mark.parametrize(
    ("method", "terms", "device"),
    [("lightcone", 1, None), ("lightcone", 1, WRONG), ("surrogate", 1, None), ("surrogate", 64, WRONG)],
)
def test_unbiased_by_enumeration(method, terms, device):
    """The two sites lie in different cones. Exact probabilities stand in for the counts."""
    singles = [(UGate(0.9 + qubit, 0.4, 0.7), [qubit]) for qubit in range(4)]
    layer = [(CXGate(), [0, 1]), (CXGate(), [2, 3])]
    case = Case(4, [(singles, 0), (singles, None)], [layer], [{"XIII": 0.3, "IIYI": 0.2}])
    pec, observable = cv4q.PEC(case.circuit(), case.noise), {"Z0": 1.0, "X3": -0.6, "Z1 Z2": 0.4, "I": 2.0}
    rows, chances = all_rows(pec.qpd)
    tables = {
        b: np.array([case.probabilities(row, b, noise=device and [device]) for row in rows]) for b in "xz"
    }
    counts = {b: [{f"{i:04b}": p for i, p in enumerate(row)} for row in table] for b, table in tables.items()}
    results = [
        (
            pec.estimate(
                rows[drawn], {b: [c[i] for i in drawn] for b, c in counts.items()}, observable, method, terms
            ),
            p,
        )
        for drawn, p in all_multisets(chances, 4)
    ]

    def parity(mask):
        return (-1.0) ** np.bitwise_count(np.arange(16) & mask)

    x = np.array([tables["z"] @ parity(1), tables["z"] @ parity(6), tables["x"] @ parity(8)])
    truth = x @ (chances * pec.qpd.weights(rows))
    exact = 2 + truth @ [1, 0.4, -0.6]
    assert (abs(exact - exact_value(case.circuit(), observable)) < 1e-9) == (device is None)
    assert sum(p * r.value for r, p in results) == pytest.approx(exact, abs=1e-9)
    assert sum(p * np.array([t.value for t in r.terms]) for r, p in results) == pytest.approx(truth, abs=1e-9)
    variance = sum(p * (r.value - exact) ** 2 for r, p in results)
    claimed = sum(p * r.variance for r, p in results)
    assert (
        claimed == pytest.approx(variance)
        if method == "lightcone"
        else claimed >= variance * 0.999999 - 1e-20
    )
    assert [t.gamma for t in results[0][0].terms] == pytest.approx(np.exp([0.6, 1.0, 0.4]))


def test_an_energy_in_two_bases_has_an_honest_error_bar():
    """200 replicates give a coverage an sd of 0.015, and a ratio of spreads one of 5%."""
    circuit, observable = cv4q.ising(5, 2, J=0.5), energy(5)
    pec = cv4q.PEC(circuit, NOISE)
    replicates = list(repeated(pec, observable, 200, 200, 2))
    for method in (*CONE_METHODS, "cv2"):
        with warnings.catch_warnings(action="error"):
            results = [pec.estimate(*replicate, observable, method, 8) for replicate in replicates]
        assert_honest(results, exact_value(circuit, observable))


def assert_honest(results, exact):
    errors, stderrs = np.array([(r.value - exact, r.stderr) for r in results]).T
    assert np.mean(abs(errors) < 1.96 * stderrs) == pytest.approx(0.95, abs=0.045)
    assert errors.std() / np.sqrt(np.mean(stderrs**2)) == pytest.approx(1, abs=0.15)
    assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(200)


@pytest.mark.parametrize("method", CONE_METHODS)
def test_terms_add_up_and_show_a_bad_qubit(method):
    noise = [{f"X{q}": 0.15 if q == 17 else 0.004 for q in range(30)}] * 2
    pec, observable = cv4q.PEC(cv4q.ising(30, 1, h=0.3), noise), {f"Z{q}": 0.1 for q in range(30)} | {"I": 3}
    result = pec.estimate(*run(pec, observable, 500, 2), observable, method)
    assert 3 + sum(t.coefficient * t.value for t in result.terms) == pytest.approx(result.value)
    assert sum(t.share for t in result.terms) == pytest.approx(1)
    assert max(result.terms, key=lambda t: t.share).pauli in ("Z17", "Z18")
    assert np.median([t.gamma for t in result.terms]) < 1.1
    assert max(abs(t.value - np.cos(0.3)) / t.stderr for t in result.terms) < 4
    assert {t.fully_simulated for t in result.terms} == {method == "surrogate"}


@pytest.mark.parametrize("method", CONE_METHODS)
def test_the_shots_give_the_answer_and_not_the_model(method):
    circuit = QuantumCircuit(20)
    circuit.ry(0.5, range(20))
    circuit.cz(range(0, 20, 2), range(1, 20, 2))
    model, device = ([{f"X{q}": rate for q in range(20)}] for rate in (0.1, 0.12))
    pec, observable = cv4q.PEC(circuit, model), {f"Z{q}": 0.05 for q in range(20)}
    result = pec.estimate(*run(pec, observable, 2000, 3, noise=device), observable, method)
    assert result.value == pytest.approx(np.cos(0.5) * np.exp(-0.04), abs=4 * result.stderr)
    assert result.value < np.cos(0.5) - 8 * result.stderr


@pytest.mark.parametrize("method", CONE_METHODS)
def test_the_whole_gamma_may_overflow_without_a_warning(method):
    circuit = QuantumCircuit(50)
    circuit.ry(0.5, range(50))
    circuit.cz(0, 1)
    pec = cv4q.PEC(circuit, [{"X0": 0.05} | {f"{p}{q}": 9.0 for q in range(2, 50) for p in "XZ"}])
    assert pec.qpd.gamma == np.inf
    with warnings.catch_warnings(action="error"):
        result = pec.estimate(*run(pec, "Z0", 1000, 4), "Z0", method)
    assert result.value == pytest.approx(np.cos(0.5), abs=4 * result.stderr) and result.stderr < 0.02
    assert np.isnan(result.basic_value)


def test_guards_speak_once_and_name_the_costly_term():
    noise = [{f"X{q}": 3.0 if q == 0 else 1e-5 for q in range(20)}] * 2
    pec, singles = cv4q.PEC(cv4q.ising(20, 1), noise), [f"Z{q}" for q in range(4, 20)]
    k = pec.qpd.sample(100, 5)
    results = {"z": pec.simulate(k, "z", 8, 6)}
    for observables, message in [
        (singles, r"observable 0 \(and likewise of 1 to 15\): Only 0 of the 100 weights"),
        ({f"Z{q}": 1 for q in range(20)}, "probably useless.*The costliest term is Z[012], whose cone"),
    ]:
        with pytest.warns(cv4q.ReliabilityWarning, match=message) as caught:
            pec.estimate(k, results, observables)
        assert len(caught) == 1


@pytest.mark.parametrize("method", CONE_METHODS)
@pytest.mark.parametrize("leak", [None, "crosstalk", "reversed bits"])
def test_a_leak_is_seen_however_large_the_whole_gamma(method, leak):
    """The crosstalk is a controlled rotation between neighbouring pairs, which the model does not know."""

    def pairs(crosstalk):
        circuit = QuantumCircuit(60)
        circuit.ry(0.3, range(60))
        circuit.cz(range(0, 60, 2), range(1, 60, 2))
        circuit.barrier()
        if crosstalk:
            circuit.crx(crosstalk, range(1, 59, 2), range(2, 60, 2))
        return circuit

    noise = {f"X{q}": 0.15 for q in range(60)} | {f"Z{q} Z{q + 1}": 0.001 for q in range(59)}
    pec, device = cv4q.PEC(pairs(0), [noise]), cv4q.PEC(pairs(0.8), [noise, {}])
    assert pec.qpd.gamma > 1e7
    k = pec.qpd.sample(1000, 7)
    outcomes = (device if leak == "crosstalk" else pec).simulate(k, "z", 64, 8)
    bits = outcomes[..., None] >> np.arange(60)[:: -1 if leak == "reversed bits" else 1] & 1 == 1
    with warnings.catch_warnings(record=True, action="always") as caught:
        pec.estimate(k, {"z": bits}, {f"Z{q}": 1 for q in range(60)}, method)
    assert ["outside its light cone" in str(w.message) for w in caught] == [True] * bool(leak)


def test_one_term_equals_the_surrogate_of_estimate_and_other_methods_equal_theirs():
    pec = cv4q.PEC(cv4q.ising(4, 3), NOISE)
    k, results = run(pec, "Z1 Z2", 200, 9)
    ((basis, outcomes),) = results.items()
    x = cv4q.expectation_values(outcomes, "Z1 Z2", basis)
    for ours, theirs in [("surrogate", pec.surrogate("Z1 Z2", 4)), ("auto", "auto"), ("basic", "basic")]:
        new, old = pec.estimate(k, results, "Z1 Z2", ours, 4), cv4q.estimate(pec.qpd, k, x, theirs)
        assert (new.method, new.value, new.stderr, new.daf) == pytest.approx(
            (ours, old.value, old.stderr, old.daf)
        )


@quiet
@pytest.mark.parametrize("method", CONE_METHODS)
def test_lists_constants_and_terms_in_two_bases(method):
    pec = cv4q.PEC(cv4q.ising(3, 2), NOISE)
    k = pec.qpd.sample(200, 1)
    results = {b: pec.simulate(k, b, shots, 2) for b, shots in (("zzx", 10), ("zxx", 30))}
    both = pec.estimate(k, results, ["Z0", {"I": 2.0}, {"Z0": 0.0}, {"Z0": 1e-60}], method)
    assert both.value * [1, 1, 1, 1e60] == pytest.approx([both.value[0], 2, 0, both.value[0]])
    assert [len(terms) for terms in both.terms] == [1, 0, 0, 1]
    pooled = pec.estimate(k, {"zii": np.hstack(list(results.values()))}, "Z0", method)
    assert (pooled.value, pooled.stderr) == pytest.approx((both.value[0], both.stderr[0]))


@pytest.mark.parametrize(
    ("observables", "bases"),
    [
        (energy(4), ["x", "z"]),
        ("Z1", ["izii"]),
        (["X0 Z1", "Z1 Y3", "X0"], ["xziy"]),
        ({f"{p}{q} {p}{q + 1}": 1 for p in "XYZ" for q in range(3)}, ["x", "y", "z"]),
        ({"I": 1}, ["ziii"]),
    ],
)
def test_bases(observables, bases):
    assert cv4q.PEC(cv4q.ising(4, 1), NOISE).bases(observables) == bases


OUTCOMES = np.zeros((50, 4), dtype=int)


@pytest.mark.parametrize(
    ("results", "options", "message"),
    [
        (OUTCOMES, {}, "must map each basis"),
        ({"x": OUTCOMES}, {}, "Z0 cannot be measured in x"),
        ({"izz": OUTCOMES}, {}, "Z0 cannot be measured in izz"),
        ({"z": OUTCOMES, "ZZZ": OUTCOMES}, {}, "names it twice"),
        ({"z": OUTCOMES[1:]}, {}, "Basis z: there are results of 49 instances, but k has 50"),
        ({"z": OUTCOMES + 8}, {}, "does not fit 3 qubits"),
        ({"z": [{"01": 3}] * 50}, {}, "have 2 bits, but there are 3 qubits"),
        ({"z": OUTCOMES}, {"method": "cones"}, "Unknown method 'cones'.*lightcone, surrogate"),
        ({"z": OUTCOMES}, {"terms": 0}, "terms must be an integer"),
    ],
)
def test_refusals(results, options, message):
    pec = cv4q.PEC(cv4q.ising(3, 1), NOISE)
    with pytest.raises(ValueError, match=message):
        pec.estimate(pec.qpd.sample(50, 1), results, "Z0", **options)
