"""Fits one type of layer's rates to the shots of its repetitions, at all depths together.

A *repetition* runs the layer many times between Cliffords, so it is a check, and the fit is that of the
checks. A *path* is the sequence of Paulis through which a measured parity goes back. Some combinations of
rates change no path's damping. They stay near the guess, and the rates' errors say so.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from cv4q.arrays import Floats, sums_by
from cv4q.quantum.checks.fit import DeviceFit
from cv4q.quantum.checks.readings import Readings, read_checks
from cv4q.quantum.checks.unknowns import Unknowns
from cv4q.quantum.circuits.layered import LayeredCircuit
from cv4q.quantum.learning.repetitions import Repetition, measured_terms, repeated_circuit
from cv4q.quantum.noise.model import MAX_RATE, Channel
from cv4q.quantum.shots.measurements import CheckShots, Measurements, Shots

# The rates are rounded far below their errors. Their last digits depend on the CPU, and would change the
# batch that a seed draws.
_DECIMALS = 8


def fit_layer(
    circuit: LayeredCircuit,
    layer_type: int,
    guess: Channel,
    results: Sequence[tuple[Repetition, Shots]],
    calibration: Shots,
) -> Channel:
    """Return the layer's noise with its standard errors, on the generators of `guess`."""
    letters = circuit.basis_on_used_qubits("Z" * circuit.qubits)
    terms = measured_terms(circuit, guess)
    unknowns = Unknowns(repeated_circuit(circuit, layer_type, 1), [guess], [guess])
    by_depth = []
    for repetition, shots in results:
        repeated = repeated_circuit(circuit, layer_type, repetition.depth)
        measurements = Measurements({}, calibration, {letters: CheckShots(repetition.gates, terms, shots)})
        by_depth.append(read_checks(unknowns.for_circuit(repeated), measurements, terms))
    fit = DeviceFit(unknowns, Readings.joined(by_depth))

    generators = unknowns.generators
    each_rate = sparse.eye_array(unknowns.count, format="csr")[generators]
    errors = np.sqrt(fit.errors(each_rate).variances)
    rates = _nearest_without_negatives(fit, generators, (unknowns.modelled + fit.change)[generators], errors)
    return Channel(
        unknowns.paulis,
        tuple(np.minimum(rates, MAX_RATE).round(_DECIMALS).tolist()),
        after=guess.after,
        errors=tuple(np.maximum(errors.round(_DECIMALS), 10.0**-_DECIMALS).tolist()),
        is_learned=True,
    )


def _nearest_without_negatives(fit: DeviceFit, generators: slice, rates: Floats, errors: Floats) -> Floats:
    """Return rates of at least 0 under which the measured paths keep their dampings as far as they can.

    Only such rates can be inserted. Cutting the negative ones off would leave too much noise in all.
    """
    flips = fit.readings.flips[:, generators]
    # The inverse standard error of each path's damping
    clarities = np.sqrt(sums_by(fit.readings.paths, fit.expected**2 / fit.shot_variances, flips.shape[0]))
    misfits = sparse.vstack([2 * flips * clarities[:, None], sparse.diags_array(1 / errors)], format="csr")
    units = 1 / np.sqrt((misfits * misfits).sum(axis=0))  # in which the problem is well scaled
    misfits = (misfits * units).tocsr()
    fitted = rates / units

    def cost_and_slopes(trial: Floats) -> tuple[float, Floats]:
        residuals = misfits @ (trial - fitted)
        return float(residuals @ residuals) / 2, residuals @ misfits

    bounds = [(0, None)] * len(rates)
    nearest = minimize(cost_and_slopes, np.maximum(fitted, 0), jac=True, method="L-BFGS-B", bounds=bounds)
    return nearest.x * units
