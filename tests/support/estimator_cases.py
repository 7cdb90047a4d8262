"""Devices and programs for `cv4q.Estimator`."""

import time

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.circuit.library import real_amplitudes
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.primitives import SamplerV2
from scipy.optimize import minimize

import cv4q
from support.batch_cases import noisy_device

ISING = SparsePauliOp(["ZZI", "IZZ", "XII", "IXI", "IIX"], [-1, -1, -0.6, -0.6, -0.6])
NOISE = cv4q.Noise.uniform()


def rotation(pair=(0, 1)):
    circuit = QuantumCircuit(3)
    circuit.ry(Parameter("theta"), 0)
    circuit.x(2)
    circuit.cx(*pair)
    return circuit


def sweep(values=(0.4, 1.3, 2.0)):
    return [(rotation(), "IIZ", np.reshape(values, (-1, 1)), 0.1)]


def quick(sampler, noise=NOISE, **options):
    return cv4q.Estimator(sampler, noise, **{"checks": False} | options)


def is_right(result, values=(0.4, 1.3, 2.0)):
    return np.all(np.abs(result[0].data.evs - np.cos(values)) < 4 * result[0].data.stds)


def for_device(circuit):
    return transpile(circuit, basis_gates=["rz", "sx", "x", "cz"], optimization_level=1, seed_transpiler=1)


def noisy_sampler(circuit, seed):
    """The device of `noisy_device`."""
    options = {"noise_model": noisy_device(circuit, [])[0].options.noise_model, "method": "density_matrix"}
    return SamplerV2(seed=seed, options={"backend_options": options | {"max_parallel_threads": 1}})


def learner(circuit, share=1):
    """A function from boxes to their noise on that device."""
    return lambda boxes: noisy_device(circuit, boxes, share)[1]


def mitigating(circuit, seed, **options):
    """With a model that has only 70% of the device's noise."""
    sampler = noisy_sampler(circuit, seed)
    return cv4q.Estimator(sampler, learner(circuit, 0.7), seed=seed, readout=(0.02, 0.07), **options)


def vqe_ansatz():
    return for_device(real_amplitudes(3, reps=1, entanglement="linear"))


def vqe(estimator, ansatz, calls, precision):
    """By Qiskit's interface alone. Returns the angles, their energy measured anew, and each call's time."""
    seconds = []

    def energy(angles):
        start = time.perf_counter()
        value = estimator.run([(ansatz, ISING, angles)], precision=precision).result()[0].data.evs
        seconds.append(time.perf_counter() - start)
        return float(value)

    start = np.full(ansatz.num_parameters, 0.6)
    found = minimize(energy, start, method="COBYLA", options={"maxiter": calls, "rhobeg": 0.5})
    return found.x, energy(found.x), seconds
