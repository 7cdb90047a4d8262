"""What the sampler's and the Executor's circuits share."""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit
from qiskit.transpiler import Target

from cv4q.arrays import Integers
from cv4q.batch.batch_data import BatchData
from cv4q.batch.check_stages import with_checks
from cv4q.batch.dressings import DressingForm
from cv4q.batch.items import Item, ItemRole
from cv4q.batch.stages import Stage, at_rest, insertions, with_basis
from cv4q.batch.stretches import restored
from cv4q.batch.target_gates import runnable_stages
from cv4q.quantum.instances import empty_circuit
from cv4q.quantum.shots.result_chunks import REGISTER


class Templates:
    """A batch's circuit in the gates of the backend's `target`, or else in those that it came with."""

    def __init__(self, batch_data: BatchData, target: Target | None = None) -> None:
        self.batch_data, self.circuit = batch_data, restored(batch_data)
        self._stages = runnable_stages(self.circuit, batch_data.measured, target)
        self.dressing_form = DressingForm.of(self.circuit, target)

    def empty(self, *, stretches: bool = True) -> QuantumCircuit:
        """With the circuit's layout, and a bit for each measured qubit."""
        circuit = empty_circuit(self.circuit, ClassicalRegister(len(self.batch_data.measured), REGISTER))
        return circuit if stretches else circuit.copy_empty_like(vars_mode="drop")

    def stages(self, item: Item) -> list[Stage]:
        if item.role == ItemRole.CALIBRATION:
            return [at_rest(self.batch_data.measured)]
        found = [*self._stages[:-1], with_basis(self._stages[-1], item.letters)]
        return with_checks(found, item.check_gates) if len(item.check_gates) else found

    def insertions(self, item: Item) -> Integers:
        """[stage, qubit, run]. A check has none."""
        if item.role == ItemRole.CALIBRATION:
            return np.zeros((1, self.circuit.qubits, item.size), np.uint8)
        k = np.zeros((item.size, self.batch_data.k.shape[1]), self.batch_data.k.dtype)
        k[~item.is_check] = self.batch_data.k[item.rows]
        return insertions(self.circuit, self.batch_data.noisy_circuit.channels, self._stages, k)
