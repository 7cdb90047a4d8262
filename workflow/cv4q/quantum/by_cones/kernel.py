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

Pointer: TypeAlias = types.CPointer
_part = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)

_CONTROLS = 4
_COLUMNS = _CONTROLS + 1  # and then W·X
# The sums over some rows: [column, column] of products, in the lower half; then of each column, of X and of 1.
_SUMS = _COLUMNS * _COLUMNS
_OF_X, _ROWS, _MOMENTS = _SUMS + _COLUMNS, _SUMS + _COLUMNS + 1, _SUMS + _COLUMNS + 2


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
    fold_of: Pointer,  # [instance]
    instances: int,
    folds: int,
    training: Pointer,  # [training set, fold]
    without: Pointer,  # [fold, fold] the training set that leaves out both
    constants: Pointer,  # `folds.REGRESSION_CONSTANTS`
    values: Pointer,  # out: [fit, instance]
    shifts: Pointer,  # out: [fit, fold, fold]
    extrapolations: Pointer,  # out: [fit, fold]
    by_fold: Pointer,  # [fold, moment] scratch
    coefficients: Pointer,  # [training set, control] scratch
) -> None:
    row, moments, stride = _room(), _room(), fits * instances
    for fit in range(fits):
        first = fit * instances
        for index in range(folds * _MOMENTS):
            by_fold[index] = 0.0
        for instance in range(instances):
            at = fold_of[instance] * _MOMENTS
            for a in range(_CONTROLS):
                row[a] = controls[a * stride + first + instance]
            row[_CONTROLS] = w[first + instance] * x[first + instance]
            for a in range(_COLUMNS):
                for b in range(_COLUMNS):
                    if b <= a:
                        by_fold[at + a * _COLUMNS + b] += row[a] * row[b]
                by_fold[at + _SUMS + a] += row[a]
            by_fold[at + _OF_X] += x[first + instance]
            by_fold[at + _ROWS] += 1.0

        for number in range(folds * (folds + 1) // 2):
            for index in range(_MOMENTS):
                moments[index] = 0.0
            for fold in range(folds):
                for index in range(_MOMENTS):
                    moments[index] += training[number * folds + fold] * by_fold[fold * _MOMENTS + index]
            _regress(
                moments, penalties, fit * _CONTROLS * _CONTROLS, constants, coefficients, number * _CONTROLS
            )

        for instance in range(instances):
            total = 0.0
            for a in range(_CONTROLS):
                total += (
                    controls[a * stride + first + instance] * coefficients[fold_of[instance] * _CONTROLS + a]
                )
            values[first + instance] = total
        for f in range(folds):
            extrapolation = 0.0
            for g in range(folds):
                shift = 0.0
                for a in range(_CONTROLS):
                    own = coefficients[f * _CONTROLS + a]
                    shift += (own - coefficients[without[f * folds + g] * _CONTROLS + a]) * by_fold[
                        f * _MOMENTS + _SUMS + a
                    ]
                    extrapolation += own * by_fold[g * _MOMENTS + _SUMS + a]
                shifts[(fit * folds + f) * folds + g] = shift
            extrapolations[fit * folds + f] = extrapolation / instances


@_part
def _regress(
    moments: Pointer, penalties: Pointer, penalty: int, constants: Pointer, coefficients: Pointer, at: int
) -> None:
    """One training set's λ. `regress` has the reasons."""
    centred, matrix, to_unit, solution = _room(), _room(), _room(), _room()
    constant, collinear, ridge = constants[0], constants[1], constants[2]
    n, last = moments[_ROWS], _CONTROLS * _COLUMNS
    x_mean = moments[_OF_X] / n
    for a in range(_COLUMNS):
        for b in range(_COLUMNS):
            if b <= a:
                centred[a * _COLUMNS + b] = (
                    moments[a * _COLUMNS + b] - moments[_SUMS + a] / n * moments[_SUMS + b]
                )
    centred[last + _CONTROLS] -= x_mean * centred[last]
    for a in range(_CONTROLS):
        centred[last + a] -= x_mean * centred[a * _COLUMNS]
    centred[last + _CONTROLS] -= x_mean * centred[last]

    fitted = 0
    for a in range(_COLUMNS):
        square = centred[a * _COLUMNS + a]
        varies = square > constant * moments[a * _COLUMNS + a]
        to_unit[a] = 1 / _sqrt(square) if varies else 0.0
        fitted += varies and a < _CONTROLS
    for a in range(_COLUMNS):
        for b in range(_COLUMNS):
            if b <= a:
                centred[a * _COLUMNS + b] = centred[a * _COLUMNS + b] * to_unit[a] * to_unit[
                    b
                ] + collinear * (a == b)
                matrix[a * _COLUMNS + b] = centred[a * _COLUMNS + b]

    _solve(matrix, solution)
    explained = 0.0
    for a in range(_CONTROLS):
        explained += solution[a] * centred[last + a]
    spare = n - 1 - fitted
    noise = min(max(1 - explained, 0.0) * (n - 1) / spare, 1.0) if spare > 0 else 1.0
    for a in range(_CONTROLS):
        for b in range(_CONTROLS):
            if b <= a:
                centred[a * _COLUMNS + b] += penalties[penalty + a * _CONTROLS + b] * to_unit[a] * to_unit[b]
        centred[a * _COLUMNS + a] += ridge * noise * fitted / n
    _solve(centred, solution)
    scale = 1 / to_unit[_CONTROLS] if to_unit[_CONTROLS] else 0.0
    for a in range(_CONTROLS):
        coefficients[at + a] = solution[a] * to_unit[a] * scale + x_mean * (a == 0)


@_part
def _solve(matrix: Pointer, solution: Pointer) -> None:
    """The lower half of a positive matrix, with the right side as its last row. It is overwritten."""
    inverses = _room()
    for pivot in range(_CONTROLS):
        inverses[pivot] = 1 / matrix[pivot * _COLUMNS + pivot]
        for a in range(_COLUMNS):
            for b in range(_CONTROLS):
                if pivot < b <= a:
                    matrix[a * _COLUMNS + b] -= (
                        matrix[a * _COLUMNS + pivot] * inverses[pivot] * matrix[b * _COLUMNS + pivot]
                    )
    for step in range(_CONTROLS):
        pivot = _CONTROLS - 1 - step
        rest = matrix[_CONTROLS * _COLUMNS + pivot]
        for a in range(_CONTROLS):
            if a > pivot:
                rest -= matrix[a * _COLUMNS + pivot] * solution[a]
        solution[pivot] = rest * inverses[pivot]


@intrinsic
def _room(_: Context) -> tuple[Signature, Callable[..., ir.Value]]:
    """For `_MOMENTS` numbers. All loops over them have fixed bounds, so that LLVM keeps them in registers."""
    return types.CPointer(types.float64)(), lambda _context, builder, _signature, _values: builder.bitcast(
        cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), _MOMENTS)), ir.DoubleType().as_pointer()
    )


@intrinsic
def _sqrt(_: Context, value: types.Float) -> tuple[Signature, Callable[..., ir.Value]]:
    """`math.sqrt` would call the C library."""
    return types.float64(types.float64), lambda _context, builder, _signature, values: builder.call(
        builder.module.declare_intrinsic("llvm.sqrt", [ir.DoubleType()]), values
    )
