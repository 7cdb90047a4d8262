"""A model's paths under other noise, and the sum of their squares: against Aer and against listed paths."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli

from cv4q.public import inner
from cv4q.quantum.cones import LightCones
from cv4q.quantum.extrapolation.curves import PauliModels
from support.gain_cases import chain, pec_of
from support.random_cases import random_case


def model_of(case, qubit, budget, device_rates=None):
    noisy_circuit = inner(pec_of(case))
    cones = LightCones(noisy_circuit.program, noisy_circuit.sites)
    rates = case.rates if device_rates is None else device_rates
    return PauliModels(cones, rates, ((qubit, "Z"),), budget).model(budget)


def circuit_paths(case, qubit):
    """Each Pauli path of a Z as its value and its damping, by Qiskit's algebra and without merging any."""
    paths = [(Pauli("I" * (case.qubits - qubit - 1) + "Z" + "I" * qubit), 1.0, 0.0)]
    for singles, layer in reversed(case.steps):
        gates = QuantumCircuit(case.qubits)
        for gate, qubits in case.layers[layer]:
            gates.append(gate, qubits)
        noise = [(Pauli(label[::-1]), rate) for label, rate in case.noise[layer].items()]
        paths = [(pauli.evolve(gates), value, damping) for pauli, value, damping in paths]
        paths = [(p, v, d + 2 * sum(r for error, r in noise if p.anticommutes(error))) for p, v, d in paths]
        for gate, (target,) in singles:
            axis = Pauli("I" * (case.qubits - target - 1) + gate.name[1].upper() + "I" * target)
            cos, sin, turned = np.cos(gate.params[0]), np.sin(gate.params[0]), []
            for pauli, value, damping in paths:
                if pauli.commutes(axis):
                    turned.append((pauli, value, damping))
                else:
                    turned += [(pauli, cos * value, damping), (1j * axis.dot(pauli), sin * value, damping)]
            paths = turned
    return np.transpose([(value * (1 - p.phase), damping) for p, value, damping in paths if not p.x.any()])


def kept_paths(model):
    """The twin of `sum_paths`: each path through the mixes, as its value and what noise leaves of it."""
    paths = [(0, model.coefficients[0], 1.0)]
    mixes = zip(model.mixes, model.noiseless.mixes, model.dampings.mixes, strict=True)
    for (first, second, rotation), noiseless, noisy in mixes:
        cos, sin, turned = np.cos(model.cone.angles[rotation]), np.sin(model.cone.angles[rotation]), []
        for slot, value, share in paths:
            if slot not in (first, second):
                turned.append((slot, value, share))
            elif cosines := noiseless[side := int(slot == second)]:  # 0 if the slot's Pauli was dropped
                left = share * noisy[side] / cosines
                turned.append((slot, cos * cosines * value, left))
                turned.append((first + second - slot, sin * cosines * value, left))
        paths = turned
    cosines, noisy = (
        dict(zip(model.ends.tolist(), d.ends, strict=True)) for d in (model.noiseless, model.dampings)
    )
    paths = [path for path in paths if path[0] in cosines]
    return np.transpose(
        [(v * cosines[slot], share * noisy[slot] / cosines[slot]) for slot, v, share in paths]
    )


def test_a_complete_model_has_the_values_and_squares_of_the_circuits_paths():
    case = chain(3, 3, scale=5)
    values, dampings = circuit_paths(case, 1)
    model = model_of(case, 1, 64)
    assert model.is_complete and len(values) > 3
    for gain in (0, 1, 2.5):
        at_gain = model.at_level(0, gain)
        assert at_gain.mean().item() == pytest.approx(values @ np.exp(-gain * dampings), abs=1e-12)
        assert at_gain.squares() == pytest.approx(values**2 @ np.exp(-gain * dampings), abs=1e-12)


@pytest.mark.parametrize("budget", [3, 6, 12])
def test_a_truncated_model_has_the_squares_of_the_paths_that_it_kept(budget):
    model = model_of(chain(4, 3, scale=5), 1, budget)
    values, shares = kept_paths(model)
    assert not model.is_complete
    for gain in (0, 1, 2.5):
        assert model.at_level(0, gain).squares() == pytest.approx(values**2 @ shares**gain, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_any_level_of_the_devices_and_the_models_noise_is_aers(seed):
    case = random_case(seed, qubits=3)
    device_rates = np.random.default_rng(seed).uniform(0, 0.1, len(case.rates))
    model = model_of(case, 0, 64, device_rates)
    for of_device, of_model in [(0, 0), (1, 0), (0.5, 0), (0, 1), (1, 4)]:
        chances = case.under(of_device * device_rates + of_model * case.rates, "z")
        expected = chances @ (-1) ** np.arange(8)
        assert model.at_level(of_device, of_model).mean().item() == pytest.approx(expected, abs=1e-9)


def test_a_fitted_devices_negative_rates_count():
    case = chain(3, 2, scale=5)
    model = model_of(case, 1, 64, -case.rates)
    assert model.at_level(1, 3).mean() == pytest.approx(model.at_level(0, 2).mean(), abs=1e-12)


def test_the_choice_of_paths_does_not_depend_on_the_noise():
    quiet, loud = (model_of(chain(4, 3, scale), 1, 6) for scale in (1, 30))
    np.testing.assert_array_equal(quiet.mixes, loud.mixes)
    assert quiet.at_level(0, 30).mean() == pytest.approx(loud.at_level(0, 1).mean(), abs=1e-12)
