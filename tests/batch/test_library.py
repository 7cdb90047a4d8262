"""A sample of the cases that the benchmark `library` runs whole. Aer is the device."""

from contextlib import nullcontext

import numpy as np
import pytest
from qiskit.circuit.library import efficient_su2, real_amplitudes
from qiskit.quantum_info import PauliLindbladMap

import cv4q
from support.library_cases import (
    BACKENDS,
    CASES,
    FAMILIES,
    TIMINGS,
    Case,
    fake_backend,
    faults,
    run,
    transpiled,
)

SAMPLE = [CASES[43 * number] for number in (0, 3, 4, 5, 6, 7, 9)]


def test_the_sample_has_every_kind_of_case():
    kinds = [set(column) for column in zip(*SAMPLE, strict=True)]
    assert kinds == [set(FAMILIES), set(BACKENDS), {0, 1, 2, 3}, set(TIMINGS), {False, True}]


@pytest.mark.parametrize("case", SAMPLE, ids=lambda case: "-".join(map(str, case)))
def test_a_library_circuit_gives_its_value_within_four_error_bars(case):
    assert faults(case, run(case)) == []


def test_noise_that_is_not_cancelled_would_show():
    case = Case("ghz", "CZ", 1, "scheduled", False)
    assert "error bars off" in faults(case, run(case, learned_share=0))[0]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("pack", [True, False])
@pytest.mark.parametrize(
    "ansatz", [efficient_su2(6, reps=3), real_amplitudes(5, "full", reps=2)], ids=["su2", "full"]
)
@pytest.mark.parametrize("backend", ["CZ", "ECR"])
def test_the_layers_are_those_for_which_the_boxes_were_made(backend, ansatz, pack):
    """These circuits' layers have gates in common, so their names fit in several ways."""
    circuit = transpiled(
        ansatz.assign_parameters(np.linspace(0.1, 2, ansatz.num_parameters)), fake_backend(backend)
    )
    boxes = cv4q.Batch.boxes(circuit, pack=pack)
    rates = 0.001 * np.arange(1, len(boxes) + 1)
    learned = [
        PauliLindbladMap.from_sparse_list([("X", [0], rate)], len(box.qubits))
        for box, rate in zip(boxes, rates, strict=True)
    ]
    with pytest.warns(UserWarning, match="order in which") if not pack else nullcontext():
        layers = cv4q.PEC(circuit, cv4q.Noise.uniform(), pack=pack).layers
    types = list(dict.fromkeys(layers))
    pec = cv4q.PEC(circuit, cv4q.Noise(learned, boxes=boxes))
    assert pec.layers == layers
    assert pec.qpd.gamma == pytest.approx(np.exp(2 * sum(rates[types.index(layer)] for layer in layers)))

    if pack:
        named = {", ".join(" ".join(map(str, gate)) for gate in layer): {"X0": 0.01} for layer in types}
        assert cv4q.PEC(circuit, named, pack=True).layers == layers
        others = cv4q.Batch.boxes(transpiled(cv4q.ising(9, 1), fake_backend(backend), seed=2))
        learned += [PauliLindbladMap.identity(len(box.qubits)) for box in others]
        assert cv4q.PEC(circuit, cv4q.Noise(learned, boxes=boxes + others)).layers == layers
