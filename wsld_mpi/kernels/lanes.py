"""A number for each of several lines, which the processor's vector units take at once.

An array of shape (count, LANES) holds `count` such numbers, and one of shape (count,) holds plain
numbers. `get` and `put` serve both, so one kernel compiles for one line or for many.
"""

import operator
import platform
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from wsld_mpi.grid import Array
from wsld_mpi.kernels import compiling
from wsld_mpi.kernels.sizes import LANES, RUN

kernel, inlined = compiling.kernel, compiling.inlined  # `plain` has its own
_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_WORD = ir.IntType(32)
_HAS_SLOW_DENORMALS = platform.machine() in ("x86_64", "AMD64")
FLUSH_DENORMALS = 0x9FC0  # x86's default MXCSR, with flush-to-zero and denormals-are-zero


class Lanes(types.Type):
    def __init__(self, count: int) -> None:
        super().__init__(f"Lanes{count}")
        self.vector = ir.VectorType(ir.DoubleType(), count)


_LANES, _RUN = Lanes(LANES), Lanes(RUN)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    element = context.get_value_type(kind.dtype)
    element = ir.VectorType(element, LANES) if kind.ndim == 2 else element
    data = context.make_array(kind)(context, builder, array).data
    return builder.gep(builder.bitcast(data, element.as_pointer()), [index], inbounds=True)


def _as_lanes(context: Any, builder: Any, kind: Any, value: Any, lanes: Lanes = _LANES) -> Any:
    if kind == lanes:
        return value
    number = context.cast(builder, value, kind, types.float64)
    first = builder.insert_element(ir.Constant(lanes.vector, ir.Undefined), number, _WORD(0))
    return builder.shuffle_vector(
        first, first, ir.Constant(ir.VectorType(_WORD, lanes.vector.count), None)
    )


@intrinsic
def get(_: Any, array: Any, index: Any) -> Any:
    """array[index], unchecked. Lanes are widened to double precision."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        value = builder.load(address, align=array.dtype.bitwidth // 8)
        return builder.fpext(value, _DOUBLES) if array.ndim == 2 else value

    return (_LANES if array.ndim == 2 else array.dtype)(array, types.intp), build


@intrinsic
def put(_: Any, array: Any, index: Any, value: Any) -> Any:
    """array[index] = value, unchecked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:2])
        if array.ndim == 2:
            stored = _as_lanes(context, builder, value, values[2])
            stored = builder.fptrunc(stored, address.type.pointee)
        else:
            stored = context.cast(builder, values[2], value, array.dtype)
        builder.store(stored, address, align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, value), build


@intrinsic
def get_run(_: Any, array: Any, index: Any) -> Any:
    """`RUN` consecutive plain numbers, which serve a single line as lanes."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, array, *values)
        run = builder.bitcast(address, ir.VectorType(address.type.pointee, RUN).as_pointer())
        return builder.fpext(builder.load(run, align=4), _RUN.vector)

    return _RUN(array, types.intp), build


@intrinsic
def put_run(_: Any, array: Any, index: Any, run: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address = _address(context, builder, array, *values[:2])
        builder.store(values[2], builder.bitcast(address, _RUN.vector.as_pointer()), align=8)

    return types.void(array, types.intp, _RUN), build


@intrinsic
def zero_run(_: Any) -> Any:
    return _RUN(), lambda context, *_: context.get_constant_null(_RUN)


@intrinsic
def sum_of(_: Any, run: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b, c, d = (builder.extract_element(values[0], _WORD(k)) for k in range(RUN))
        return builder.fadd(builder.fadd(a, c), builder.fadd(b, d))

    return types.float64(_RUN), build


@intrinsic
def turn_tile(_: Any, source: Any, target: Any, row: Any, column: Any) -> Any:
    """Transpose the 4 × 4 doubles from source[row, column] on. Both have contiguous rows."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def address(number: int, i: Any, j: Any, offset: int) -> Any:
            kind = signature.args[number]
            array = context.make_array(kind)(context, builder, values[number])
            index = [builder.add(i, i.type(offset)), j]
            found = cgutils.get_item_pointer(context, builder, kind, array, index)
            return builder.bitcast(found, ir.VectorType(ir.DoubleType(), 4).as_pointer())

        def shuffled(first: Any, second: Any, picks: Sequence[int]) -> Any:
            mask = ir.Constant(ir.VectorType(_WORD, len(picks)), list(picks))
            return builder.shuffle_vector(first, second, mask)

        i, j = values[2:]
        rows = [builder.load(address(0, i, j, k), align=8) for k in range(4)]
        top, bottom = shuffled(rows[0], rows[1], range(8)), shuffled(rows[2], rows[3], range(8))
        for k in range(4):
            builder.store(shuffled(top, bottom, range(k, 16, 4)), address(1, j, i, k), align=8)

    return types.void(source, target, types.intp, types.intp), build


@intrinsic
def zero_of(_: Any, array: Any) -> Any:
    kind = _LANES if array.ndim == 2 else types.float64
    return kind(array), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def swap_mode(_: Any, mode: Any) -> Any:
    """Set the floating-point mode, and return the one before.

    Recurrences decay into denormal numbers, on which Intel's processors are 50 times slower.
    """

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not _HAS_SLOW_DENORMALS:
            return values[0]
        before, after = (cgutils.alloca_once_value(builder, values[0]) for _ in range(2))
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
        for name, slot in ("llvm.x86.sse.stmxcsr", before), ("llvm.x86.sse.ldmxcsr", after):
            function = cgutils.get_or_insert_function(builder.module, kind, name)
            builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
        return builder.load(before)

    return types.uint32(types.uint32), build


def _define(operations: tuple[Callable[..., Any], ...], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        lanes = first if isinstance(first, Lanes) else second

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pairs = zip(signature.args, values, strict=True)
            operands = (_as_lanes(context, builder, *pair, lanes) for pair in pairs)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return lanes(first, second), build

    def choose(first, second):  # type: ignore[no-untyped-def]  # must match the lambda's
        is_ours = isinstance(first, Lanes) or isinstance(second, Lanes)
        return (lambda first, second: apply(first, second)) if is_ours else None

    for operation in operations:
        overload(operation)(choose)


_define((operator.add, operator.iadd), "fadd")
_define((operator.sub, operator.isub), "fsub")
_define((operator.mul, operator.imul), "fmul")
_define((operator.truediv,), "fdiv")


@kernel([(types.float64[::1], types.float64[:, ::1], types.float32[:, ::1])])
def _trial(line: Array, wide: Array, single: Array) -> None:
    """Never run. It uses all of the above, so the import fails if this Numba cannot compile it."""
    mode = swap_mode(FLUSH_DENORMALS)
    put(single, 0, (zero_of(wide) + get(single, 0)) * get(line, 0) - 1.0 / get(wide, 0))
    put_run(line, 0, zero_run() + get_run(line, 0))
    put(line, 0, zero_of(line) + sum_of(get_run(line, 0)))
    turn_tile(wide, wide, 0, 0)
    swap_mode(mode)
