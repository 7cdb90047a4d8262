"""Judges whether shots are those of a job's runs, by the random flips before its measurements.

The calibration measures nothing but its flips, so true results follow them whatever the readout errors.
Three tests can refuse results:

1. The calibration's runs are far likelier under other flips: another job's, the reversed or inverted ones,
   or unknown ones. This is a ratio of marginal likelihoods, over readout errors from none to a dead qubit.
2. The instances follow another job's flips, or the reversed ones. That needs no model of the device.
3. No qubit of the calibration follows its flips, though there are enough shots to see a poor one do so.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from cv4q.arrays import Booleans, Floats, Integers, row_blocks
from cv4q.batch.batch_data import BatchData
from cv4q.batch.items import ItemRole
from cv4q.batch.job_shots import JobShots
from cv4q.quantum.shots.bits import unpack

_LIKELY, _CERTAIN = np.log(100), np.log(1e6)  # ratios of likelihoods
# A run counts as at most so many shots, since readout errors drift and its shots are not quite independent.
_MOST_SHOTS = 24
# The chances that a qubit reads nonsense in one run, and that its runs follow something else than the flips.
_BURST, _ERRATIC = 1e-4, 1e-4
_ERROR_RATES = np.r_[0.002, 0.01, 0.03, 0.06, np.linspace(0.1, 0.9, 11), 0.94, 0.97, 0.99, 0.998]
# Test 3 refuses a readout only if it is surely worse than this, as the mean of 1 − P(1|0) − P(0|1).
_POOR_QUBIT, _POOR_QUBITS = 0.3, 0.4
_SEEN, _SURE = 3.3, 4.75  # standard errors, for chances of 1 in 2,000 and 1 in a million

_FOREIGN = "They are of another batch or job, or out of order."


class Verdict(NamedTuple):
    objection: str = ""  # why the shots cannot be the job's, in whole sentences
    is_proven: bool = False  # whether they follow its flips too well for chance
    is_unread: bool = False  # whether the only objection is that no qubit follows its flips


def judge(batch_data: BatchData, job: int, shots: JobShots) -> Verdict:
    """Compare the bits with `shots.flips`."""
    width, items = len(batch_data.measured), batch_data.jobs[job]
    flips, totals = unpack(shots.flips, width), shots.kept.sum(axis=1)
    ones = np.zeros(flips.shape)
    for rows in row_blocks(len(ones), shots.kept.shape[1] * width):
        ones[rows] = (unpack(shots.bits[rows], width) & shots.kept[rows, :, None]).sum(axis=1)
    runs = next((item.runs for item in items if item.role == ItemRole.CALIBRATION), slice(0))
    calibration = _CalibrationFit(ones[runs], totals[runs])
    means = (totals[:, None] - 2 * ones) / np.maximum(totals, 1)[:, None]
    # Checks share no mean with the instances or with each other, so they would only add noise.
    bases = [item.places() for item in items if item.role == ItemRole.INSTANCES]

    by_calibration, by_instances = calibration.evidence(flips[runs]), _following(means, flips, bases)
    causes, of_calibration, of_instances = [_FOREIGN], [0.0], [0.0]
    is_decided = max(by_calibration, by_instances) > _CERTAIN + np.log(len(batch_data.jobs))
    for cause, rival, log_prior in _rivals(batch_data, job, flips, with_jobs=not is_decided):
        causes.append(cause)
        of_calibration.append(calibration.evidence(rival[runs]) + log_prior)
        of_instances.append(_following(means, rival, bases) + log_prior)

    unread = f"The results' calibration circuits did not read what job {job} prepared."
    if max(of_calibration) > max(by_calibration, calibration.best_evidence(flips[runs])) + _LIKELY:
        return Verdict(f"{unread} {causes[np.argmax(of_calibration)]}")
    if max(of_instances) > max(by_instances, by_calibration, 0) + _CERTAIN:
        return Verdict(f"The results do not follow the twirl of job {job}. {causes[np.argmax(of_instances)]}")
    if _ignores_flips(ones[runs], totals[runs], flips[runs]):
        return Verdict(
            f"{unread} Their bits are random, as those of a dry run are, or no qubit was read; or they are "
            "of another batch or job, or out of order.",
            is_unread=True,
        )
    return Verdict(is_proven=max(by_calibration, by_instances) > _LIKELY)


def _rivals(
    batch_data: BatchData, job: int, flips: Booleans, *, with_jobs: bool
) -> Iterator[tuple[str, Booleans, float]]:
    """Other flips that the bits may follow, [run, bit], each after its cause and before its log prior."""
    yield "Their bits are reversed: a bit string must end with bit 0, as in Qiskit.", flips[:, ::-1], 0
    yield "Their bits are inverted: a qubit in |0⟩ must read 0.", ~flips, -_LIKELY
    others = [
        n for n in range(len(batch_data.jobs) * with_jobs) if n != job and batch_data.runs(n) == len(flips)
    ]
    for other in others:
        cause = f"They are of another batch or job: they fit job {other}."
        yield cause, unpack(batch_data.flips(other), flips.shape[1]), -np.log(len(others))


class _CalibrationFit:
    def __init__(self, ones: Floats, totals: Integers) -> None:
        """`ones` is [run, bit], of `totals[run]` shots."""
        counted = np.minimum(totals, _MOST_SHOTS)[:, None]
        scaled = np.rint(ones * counted / np.maximum(totals, 1)[:, None]).astype(int)
        readings, places = np.unique(counted * (_MOST_SHOTS + 1) + scaled, return_inverse=True)
        self._places: Integers = places.reshape(ones.shape)  # [run, bit] among the distinct readings
        sizes, counts = (column[:, None] for column in np.divmod(readings, _MOST_SHOTS + 1))
        factorials = np.cumprod(np.r_[1.0, 1 : _MOST_SHOTS + 2])
        nonsense = factorials[counts] * factorials[sizes - counts] / factorials[sizes + 1]
        chances = _qubit_models()[0][:, None]
        usual = chances**counts * (1 - chances) ** (sizes - counts)
        likelihoods = (1 - _BURST) * usual + _BURST * nonsense  # [flip, reading, model]
        self._logs = np.log(likelihoods)
        self._if_unknown = self._tally(np.ones(ones.shape)) @ np.log(likelihoods.mean(axis=0))  # [bit, model]
        self._baseline = _over_devices(self._if_unknown)

    def evidence(self, flips: Booleans) -> float:
        """The log of how much likelier the readings are with these flips than with unknown ones."""
        logs = np.logaddexp(self._if_known(flips) + np.log1p(-_ERRATIC), self._if_unknown + np.log(_ERRATIC))
        return _over_devices(logs) - self._baseline

    def best_evidence(self, flips: Booleans) -> float:
        """The same if all qubits have the one model that fits best.

        Over many qubits, a device that the priors do not expect would otherwise count against its own flips.
        """
        return float(self._if_known(flips).sum(axis=0).max()) - self._baseline

    def _if_known(self, flips: Booleans) -> Floats:
        """[bit, model]"""
        return self._tally(~flips) @ self._logs[0] + self._tally(flips) @ self._logs[1]

    def _tally(self, chosen: np.ndarray) -> Floats:
        """How many of the chosen runs gave each reading, [bit, reading]."""
        width, readings = self._places.shape[-1], len(self._logs[0])
        cells = (self._places + readings * np.arange(width)).ravel()
        return np.bincount(cells, chosen.ravel(), width * readings).astype(float).reshape(width, readings)


@cache
def _qubit_models() -> tuple[Floats, Floats, Floats]:
    """Each model's chance to read 1, [flip, model]; and the log priors [device, model] and [device].

    A device's qubits are mostly good, or of any quality, or all nearly dead.
    """
    of_zero, of_one = (rates.ravel() for rates in np.meshgrid(_ERROR_RATES, _ERROR_RATES))
    is_possible = of_zero + of_one < 1 + 1e-9
    of_zero, of_one = of_zero[is_possible], of_one[is_possible]
    worse = np.maximum(of_zero, of_one)
    kinds = (worse < 0.11, worse > 0, of_zero + of_one > 0.75, worse > 0.98)  # good, any, nearly dead, stuck
    shares = np.array([[0.9, 0.07, 0.01, 0.02], [0.05, 0.85, 0.05, 0.05], [0.01, 0.02, 0.96, 0.01]])
    priors = shares @ np.array([kind / kind.sum() for kind in kinds])
    return np.array([of_zero, 1 - of_one]), np.log(priors), np.log([0.9, 0.09, 0.01])


def _over_devices(logs: Floats) -> float:
    """The log of the marginal likelihood, from the logs [bit, model]."""
    _, of_models, of_devices = _qubit_models()
    by_bit = np.logaddexp.reduce(logs + of_models[:, None], axis=2)
    return float(np.logaddexp.reduce(by_bit.sum(axis=1) + of_devices))


def _following(means: Floats, flips: Booleans, bases: list[Integers]) -> float:
    """The log of the evidence that some qubit has a mean other than 0 in some basis, once these are undone.

    If the flips are random and independent of `means[run, bit]`, the evidence has an expectation of at most
    1, since each signed sum is sub-Gaussian. So it passes E with a chance under 1/E, on any device.
    """
    logs = [np.zeros(0)]
    for runs in bases:
        signed, size = np.where(flips[runs], -means[runs], means[runs]), len(means[runs])
        squares = signed.sum(axis=0) ** 2 / np.maximum((signed**2).sum(axis=0), 1e-300)
        logs.append((squares * size / (size + 1) - np.log(size + 1)) / 2)
    each = np.concatenate(logs)
    return float(np.logaddexp.reduce(each) - np.log(len(each))) if len(each) else 0.0


def _ignores_flips(ones: Floats, totals: Integers, flips: Booleans) -> bool:
    """Whether no qubit is seen to follow its flips, and their mean is surely worse than a poor one's."""
    if not totals.any() or not flips.size:
        return False
    sides = np.array([~flips, flips])
    shots, read = (sides * totals[:, None]).sum(axis=1), (sides * ones).sum(axis=1)  # [flip, bit]
    has_side, shots = shots > 0, np.maximum(shots, 1)
    # If a qubit's flips are all alike, its readout is taken to be symmetric.
    count = has_side.sum(axis=0)
    fidelities = ([[-1], [1]] * (2 * read / shots - 1) * has_side).sum(axis=0) / count
    weights = count**2 / (has_side / shots).sum(axis=0)  # 1 / the largest variance
    mean, error = np.average(fidelities, weights=weights), weights.sum() ** -0.5
    is_seen = mean > _SEEN * error or np.any(
        fidelities * np.sqrt(weights) > np.sqrt(_SEEN**2 + 2 * np.log(len(weights)))
    )
    return not is_seen and mean + _SURE * error < (_POOR_QUBIT if len(weights) == 1 else _POOR_QUBITS)
