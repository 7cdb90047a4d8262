"""The pilot of a plan with noise gains: one round of a batch that costs no device time.

Its checks and its readout calibration are simulated, which is cheap at any width. Its instances are simulated
where that is quick, and otherwise they read what the surrogate expects. The round goes through the estimate's
own analysis, which gives the errors of each *residual*: a Pauli's measured value less the surrogate's.

A table of errors has a row for each Pauli and gain, the gain running fastest, and a column for each
independent cause.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cv4q.arrays import Floats, Integers
from cv4q.quantum.checks.correction import CHECK_FLOORS, CHECKS, PRIOR
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.engines.device import CheckCircuits, SimulatedDevice
from cv4q.quantum.extrapolation.amplified import AmplifiedRound, GainRound, RoundAnalyser
from cv4q.quantum.extrapolation.curves import level_at
from cv4q.quantum.extrapolation.gains import Gains, draw_insertions
from cv4q.quantum.extrapolation.pooling import GainData
from cv4q.quantum.paulis.bases import basis_shares, can_measure
from cv4q.quantum.paulis.labels import Pauli
from cv4q.quantum.paulis.observables import PauliSum
from cv4q.quantum.planning.check_trials import unweighted_twirl_variances
from cv4q.quantum.planning.gain_curves import PlannedCurves
from cv4q.quantum.planning.pilots import affordable_shots
from cv4q.quantum.shots.means import CALIBRATION, readout_factors, term_means
from cv4q.quantum.shots.measurements import Measurements, Shots

SHOTS = 64  # of each circuit; plans have about as many at the default cost of an instance
RANDOMIZATIONS = 256
_MIN_INSTANCES, _MAX_INSTANCES = 400, 1500  # of a simulated pilot
_MAX_MEANS = 2**21  # Paulis times instances
# The checks are as many as keep the Paulis that are followed through their layers to seconds of work.
_MIN_CHECKS, _MAX_CHECKS, _MAX_PATH_STEPS = 128, 1024, 2**19
_SAMPLED_PAULIS = 8  # that show how much of the fit's error is due to the shots
# The analysis needs no larger surrogates for the instances' control and for the slopes by the rates.
_SIMULATED_BUDGET, _MODELLED_BUDGET = 512, 128
# What the paths that the control lacks add to the variance of a modelled instance, before they are damped.
# It is about the mean of the simulated pilots on the families `TUNED` of `benchmarks/deep_circuits.py`.
_UNCONTROLLED_VARIANCE = 0.03


class PilotChecks(NamedTuple):
    """The pilot's checks, and the errors that the device's fit to them leaves in the residuals."""

    number: int  # in each basis
    spread_errors: sparse.csr_array  # from the spread between the checks
    prior_errors: sparse.csr_array  # from the rates that the checks leave open
    shot_share: float  # the share of the spread's variance that is due to the shots
    visibility: Floats  # [Pauli, 2] as in `CheckedDevice.visibility`


@dataclass(frozen=True)
class GainPilot:
    """What a pilot shows. An instance here is a mix of the gains, in their shares."""

    instance_errors: sparse.csr_array  # of one instance with `shots` shots
    shots: float  # infinite if the instances were not simulated
    instances: int
    shot_errors: sparse.csr_array  # of one instance with one shot, from that shot alone
    calibration_errors: sparse.csr_array | None  # of one randomization with `SHOTS` shots
    calibration_shot_share: float  # the share of their variance that is due to the shots
    checks: PilotChecks | None
    readout_factors: Floats  # [Pauli]
    residuals: Floats  # [Pauli, gain]
    residual_variances: Floats  # [Pauli, gain] infinite where the pilot says nothing of the residual

    @property
    def is_simulated(self) -> bool:
        return math.isfinite(self.shots)


@dataclass(frozen=True, eq=False)
class _ModelledShots(Shots):
    """Stands in for the shots of instances that read exactly the given means."""

    by_pauli: Mapping[Pauli, Floats] = field(default_factory=dict)  # each [instance]

    @cached_property
    def totals(self) -> Floats:
        return np.full(len(next(iter(self.by_pauli.values()))), float(SHOTS))

    def means(self, paulis: Sequence[Pauli]) -> Floats:
        return np.array([self.by_pauli[pauli] for pauli in paulis])


def run_gain_pilot(
    device: SimulatedDevice,
    paulis: Sequence[Pauli],
    bases: list[str],
    gains: Gains,
    curves: PlannedCurves,
    budget: int | None,
    *,
    checks: int,
    seed: int,
) -> GainPilot:
    """Run and analyse one round on the device, with so many checks in each basis.

    `budget` is that of the estimate's surrogate.
    """
    has_checks = checks > 0
    noisy_circuit, rng = device.noisy_circuit, np.random.default_rng([seed, 4])
    factors = np.ones(len(paulis)) if device.readout is None else device.readout.factors(paulis)
    affordable = affordable_shots(noisy_circuit, bases, _MAX_INSTANCES) / SHOTS
    instances = int(min(affordable, _MAX_INSTANCES, _MAX_MEANS / len(paulis)))
    is_simulated = instances >= _MIN_INSTANCES
    if not is_simulated:
        instances = gains.fewest_instances
    k, gain_numbers = draw_insertions(noisy_circuit, gains, instances, rng), gains.numbers(instances)

    measurements = _checks_and_calibration(device, paulis, bases, checks, rng)
    if is_simulated:
        by_basis = {letters: device.instances(k, letters, SHOTS, rng) for letters in bases}
    else:
        read_means = factors[:, None] * curves.values[:, gain_numbers]
        by_basis = dict.fromkeys(
            bases, _ModelledShots([], [], None, dict(zip(paulis, read_means, strict=True)))
        )
    measurements = replace(measurements, by_basis=by_basis)

    levels = [level_at(gain, on_device=has_checks) for gain in gains.values]
    small_budget = _SIMULATED_BUDGET if is_simulated else _MODELLED_BUDGET
    analyser = RoundAnalyser(
        noisy_circuit, gains, paulis, levels, min(budget or small_budget, small_budget), None
    )
    amplified = analyser.analyse(GainRound(k, gain_numbers, measurements), None)
    data = GainData.of_round(amplified, levels, is_corrected=has_checks)
    uncorrected = GainData.of_round(amplified, levels, is_corrected=False)

    residual_variances = np.full(curves.values.shape, math.inf)
    if is_simulated:
        instance_errors = math.sqrt(instances) * _by_gain(data.moves, gain_numbers)
        shot_errors = math.sqrt(instances * SHOTS) * _shot_moves(paulis, measurements, gain_numbers)
        variances = np.einsum("pgg->pg", uncorrected.residuals.covariances)
        residual_variances[curves.has_whole_budget] = variances[curves.has_whole_budget]
    else:
        instance_errors = _independent(_modelled_instance_variances(device, paulis, curves), gains)
        base_counts = np.count_nonzero(basis_shares(paulis, dict.fromkeys(bases, 1)), axis=0)
        shot_variances = np.maximum(factors[:, None] ** -2 - curves.values**2, 0) / base_counts[:, None]
        shot_errors = _independent(shot_variances, gains)
    if has_checks:  # as in a plan for PEC, the device that has left its model also has coherent errors
        twirl_variances = np.broadcast_to(
            unweighted_twirl_variances(curves.dampings[:, :1]), data.values.shape
        )
        instance_errors = sparse.hstack([instance_errors, _independent(twirl_variances, gains)], format="csr")

    calibration_errors = None
    if measurements.calibration:
        calibration_errors = math.sqrt(RANDOMIZATIONS) * sparse.csr_array(data.residual_errors[CALIBRATION])
    return GainPilot(
        instance_errors,
        SHOTS if is_simulated else math.inf,
        instances,
        shot_errors,
        calibration_errors,
        _calibration_shot_share(device, paulis, factors),
        _pilot_checks(amplified, data) if has_checks else None,
        factors,
        uncorrected.values - curves.values,
        residual_variances,
    )


def affordable_checks(circuit: LayeredCircuit, paulis: int, bases: int) -> int:
    """Return how many checks a pilot of so many Paulis runs in each basis."""
    width, gaps = max(len(circuit.used), 1), bases * (len(circuit.layer_types) + 1)
    paths = min(paulis / bases, 3 * width) + width / 4  # of the fit, and of the simulation
    return int(np.clip(_MAX_PATH_STEPS / (gaps * paths), _MIN_CHECKS, _MAX_CHECKS))


def _checks_and_calibration(
    device: SimulatedDevice, paulis: Sequence[Pauli], bases: list[str], checks: int, rng: np.random.Generator
) -> Measurements:
    """Simulate all of a round but its instances. A check shows as much at any gain, so these are plain."""
    circuit, requests = device.noisy_circuit.circuit, []
    if checks:
        for letters in bases:
            terms = [pauli for pauli in paulis if can_measure(letters, pauli)]
            requests.append(CheckCircuits(letters, terms, checks, rng))
    measurements = device.run(requests, SHOTS)
    if device.readout is None:
        return measurements
    calibration = device.calibration(RANDOMIZATIONS, "Z" * circuit.qubits, SHOTS, rng)
    readout_factors(paulis, calibration)  # refuses a term that the readout loses
    return replace(measurements, calibration=calibration)


def _pilot_checks(amplified: AmplifiedRound, data: GainData) -> PilotChecks:
    device, rows = amplified.device, amplified.device_rows
    sample = rows[:: math.ceil(len(rows) / _SAMPLED_PAULIS)]
    from_shots, in_all = device.fit.errors(device.signal_slopes[sample]).expected_variances.sum(axis=0)
    spread = [sparse.csr_array(data.residual_errors[source]) for source in (CHECKS, CHECK_FLOORS)]
    return PilotChecks(
        max(device.check_counts),
        sparse.hstack(spread, format="csr"),
        sparse.csr_array(data.residual_errors[PRIOR]),
        float(from_shots / in_all) if in_all else 1.0,
        device.visibility[rows],
    )


def _shot_moves(
    paulis: Sequence[Pauli], measurements: Measurements, gain_numbers: Integers
) -> sparse.csr_array:
    """Return the errors that the shots alone cause, from the difference between their two halves."""
    observable = PauliSum(dict.fromkeys(paulis, 1.0))
    first, second = (
        term_means(observable, measurements.part(slice(None), half)).terms
        for half in (slice(0, SHOTS // 2), slice(SHOTS // 2, SHOTS))
    )
    return _by_gain((first - second) / 2 / np.bincount(gain_numbers)[gain_numbers], gain_numbers)


def _modelled_instance_variances(
    device: SimulatedDevice, paulis: Sequence[Pauli], curves: PlannedCurves
) -> Floats:
    """Return the variance [Pauli, gain] that an instance keeps beside its control, whatever its shots.

    The insertions give random signs to the paths that the control lacks, and the measurement's twirl moves
    the result if 0 and 1 are misread unequally.
    """
    squared_signals = np.exp(-2 * curves.dampings)
    scrambled = np.maximum(squared_signals[:, :1] - squared_signals, 0)
    return _UNCONTROLLED_VARIANCE * scrambled + _readout_twirl_variances(device, paulis)[:, None]


def _readout_twirl_variances(device: SimulatedDevice, paulis: Sequence[Pauli]) -> Floats:
    """Return the variance that the measurement's twirl gives each Pauli's corrected mean in one circuit."""
    if device.readout is None:
        return np.zeros(len(paulis))
    squared_asymmetry = np.diff(device.readout.chances)[:, 0] ** 2
    variances = [squared_asymmetry[[qubit for qubit, _ in pauli]].sum() for pauli in paulis]
    return variances / device.readout.factors(paulis) ** 2


def _calibration_shot_share(device: SimulatedDevice, paulis: Sequence[Pauli], factors: Floats) -> float:
    from_shots = float(np.sum(factors**-2.0 - 1)) / SHOTS
    return from_shots / (from_shots + _readout_twirl_variances(device, paulis).sum()) if from_shots else 1.0


def _by_gain(moves: Floats, gain_numbers: Integers) -> sparse.csr_array:
    """Turn `moves[Pauli, instance]`, each of the value at the instance's own gain, into a table of errors."""
    gain_count = gain_numbers.max() + 1
    paulis, instances = np.indices(moves.shape)
    rows = gain_count * paulis + gain_numbers
    return sparse.csr_array((moves.ravel(), (rows.ravel(), instances.ravel())))


def _independent(variances: Floats, gains: Gains) -> sparse.csr_array:
    """Return the errors of one mixed instance, from independent `variances[Pauli, gain]` of one at a gain."""
    return sparse.diags_array(np.sqrt(variances / gains.shares).ravel(), format="csr")
