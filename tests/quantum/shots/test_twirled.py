"""A batch's twirled results are refused by the calls that cannot undo the twirl, and sound ones are not."""

import numpy as np
import pytest
from qiskit import QuantumCircuit

import cv4q
from cv4q.batch.items import ItemRole
from cv4q.public import inner
from cv4q.quantum.shots.bits import unpack

pytestmark = pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
PEC = cv4q.PEC(cv4q.ising(3, 2, h=0.3), cv4q.Noise.uniform(0.002, 0.001))


def bits_of(pec, k, shots, seed, qubits=3):
    return pec.simulate(k, "z", shots, seed)[..., None] >> np.arange(qubits) & 1 == 1


@pytest.mark.parametrize("checks", [0, 50])
@pytest.mark.parametrize("shots", [1, 64])
def test_results_that_follow_the_twirl_of_a_batchs_k_are_refused(shots, checks):
    batch = cv4q.Batch(PEC, "Z0 Z1 Z2", 200, shots, seed=1, checks=checks)
    (item,) = inner(batch).items_for(ItemRole.INSTANCES, "ZZZ")
    k = np.array(batch.k.tolist())
    sound = bits_of(PEC, k, shots, 2)
    twirled = sound ^ unpack(item.flips[~item.is_check], 3)[:, None]
    for rows in (slice(None), slice(150)):
        with pytest.raises(ValueError, match=r"give the results to batch\.add"):
            PEC.estimate(k[rows], {"z": twirled[rows]}, "Z0 Z1 Z2", "basic")
    with pytest.raises(ValueError, match=r"give the results to batch\.add"):
        cv4q.estimate(PEC.qpd, k, cv4q.expectation_values(twirled, {"Z0": 1, "I": 3}))
    with pytest.raises(ValueError, match=r"of 250 instances.*give the results to batch\.add"):
        PEC.estimate(k, {"z": np.concatenate([twirled, twirled[:50]])}, "Z0")
    x = cv4q.expectation_values(sound, "Z0")
    assert PEC.estimate(k, {"z": sound}, "Z0", "cv1").value == cv4q.estimate(PEC.qpd, k, x, "cv1").value


@pytest.mark.parametrize("shots", [8, 64])
def test_a_twirl_is_seen_without_its_batch(shots):
    k, flips = PEC.qpd.sample(200, seed=3), np.random.default_rng(4).random((200, 1, 3)) < 0.5
    with pytest.raises(ValueError, match=r"Basis z: runs of the same circuit read clearly opposite"):
        PEC.estimate(k, {"z": bits_of(PEC, k, shots, 5) ^ flips}, "Z0 Z1 Z2", "basic")


def test_insertions_that_negate_a_result_are_no_twirl():
    """Half of the instances read −1 in every shot."""
    circuit = QuantumCircuit(2)
    circuit.cz(0, 1)
    pec = cv4q.PEC(circuit, [{"X0": 1.0}])
    k = pec.qpd.sample(300, seed=1)
    bits = np.broadcast_to(np.c_[k, 0 * k][:, None] == 1, (300, 64, 2))
    assert pec.estimate(k, {"z": bits}, "Z0", "basic").value == pytest.approx(pec.qpd.gamma)


@pytest.mark.parametrize("scatter", [0, 0.3])
def test_results_around_zero_are_not_refused(scatter):
    """Also if coherent errors under the user's own twirls scatter the true means of equal circuits."""
    rng = np.random.default_rng(1)
    for _ in range(10):
        k, means = PEC.qpd.sample(300, rng), rng.normal(0, scatter, (300, 1, 3))
        PEC.estimate(k, {"z": rng.random((300, 256, 3)) < (1 - means) / 2}, "Z0 Z1", "basic")
