"""A vector of 16 float32 lanes, as a Numba type.

Numba leaves plain loops over lanes scalar, which is five times slower. These operations name LLVM's vector
type directly. LLVM splits it into whatever registers the CPU has, so nothing here needs AVX-512.
"""

import operator
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

from cv4q.quantum.engines.native.steps import HELD_WIDTH, LANES

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(32), LANES)

# An intrinsic is called with its arguments' types. It returns its signature, and what writes its code.
_Intrinsic = tuple[Signature, Callable[..., ir.Value]]


class Lanes(types.Type):
    """Numba's type for such a vector."""


_LANES = Lanes("lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: Lanes) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _typed(
    result: types.Type, arguments: tuple[types.Type, ...], emit: Callable[..., ir.Value]
) -> _Intrinsic:
    return result(*arguments), lambda _context, builder, _signature, values: emit(builder, *values)


def _address(builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, vector: ir.VectorType) -> ir.Value:
    return builder.gep(builder.bitcast(pointer, vector.as_pointer()), [index], source_etype=vector)


def _spread(builder: ir.IRBuilder, value: ir.Value, vector: ir.VectorType) -> ir.Value:
    one = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, _WORDS(None))


def _call(builder: ir.IRBuilder, name: str, *values: ir.Value) -> ir.Value:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{LANES}f32"), values
    )


@intrinsic
def fetch(_: Context, pointer: types.CPointer, index: types.Integer) -> _Intrinsic:
    """The index-th vector behind a float32 pointer."""
    return _typed(
        _LANES,
        (pointer, types.int64),
        lambda b, p, i: b.load(_address(b, p, i, _FLOATS), align=4, typ=_FLOATS),
    )


@intrinsic
def store(_: Context, pointer: types.CPointer, index: types.Integer, value: Lanes) -> _Intrinsic:
    def emit(builder: ir.IRBuilder, p: ir.Value, i: ir.Value, vector: ir.Value) -> ir.Value:
        builder.store(vector, _address(builder, p, i, _FLOATS), align=4)
        return vector

    return _typed(_LANES, (pointer, types.int64, _LANES), emit)


@intrinsic
def registers(_: Context) -> _Intrinsic:
    """Room for the held amplitudes. LLVM keeps them in registers, as long as every index is a constant."""

    def emit(builder: ir.IRBuilder) -> ir.Value:
        room = cgutils.alloca_once(builder, ir.ArrayType(_FLOATS, 2 << HELD_WIDTH))
        return builder.bitcast(room, ir.FloatType().as_pointer())

    return _typed(types.CPointer(types.float32), (), emit)


@intrinsic
def spread(_: Context, value: types.Number) -> _Intrinsic:
    return _typed(_LANES, (types.float32,), lambda b, number: _spread(b, number, _FLOATS))


@intrinsic
def fma(_: Context, a: Lanes, b: Lanes, c: Lanes) -> _Intrinsic:
    """a·b + c."""
    return _typed(_LANES, (_LANES,) * 3, lambda builder, *values: _call(builder, "llvm.fmuladd", *values))


@intrinsic
def fnma(_: Context, a: Lanes, b: Lanes, c: Lanes) -> _Intrinsic:
    """c − a·b."""
    return _typed(
        _LANES, (_LANES,) * 3, lambda builder, a, b, c: _call(builder, "llvm.fmuladd", builder.fneg(a), b, c)
    )


@intrinsic
def inverse_sqrt(_: Context, value: Lanes) -> _Intrinsic:
    return _typed(_LANES, (_LANES,), lambda b, v: b.fdiv(_FLOATS([1.0] * LANES), _call(b, "llvm.sqrt", v)))


@intrinsic
def less(_: Context, a: Lanes, b: Lanes) -> _Intrinsic:
    """1 in the lanes where a < b, else 0."""
    return _typed(
        _LANES, (_LANES,) * 2, lambda builder, *v: builder.uitofp(builder.fcmp_ordered("<", *v), _FLOATS)
    )


@intrinsic
def negate_where(_: Context, value: Lanes, signs: types.CPointer, bit: types.Integer) -> _Intrinsic:
    """Negate the lanes whose sign bit is set. `signs` points to uint32 [word, lane]."""

    def emit(builder: ir.IRBuilder, vector: ir.Value, pointer: ir.Value, number: ir.Value) -> ir.Value:
        words = builder.load(
            _address(builder, pointer, builder.ashr(number, number.type(5)), _WORDS), align=4, typ=_WORDS
        )
        shift = builder.trunc(builder.and_(number, number.type(31)), ir.IntType(32))
        top = builder.shl(builder.lshr(words, _spread(builder, shift, _WORDS)), _WORDS([31] * LANES))
        return builder.bitcast(builder.xor(builder.bitcast(vector, _WORDS), top), _FLOATS)

    return _typed(_LANES, (_LANES, signs, types.int64), emit)


@intrinsic
def flip_where(
    _: Context, signs: types.CPointer, word: types.Integer, mask: types.Integer, condition: Lanes
) -> _Intrinsic:
    """XOR the mask into one word of `signs`, in the lanes where the condition is not 0."""

    def emit(
        builder: ir.IRBuilder, pointer: ir.Value, index: ir.Value, bits: ir.Value, vector: ir.Value
    ) -> ir.Value:
        address = _address(builder, pointer, index, _WORDS)
        chosen = builder.fcmp_ordered("!=", vector, _FLOATS(None))
        flips = builder.select(chosen, _spread(builder, bits, _WORDS), _WORDS(None))
        builder.store(builder.xor(builder.load(address, align=4, typ=_WORDS), flips), address, align=4)
        return vector

    return _typed(_LANES, (signs, types.int64, types.uint32, _LANES), emit)


@intrinsic
def parity(_: Context, value: types.Integer) -> _Intrinsic:
    return _typed(types.int64, (types.int64,), lambda b, number: b.and_(b.ctpop(number), number.type(1)))


@intrinsic
def trailing_zeros(_: Context, value: types.Integer) -> _Intrinsic:
    return _typed(types.int64, (types.int64,), lambda b, number: b.cttz(number, ir.IntType(1)(1)))


def _define(python_operator: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(_: Context, a: Lanes, b: Lanes) -> _Intrinsic:
        return _typed(_LANES, (_LANES,) * 2, lambda builder, *values: getattr(builder, instruction)(*values))

    overload(python_operator)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
