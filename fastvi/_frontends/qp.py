"""Convex quadratic programs."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.vectors import largest
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dpotrf

from .._driver.result import Result
from .._inputs.values import bounds, flat
from .._linalg.assembly import as_matrix, sized
from .._linalg.matrices import Dense, Diagonal, Matrix, Sparse
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.sets import Box
from .._solver.solver import solve

_ASYMMETRY = 1e-10  # of the largest entry: what rounding can explain
_CONCAVITY = 1e-4  # of the diagonal: published convex problems bend by nearly this much
_MOST_CHECKED = 1000  # variables; of a larger P only the diagonal is checked


def solve_qp(
    P: Any,
    q: ArrayLike,
    A: Any = None,
    l: ArrayLike | None = None,
    u: ArrayLike | None = None,
    *,
    lb: ArrayLike | None = None,
    ub: ArrayLike | None = None,
    **options: Any,
) -> Result:
    """Minimise ``x·Px/2 + q·x`` with ``l <= A x <= u`` and ``lb <= x <= ub``.

    ``P`` is positive semidefinite, whole or as its upper triangle; ``None`` makes a linear
    program. The result has ``fun``, and its ``multipliers`` are the negative of OSQP's ``y``.
    An unbounded problem ends in ``no_solution``. Options are ``solve``'s.

    Example:
        >>> round(solve_qp([[4, 1], [0, 2]], [1, 1], [[1, 1]], 1, 1, lb=0, ub=0.7).fun, 5)
        1.88
    """
    return solve(quadratic_program(P, q, A, l, u, lb, ub), **options)


def quadratic_program(P: Any, q: Any, A: Any, l: Any, u: Any, lb: Any, ub: Any) -> Problem:
    if A is None and (l is not None or u is not None):
        raise ValueError("l and u bound the rows of A, which is missing; lb and ub bound x")
    offset = flat(q, "q")
    hessian = symmetric_matrix(sized(as_matrix(0.0 if P is None else P, "P"), len(offset)))
    _require_convex(hessian)
    F, rows = Affine(hessian, offset), None
    if A is not None:
        matrix = sized(as_matrix(A, "A", vector_is_row=True), len(offset))
        rows = matrix, *bounds(l, u, ("l", "u"), matrix.shape[0])
    return Problem(F, Box(*bounds(lb, ub, ("lb", "ub"), len(offset))), rows, constant=0.0)


def _require_convex(P: Matrix) -> None:
    """Otherwise a saddle point or a maximum would count as solved."""
    least = _ASYMMETRY * P.largest()
    if not (P.explicit and least):
        return
    rows = P.compressed() if not isinstance(P, Dense) else None
    diagonal = rows.diagonal() if rows else P.to_dense().diagonal()
    convex, margins = diagonal.min() > -least, _CONCAVITY * diagonal + 2 * least
    if convex and len(diagonal) <= _MOST_CHECKED:
        coupled = np.ones(len(diagonal), bool)
        if rows:  # a dominant diagonal settles it, and variables that stand alone need no look
            sizes = Sparse(rows.indptr, rows.indices, np.abs(rows.data), len(diagonal))
            sums = sizes @ np.ones(len(diagonal))
            coupled = (sums > diagonal) & (sums > 2 * diagonal + margins).any()
        if coupled.any():
            block = rows.rows(coupled).to_dense()[:, coupled] if rows else P.to_dense()
            convex = dpotrf((block + np.diag(margins[coupled])).T, overwrite_a=True)[1] == 0
    if not convex:
        raise ValueError("P must be positive semidefinite, but has a negative eigenvalue")


def symmetric_matrix(P: Matrix) -> Matrix:
    """``P`` if it is symmetric, or the symmetric matrix whose upper triangle it is."""
    if P.shape[0] != P.shape[1]:
        raise ValueError(f"P must be square, but has shape {P.shape}")
    if isinstance(P, Diagonal):
        return P
    if not P.explicit:
        u, v = np.random.default_rng(0).standard_normal((2, P.shape[0]))
        Pu = P @ u
        if abs(v @ Pu - u @ (P @ v)) <= 1e-8 * np.linalg.norm(Pu) * np.linalg.norm(v):
            return P
    elif isinstance(P, Dense):
        if np.abs(P.array - P.array.T).max() <= _ASYMMETRY * P.largest():
            return P
        if not np.tril(P.array, -1).any():
            return Dense(P.array + np.triu(P.array, 1).T)
    else:
        rows = P.compressed()
        same = all(
            map(np.array_equal, (rows.indptr, rows.indices), (rows.T.indptr, rows.T.indices))
        )
        if same and largest(rows.data - rows.T.data) <= _ASYMMETRY * P.largest():
            return P
        entries = P.to_sparse()
        if np.abs((entries - entries.T).data).max(initial=0.0) <= _ASYMMETRY * P.largest():
            return P
        if not sp.tril(entries, -1).nnz:
            return Sparse.from_scipy(entries + sp.triu(entries, 1).T)
    raise ValueError(
        "P must be symmetric or upper triangular; for a nonsymmetric operator, "
        "solve a Problem with Affine(M, q)"
    )
