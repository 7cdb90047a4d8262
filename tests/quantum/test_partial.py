"""Partial cancellation, its bias bounds and the noise shift, against enumeration and density matrices."""

import numpy as np
import pytest
from random_cases import random_case

import cv4q
from cv4q.quantum.core import Core
from cv4q.quantum.observables import pauli_sum
from cv4q.quantum.surrogate.part import Insertions
from cv4q.statistics.public import inner
from support import all_rows


@pytest.mark.parametrize("terms", [1, 3, 8, 64])
@pytest.mark.parametrize("seed", range(4))
def test_the_models_mean_is_exact_at_any_budget(seed, terms):
    case = random_case(seed, qubits=3, depth=3, rate=0.3)
    full = inner(cv4q.PEC(case.circuit(), [dict(list(layer.items())[:3]) for layer in case.noise]))
    core = Core(full.circuit, full.channels, np.random.default_rng(seed).choice([0, 0.3, 0.8, 1], 9))
    k, chances = all_rows(core.qpd)
    for part in core.cone_sum(pauli_sum({"Z0": 1, "X1 Z2": -0.5, "Y2": 0.3}, 3), terms).parts:
        found = part.evaluate(Insertions(k))
        weights = found.products[:, part.patch.groups, 0].T
        assert (weights * found.model) @ chances == pytest.approx(part.means, abs=1e-12)
        assert np.tensordot(chances, found.products, 1) == pytest.approx(part.control_means)
