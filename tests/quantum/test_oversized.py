"""Oversized arguments are refused before they take memory."""

import subprocess
import sys

import numpy as np
import pytest
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import SparseObservable

import cv4q

PEC = cv4q.PEC(cv4q.ising(30, 1), cv4q.Noise.uniform(0, 0.001))
K = PEC.qpd.sample(4, seed=1)
NARROW = "I" * 14 + "0" * 16


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cv4q.ising(10**7, 2), "qubits is too large; the limit is 10,000"),
        (lambda: cv4q.ising(1000, 10**4), "allows 1,250 steps"),
        (lambda: PEC.qpd.sample(10**400), "instances is too large"),
        (lambda: PEC.simulate(K, shots=10**400), "shots is too large"),
        (lambda: PEC.simulate(K, threads=10**7), "the limit is 1,024"),
        (lambda: cv4q.plan(PEC, "Z0", 10**400), "precision"),
        (lambda: PEC.bases(SparseObservable("01+-rl" * 5)), "1,073,741,824 Paulis .* limit is 262,144"),
        (lambda: PEC.bases(ObservablesArray(["Z" * 30, "1" * 30])), "limit is 262,144"),
        (lambda: PEC.bases(SparseObservable.from_list([(NARROW, 1)] * 5)), "327,680 Paulis"),
        (lambda: PEC.bases([SparseObservable(NARROW)] * 17), "limit is 1,048,576"),
        (lambda: cv4q.expectation_values([{"0" * 999: 1}], SparseObservable("0" * 999)), r"2\^999 Paulis"),
        (
            lambda: cv4q.expectation_values([{"0" * 999: 1}], SparseObservable("0" * 15 + "Z" * 984)),
            "letters",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_moderately_wide_projector_counts_its_shots():
    counts = {"0" * 11 + "1": 3, "0" * 12: 4, "1" * 12: 1}
    observables = [SparseObservable("0" * 11 + "1"), SparseObservable("Z" * 12), SparseObservable.zero(12)]
    np.testing.assert_allclose(cv4q.expectation_values([counts], observables), [[3 / 8, 2 / 8, 0]])


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on the address space")
def test_an_array_that_the_process_cannot_have():
    code = """
import resource, cv4q, pytest
pec = cv4q.PEC(cv4q.ising(30, 1), cv4q.Noise.uniform(0, 0.001))
k = pec.qpd.sample(40, seed=1)
resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30,) * 2)
for call in (
    lambda: pec.qpd.sample(2**33 // pec.qpd.num_sites),
    lambda: pec.simulate(k, shots=5 * 10**7),
    lambda: pec.simulate_calibration(0.01, 10**4, 2 * 10**4),
):
    with pytest.raises(ValueError, match="GiB, which is past the limit"):
        call()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
