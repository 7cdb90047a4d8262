"""What several parts need from cv4q and cannot get through its public names."""

from dataclasses import replace

import numpy as np

from cv4q.public import inner
from cv4q.quantum.engines.device import BasisSimulator
from cv4q.quantum.engines.native.engine import Engine
from cv4q.quantum.engines.native.exact import exact_values
from cv4q.quantum.engines.native.trajectories import group_equal
from cv4q.quantum.paulis.bases import basis_letters
from cv4q.quantum.paulis.observables import pauli_sum


def circuit_width(pec):
    return inner(pec).circuit.qubits


def letters_of_basis(pec, basis):
    """Return a capital letter for each qubit."""
    return basis_letters(basis, circuit_width(pec))


def exact_value(pec, observable):
    """Return the noiseless value of an observable. The circuit may be wide, if its light cones are not."""
    coefficients = pauli_sum(observable, None).coefficients
    return exact_values(inner(pec).program, list(coefficients)) @ list(coefficients.values())


def exact_z_values(pec, qubits):
    """Return the noiseless value of Z on each of these qubits."""
    return exact_values(inner(pec).program, [((qubit, "Z"),) for qubit in qubits])


def light_cones(pec, observable):
    """Return the observable's terms with their light cones, as the method `lightcone` sees them."""
    return inner(pec).cone_sum(pauli_sum(observable, None), None)


def native_simulator(pec, basis, noise_scale=1.0):
    """Return a simulator with so many times the model's noise.

    Its `run(k, shots, seed, threads)` schedules the circuit once, where `PEC.simulate` does so in each call.
    """
    channels = [
        replace(channel, rates=tuple(noise_scale * rate for rate in channel.rates))
        for channel in inner(pec).channels
    ]
    return BasisSimulator(inner(pec), channels, letters_of_basis(pec, basis), "native")


def native_engine(pec, basis, noise_shares=1.0):
    """Return the engine beneath that simulator, with these shares [site] of the model's noise."""
    sites = inner(pec).sites
    errors = replace(sites, rates=noise_shares * sites.rates)
    return Engine(inner(pec).program, sites, errors, letters_of_basis(pec, basis))


def count_distinct_trajectories(engine, k, shots):
    """Return how many shots of `k[instance, site]` differ in the signs that noise gives their rotations."""
    signs = engine._trajectories.draw(k, shots, slice(0, len(k) * shots), np.random.default_rng(0))
    _, group_starts = group_equal(signs[:, 2:])
    return len(group_starts) - 1
