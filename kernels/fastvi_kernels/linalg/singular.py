"""Lowers the singular values of a matrix by a threshold, with LAPACK. A failure leaves NaN."""

import math

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Table, Vector, span
from .blas import routine
from .eigenvalues import eigenvalues, product

_SQUARING_IS_SAFE = 1e-3  # of the norm: a threshold above which squares lose at most 3 digits
_PANEL = 128  # columns of workspace, which let LAPACK use its blocked algorithms
_THIN = ord("S")
_dgesdd = routine("dgesdd", "lapack")


@jit
def shrink_singular_values(entries: Vector, height: int, threshold: float) -> None:
    """In place, on a matrix stored by rows."""
    squares = 0.0
    for entry in entries:
        squares += entry * entry
    norm = math.sqrt(squares)
    if not math.isfinite(norm):
        entries[:] = np.nan
    elif norm <= threshold:
        entries[:] = 0.0
    elif threshold:
        X = entries.reshape((height, len(entries) // height))
        if threshold >= _SQUARING_IS_SAFE * norm:
            shrunk = _by_eigenvalues(X, threshold).reshape(-1)
        else:
            shrunk = _by_singular_values(X, threshold).reshape(-1)
        for i in span(0, len(entries)):
            entries[i] = shrunk[i]


@jit
def _by_singular_values(X: Table, threshold: float) -> Table:
    """It overwrites X. LAPACK reads by columns, so it decomposes the transpose."""
    m, n = X.shape
    k = min(m, n)
    U, values, VT = np.empty((m, k)), np.empty(k), np.empty((k, n))
    work = np.empty(4 * k * k + (7 + _PANEL) * k + max(m, n))
    integers, failure = np.empty(8 * k, np.int32), np.zeros(1, np.int32)
    _dgesdd((_THIN, n, m, X, n, values, VT, n, U, k, work, len(work), integers, failure))
    for i in range(k):
        value = np.nan if failure[0] else max(values[i] - threshold, 0.0)
        for j in span(0, n):
            VT[i, j] *= value
    return product(U, False, VT, False)


@jit
def _by_eigenvalues(X: Table, threshold: float) -> Table:
    """Those of ``Xᵀ X`` or ``X Xᵀ``, whichever is smaller, take under half the time.

    Let the rows of W be their eigenvectors, each times ``√(1 - threshold/σ)``. Then X becomes
    ``X Wᵀ W`` or ``Wᵀ W X``.
    """
    is_tall = X.shape[0] >= X.shape[1]
    basis = product(X, is_tall, X, not is_tall)
    squares = eigenvalues(basis, True)
    first = len(squares)
    while first and not squares[first - 1] <= threshold * threshold:  # a NaN must survive
        first -= 1
        share = math.sqrt(abs(1.0 - threshold / math.sqrt(squares[first])))
        for j in span(0, len(squares)):
            basis[first, j] *= share
    if first == len(squares):
        return np.zeros(X.shape)
    W = basis[first:]
    if is_tall:
        return product(product(X, False, W, True), False, W, False)
    return product(W, True, product(W, False, X, False), False)
