"""The warning about results that change along their order. `benchmarks/run drift` measures its rates."""

import re
from collections import Counter

import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler

import cv4q
from cv4q.statistics.changes import strongest_change

pytestmark = pytest.mark.filterwarnings("error::cv4q.ReliabilityWarning")

PEC = cv4q.PEC(cv4q.ising(3, 1, h=0.3), cv4q.Noise.uniform(0.01, 0.004))
K = PEC.qpd.sample(400, seed=1)
Z = PEC.simulate(K, "z", 64, seed=2)


def misread(outcomes, rows, chance, bits):
    changed = outcomes.copy()
    changed[rows] ^= (bits * (np.random.default_rng(3).random(changed[rows].shape) < chance)).astype(
        changed.dtype
    )
    return changed


def warned_stretch(call, *arguments, what="instances", **options):
    """Return the stretch that the call's only warning names."""
    with pytest.warns(cv4q.ReliabilityWarning) as caught:
        call(*arguments, **options)
    (warning,) = caught
    return list(map(int, re.search(rf"{what} (\d+) to (\d+) or so", str(warning.message)).groups()))


@pytest.mark.parametrize("method", ["basic", "surrogate"])
@pytest.mark.parametrize(("first", "stop"), [(0, 40), (170, 230), (380, 400), (200, 400)])
def test_a_stretch_is_found_where_it_is(method, first, stop):
    found = warned_stretch(PEC.estimate, K, {"z": misread(Z, slice(first, stop), 0.15, 1)}, "Z0", method)
    assert found == pytest.approx([first, stop], abs=16) or (first == 200 and found == [0, 199])


def test_a_slow_drift():
    warned_stretch(
        PEC.estimate, K, {"z": misread(Z, slice(None), np.linspace(0, 0.05, 400)[:, None], 1)}, "Z0"
    )


def test_terms_that_cancel_in_their_sum():
    warned_stretch(PEC.estimate, K, {"z": misread(Z, slice(100, 200), 0.2, 0b101)}, {"Z0": 1, "Z2": -1})


def test_one_of_two_bases():
    other = misread(PEC.simulate(K, "zyy", 64, seed=4), slice(300, 400), 0.2, 1)
    warned_stretch(PEC.estimate, K, {"z": Z, "zyy": other}, {"Z0": 1, "Z1": 1, "Y1": 1})


def test_results_of_other_rows_of_k():
    """These results are as likely as the right ones, but for their tie to the weights."""
    pec = cv4q.PEC(cv4q.ising(2, 1, h=0.1), [{"X0": 0.3}])
    k = pec.qpd.sample(400, seed=1)
    outcomes = pec.simulate(k, "z", 32, seed=2)
    warned_stretch(pec.estimate, k, {"z": outcomes[np.r_[50:100, :50, 100:400]]}, "Z0")


def test_the_calibration():
    zeros = np.concatenate([PEC.simulate_calibration(chance, 40, 64, seed=5) for chance in (0.01, 0.06)])
    warned_stretch(PEC.estimate, K, {"z": Z}, "Z0", calibration=zeros, what="calibration's randomizations")


def test_two_chunks_of_a_batchs_plain_counts_changed_places():
    batch = cv4q.Batch(cv4q.PEC(cv4q.ising(2, 1, h=0.3), cv4q.Noise.uniform(0.0)), "Z0", 120, 16, seed=1)
    result = StatevectorSampler(seed=np.random.default_rng(1)).run(batch.sampler_pubs()).result()
    counts = [pub.data.meas.get_counts(run) for pub in result for run in range(pub.data.meas.shape[0])]
    assert batch.estimate(counts).value == pytest.approx(np.cos(0.3), abs=0.03)
    found = warned_stretch(batch.estimate, counts[20:40] + counts[:20] + counts[40:])
    assert found == pytest.approx([0, 40], abs=10)


ORDERS = {
    "sorted": np.lexsort(K.T),
    "by insertions": np.argsort(-K.sum(axis=1, dtype=int)),
    "by sign": np.argsort(PEC.qpd.weights(K)),
    "by one site": np.argsort(K[:, 0]),
    "grouped": np.argsort(K @ np.random.default_rng(1).normal(size=K.shape[1])),
}


@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
def test_ordered_rows_of_k_are_no_drift_and_hide_none(order):
    PEC.estimate(K[order], {"z": Z[order]}, ["Z0", "Z1"])
    warned_stretch(PEC.estimate, K[order], {"z": misread(Z[order], slice(200, 400), 0.2, 1)}, "Z0", "cv1")


def test_more_shots_for_some_instances_are_no_drift():
    rows = [row[: 64 if instance < 300 else 1] for instance, row in enumerate(Z.tolist())]
    PEC.estimate(K, {"z": [dict(Counter(f"{bits:03b}" for bits in row)) for row in rows]}, "Z0")


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(size=300),
        lambda rng: rng.random(300) < 0.01,
        lambda rng: rng.random(40) < 0.5,
        lambda rng: rng.standard_cauchy(300),
    ],
)
def test_the_evidence_bounds_the_chance_of_exchangeable_results(draw):
    """Of 500 samples at most 50 should pass log 10; the bound is loose, and under 15 do."""
    rng = np.random.default_rng(1)
    assert sum(strongest_change([1.0 * draw(rng)[None]]).evidence > np.log(10) for _ in range(500)) < 15
