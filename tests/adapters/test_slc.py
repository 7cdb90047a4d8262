"""The scales and bounds from qiskit-addon-slc, against the add-on's own route and density matrices."""

import importlib
import sys

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, Pauli, PauliLindbladMap

import cv4q
from support.random_cases import random_case

addon = pytest.importorskip("qiskit_addon_slc.bounds")
from samplomatic import InjectNoise  # noqa: E402

from cv4q.adapters.slc import ShadedCones  # noqa: E402


def value(case, rates, label, after=False):
    """Return a Pauli's exact value from Aer, given a rate for each site."""
    signs = np.prod([1 - 2 * (np.arange(8) >> q & 1) for q, a in enumerate(label) if a != "I"], axis=0)
    return case.under(rates, label.replace("I", "Z").lower(), after=after) @ signs


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("seed", range(3))
def test_the_bounds_hold_for_each_term_and_for_the_sum(seed, when):
    case, observable = random_case(seed, qubits=3, depth=3, rate=0.03), {"Z0": 1, "X1 Y2": -0.5}
    circuit, noise = case.circuit(), cv4q.Noise(case.noise, when)
    cones, rates = ShadedCones(cv4q.PEC(circuit, noise), observable), case.rates
    for bias in (0, 0.02, 0.1, 10):
        scales = cones.scales(bias)
        assert scales.bounds["Z0"] + 0.5 * scales.bounds["X1 Y2"] <= bias + 1e-12
        for dense, sparse in ("ZII", "Z0"), ("IXY", "X1 Y2"):
            left, none = (
                value(case, r, dense, when == "after") for r in (rates * (1 - scales.values), 0 * rates)
            )
            assert abs(left - none) <= scales.bounds[sparse] + 1e-9
    assert not scales.values.any()


@pytest.mark.parametrize("when", ["before", "after"])
@pytest.mark.parametrize("site", range(4))
def test_one_errors_bound_is_reached_in_a_clifford_circuit(site, when):
    """An error either negates this stabilizer or does nothing, so a misplaced one would show."""
    circuit = QuantumCircuit(3)
    circuit.ry(np.pi / 2, 2)
    circuit.ecr(2, 0)
    circuit.rx(-np.pi / 2, 0)
    circuit.barrier()
    circuit.rzz(np.pi / 2, 0, 1)
    noise = [{"X0": 0.0, "Z2": 0.0}, {"Y0": 0.0, "X2 Z1": 0.0}]
    noise[site // 2][list(noise[site // 2])[site % 2]] = 0.1
    pec = cv4q.PEC(circuit, cv4q.Noise(noise, when))
    for stabilizer in Clifford(circuit).to_labels(mode="S"):
        label = stabilizer[:0:-1]
        (bound,) = ShadedCones(pec, label).scales(2).bounds.values()
        basis, k = label.replace("I", "Z"), np.eye(4, dtype=int)[[site]]
        hit = cv4q.expectation_values(pec.simulate(k, basis, 1, noise=cv4q.Noise([{}, {}])), label, basis)
        assert bound == pytest.approx((1 - np.exp(-0.2)) * (hit[0] != int(stabilizer[0] + "1")))


def test_it_equals_the_addons_own_route():
    """With the noise in the boxes that hold the gates, and every site inside the light cone."""
    rng, labels = np.random.default_rng(0), ["XI", "YI", "ZI", "IX", "IY", "IZ", "XY", "ZZ"]
    channel = PauliLindbladMap.from_list(list(zip(labels, rng.uniform(0, 0.01, 8), strict=True)))
    plain, boxed = QuantumCircuit(2), QuantumCircuit(2)
    for layer in range(5):
        for circuit in (plain, boxed):
            circuit.rx(0.3, 0), circuit.ry(0.2 * layer + 0.1, 1), circuit.rz(0.4, 0)
        plain.cz(0, 1)
        with boxed.box([InjectNoise("noise", f"m{layer}", site="after")]):
            boxed.cz(0, 1)
    for circuit in (plain, boxed):
        circuit.rx(0.5, [0, 1]), circuit.rz(0.6, [0, 1]), circuit.ry(0.7, [0, 1])
    paulis, rates, measured = {"noise": channel.generators()}, {"noise": channel}, Pauli("XZ")
    forward = addon.compute_forward_bounds(boxed, paulis, measured)
    forward = addon.tighten_with_speed_limit(forward, boxed, paulis, measured)
    merged = addon.merge_bounds(boxed, forward, addon.compute_backward_bounds(boxed, paulis), rates)
    noise = cv4q.Noise([channel], "after")
    cones = ShadedCones(cv4q.PEC(plain, noise), measured)
    for ours, theirs in (
        ({"bias": 0.05}, {"bias_tolerance": 0.05}),
        ({"gamma": 1.2}, {"sampling_cost_budget": 1.44}),
    ):
        chosen, cost, bias = addon.compute_local_scales(boxed, merged, rates, **theirs)
        scales = cones.scales(**ours)
        assert scales.values.tolist() == np.concatenate([chosen[f"m{n}"] for n in range(5)]).tolist()
        assert scales.bounds == {"Z0 X1": pytest.approx(bias)} and 0 < scales.values.sum() < 40
        assert cv4q.PEC(plain, noise, scales).qpd.gamma ** 2 == pytest.approx(cost)


def test_a_wide_circuit_and_terms_that_no_noise_reaches():
    circuit, noise = cv4q.ising(70, 1), [{"X68": 0.02, "X30": 0.1}, {}]
    pec = cv4q.PEC(circuit, noise)
    scales = ShadedCones(pec, {"Z68": 1, "Z3": 1, "I": 5}).scales(0)
    assert scales.values.tolist() == [1, 0, 1, 0] and scales.bounds == {"Z3": 0, "Z68": 0}
    assert not ShadedCones(pec, "Z3").scales(0).values.any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda pec: ShadedCones(pec.qpd, "Z0"), "must be a cv4q.PEC"),
        (lambda pec: ShadedCones(pec, "Z5"), "does not fit 2 qubits"),
        (lambda pec: ShadedCones(pec, "Z0", qubits=40), "limits it to 20"),
        (lambda pec: ShadedCones(pec, "Z0").scales(), "Give either"),
        (lambda pec: ShadedCones(pec, "Z0").scales(0.1, gamma=2), "Give either"),
        (lambda pec: ShadedCones(pec, "Z0").scales(-1), "bias must be from 0"),
        (lambda pec: ShadedCones(pec, "Z0").scales(gamma=0.5), "gamma must be from 1"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make(cv4q.PEC(cv4q.ising(2, 1), [{}]))


@pytest.mark.parametrize("absent", [["qiskit_addon_slc"], ["qiskit_addon_slc", "samplomatic"]])
def test_without_the_addon(absent, monkeypatch):
    monkeypatch.delitem(sys.modules, "cv4q.adapters.slc")
    for name in absent:
        monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ImportError, match=r"install cv4q\[slc\]"):
        importlib.import_module("cv4q.adapters.slc")
