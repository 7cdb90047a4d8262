"""Stand-ins for a device that runs a batch."""

import numpy as np
from qiskit.circuit.library import RZZGate
from qiskit.quantum_info import PauliLindbladMap
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, coherent_unitary_error, pauli_error

import cv4q
from cv4q.batch.items import ItemRole
from cv4q.public import inner
from cv4q.quantum.shots.bits import unpack

_OVERROTATION, _BIT_FLIP = 0.15, 0.006


def noisy_device(circuit, boxes, share=1):
    """Aer with readout errors and noisy CZs, and the noise that a perfect learner finds for these boxes.

    Each CZ is followed by a ZZ rotation, which twirling makes a ZZ error, and a flip of each qubit. The
    learned rates are this share of the device's.
    """
    flip = pauli_error([("X", _BIT_FLIP), ("I", 1 - _BIT_FLIP)])
    model = NoiseModel(["rz", "sx", "x", "rx", "cx", "cz"])
    model.add_all_qubit_quantum_error(
        coherent_unitary_error(RZZGate(_OVERROTATION).to_matrix()).compose(flip.tensor(flip)), "cz"
    )
    model.add_all_qubit_readout_error(ReadoutError([[0.98, 0.02], [0.07, 0.93]]))
    (zz, x), maps = -share * np.log([np.cos(_OVERROTATION), 1 - 2 * _BIT_FLIP]) / 2, []
    for box in boxes:
        pairs = [[box.qubits.index(qubit) for qubit in gate.qubits] for gate in box.operation.body.data]
        terms = [("ZZ", pair, zz) for pair in pairs] + [("X", [q], x) for pair in pairs for q in pair]
        maps.append(PauliLindbladMap.from_sparse_list(terms, len(box.qubits)))
    device = AerSimulator(noise_model=model, max_parallel_threads=1)
    device.set_max_qubits(circuit.num_qubits)
    return device, cv4q.Noise(maps, boxes=boxes) if boxes else None


def measure(pec, batch, readout, rng, noise=None):
    """What a sampler would read for each PUB of a batch of one job without checks, from the native engine.

    Under Pauli noise the gates' twirls change nothing. `readout` is (0 reads as 1, 1 reads as 0).
    """
    batch_data, found = inner(batch), []
    for item in batch_data.jobs[0]:
        outcomes = np.zeros((item.size, batch_data.shots), int)
        if item.role == ItemRole.INSTANCES:
            outcomes = pec.simulate(batch.k, item.letters, batch_data.shots, rng, noise=noise)
        flips = unpack(item.flips, len(batch.qubits))[:, None]
        if outcomes.ndim == 2:
            outcomes = outcomes[..., None] >> np.arange(max(batch.qubits) + 1) & 1 == 1
        states = outcomes[..., batch.qubits] ^ flips
        found.append(states ^ (rng.random(states.shape) < np.where(states, readout[1], readout[0])))
    return found


def starting_badly(pubs, chances):
    """The PUBs with Aer's errors before them, by which each qubit starts in |1⟩ with its chance."""
    changed = []
    for circuit, *rest in pubs:
        start = circuit.copy_empty_like()
        for qubit, chance in enumerate(chances):
            start.append(pauli_error([("X", chance), ("I", 1 - chance)]).to_instruction(), [qubit])
        changed.append((start.compose(circuit), *rest))
    return changed
