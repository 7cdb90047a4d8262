"""Exact simulation of many instances at once, and the statistics of the gain benchmarks.

A state is its vector of Pauli expectation values, in Qiskit's order of the Pauli basis. Shots are drawn from
each instance's exact outcome distribution, which is what running its circuit on a simulator amounts to.
"""

import warnings

import numpy as np
from qiskit.quantum_info import PTM, Operator, Pauli, pauli_basis
from scipy import sparse

import cv4q

# Coverage is measured here, so warnings that guess at it add nothing.
warnings.simplefilter("ignore", cv4q.ReliabilityWarning)


def transfer_matrix(circuit):
    matrix = PTM(Operator(circuit)).data.real
    return sparse.csr_array(np.where(np.abs(matrix) > 1e-13, matrix, 0))


def zero_state(qubits, instances):
    """[Pauli, instance]"""
    return np.repeat(~pauli_basis(qubits).x.any(axis=1)[:, None], instances, axis=1).astype(float)


def position(label):
    """Where a Pauli in Qiskit's order stands in a state."""
    return list(pauli_basis(len(label))).index(Pauli(label))


def apply_drawn(matrices, terms, states):
    """Apply `matrices[term]` to each instance's state."""
    result = np.empty_like(states)
    for term, matrix in enumerate(matrices):
        result[:, terms == term] = matrix @ states[:, terms == term]
    return result


def shot_means(expectations, shots, rng):
    """The mean of `shots` results of ±1."""
    return 2 * rng.binomial(shots, np.clip((1 + expectations) / 2, 0, 1)) / shots - 1


def gain(theirs, ours, *, paired=True):
    """The ratio of mean squared errors and its standard error, from each run's squared error."""
    a, b = theirs / theirs.mean(), ours / ours.mean()
    spread = np.var(a - b) / len(a) if paired else np.var(a) / len(a) + np.var(b) / len(b)
    ratio = theirs.mean() / ours.mean()
    error = ratio * np.sqrt(spread)
    digits = int(np.clip(-np.floor(np.log10(max(error, 0.01 * ratio))), 0, 6))
    return f"{ratio:.{digits}f} ± {max(error, 10.0**-digits):.{digits}f}"


def squared_errors(estimates, exact):
    return (np.array([estimate.value for estimate in estimates]) - exact) ** 2


def coverage(squares, variances):
    """The share of runs whose 95% interval holds the exact value."""
    return f"{np.mean(squares < 1.96**2 * np.asarray(variances)):.2f}"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def header(*names):
    row(*names)
    row(*["---"] * len(names))
