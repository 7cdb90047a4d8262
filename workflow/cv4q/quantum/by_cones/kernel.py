"""Weighs and fits many groups of terms, each of which is too small a job for NumPy.

Arguments are bare pointers, and nothing allocates or raises, so that `jit.load` can run the code without
Numba. The plain twin of `cross_fit` is `regress` with `Folds.correction`, in `statistics/folds.py`.
"""

from collections.abc import Callable
from typing import TypeAlias

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from cv4q.quantum.by_cones.fitting import CONTROLS, MOMENTS, SETS

Pointer: TypeAlias = types.CPointer
_part = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)

_COLUMNS = CONTROLS + 1  # and then W·X
# Sums over some rows: [column, column] of products, in the lower half; then of each column, of X and of 1.
_SUMS = _COLUMNS * _COLUMNS
_OF_X, _ROWS = MOMENTS - 2, MOMENTS - 1


def weigh(
    inside: Pointer,  # [group, site] whether the site is part of the group's weight
    usual: Pointer,  # [group] its weight without an insertion
    groups: int,
    ratios: Pointer,  # [site, 2] what an insertion multiplies the weight by, and the second control
    sites: int,
    inserted: Pointer,  # [insertion] its site
    bounds: Pointer,  # [instance + 1] where its insertions start
    instances: int,
    found: Pointer,  # out: [those two products or the number of insertions, group, instance]
) -> None:
    for group in range(groups):
        for instance in range(instances):
            weight, second, count = usual[group], usual[group], 0
            for insertion in range(bounds[instance], bounds[instance + 1]):
                site = inserted[insertion]
                is_inside, first_ratio, second_ratio = (
                    inside[group * sites + site],
                    ratios[2 * site],
                    ratios[2 * site + 1],
                )
                weight *= first_ratio if is_inside else 1.0
                second *= second_ratio if is_inside else 1.0
                count += is_inside
            at = group * instances + instance
            found[at], found[at + groups * instances], found[at + 2 * groups * instances] = (
                weight,
                second,
                count,
            )


def cross_fit(
    controls: Pointer,  # [control, fit, instance]
    w: Pointer,  # [fit, instance]
    x: Pointer,  # [fit, instance]
    penalties: Pointer,  # [fit, control, control]
    fits: int,
    rows: Pointer,  # [instance] fold by fold
    bounds: Pointer,  # [fold + 1] where each starts there
    instances: int,
    folds: int,
    training: Pointer,  # [fold, training set], filled up with sets of all folds
    without: Pointer,  # [fold, fold] the training set that leaves out both
    constants: Pointer,  # `folds.REGRESSION_CONSTANTS`
    values: Pointer,  # out: [fit, instance]
    shifts: Pointer,  # out: [fit, fold, fold]
    extrapolations: Pointer,  # out: [fit, fold]
    scratch: Pointer,  # [fold, moment], [moment, training set] and [control, training set]
) -> None:
    """The loops over training sets are left for LLVM to vectorise."""
    row, moments, stride = _room(), _room(), fits * instances
    by_set, coefficients = folds * MOMENTS, folds * MOMENTS + MOMENTS * SETS
    for fit in range(fits):
        first = fit * instances
        for fold in range(folds):
            for index in range(MOMENTS):
                moments[index] = 0.0
            for place in range(bounds[fold], bounds[fold + 1]):
                at = first + rows[place]
                for a in range(CONTROLS):
                    row[a] = controls[a * stride + at]
                row[CONTROLS] = w[at] * x[at]
                for a in range(_COLUMNS):
                    for b in range(_COLUMNS):
                        if b <= a:
                            moments[a * _COLUMNS + b] += row[a] * row[b]
                    moments[_SUMS + a] += row[a]
                moments[_OF_X] += x[at]
            moments[_ROWS] = bounds[fold + 1] - bounds[fold]
            for index in range(MOMENTS):
                scratch[fold * MOMENTS + index] = moments[index]

        for index in range(MOMENTS):
            if index >= _SUMS or index % _COLUMNS <= index // _COLUMNS:
                _sum_over_sets(scratch, index, folds, training, by_set + index * SETS)
        _regress_each(scratch, by_set, penalties, fit * CONTROLS * CONTROLS, constants)

        for f in range(folds):
            for a in range(CONTROLS):
                row[a] = scratch[coefficients + a * SETS + f]
            for place in range(bounds[f], bounds[f + 1]):
                total = 0.0
                for a in range(CONTROLS):
                    total += controls[a * stride + first + rows[place]] * row[a]
                values[first + rows[place]] = total
            extrapolation = 0.0
            for g in range(folds):
                shift = part = 0.0
                for a in range(CONTROLS):
                    other = scratch[coefficients + a * SETS + without[f * folds + g]]
                    shift += (row[a] - other) * scratch[f * MOMENTS + _SUMS + a]
                    part += row[a] * scratch[g * MOMENTS + _SUMS + a]
                shifts[(fit * folds + f) * folds + g] = shift
                extrapolation += part
            extrapolations[fit * folds + f] = extrapolation / instances


@_part
def _sum_over_sets(scratch: Pointer, index: int, folds: int, training: Pointer, target: int) -> None:
    totals = _room()
    for number in range(SETS):
        totals[number] = 0.0
    for fold in range(folds):
        moment = scratch[fold * MOMENTS + index]
        for number in range(SETS):
            totals[number] += training[fold * SETS + number] * moment
    for number in range(SETS):
        scratch[target + number] = totals[number]


@_part
def _regress_each(scratch: Pointer, by_set: int, penalties: Pointer, at: int, constants: Pointer) -> None:
    """From the moments [moment, training set] at `by_set` to the coefficients after them."""
    moments, penalty, solution = _room(), _room(), _room()
    constant, collinear, ridge = constants[0], constants[1], constants[2]
    for index in range(CONTROLS * CONTROLS):
        penalty[index] = penalties[at + index]
    for number in range(SETS):
        for index in range(MOMENTS):
            moments[index] = scratch[by_set + index * SETS + number]
        _regress(moments, penalty, constant, collinear, ridge, solution)
        for a in range(CONTROLS):
            scratch[by_set + (MOMENTS + a) * SETS + number] = solution[a]


@_part
def _regress(
    moments: Pointer, penalty: Pointer, constant: float, collinear: float, ridge: float, solution: Pointer
) -> None:
    """One training set's λ. `regress` has the reasons."""
    centred, matrix, to_unit = _room(), _room(), _room()
    n, last = moments[_ROWS], CONTROLS * _COLUMNS
    x_mean = moments[_OF_X] / n
    for a in range(_COLUMNS):
        for b in range(_COLUMNS):
            if b <= a:
                centred[a * _COLUMNS + b] = (
                    moments[a * _COLUMNS + b] - moments[_SUMS + a] / n * moments[_SUMS + b]
                )
    centred[last + CONTROLS] -= x_mean * centred[last]
    for a in range(CONTROLS):
        centred[last + a] -= x_mean * centred[a * _COLUMNS]
    centred[last + CONTROLS] -= x_mean * centred[last]

    fitted = 0
    for a in range(_COLUMNS):
        square = centred[a * _COLUMNS + a]
        varies = square > constant * moments[a * _COLUMNS + a]
        to_unit[a] = 1 / _sqrt(square) if varies else 0.0
        fitted += varies and a < CONTROLS
    for a in range(_COLUMNS):
        for b in range(_COLUMNS):
            if b <= a:
                centred[a * _COLUMNS + b] = centred[a * _COLUMNS + b] * to_unit[a] * to_unit[
                    b
                ] + collinear * (a == b)
                matrix[a * _COLUMNS + b] = centred[a * _COLUMNS + b]

    _solve(matrix, solution)
    explained = 0.0
    for a in range(CONTROLS):
        explained += solution[a] * centred[last + a]
    spare = n - 1 - fitted
    noise = min(max(1 - explained, 0.0) * (n - 1) / spare, 1.0) if spare > 0 else 1.0
    for a in range(CONTROLS):
        for b in range(CONTROLS):
            if b <= a:
                centred[a * _COLUMNS + b] += penalty[a * CONTROLS + b] * to_unit[a] * to_unit[b]
        centred[a * _COLUMNS + a] += ridge * noise * fitted / n
    _solve(centred, solution)
    scale = 1 / to_unit[CONTROLS] if to_unit[CONTROLS] else 0.0
    for a in range(CONTROLS):
        solution[a] = solution[a] * to_unit[a] * scale + x_mean * (a == 0)


@_part
def _solve(matrix: Pointer, solution: Pointer) -> None:
    """The lower half of a positive matrix, with the right side as its last row. It is overwritten."""
    inverses = _room()
    for pivot in range(CONTROLS):
        inverses[pivot] = 1 / matrix[pivot * _COLUMNS + pivot]
        for a in range(_COLUMNS):
            for b in range(CONTROLS):
                if pivot < b <= a:
                    matrix[a * _COLUMNS + b] -= (
                        matrix[a * _COLUMNS + pivot] * inverses[pivot] * matrix[b * _COLUMNS + pivot]
                    )
    for step in range(CONTROLS):
        pivot = CONTROLS - 1 - step
        rest = matrix[CONTROLS * _COLUMNS + pivot]
        for a in range(CONTROLS):
            if a > pivot:
                rest -= matrix[a * _COLUMNS + pivot] * solution[a]
        solution[pivot] = rest * inverses[pivot]


@intrinsic
def _room(_: Context) -> tuple[Signature, Callable[..., ir.Value]]:
    """For a number per set or moment. Loops over them have fixed bounds, so LLVM keeps them in registers."""
    return types.CPointer(types.float64)(), lambda _context, builder, _signature, _values: builder.bitcast(
        cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), SETS)), ir.DoubleType().as_pointer()
    )


@intrinsic
def _sqrt(_: Context, value: types.Float) -> tuple[Signature, Callable[..., ir.Value]]:
    """`math.sqrt` would call the C library."""
    return types.float64(types.float64), lambda _context, builder, _signature, values: builder.call(
        builder.module.declare_intrinsic("llvm.sqrt", [ir.DoubleType()]), values
    )
