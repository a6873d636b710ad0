"""Lowers the singular values of a matrix by a threshold, with LAPACK.

LAPACK reads by columns, and so sees the transpose A. That has the same singular values.
"""

import math

import numpy as np

from ..compiler.compilation import jit
from ..scalars import Vector, span
from .blas import decompose_singular, decompose_symmetric, multiply_columns

_SQUARING_IS_SAFE = 1e-3  # of the norm: a threshold above which squares lose at most 3 digits


@jit
def shrink_singular_values(matrix: Vector, height: int, threshold: float) -> None:
    """In place, on a matrix stored by rows. It becomes NaN if it is not finite."""
    squares = 0.0
    for entry in matrix:
        squares += entry * entry
    norm, width = math.sqrt(squares), len(matrix) // height
    if not math.isfinite(norm):
        matrix[:] = np.nan
    elif norm <= threshold:
        matrix[:] = 0.0
    elif threshold >= _SQUARING_IS_SAFE * norm:
        _by_eigenvalues(matrix, width, height, threshold)
    elif threshold:
        _by_singular_values(matrix, width, height, threshold)


@jit
def _by_singular_values(A: Vector, rows: int, columns: int, threshold: float) -> None:
    rank = min(rows, columns)
    U, values, VT = np.empty(rows * rank), np.empty(rank), np.empty(rank * columns)
    if not decompose_singular(A, rows, columns, U, values, VT):
        A[:] = np.nan
        return
    for j in range(rank):
        for i in span(j * rows, (j + 1) * rows):
            U[i] *= max(values[j] - threshold, 0.0)
    multiply_columns(A, U, False, VT, False, rows, columns, rank)


@jit
def _by_eigenvalues(A: Vector, rows: int, columns: int, threshold: float) -> None:
    """Those of ``Aᵀ A`` or ``A Aᵀ``, whichever is smaller, take under half the time.

    With their eigenvectors, each times ``√(1 - threshold/σ)``, as W, A becomes ``A W Wᵀ`` or
    ``W Wᵀ A``.
    """
    is_tall = rows >= columns
    side, other = min(rows, columns), max(rows, columns)
    basis, values = np.empty(side * side), np.empty(side)
    multiply_columns(basis, A, is_tall, A, not is_tall, side, side, other)
    if not decompose_symmetric(basis, side, values):
        A[:] = np.nan
        return
    first = side
    while first and values[first - 1] > threshold * threshold:
        first -= 1
        share = math.sqrt(max(1.0 - threshold / math.sqrt(values[first]), 0.0))
        for i in span(first * side, (first + 1) * side):
            basis[i] *= share
    W, kept = basis[first * side :], side - first
    inner = np.empty(other * kept)
    if not kept:
        A[:] = 0.0
    elif is_tall:
        multiply_columns(inner, A, False, W, False, rows, kept, columns)
        multiply_columns(A, inner, False, W, True, rows, columns, kept)
    else:
        multiply_columns(inner, W, True, A, False, kept, columns, rows)
        multiply_columns(A, W, False, inner, False, rows, columns, kept)
