"""The processor's prefetch instruction, for compiled kernels. Numba has no function for it."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_FOR_READING, _INTO_EVERY_CACHE, _DATA = (ir.IntType(32)(value) for value in (0, 3, 1))


@intrinsic
def prefetch(typing_context: Any, array: Any, index: Any) -> tuple[Any, Any]:
    """Start to bring an element of a contiguous array into the cache, and do not wait for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(8).as_pointer())
        values = [address, _FOR_READING, _INTO_EVERY_CACHE, _DATA]
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), values)

    return types.void(array, types.uint64), generate
