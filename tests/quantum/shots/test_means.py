import itertools

import numpy as np
import pytest

from cv4q.quantum.shots.measurements import Shots


@pytest.mark.parametrize(("qubits", "dtype"), [(6, np.uint8), (7, np.int64), (11, np.uint16)])
def test_all_parities_at_once_are_those_of_each_pauli_alone(qubits, dtype):
    outcomes = np.random.default_rng(1).integers(2**qubits, size=(5, 601)).astype(dtype)
    read = list(range(20, 20 - qubits, -1))  # the qubit behind each bit
    chosen = [bits for size in range(1, 6) for bits in itertools.combinations(range(qubits), size)]
    paulis = [tuple((read[bit], "Z") for bit in bits) for bits in chosen]
    signs = 1 - 2 * (outcomes[..., None].astype(int) >> np.arange(qubits) & 1)

    shots = Shots.of(outcomes, read)
    found = shots.means(paulis)
    assert "_planes" not in vars(shots)
    np.testing.assert_allclose(
        found, [signs[..., bits].prod(axis=2).mean(axis=1) for bits in chosen], atol=1e-15
    )
    np.testing.assert_array_equal(found, [shots.mean(pauli) for pauli in paulis])
