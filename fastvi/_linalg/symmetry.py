"""Tests of whether a matrix is symmetric or positive semidefinite, up to rounding."""

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.linalg.symmetry import (
    equals_dense_transpose,
    equals_transpose,
    gather,
    number_coupled,
)
from fastvi_kernels.scalars import Vector
from scipy.linalg.lapack import dpotrf

from .assembly import joined
from .blas import threads_for
from .entries import offsets
from .factored import Factored
from .matrices import Dense, Diagonal, Matrix, Sparse, norm

_ROUNDING = 1e-10  # an error that is always allowed, relative to the largest entry
_SINGLE_ROUNDING = 1e-5  # relative to sqrt(Pᵢᵢ Pⱼⱼ): about a hundred roundings in single precision
_PROBED_ROUNDING = 1e-6  # relative to the size of a product with a random vector
_SMALL = 50  # variables; up to here, plain Cholesky is quicker than computing the margins
# The negative curvature that is allowed, relative to the diagonal. Published convex test problems
# have nearly this much.
_CONCAVITY = 1e-4


def is_symmetric(P: Matrix) -> bool:
    """Return whether the matrix equals its transpose exactly. A matrix-free one is only probed."""
    if isinstance(P, Dense):
        return bool(equals_dense_transpose(P.stored))
    if isinstance(P, Diagonal | Factored):
        return True
    if not P.explicit:
        u, v = np.random.default_rng(0).standard_normal((2, P.shape[0]))
        Pu = P @ u
        return bool(abs(v @ Pu - u @ (P @ v)) <= _PROBED_ROUNDING * norm(Pu) * norm(v))
    rows = P.compressed()
    return bool(equals_transpose(rows.indptr, rows.indices, rows.data))


def symmetrised(P: Matrix) -> Matrix | None:
    """Return the symmetric part of a square matrix, or None if its skew part exceeds rounding."""
    if is_symmetric(P):
        return P
    if not P.explicit:
        return None
    entries = P.array if isinstance(P, Dense) else P.to_sparse()
    # Each entry is judged by its own variables, so that large entries hide no small error.
    roots = np.sqrt(np.abs(entries.diagonal()))
    if isinstance(P, Dense):
        asymmetry = entries - entries.T
        sizes = np.outer(roots, roots)
    else:
        skew = sp.coo_array(entries - entries.T)
        asymmetry = skew.data
        sizes = roots[skew.row] * roots[skew.col]
    if (np.abs(asymmetry) > _SINGLE_ROUNDING * sizes + _ROUNDING * P.largest()).any():
        return None
    mean = entries / 2 + entries.T / 2
    return Dense(mean) if isinstance(P, Dense) else Sparse.from_scipy(mean)


def mirrored(P: Matrix) -> Matrix | None:
    """Complete an upper triangle to a symmetric matrix. Return None if P is no such triangle."""
    if isinstance(P, Dense):
        return None if np.tril(P.array, -1).any() else Dense(P.array + np.triu(P.array, 1).T)
    if not P.explicit:
        return None
    upper = P.compressed()
    lower = upper.T
    size = P.shape[0]
    rows = np.arange(size).repeat(lower.indptr[1:] - lower.indptr[:-1])
    if np.count_nonzero(lower.indices > rows):
        return None
    is_below = lower.indices < rows
    indptr = offsets(np.bincount(rows[is_below], minlength=size), np.int32)
    below = Sparse(indptr, lower.indices[is_below], lower.data[is_below], size)
    return joined([(0, 0, below), (0, 0, upper)], P.shape)


def is_indefinite(P: Matrix, most_factorised: int) -> bool:
    """Return whether a symmetric matrix clearly has a negative eigenvalue.

    If it has more than ``most_factorised`` rows, only its diagonal is checked.
    """
    if isinstance(P, Dense) and P.shape[0] <= _SMALL and not dpotrf(P.array)[1]:
        return False
    least = _ROUNDING * P.largest() if P.explicit else 0.0
    if not least:
        return False
    rows = P.compressed() if not isinstance(P, Dense) else None
    diagonal = rows.diagonal() if rows else P.to_dense().diagonal()
    if diagonal.min() <= -least:
        return True
    if len(diagonal) > most_factorised:
        return False
    margins = _CONCAVITY * diagonal + 2 * least
    block = _coupled_block(rows, margins) if rows else P.to_dense() + np.diag(margins)
    with threads_for(len(block)):  # LAPACK's second result is nonzero if Cholesky fails
        return bool(len(block) and dpotrf(block.T, overwrite_a=True, clean=False)[1])


def _coupled_block(P: Sparse, margins: Vector) -> Vector:
    """Return the dense part of ``P + diag(margins)`` that needs a Cholesky test.

    It is empty if the matrix is diagonally dominant. It omits variables with no entry off the
    diagonal.
    """
    places = np.empty(len(margins), np.int32)
    count = number_coupled(places, P.indptr, P.indices, P.data, margins)
    block = np.zeros((count, count))
    if count:
        gather(block, places, P.indptr, P.indices, P.data)
        block.reshape(-1)[:: count + 1] += margins[places >= 0]
    return block
