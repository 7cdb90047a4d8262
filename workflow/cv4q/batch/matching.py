"""Judges whether shots are those of a job's runs, by the random flips before its measurements.

A *run* is one circuit with its shots. Its *flips* are the X gates that twirl its measurement. The runs of the
readout calibration measure nothing but their flips, so true results follow them whatever the readout errors.

Three tests can refuse results:

1. The calibration's runs are far likelier under other flips: another job's, the reversed or inverted ones,
   or unknown ones. This is a ratio of marginal likelihoods, over readout errors from none to a dead qubit.
2. The instances follow another job's flips, or the reversed ones. That needs no model of the device.
3. No qubit of the calibration follows its flips, though there are enough shots to see a poor one do so.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers, row_blocks
from cv4q.batch.items import ItemRole, TwirledBatch
from cv4q.quantum.shots.bits import unpack
from cv4q.store.job_shots import JobShots

# Two thresholds on the log of a ratio of likelihoods
_LIKELY = np.log(100)
_CERTAIN = np.log(1e6)
# A run counts as at most so many shots, since readout errors drift and its shots are not quite independent.
_MOST_SHOTS = 24
_BURST = 1e-4  # the chance that a qubit reads nonsense in one run
_ERRATIC = 1e-4  # the chance that a qubit's runs follow something else than the flips
_ERROR_RATES = np.r_[0.002, 0.01, 0.03, 0.06, np.linspace(0.1, 0.9, 11), 0.94, 0.97, 0.99, 0.998]
# Test 3 refuses a readout only if the mean of 1 − P(1|0) − P(0|1) over its qubits is surely below these.
_POOR_QUBIT = 0.3  # for a single qubit
_POOR_QUBITS = 0.4  # for several
# Two thresholds in standard errors
_SEEN = 3.3  # a chance of 1 in 2,000
_SURE = 4.75  # a chance of 1 in a million

_FOREIGN = "They are of another batch or job, or out of order."


class Verdict(NamedTuple):
    """Whether some shots can be those of a job."""

    objection: str = ""  # why they cannot, in whole sentences
    is_proven: bool = False  # whether they follow the job's flips too well for chance
    is_unread: bool = False  # whether the only objection is that no qubit follows its flips


class _Rival(NamedTuple):
    """Other flips that the bits may follow in place of the job's."""

    cause: str
    flips: Booleans  # [run, bit]
    log_prior: float


def judge(batch_data: TwirledBatch, job: int, shots: JobShots) -> Verdict:
    """Apply the three tests to a job's bits and the flips that `shots` holds."""
    width = len(batch_data.measured)
    items = batch_data.job_items(job)
    flips = unpack(shots.flips, width)  # [run, bit]
    totals = shots.kept.sum(axis=1)  # [run]
    ones = _count_ones(shots, width)
    means = (totals[:, None] - 2 * ones) / np.maximum(totals, 1)[:, None]  # [run, bit] each qubit's ⟨Z⟩
    calibration_runs = next((item.runs for item in items if item.role == ItemRole.CALIBRATION), slice(0))
    calibration = _CalibrationFit(ones[calibration_runs], totals[calibration_runs])
    # Checks share no mean with the instances or with each other, so they would only add noise.
    instance_runs = [item.places() for item in items if item.role == ItemRole.INSTANCES]

    calibration_evidence = calibration.evidence(flips[calibration_runs])
    instance_evidence = _instance_evidence(means, flips, instance_runs)
    own_evidence = max(calibration_evidence, instance_evidence)
    rivals = _misreadings(flips)
    if own_evidence <= _CERTAIN + np.log(batch_data.job_count):
        rivals += _other_jobs(batch_data, job, flips)

    # The first rival is unknown flips, against which all evidence is measured.
    causes, rivals_by_calibration, rivals_by_instances = [_FOREIGN], [0.0], [0.0]
    for rival in rivals:
        causes.append(rival.cause)
        rivals_by_calibration.append(calibration.evidence(rival.flips[calibration_runs]) + rival.log_prior)
        rivals_by_instances.append(_instance_evidence(means, rival.flips, instance_runs) + rival.log_prior)

    misread = f"The results' calibration circuits did not read what job {job} prepared."
    best_case = max(calibration_evidence, calibration.best_evidence(flips[calibration_runs]))
    if max(rivals_by_calibration) > best_case + _LIKELY:
        return Verdict(f"{misread} {causes[np.argmax(rivals_by_calibration)]}")
    if max(rivals_by_instances) > max(own_evidence, 0) + _CERTAIN:
        cause = causes[np.argmax(rivals_by_instances)]
        return Verdict(f"The results do not follow the twirl of job {job}. {cause}")
    if _ignores_flips(ones[calibration_runs], totals[calibration_runs], flips[calibration_runs]):
        return Verdict(
            f"{misread} Their bits are random, as those of a dry run are, or no qubit was read; or they are "
            "of another batch or job, or out of order.",
            is_unread=True,
        )
    return Verdict(is_proven=own_evidence > _LIKELY)


def _count_ones(shots: JobShots, width: int) -> Floats:
    """Return how many of the kept shots read 1, [run, bit]."""
    ones = np.zeros((len(shots.bits), width))
    for rows in row_blocks(len(ones), shots.kept.shape[1] * width):
        ones[rows] = (unpack(shots.bits[rows], width) & shots.kept[rows, :, None]).sum(axis=1)
    return ones


def _misreadings(flips: Booleans) -> list[_Rival]:
    """Return the rivals that fit if the results are the job's, but their bits were taken wrongly."""
    return [
        _Rival("Their bits are reversed: a bit string must end with bit 0, as in Qiskit.", flips[:, ::-1], 0),
        _Rival("Their bits are inverted: a qubit in |0⟩ must read 0.", ~flips, -_LIKELY),
    ]


def _other_jobs(batch_data: TwirledBatch, job: int, flips: Booleans) -> list[_Rival]:
    """Return a rival for each other job that has as many runs."""
    runs, width = flips.shape
    others = [
        other for other in range(batch_data.job_count) if other != job and batch_data.runs(other) == runs
    ]
    return [
        _Rival(
            f"They are of another batch or job: they fit job {other}.",
            unpack(batch_data.flips(other), width),
            -np.log(len(others)),
        )
        for other in others
    ]


class _CalibrationFit:
    """The likelihood of the calibration's runs under given flips, for each model of a qubit's readout.

    A *reading* is what one qubit gave in one run: so many ones among so many shots.

    Args:
        ones: [run, bit] how many shots read 1.
        totals: [run] how many shots there are.
    """

    def __init__(self, ones: Floats, totals: Integers) -> None:
        counted_shots = np.minimum(totals, _MOST_SHOTS)[:, None]
        counted_ones = np.rint(ones * counted_shots / np.maximum(totals, 1)[:, None]).astype(int)
        # Few readings are distinct, so each gets a code, and its likelihood is worked out once.
        codes, places = np.unique(counted_shots * (_MOST_SHOTS + 1) + counted_ones, return_inverse=True)
        self._readings: Integers = places.reshape(ones.shape)  # [run, bit] its place among the codes
        shots, hits = np.divmod(codes[:, None], _MOST_SHOTS + 1)  # each [reading, 1]

        factorials = np.cumprod(np.r_[1.0, 1 : _MOST_SHOTS + 2])
        in_burst = factorials[hits] * factorials[shots - hits] / factorials[shots + 1]  # at any chance of 1
        chances = _qubit_models().chances_of_one[:, None]
        as_usual = chances**hits * (1 - chances) ** (shots - hits)
        likelihoods = (1 - _BURST) * as_usual + _BURST * in_burst  # [flip, reading, model]
        self._log_likelihoods = np.log(likelihoods)
        # [bit, model] the log likelihood if each flip is unknown, and as likely as not
        self._without_flips = self._tally(np.ones(ones.shape)) @ np.log(likelihoods.mean(axis=0))
        self._baseline = _log_marginal(self._without_flips)

    def evidence(self, flips: Booleans) -> float:
        """Return the log of how much likelier the readings are with these flips than with unknown ones."""
        following = self._given_flips(flips) + np.log1p(-_ERRATIC)
        erratic = self._without_flips + np.log(_ERRATIC)
        return _log_marginal(np.logaddexp(following, erratic)) - self._baseline

    def best_evidence(self, flips: Booleans) -> float:
        """Return the evidence for these flips if all qubits have the one model that fits best.

        Over many qubits, a device that the priors do not expect would otherwise count against its own flips.
        """
        return float(self._given_flips(flips).sum(axis=0).max()) - self._baseline

    def _given_flips(self, flips: Booleans) -> Floats:
        """Return the log likelihood [bit, model] of the readings under these flips [run, bit]."""
        unflipped, flipped = self._log_likelihoods
        return self._tally(~flips) @ unflipped + self._tally(flips) @ flipped

    def _tally(self, is_counted: np.ndarray) -> Floats:
        """Return how often each reading occurs, [bit, reading], among the counted places [run, bit]."""
        width, readings = self._readings.shape[-1], self._log_likelihoods.shape[1]
        cells = (self._readings + readings * np.arange(width)).ravel()
        return np.bincount(cells, is_counted.ravel(), width * readings).astype(float).reshape(width, readings)


class _QubitModels(NamedTuple):
    """A grid of a qubit's possible readout errors, and its priors on several kinds of device."""

    chances_of_one: Floats  # [flip, model] the chance to read 1 without a flip, and with one
    log_priors: Floats  # [device, model]
    log_device_priors: Floats  # [device]


@cache
def _qubit_models() -> _QubitModels:
    false_one, false_zero = (rates.ravel() for rates in np.meshgrid(_ERROR_RATES, _ERROR_RATES))
    is_possible = false_one + false_zero < 1 + 1e-9
    false_one, false_zero = false_one[is_possible], false_zero[is_possible]
    worse = np.maximum(false_one, false_zero)
    qubit_kinds = (
        worse < 0.11,  # good
        worse > 0,  # of any quality
        false_one + false_zero > 0.75,  # nearly dead
        worse > 0.98,  # stuck
    )
    kind_shares = np.array(
        [
            [0.9, 0.07, 0.01, 0.02],  # on a device whose qubits are mostly good
            [0.05, 0.85, 0.05, 0.05],  # on one whose qubits are of any quality
            [0.01, 0.02, 0.96, 0.01],  # on one whose qubits are all nearly dead
        ]
    )
    priors = kind_shares @ np.array([is_of_kind / is_of_kind.sum() for is_of_kind in qubit_kinds])
    return _QubitModels(np.array([false_one, 1 - false_zero]), np.log(priors), np.log([0.9, 0.09, 0.01]))


def _log_marginal(log_likelihoods: Floats) -> float:
    """Return the log of the likelihood averaged over qubit models and devices, from the logs [bit, model]."""
    models = _qubit_models()
    by_device_and_bit = np.logaddexp.reduce(log_likelihoods + models.log_priors[:, None], axis=2)
    return float(np.logaddexp.reduce(by_device_and_bit.sum(axis=1) + models.log_device_priors))


def _instance_evidence(means: Floats, flips: Booleans, runs_by_basis: list[Integers]) -> float:
    """Return the log of the evidence that, with the flips undone, some qubit's mean in some basis is not 0.

    If the flips are random and independent of `means[run, bit]`, the evidence has an expectation of at most
    1, since each signed sum is sub-Gaussian. So it passes E with a chance under 1/E, on any device.
    """
    if not runs_by_basis or not means.shape[1]:
        return 0.0
    logs_by_basis = []
    for runs in runs_by_basis:
        unflipped = np.where(flips[runs], -means[runs], means[runs])
        squared_scores = unflipped.sum(axis=0) ** 2 / np.maximum((unflipped**2).sum(axis=0), 1e-300)
        count = len(runs)
        logs_by_basis.append((squared_scores * count / (count + 1) - np.log(count + 1)) / 2)
    logs = np.concatenate(logs_by_basis)
    return float(np.logaddexp.reduce(logs) - np.log(len(logs)))


def _ignores_flips(ones: Floats, totals: Integers, flips: Booleans) -> bool:
    """Return whether no qubit is seen to follow its flips, and the readout is surely worse than a poor one.

    The calibration's `ones` and `flips` are [run, bit], and its `totals` are [run].
    """
    if not totals.any() or not flips.size:
        return False
    sides = np.array([~flips, flips])  # [flip, run, bit]
    shots = (sides * totals[:, None]).sum(axis=1)  # [flip, bit]
    hits = (sides * ones).sum(axis=1)
    has_side = shots > 0
    shots = np.maximum(shots, 1)
    # If a qubit's flips are all alike, its readout is taken to be symmetric.
    side_count = has_side.sum(axis=0)
    agreement = np.where(has_side, [[-1], [1]] * (2 * hits / shots - 1), 0)
    fidelities = agreement.sum(axis=0) / side_count  # [bit] 1 − P(1|0) − P(0|1)
    weights = side_count**2 / (has_side / shots).sum(axis=0)  # 1 / the largest variance
    mean = np.average(fidelities, weights=weights)
    error = weights.sum() ** -0.5

    threshold_among_qubits = np.sqrt(_SEEN**2 + 2 * np.log(len(weights)))
    if mean > _SEEN * error or np.any(fidelities * np.sqrt(weights) > threshold_among_qubits):
        return False
    poor = _POOR_QUBIT if len(weights) == 1 else _POOR_QUBITS
    return bool(mean + _SURE * error < poor)
