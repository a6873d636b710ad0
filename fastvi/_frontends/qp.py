"""Convex quadratic programs."""

from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._driver.result import Result
from .._inputs.labels import matched, matched_square
from .._inputs.values import as_flat, bounds, real_array, require_variables
from .._linalg.assembly import as_matrix, sized
from .._linalg.matrices import Dense, Matrix
from .._linalg.symmetry import is_indefinite, is_symmetric, mirrored, symmetrised
from .._problem.constraints import Rows, columns_of, linear_rows
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.sets import labelled_box
from .._solver.solver import solve

_MOST_CHECKED = 1000  # with more variables than this, only the diagonal of P is checked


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
    """Solve a convex quadratic program, or a linear program.

    Minimise ``x @ P @ x / 2 + q @ x`` subject to ``l <= A @ x <= u`` and ``lb <= x <= ub``. The
    first five arguments are those of OSQP.

    Parameters
    ----------
    P : array_like, sparse matrix, LinearOperator or Gram of shape (n, n), or None
        The Hessian, which must be symmetric and positive semidefinite. You may give its upper
        triangle alone. A number stands for that multiple of the identity, a vector for a diagonal
        matrix, and ``None`` for zero, which makes a linear program. A dense float64 array is read
        in place, not copied.
    q : float or array_like of shape (n,)
        The linear costs. A number is repeated.
    A : array_like, sparse matrix or LinearOperator of shape (m, n), optional
        The matrix of the constraints. A vector is a single row. A ``LinearOperator`` needs
        ``rmatvec``.
    l, u : float or array_like of shape (m,), optional
        The lower and upper bounds on ``A @ x``. ``None`` and infinity mean no bound, and equal
        bounds make an equation.
    lb, ub : float or array_like of shape (n,), optional
        The lower and upper bounds on ``x``. By default there are none.
    **options
        The options of `solve`, such as ``x0``, ``tol`` and ``time_limit``.

    Returns
    -------
    Result
        The minimiser is ``result.x``, and the objective there is ``result.fun``. Check
        ``result.success``. An unbounded program has the status ``no_solution``.

        ``result.multipliers`` has an entry for each row of ``A``, which is at least 0 where the
        row is at ``l`` and at most 0 where it is at ``u``. This is the negative of OSQP's ``y``.

    Raises
    ------
    ValueError
        If ``P`` is neither symmetric nor upper triangular, or clearly has a negative eigenvalue.
        Also if ``l`` or ``u`` is given without ``A``, bounds cross, the shapes disagree, or an
        entry of ``P``, ``q`` or ``A`` is NaN or infinite.
    TypeError
        If the data are not real numbers, or an option is unknown.

    See Also
    --------
    fastvi.cvxpy.FastVI : Quadratic and cone programs that are stated in CVXPY.
    scipy_method : Other smooth convex objectives.

    Notes
    -----
    Above 1,000 variables, the test for a negative eigenvalue looks only at the diagonal of ``P``.
    A ``LinearOperator`` gets no such test. A ``P`` that is asymmetric only by rounding is replaced
    by its symmetric part, and pandas arguments are matched by label; see "Stating a problem" in
    the manual.

    `Solver`, `save` and `sensitivity` need a `Problem`. For a symmetric ``P``, the same program is
    ``Problem(Affine(P, q), Box(lb, ub), (A, l, u), constant=0)``.

    Examples
    --------
    Two variables lie between 0 and 0.7, and sum to 1.

    >>> import fastvi as vi
    >>> result = vi.solve_qp([[4, 1], [1, 2]], [1, 1], A=[[1, 1]], l=1, u=1, lb=0, ub=0.7)
    >>> result.x.round(4)
    array([0.3, 0.7])
    >>> print(round(result.fun, 4))
    1.88
    """
    return solve(quadratic_program(P, q, A, l, u, lb, ub), **options)


def quadratic_program(P: Any, q: Any, A: Any, l: Any, u: Any, lb: Any, ub: Any) -> Problem:
    """State the arguments of ``solve_qp`` as a ``Problem``.

    It may share a dense ``P`` with the user, so it must not be kept after their call returns.
    """
    if A is None and (l is not None or u is not None):
        raise ValueError("l and u bound the rows of A, which is missing; lb and ub bound x")
    P, labels = matched_square(P, (), "P")
    q, labels = matched(q, labels, "q")
    hessian = as_matrix(0.0 if P is None else P, "P", borrow=True)
    given = None if A is None else linear_rows("", A, l, u, ("l", "u"))
    offset = real_array(q, "q")
    repeats = None if offset.ndim else _size(hessian, given, lb, ub)
    offset = as_flat(offset, "q", repeats)
    n = len(offset)
    require_variables(n, "q")
    F = convex_gradient(sized(hessian, n), offset)
    F._labels = labels
    rows = []
    if given:
        matrix = sized(given.A, n)
        lower, upper = bounds(given.lb, given.ub, ("l", "u"), matrix.shape[0])
        rows.append(given._replace(A=matrix, lb=lower, ub=upper))
    return Problem(F, labelled_box(lb, ub, labels, n), rows, constant=0.0)


def _size(P: Matrix | float, rows: Rows | None, lb: Any, ub: Any) -> int:
    """Return the number of variables, for when ``q`` is a scalar and so does not give it."""
    if isinstance(P, Matrix):
        return P.shape[0]
    return columns_of([rows] if rows else []) or max(np.size(lb), np.size(ub))


def convex_gradient(P: Matrix, q: Vector) -> Affine:
    """Return ``P x + q``, after checking ``P`` and completing it if it is an upper triangle."""
    if P.shape[0] != P.shape[1]:
        raise ValueError(f"P must be square, but has shape {P.shape}")
    whole = P if is_symmetric(P) else mirrored(P) or symmetrised(P)
    if whole is None:
        raise ValueError(
            "P must be symmetric or upper triangular; for a nonsymmetric operator, "
            "solve a Problem with Affine(M, q)"
        )
    if isinstance(whole, Dense):  # stored by columns, so that a product skips the zeros of x
        whole = whole.as_columns()
    F = Affine(whole, q)
    if is_indefinite(whole, _MOST_CHECKED):  # a saddle point or a maximum would count as solved
        raise ValueError("P must be positive semidefinite, but has a negative eigenvalue")
    F._may_be_convex = True
    return F
