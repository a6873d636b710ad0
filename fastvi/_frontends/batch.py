"""Solves many small dense problems in one call of a compiled kernel."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from fastvi_kernels.newton.small import UNSOLVED, solve_small
from fastvi_kernels.scalars import Flags, Vector
from numpy.typing import ArrayLike, NDArray

from .._driver.result import Result, Status
from .._inputs.labels import matched_square, matched_table
from .._inputs.values import (
    bounds,
    filled,
    first_empty_interval,
    is_ready,
    real_array,
    require_finite,
    require_variables,
)
from .._problem.operators import Affine
from .._problem.problem import Problem
from .._problem.sets import Box
from .._problem.stopping import targets
from .._solver.small import MOST_UNKNOWNS
from .._solver.solver import Solver

# The kernel cannot be interrupted, so each call gets about this many multiplications.
_WORK_PER_CALL = 2e8
_OVERHEAD = 1000  # the fixed cost of one problem, in multiplications


@dataclass(repr=False, eq=False, kw_only=True)
class BatchResult:
    """The answers to a batch of k problems with n variables each, as `solve_batch` returns them.

    Attributes
    ----------
    x : ndarray of shape (k, n)
        Each row is the solution of one problem, or the best point found if it was not solved.
    success : ndarray of bool, of shape (k,)
        Whether each problem was solved.
    status : ndarray of Status, of shape (k,)
        How each solve ended.
    residual : ndarray of shape (k,)
        The natural residual of each problem at its ``x``, as in `Problem.residual`.
    relative_residual : ndarray of shape (k,)
        The relative residual of each problem, as in `Problem.relative_residual`.
    nit : ndarray of int, of shape (k,)
        The number of iterations that each problem took.
    failures : dict of int to Result
        The whole `Result` of each problem that was not solved, under its index in the batch.

    Examples
    --------
    The first problem has no solution, since ``0 * x - 1`` is never at least 0.

    >>> import fastvi as vi
    >>> batch = vi.solve_batch([[0]], [[-1], [1]])
    >>> batch.success
    array([False,  True])
    >>> print(batch.failures[0].status)
    no_solution
    """

    x: Vector
    success: Flags
    status: NDArray[np.object_]
    residual: Vector
    relative_residual: Vector | None = None  # always there, unless built by hand
    nit: NDArray[np.int64]
    failures: dict[int, Result]

    def __repr__(self) -> str:
        return f"<{np.count_nonzero(self.success)} of {len(self.x)} problems solved>"


def solve_batch(
    M: ArrayLike,
    q: ArrayLike,
    lb: ArrayLike | None = 0,
    ub: ArrayLike | None = np.inf,
    **options: Any,
) -> BatchResult:
    """Solve many small, dense, affine problems on boxes in one call.

    Problem ``i`` is the mixed complementarity problem for ``F(x) = M[i] @ x + q[i]`` on
    ``lb[i] <= x <= ub[i]``. With the default bounds it is an LCP. The problems are solved in
    compiled code, on all the cores of one process.

    Parameters
    ----------
    M : array_like of shape (k, n, n) or (n, n)
        A dense matrix for each of the k problems, or one that they share.
    q : array_like of shape (k, n)
        A constant vector for each problem. Here and in the bounds, a DataFrame has a row for each
        problem, and is matched by label.
    lb : float, array_like of shape (n,) or (k, n), or None, default 0
        The lower bounds, shared or for each problem. ``None`` means no bound.
    ub : float, array_like of shape (n,) or (k, n), or None, default inf
        The upper bounds, in the same forms.
    **options
        The options of `solve`. They apply to each problem separately, so ``time_limit`` is not a
        limit on the whole batch. ``x0`` has the same forms as a bound, or is an earlier result.

    Returns
    -------
    BatchResult
        The solutions are the rows of ``result.x``. Check ``result.success.all()``: a solve that
        fails does not raise.

    Raises
    ------
    ValueError
        If the shapes disagree, bounds cross, n is 0, or an entry of ``M``, ``q`` or ``x0`` is NaN
        or infinite.
    TypeError
        If the data are not real numbers, or an option is unknown.

    See Also
    --------
    solve_many : Problems of any kind and size, in several processes.
    solve_lcp : One problem.

    Notes
    -----
    The compiled code takes active-set steps, on problems of up to 100 variables. Larger problems,
    and any that those steps fail on, go through `solve` one at a time, which is far slower. So
    does the whole batch if you give ``rtol``, ``maxiter``, ``callback``, ``verbose``, a ``method``
    other than ``"auto"``, or a ``time_limit`` below 0.05 seconds.

    Examples
    --------
    Two LCPs share a matrix.

    >>> import fastvi as vi
    >>> batch = vi.solve_batch([[2, 1], [-1, 2]], [[-4, 5], [1, -2]])
    >>> batch
    <2 of 2 problems solved>
    >>> batch.x.round(4)
    array([[2., 0.],
           [0., 1.]])
    """
    x0 = options.pop("x0", None)
    x0 = x0.x if isinstance(x0, BatchResult | Result) else x0
    M, variables = matched_square(M, (), "M")
    q, problems, variables = matched_table(q, (), variables, "q")
    lb, problems, variables = matched_table(lb, problems, variables, "lb")
    ub, problems, variables = matched_table(ub, problems, variables, "ub")
    x0 = matched_table(x0, problems, variables, "x0")[0]
    offsets = _finite(q, "q")
    given_matrices = _readable(M, "M")
    if offsets.ndim != 2:
        raise ValueError(f"q must have a row for each problem, but has shape {offsets.shape}")
    count, n = offsets.shape
    require_variables(n, "each row of q")
    shape = given_matrices.shape
    if shape not in ((n, n), (1, n, n), (count, n, n)):
        raise ValueError(f"M has shape {shape}, but {(count, n, n)} or {(n, n)} is needed")
    matrices = given_matrices.reshape(-1, n, n)
    boxes = _boxes(lb, ub, count, n)
    starts = _rows(_finite(0.0 if x0 is None else x0, "x0"), "x0", count, n)
    # A solver of a dummy problem checks the options.
    checked = Solver(Problem(Affine(0.0, 0.0), Box(0, np.ones(n))), **options)

    x = np.empty((count, n))
    x[:] = starts
    nit = np.full(count, UNSOLVED, np.int32)
    residuals = np.empty((count, 3))  # at the start, at the end, and the relative one there
    if n <= MOST_UNKNOWNS and checked._is_direct():
        length = int(_WORK_PER_CALL // (n**3 + _OVERHEAD))
        for first in range(0, count, length):
            part = slice(first, first + length)
            data = x[part], _part_of(matrices, part), offsets[part], _part_of(boxes, part), n
            solve_small(nit[part], residuals[part], *data, *targets(checked._tol, None))
    _, residual, relative = residuals.T.copy()

    # The general solver takes whatever the kernel has left unsolved.
    status = np.empty(count, object)
    status.fill(Status.solved)
    success = np.ones(count, bool)
    failures = {}
    unsolved = np.flatnonzero(nit == UNSOLVED).tolist()
    if unsolved or not count:  # the kernel has checked the matrices of those that it solved
        require_finite(given_matrices, "M")
    for k in unsolved:
        # An array that all the problems share has a first axis of 1.
        matrix, box, start = (array[k % len(array)] for array in (matrices, boxes, starts))
        result = Solver(Problem(Affine(matrix, offsets[k]), Box(*box)), x0=start, **options).solve()
        x[k] = result.x
        status[k] = result.status
        nit[k] = result.nit
        residual[k] = result.residual
        relative[k] = result.relative_residual
        if not result.success:
            success[k] = False
            failures[k] = result
    return BatchResult(
        x=x,
        success=success,
        status=status,
        residual=residual,
        relative_residual=relative,
        nit=nit.astype(np.int64),
        failures=failures,
    )


def _readable(value: Any, name: str) -> Vector:
    """Return ``value`` as a float array. It will only be read, so a copy is avoided."""
    return value if is_ready(value) else real_array(value, name)


def _finite(value: Any, name: str) -> Vector:
    array = _readable(value, name)
    require_finite(array, name)
    return array


def _part_of(array: Vector, part: slice) -> Vector:
    """Return the entries for these problems, or the one entry that all problems share."""
    return array[part] if len(array) > 1 else array


def _rows(array: Vector, name: str, count: int, n: int) -> Vector:
    """Broadcast to the shape (count, n), or to (1, n) if all problems share one row."""
    if array.shape not in ((), (1,), (n,), (1, n), (count, 1), (count, n)):
        raise ValueError(f"{name} has shape {array.shape}, but {(n,)} or {(count, n)} is needed")
    return np.broadcast_to(array, (len(array) if array.ndim == 2 else 1, n))


def _boxes(lb: Any, ub: Any, count: int, n: int) -> Vector:
    """Return the checked bounds, of shape (count, 2, n), or (1, 2, n) if they are shared."""
    lower = _rows(real_array(filled(lb, -np.inf), "lb"), "lb", count, n)
    upper = _rows(real_array(filled(ub, np.inf), "ub"), "ub", count, n)
    lower, upper = (np.array(side, order="C") for side in np.broadcast_arrays(lower, upper))
    wrong = first_empty_interval(lower.reshape(-1), upper.reshape(-1))
    if wrong >= 0:
        k = wrong // n
        names = (f"lb[{k}]", f"ub[{k}]") if len(lower) > 1 else ("lb", "ub")
        bounds(lower[k], upper[k], names)  # raises the usual error
    return np.stack([lower, upper], axis=1)
