"""A stand-in for a device that has more than Pauli noise: also damping, coherent errors and crosstalk."""

import numpy as np
from qiskit.quantum_info import Kraus, Operator, SparsePauliOp
from qiskit_aer.noise import (
    NoiseModel,
    QuantumError,
    ReadoutError,
    amplitude_damping_error,
    coherent_unitary_error,
    pauli_error,
)
from qiskit_aer.primitives import SamplerV2
from scipy.linalg import expm

_PAIR_LABELS = [first + second for first in "IXYZ" for second in "IXYZ"][1:]


def _gate_error(rng, strength):
    """Uneven Pauli errors, a small rotation about a random axis, and the decay of both qubits."""
    chances = 0.008 * strength * rng.lognormal(0, 0.3) * rng.dirichlet(np.full(15, 0.5))
    paulis = pauli_error([("II", 1 - chances.sum()), *zip(_PAIR_LABELS, chances, strict=True)])
    axis = SparsePauliOp(["ZZ", "ZI", "IZ", "XZ"], rng.normal(0, 0.025 * np.sqrt(strength), 4))
    rotation = coherent_unitary_error(Operator(expm(-1j * axis.to_matrix())))
    first, second = (amplitude_damping_error(strength * rng.uniform(0.002, 0.008)) for _ in range(2))
    return paulis.compose(rotation).compose(first.tensor(second))


class RoughDevice(SamplerV2):
    """A sampler for CZs on a chain. Each CZ also turns its qubits and their neighbours about ZZ.

    Each seed gives another device. `strength` scales its gates' errors, which at 1 are about 2% for each.
    """

    def __init__(self, qubits, seed, strength=1.0):
        rng, model = np.random.default_rng([seed, 7]), NoiseModel(["rz", "sx", "x", "cz", "rzz"])
        for qubit in range(qubits):
            false_one, false_zero = rng.uniform(0.005, 0.02), rng.uniform(0.02, 0.06)
            model.add_readout_error(
                ReadoutError([[1 - false_one, false_one], [false_zero, 1 - false_zero]]), [qubit]
            )
        for qubit in range(qubits - 1):
            error = _gate_error(rng, strength).to_quantumchannel()
            for pair in ([qubit, qubit + 1], [qubit + 1, qubit]):
                model.add_quantum_error(QuantumError(Kraus(error)), "cz", pair)
        self._crosstalk = rng.normal(0, 0.06 * np.sqrt(strength), qubits - 1)
        options = {"noise_model": model, "method": "density_matrix", "max_parallel_threads": 1}
        super().__init__(seed=seed << 20, options={"backend_options": options})

    def run(self, pubs, *, shots=None):
        return super().run([(self._with_crosstalk(circuit), *rest) for circuit, *rest in pubs], shots=shots)

    def _with_crosstalk(self, circuit):
        changed = circuit.copy_empty_like()
        for step in circuit.data:
            changed.append(step, copy=False)
            if step.name == "cz":
                low = min(circuit.find_bit(qubit).index for qubit in step.qubits)
                for bond in {low - 1, low + 1} & set(range(len(self._crosstalk))):
                    changed.rzz(self._crosstalk[bond], bond, bond + 1)
        return changed
