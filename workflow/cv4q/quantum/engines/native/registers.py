"""Eight amplitudes held in registers, and the code that takes them through a turn.

Each form of turn gets code of its own, in which every pairing and sign is a constant.
"""

from functools import reduce

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Context
from numba.extending import intrinsic

from cv4q.quantum.engines.native.lanes import FLOATS, Intrinsic, address, multiply_add, typed
from cv4q.quantum.engines.native.steps import HELD_WIDTH, SCALE_FORM, WEIGH_FORM

HELD = 1 << HELD_WIDTH


@intrinsic
def registers(_: Context) -> Intrinsic:
    """Room for the amplitudes. LLVM keeps them in registers, as long as every index is a constant."""

    def emit(builder: ir.IRBuilder) -> ir.Value:
        room = cgutils.alloca_once(builder, ir.ArrayType(FLOATS, 2 * HELD))
        return builder.bitcast(room, ir.FloatType().as_pointer())

    return typed(types.CPointer(types.float32), (), emit)


@intrinsic
def turn(
    _: Context, held: types.CPointer, form: types.Integer, table: types.CPointer, entry: types.Integer
) -> Intrinsic:
    """The entry of the table has the sign of the first amplitude, and its neighbour the other one."""

    def emit(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        room, number, vectors, index = values
        done, never = builder.append_basic_block(), builder.append_basic_block()
        switch, code = builder.switch(number, never), _TurnCode(builder, room, vectors, index)
        for case in range(SCALE_FORM + 1):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(case, builder.block)
            if case < WEIGH_FORM:
                code.rotate(*divmod(case, HELD))
            elif case < SCALE_FORM:
                code.weigh(case - WEIGH_FORM)
            else:
                code.scale()
            builder.branch(done)
        builder.position_at_end(never)
        builder.unreachable()
        builder.position_at_end(done)
        return number

    return typed(types.int64, (held, types.int64, table, types.int64), emit)


class _TurnCode:
    def __init__(self, builder: ir.IRBuilder, held: ir.Value, table: ir.Value, entry: ir.Value) -> None:
        self._builder, self._held, self._table, self._entry = builder, held, table, entry

    def rotate(self, x: int, z: int) -> None:
        """1 − i·t·P. With an odd number of Ys in P, the factor is real."""
        builder, old, tangent = self._builder, self._parts(), self._load(self._in_table(0))
        is_real, signed = _is_odd(x & z), (tangent, builder.fneg(tangent))
        for index, own in enumerate(old):
            a, imaginary = divmod(index, 2)
            other = old[2 * (a ^ x) + (imaginary if is_real else 1 - imaginary)]
            factor = signed[_is_odd(a & z) ^ (is_real or imaginary)]
            self._store(multiply_add(builder, factor, other, own), self._in_held(index))

    def weigh(self, z: int) -> None:
        """Add the probabilities to two sums in the table, by the sign of Z^z.

        The two entries after them keep what rounding has lost, which float32 needs on a wide state.
        """
        builder, parts = self._builder, self._parts()
        for sign in range(2 if z else 1):
            mine = [part for index, part in enumerate(parts) if _is_odd(index // 2 & z) == sign]
            halves = [
                reduce(
                    lambda total, part: multiply_add(builder, part, part, total),
                    rest,
                    builder.fmul(first, first),
                )
                for first, *rest in (mine[::2], mine[1::2])
            ]
            total, lost = self._in_table(sign), self._in_table(sign, 2)
            before, added = self._load(total), builder.fadd(builder.fadd(*halves), self._load(lost))
            after = builder.fadd(before, added)
            self._store(after, total)
            self._store(builder.fsub(added, builder.fsub(after, before)), lost)

    def scale(self) -> None:
        factor = self._load(self._in_table(0))
        for index, part in enumerate(self._parts()):
            self._store(self._builder.fmul(part, factor), self._in_held(index))

    def _parts(self) -> list[ir.Value]:
        """[2·amplitude + imaginary]"""
        return [self._load(self._in_held(index)) for index in range(2 * HELD)]

    def _in_held(self, index: int) -> ir.Value:
        return address(self._builder, self._held, self._entry.type(index), FLOATS)

    def _in_table(self, other_sign: int, later: int = 0) -> ir.Value:
        builder, number = self._builder, self._entry.type
        return address(
            builder,
            self._table,
            builder.add(builder.xor(self._entry, number(other_sign)), number(later)),
            FLOATS,
        )

    def _load(self, place: ir.Value) -> ir.Value:
        return self._builder.load(place, align=4, typ=FLOATS)

    def _store(self, value: ir.Value, place: ir.Value) -> None:
        self._builder.store(value, place, align=4)


def _is_odd(bits: int) -> int:
    return bits.bit_count() % 2
