"""SciPy's BLAS inside kernels. numba's own bindings cannot write into part of an array.

OpenBLAS starts threads for quite small calls. They spin, so on a busy machine such a call takes a
hundred times longer. The routines of the sparse factorisation make it in pieces, which start none.
"""

import ctypes
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ..scalars import Indices, Table, Vector, borrowing_helper, helper

_N, _T, _L, _U = map(ord, "NTLU")
MOST_IN_PIECES = 1 << 20  # multiplications; around larger calls, Python can limit the threads
_SERIAL_PRODUCT = (1 << 19) - 1  # multiplications of a dgemm that starts no threads
_SERIAL_DIVISION = 1023  # entries of the right-hand side of a dtrsm that starts none
_STRIP = 32  # columns of a triangle that dtrsm takes at a time, leaving the rest to dgemm
_UNROLLED = 8  # rows that it takes together; any that are left over are slow


def _pointer(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return ctypes.c_void_p(value.ctypes.data)
    kind = ctypes.c_double if isinstance(value, float) else ctypes.c_int64
    return ctypes.byref(kind(value))


def routine(name: str, library: str = "blas") -> Any:
    """Return a routine for kernels to call with a tuple of its arguments.

    Arrays pass by their data, and numbers by reference. A small integer serves as a letter. That,
    and a 64-bit integer read as a 32-bit one, need a little-endian processor.
    """
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    if numba.config.DISABLE_JIT:
        function = ctypes.CFUNCTYPE(None)(address)
        return lambda arguments: function(*map(_pointer, arguments))
    symbol = f"fastvi_kernels.{name}"
    binding.add_symbol(symbol, address)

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


dgemm, _dgemv, _dtrsm = map(routine, ("dgemm", "dgemv", "dtrsm"))
_dgetrf, _dgetrs = routine("dgetrf", "lapack"), routine("dgetrs", "lapack")


@helper
def _rows_a_call(rows: int, each: int) -> int:
    """Return how many rows of a product to take at once, at ``each`` multiplications a row."""
    is_whole = not _SERIAL_PRODUCT < rows * each <= MOST_IN_PIECES
    return max(rows if is_whole else _SERIAL_PRODUCT // each, 1)


@borrowing_helper
def subtract_product(
    C: Vector, stride: int, keep: float, A: Vector, B: Vector, m: int, n: int, k: int
) -> None:
    """``C = keep C - A Bᵀ``, all by rows: A is m by k, B is n by k, and C has this stride."""
    piece = _rows_a_call(m, n * k)
    for done in range(0, m, piece):
        rows = min(piece, m - done)
        dgemm((_T, _N, n, rows, k, -1.0, B, k, A[done * k :], k, keep, C[done * stride :], stride))


@borrowing_helper
def divide_by_triangle(B: Vector, T: Vector, m: int, k: int) -> None:
    """``B = B T⁻ᵀ``, both stored by rows, for a unit lower triangle T of side k."""
    is_whole = m * k <= _SERIAL_DIVISION or m * k * k > 2 * MOST_IN_PIECES
    strip = k if is_whole else min(k, _STRIP)
    piece = m if is_whole else _SERIAL_DIVISION // strip // _UNROLLED * _UNROLLED
    for done in range(0, m, piece):
        rows, part = min(piece, m - done), B[done * k :]
        for j in range(0, k, strip):
            columns = min(strip, k - j)
            if j:
                dgemm((_T, _N, columns, rows, j, -1.0, T[j * k :], k, part, k, 1.0, part[j:], k))
            _dtrsm((_L, _U, _T, _U, columns, rows, 1.0, T[j * k + j :], k, part[j:], k))


@borrowing_helper
def subtract_outer_products(C: Vector, A: Vector, B: Vector, n: int, k: int) -> None:
    """``C -= Aᵀ B``, all by rows: A and B are k by n."""
    piece = _rows_a_call(k, n * n)
    for done in range(0, k, piece):
        rows = min(piece, k - done)
        dgemm((_N, _T, n, n, rows, -1.0, B[done * n :], n, A[done * n :], n, 1.0, C, n))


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
