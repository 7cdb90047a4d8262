"""The gain over qiskit-addon-cutting: `generate_qpd_weights`, combined as `reconstruct_expectation_values`.

Two partitions of two qubits are joined by one cut per step. Both sides get the same numbers of circuits and
of shots. cv4q counts each instance as a circuit, repeats too. The add-on gets exact weights if they fit, and
otherwise the largest `num_samples` whose distinct subexperiments do. Its shots are shared out equally, as its
guides do, or in proportion to the coefficients. Its shot noise is computed, not drawn. Squared errors are
averaged over Z on each qubit and ZZ on each pair of neighbours.
"""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, RZZGate
from qiskit.quantum_info import DensityMatrix, Pauli
from qiskit_addon_cutting.instructions import Move
from qiskit_addon_cutting.qpd import QPDBasis, generate_qpd_weights

import cv4q
from benchmarks.gains import (
    apply_drawn_terms,
    draw_shot_means,
    gain_cell,
    pauli_position,
    transfer_matrix,
    zero_states,
)
from benchmarks.measuring import coverage, errors_and_bars, print_table, rms

CUT_GATES = {"RZZ(0.3)": RZZGate(0.3), "CX": CXGate(), "wire": Move()}
# Each observable's factors on the two partitions. In each, qubit 0 is the one at the cut.
FACTORS = [("ZI", "II"), ("IZ", "II"), ("II", "IZ"), ("II", "ZI"), ("ZZ", "II"), ("IZ", "IZ"), ("II", "ZZ")]
POSITIONS = np.array([[pauli_position(label) for label in pair] for pair in FACTORS]).T  # [side, observable]
# The transfer matrices of a measurement whose result multiplies the observable, and of a reset.
NOT_UNITARY = {
    "qpd_measure": np.array([[0, 0, 0, 1], [0] * 4, [0] * 4, [1, 0, 0, 0]]),
    "reset": np.array([[1, 0, 0, 0], [0] * 4, [0] * 4, [1, 0, 0, 0]]),
}
_BLOCK = 15_000  # instances that are simulated at once


class CutCircuit:
    """Local gates on both partitions, and then for each step the cut gate and the local gates again."""

    def __init__(self, gate, cuts):
        self.gate, self.cuts = gate, cuts
        self.basis = QPDBasis.from_instruction(gate)
        self.qpd = cv4q.QPD([self.basis.coeffs] * cuts)
        self.local = QuantumCircuit(2)
        self.local.rx(0.5, [0, 1])
        self.local.rzz(0.3, 0, 1)
        self.matrices = [[self._step_matrix(maps[side]) for maps in self.basis.maps] for side in (0, 1)]
        self.exact = self._exact_values()

    def _step_matrix(self, operations):
        """Return one partition's step: its half of a term of the cut, and then its local gates."""
        matrix = np.eye(4)
        for operation in operations:
            if operation.name in NOT_UNITARY:
                matrix = NOT_UNITARY[operation.name] @ matrix
            else:
                matrix = transfer_matrix(operation) @ matrix
        return transfer_matrix(self.local) @ np.kron(np.eye(4), matrix)

    def _is_reversed(self, cut):
        """A wire is cut there and back, so that it always moves into a qubit that is free."""
        return self.gate.name == "move" and cut % 2 == 1

    def _exact_values(self):
        both = self.local.tensor(self.local)
        state = DensityMatrix(both)
        for cut in range(self.cuts):
            state = state.evolve(self.gate, [2, 0] if self._is_reversed(cut) else [0, 2]).evolve(both)
        return np.array([state.expectation_value(Pauli(b + a)).real for a, b in FACTORS])

    def expectations(self, k):
        """Return the exact means [partition, instance, observable] of the instances `k[instance, cut]`."""
        codes = k @ len(self.basis.maps) ** np.arange(self.cuts)
        _, distinct, row_of_instance = np.unique(codes, return_index=True, return_inverse=True)
        start, values = transfer_matrix(self.local) @ zero_states(2, len(distinct)), []
        for side in (0, 1):
            states = start
            for cut, terms in enumerate(k[distinct].T):
                half = 1 - side if self._is_reversed(cut) else side
                states = apply_drawn_terms(self.matrices[half], terms, states)
            values.append(states[POSITIONS[side]].T[row_of_instance])
        return np.array(values)

    def addon_weights(self, num_samples):
        """Return the add-on's subexperiments, as {terms: (weight, type of weight)}."""
        return generate_qpd_weights([self.basis] * self.cuts, num_samples)


def largest_num_samples(circuit, budget):
    """Return the add-on's `num_samples` that gives about `budget` distinct subexperiments, to within 1%."""
    if np.count_nonzero(circuit.basis.coeffs) ** circuit.cuts <= budget:
        return np.inf
    low = budget
    while len(circuit.addon_weights(2 * low)) <= budget:
        low *= 2
    high = 2 * low
    while high - low > 0.01 * low:
        middle = (low + high) / 2
        if len(circuit.addon_weights(middle)) <= budget:
            low = middle
        else:
            high = middle
    return low


def addon_squared_errors(circuit, num_samples, total_shots):
    """Draw the add-on's subexperiments once. Return its squared error with equal and proportional shots."""
    subexperiments = circuit.addon_weights(num_samples)
    k = np.array(list(subexperiments))
    shares = np.array([weight for weight, _ in subexperiments.values()])
    shares /= shares.sum()
    coefficients, means = shares * circuit.qpd.weights(k), circuit.expectations(k)
    products = means.prod(axis=0)
    sampling_errors = coefficients @ products - circuit.exact
    if num_samples == np.inf:
        assert np.abs(sampling_errors).max() < 1e-9, "exact weights must give the uncut circuit's value"
    equal_shots = total_shots / len(k)
    proportional_shots = 1 + (total_shots - len(k)) * shares[:, None]
    squares = []
    for shots in (equal_shots, proportional_shots):
        shot_variances = (means**2 + (1 - means**2) / shots).prod(axis=0) - products**2
        squares.append(np.mean(sampling_errors**2 + coefficients**2 @ shot_variances))
    return squares


def row(name, cuts, circuits, shots, replicates, addon_replicates, rng):
    circuit = CutCircuit(CUT_GATES[name], cuts)
    k = circuit.qpd.sample(replicates * circuits, rng)
    means = np.hstack([circuit.expectations(k[start : start + _BLOCK]) for start in range(0, len(k), _BLOCK)])
    x = draw_shot_means(means, shots, rng).prod(axis=0)
    runs = zip(np.split(k, replicates), np.split(x, replicates), strict=True)
    estimates = [cv4q.estimate(circuit.qpd, *run) for run in runs]
    errors, bars = errors_and_bars(estimates, circuit.exact)
    our_squares = np.mean(errors**2, axis=1)
    basic_errors = np.array([estimate.basic_value for estimate in estimates]) - circuit.exact

    num_samples = largest_num_samples(circuit, circuits)
    is_exact = num_samples == np.inf
    draws = range(1 if is_exact else addon_replicates)
    equal, proportional = np.transpose(
        [addon_squared_errors(circuit, num_samples, circuits * shots) for _ in draws]
    )
    return {
        "cut": name,
        "cuts": cuts,
        "γ": f"{circuit.qpd.gamma:.3g}",
        "add-on's num_samples": "exact" if is_exact else f"{num_samples:.0f}",
        "over equal shots": gain_cell(equal, our_squares, paired=False),
        "over proportional shots": gain_cell(proportional, our_squares, paired=False),
        "over basic": gain_cell(np.mean(basic_errors**2, axis=1), our_squares),
        "error of cv2": f"{rms(errors):.2g}",
        "coverage": f"{coverage(errors, bars):.2f}",
    }


def main(tiny):
    # A budget is the circuits of each partition, and the shots of each circuit.
    if tiny:
        budgets, replicates = [(30, 16)], (2, 2)
        cut_counts = {"CX": [1], "wire": [2]}
    else:
        budgets, replicates = [(200, 1024), (1500, 128)], (300, 100)
        cut_counts = {"RZZ(0.3)": [1, 2, 3, 4, 5, 6, 8], "CX": [1, 2, 3, 4, 5], "wire": [1, 2, 3, 4]}
    rng = np.random.default_rng(4)
    np.random.seed(4)  # noqa: NPY002, the add-on draws from NumPy's global generator
    for circuits, shots in budgets:
        print(f"{circuits} circuits per partition, {shots} shots each\n")
        print_table(
            row(name, cuts, circuits, shots, *replicates, rng)
            for name, counts in cut_counts.items()
            for cuts in counts
        )
