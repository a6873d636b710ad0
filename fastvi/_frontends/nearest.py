"""The nearest positive semidefinite matrix, and the nearest correlation matrix."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector
from numpy.typing import ArrayLike
from scipy.linalg import eigh

from .._driver.iterate import Iterate
from .._driver.result import Result, Status
from .._inputs.labels import is_frame, matched_square, selected
from .._inputs.user_code import warn
from .._inputs.values import number, real_array, require_variables, shown
from .._problem.model import Units
from .._problem.operators import Affine, Function
from .._problem.problem import Problem
from .._problem.sets import PSDCone, Reals
from .._solver.solver import solve_with_sizes
from .psd_dual import PsdDual

MAX_SIDE = 10_000  # the work needs about ten matrices in memory
# The asymmetry that is allowed, relative to the largest entry. Single precision and printed tables
# stay below it.
_ASYMMETRY = 1e-6
_ROUNDING = 1e-13  # the relative accuracy to which fixed entries are refined
# Tightens the stopping test of the primal form, since at the same residual its first-order steps
# are further from the answer than Newton's steps on the dual.
_PRIMAL_TIGHTENING = 1e-2
_REFINEMENT_STEPS = 6
_CERTIFICATE_INTERVAL = 10  # iterations between the tests for infeasibility
_CERTIFICATE_MARGIN = 1e-9  # a certificate must hold by this fraction of its terms


def nearest_psd(
    C: ArrayLike,
    *,
    fixed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    min_eigenvalue: float = 0,
    **options: Any,
) -> Result:
    """Find the positive semidefinite matrix that is nearest to a symmetric matrix.

    Minimise ``sum(W * (X - C)**2)`` over the symmetric positive semidefinite matrices ``X``. This
    is `nearest_correlation` with a free diagonal, and the notes there apply here too.

    Parameters
    ----------
    C : array_like or DataFrame of shape (n, n)
        A symmetric matrix, with n at most 10,000. An asymmetry of up to 1e-6 of its largest entry
        is averaged out. If it is a DataFrame, a labelled ``fixed`` or ``weights`` is matched to it.
    fixed : array_like of bool, of shape (n, n), optional
        The entries of ``C`` to keep. Marking one triangle is enough. They come back exactly where
        Newton's method converges, and otherwise to about ``tol`` times their own size.
    weights : array_like of shape (n,) or (n, n), optional
        The weight ``W[i, j]`` of each entry, which by default is 1. A vector ``w`` of positive
        numbers stands for ``W[i, j] = w[i] * w[j]``. A symmetric matrix of nonnegative numbers is
        more general, but much slower. With ``fixed``, the solve may not converge if the weights
        span a ratio of more than about 1e4.
    min_eigenvalue : float, default 0
        A lower bound on the eigenvalues of ``X``, which must not be negative.
    **options
        The options of `solve`, such as ``tol`` and ``time_limit``. ``x0`` can only be the result of
        an earlier call.

    Returns
    -------
    Result
        ``result.x`` is the matrix, with the labels of ``C`` if that is a DataFrame. It is exactly
        symmetric, and positive semidefinite up to rounding. ``result.fun`` is its distance from
        ``C``, the square root of the sum above.

        Check ``result.success``. Fixed entries that conflict get the status ``infeasible`` only if
        they include the whole diagonal and an entry off it. Otherwise the solve fails with another
        status, such as ``diverged``.

    Raises
    ------
    ValueError
        If ``C`` is not square, symmetric and finite, or is too large. Also if ``fixed``,
        ``weights`` or ``min_eigenvalue`` is not as described above.
    TypeError
        If ``x0`` is not a `Result`, the data are not real numbers, or an option is unknown.

    Warns
    -----
    RuntimeWarning
        If you give ``multipliers0``. Pass an earlier result as ``x0`` instead.

    See Also
    --------
    nearest_correlation : The same problem with a unit diagonal.

    Examples
    --------
    This matrix has the eigenvalues 3 and -1, so it is at a distance of 1.

    >>> import fastvi as vi
    >>> result = vi.nearest_psd([[1, 2], [2, 1]])
    >>> result.x.round(4)
    array([[1.5, 1.5],
           [1.5, 1.5]])
    >>> round(result.fun, 4)
    1.0
    """
    floor = number(min_eigenvalue, "min_eigenvalue", or_low=True)
    return _nearest(C, fixed, weights, floor, options, unit_diagonal=False)


def nearest_correlation(
    C: ArrayLike,
    *,
    fixed: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    min_eigenvalue: float = 0,
    **options: Any,
) -> Result:
    """Find the correlation matrix that is nearest to a symmetric matrix.

    Minimise ``sum(W * (X - C)**2)`` over the symmetric positive semidefinite matrices ``X`` that
    have a unit diagonal. It takes the place of statsmodels' ``corr_nearest``.

    Parameters
    ----------
    C : array_like or DataFrame of shape (n, n)
        A symmetric matrix, with n at most 10,000. An asymmetry of up to 1e-6 of its largest entry
        is averaged out. If it is a DataFrame, a labelled ``fixed`` or ``weights`` is matched to it.
    fixed : array_like of bool, of shape (n, n), optional
        The entries of ``C`` to keep. Marking one triangle is enough. They come back exactly where
        Newton's method converges, and otherwise to about ``tol`` times their own size.
    weights : array_like of shape (n,) or (n, n), optional
        The weight ``W[i, j]`` of each entry, which by default is 1. A vector ``w`` of positive
        numbers stands for ``W[i, j] = w[i] * w[j]``. A symmetric matrix of nonnegative numbers is
        more general, but much slower. With ``fixed``, the solve may not converge if the weights
        span a ratio of more than about 1e4.
    min_eigenvalue : float, default 0
        A lower bound on the eigenvalues of ``X``. It must be at least 0, and below 1.
    **options
        The options of `solve`, such as ``tol`` and ``time_limit``. ``x0`` can only be the result of
        an earlier call.

    Returns
    -------
    Result
        ``result.x`` is the matrix, with the labels of ``C`` if that is a DataFrame. It is exactly
        symmetric, has an exact unit diagonal, and is positive semidefinite up to rounding.
        ``result.fun`` is its distance from ``C``, the square root of the sum above.

        Check ``result.success``. The status is ``infeasible`` if no such matrix has the fixed
        entries.

    Raises
    ------
    ValueError
        If ``C`` is not square, symmetric and finite, or is too large. Also if ``fixed``,
        ``weights`` or ``min_eigenvalue`` is not as described above, or if ``fixed`` marks a
        diagonal entry that is not 1.
    TypeError
        If ``x0`` is not a `Result`, the data are not real numbers, or an option is unknown.

    Warns
    -----
    RuntimeWarning
        If you give ``multipliers0``. Pass an earlier result as ``x0`` instead.

    See Also
    --------
    nearest_psd : The same problem with a free diagonal.

    Notes
    -----
    Unless ``weights`` is a matrix, the Newton method of Qi and Sun solves the dual problem, whose
    unknowns are the multipliers of the prescribed entries. ``result.residual`` and
    ``result.multipliers`` belong to that problem, and serve only to restart with ``x0=result``.

    The stopping test takes the size of an entry ``X[i, j]`` from the prescribed variances
    ``X[i, i]`` and ``X[j, j]``.

    Examples
    --------
    These three correlations are inconsistent. Keep the one of 0.7, and adjust the other two.

    >>> import numpy as np
    >>> import fastvi as vi
    >>> C = np.array([[1, 0.9, 0.7], [0.9, 1, -0.9], [0.7, -0.9, 1]])
    >>> vi.nearest_correlation(C, fixed=C == 0.7).x.round(3)
    array([[ 1.   ,  0.387,  0.7  ],
           [ 0.387,  1.   , -0.387],
           [ 0.7  , -0.387,  1.   ]])
    """
    floor = number(min_eigenvalue, "min_eigenvalue", high=1.0, or_low=True)
    return _nearest(C, fixed, weights, floor, options, unit_diagonal=True)


def _aligned(value: Any, like: Any, name: str) -> Vector:
    """Return an argument as an array, matched by label if it and ``C`` both have labels."""
    return real_array(selected(value, like, name, "C"), name)


def _symmetric(matrix: Vector, name: str, like: Any) -> Vector:
    """Return the symmetric part of a matrix, which must be finite and nearly symmetric."""

    def entry(i: int, j: int) -> str:
        if is_frame(like):
            return f"{name}.loc[{like.index[i]!r}, {like.columns[j]!r}] = {shown(matrix[i, j])}"
        return f"{name}[{i}, {j}] = {shown(matrix[i, j])}"

    if not np.isfinite(matrix).all():
        raise ValueError(f"{entry(*np.argwhere(~np.isfinite(matrix))[0])}: NaN or infinite")
    asymmetry = np.abs(matrix - matrix.T)
    i, j = divmod(int(asymmetry.argmax()), len(matrix))
    if asymmetry[i, j] > _ASYMMETRY * np.abs(matrix).max():
        raise ValueError(f"{name} is not symmetric: {entry(i, j)}, but {entry(j, i)}")
    return (matrix + matrix.T) / 2


def _checked(C: Any, fixed: Any, weights: Any) -> tuple[Vector, Flags, Vector]:
    """Check the arguments, and return ``C``, the mask of fixed entries and the weights."""
    if max(getattr(C, "shape", ()), default=0) > MAX_SIDE:
        raise ValueError(f"C has shape {C.shape}, past the limit of {MAX_SIDE:,} a side")
    matrix = real_array(C, "C")
    require_variables(matrix.size, "C")
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise ValueError(f"C must be a square matrix, but has shape {matrix.shape}")
    mask = np.zeros(matrix.shape) if fixed is None else _aligned(fixed, C, "fixed")
    if mask.shape != matrix.shape or not ((mask == 0) | (mask == 1)).all():
        raise ValueError(f"fixed must be a boolean matrix of shape {matrix.shape}")
    w = np.ones(len(matrix)) if weights is None else _aligned(weights, C, "weights")
    if w.shape == matrix.shape:
        w = _symmetric(w, "weights", C)
        if w.min() < 0 or not w.any():
            raise ValueError("weights must not be negative, or all zero")
    elif w.shape != (len(matrix),) or not ((w > 0) & np.isfinite(w)).all():
        raise ValueError(f"weights must be {len(matrix)} positive numbers, or a matrix like C")
    return _symmetric(matrix, "C", C), (mask + mask.T) > 0, w


def _nearest(
    C: Any, fixed: Any, weights: Any, floor: float, options: dict[str, Any], *, unit_diagonal: bool
) -> Result:
    began = time.perf_counter()
    C = matched_square(C, (), "C")[0]
    given, prescribed, w = _checked(C, fixed, weights)
    if not isinstance(options.get("x0"), Result | None):
        raise TypeError("x0 must be an earlier result")
    if options.get("multipliers0") is not None:
        warn("multipliers0 is not a start for a nearest matrix. Pass an earlier result as x0.")
    targets = given.copy()
    diagonal = np.diag_indices(len(given))
    if unit_diagonal:
        if (prescribed[diagonal] & (np.abs(given[diagonal] - 1) > _ASYMMETRY)).any():
            raise ValueError("fixed marks a diagonal entry of C that is not 1")
        prescribed[diagonal] = True
        targets[diagonal] = 1.0
    # X = scale Z + floor I, for a semidefinite Z of about unit size. In those terms, Z should be
    # near G, and equal to b at the prescribed entries.
    scale = 1.0 if unit_diagonal else (max(float(np.abs(given).max()), floor) or 1.0)
    G, b = ((matrix - floor * np.eye(len(given))) / scale for matrix in (given, targets))
    if w.ndim == 2:
        result, Z = _solve_primal(G, b, prescribed, w / w.max(), options)
    else:
        result, Z = _solve_dual(G, b, prescribed, w, options)
    X = scale * _with_diagonal(Z, b, prescribed)
    X[diagonal] += floor
    # Set prescribed entries exactly only where the change is too small to make X indefinite.
    exact = prescribed & (np.abs(X - targets) <= 10 * _ROUNDING * scale)
    X[exact] = targets[exact]
    W = w if w.ndim == 2 else np.outer(w, w)
    result.fun = float(np.sqrt((W * (X - given) ** 2).sum()))
    result.x = type(C)(X, index=C.index, columns=C.columns) if is_frame(C) else X
    result.blocks = (result.x,)
    result.time = time.perf_counter() - began
    return result


def _with_diagonal(Z: Vector, targets: Vector, prescribed: Flags) -> Vector:
    """Meet the prescribed diagonal by a congruence, which keeps ``Z`` semidefinite."""
    wanted = np.where(prescribed.diagonal(), np.maximum(targets.diagonal(), 0.0), Z.diagonal())
    d = np.sqrt(np.divide(wanted, Z.diagonal(), out=np.zeros(len(Z)), where=Z.diagonal() > 0))
    Z = (Z + Z.T) * np.outer(d / 2, d)
    np.fill_diagonal(Z, wanted)
    return Z


def _entry_sizes(b: Vector, prescribed: Flags) -> Vector:
    """Return the scale ``√(bᵢᵢ bⱼⱼ)`` of each entry, taking 1 for a variance that is free."""
    variances = np.where(prescribed.diagonal() & (b.diagonal() > 0), b.diagonal(), 1.0)
    return np.sqrt(np.outer(variances, variances))


def _solve_or_certify(
    problem: Problem,
    multiplier_matrix: Callable[[Iterate], Vector],
    b: Vector,
    prescribed: Flags,
    sizes: Units,
    options: dict[str, Any],
) -> Result:
    """Solve, and stop early if the multipliers prove that the prescribed entries conflict.

    Let ``Y`` be the multipliers as a symmetric matrix. Any feasible ``Z`` has ``Y·Z = Y·b``, and
    ``Y·Z`` is at most the largest eigenvalue of ``Y`` times the trace of ``Z``. That trace is known
    if the whole diagonal is prescribed, so a larger ``Y·b`` is a certificate of infeasibility.
    """
    if not (prescribed.diagonal().all() and np.triu(prescribed, 1).any()):
        return solve_with_sizes(problem, sizes, **options)[0]
    callback = options.get("callback")
    certificates = []

    def watch(iterate: Iterate) -> object:
        if (
            iterate.nit % _CERTIFICATE_INTERVAL == 0
            and np.isfinite(Y := multiplier_matrix(iterate)).all()
        ):
            excess = (Y * b).sum() - eigh(Y, eigvals_only=True)[-1] * np.trace(b)
            if excess > _CERTIFICATE_MARGIN * np.abs(Y * b).sum():
                certificates.append(Y / np.abs(Y).max())
        return bool(certificates) or (callback and callback(iterate))

    result = solve_with_sizes(problem, sizes, **options | {"callback": watch})[0]
    if certificates and not result.success:
        result.status = Status.infeasible
        result.certificate = certificates[0]
        result.message = "No such matrix has the fixed entries. Free some, or lower min_eigenvalue."
    return result


def _solve_dual(
    G: Vector, b: Vector, prescribed: Flags, w: Vector, options: dict[str, Any]
) -> tuple[Result, Vector]:
    """Solve for the multipliers of the prescribed entries, given weights ``wᵢ wⱼ``.

    Scaling the rows and columns by ``√w`` removes such weights, and leaves a plain projection.
    """
    root = np.sqrt(w / w.mean())
    outer = np.outer(root, root)
    if not prescribed.any():
        result, Z = _solve_primal(G * outer, b, prescribed, np.ones(G.shape), options)
        return result, Z / outer
    dual = PsdDual(G * outer, b * outer, prescribed)
    problem = Problem(Function(dual, dual.jacobian, diagonal=dual.diagonal), Reals(dual.size))
    earlier = options.get("x0")
    options = options | {"x0": earlier.multipliers if earlier else dual.start()}
    sizes = Units(reduced_cost=dual.at_entries(outer * _entry_sizes(b, prescribed)))
    result = _solve_or_certify(
        problem, lambda it: outer * dual.embed(it.x).toarray(), b, prescribed, sizes, options
    )
    if result.success and np.triu(prescribed, 1).any():
        # Refine the solution, so that the fixed entries can be set exactly.
        refined = solve_with_sizes(
            problem, sizes, x0=result.x, rtol=_ROUNDING, maxiter=_REFINEMENT_STEPS
        )[0]
        result.x = refined.x
        result.residual = refined.residual
        result.relative_residual = refined.relative_residual
    result.multipliers = result.x
    return result, dual.matrix(result.x) / outer


def _solve_primal(
    G: Vector, b: Vector, prescribed: Flags, w: Vector, options: dict[str, Any]
) -> tuple[Result, Vector]:
    """Solve for the matrix itself. General weights leave no closed form for the dual."""
    places = np.flatnonzero(prescribed)
    A = sp.csr_array(
        (np.ones(len(places)), places, np.arange(len(places) + 1)), (len(places), G.size)
    )
    F = Affine(w.reshape(-1), -(w * G).reshape(-1))
    problem = Problem(F, PSDCone(len(G)), (A, b[prescribed], b[prescribed]))

    def multiplier_matrix(iterate: Iterate) -> Vector:
        Y = (A.T @ iterate.multipliers).reshape(G.shape)
        return (Y + Y.T) / 2

    earlier = options.get("x0")
    start = {"x0": G.reshape(-1), "multipliers0": earlier.multipliers if earlier else None}
    sizes = Units(
        _PRIMAL_TIGHTENING,
        _PRIMAL_TIGHTENING * float(np.median(w[w > 0])),
        _PRIMAL_TIGHTENING * _entry_sizes(b, prescribed)[prescribed],
        _PRIMAL_TIGHTENING,
    )
    result = _solve_or_certify(problem, multiplier_matrix, b, prescribed, sizes, options | start)
    return result, result.x.reshape(G.shape)
