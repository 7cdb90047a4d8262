"""Compiled loops that weigh and fit many groups of terms, each of which is too small a job for NumPy.

A *group* is some terms of an observable that share one weight W, a product over the noise *sites* in their
light cone. `weigh` computes those weights for `patches.py`. `cross_fit` regresses each group's W·X on its
controls for `fitting.py`, once for each *training set*: the instances of all folds but one or two.

Arguments are bare pointers to flat arrays, and nothing allocates or raises, so that `jit.load` can run the
code without Numba. Inner loops have fixed bounds and an `if` in place of a varying bound, so that LLVM can
unroll them. The plain twin of `cross_fit` is `regress` with `Folds.correction`, in `statistics/folds.py`.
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
_inlined = njit(error_model="numpy", forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True)

_COLUMNS = CONTROLS + 1  # the controls, and then W·X
# The *moments* of some instances start with the sums of products [column, column], of which only the lower
# half is used. These are the places of the other moments:
_COLUMN_SUMS = _COLUMNS * _COLUMNS
_X_SUM = MOMENTS - 2
_INSTANCE_COUNT = MOMENTS - 1


def weigh(
    inside: Pointer,  # [group, site] whether the site is part of the group's weight
    usual: Pointer,  # [group] its weight without an insertion
    groups: int,
    ratios: Pointer,  # [site, 2] the factors of an insertion on the weight and on the second control
    sites: int,
    inserted: Pointer,  # [insertion] its site
    bounds: Pointer,  # [instance + 1] where its insertions start
    instances: int,
    table: Pointer,  # out: [weight, second control or number of insertions; group, instance]
) -> None:
    """Multiply up each group's weight and second control over each instance's insertions."""
    for group in range(groups):
        for instance in range(instances):
            weight, second, count = usual[group], usual[group], 0
            for insertion in range(bounds[instance], bounds[instance + 1]):
                site = inserted[insertion]
                # Loading both ratios in any case, and adding a flag, avoids a branch that is hard to predict.
                is_inside = inside[group * sites + site]
                first_ratio, second_ratio = ratios[2 * site], ratios[2 * site + 1]
                weight *= first_ratio if is_inside else 1.0
                second *= second_ratio if is_inside else 1.0
                count += is_inside
            at = group * instances + instance
            table[at] = weight
            table[at + groups * instances] = second
            table[at + 2 * groups * instances] = count


def cross_fit(
    controls: Pointer,  # [control, fit, instance]
    w: Pointer,  # [fit, instance]
    x: Pointer,  # [fit, instance]
    penalties: Pointer,  # [fit, control, control]
    fits: int,
    rows: Pointer,  # [instance] the instances' numbers, fold by fold
    bounds: Pointer,  # [fold + 1] where each fold starts in `rows`
    instances: int,
    folds: int,
    training: Pointer,  # [fold, training set] 1 if the set has the fold; the spare sets have all folds
    without: Pointer,  # [fold, fold] the training set that leaves out both
    constants: Pointer,  # `folds.REGRESSION_CONSTANTS`
    values: Pointer,  # out: [fit, instance]
    shifts: Pointer,  # out: [fit, fold, fold]
    extrapolations: Pointer,  # out: [fit, fold]
    scratch: Pointer,  # [fold, moment], [moment, training set] and [control, training set]
) -> None:
    """Fill the fields of a `FittedControls` for each fit. LLVM vectorises the loops over training sets."""
    row, moments, stride = _stack_array(), _stack_array(), fits * instances
    # The second and third tables of `scratch` start here.
    by_set, coefficients = folds * MOMENTS, folds * MOMENTS + MOMENTS * SETS
    for fit in range(fits):
        first = fit * instances
        # Add up each fold's moments.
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
                    moments[_COLUMN_SUMS + a] += row[a]
                moments[_X_SUM] += x[at]
            moments[_INSTANCE_COUNT] = bounds[fold + 1] - bounds[fold]
            for index in range(MOMENTS):
                scratch[fold * MOMENTS + index] = moments[index]

        # Add those up over each training set, and regress.
        for index in range(MOMENTS):
            if index >= _COLUMN_SUMS or index % _COLUMNS <= index // _COLUMNS:
                _sum_over_sets(scratch, index, folds, training, by_set + index * SETS)
        _regress_each(scratch, by_set, penalties, fit * CONTROLS * CONTROLS, constants)

        # Apply to each fold f the coefficients of the set without it, and see how each fold g moved them.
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
                shift = fold_total = 0.0
                for a in range(CONTROLS):
                    other = scratch[coefficients + a * SETS + without[f * folds + g]]
                    shift += (row[a] - other) * scratch[f * MOMENTS + _COLUMN_SUMS + a]
                    fold_total += row[a] * scratch[g * MOMENTS + _COLUMN_SUMS + a]
                shifts[(fit * folds + f) * folds + g] = shift
                extrapolation += fold_total
            extrapolations[fit * folds + f] = extrapolation / instances


@_inlined
def _sum_over_sets(scratch: Pointer, index: int, folds: int, training: Pointer, target: int) -> None:
    """Add up moment `index` over the folds of each training set, into `scratch[target:]`."""
    totals = _stack_array()
    for number in range(SETS):
        totals[number] = 0.0
    for fold in range(folds):
        moment = scratch[fold * MOMENTS + index]
        for number in range(SETS):
            totals[number] += training[fold * SETS + number] * moment
    for number in range(SETS):
        scratch[target + number] = totals[number]


@_inlined
def _regress_each(scratch: Pointer, by_set: int, penalties: Pointer, at: int, constants: Pointer) -> None:
    """Turn the moments [moment, training set] at `scratch[by_set:]` into the coefficients after them."""
    moments, penalty, solution = _stack_array(), _stack_array(), _stack_array()
    constant, collinear, ridge = constants[0], constants[1], constants[2]
    for index in range(CONTROLS * CONTROLS):
        penalty[index] = penalties[at + index]
    for number in range(SETS):
        for index in range(MOMENTS):
            moments[index] = scratch[by_set + index * SETS + number]
        _regress(moments, penalty, constant, collinear, ridge, solution)
        for a in range(CONTROLS):
            scratch[by_set + (MOMENTS + a) * SETS + number] = solution[a]


@_inlined
def _regress(
    moments: Pointer, penalty: Pointer, constant: float, collinear: float, ridge: float, solution: Pointer
) -> None:
    """Write one training set's coefficients into `solution`. `folds.regress` explains the method."""
    centred, matrix, to_unit = _stack_array(), _stack_array(), _stack_array()
    n, last = moments[_INSTANCE_COUNT], CONTROLS * _COLUMNS
    x_mean = moments[_X_SUM] / n
    # Centre the products, and take the mean of X times the first control from the last column, W·X.
    for a in range(_COLUMNS):
        for b in range(_COLUMNS):
            if b <= a:
                centred[a * _COLUMNS + b] = (
                    moments[a * _COLUMNS + b] - moments[_COLUMN_SUMS + a] / n * moments[_COLUMN_SUMS + b]
                )
    centred[last + CONTROLS] -= x_mean * centred[last]
    for a in range(CONTROLS):
        centred[last + a] -= x_mean * centred[a * _COLUMNS]
    centred[last + CONTROLS] -= x_mean * centred[last]

    # Scale to correlations. Flags are added and multiplied here and below, so that no branch stops the
    # vectorisation.
    fitted = 0
    for a in range(_COLUMNS):
        square = centred[a * _COLUMNS + a]
        varies = square > constant * moments[a * _COLUMNS + a]
        to_unit[a] = 1 / _sqrt(square) if varies else 0.0
        fitted += varies and a < CONTROLS
    for a in range(_COLUMNS):
        for b in range(_COLUMNS):
            if b <= a:
                correlation = centred[a * _COLUMNS + b] * to_unit[a] * to_unit[b] + collinear * (a == b)
                centred[a * _COLUMNS + b] = correlation
                matrix[a * _COLUMNS + b] = correlation

    # A fit without the ridge shows how much is noise, which sets the ridge of the final fit.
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


@_inlined
def _solve(matrix: Pointer, solution: Pointer) -> None:
    """Solve a positive definite system by elimination, which overwrites `matrix`.

    `matrix` holds the lower half, with the right-hand side as its last row.
    """
    inverses = _stack_array()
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
def _stack_array(_: Context) -> tuple[Signature, Callable[..., ir.Value]]:
    """Make an array of `SETS` floats on the stack, which also has room for all moments.

    Loops over it have fixed bounds, so LLVM can keep it in registers.
    """
    return types.CPointer(types.float64)(), lambda _context, builder, _signature, _values: builder.bitcast(
        cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), SETS)), ir.DoubleType().as_pointer()
    )


@intrinsic
def _sqrt(_: Context, value: types.Float) -> tuple[Signature, Callable[..., ir.Value]]:
    """Take a square root by LLVM's own instruction, since `math.sqrt` would call the C library."""
    return types.float64(types.float64), lambda _context, builder, _signature, values: builder.call(
        builder.module.declare_intrinsic("llvm.sqrt", [ir.DoubleType()]), values
    )
