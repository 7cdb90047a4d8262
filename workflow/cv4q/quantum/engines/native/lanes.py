"""A vector of 16 float32 lanes, as a Numba type.

Numba leaves plain loops over lanes scalar, which is five times slower. These operations name LLVM's vector
type directly. LLVM splits it into whatever registers the CPU has, so nothing here needs AVX-512.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from cv4q.quantum.engines.native.steps import LANES

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_WORDS = ir.VectorType(ir.IntType(32), LANES)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _typed(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    return result(*arguments), lambda _context, builder, _signature, values: emit(builder, *values)


def _address(builder: Any, pointer: Any, index: Any, vector: ir.VectorType) -> Any:
    return builder.gep(builder.bitcast(pointer, vector.as_pointer()), [index], source_etype=vector)


def _spread(builder: Any, value: Any, vector: ir.VectorType) -> Any:
    one = builder.insert_element(vector(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(one, one, _WORDS(None))


def _call(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"{name}.v{LANES}f32"), values
    )


@intrinsic
def fetch(_: Any, pointer: Any, index: Any) -> Any:
    """The index-th vector behind a float32 pointer."""
    return _typed(
        _LANES,
        (pointer, types.int64),
        lambda b, p, i: b.load(_address(b, p, i, _FLOATS), align=4, typ=_FLOATS),
    )


@intrinsic
def store(_: Any, pointer: Any, index: Any, value: Any) -> Any:
    def emit(builder: Any, p: Any, i: Any, vector: Any) -> Any:
        builder.store(vector, _address(builder, p, i, _FLOATS), align=4)
        return vector

    return _typed(_LANES, (pointer, types.int64, _LANES), emit)


@intrinsic
def spread(_: Any, value: Any) -> Any:
    return _typed(_LANES, (types.float32,), lambda b, number: _spread(b, number, _FLOATS))


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return _typed(_LANES, (_LANES,) * 3, lambda builder, *values: _call(builder, "llvm.fmuladd", *values))


@intrinsic
def fnma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """c − a·b."""
    return _typed(
        _LANES, (_LANES,) * 3, lambda builder, a, b, c: _call(builder, "llvm.fmuladd", builder.fneg(a), b, c)
    )


@intrinsic
def inverse_sqrt(_: Any, value: Any) -> Any:
    return _typed(_LANES, (_LANES,), lambda b, v: b.fdiv(_FLOATS([1.0] * LANES), _call(b, "llvm.sqrt", v)))


@intrinsic
def less(_: Any, a: Any, b: Any) -> Any:
    """1 in the lanes where a < b, else 0."""
    return _typed(
        _LANES, (_LANES,) * 2, lambda builder, *v: builder.uitofp(builder.fcmp_ordered("<", *v), _FLOATS)
    )


@intrinsic
def negate_where(_: Any, value: Any, signs: Any, bit: Any) -> Any:
    """Negate the lanes whose sign bit is set. `signs` points to uint32 [word, lane]."""

    def emit(builder: Any, vector: Any, pointer: Any, number: Any) -> Any:
        words = builder.load(
            _address(builder, pointer, builder.ashr(number, number.type(5)), _WORDS), align=4, typ=_WORDS
        )
        shift = builder.trunc(builder.and_(number, number.type(31)), ir.IntType(32))
        top = builder.shl(builder.lshr(words, _spread(builder, shift, _WORDS)), _WORDS([31] * LANES))
        return builder.bitcast(builder.xor(builder.bitcast(vector, _WORDS), top), _FLOATS)

    return _typed(_LANES, (_LANES, signs, types.int64), emit)


@intrinsic
def flip_where(_: Any, signs: Any, word: Any, mask: Any, condition: Any) -> Any:
    """XOR the mask into one word of `signs`, in the lanes where the condition is not 0."""

    def emit(builder: Any, pointer: Any, index: Any, bits: Any, vector: Any) -> Any:
        address = _address(builder, pointer, index, _WORDS)
        chosen = builder.fcmp_ordered("!=", vector, _FLOATS(None))
        flips = builder.select(chosen, _spread(builder, bits, _WORDS), _WORDS(None))
        builder.store(builder.xor(builder.load(address, align=4, typ=_WORDS), flips), address, align=4)
        return vector

    return _typed(_LANES, (signs, types.int64, types.uint32, _LANES), emit)


@intrinsic
def parity(_: Any, value: Any) -> Any:
    return _typed(types.int64, (types.int64,), lambda b, number: b.and_(b.ctpop(number), number.type(1)))


@intrinsic
def trailing_zeros(_: Any, value: Any) -> Any:
    return _typed(types.int64, (types.int64,), lambda b, number: b.cttz(number, ir.IntType(1)(1)))


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _typed(_LANES, (_LANES,) * 2, lambda builder, *values: getattr(builder, instruction)(*values))

    overload(python_operator)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
