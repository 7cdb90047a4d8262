"""Wide and partly measured circuits against Aer's density matrix. Each χ² test is seeded; p > 1e-4."""

import tracemalloc
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.device import BasisSimulator
from cv4q.quantum.engines.native import engine, schedule
from cv4q.quantum.engines.native.schedule import make_schedule
from support.random_cases import fit, random_case
from support.wide_cases import eagle_layers, kicked_ising, region_probabilities, uneven_noise

P_MIN = 1e-4
LAYERS = eagle_layers()


def run(circuit, noise, letters, k, shots, name="native", threads=1):
    noisy_circuit = inner(cv4q.PEC(circuit, noise))
    return BasisSimulator(noisy_circuit, noisy_circuit.channels, letters, name).run(
        np.atleast_2d(k), shots, 1, threads
    )


def only(letters, qubits):
    return "".join(letters.get(qubit, "I") for qubit in range(qubits))


def as_integers(outcomes, qubits):
    """The bits of some qubits, from one instance's outcomes of either kind."""
    bits = outcomes[:, qubits] if outcomes.ndim == 2 else outcomes[:, None] >> np.array(qubits) & 1
    return bits @ (1 << np.arange(len(qubits)))


@pytest.mark.parametrize(
    ("steps", "measured", "regions"),
    [
        (2, range(127), [[61, 62, 63, 72], [0, 126]]),
        (3, range(127), [[12, 13], [72]]),
        (3, [2, 62, 113, 114, 120], [[113, 114], [62]]),
    ],
)
def test_regions_of_the_lattice(steps, measured, regions):
    noise = uneven_noise(LAYERS, seed=3)
    k = np.random.default_rng(steps).random(steps * sum(map(len, noise.values()))) < 0.01
    (bits,) = run(kicked_ising(LAYERS, steps), noise, only(dict.fromkeys(measured, "Z"), 127), k, 12_000)
    assert bits.shape == (12_000, 127)
    assert bits.dtype == bool
    assert np.flatnonzero(bits.any(axis=0)).tolist() == list(measured)
    expected = [region_probabilities(LAYERS, steps, noise, k, region) for region in regions]
    for region, probabilities in zip(regions, expected, strict=True):
        assert fit(as_integers(bits, region), probabilities) > P_MIN

    # The test sees it when the correlations, the insertions or the noise are missing.
    region, apart = regions[0], np.random.default_rng(0).permuted(bits, axis=0)
    quiet = {gates: dict.fromkeys(rates, 0) for gates, rates in noise.items()}
    assert fit(as_integers(apart, region), expected[0]) < 1e-8
    assert fit(as_integers(bits, region), region_probabilities(LAYERS, steps, noise, 0 * k, region)) < 1e-8
    assert fit(as_integers(bits, region), region_probabilities(LAYERS, steps, quiet, k, region)) < 1e-8


def scattered(case, places, qubits):
    """The case's circuit and noise, on some qubits of a wider register."""
    noise = [
        {
            " ".join(f"{letter}{qubit}" for letter, qubit in zip(label, places, strict=True)): rate
            for label, rate in layer.items()
        }
        for layer in case.noise
    ]
    return QuantumCircuit(qubits).compose(case.circuit(), places), noise


@cache
def partly_measured_case(seed, qubits):
    """Return a case of five qubits, their places and bases, those that are read, k, and the distribution."""
    case, rng = random_case(seed, 5), np.random.default_rng(seed)
    places = rng.permutation([*rng.choice(qubits - 1, 4, replace=False), qubits - 1]).tolist()
    basis, read = rng.choice(list("XYZ"), 5), sorted(rng.choice(5, seed % 5 + 1, replace=False))
    k = rng.random(sum(len(case.noise[layer]) for _, layer in case.steps[:-1])) < 0.15
    return case, places, basis, read, k, case.probabilities(k, "".join(basis).lower())


@pytest.mark.parametrize("way", ["early", "searched", "late", "aer"])
@pytest.mark.parametrize(("seed", "qubits"), [*enumerate([5, 6, 40, 63, 64, 65, 128, 129, 200, 1000])])
def test_random_circuits_scattered_and_partly_measured(seed, qubits, way, monkeypatch):
    monkeypatch.setattr(engine, "_COST_OF_SHARING", -np.inf if way == "late" else np.inf)
    if way == "searched":
        monkeypatch.setattr(schedule, "_WORTH_A_SEARCH", 0)
        monkeypatch.setattr(schedule, "_WORTH_A_CHANGE", np.inf)
    case, places, basis, read, k, joint = partly_measured_case(seed, qubits)
    letters = only({places[index]: basis[index] for index in read}, qubits)
    name, shots = ("aer", 3000) if way == "aer" else ("native", 20_000)
    (outcomes,) = run(*scattered(case, places, qubits), letters, k, shots, name)

    marginal = np.bincount(as_integers(np.arange(32), read), joint)
    drawn = as_integers(outcomes, [places[index] for index in read])
    assert fit(drawn, marginal) > P_MIN
    assert outcomes.ndim == 1 + (qubits > 63)
    assert np.bitwise_count(outcomes).sum() == np.bitwise_count(drawn).sum()


def test_aer_refuses_many_qubits_in_use():
    with pytest.raises(ValueError, match="Aer would hold 127 qubits"):
        run(kicked_ising(LAYERS, 1), [{}] * 3, only({0: "Z"}, 127), [], 1, "aer")


@pytest.mark.parametrize("rate", [10.5, 1e12])
def test_dead_qubits(rate):
    case = random_case(4, 3, rate=0.02)
    case.noise[0] = {"XII": 1, "IZY": 0.05}
    noisy_circuit = inner(cv4q.PEC(case.circuit(), case.noise))
    errors = [replace(noisy_circuit.channels[0], rates=(rate, 0.05)), *noisy_circuit.channels[1:]]
    k = np.zeros((1, len(noisy_circuit.sites.rates)), dtype=int)
    (outcomes,) = BasisSimulator(noisy_circuit, errors, "ZZZ", "native").run(k, 100_000, 1, 1)
    dead, alive = ([{"XII": first, "IZY": 0.05}, *case.noise[1:]] for first in (rate, 0.3))
    assert fit(outcomes, case.probabilities(k[0], "z", noise=dead)) > P_MIN
    assert fit(outcomes, case.probabilities(k[0], "z", noise=alive)) < 1e-8


def test_wide_outcomes_do_not_depend_on_threads():
    noise = uneven_noise(LAYERS)
    k = np.random.default_rng(0).random((50, 2 * sum(map(len, noise.values())))) < 0.01
    one, three = (run(kicked_ising(LAYERS, 2), noise, "Z" * 127, k, 77, threads=t) for t in (1, 3))
    np.testing.assert_array_equal(one, three)


def test_a_ghz_state_and_its_noiseless_outcomes():
    circuit = QuantumCircuit(130)
    circuit.h(0)
    circuit.cx(range(129), range(1, 130))
    noisy_circuit = inner(cv4q.PEC(circuit, [{}] * 129))
    assert set(run(circuit, noisy_circuit.channels, "Z" * 130, [], 100)[0].sum(axis=1)) == {0, 130}
    assert not (run(circuit, noisy_circuit.channels, "X" * 130, [], 100).sum(axis=2) % 2).any()
    states, probabilities = BasisSimulator(
        noisy_circuit, noisy_circuit.channels, "I" + "Z" * 129, "native"
    ).noiseless()
    assert states.sum(axis=1).tolist() == [0, 129]
    np.testing.assert_allclose(probabilities, 0.5)


def program(circuit):
    return inner(cv4q.PEC(circuit, cv4q.Noise.uniform())).program


@pytest.mark.parametrize("seed", range(2))
def test_the_search_finds_a_cheap_order_however_the_qubits_are_numbered(seed):
    """Taking the measurement with the least work left costs 1.9e7 on the lattice as it is numbered."""
    names = np.random.default_rng(seed).permutation(127).tolist() if seed else range(127)
    layers = [[(names[a], names[b]) for a, b in layer] for layer in LAYERS]
    assert make_schedule(program(kicked_ising(layers, 4)), "Z" * 127, measure_early=True).cost < 8e6


def test_qubits_that_are_not_measured_leave_the_state():
    chain = program(cv4q.ising(300, 3))
    whole, some, one = (
        make_schedule(chain, letters, measure_early=True)
        for letters in ("Z" * 300, "IIIIIIIIIZ" * 30, only({150: "Z"}, 300))
    )
    assert some.width <= whole.width
    assert one.cost < some.cost / 20 < whole.cost / 20


def test_work_and_memory_follow_the_length_of_a_chain():
    def needs(qubits):
        noisy_circuit = inner(cv4q.PEC(cv4q.ising(qubits, 2), cv4q.Noise.uniform(1e-3, 1e-3)))
        k = np.zeros((1, len(noisy_circuit.sites.rates)), dtype=bool)
        early = make_schedule(noisy_circuit.program, "Y" * qubits, measure_early=True)
        tracemalloc.start()
        BasisSimulator(noisy_circuit, noisy_circuit.channels, "Y" * qubits, "native").run(k, 2000, 1, 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return np.array([early.cost, len(early.feedback.entries), len(early.flips.entries), peak])

    assert (needs(640) < 15 * needs(64)).all()
