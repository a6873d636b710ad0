"""BLAS inside kernels. A routine comes as its address, since a ctypes object cannot be cached."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .scalars import Vector, borrowing_helper

_N, _T, _L, _U = map(ord, "NTLU")


@intrinsic
def _fortran(_: Any, address: Any, args: Any) -> Any:
    """Passes arrays by their data, and numbers by reference. A small integer serves as a letter.

    That, and a 64-bit integer read as a 32-bit one, need a little-endian processor.
    """

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        pointers = []
        for kind, value in zip(args, cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                wanted = types.float64 if isinstance(kind, types.Float) else types.int64
                pointer = cgutils.alloca_once_value(
                    builder, context.cast(builder, value, kind, wanted)
                )
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        function = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], function.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(address, args), generate


@borrowing_helper
def subtract_product(
    dgemm: int, C: Vector, stride: int, keep: float, A: Vector, B: Vector, m: int, n: int, k: int
) -> None:
    """``C = keep C - A Bᵀ``, all by rows: A is m by k, B is n by k, and C has this stride."""
    _fortran(dgemm, (_T, _N, n, m, k, -1.0, B, k, A, k, keep, C, stride))


@borrowing_helper
def divide_by_triangle(dtrsm: int, B: Vector, T: Vector, m: int, k: int) -> None:
    """``B = B T⁻ᵀ``, both stored by rows, for a unit lower triangle T of side k."""
    _fortran(dtrsm, (_L, _U, _T, _U, k, m, 1.0, T, k, B, k))


@borrowing_helper
def subtract_outer_products(dgemm: int, C: Vector, A: Vector, B: Vector, n: int, k: int) -> None:
    """``C -= Aᵀ B``, all by rows: A and B are k by n."""
    _fortran(dgemm, (_N, _T, n, n, k, -1.0, B, n, A, n, 1.0, C, n))
