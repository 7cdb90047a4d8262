"""Both engines' preparation errors against a mixture of initial states. Each χ² test must give p > 1e-4."""

from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from scipy.stats import chi2_contingency

import cv4q
from cv4q.public import inner
from cv4q.quantum.engines.device import SimulatedDevice
from support.random_cases import fit, random_case

CHANCES = np.array([0.3, 0.0, 0.1])


def shots(pec, letters, engine, chances, count, k=0):
    noisy_circuit = inner(pec)
    instance = np.zeros((1, pec.qpd.num_sites), int) + k
    device = SimulatedDevice(noisy_circuit, noisy_circuit.channels, preparation=chances, engine=engine)
    return device.simulator(letters).run(instance, count, 1, 1)[0]


@pytest.mark.parametrize("engine", ["native", "aer"])
def test_a_qubit_starts_flipped(engine):
    circuit, mixture = random_case(2, 3).circuit(), np.zeros(8)
    for flips in product((0, 1), repeat=3):
        start = Statevector.from_int(flips[0] + 2 * flips[1] + 4 * flips[2], 8)
        mixture += np.where(flips, CHANCES, 1 - CHANCES).prod() * start.evolve(circuit).probabilities()
    outcomes = shots(cv4q.PEC(circuit, cv4q.Noise.uniform()), "ZZZ", engine, CHANCES, 5000)
    assert fit(outcomes, mixture) > 1e-4
    assert fit(outcomes, Statevector(circuit).probabilities()) < 1e-8


def test_the_engines_agree_with_noise_and_insertions():
    case = random_case(3, 3)
    pec = cv4q.PEC(case.circuit(), case.noise)
    k = np.arange(pec.qpd.num_sites) % 5 == 0
    native, aer, perfect = (
        np.bincount(shots(pec, "XZY", engine, chances, 20_000, k), minlength=8)
        for engine, chances in (("native", CHANCES), ("aer", CHANCES), ("aer", None))
    )
    assert chi2_contingency([native, aer]).pvalue > 1e-4
    assert chi2_contingency([native, perfect]).pvalue < 1e-8


@pytest.mark.parametrize("engine", ["native", "aer"])
def test_an_idle_qubit_of_a_wide_circuit_starts_flipped_too(engine):
    circuit = QuantumCircuit(70)
    circuit.cx(3, 4)
    pec = cv4q.PEC(circuit, [{"Z3": 0.01}])
    bits = shots(pec, "IIIZZ" + "I" * 64 + "Z", engine, np.full(70, 0.2), 4000)
    expected = np.zeros(70)
    expected[[3, 4, 69]] = 0.2, 2 * 0.2 * 0.8, 0.2
    np.testing.assert_allclose(bits.mean(axis=0), expected, atol=0.03)  # 4 standard errors
