"""A program for IBM's Estimator runs with cv4q's after a change of its import and its options alone."""

import numpy as np
import pytest
from qiskit_ibm_runtime import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import cv4q
from support import ibm_programs

PROGRAMS = {
    "mirror": (ibm_programs.mirror, 3),
    "VQE": (ibm_programs.vqe, 2, 6),
    "kicked Ising": (ibm_programs.kicked_ising_sweep, 3, [0.2, 0.5]),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_it_runs_with_both_and_is_right_with_cv4q(name):
    program, *arguments = PROGRAMS[name]
    ibms, _, _ = program(
        EstimatorV2, {"default_shots": 64, "resilience_level": 0}, FakeManilaV2(), *arguments
    )
    options = {"default_shots": 200, "seed_estimator": 1, "simulator": {"seed_simulator": 1}}
    values, bars, exact = program(cv4q.Estimator, options, FakeManilaV2(), *arguments)
    assert values.shape == ibms.shape
    assert np.all(np.abs(values - exact) < 4 * bars) and bars.max() < 0.1
