"""Against the weights of `generate_qpd_weights`, combined as `reconstruct_expectation_values` does.

Two partitions of two qubits are joined by one cut per step. Both sides get the same numbers of circuits and
of shots. Ours counts each instance as a circuit, repeats too. The add-on gets exact weights if they fit, and
otherwise the largest `num_samples` whose distinct subexperiments do. Its shots are shared out equally, as its
guides do, or in proportion to the coefficients. Its shot noise is computed, not drawn. Squared
errors are averaged over Z on each qubit and ZZ on each pair of neighbours.
"""

import numpy as np
from gains_common import (
    apply_drawn,
    coverage,
    gain,
    header,
    position,
    row,
    shot_means,
    squared_errors,
    transfer_matrix,
    zero_state,
)
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, RZZGate
from qiskit.quantum_info import DensityMatrix, Pauli
from qiskit_addon_cutting.instructions import Move
from qiskit_addon_cutting.qpd import QPDBasis, generate_qpd_weights

import cv4q

RUNS, ADDON_RUNS = 300, 100
BUDGETS = ((200, 1024), (1500, 128))  # circuits per partition, and shots per circuit
CASES = (
    ("RZZ(0.3)", RZZGate(0.3), (1, 2, 3, 4, 5, 6, 8)),
    ("CX", CXGate(), (1, 2, 3, 4, 5)),
    ("wire", Move(), (1, 2, 3, 4)),
)
# Each observable's factors on the two partitions. In each, qubit 0 is the one at the cut.
FACTORS = [("ZI", "II"), ("IZ", "II"), ("II", "IZ"), ("II", "ZI"), ("ZZ", "II"), ("IZ", "IZ"), ("II", "ZZ")]
PLACES = np.array([[position(label) for label in pair] for pair in FACTORS]).T
# The transfer matrices of a measurement whose result multiplies the observable, and of a reset.
NOT_UNITARY = {
    "qpd_measure": np.array([[0, 0, 0, 1], [0] * 4, [0] * 4, [1, 0, 0, 0]]),
    "reset": np.array([[1, 0, 0, 0], [0] * 4, [0] * 4, [1, 0, 0, 0]]),
}


class Chain:
    """Local gates on both partitions, then the cut and the local gates again for each step."""

    def __init__(self, gate, cuts):
        self.basis, self.cuts = QPDBasis.from_instruction(gate), cuts
        self.qpd = cv4q.QPD([self.basis.coeffs] * cuts)
        self.local = QuantumCircuit(2)
        self.local.rx(0.5, [0, 1])
        self.local.rzz(0.3, 0, 1)
        self.matrices = [[self.term(maps[side]) for maps in self.basis.maps] for side in (0, 1)]
        # A wire is cut there and back, so that it always moves into a qubit that is free.
        self.alternates = gate.name == "move"
        self.exact = self.exact_value(gate)

    def term(self, operations):
        matrix = np.eye(4)
        for operation in operations:
            known = NOT_UNITARY.get(operation.name)
            matrix = (transfer_matrix(operation) if known is None else known) @ matrix
        return transfer_matrix(self.local) @ np.kron(np.eye(4), matrix)

    def exact_value(self, gate):
        both = self.local.tensor(self.local)
        state = DensityMatrix(both)
        for cut in range(self.cuts):
            state = state.evolve(gate, [2, 0] if self.alternates and cut % 2 else [0, 2]).evolve(both)
        return np.array([state.expectation_value(Pauli(b + a)).real for a, b in FACTORS])

    def expectations(self, k):
        """[partition, instance, observable]"""
        codes = k @ len(self.basis.maps) ** np.arange(self.cuts)
        _, first, instance_of = np.unique(codes, return_index=True, return_inverse=True)
        start, values = transfer_matrix(self.local) @ zero_state(2, len(first)), []
        for side in (0, 1):
            states = start
            for cut, terms in enumerate(k[first].T):
                states = apply_drawn(self.matrices[side ^ (self.alternates and cut % 2)], terms, states)
            values.append(states[PLACES[side]].T[instance_of])
        return np.array(values)

    def weights(self, num_samples):
        return generate_qpd_weights([self.basis] * self.cuts, num_samples)


def largest_num_samples(chain, circuits):
    if np.count_nonzero(chain.basis.coeffs) ** chain.cuts <= circuits:
        return np.inf
    low = circuits
    while len(chain.weights(2 * low)) <= circuits:
        low *= 2
    high = 2 * low
    while high - low > 0.01 * low:
        middle = (low + high) / 2
        low, high = (middle, high) if len(chain.weights(middle)) <= circuits else (low, middle)
    return low


def addon_squared_errors(chain, circuits, shots):
    """Its num_samples, and [allocation of shots, run]: the squared error, averaged over the shot noise."""
    num_samples = largest_num_samples(chain, circuits)
    draws = [chain.weights(num_samples) for _ in range(1 if num_samples == np.inf else ADDON_RUNS)]
    k = np.array([terms for draw in draws for terms in draw])
    starts = np.cumsum([len(draw) for draw in draws])[:-1]
    runs = zip(
        draws, np.split(chain.qpd.weights(k), starts), np.split(chain.expectations(k), starts, 1), strict=True
    )
    squares = []
    for draw, w, means in runs:
        share = np.array([weight for weight, _ in draw.values()])
        share /= share.sum()
        product = means.prod(axis=0)
        error = (share * w) @ product - chain.exact
        assert num_samples < np.inf or np.abs(error).max() < 1e-9, (
            "exact weights must give the uncut circuit's value"
        )
        total = circuits * shots
        allocations = (total / len(w), 1 + (total - len(w)) * share[:, None])
        variances = [
            (means**2 + (1 - means**2) / allocation).prod(axis=0) - product**2 for allocation in allocations
        ]
        squares.append([np.mean(error**2 + (share * w) ** 2 @ variance) for variance in variances])
    return num_samples, np.transpose(squares)


def main():
    rng = np.random.default_rng(4)
    np.random.seed(4)  # noqa: NPY002, the add-on draws from NumPy's global generator
    for circuits, shots in BUDGETS:
        print(f"{circuits} circuits per partition, {shots} shots each\n")
        gains = ("over equal shots", "over proportional shots", "over basic")
        header("cut", "cuts", "γ", "add-on's num_samples", *gains, "error of cv2", "coverage")
        for name, gate, all_cuts in CASES:
            for cuts in all_cuts:
                chain = Chain(gate, cuts)
                k = chain.qpd.sample(RUNS * circuits, rng)
                means = np.hstack([chain.expectations(block) for block in np.split(k, len(k) // 15_000)])
                x = shot_means(means, shots, rng).prod(axis=0)
                runs = zip(np.split(k, RUNS), np.split(x, RUNS), strict=True)
                estimates = [cv4q.estimate(chain.qpd, *run) for run in runs]
                ours = squared_errors(estimates, chain.exact)
                basic = (np.array([estimate.basic_value for estimate in estimates]) - chain.exact) ** 2
                num_samples, theirs = addon_squared_errors(chain, circuits, shots)
                row(
                    *(name, cuts, f"{chain.qpd.gamma:.3g}", f"{num_samples:.0f}"),
                    *(gain(addon_squares, ours.mean(axis=1), paired=False) for addon_squares in theirs),
                    gain(basic.mean(axis=1), ours.mean(axis=1)),
                    f"{np.sqrt(ours.mean()):.2g}",
                    coverage(ours, [estimate.variance for estimate in estimates]),
                )
        print()


if __name__ == "__main__":
    main()
