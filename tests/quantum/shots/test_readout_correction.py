"""Readout correction and post-selection: the error bars against the scatter of repeated runs."""

import warnings

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector

import cv4q
from cv4q.public import inner
from cv4q.quantum.estimation.combined_fit import combine_rounds
from cv4q.quantum.estimation.round_data import RoundData
from cv4q.quantum.noise.readout import ReadoutErrors
from cv4q.quantum.paulis.observables import pauli_sum
from cv4q.quantum.shots.measurements import Measurements, Shots
from cv4q.statistics.diagnostics import warn
from cv4q.statistics.sample import Sample

CIRCUIT = cv4q.ising(3, 2, h=0.4, J=0.5)
PEC = cv4q.PEC(CIRCUIT, cv4q.Noise.uniform(0.004, 0.002))
ENERGY = SparsePauliOp(["IZZ", "ZZI", "IIZ", "YII", "III"], [1, 1, 0.5, -1, 4])
EXACT = Statevector(CIRCUIT).expectation_value(ENERGY).real
ERRORS = ReadoutErrors.checked((0.02, 0.07), 3)


def runs(count, instances, seed):
    rng = np.random.default_rng(seed)
    k = PEC.qpd.sample(count * instances, rng)
    bits = {b * 3: PEC.simulate(k, b, 32, rng)[..., None] >> np.arange(3) & 1 == 1 for b in "YZ"}
    for letters, read in bits.items():
        ERRORS.misread(read, letters, rng, twirled=True)
    for rows in np.split(np.arange(len(k)), count):
        yield Sample(PEC.qpd, k[rows]), {letters: read[rows] for letters, read in bits.items()}, rng


def round_data(sample, shots, calibration):
    calibration = None if calibration is None else Shots.of(calibration, range(3))
    return RoundData.from_shots(inner(PEC), sample, [pauli_sum(ENERGY, 3)], Measurements(shots, calibration))


def estimate_round(data, method):
    combined_fit = combine_rounds(data, method, 16)
    warn(combined_fit.diagnostics, stacklevel=1)
    return combined_fit.estimate


def estimate(sample, shots, method, calibration):
    return estimate_round(round_data(sample, shots, calibration), method)


@pytest.fixture(scope="module", params=["calibration", "post-selection"])
def replicates(request):
    """150 rounds that all methods share. The parameter names the source of error that rules in them."""
    rounds = []
    for sample, bits, rng in runs(150, 200, 1):
        if request.param == "calibration":
            calibration = ERRORS.calibration(40, 4, "ZZZ", rng)
            shots = {letters: Shots.of(read, range(3)) for letters, read in bits.items()}
        else:  # a third of the instances keep nothing
            calibration = ERRORS.calibration(200, 200, "ZZZ", rng)
            chances = {letters: rng.uniform(-0.5, 1, (200, 1)) for letters in bits}
            shots = {
                b: Shots.of(read, range(3), rng.random((200, 32)) < chances[b]) for b, read in bits.items()
            }
        rounds.append(round_data(sample, shots, calibration))
    return rounds


def test_error_bars_are_honest(replicates):
    """With 150 replicates a ratio of spreads has an sd of 6%."""
    for method in ("basic", "cv2", "lightcone", "surrogate"):
        with warnings.catch_warnings(action="error"):
            results = [estimate_round(data, method) for data in replicates]
        errors = np.array([result.value[0] - EXACT for result in results])
        stderrs = np.array([result.stderr[0] for result in results])
        assert errors.std() / np.sqrt(np.mean(stderrs**2)) == pytest.approx(1, abs=0.18), method
        assert abs(errors.mean()) < 3.5 * errors.std() / np.sqrt(150), method


def test_without_a_calibration_the_estimate_is_far_off():
    ((sample, bits, _),) = runs(1, 1000, 2)
    result = estimate(sample, {b: Shots.of(read, range(3)) for b, read in bits.items()}, "surrogate", None)
    assert result.value[0] < EXACT - 8 * result.stderr[0]


@pytest.mark.parametrize("twirled", [False, True])
@pytest.mark.parametrize("packed", [False, True])
def test_the_chances_of_misreading(twirled, packed):
    outcomes = np.full((4000, 50), 0b110, np.int8) if packed else np.tile([False, True, True], (4000, 50, 1))
    ERRORS.misread(outcomes, "ZXI", np.random.default_rng(1), twirled=twirled)
    ones = (outcomes[..., None] >> np.arange(3) & 1 if packed else outcomes).mean(axis=(0, 1))
    assert ones == pytest.approx([0.045, 0.955, 1] if twirled else [0.02, 0.93, 1], abs=0.002)


def test_diagnostics_and_refusals():
    ((sample, bits, rng),) = runs(1, 1000, 3)
    shots = {letters: Shots.of(read, range(3)) for letters, read in bits.items()}
    with pytest.warns(cv4q.ReliabilityWarning, match=r"has lost the terms Z0, Z0 Z1, Z1 Z2, Y2"):
        estimate(sample, shots, "basic", ReadoutErrors.checked(0.5, 3).calibration(50, 50, "ZZZ", rng))
    with pytest.warns(cv4q.ReliabilityWarning, match="only 8 randomizations"):
        estimate(sample, shots, "basic", ERRORS.calibration(8, 100, "ZZZ", rng))
    by_state = shots | {"ZZZ": Shots.of(bits["ZZZ"], range(3), ~bits["ZZZ"].any(axis=2))}
    with pytest.warns(cv4q.ReliabilityWarning, match="kept depends on the insertions"):
        estimate(sample, by_state, "basic", None)


@pytest.mark.filterwarnings("ignore::cv4q.ReliabilityWarning")
@pytest.mark.parametrize("method", ["cv2", "surrogate"])
def test_the_error_bar_covers_a_selection_that_depends_on_the_insertions(method):
    """Instances of an odd number of insertions keep a quarter of their shots."""
    ((sample, bits, _),) = runs(1, 2000, 4)
    keep = np.arange(32) < np.where(sample.w < 0, 8, 32)[:, None]
    calibration = ERRORS.calibration(200, 200, "ZZZ", np.random.default_rng(5))
    plain, selected = (
        estimate(sample, {b: Shots.of(read, range(3), mask) for b, read in bits.items()}, method, calibration)
        for mask in (None, keep)
    )
    assert abs(plain.value[0] - EXACT) < 3 * plain.stderr[0]
    assert abs(selected.value[0] - EXACT) < selected.stderr[0]
