"""The model S(k): against Aer, against a plain twin of the kernel, and its exact mean."""

import subprocess
import sys
from collections import defaultdict

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli

import cv4q
from cv4q.public import inner
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.paulis.observables import WeightAverage
from cv4q.quantum.paulis.packed import as_integers, pack_codes
from cv4q.quantum.surrogate.backward_pass import Action, backward_pass
from support import all_rows
from support.random_cases import random_case

NOISE = cv4q.Noise.uniform(0.001, 0.001)


def propagation_of(surrogate, observable=0):
    ((_, propagation),) = surrogate.models[observable]
    return propagation


def model(surrogate, k, observable=0):
    propagation = propagation_of(surrogate, observable)
    return propagation.values(*Insertions(k).by_instance(propagation.cone.site_numbers))[0]


def random_observable(rng, basis):
    """Coefficients by label, and the value on each outcome."""
    terms, values = {}, 0
    for mask in rng.choice(np.arange(1, 2 ** len(basis)), min(3, 2 ** len(basis) - 1), replace=False):
        label = " ".join(f"{letter.upper()}{q}" for q, letter in enumerate(basis) if mask >> q & 1)
        terms[label] = rng.normal()
        values = values + terms[label] * (-1.0) ** np.bitwise_count(np.arange(2 ** len(basis)) & mask)
    return terms, values


@pytest.mark.parametrize("seed", range(15))
def test_with_all_terms_the_model_is_aers_expectation(seed):
    rng, case = np.random.default_rng(seed), random_case(seed, qubits=1 + seed % 5)
    pec, basis = cv4q.PEC(case.circuit(), case.noise), "".join(rng.choice(list("xyz"), case.qubits))
    observable, values = random_observable(rng, basis)
    surrogate = pec.surrogate(observable, terms=4**case.qubits)
    k = (rng.random((4, pec.qpd.num_sites)) < np.c_[[0.2, 0, 0.05, 0.5]]).astype(int)
    assert model(surrogate, k) == pytest.approx(
        [case.probabilities(row, basis) @ values for row in k], abs=1e-9
    )
    noiseless = case.probabilities(k[1], basis, noise=[{}] * len(case.layers)) @ values
    assert propagation_of(surrogate).mean()[0] == pytest.approx(noiseless, abs=1e-9)


def plain_propagation(backward, terms, coefficients, budget, inserted):
    """The kernel's twin: S for one instance, with a dict of terms and Qiskit's Pauli algebra."""

    def pauli(words):
        x, z = np.unpackbits(words.view(np.uint8), bitorder="little").reshape(2, -1).astype(bool)
        return Pauli((z[:8], x[:8]))

    # Each term has its value without insertions, its mean square, its value in the instance, and a guess.
    state = {pauli(term): np.array([c, c * c, c]) for term, c in zip(terms, coefficients, strict=True)}
    guess = dict.fromkeys(state, 1.0)
    for kind, operands, numbers in zip(backward.kinds, backward.paulis, backward.numbers, strict=True):
        first, second = map(pauli, operands)
        hit = {term for term in state if term.anticommutes(first)}
        if kind == Action.ROTATE:
            cos, sin = numbers[:2]
            rotated = defaultdict(float, {term: row for term, row in state.items() if term not in hit})
            for term in hit:
                product = 1j * first.dot(term)
                partner, sine = Pauli((product.z, product.x)), sin * (1 - product.phase)
                rotated[term] += state[term] * [cos, cos**2, cos]
                rotated[partner] += state[term] * [sine, sine**2, sine]
                guess[partner] = guess[partner if partner in state else term]
            state = dict(rotated)
        elif kind == Action.WEIGH:
            for term in state:
                guess[term] *= numbers[2 * (term in hit) + term.anticommutes(second)]
        elif kind == Action.REQUIRE:
            state = {term: row for term, row in state.items() if term not in hit}
        elif kind == Action.TRIM:
            scores = {term: (row[0] ** 2 + 0.3 * row[1]) * guess[term] for term, row in state.items()}
            state = {term: state[term] for term in sorted(state, key=scores.get, reverse=True)[:budget]}
        else:
            for term in hit:
                state[term] *= numbers[0] ** np.array([1, 2, 1]) * [1, 1, (-1) ** inserted[int(numbers[1])]]
    assert not any(term.x.any() for term in state)
    return sum(row[2] for row in state.values())


@pytest.mark.parametrize(("seed", "budget"), [(1, 2), (2, 5), (3, 12), (4, 9), (5, 40), (6, 70)])
def test_truncation_matches_the_plain_twin(seed, budget):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(4)
    for layer in range(4):
        for qubit in range(4):
            circuit.u(*rng.uniform(-1.2, 1.2, 3), qubit)
        circuit.cx([0, 2], [1, 3]) if layer % 2 else circuit.ecr(1, 2)
    noise = [{label: rng.uniform(0, 0.05) for label in ("X1", "Y2", "Z0 Z1", "X2 Z3")} for _ in range(2)]
    pec, observable = cv4q.PEC(circuit, noise), {"X0 Z1": 0.7, "Y2": -1.0, "Z3": 0.4}
    surrogate = pec.surrogate(observable, budget)
    cone, k = propagation_of(surrogate).cone, rng.integers(2, size=(1, pec.qpd.num_sites))
    codes, signs = inner(pec).program.measured([((0, "X"), (1, "Z")), ((2, "Y"),), ((3, "Z"),)])
    start = codes, signs * list(observable.values())
    plain = plain_propagation(
        backward_pass(inner(pec).program, cone), *start, budget, k[0, cone.site_numbers]
    )
    assert model(surrogate, k)[0] == pytest.approx(plain, abs=1e-12)
    assert abs(plain - model(pec.surrogate(observable, 256), k)[0]) > 1e-4


@pytest.mark.parametrize("terms", [1, 3, 8, 64])
@pytest.mark.parametrize("seed", range(4))
def test_the_weighted_mean_is_exact_at_any_budget(seed, terms):
    case = random_case(seed, qubits=3, depth=3, rate=0.3)
    pec = cv4q.PEC(case.circuit(), [dict(list(layer.items())[:3]) for layer in case.noise])
    surrogate = pec.surrogate(random_observable(np.random.default_rng(seed), "zxz")[0], terms)
    k, probabilities = all_rows(pec.qpd)
    mean = probabilities @ (pec.qpd.weights(k) * model(surrogate, k))
    assert mean == pytest.approx(propagation_of(surrogate).mean()[0], abs=1e-12)


def test_sites_outside_the_cone_do_nothing_under_other_pauli_noise_and_readout_errors():
    outside = 0
    for seed in range(8):
        case = random_case(seed, qubits=4, depth=2)
        pec, other = cv4q.PEC(case.circuit(), case.noise), [{"XZYX": 0.1, "IYIZ": 0.2}] * len(case.layers)
        inside = propagation_of(pec.surrogate("Z0 X1", terms=1)).cone.site_numbers
        k = np.random.default_rng(seed).integers(2, size=pec.qpd.num_sites)
        within = k * np.isin(np.arange(len(k)), inside)
        # Equal joint distributions of the two bits stay equal under any error in reading them.
        first, second = (case.probabilities(row, "zxzz", noise=other).reshape(-1, 4) for row in (k, within))
        assert first.sum(axis=0) == pytest.approx(second.sum(axis=0), abs=1e-10)
        outside += (k != within).sum()
    assert outside > 10


@pytest.mark.parametrize(("qubits", "middle"), [(127, 63), (200, 129)])
def test_a_wide_chain_agrees_with_a_short_one_across_word_boundaries(qubits, middle):
    def sample_of(width, centre):
        pec = cv4q.PEC(cv4q.ising(width, 2, J=0.4), NOISE)
        surrogate = pec.surrogate({f"Y{centre} Z{centre + 1}": 1.0, f"Z{centre}": 0.5}, terms=1024)
        inside = propagation_of(surrogate).cone.site_numbers
        k = np.zeros((40, pec.qpd.num_sites), dtype=int)
        k[:, inside] = np.random.default_rng(1).random((40, len(inside))) < 0.01
        return model(surrogate, k)

    short = sample_of(12, 5)
    assert sample_of(qubits, middle) == pytest.approx(short, abs=1e-12)
    assert short.std() > 0.05


def test_packing_puts_each_qubit_on_its_bit():
    codes = np.zeros((1, 70), dtype=np.uint8)
    codes[0, [0, 63, 69]] = 1, 3, 2
    assert as_integers(pack_codes(codes)) == [1 | 1 << 63 | (1 << 63 | 1 << 69) << 128]


def test_a_weight_average_with_too_many_terms_to_list():
    pec = cv4q.PEC(cv4q.ising(60, 1, h=0.1), NOISE)
    surrogate = inner(pec).surrogate([WeightAverage("Z" * 60, 30)], 16)
    assert len(propagation_of(surrogate).ends) == 16
    assert propagation_of(surrogate).mean()[0] == pytest.approx(
        16 * np.cos(0.1) ** 30 / 118264581564861424, rel=1e-9, abs=0
    )


def test_cost_grows_with_the_budget_and_stays_within_it():
    pec = cv4q.PEC(cv4q.ising(6, 4, J=0.5), NOISE)
    costs = np.array([pec.surrogate(["Y2 Y3", "I"], terms).cost for terms in (4, 16, 64)])
    assert (np.diff(costs[:, 0]) > 0).all() and not costs[:, 1].any()
    assert (costs[:, 0] <= np.array([4, 16, 64]) * (4 * len(inner(pec).program.angles) + 1)).all()


def test_a_job_imports_neither_qiskit_nor_scipy_nor_numba():
    cv4q.PEC(cv4q.ising(2, 1), NOISE).surrogate("Z0")  # fills the cache
    code = """if True:
        import sys, numpy as np
        from cv4q.quantum.paulis.observables import WeightAverage
        from cv4q.quantum.circuits.layered import Gate, LayeredCircuit
        from cv4q.quantum.noisy_circuit import NoisyCircuit
        c, s = np.cos(0.15), np.sin(0.15)
        gate = Gate("ry", (0.3,), np.array([[c, -s], [s, c]]), (0,))
        circuit = NoisyCircuit(LayeredCircuit(1, (gate,)), [])
        (mean,) = circuit.surrogate([WeightAverage("Z", 1)], 4).models[0][0][1].mean()
        assert abs(mean - np.cos(0.3)) < 1e-15
        assert not {"qiskit", "scipy", "numba"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


def test_rounding_does_not_decide_between_the_equal_terms_of_a_symmetric_circuit():
    def mean(field):
        pec = cv4q.PEC(cv4q.ising(10, 8, h=field, J=1, dt=0.4), NOISE)
        return propagation_of(pec.surrogate("Z4", terms=128)).mean()[0]

    assert [mean(0.6 + step * 2e-16) for step in range(1, 6)] == pytest.approx([mean(0.6)] * 5, abs=1e-10)
