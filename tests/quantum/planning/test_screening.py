"""A quick plan goes by the observables that the noise damps most."""

import cv4q
from cv4q.public import inner
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.planning.screening import deciding_observables

QUBITS, NOISY_QUBITS = 40, (7, 29)


def noisy_chain():
    rates = {f"X{qubit}": 0.03 if qubit in NOISY_QUBITS else 0.001 for qubit in range(QUBITS)}
    return cv4q.ising(QUBITS, 2, h=0.3), cv4q.Noise([rates, rates])


def test_the_worst_of_many_observables_are_kept_and_a_few_are_all_kept():
    noisy_circuit = inner(cv4q.PEC(*noisy_chain()))
    sums = [pauli_sum({f"Z{qubit}": 5 if qubit == 18 else 1}, QUBITS) for qubit in range(QUBITS)]
    kept = deciding_observables(noisy_circuit, sums, None, seed=1)
    assert len(kept) == 8 and {*NOISY_QUBITS, 18} <= set(kept)
    constant = pauli_sum({"I": 1}, QUBITS)
    assert deciding_observables(noisy_circuit, [constant, *sums[:20]], None, seed=1) == list(range(1, 21))


def test_the_estimators_price_is_near_that_of_a_plan_for_all_observables():
    circuit, noise = noisy_chain()
    labels = ["I" * (QUBITS - 1 - qubit) + "Z" + "I" * qubit for qubit in range(QUBITS)]
    estimator = cv4q.Estimator(cv4q.Simulator(noise), noise, method="extrapolate", seed=1)
    (quick,) = estimator.plan([(circuit, labels)], precision=0.02).points
    each_z = [f"Z{qubit}" for qubit in range(QUBITS)]
    whole = cv4q.plan(cv4q.PEC(circuit, noise), each_z, 0.02, readout=0.01, gains=(1, 2))
    assert 1 / 3 < quick.seconds / whole.seconds < 3  # each tries one random device
