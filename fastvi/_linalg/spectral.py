"""Functions of a symmetric matrix that vanish on its negative eigenvalues."""

from collections.abc import Callable, Iterable
from contextlib import nullcontext

import numpy as np
from fastvi_kernels.scalars import Vector
from scipy.linalg import eigh
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dsytrf

from .blas import one_thread

_WORTH_COUNTING = 50  # the side of a matrix from which its positive eigenvalues are counted first
_FEW = 0.15  # if at most this share of them is positive, finding those alone is quicker
THREADS_LOSE = range(26, 301)  # the sides at which BLAS's threads slow an eigendecomposition
# The work of an eigendecomposition, as coefficients of side³ and side². They were fitted to times.
_EIGENVALUE_CUBE = 0.25
_EIGENVALUE_SQUARE = 100.0


def eigenvalue_work(sides: Iterable[int]) -> float:
    """Estimate the work of an eigendecomposition of each matrix, in the unit of ``Matrix.work``."""
    return sum(side**2 * (_EIGENVALUE_CUBE * side + _EIGENVALUE_SQUARE) for side in sides)


def _positive_count(matrix: Vector) -> float:
    """Count the positive eigenvalues from an LDLᵀ factorisation, by Sylvester's law of inertia.

    A 2-by-2 pivot has one eigenvalue of each sign.
    """
    factors, pivots, _ = dsytrf(matrix, lower=True)
    return float(np.where(pivots > 0, factors.diagonal() > 0.0, 0.5).sum())


def spectral(matrix: Vector, function: Callable[[Vector], Vector]) -> Vector:
    """Apply ``function`` to the eigenvalues of the symmetric part of a matrix.

    The function must not be positive at a negative eigenvalue, since those may be skipped. The
    result is positive semidefinite and exactly symmetric.
    """
    if not np.isfinite(matrix).all():
        return np.full(matrix.shape, np.nan)
    symmetric = np.add(matrix, matrix.T).T
    side = len(matrix)
    symmetric *= 0.5
    with one_thread if side in THREADS_LOSE else nullcontext():
        has_few = side >= _WORTH_COUNTING and _positive_count(symmetric) <= _FEW * side
        how = {"driver": "evr", "subset_by_value": (0.0, np.inf)} if has_few else {"driver": "evd"}
        values, basis = eigh(symmetric, overwrite_a=True, check_finite=False, **how)
        return gram_of_positive(basis, function(values))


def gram_of_positive(basis: Vector, values: Vector) -> Vector:
    """Return ``basis diag(max(values, 0)) basisᵀ``."""
    kept = values > 0
    return gram_of_rows(basis[:, kept] * np.sqrt(values[kept]))


def gram_of_rows(factor: Vector) -> Vector:
    """Return ``factor factorᵀ``, exactly symmetric."""
    if not factor.size:
        return np.zeros((len(factor), len(factor)))
    by_rows = factor.flags.c_contiguous  # BLAS then reads the transpose, without a copy
    upper: Vector = dsyrk(1.0, factor.T if by_rows else factor, trans=by_rows)
    whole = np.add(upper, upper.T, order="C")
    np.fill_diagonal(whole, upper.diagonal())
    return whole
