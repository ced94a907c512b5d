"""A SIMD vector of eight doubles, which is one cache line, for use inside numba kernels.

LLVM's loop vectoriser gives up on a butterfly's eight aliasing streams, so the kernels spell their
vectors out. LLVM lowers them to whatever the processor has. Offsets count doubles from the start of
an array's data and are not checked: callers own the bounds.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.types import Type
from numba.core.typing import Signature
from numba.extending import models, overload, register_model

from ..arrays import Floats

intrinsic: Any = extending.intrinsic  # callers omit the first argument, which typing cannot follow

Operands = Sequence[ir.Value]
Intrinsic = tuple[Signature, Callable[..., object]]
"""What defines a numba intrinsic: its signature, and the function that emits its code."""

LANES = 8
_IR_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


class _VectorType(types.Type):
    """The numba type of a SIMD vector."""

    def __init__(self) -> None:
        super().__init__(name="bgp_vector")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    """Tells numba to hold a `_VectorType` as an LLVM vector."""

    def __init__(self, manager: object, numba_type: Type) -> None:
        super().__init__(manager, numba_type, _IR_VECTOR)


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), _IR_VECTOR.as_pointer())


@intrinsic
def load(_: object, array: Type, offset: Type) -> Intrinsic:
    """Return the vector that starts at `offset` in the array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _VECTOR(array, types.intp), emit


@intrinsic
def doubles_at(_: object, address: Type) -> Intrinsic:
    """Return an integer address as a pointer to doubles, which can be indexed."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> ir.Value:
        return builder.inttoptr(args[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.int64), emit


@intrinsic
def gather(_: object, addresses: Type, first: Type, offset: Type) -> Intrinsic:
    """Return the double at `offset` in each of eight arrays, whose addresses start at `first`."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> ir.Value:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        vector = ir.Constant(_IR_VECTOR, None)
        for lane in range(LANES):
            address = builder.load(builder.gep(builder.gep(data, [args[1]]), [_INT32(lane)]))
            array = builder.inttoptr(address, ir.DoubleType().as_pointer())
            value = builder.load(builder.gep(array, [args[2]]), align=1)
            vector = builder.insert_element(vector, value, _INT32(lane))
        return vector

    return _VECTOR(addresses, types.intp, types.intp), emit


@intrinsic
def store(_: object, array: Type, offset: Type, value: Type) -> Intrinsic:
    """Write a vector at `offset` in the array."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, types.intp, _VECTOR), emit


@intrinsic
def store_past_cache(_: object, array: Type, offset: Type, value: Type) -> Intrinsic:
    """Write a vector to an aligned line without caching it. End a run of these with `fence`."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> None:
        write = builder.store(args[2], _address(context, builder, signature, args), align=64)
        write.set_metadata("nontemporal", builder.module.add_metadata([_INT32(1)]))

    return types.void(array, types.intp, _VECTOR), emit


@intrinsic
def fence(_: object) -> Intrinsic:
    """Make all earlier stores visible to other threads before any later ones."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> None:
        builder.fence("seq_cst")

    return types.void(), emit


@intrinsic
def prefetch(_: object, array: Type, offset: Type) -> Intrinsic:
    """Start loading the line at `offset` into cache. An offset past the array's end is harmless."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> None:
        pointer = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.prefetch.p0")
        for_reading, into_level_two, as_data = _INT32(0), _INT32(2), _INT32(1)
        builder.call(function, [pointer, for_reading, into_level_two, as_data])

    return types.void(array, types.intp), emit


@intrinsic
def broadcast(_: object, value: Type) -> Intrinsic:
    """Return a vector that has `value` in every lane."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> ir.Value:
        first = builder.insert_element(ir.Constant(_IR_VECTOR, None), args[0], _INT32(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INT32, LANES), None))

    return _VECTOR(types.float64), emit


@intrinsic
def fused_multiply_add(_: object, left: Type, right: Type, addend: Type) -> Intrinsic:
    """Return left·right + addend, rounded only once on every processor."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> ir.Value:
        prototype = ir.FunctionType(_IR_VECTOR, [_IR_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, prototype, "llvm.fma.v8f64")
        return builder.call(function, args)

    return _VECTOR(_VECTOR, _VECTOR, _VECTOR), emit


def _define_operator(python_operator: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(_: object, left: Type, right: Type) -> Intrinsic:
        def emit(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
        ) -> ir.Value:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return _VECTOR(_VECTOR, _VECTOR), emit

    @overload(python_operator, jit_options={"forceinline": True})
    def on_vectors(left, right):  # type: ignore[no-untyped-def]  # must match the lambda's
        if left == right == _VECTOR:
            return lambda left, right: apply(left, right)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@intrinsic
def float_from_bits(_: object, bits: Type) -> Intrinsic:
    """Return the float64 that has the same bits as a uint64."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> ir.Value:
        return builder.bitcast(args[0], ir.DoubleType())

    return types.float64(types.uint64), emit


@intrinsic
def bits_of_float(_: object, value: Type) -> Intrinsic:
    """Return the uint64 that has the same bits as a float64."""

    def emit(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: Operands
    ) -> ir.Value:
        return builder.bitcast(args[0], ir.IntType(64))

    return types.uint64(types.float64), emit


def aligned_zeros(size: int) -> Floats:
    """Return an array of zeros that starts at the start of a cache line."""
    memory = np.zeros(size + LANES)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size]
