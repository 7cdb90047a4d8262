"""Both engines against Aer's density matrix. Every χ² test is seeded and must give p > 1e-4."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.native import engine, passes, steps
from cv4q.quantum.engines.native.exact import exact_distribution
from support.random_cases import fit, ising_case, random_case, random_noise

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
P_MIN = 1e-4


@pytest.fixture(params=["early", "late", "aer"])
def way(request, monkeypatch):
    """The arguments for one way to simulate, with the native engine's own choice overruled."""
    if request.param == "aer":
        return {"engine": "aer", "shots": 3000}
    monkeypatch.setattr(engine, "_COST_OF_SHARING", {"early": np.inf, "late": -np.inf}[request.param])
    return {"engine": "native", "shots": 40_000}


def with_insertions(pec, seed, instances=2):
    return (np.random.default_rng(seed).random((instances, pec.qpd.num_sites)) < 0.15).astype(int)


@pytest.mark.parametrize("basis", "xyz")
def test_ising_instances_and_a_misplaced_channel(way, basis):
    case = ising_case(4, 2, [{"XIII": 0.3, "IIYZ": 0.02, "IIIY": 0.1}, {"IYII": 0.15, "IIZX": 0.02}], J=1.2)
    pec = cv4q.PEC(cv4q.ising(4, 2, h=1, J=1.2, dt=0.5), case.noise)
    k = with_insertions(pec, 1)
    for row, outcomes in zip(k, pec.simulate(k, basis, seed=2, **way), strict=True):
        assert fit(outcomes, case.probabilities(row, basis)) > P_MIN

    # Without insertions only the channel is out of place, and the test must notice that too.
    outcomes = pec.simulate(0 * k[:1], basis, 150_000, 3, way["engine"])[0]
    assert fit(outcomes, case.probabilities(0 * k[0], basis)) > P_MIN
    assert fit(outcomes, case.probabilities(0 * k[0], basis, misplaced=True)) < 1e-8


@cache
def random_instances(seed):
    """Return a PEC, a basis, two instances and their distributions. All ways to simulate share them."""
    qubits = seed % 6 + 1
    case = random_case(seed, qubits)
    mixed = "".join(np.random.default_rng(seed).choice(list("xyz"), qubits))
    basis = ["x", "y", "z", mixed][(seed + seed // 6) % 4]
    pec = cv4q.PEC(case.circuit(), case.noise)
    k = with_insertions(pec, seed)
    return pec, basis, k, [case.probabilities(row, basis) for row in k]


@pytest.mark.parametrize("seed", range(18))
def test_random_instances(way, seed):
    pec, basis, k, distributions = random_instances(seed)
    rows = 1 if way["engine"] == "aer" else 2
    for outcomes, expected in zip(
        pec.simulate(k[:rows], basis, seed=seed, **way), distributions[:rows], strict=True
    ):
        assert fit(outcomes, expected) > P_MIN


def test_the_simulated_noise_may_differ(way):
    case, rng = random_case(3, 3), np.random.default_rng(0)
    other = [random_noise(rng, 3, 0.3) for _ in case.noise]
    pec = cv4q.PEC(case.circuit(), case.noise)
    k = with_insertions(pec, 1, instances=1)
    outcomes = pec.simulate(k, "z", seed=1, noise=other, **way)[0]
    assert fit(outcomes, case.probabilities(k[0], "z", noise=other)) > P_MIN
    assert fit(outcomes, case.probabilities(k[0], "z")) < 1e-8


@pytest.mark.parametrize("seed", range(30))
def test_exact_distribution_is_the_statevectors(seed):
    case = random_case(100 + seed, seed % 6 + 1, depth=seed % 7)
    outcomes, probabilities = exact_distribution(
        inner(cv4q.PEC(case.circuit(), case.noise)).program, "Z" * case.qubits
    )
    dense = np.bincount(outcomes, probabilities, 2**case.qubits)
    np.testing.assert_allclose(dense, Statevector(case.circuit()).probabilities(), atol=1e-12)


@pytest.mark.parametrize(
    ("qubits", "name", "instances"), [*((qubits, "native", 4000) for qubits in range(1, 7)), (3, "aer", 100)]
)
def test_pec_recovers_the_statevectors_value(qubits, name, instances):
    case = random_case(qubits, qubits, rate=0.02)
    observable = SparsePauliOp.from_sparse_list(
        [("", [], 0.5), ("Z", [0], 1), ("Z" * qubits, range(qubits), -2)], qubits
    )
    pec = cv4q.PEC(case.circuit(), case.noise)
    k = pec.qpd.sample(instances, seed=1)
    x = cv4q.expectation_values(pec.simulate(k, "z", 64, seed=2, engine=name), observable)
    result = cv4q.estimate(pec.qpd, k, x, "cv1")
    assert (
        abs(result.value - Statevector(case.circuit()).expectation_value(observable).real)
        <= 4 * result.stderr
    )


def test_outcomes_depend_on_the_seed_and_not_on_threads(way):
    case = random_case(1, 5)
    pec = cv4q.PEC(case.circuit(), case.noise)
    k, way = with_insertions(pec, 1), way | {"shots": way["shots"] // 3 + 1}
    one, three, other = (pec.simulate(k, seed=s, threads=t, **way) for s, t in ((1, 1), (1, 3), (2, 1)))
    np.testing.assert_array_equal(one, three)
    assert (one != other).mean() > 0.3


def test_shots_are_independent(way):
    """Two equal instances, and neighbouring shots of one, agree only as often as chance has it (4 sd)."""
    case = random_case(2, 3)
    pec = cv4q.PEC(case.circuit(), case.noise)
    k = np.zeros((2, pec.qpd.num_sites))
    first, second = pec.simulate(k, seed=1, **way)
    chance = np.sum(case.probabilities(k[0], "z") ** 2)
    for a, b in ((first, second), (first[::2], first[1::2])):
        assert np.mean(a == b) == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / len(a)))


def test_cache_blocking_changes_no_outcome(monkeypatch):
    circuit = QuantumCircuit(13)
    for seed in range(4):
        circuit.compose(random_case(seed, 13).circuit(), inplace=True)
        circuit.compose(cv4q.ising(13, 1), inplace=True)
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform(1e-3))
    k = with_insertions(pec, 1)
    plain = pec.simulate(k, "y", 32, seed=1)
    monkeypatch.setattr(passes, "_MIN_WIDTH", 12)
    schedule = engine.make_schedule(inner(pec).program, "Y" * 13, measure_early=True)
    assert np.count_nonzero(passes.in_passes(schedule).passes[:, steps.INNER]) > 2
    np.testing.assert_array_equal(pec.simulate(k, "y", 32, seed=1), plain)


@pytest.mark.parametrize(
    ("n_trot", "basis", "expected"),
    [
        (2, "y", [123, 114, 192, 193, 72, 177, 73, 240]),
        (9, "z", [175, 110, 79, 109, 111, 161, 77, 254]),
    ],
)
def test_a_seed_gives_the_outcomes_of_the_first_release(n_trot, basis, expected):
    """At two steps qubits are measured early, and at nine shots share their states."""
    pec = cv4q.PEC(cv4q.ising(8, n_trot, J=0.7), cv4q.Noise.uniform(2e-4))
    assert pec.simulate(with_insertions(pec, 1), basis, 2000, seed=5)[1, -8:].tolist() == expected


@pytest.fixture(scope="module")
def deep_circuit():
    circuit = cv4q.ising(3, 400, h=1.5, J=1.4)
    return cv4q.PEC(circuit, [{}, {}]), Statevector(circuit).probabilities()


def test_a_deep_circuit_neither_overflows_nor_drifts(way, deep_circuit):
    pec, expected = deep_circuit
    outcomes = pec.simulate(pec.qpd.sample(1), seed=1, **way)[0]
    assert fit(outcomes, expected) > P_MIN


def test_a_wide_shallow_chain_matches_its_light_cone():
    def chain(qubits):
        pec = cv4q.PEC(cv4q.ising(qubits, 3, J=0.6), cv4q.Noise.uniform())
        return pec.simulate(pec.qpd.sample(1), "y", 20_000, seed=qubits)[0]

    short = cv4q.ising(8, 3, J=0.6)
    short.rx(np.pi / 2, range(8))
    assert fit(chain(63) >> 60, Statevector(short).probabilities([5, 6, 7])) > P_MIN


def test_a_ghz_state_of_sixty_qubits():
    circuit = QuantumCircuit(60)
    circuit.h(0)
    circuit.cx(range(59), range(1, 60))
    pec = cv4q.PEC(circuit, cv4q.Noise.uniform())
    assert set(pec.simulate(pec.qpd.sample(1), "z", 100, seed=1)[0]) == {0, 2**60 - 1}
    assert not (np.bitwise_count(pec.simulate(pec.qpd.sample(1), "x", 100, seed=1)) % 2).any()


@pytest.mark.parametrize(
    ("qubits", "n_trot", "arguments", "message"),
    [
        (40, 30, {}, r"keeps 3\d qubits live at once, which would take [\d,]+ GiB"),
        (40, 1, {"engine": "aer"}, "16,384 GiB"),
        (100, 1, {"shots": 10**8}, "18.6 GiB for their outcomes"),
        (150, 30, {}, "keeps more than 24 qubits live"),
        (4, 1, {"shots": 10**12}, "GiB for their outcomes"),
        (4, 1, {"shots": 0}, "shots must be an integer of at least 1"),
        (4, 1, {"basis": "zz"}, "one such letter for each of the 4 qubits"),
        (4, 1, {"engine": "qulacs"}, "'native' or 'aer'"),
    ],
)
def test_refusals(qubits, n_trot, arguments, message):
    pec = cv4q.PEC(cv4q.ising(qubits, n_trot), cv4q.Noise.uniform(1e-5))
    with pytest.raises(ValueError, match=message):
        pec.simulate(pec.qpd.sample(2, seed=1), **arguments)


def test_progress_counts_every_shot(way, capsys):
    pec = cv4q.PEC(cv4q.ising(2, 1), cv4q.Noise.uniform(0.01))
    pec.simulate(pec.qpd.sample(2, seed=1), shots=50, engine=way["engine"], progress=True)
    assert "100/100" in capsys.readouterr().err


@cache
def merging_circuit(angle):
    circuit, rng = QuantumCircuit(2), np.random.default_rng(1)
    for _ in range(500):
        circuit.rx(rng.uniform(0, 3), [0, 1])
        circuit.rz(angle, [0, 1])
        circuit.cz(0, 1)
        circuit.rz(angle, [0, 1])
    return cv4q.PEC(circuit, cv4q.Noise.uniform(0)), Statevector(circuit).probabilities()


@pytest.mark.parametrize("way", ["early", "late"], indirect=True)
@pytest.mark.parametrize("angle", [0.3, 1.3, np.pi / 2 - 1e-4])
def test_thousands_of_merged_rotations_keep_the_state_in_range(angle, way):
    """In the native engine two rotations about one axis share a turn, whose tangent exceeds either's."""
    pec, expected = merging_circuit(angle)
    outcomes = pec.simulate(np.zeros((1, pec.qpd.num_sites)), seed=1, **way)[0]
    assert fit(outcomes, expected) > P_MIN
