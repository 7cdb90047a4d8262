"""Finds each Pauli's measured value at each noise gain in one round of a batch, with all its errors.

A *round* is one sample of instances with its own checks and readout calibration. The *checks* are Clifford
copies of the circuit, to which the device's rates are fitted. The *surrogate*, a truncated classical
simulation, is then evaluated under those rates plus the inserted ones. A small one also serves as a control
variate for each instance, which takes out most of the spread that the insertions cause.

The *residual* is the measured value less the surrogate's. Its errors are tables with a row for each Pauli
and gain, the gain running fastest, and a column for each independent cause.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Booleans, Floats, Integers
from cv4q.quantum.by_cones.patches import Insertions
from cv4q.quantum.checks.correction import CHECK_FLOORS, CHECKS, PRIOR
from cv4q.quantum.checks.device import CheckedDevice
from cv4q.quantum.cones import LightCones
from cv4q.quantum.extrapolation.curves import Curve, NoiseLevel, PauliModels
from cv4q.quantum.extrapolation.gains import Gains
from cv4q.quantum.noise.model import Channel
from cv4q.quantum.noisy_circuit import NoisyCircuit
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.rotations import Sites
from cv4q.quantum.shots.means import CALIBRATION, term_means
from cv4q.quantum.shots.measurements import Measurements
from cv4q.statistics.fits import ErrorSource
from cv4q.statistics.sparse_k import AnyK
from cv4q.statistics.term_means import TermMeans
from cv4q.threads import in_threads

# Instances and slopes cost far more than a mean does, so they get surrogates with at most these budgets.
_CONTROL_BUDGET = 512
_SLOPE_BUDGET = 128
_IMAGINARY_INSTANCES = 10  # in which the control is right; they pull its coefficient towards 1
_ODD_SHOTS = 2  # the least error of a mean is that of so many shots, since all of them may agree by chance
_SHOT_FLOORS = ErrorSource("floors of the shots")


class GainRound(NamedTuple):
    """The instances of one round, and what they read."""

    k: AnyK  # [instance, site]
    gain_numbers: Integers  # [instance]
    measurements: Measurements


@dataclass(frozen=True)
class AmplifiedRound:
    """What one round says of some Paulis. The values are corrected for the readout by its calibration."""

    values: Floats  # [Pauli, gain]
    moves: Floats  # [Pauli, instance] how far each instance moves the value at its own gain
    gain_numbers: Integers  # [instance]
    measuring_errors: dict[ErrorSource, Floats]  # those of `values` that the instances' spread does not show
    fit_errors: dict[ErrorSource, Floats]  # those of the surrogate's values, from the fit of the device
    readout_signals: Floats  # [Pauli] what the readout leaves beyond its calibration, as the checks find
    curves: list[Curve]  # [Pauli]
    means: TermMeans
    device: CheckedDevice
    device_rows: list[int]  # [Pauli] its place in the device's arrays

    @property
    def is_unreadable(self) -> Booleans:
        """Whether the readout leaves too little of each Pauli to divide by."""
        return self.device.is_unreadable[self.device_rows]


class _PauliWork(NamedTuple):
    """The part of an `AmplifiedRound` that each Pauli's own surrogate gives."""

    curve: Curve
    values: Floats  # [gain]
    moves: Floats  # [instance]
    modelled: Floats  # [gain] the values of the surrogate behind `slopes`
    slopes: sparse.csr_array  # [gain, unknown] their derivatives by the device's rates


class RoundAnalyser:
    """Analyses any number of rounds of one circuit.

    Args:
        levels: Those at which the curves are wanted.
        relearned: [layer type] a later noise model, from which the fit of the device starts.
    """

    def __init__(
        self,
        noisy_circuit: NoisyCircuit,
        gains: Gains,
        paulis: Sequence[Pauli],
        levels: Sequence[NoiseLevel],
        budget: int | None,
        relearned: Sequence[Channel] | None,
    ) -> None:
        self._gains, self._paulis, self._levels, self._budget = gains, paulis, levels, budget
        program, self._unknowns = noisy_circuit.program, noisy_circuit.unknowns(relearned)
        sites, site_unknowns = self._unknowns.sites(program)
        order = np.argsort(sites.positions, kind="stable")
        self._site_unknowns = site_unknowns[order]
        rates = self._unknowns.modelled[self._site_unknowns]
        # A cone leaves out a site whose rate and error are both 0, but the device may have noise at any.
        self._cones = LightCones(
            program, Sites(sites.paulis[order], sites.positions[order], rates), errors=1.0
        )
        self._insertion_cones = LightCones(program, noisy_circuit.sites)

    def analyse(self, gain_round: GainRound, threads: int | None) -> AmplifiedRound:
        unknowns, paulis, measurements = self._unknowns, self._paulis, gain_round.measurements
        means = term_means(PauliSum(dict.fromkeys(paulis, 1.0)), measurements)
        device = CheckedDevice(unknowns, measurements, paulis)
        rates = unknowns.modelled + device.fit.change
        site_rates, insertions = rates[self._site_unknowns], Insertions(gain_round.k)
        rows = {pauli: row for row, pauli in enumerate(paulis)}

        def work(pauli: Pauli) -> _PauliWork:
            models = PauliModels(self._cones, site_rates, pauli, self._budget)
            kept = np.ones(insertions.instances) if means.kept is None else means.kept[rows[pauli]]
            results = means.terms[rows[pauli]]
            values, moves = self._controlled(
                models, pauli, insertions, gain_round.gain_numbers, results, kept
            )
            return _PauliWork(models.curve(self._levels), values, moves, *self._slopes(models))

        works = in_threads(work, paulis, threads)
        values = np.array([one.values for one in works])
        moves = np.array([one.moves for one in works])
        readouts = self._readout_unknowns()
        readout_signals = np.exp(-2 * readouts @ rates)
        device_rows = [device.term_numbers[pauli] for pauli in paulis]
        fit_errors = {}
        if device.check_counts:
            path_slopes = _relative_path_slopes(device, rates)[device_rows]
            fit_errors = _fit_errors(device, works, values, readouts, readout_signals, path_slopes)
        return AmplifiedRound(
            values,
            moves,
            gain_round.gain_numbers,
            _measuring_errors(means, values, moves, gain_round.gain_numbers),
            fit_errors,
            readout_signals,
            [one.curve for one in works],
            means,
            device,
            device_rows,
        )

    def _controlled(
        self,
        models: PauliModels,
        pauli: Pauli,
        insertions: Insertions,
        gain_numbers: Integers,
        results: Floats,
        kept: Floats,
    ) -> tuple[Floats, Floats]:
        """Return one Pauli's mean at each gain, and how far each instance moves the mean at its gain."""
        control = models.model(_CONTROL_BUDGET)
        cone = self._insertion_cones.cone(self._insertion_cones.reach(pauli))
        on_device = replace(control.at_level(1, 0), cone=cone)  # the same rotations, with the sites of k
        modelled = on_device.values(*insertions.by_instance(cone.site_numbers))[0]
        values, moves = np.zeros(len(self._gains.values)), np.zeros(len(results))
        for number, gain in enumerate(self._gains.values):
            rows = gain_numbers == number
            deviations = kept[rows] * (modelled[rows] - control.at_level(1, gain - 1).mean())
            values[number], moves[rows] = _cross_fitted_mean(results[rows], deviations, kept[rows])
        return values, moves

    def _slopes(self, models: PauliModels) -> tuple[Floats, sparse.csr_array]:
        """Return a small surrogate's values [gain], and their derivatives by the device's rates."""
        model = models.model(_SLOPE_BUDGET)
        at_gains = [model.at_level(1, gain - 1) for gain in self._gains.values]
        site_slopes = np.vstack([one.slopes() for one in at_gains])
        gains, sites = site_slopes.nonzero()
        places = gains, self._site_unknowns[model.cone.site_numbers[sites]]
        slopes = sparse.csr_array((site_slopes[gains, sites], places), (len(at_gains), self._unknowns.count))
        return np.concatenate([one.mean() for one in at_gains]), slopes

    def _readout_unknowns(self) -> sparse.csr_array:
        """Return ones for the readout flips that negate each Pauli, [Pauli, unknown]."""
        rows, qubits = np.transpose([(row, q) for row, pauli in enumerate(self._paulis) for q, _ in pauli])
        places = rows, self._unknowns.readout.start + qubits
        return sparse.csr_array((np.ones(len(rows)), places), (len(self._paulis), self._unknowns.count))


def sampling_variances(moves: Floats, gain_numbers: Integers) -> Floats:
    """Return the variances [Pauli, gain] that `moves[Pauli, instance]` stand for."""
    return moves**2 @ np.eye(gain_numbers.max() + 1)[gain_numbers]


def _cross_fitted_mean(results: Floats, control: Floats, kept: Floats) -> tuple[float, Floats]:
    """Return the mean of the results less a control whose mean is 0, and how far each instance moves it.

    Each half of the instances takes the control's coefficient from the other half, so the mean is unbiased.
    `kept` is each instance's relative number of shots, by which the other two have been multiplied.
    """
    if not kept.any():
        raise ValueError("Post-selection keeps no shot at one of the gains.")
    halves = slice(0, None, 2), slice(1, None, 2)
    controlled = np.empty(len(results))
    for half, other in (halves, halves[::-1]):
        centred = control[other] - control[other].mean()
        pull = _IMAGINARY_INSTANCES * results[other].var() + 1e-12
        coefficient = (centred @ results[other] + pull) / (centred @ centred + pull)
        controlled[half] = results[half] - coefficient * control[half]
    mean = controlled.sum() / kept.sum()
    count = len(results)
    return float(mean), (controlled - mean * kept) / kept.sum() * np.sqrt(count / (count - 1))


def _measuring_errors(
    means: TermMeans, values: Floats, moves: Floats, gain_numbers: Integers
) -> dict[ErrorSource, Floats]:
    """Return the errors from the readout's calibration, and the floors for shots that all agree."""
    errors = {}
    if means.resolution:
        least = _ODD_SHOTS * means.resolution.shot[:, None] / np.bincount(gain_numbers)
        missing = np.maximum(least**2 - sampling_variances(moves, gain_numbers), 0)
        errors[_SHOT_FLOORS] = sparse.diags_array(np.sqrt(missing).ravel(), format="csr")
    if CALIBRATION in means.relative_errors:
        relative = np.repeat(means.relative_errors[CALIBRATION], values.shape[1], axis=0)
        errors[CALIBRATION] = values.reshape(-1, 1) * relative
    return errors


def _relative_path_slopes(device: CheckedDevice, rates: Floats) -> sparse.csr_array:
    """Return the slopes [term, unknown] of the logarithm of what the device leaves of the checks' paths."""
    readings = device.fit.readings
    surviving = readings.path_shares * np.exp(-2 * np.clip(readings.flips @ rates, -10, 300))
    return (-2 * (surviving / surviving.sum(axis=1)[:, None]).tocsr() @ readings.flips).tocsr()


def _fit_errors(
    device: CheckedDevice,
    works: Sequence[_PauliWork],
    values: Floats,
    readouts: sparse.csr_array,
    readout_signals: Floats,
    path_slopes: sparse.csr_array,
) -> dict[ErrorSource, Floats]:
    """Return how far the errors of the device's fit move what is expected at each gain, with a minus sign.

    The surrogate knows how its own paths respond to the rates. The rest of the measured value is taken to
    respond as the paths of the checks do.
    """
    paulis, gains = values.shape
    pauli_of_row = np.repeat(np.arange(paulis), gains)
    signals = readout_signals[pauli_of_row, None]
    modelled = signals * np.concatenate([work.modelled for work in works])[:, None]
    slopes = sparse.vstack([work.slopes for work in works], format="csr") * signals
    slopes -= 2 * readouts[pauli_of_row] * modelled
    slopes += path_slopes[pauli_of_row] * (values.reshape(-1, 1) - modelled)
    errors = device.fit.errors(-slopes.tocsr())

    # A floor stands for the checks' spread, which moves all gains of a Pauli together.
    floors = np.copysign(errors.floors, values[pauli_of_row, 0])
    tables = {
        CHECKS: errors.from_checks,
        PRIOR: errors.from_prior,
        CHECK_FLOORS: sparse.csr_array((floors, (np.arange(len(floors)), pauli_of_row))),
    }
    if errors.from_calibration is not None:
        tables[CALIBRATION] = errors.from_calibration
    return tables
