"""A term whose results depend on insertions outside its cone gets a value that assumes no cone."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

import cv4q

pytestmark = pytest.mark.filterwarnings("ignore:.*contradict the surrogate")


def leaking(pairs, rate):
    """Return a PEC of separate pairs, its k, and bits in which qubit 2's flips also reach qubit 0.

    Only an insertion on qubit 2 cancels them, so the whole weight gives Z0 its noiseless value, cos 0.5.
    """
    circuit = QuantumCircuit(2 * pairs)
    circuit.ry(0.5, [0, 1])
    circuit.cz(range(0, 2 * pairs, 2), range(1, 2 * pairs, 2))
    pec = cv4q.PEC(circuit, [{"X0": 0.05, "X1": 0.05} | {f"X{q}": rate for q in range(2, 2 * pairs)}])
    k = pec.qpd.sample(3000, seed=1)
    bits = pec.simulate(k, "z", 32, seed=2)[..., None] >> np.arange(2 * pairs) & 1 == 1
    bits[..., 0] ^= bits[..., 2]
    return pec, k, bits


@pytest.mark.parametrize("method", ["lightcone", "surrogate"])
def test_a_leaking_term_takes_the_whole_weight(method):
    """Under its cone's weight it would be 0.59, which is many error bars off."""
    pec, k, bits = leaking(2, 0.1)
    with pytest.warns(cv4q.ReliabilityWarning, match="in the term Z0. So those results were given the whole"):
        found = pec.estimate(k, {"z": bits}, {"Z0": 1, "Z1": 1}, method)
    for term in found.terms:
        assert abs(term.value - np.cos(0.5)) < 3.5 * term.stderr < 0.12
    assert [term.gamma for term in found.terms] == pytest.approx([pec.qpd.gamma, np.exp(0.1)])
    # The device without PEC damps Z0 by the flips of the qubits 0 and 2.
    assert found.terms[0].raw == pytest.approx(np.cos(0.5) * np.exp(-0.3), abs=4 * found.terms[0].raw_stderr)


def test_so_does_the_surrogate_of_estimate():
    pec, k, bits = leaking(2, 0.1)
    with pytest.warns(cv4q.ReliabilityWarning, match="outside its light cone"):
        found = cv4q.estimate(pec.qpd, k, cv4q.expectation_values(bits, "Z0"), pec.surrogate("Z0"))
    assert abs(found.value - np.cos(0.5)) < 3.5 * found.stderr < 0.12


def test_it_is_lost_if_the_whole_weight_is_useless():
    pec, k, bits = leaking(12, 0.15)
    with pytest.warns(cv4q.ReliabilityWarning, match="in the term Z0.*count as not measured"):
        lost, good = pec.estimate(k, {"z": bits}, {"Z0": 1, "Z1": 1}).terms
    assert (lost.value, lost.stderr) == pytest.approx((0, 0.58), abs=0.01)
    assert abs(good.value - np.cos(0.5)) < 3.5 * good.stderr < 0.02
