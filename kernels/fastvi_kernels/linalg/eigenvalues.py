"""Products and eigenvalues of square matrices, by BLAS and LAPACK, for kernels with many of them.

A failure leaves NaN, which the caller's next test sees.
"""

import math

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Indices, Table, Vector, span
from .blas import dgemm, routine

_N, _T, _U, _V = map(ord, "NTUV")
_dsyevd = routine("dsyevd", "lapack")
_dpotrf = routine("dpotrf", "lapack")


@jit
def product(A: Table, transpose_A: bool, B: Table, transpose_B: bool) -> Table:
    """BLAS reads by columns, so it is asked for the transpose of the product."""
    rows = A.shape[1] if transpose_A else A.shape[0]
    inner = A.shape[0] if transpose_A else A.shape[1]
    columns = B.shape[0] if transpose_B else B.shape[1]
    of_A = _T if transpose_A else _N
    of_B = _T if transpose_B else _N
    C = np.empty((rows, columns))
    dgemm((of_B, of_A, columns, rows, inner, 1.0, B, B.shape[1], A, A.shape[1], 0.0, C, columns))
    return C


@jit
def write_symmetric_part(out: Table, A: Table) -> None:
    for i in span(0, len(A)):
        for j in span(0, i + 1):
            out[i, j] = out[j, i] = 0.5 * (A[i, j] + A[j, i])


@jit
def eigenvalues(A: Table, with_vectors: bool) -> Vector:
    """Return those of a symmetric A, in rising order. Its rows become the vectors, or scratch."""
    n = len(A)
    values = np.empty(n)
    total = 0.0
    for i in span(0, n):
        for j in span(0, n):
            total += A[i, j]
    info = np.ones(1, np.int32)
    if math.isfinite(total):
        work = np.empty(1 + 40 * n + 2 * n * n)  # what LAPACK asks for, and room for its blocks
        integers = np.empty(3 + 5 * n, np.int32)
        job = _V if with_vectors else _N
        _dsyevd((job, _U, n, A, n, values, work, len(work), integers, len(integers), info))
    for i in span(0, n if info[0] else 0):
        values[i] = np.nan
    return values


@jit
def cholesky(A: Table) -> bool:
    """Replace A by the lower triangle L with ``L Lᵀ = A``. Return whether there is one."""
    n = len(A)
    info = np.zeros(1, np.int32)
    _dpotrf((_U, n, A, n, info))
    for i in span(0, n):
        for j in span(i + 1, n):
            A[i, j] = 0.0
    return bool(info[0] == 0)


@jit
def project_matrices(firsts: Indices, sides: Indices, x: Vector) -> None:
    """Project onto the PSD cone each matrix in ``x``, which is stored whole from its first."""
    for k in range(len(sides)):
        n = np.int64(sides[k])
        X = x[firsts[k] : firsts[k] + n * n].reshape((n, n))
        basis = np.empty((n, n))
        write_symmetric_part(basis, X)
        values = eigenvalues(basis, True)
        for i in span(0, n):
            root = 0.0 if values[i] < 0.0 else math.sqrt(values[i])  # a NaN must survive
            for j in span(0, n):
                basis[i, j] *= root
        write_symmetric_part(X, product(basis, True, basis, False))
