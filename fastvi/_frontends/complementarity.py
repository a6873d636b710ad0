"""Linear and mixed complementarity problems."""

from functools import cache
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._driver.result import ADVICE, History, Result, Status
from .._inputs.labels import matched
from .._inputs.values import is_ready
from .._linalg.assembly import as_matrix
from .._problem.evaluators import UserFunction
from .._problem.operators import Affine, Function, Operator
from .._problem.problem import Problem
from .._problem.sets import NonNegative, labelled_box
from .._solver.small import MOST_UNKNOWNS, small_result
from .._solver.solver import solve
from .sweeps import require_valid_options


@cache
def _orthant(n: int) -> Vector:
    """Return the bounds of ``x >= 0``, in the shape (1, 2, n) that the small kernel takes."""
    return np.array([[np.zeros(n), np.full(n, np.inf)]])


def solve_lcp(M: Any, q: ArrayLike, **options: Any) -> Result:
    """Solve a linear complementarity problem (LCP).

    Find ``x >= 0`` such that ``M @ x + q >= 0`` and ``x @ (M @ x + q) == 0``.

    Parameters
    ----------
    M : array_like, sparse matrix, LinearOperator or Gram of shape (n, n)
        The matrix, which need not be symmetric. A number stands for that multiple of the identity,
        and a vector for a diagonal matrix. A dense float64 array is read in place, not copied.
    q : float or array_like of shape (n,)
        The constant vector. A number is repeated. pandas arguments are matched by label; see
        "Stating a problem" in the manual.
    **options
        The options of `solve`, such as the start ``x0``, the tolerance ``tol``, ``time_limit`` in
        seconds, and ``verbose=2`` for a table of iterations.

    Returns
    -------
    Result
        The solution is ``result.x``. Check ``result.success``: a solve that fails does not raise.
        A problem with no variables returns an empty result that counts as solved.

    Raises
    ------
    ValueError
        If ``M`` is not square, the shapes disagree, or an entry is NaN or infinite.
    TypeError
        If the data are not real numbers, or an option is unknown.

    See Also
    --------
    solve_mcp : A nonlinear function, and other bounds.
    solve_batch : Many small LCPs in one call.
    Solver : A sequence of nearby problems, with warm starts.

    Notes
    -----
    The methods are meant for a monotone problem, in which ``M + M.T`` is positive semidefinite.
    Any other LCP is also tried with Lemke's pivoting method, for up to a few seconds of work, but
    a solution may be missed.

    Examples
    --------
    >>> import fastvi as vi
    >>> result = vi.solve_lcp([[2, 1], [-1, 2]], [-4, 5])
    >>> result.success
    True
    >>> result.x.round(4)
    array([2., 0.])
    """
    # Building a Problem costs more than a small solve, so plain arrays go straight to the kernel.
    if not options and is_ready(M) and is_ready(q) and q.ndim == 1:
        n = len(q)
        if 0 < n <= MOST_UNKNOWNS and M.shape == (n, n):
            result = small_result((np.zeros((1, n)), M[None], q[None], _orthant(n), n))
            if result:
                return result
    F = Affine(as_matrix(M, "M", borrow=True) if is_ready(M) else M, q)
    if F._size == 0:
        return _empty_result(options)
    return solve(Problem(F, NonNegative(F._size or 1)), **options)


def _empty_result(options: dict[str, Any]) -> Result:
    """Return the solved result of an LCP of size 0, such as a time step without contacts."""
    require_valid_options(options)
    x = np.empty(0)
    return Result(
        x=x,
        multipliers=np.empty(0),
        blocks=(x,),
        status=Status.solved,
        message=f"{ADVICE[Status.solved]} The problem has no variables.",
        residual=0.0,
        relative_residual=0.0,
        nit=0,
        nfev=0,
        time=0.0,
        method="auto",
        history=History(np.zeros(1, np.int64), np.zeros(1), np.zeros(1)),
    )


def solve_mcp(
    F: UserFunction,
    lb: ArrayLike | None,
    ub: ArrayLike | None,
    *,
    jac: UserFunction | None = None,
    sparsity: Any = None,
    **options: Any,
) -> Result:
    """Solve a mixed complementarity problem.

    Find ``x`` between ``lb`` and ``ub`` such that each ``F(x)[i]`` is at least 0 where ``x[i]`` is
    at its lower bound, at most 0 where it is at its upper bound, and 0 in between. This is the
    sign convention of PATH.

    Parameters
    ----------
    F : callable
        ``F(x)`` takes an array of shape (n,) and returns one of the same shape. With default
        settings it is called only within the bounds. It need not be monotone, but then give ``x0``,
        and expect no guarantee.
    lb, ub : float, array_like of shape (n,), or None
        The lower and upper bounds. ``None`` and infinity mean no bound. A number is repeated to
        the length of the other bound or of ``x0``. If none of the three is an array, the problem
        has one variable.
    jac : callable, optional
        ``jac(x)`` returns the Jacobian of ``F``, as a dense array, a sparse matrix or a
        ``LinearOperator``. Without it, the Jacobian is estimated by finite differences.
    sparsity : array_like or sparse matrix of shape (n, n), optional
        The pattern of nonzeros in the Jacobian. It saves evaluations of ``F`` when there is no
        ``jac``.
    **options
        The options of `solve`, such as the start ``x0``, the tolerance ``tol``, ``time_limit`` in
        seconds, and ``verbose=2`` for a table of iterations.

    Returns
    -------
    Result
        The solution is ``result.x``. Check ``result.success``: a solve that fails does not raise.

    Raises
    ------
    ValueError
        If the bounds cross, or the shapes disagree.
    TypeError
        If ``F`` or ``jac`` is not callable, or an option is unknown.

    See Also
    --------
    solve_lcp : The case of an affine ``F`` and ``x >= 0``.
    Problem : Other sets, and constraints.

    Examples
    --------
    The root of ``x**3 - 8`` is 2, so the first variable stops at its upper bound.

    >>> import fastvi as vi
    >>> result = vi.solve_mcp(lambda x: x**3 - 8, lb=[0, 0], ub=[1, 5])
    >>> result.success
    True
    >>> result.x.round(4)
    array([1., 2.])
    """
    operator: Operator
    if isinstance(F, Operator) and jac is None and sparsity is None:
        operator = F
    else:
        operator = Function(F, jac, sparsity=sparsity)
    x0 = options.get("x0")
    x0 = x0.x if isinstance(x0, Result) else x0
    size = operator._size or (np.size(x0) if np.ndim(x0) else None)  # type: ignore[arg-type]
    box = labelled_box(lb, ub, operator._labels, size)
    # If only x0 has labels, a labelled value of F is matched to those.
    box._labels = box._labels or matched(x0, (), "x0")[1]
    try:
        return solve(Problem(operator, box), **options)
    except (IndexError, ValueError) as error:
        if size is None and not (np.iterable(lb) or np.iterable(ub)):
            error.add_note(
                "lb and ub are single numbers and x0 is not an array, so the problem has one "
                "variable. For more, give x0 or a bound as an array."
            )
        raise
