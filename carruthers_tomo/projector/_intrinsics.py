"""Two of the processor's instructions, for compiled kernels. Numba has no function for either."""

from __future__ import annotations

import sys
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_FOR_READING, _INTO_EVERY_CACHE, _DATA = (ir.IntType(32)(value) for value in (0, 3, 1))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, bits: int) -> Any:
    """Return the address of an element of a contiguous array, as that of an integer of so many bits."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(bits).as_pointer())


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """Start to bring an element of a contiguous array into the cache. An index past its end does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        values = [_address(context, builder, signature, arguments, 8), _FOR_READING, _INTO_EVERY_CACHE, _DATA]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [values[0].type], kind), values)

    return types.void(array, types.uint64), generate


@intrinsic
def index_pair(typing_context: Any, array: Any, index: Any) -> tuple[Any, Any] | None:
    """Return an element of a contiguous int32 array and the next, which must not be negative, by one load."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        both = builder.load(_address(context, builder, signature, arguments, 64), align=4)
        halves = [builder.and_(both, both.type(2**32 - 1)), builder.lshr(both, both.type(32))]
        return context.make_tuple(builder, signature.return_type, halves[:: 1 if sys.byteorder == "little" else -1])

    fits = array.dtype == types.int32 and array.layout == "C"
    return (types.UniTuple(types.uint64, 2)(array, types.uint64), generate) if fits else None
