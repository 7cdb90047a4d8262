"""Keeps a group of eight amplitudes in the CPU's registers, and writes the code that takes it through a turn.

A turn is a rotation, a change of scale, or the weighing of a measurement's two results (`steps.py`). Each
form of turn gets LLVM code of its own, in which every pairing and sign is a constant. Each number here is a
vector, with one lane for each trajectory.
"""

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing import Context
from numba.extending import intrinsic

from cv4q.quantum.engines.native.lanes import FLOATS, Intrinsic, address, multiply_add, typed
from cv4q.quantum.engines.native.steps import GROUP_WIDTH, SCALE_FORM, WEIGH_FORM

GROUP_SIZE = 1 << GROUP_WIDTH


@intrinsic
def registers(_: Context) -> Intrinsic:
    """Allocate a group's amplitudes. LLVM keeps them in registers, as long as every index is a constant."""

    def emit(builder: ir.IRBuilder) -> ir.Value:
        room = cgutils.alloca_once(builder, ir.ArrayType(FLOATS, 2 * GROUP_SIZE))
        return builder.bitcast(room, ir.FloatType().as_pointer())

    return typed(types.CPointer(types.float32), (), emit)


@intrinsic
def turn(
    _: Context, group: types.CPointer, form: types.Integer, table: types.CPointer, entry: types.Integer
) -> Intrinsic:
    """Take the group through a turn of this form.

    The turn has two neighbouring entries in the table, one for each sign. `entry` is the first amplitude's.
    """

    def emit(builder: ir.IRBuilder, *values: ir.Value) -> ir.Value:
        room, form_number, vectors, index = values
        done, never = builder.append_basic_block(), builder.append_basic_block()
        switch = builder.switch(form_number, never)
        code = _TurnCode(builder, room, vectors, index)
        for case in range(SCALE_FORM + 1):
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(case, builder.block)
            if case < WEIGH_FORM:
                code.rotate(*divmod(case, GROUP_SIZE))
            elif case < SCALE_FORM:
                code.weigh(case - WEIGH_FORM)
            else:
                code.scale()
            builder.branch(done)
        builder.position_at_end(never)
        builder.unreachable()
        builder.position_at_end(done)
        return form_number

    return typed(types.int64, (group, types.int64, table, types.int64), emit)


class _TurnCode:
    """Writes the LLVM code of each kind of turn."""

    def __init__(self, builder: ir.IRBuilder, group: ir.Value, table: ir.Value, entry: ir.Value) -> None:
        self._builder, self._group, self._table, self._entry = builder, group, table, entry

    def rotate(self, x: int, z: int) -> None:
        """Apply 1 − i·t·P, where P is X^x·Z^z. With an odd number of Ys in P, the factor is real."""
        builder, parts = self._builder, self._parts()
        tangent = self._load(self._table_address(0))
        signed_tangents = tangent, builder.fneg(tangent)
        is_real = _is_odd(x & z)
        for index, part in enumerate(parts):
            amplitude, imaginary = divmod(index, 2)
            partner = parts[2 * (amplitude ^ x) + (imaginary if is_real else 1 - imaginary)]
            factor = signed_tangents[_is_odd(amplitude & z) ^ (is_real | imaginary)]
            self._store(multiply_add(builder, factor, partner, part), self._group_address(index))

    def weigh(self, z: int) -> None:
        """Add the probabilities to two sums in the table, by the sign of Z^z.

        The two entries after them keep what rounding has lost, which float32 needs on a wide state.
        """
        builder, parts = self._builder, self._parts()
        for sign in range(2 if z else 1):
            with_sign = [part for index, part in enumerate(parts) if _is_odd(index // 2 & z) == sign]
            halves = self._sum_of_squares(with_sign[::2]), self._sum_of_squares(with_sign[1::2])
            total, lost = self._table_address(sign), self._table_address(sign, 2)
            before, added = self._load(total), builder.fadd(builder.fadd(*halves), self._load(lost))
            after = builder.fadd(before, added)
            self._store(after, total)
            self._store(builder.fsub(added, builder.fsub(after, before)), lost)

    def scale(self) -> None:
        factor = self._load(self._table_address(0))
        for index, part in enumerate(self._parts()):
            self._store(self._builder.fmul(part, factor), self._group_address(index))

    def _sum_of_squares(self, values: list[ir.Value]) -> ir.Value:
        total = self._builder.fmul(values[0], values[0])
        for value in values[1:]:
            total = multiply_add(self._builder, value, value, total)
        return total

    def _parts(self) -> list[ir.Value]:
        """Load the group: the real and then the imaginary part of each amplitude."""
        return [self._load(self._group_address(index)) for index in range(2 * GROUP_SIZE)]

    def _group_address(self, index: int) -> ir.Value:
        return address(self._builder, self._group, self._entry.type(index), FLOATS)

    def _table_address(self, other_sign: int, later: int = 0) -> ir.Value:
        """Return the address of the turn's entry, or of that for the other sign, or of one so much later."""
        builder, constant = self._builder, self._entry.type
        index = builder.add(builder.xor(self._entry, constant(other_sign)), constant(later))
        return address(builder, self._table, index, FLOATS)

    def _load(self, place: ir.Value) -> ir.Value:
        return self._builder.load(place, align=4, typ=FLOATS)

    def _store(self, value: ir.Value, place: ir.Value) -> None:
        self._builder.store(value, place, align=4)


def _is_odd(bits: int) -> int:
    return bits.bit_count() % 2
