"""Partial cancellation and its bias bounds, against enumeration and density matrices."""

import json
from collections import Counter

import numpy as np
import pytest
from qiskit.circuit.library import CXGate, UGate

import cv4q
from cv4q.public import inner
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.statistics.methods import METHODS
from support import all_rows, all_samples
from support.random_cases import Case, random_case

OBSERVABLE = {"Z0": 1.0, "Z1 Z2": -0.6, "I": 0.5}
VALUES = sum(
    c * (-1.0) ** np.bitwise_count(np.arange(8) & mask) for mask, c in {1: 1, 6: -0.6, 0: 0.5}.items()
)


def small_case(rates=(0.3, 0.2)):
    """Return a case whose two layers are of one type."""
    singles = [(UGate(0.5 + 0.2 * qubit, 0.4, 0.7), [qubit]) for qubit in range(3)]
    noise = dict(zip(("XII", "IYX"), rates, strict=True))
    return Case(3, [(singles, 0), (singles, 0), (singles, None)], [[(CXGate(), [0, 1])]], [noise])


@pytest.mark.parametrize("terms", [1, 3, 8, 64])
@pytest.mark.parametrize("seed", range(4))
def test_the_models_mean_is_exact_at_any_budget(seed, terms):
    case = random_case(seed, qubits=3, depth=3, rate=0.3)
    noise = [dict(list(layer.items())[:3]) for layer in case.noise]
    noisy_circuit = inner(
        cv4q.PEC(case.circuit(), noise, np.random.default_rng(seed).choice([0, 0.3, 0.8, 1], 9))
    )
    k, chances = all_rows(noisy_circuit.qpd)
    for part in noisy_circuit.cone_sum(pauli_sum({"Z0": 1, "X1 Z2": -0.5, "Y2": 0.3}, 3), terms).parts:
        found = part.evaluate(Insertions(k))
        weights = found.products[0, part.patch.groups]
        assert (weights * found.model) @ chances == pytest.approx(part.means, abs=1e-12)
        assert pytest.approx(part.control_means) == (found.products @ chances).T


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize("method", [*METHODS, "whole surrogate"])
def test_every_method_is_unbiased_for_the_partly_mitigated_value(method):
    """The mean is over all samples of four instances. Exact probabilities stand in for counts."""
    case, scales = small_case(), np.array([0.6, 0, 0, 1])
    pec = cv4q.PEC(case.circuit(), case.noise, scales)
    rows, chances = all_rows(pec.qpd)
    counts = [{f"{i:03b}": p for i, p in enumerate(case.probabilities(row, "z"))} for row in rows]
    chosen = pec.surrogate(OBSERVABLE, 2) if method == "whole surrogate" else method
    samples = Counter()
    for drawn, p in all_samples(chances, 4):
        # Only auto, which splits the instances into parts, depends on their order.
        samples[tuple(drawn if method == "auto" else sorted(drawn))] += p
    mean = sum(
        p * pec.estimate(rows[list(drawn)], {"z": [counts[i] for i in drawn]}, OBSERVABLE, chosen, 2).value
        for drawn, p in samples.items()
    )
    partly, noiseless = (case.under(case.rates * left, "z") @ VALUES for left in (1 - scales, 0))
    assert mean == pytest.approx(partly, abs=1e-9) and abs(partly - noiseless) > 0.02


@pytest.mark.parametrize("method", ["lightcone", "surrogate"])
def test_the_error_bar_covers_the_partly_mitigated_value(method):
    """300 replicates give a coverage an sd of 0.013."""
    case, scales = small_case((0.15, 0.1)), np.array([0.5, 0.8, 0, 1])
    pec = cv4q.PEC(case.circuit(), case.noise, scales)
    k = pec.qpd.sample(300 * 250, seed=1)
    outcomes, target = pec.simulate(k, "z", 16, seed=2), case.under(case.rates * (1 - scales), "z") @ VALUES
    rows = np.split(np.arange(len(k)), 300)
    found = [
        pec.estimate(k[replicate], {"z": outcomes[replicate]}, OBSERVABLE, method, 2) for replicate in rows
    ]
    assert np.mean([abs(r.value - target) < 1.96 * r.stderr for r in found]) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize("seed", range(5))
def test_the_cones_own_bound_holds(seed):
    case = random_case(seed, qubits=3, depth=3, rate=0.05)
    scales = np.random.default_rng(seed).random(len(case.rates))
    bound = inner(cv4q.PEC(case.circuit(), case.noise, scales)).bias_bound(pauli_sum(OBSERVABLE, 3))
    bias = (case.under(case.rates * (1 - scales), "z") - case.under(case.rates * 0, "z")) @ VALUES
    assert abs(bias) <= bound <= 2 * 1.6 * case.rates @ (1 - scales)


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize("method", ["basic", "cv2", "surrogate"])
def test_a_bound_travels_with_its_observable_and_stays_out_of_the_error_bar(method):
    case, scales = small_case(), cv4q.Scales(0.5, {"Z0": 0.01, "IZZ": 0.02})
    bounded, plain, full = (cv4q.PEC(case.circuit(), case.noise, given) for given in (scales, 0.5, None))
    k = plain.qpd.sample(100, seed=1)
    arguments = k, {"z": plain.simulate(k, "z", 8, seed=2)}, [OBSERVABLE, {"Z0": -3}, "Z2"], method
    result, without = bounded.estimate(*arguments), plain.estimate(*arguments)
    # Z2 has no bound of its own. Two errors reach it, and either might negate it.
    assert result.bias_bound == pytest.approx([0.022, 0.03, 2 - 2 * ((1 + np.exp(-0.2)) / 2) ** 2])
    assert result.variance.tolist() == without.variance.tolist()
    assert "(bias bound 0.022" in str(result).splitlines()[0]
    assert full.estimate(full.qpd.sample(100, seed=1), *arguments[1:]).bias_bound.tolist() == [0, 0, 0]
    plan = cv4q.plan(bounded, OBSERVABLE, 0.02, method=method, checks=False)
    assert plan.bias_bound == pytest.approx(0.022) and "scales leave may move" in str(plan)


def test_stored_scales_come_back_and_serve_only_their_circuit(tmp_path):
    case = small_case()
    scales = cv4q.Scales(
        [1, 0, 1 / 3, 1], {"Z0": 0.01}, inner(cv4q.PEC(case.circuit(), case.noise)).fingerprint
    )
    cv4q.write_scales(scales, tmp_path / "scales.json")
    again = cv4q.read_scales(tmp_path / "scales.json")
    assert again.to_dict() == scales.to_dict()
    assert cv4q.PEC(case.circuit(), case.noise, again).qpd.gamma == pytest.approx(np.exp(2 * 0.6))
    other = case.circuit()
    other.rx(0.1, 0)
    for circuit, noise in (other, case.noise), (case.circuit(), small_case((0.3, 0.21)).noise):
        with pytest.raises(ValueError, match="made for another circuit or other noise"):
            cv4q.PEC(circuit, noise, again)


@pytest.mark.parametrize(
    ("scales", "message"),
    [
        ([1, 0], "2 scales, but 4 sites"),
        ([1, 0, 1.5, 0], r"scales\[2\] is 1.5"),
        (np.nan, "scales is nan"),
        ([[1, 0], [1, 0]], r"not an array of shape \(2, 2\)"),
        ({"m0": [1, 0]}, "not this dict"),
    ],
)
def test_refused_scales(scales, message):
    with pytest.raises(ValueError, match=message):
        cv4q.PEC(small_case().circuit(), small_case().noise, scales)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("scale\n1\n0\n", "line 1, column 1: this is not valid JSON"),
        ('{"values": [1], "values": [0]}', "'values' appears twice"),
        ({"values": [1], "bound": {}}, "the key 'bound' is none of"),
        ({"bounds": {}}, "it has no values"),
        ({"values": ["0,5"]}, "scales must be one number"),
        ({"values": [1], "bounds": {"Z0": "0.1"}}, "bias bound of Z0 is '0.1'"),
        ({"values": [1], "bounds": {"Z0": -1}}, "bias bound of Z0 is -1"),
        ({"values": [1], "bounds": {"Z0": 1, "ZI": 0}}, "two bias bounds for Z0"),
        ({"values": [1], "fingerprint": 12}, "fingerprint must be text"),
    ],
)
def test_refused_files(tmp_path, content, message):
    (tmp_path / "scales.json").write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(ValueError, match=f"scales.json.*{message}"):
        cv4q.read_scales(tmp_path / "scales.json")
