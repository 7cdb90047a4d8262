"""Propagated noise absorption (qiskit-addon-pna), as a peer of the extrapolation in `deep_wide`.

It moves the inverse of the noise into the observable, which becomes a sum of many Paulis. That sum is then
measured on the plain noisy circuit. Here the peer knows the device's noise, has no readout errors, and spends
all its shots on one qubit. It also gets only the qubits of that one's light cone, since it loses part of each
error that it truncates, however far away.
"""

import contextlib
import io
from collections import Counter
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliList, SparsePauliOp
from qiskit_aer.noise import PauliLindbladError

import cv4q
from benchmarks.deep_circuits import as_noise

_FEWEST_SHOTS = 2  # in a basis, for its variance


def _as_operator(terms, qubits):
    """Return the sum of these pairs of a Pauli, as pairs (qubit, letter), and its coefficient."""
    listed = [("".join(p for _, p in pauli), [q for q, _ in pauli], value) for pauli, value in terms]
    return SparsePauliOp.from_sparse_list(listed, qubits)


def _with_noise(circuit, channels):
    """Return a circuit whose layers end with barriers, with the channels in turn before those layers."""
    errors = []
    for channel in channels:
        generators = _as_operator([(pauli, 1) for pauli in channel.paulis], circuit.num_qubits)
        errors.append(PauliLindbladError(PauliList(generators.paulis), channel.rates))
    noisy, layers, is_in_layer = circuit.copy_empty_like(), 0, False
    for instruction in circuit.data:
        if instruction.name == "barrier":
            is_in_layer = False
            continue
        if len(instruction.qubits) == 2 and not is_in_layer:
            noisy.append(errors[layers % len(errors)], noisy.qubits)
            layers, is_in_layer = layers + 1, True
        noisy.append(instruction)
    return noisy


def cut_out(circuit, channels, qubits):
    """Return the circuit and the channels on a range of its qubits, which are then numbered from 0."""
    part = QuantumCircuit(len(qubits))
    for instruction in circuit.data:
        targets = [circuit.find_bit(qubit).index for qubit in instruction.qubits]
        if instruction.name == "barrier":
            part.barrier()
        elif all(target in qubits for target in targets):
            part.append(instruction.operation, [qubits.index(target) for target in targets])
    cut_channels = []
    for channel in channels:
        rates = Counter()
        for pauli, rate in zip(channel.paulis, channel.rates, strict=True):
            if inside := tuple((qubits.index(q), letter) for q, letter in pauli if q in qubits):
                rates[inside] += rate
        cut_channels.append(replace(channel, paulis=tuple(rates), rates=tuple(rates.values())))
    return part, cut_channels


def absorbing_observable(circuit, channels, qubit, terms):
    """Return the sum whose noisy value stands for the noiseless Z of a qubit, largest terms first."""
    from qiskit_addon_pna import generate_noise_mitigating_observable

    z = _as_operator([([(qubit, "Z")], 1)], circuit.num_qubits)
    with contextlib.redirect_stdout(io.StringIO()):  # it always reports that it has finished
        operator = generate_noise_mitigating_observable(
            _with_noise(circuit, channels), z, max_err_terms=terms, max_obs_terms=terms
        )
    return operator[np.argsort(-np.abs(operator.coeffs))]


def _bases(operator):
    """Group the terms. Return pairs of a basis, as a letter for each qubit, and its terms' numbers."""
    letters = np.array(list("IXZY"))[operator.paulis.x + 2 * operator.paulis.z]
    groups = []
    for term, own in enumerate(letters):
        for basis, terms in groups:
            if np.all((basis == own) | (basis == "I") | (own == "I")):
                basis[own != "I"] = own[own != "I"]
                terms.append(term)
                break
        else:
            groups.append((own.copy(), [term]))
    return groups


def measured(circuit, channels, operator, all_shots, rng):
    """Return the sum's value on the noisy circuit and its standard error.

    Each basis gets shots in proportion to the norm of its coefficients.
    """
    pec = cv4q.PEC(circuit, as_noise(channels))
    no_insertions = np.zeros((1, pec.qpd.num_sites), np.int8)
    coefficients, supports = operator.coeffs.real, operator.paulis.x | operator.paulis.z
    masks = supports @ (1 << np.arange(circuit.num_qubits))
    groups = _bases(operator)
    norms = np.array([np.linalg.norm(coefficients[terms]) for _, terms in groups])
    value = variance = 0
    for (basis, terms), share in zip(groups, norms / norms.sum(), strict=True):
        shots = max(round(share * all_shots), _FEWEST_SHOTS)
        outcomes = pec.simulate(no_insertions, "".join(basis).replace("I", "Z"), shots, seed=rng)[0]
        results = (1.0 - 2 * (np.bitwise_count(outcomes[:, None] & masks[terms]) & 1)) @ coefficients[terms]
        value += results.mean()
        variance += results.var(ddof=1) / shots
    return value, np.sqrt(variance)
