"""Times the native engine and other simulators on the same work, for the parts `engines` and `rivals`.

A peer is given as a function of (pec, row of k, basis, shots). It builds its circuit for that instance and
returns its settings, as a dict from a setting's name to a call that runs the shots and returns the outcomes.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.internals import circuit_width, letters_of_basis
from benchmarks.measuring import timed
from cv4q.public import inner
from cv4q.quantum.engines.aer import local_channels
from cv4q.quantum.instances import instance_circuits


class Workload(NamedTuple):
    simulations: list  # pairs of a PEC and a basis
    instances: int  # of each simulation
    shots: int


def time_native(workload):
    """Return the seconds that the native engine takes, scheduling included."""
    total = 0
    for pec, basis in workload.simulations:
        k = pec.qpd.sample(workload.instances, seed=1)
        seconds, _ = timed(partial(pec.simulate, k, basis, workload.shots, seed=2), repeats=3)
        total += seconds
    return total


def time_peer(peer, workload, repeats):
    """Return the seconds that a peer takes, and the setting that it is timed at.

    The setting is the fastest on the middle simulation. One instance of each simulation is timed, and stands
    for all. Building the peer's circuit is not counted. Its outcomes must agree with the native engine's.
    """
    fastest, total = _fastest_setting(peer, workload), 0
    for pec, basis in workload.simulations:
        k = pec.qpd.sample(1, seed=1)
        seconds, outcomes = timed(peer(pec, k[0], basis, workload.shots)[fastest], repeats)
        total += seconds * workload.instances
        theirs = np.bitwise_count(outcomes)
        ours = np.bitwise_count(pec.simulate(k, basis, workload.shots, seed=3)[0])
        if abs(theirs.mean() - ours.mean()) > 5 * np.sqrt((theirs.var() + ours.var()) / workload.shots):
            raise RuntimeError(f"{fastest} disagrees with the native engine.")
    return total, fastest


def _fastest_setting(peer, workload):
    pec, basis = workload.simulations[len(workload.simulations) // 2]
    # On wide circuits a few shots suffice to rank the settings.
    shots = workload.shots if circuit_width(pec) <= 10 else 4
    settings = peer(pec, pec.qpd.sample(1, seed=1)[0], basis, shots)
    return min(settings, key=lambda name: timed(settings[name])[0])


def noise_by_edges(pec):
    """Return each layer type's noise as Aer's errors, one for each edge."""
    return [local_channels(channel) for channel in inner(pec).channels]


def instance_circuit(pec, row, basis, noise):
    """Return one instance as a Qiskit circuit. `noise` has Aer's instructions for each layer type."""
    noisy_circuit, letters = inner(pec), letters_of_basis(pec, basis)
    return next(instance_circuits(noisy_circuit.circuit, noisy_circuit.channels, [row], letters, noise))


def error_paulis(instruction):
    """Return the Paulis of one of Aer's errors, as labels in Qiskit's order, and their probabilities."""
    error, labels = instruction.operation._quantum_error, []
    for circuit in error.circuits:
        (gate,) = circuit.data
        labels.append(gate.params[0] if gate.name == "pauli" else gate.name.upper()[0])
    return labels, error.probabilities
