"""SciPy's BLAS inside kernels. numba's own bindings cannot write into part of an array."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ..scalars import Indices, Table, Vector, borrowing_helper

_N, _T, _L, _U = map(ord, "NTLU")


def _routine(name: str, library: str = "blas") -> Any:
    """Return a routine for kernels to call with a tuple of its arguments.

    Arrays pass by their data, and numbers by reference. A small integer serves as a letter. That,
    and a 64-bit integer read as a 32-bit one, need a little-endian processor.
    """
    symbol = f"fastvi_kernels.{name}"
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointers = []
        arguments = cgutils.unpack_tuple(builder, values[0])
        for kind, value in zip(signature.args[0], arguments, strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                wanted = types.float64 if isinstance(kind, types.Float) else types.int64
                pointer = cgutils.alloca_once_value(
                    builder, context.cast(builder, value, kind, wanted)
                )
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        function = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, function, symbol), pointers)
        return context.get_dummy_value()

    return intrinsic(lambda _, arguments: (types.none(arguments), generate))


_dgemm, _dgemv, _dtrsm = map(_routine, ("dgemm", "dgemv", "dtrsm"))
_dgetrf, _dgetrs = _routine("dgetrf", "lapack"), _routine("dgetrs", "lapack")


@borrowing_helper
def subtract_product(
    C: Vector, stride: int, keep: float, A: Vector, B: Vector, m: int, n: int, k: int
) -> None:
    """``C = keep C - A Bᵀ``, all by rows: A is m by k, B is n by k, and C has this stride."""
    _dgemm((_T, _N, n, m, k, -1.0, B, k, A, k, keep, C, stride))


@borrowing_helper
def divide_by_triangle(B: Vector, T: Vector, m: int, k: int) -> None:
    """``B = B T⁻ᵀ``, both stored by rows, for a unit lower triangle T of side k."""
    _dtrsm((_L, _U, _T, _U, k, m, 1.0, T, k, B, k))


@borrowing_helper
def subtract_outer_products(C: Vector, A: Vector, B: Vector, n: int, k: int) -> None:
    """``C -= Aᵀ B``, all by rows: A and B are k by n."""
    _dgemm((_N, _T, n, n, k, -1.0, B, n, A, n, 1.0, C, n))


@borrowing_helper
def multiply(out: Vector, A: Table, transposed: bool, x: Vector) -> None:
    """``out = A x`` or ``Aᵀ x``. BLAS reads by columns, and so sees the transpose."""
    m, n = A.shape
    _dgemv((_N if transposed else _T, n, m, 1.0, A, n, x, 1, 0.0, out, 1))


@borrowing_helper
def factorise_lu(A: Vector, pivots: Indices, n: int) -> None:
    """The pivoted LU of the transpose of an n by n matrix that is stored by rows, in its place."""
    _dgetrf((n, n, A, n, pivots, 0))


@borrowing_helper
def substitute_lu(b: Vector, lu: Vector, pivots: Indices, n: int) -> None:
    """``b = A⁻¹ b``, for the A of ``factorise_lu``."""
    _dgetrs((_T, n, 1, lu, n, pivots, b, n, 0))
