"""Families of deep circuits on ten qubits, with uneven noise, and their exact values at any noise gain.

The extrapolation's prior was tuned on the families of `TUNED`, with seeds under 400. No case of `HELD_OUT`
entered it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, Operator, Statevector

import cv4q
from cv4q.public import inner
from cv4q.quantum.circuits.layered import Layer
from cv4q.quantum.paulis.labels import parse_pauli, sparse_label
from support.departing_devices import as_operator

QUBITS = 10


def chain(qubits):
    """Return a chain's bonds, in two layers."""
    return [[(a, a + 1) for a in range(first, qubits - 1, 2)] for first in (0, 1)]


def ring(qubits):
    even, odd = chain(qubits)
    return [even, [*odd, (qubits - 1, 0)]]


def ladder(qubits):
    legs = [[(a, a + 2) for a in range(qubits - 2) if a // 2 % 2 == parity] for parity in (0, 1)]
    return [chain(qubits)[0], *legs]


def on_bonds(circuit, layers, gate):
    for layer in layers:
        for a, b in layer:
            gate(a, b)
        circuit.barrier()


def each_z(qubits):
    return [f"Z{qubit}" for qubit in range(qubits)]


def kicked_ising(rng, qubits):
    circuit, angle = QuantumCircuit(qubits), rng.uniform(0.45, 0.75)
    for _ in range(rng.integers(10, 17)):
        circuit.rx(angle, range(qubits))
        on_bonds(circuit, chain(qubits), lambda a, b: circuit.rzz(-np.pi / 2, a, b))
    return circuit, each_z(qubits)


def _trotter_ising(rng, qubits, bonds, steps, field):
    circuit, coupling = QuantumCircuit(qubits), rng.uniform(0.5, 0.9)
    for _ in range(steps):
        circuit.rx(field * coupling, range(qubits))
        on_bonds(circuit, bonds, lambda a, b: circuit.rzz(-coupling, a, b))
    return circuit, each_z(qubits)


def ising_chain(rng, qubits):
    return _trotter_ising(rng, qubits, chain(qubits), rng.integers(9, 15), rng.uniform(0.7, 1.0))


def ising_ladder(rng, qubits):
    return _trotter_ising(rng, qubits, ladder(qubits), rng.integers(5, 9), rng.uniform(0.7, 1.1))


def _exchange(circuit, angle, anisotropy):
    """Return a function that applies exp(−i·angle/2·(XX + YY + anisotropy·ZZ)) with three CNOTs."""

    def gate(a, b):
        circuit.rz(-np.pi / 2, b)
        circuit.cx(b, a)
        circuit.rz(anisotropy * angle - np.pi / 2, a)
        circuit.ry(np.pi / 2 - angle, b)
        circuit.cx(a, b)
        circuit.ry(angle - np.pi / 2, b)
        circuit.cx(b, a)
        circuit.rz(np.pi / 2, a)

    return gate


def xxz_chain(rng, qubits):
    circuit = QuantumCircuit(qubits)
    circuit.x(range(0, qubits, 2))
    gate = _exchange(circuit, rng.uniform(0.25, 0.4), rng.uniform(1.5, 3))
    for _ in range(rng.integers(4, 7)):
        on_bonds(circuit, chain(qubits), gate)
    return circuit, each_z(qubits)


def time_crystal(rng, qubits):
    circuit, kick = QuantumCircuit(qubits), rng.uniform(0.82, 0.9) * np.pi
    couplings, fields = rng.uniform(0.25, 0.75, qubits) * np.pi, rng.uniform(-np.pi, np.pi, qubits)
    for _ in range(rng.integers(8, 13)):
        for qubit in range(qubits):
            circuit.rx(kick, qubit)
            circuit.rz(fields[qubit], qubit)
        on_bonds(circuit, chain(qubits), lambda a, b: circuit.rzz(couplings[a], a, b))
    return circuit, each_z(qubits)


def ansatz(rng, qubits):
    circuit, width = QuantumCircuit(qubits), rng.uniform(0.45, 0.6)
    for _ in range(rng.integers(8, 13)):
        for qubit in range(qubits):
            circuit.ry(rng.normal(0, width), qubit)
            circuit.rz(rng.normal(0, width), qubit)
        on_bonds(circuit, chain(qubits), circuit.cz)
    return circuit, each_z(qubits)


def echo(rng, qubits):
    forwards = QuantumCircuit(qubits)
    for _ in range(rng.integers(3, 6)):
        for qubit in range(qubits):
            forwards.rx(rng.uniform(0.5, 1.1), qubit)
            forwards.rz(rng.uniform(-0.5, 0.5), qubit)
        on_bonds(forwards, chain(qubits), forwards.cz)
    circuit = forwards.copy()
    circuit.rz(rng.uniform(0.2, 0.5), range(qubits))
    return circuit.compose(forwards.inverse()), each_z(qubits)


def qaoa(rng, qubits):
    circuit, depth = QuantumCircuit(qubits), rng.integers(3, 6)
    across = [(a, a + qubits // 2) for a in range(qubits // 2)]
    bonds, weights = [*ring(qubits), across], rng.uniform(0.7, 1.3, (qubits, qubits))
    circuit.h(range(qubits))
    for share in (np.arange(depth) + 0.5) / depth:
        on_bonds(circuit, bonds, lambda a, b, share=share: circuit.rzz(share * weights[a, b], a, b))
        circuit.rx(-1.2 * (1 - share), range(qubits))
    return circuit, [f"Z{min(bond)} Z{max(bond)}" for layer in ring(qubits) for bond in layer]


def domain_wall(rng, qubits):
    """A wall between up and down melts in a disordered Heisenberg chain."""
    circuit, fields = QuantumCircuit(qubits), rng.uniform(-0.6, 0.6, qubits)
    circuit.x(range(qubits // 2))
    gate = _exchange(circuit, rng.uniform(0.3, 0.45), 1)
    for _ in range(rng.integers(5, 8)):
        on_bonds(circuit, chain(qubits), gate)
        for qubit in range(qubits):
            circuit.rz(fields[qubit], qubit)
    return circuit, each_z(qubits)


def annealing(rng, qubits):
    """A spin glass on a ring, taken from its transverse field towards its couplings."""
    circuit, steps = QuantumCircuit(qubits), rng.integers(7, 11)
    couplings = rng.choice([-1, 1], qubits) * rng.uniform(0.7, 1.3, qubits)
    circuit.h(range(qubits))
    for share in (np.arange(steps) + 0.5) / steps:
        on_bonds(circuit, ring(qubits), lambda a, b, share=share: circuit.rzz(share * couplings[a], a, b))
        circuit.rx(1 - share, range(qubits))
    return circuit, [f"Z{min(bond)} Z{max(bond)}" for layer in ring(qubits) for bond in layer]


TUNED = (kicked_ising, ising_chain, ising_ladder, xxz_chain, time_crystal, ansatz, echo, qaoa)
HELD_OUT = (domain_wall, annealing)


def as_noise(channels):
    return cv4q.Noise([dict(zip(map(sparse_label, c.paulis), c.rates, strict=True)) for c in channels])


def scaled(channels, factor):
    return [replace(channel, rates=tuple(factor * np.array(channel.rates))) for channel in channels]


def uneven(channels, rng, of_qubit, of_rate):
    """Give each qubit of each layer a lognormal factor of the width `of_qubit`, and each rate another."""
    result = []
    for channel in channels:
        factors = rng.lognormal(0, of_qubit, 1 + max(pauli[-1][0] for pauli in channel.paulis))
        by_qubit = [np.prod([factors[q] for q, _ in pauli]) ** (1 / len(pauli)) for pauli in channel.paulis]
        own = rng.lognormal(-(of_rate**2) / 2, of_rate, len(by_qubit))
        result.append(replace(channel, rates=tuple(channel.rates * own * by_qubit)))
    return result


def uneven_noise(circuit, rng):
    """Return local rates that differ by factors of several, as learned ones do."""
    even = inner(cv4q.PEC(circuit, cv4q.Noise.uniform(1e-3, 6e-4), pack=True)).channels
    return uneven(even, rng, of_qubit=0.5, of_rate=1.0)


def drifted(channels, rng):
    """Return a device whose noise is a fifth stronger than its model, and off by a third in each place."""
    return uneven(scaled(channels, 1.2), rng, of_qubit=0.35, of_rate=0.35)


def exact_values(circuit, channels, labels):
    """Return each Pauli's exact mean under these channels, from the state's Pauli transfer vector."""
    qubits = circuit.qubits
    state = np.ones((), np.float32)
    for _ in range(qubits):
        state = np.multiply.outer(state, np.float32([1, 0, 0, 1]))
    fidelities = [_fidelities(channel, qubits) for channel in channels]
    waiting, types = [np.eye(2)] * qubits, iter(circuit.layer_types)

    def applied(state, gates):
        """Each product takes the leading axes to the end, so that all gates leave them in their order."""
        order = [qubit for _, targets in gates for qubit in reversed(targets)]
        flat = state.transpose(order)
        for matrix, _ in gates:
            transfer = PTM(Operator(matrix)).data.real.astype(np.float32)
            flat = flat.reshape(len(transfer), -1).T @ transfer.T
        return flat.reshape(state.shape).transpose(np.argsort(order))

    def single_gates():
        return [(np.kron(waiting[a + 1], waiting[a]), (a, a + 1)) for a in range(0, qubits, 2)]

    for step in circuit.steps:
        if not isinstance(step, Layer):
            waiting[step.qubits[0]] = step.matrix @ waiting[step.qubits[0]]
            continue
        state = applied(state, single_gates()) * fidelities[next(types)]
        waiting = [np.eye(2)] * qubits
        idle = sorted(set(range(qubits)).difference(*(gate.qubits for gate in step.gates)))
        idling = [(np.eye(4), pair) for pair in zip(idle[::2], idle[1::2], strict=True)]
        state = applied(state, [(gate.matrix, gate.qubits) for gate in step.gates] + idling)
    state = applied(state, single_gates())
    letters = [dict(parse_pauli(label)[0]) for label in labels]
    return np.array(
        [state[tuple("IXYZ".index(p.get(q, "I")) for q in range(qubits))] for p in letters], float
    )


def _fidelities(channel, qubits):
    """Return what the channel leaves of each Pauli, with an axis for each qubit."""
    exponents = {}
    for pauli, rate in zip(channel.paulis, channel.rates, strict=True):
        signs = np.ones([1] * qubits, np.float32)
        for qubit, letter in pauli:
            commutes = np.float32([1 if other in ("I", letter) else -1 for other in "IXYZ"])
            signs = signs * commutes.reshape([4 if q == qubit else 1 for q in range(qubits)])
        exponents[signs.shape] = exponents.get(signs.shape, 0) + np.float32(rate) * (signs - 1)
    return np.exp(sum(exponents.values()))


class Case(NamedTuple):
    circuit: QuantumCircuit
    pec: cv4q.PEC
    drifted_channels: list
    labels: list[str]
    truth: np.ndarray  # [label], from Qiskit's state vector
    signal: float  # the share of the truth that the model's noise leaves


def make_case(family, seed, qubits=QUBITS):
    """Draw a circuit and its noise, which is scaled to leave 30% to 70% of the signal."""
    rng = np.random.default_rng([seed, len(family.__name__)])
    circuit, labels = family(rng, qubits)
    channels = uneven_noise(circuit, rng)
    layered = inner(cv4q.PEC(circuit, as_noise(channels), pack=True)).circuit
    channels = scaled(channels, 10 / len(layered.layer_types))
    state = Statevector(circuit)
    truth = np.array([state.expectation_value(as_operator(label, circuit)).real for label in labels])

    def signal(channels):
        return exact_values(layered, channels, labels) @ truth / (truth @ truth)

    channels = scaled(channels, np.log(rng.uniform(0.3, 0.7)) / np.log(signal(channels)))
    pec = cv4q.PEC(circuit, as_noise(channels), pack=True)
    return Case(circuit, pec, drifted(channels, rng), labels, truth, signal(channels))


def classical_values(case, terms):
    """Return the surrogate's own values, which depend on no measurement."""
    nothing = np.zeros((len(case.labels), 2))
    return cv4q.extrapolate(case.pec, case.labels, (1, 2), nothing, 1, terms=terms, scale_error=0).classical


def capped_budget(case, least_error=0.08):
    """Return the largest power of two from 16 to 4,096 that leaves the surrogate this far off, or None."""
    for terms in 2 ** np.arange(12, 3, -1):
        if np.sqrt(np.mean((classical_values(case, terms) - case.truth) ** 2)) >= least_error:
            return int(terms)
    return None
