"""Noise that names its layers decides them, whatever the order of the gates."""

import itertools
import warnings
from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import DensityMatrix, Pauli, Statevector

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.native.exact import exact_distribution
from support.layered_cases import flip_probability, layered_circuit, name, pairs_of, random_layers, reordered

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("gate", ["cz", "ecr"])
@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("barriers", [False, True])
def test_transpiled_and_reordered_circuits_fit(gate, level, barriers):
    for seed in range(3):
        rng = np.random.default_rng([seed, len(gate), level, barriers])  # other circuits in each case
        qubits = int(rng.integers(4, 9))
        types, rates = random_layers(rng, qubits, 3), rng.uniform(0, 0.05, 3)
        order = rng.integers(3, size=6)
        circuit = layered_circuit(rng, qubits, [types[n] for n in order], barriers=barriers)
        native = transpile(circuit, basis_gates=[gate, "rz", "sx", "x"], optimization_level=level)
        assert native.count_ops()[gate] == circuit.count_ops()["cx"]
        noise = {name(gate, layer): {"X0": rate} for layer, rate in zip(types, rates, strict=True)}
        for variant in (native, reordered(rng, native)):
            pec = cv4q.PEC(variant, noise)
            assert pec.qpd.gamma == pytest.approx(np.exp(2 * rates[order].sum()), rel=1e-12)


def on_a_noisy_device(instance, noise, when):
    """The probabilities of an instance, on a device that knows a layer by the gates between two barriers."""
    rho = DensityMatrix.from_label("0" * instance.num_qubits)
    listed = [(item.operation, [instance.find_bit(q).index for q in item.qubits]) for item in instance.data]
    for _, group in itertools.groupby(listed, lambda item: item[0].name in ("barrier", "measure")):
        gates = [item for item in group if item[0].name not in ("barrier", "measure")]
        terms = noise.get(frozenset(frozenset(qubits) for _, qubits in gates), {})
        for side in ("before", "after"):
            for label, rate in terms.items() if side == when else ():
                p = flip_probability(rate)
                rho = (1 - p) * rho + p * rho.evolve(Pauli(label[::-1]))
            for operation, qubits in gates if side == "before" else ():
                rho = rho.evolve(operation, qubits)
    return rho.probabilities()


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("gate", ["cz", "ecr", "rzz"])
def test_small_circuits_are_exact_by_enumeration(gate, when):
    rng = np.random.default_rng(5)
    types = random_layers(rng, 4, 2)
    circuit = layered_circuit(rng, 4, [types[0], types[1], types[0]])
    if gate == "rzz":
        for at, item in enumerate(circuit.data):
            if item.name == "cx":
                circuit.data[at] = item.replace(operation=RZZGate(0.3 + 0.01 * at))
    native = reordered(rng, transpile(circuit, basis_gates=[gate, "rz", "sx", "x"], optimization_level=1))
    terms = [{"XIIZ": 0.11}, {"IZXI": 0.07, "YIIY": 0.2}]
    noise = cv4q.Noise({name(gate, layer): rates for layer, rates in zip(types, terms, strict=True)}, when)
    device = {frozenset(map(frozenset, layer)): rates for layer, rates in zip(types, terms, strict=True)}

    pec = cv4q.PEC(native, noise)
    k = np.array(list(np.ndindex(2, 2, 2, 2)))
    noisy = np.array([on_a_noisy_device(instance, device, when) for instance in pec.circuits(k)])
    exact = Statevector(circuit).probabilities()
    np.testing.assert_allclose(pec.qpd.q[np.arange(4), k].prod(axis=1) @ noisy, exact, atol=1e-12)
    assert np.abs(noisy[0] - exact).max() > 0.01

    # Both engines draw from the same distribution, to five standard errors, also on a device that has the
    # noise on the other side.
    other = "after" if when == "before" else "before"
    wrong = cv4q.Noise({name(gate, layer): rates for layer, rates in zip(types, terms, strict=True)}, other)
    (instance,) = pec.circuits(k[[11]])
    for engine, (side, simulated) in itertools.product(["native", "aer"], [(when, None), (other, wrong)]):
        outcomes = pec.simulate(k[[11]], shots=4000, seed=1, engine=engine, noise=simulated)
        p = on_a_noisy_device(instance, device, side)
        assert (np.abs(np.bincount(outcomes[0], minlength=16) / 4000 - p) < 5 * np.sqrt(p / 4000)).all()


def czs(*pairs, qubits=6):
    """A CZ for each pair, with a rotation after each, and a barrier for each list."""
    circuit = QuantumCircuit(qubits)
    for pair in pairs:
        if isinstance(pair, list):
            circuit.barrier(*pair)
        else:
            circuit.cz(*pair)
            circuit.rx(0.3, pair[0])
    return circuit


def named(*layers):
    return {name("cz", layer): {"X0": 0.01} for layer in layers}


A, B, C, D = (0, 1), (2, 3), (4, 5), (1, 2)


@pytest.mark.parametrize(
    ("gates", "layers", "expected"),
    [
        ([A, D, C], [[A, C], [D], [B]], [[A, C], [D]]),
        ([A, B, D, A], [[A, B], [A], [D]], [[A, B], [D], [A]]),
        ([A, D, A, B], [[A, B], [A], [D]], [[A], [D], [A, B]]),
        ([C, A, C, D], [[A, C], [D, C]], [[A, C], [D, C]]),
        ([A, [0, 1], B], [[A, B]], [[A, B]]),
        ([[], A, B, [], A, [], B], [[A, B], [A], [B]], [[A, B], [A], [B]]),
        ([[], A, B, []], [[A], [B]], [[A], [B]]),
    ],
)
def test_layers_that_have_gates_in_common(gates, layers, expected):
    assert pairs_of(cv4q.PEC(czs(*gates), named(*layers))) == [sorted(layer) for layer in expected]


def test_an_ambiguous_match_is_warned_of_or_refused():
    with pytest.warns(UserWarning, match="more than one way.*cz 0 1.*The first was taken"):
        assert len(cv4q.PEC(czs(A, B, A), named([A, B], [A])).layers) == 2
    with pytest.warns(UserWarning, match="more than one way.*order of typing decided"):
        assert pairs_of(cv4q.PEC(czs(A, B), named([A, B], [A], [B]))) == [[A], [B]]
    with pytest.raises(ValueError, match=r"more than one way.*between barriers"):
        cv4q.PEC(czs(A, B, C), named([A, B], [C], [A, B, C]))


@pytest.mark.parametrize("gates", [[A, [], B], [A, [1, 2], B], [A, D, B], [A, B, A]])
def test_gates_that_cannot_form_the_layer(gates):
    with pytest.raises(ValueError, match=r"cz 0 1 would belong to \[cz 0 1, cz 2 3\], but \[cz 2 3\] cannot"):
        cv4q.PEC(czs(*gates), named([A, B], [D]))


def ways(gates, layers):
    """Every way to share out the gates, by brute force."""
    if not gates:
        return {frozenset()}
    free = {p: n for n, p in gates if not any(m < n and {*p} & {*other} for m, other in gates)}
    groups = (frozenset((free[p], p) for p in layer) for layer in layers if all(p in free for p in layer))
    return {way | {group} for group in groups for way in ways(gates - group, layers)}


def test_the_search_agrees_with_brute_force():
    rng, seen = np.random.default_rng(1), Counter()
    pool = [[A], [B], [C], [D], [A, B], [A, C], [B, C], [D, C], [A, B, C]]
    for _ in range(300):
        layers = [pool[n] for n in rng.choice(len(pool), 4, replace=False)]
        gates = [pair for n in rng.integers(4, size=4) for pair in layers[n]][int(rng.random() < 0.2) :]
        circuit = reordered(rng, czs(*gates))
        every = ways(frozenset(enumerate(gates)), layers)
        counts = {tuple(sorted(tuple(sorted(p for _, p in group)) for group in way)) for way in every}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                pec = cv4q.PEC(circuit, named(*layers))
            except ValueError as error:
                outcome = "ambiguous" if "more than one way" in str(error) else "none"
                assert len(counts) > 1 if outcome == "ambiguous" else not every
            else:
                outcome = "warned" if caught else "one"
                assert tuple(sorted(map(tuple, pairs_of(pec)))) in counts
                assert bool(caught) == (len(every) > 1)
                outcomes, p = exact_distribution(inner(pec).program, "Z" * 6)
                np.testing.assert_allclose(p, Statevector(circuit).probabilities()[outcomes], atol=1e-9)
        seen[outcome] += 1
    assert len(seen) == 4


def test_a_named_rotation_stays_one_gate():
    circuit = QuantumCircuit(2)
    circuit.rzz(0.3, 1, 0), circuit.rzz(-0.5, 0, 1)
    pec = cv4q.PEC(circuit, {"rzz 0 1": {"X0": 0.1}, "rzz(0.3) 0 1": {"X0": 0.2}, "cx 0 1": {}})
    assert pec.layers == [(("rzz(0.3000)", 0, 1),), (("rzz(-0.5000)", 0, 1),)]
    np.testing.assert_allclose(pec.qpd.p[:, 1], flip_probability(np.array([0.2, 0.1])))
    assert pec.circuits([[0, 0]])[0].count_ops()["rzz"] == 2
    assert len(cv4q.PEC(circuit, {"cx 0 1": {}, "cx 1 0": {}}).layers) == 4


def test_a_users_gate_is_opened_unless_it_is_named():
    step = QuantumCircuit(2, name="mine")
    step.h(0), step.cx(0, 1)
    assert cv4q.PEC(step.repeat(3), {"cx 0 1": {}}).layers == [(("cx", 0, 1),)] * 3
    circuit = QuantumCircuit(2)
    circuit.append(step.to_gate(), [1, 0])
    assert cv4q.PEC(circuit, {"mine 1 0": {}, "cx 1 0": {}}).layers == [(("mine", 1, 0),)]


def test_a_rate_of_a_dead_qubit_spoils_no_other_site():
    qpd = cv4q.PEC(czs(A), [{"X0": 0.01, "Z5": 12.4, "Z4": 90}]).qpd
    assert qpd.mean_weight == pytest.approx(1, abs=1e-12)
    np.testing.assert_allclose(qpd.p[:, 1], flip_probability(np.array([0.01, 12.4, 90])))
    assert np.isfinite(qpd.weights(qpd.sample(5, seed=1))).all()
