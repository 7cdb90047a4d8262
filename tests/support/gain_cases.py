"""Circuits for batches with noise gains, their exact values, and simulated devices that misbehave."""

from dataclasses import replace
from functools import cache

import numpy as np
from qiskit.quantum_info import Pauli, Statevector

import cv4q
from cv4q.batch.items import ItemRole
from cv4q.batch.rehearsal import rehearse
from cv4q.public import inner
from cv4q.quantum.engines.device import SimulatedDevice
from cv4q.quantum.shots.bits import unpack
from cv4q.quantum.shots.measurements import Shots
from support.random_cases import ising_case


def uneven_noise(qubits, scale=1.0, seed=0):
    """For two types of layer, X, Y and Z on each qubit at rates that differ, by dense labels from qubit 0."""
    rng = np.random.default_rng(seed)
    labels = ["I" * q + letter + "I" * (qubits - q - 1) for q in range(qubits) for letter in "XYZ"]
    return [{label: scale * rng.uniform(0.001, 0.005) for label in labels} for _ in range(2)]


def chain(qubits=4, steps=3, scale=1.0):
    """An Ising chain. At the scale 1, three steps leave about three quarters of a Z."""
    return ising_case(qubits, steps, uneven_noise(qubits, scale), 0.6)


def pec_of(case):
    return cv4q.PEC(case.circuit(), case.noise)


def exact(circuit, labels):
    """Qiskit's values without noise, for labels such as "X0 Z2"."""
    state, values = Statevector(circuit), []
    for factors in map(str.split, labels):
        letters, qubits = [factor[0] for factor in factors], [int(factor[1:]) for factor in factors]
        values.append(state.expectation_value(Pauli("".join(reversed(letters))), qubits).real)
    return np.array(values)


def z_values(scales):
    """Aer's value of each Z of the default `chain` at these scales of its noise, [qubit, scale]."""
    return np.transpose([_z_values_at(scale) for scale in scales])


@cache
def _z_values_at(scale):
    case = chain(scale=scale)
    signs = 1 - 2 * (np.arange(2**case.qubits) >> np.c_[: case.qubits] & 1)
    return signs @ case.under(case.rates, "z")


def each_z(qubits):
    return [f"Z{qubit}" for qubit in range(qubits)]


def assert_right(estimate, truth, widest):
    """Every value is within 3.5 error bars of the truth, and no error bar is wider than `widest`."""
    assert np.all(np.abs(estimate.value - truth) <= 3.5 * estimate.stderr), (estimate, truth)
    assert np.all(estimate.stderr < widest), estimate


def rehearsal_as(batch, pec, seed):
    """The batch's shots from a device that runs the instances with the angles of another `PEC`."""
    device = SimulatedDevice(inner(pec), inner(pec).channels)
    return rehearse(inner(batch), device, np.random.default_rng(seed))


def rehearsed_results(batch, rehearsal):
    """What a sampler would have read in the rehearsal of a batch with one basis, [job][PUB]."""
    data, measurements = inner(batch), rehearsal._measurements
    (letters,) = data.bases
    instances, calibration = _bits(measurements.by_basis[letters]), _bits(measurements.calibration)
    checks = iter(_bits(measurements.checks[letters].shots) if data.checks else ())
    results = [[] for _ in batch.jobs]
    for item in data.items:
        others = iter((calibration if item.role == ItemRole.CALIBRATION else instances)[item.rows])
        bits = np.array([next(checks if is_check else others) for is_check in item.is_check])
        results[item.job].append(bits[..., batch.qubits] ^ unpack(item.flips, len(batch.qubits))[:, None])
    return results


def _bits(shots):
    """Booleans [run, shot, qubit]."""
    if shots.outcomes.ndim == 3:
        return shots.outcomes
    return shots.outcomes[..., None] >> np.arange(len(shots.qubits)) & 1 == 1


def with_flipped_instances(rehearsal, chance, seed):
    """Each bit of the instances' shots is inverted with this chance. The checks do not show it."""
    rng, measurements, by_basis = np.random.default_rng(seed), rehearsal._measurements, {}
    for letters, shots in measurements.by_basis.items():
        bits = _bits(shots)
        by_basis[letters] = Shots.of(bits ^ (rng.random(bits.shape) < chance), shots.qubits)
    return replace(rehearsal, _measurements=replace(measurements, by_basis=by_basis))
