"""A vector of float32 lanes as a Numba type, and its operations. The kernel runs one shot in each lane.

Numba leaves plain loops over lanes scalar, which is five times slower. These operations name LLVM's vector
type directly. It has 16 lanes with AVX-512 and else 8, which LLVM splits further if the CPU needs that.
"""

import operator
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

from cv4q.quantum.engines.native.steps import BATCH
from cv4q.quantum.jit import has_avx512

# A vector fills one register. With wider ones, the amplitudes of `registers.py` would not stay in registers.
LANES = BATCH if has_avx512() else BATCH // 2
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(32), LANES)

# An intrinsic is called with its arguments' types. It returns its signature, and what writes its code.
Intrinsic = tuple[Signature, Callable[..., ir.Value]]


class Lanes(types.Type):
    """Numba's type for a vector of lanes."""


_LANES = Lanes("lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: Lanes) -> None:
        super().__init__(manager, numba_type, FLOATS)


def typed(result: types.Type, arguments: tuple[types.Type, ...], emit: Callable[..., ir.Value]) -> Intrinsic:
    """Make an intrinsic from its types and from `emit(builder, *values)`, which writes its LLVM code."""
    return result(*arguments), lambda _context, builder, _signature, values: emit(builder, *values)


def address(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, vector: ir.VectorType) -> ir.Value:
    """Write the code for the address of the index-th vector behind a pointer."""
    return builder.gep(builder.bitcast(pointer, vector.as_pointer()), [index], source_etype=vector)


def _spread(builder: ir.IRBuilder, value: ir.Value, vector: ir.VectorType) -> ir.Value:
    one = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, _WORDS(None))


def _call_llvm(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    signature = ir.FunctionType(FLOATS, [FLOATS] * len(values))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{LANES}f32"), values
    )


def multiply_add(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
    return _call_llvm(builder, "llvm.fmuladd", *values)


@intrinsic
def fetch(_: Context, pointer: types.CPointer, index: types.Integer) -> Intrinsic:
    """Load the index-th vector behind a float32 pointer."""
    return typed(
        _LANES,
        (pointer, types.int64),
        lambda b, p, i: b.load(address(b, p, i, FLOATS), align=4, typ=FLOATS),
    )


@intrinsic
def store(_: Context, pointer: types.CPointer, index: types.Integer, value: Lanes) -> Intrinsic:
    def emit(builder: ir.IRBuilder, p: ir.Value, i: ir.Value, vector: ir.Value) -> ir.Value:
        builder.store(vector, address(builder, p, i, FLOATS), align=4)
        return vector

    return typed(_LANES, (pointer, types.int64, _LANES), emit)


@intrinsic
def fetch_uniform(_: Context, pointer: types.CPointer, index: types.Integer) -> Intrinsic:
    """Load the index-th vector of random words behind a uint32 pointer, as multiples of 2^-24 below 1."""

    def emit(builder: ir.IRBuilder, p: ir.Value, i: ir.Value) -> ir.Value:
        words = builder.load(address(builder, p, i, _WORDS), align=4, typ=_WORDS)
        steps = builder.sitofp(builder.lshr(words, _WORDS([8] * LANES)), FLOATS)
        return builder.fmul(steps, FLOATS([2.0**-24] * LANES))

    return typed(_LANES, (pointer, types.int64), emit)


@intrinsic
def spread(_: Context, value: types.Number) -> Intrinsic:
    """Return a vector with this number in every lane."""
    return typed(_LANES, (types.float32,), lambda b, number: _spread(b, number, FLOATS))


@intrinsic
def fma(_: Context, a: Lanes, b: Lanes, c: Lanes) -> Intrinsic:
    """Return a·b + c."""
    return typed(_LANES, (_LANES,) * 3, multiply_add)


@intrinsic
def inverse_sqrt(_: Context, value: Lanes) -> Intrinsic:
    return typed(_LANES, (_LANES,), lambda b, v: b.fdiv(FLOATS([1.0] * LANES), _call_llvm(b, "llvm.sqrt", v)))


@intrinsic
def less(_: Context, a: Lanes, b: Lanes) -> Intrinsic:
    """Return 1 in the lanes where a < b, else 0."""
    return typed(
        _LANES, (_LANES,) * 2, lambda builder, *v: builder.uitofp(builder.fcmp_ordered("<", *v), FLOATS)
    )


@intrinsic
def negate_where(_: Context, value: Lanes, signs: types.CPointer, bit: types.Integer) -> Intrinsic:
    """Negate the lanes whose sign bit is set. `signs` points to uint32 [word, lane]."""

    def emit(builder: ir.IRBuilder, vector: ir.Value, pointer: ir.Value, number: ir.Value) -> ir.Value:
        word = builder.ashr(number, number.type(5))
        words = builder.load(address(builder, pointer, word, _WORDS), align=4, typ=_WORDS)
        shift = builder.trunc(builder.and_(number, number.type(31)), ir.IntType(32))
        float_signs = builder.shl(builder.lshr(words, _spread(builder, shift, _WORDS)), _WORDS([31] * LANES))
        return builder.bitcast(builder.xor(builder.bitcast(vector, _WORDS), float_signs), FLOATS)

    return typed(_LANES, (_LANES, signs, types.int64), emit)


@intrinsic
def flip_where(
    _: Context, signs: types.CPointer, word: types.Integer, mask: types.Integer, condition: Lanes
) -> Intrinsic:
    """XOR the mask into one word of `signs`, in the lanes where the condition is not 0."""

    def emit(
        builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, bits: ir.Value, vector: ir.Value
    ) -> ir.Value:
        place = address(builder, pointer, index, _WORDS)
        chosen = builder.fcmp_ordered("!=", vector, FLOATS(None))
        flips = builder.select(chosen, _spread(builder, bits, _WORDS), _WORDS(None))
        builder.store(builder.xor(builder.load(place, align=4, typ=_WORDS), flips), place, align=4)
        return vector

    return typed(_LANES, (signs, types.int64, types.uint32, _LANES), emit)


@intrinsic
def parity(_: Context, value: types.Integer) -> Intrinsic:
    return typed(types.int64, (types.int64,), lambda b, number: b.and_(b.ctpop(number), number.type(1)))


@intrinsic
def trailing_zeros(_: Context, value: types.Integer) -> Intrinsic:
    return typed(types.int64, (types.int64,), lambda b, number: b.cttz(number, ir.IntType(1)(1)))


def _define_operator(python_operator: Callable[..., object], instruction: str) -> None:
    """Make a Python operator on two vectors compile to this LLVM instruction."""

    @intrinsic
    def apply(_: Context, a: Lanes, b: Lanes) -> Intrinsic:
        return typed(_LANES, (_LANES,) * 2, lambda builder, *values: getattr(builder, instruction)(*values))

    # Numba calls an overload with the arguments' types, and compiles the function that it returns.
    overload(python_operator)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
