"""A method for ``scipy.optimize.minimize``."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from fastvi_kernels.scalars import Vector
from scipy.sparse.linalg import LinearOperator

from .._driver.iterate import Callback, Iterate
from .._driver.result import Status
from .._inputs.values import bounds as checked_bounds
from .._inputs.values import vector
from .._problem.operators import Function, Noisy
from .._problem.problem import Problem
from .._problem.sets import Box
from .._solver.solver import solve
from .differences import DifferencedCost, scalar

_OPTIONS = ("tol", "rtol", "maxiter", "time_limit", "method", "disp")


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...] = (),
    jac: Callable[..., Any] | None = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Any:
    """Minimise a smooth convex function, as a ``method`` for ``scipy.optimize.minimize``.

    Call ``minimize(fun, x0, method=vi.scipy_method, ...)``, and SciPy passes its arguments on to
    this function. fastvi finds a stationary point, which is a minimum if the objective and the
    constraints are convex.

    Parameters
    ----------
    fun : callable
        The objective. ``fun(x, *args)`` returns a number.
    x0 : array_like of shape (n,)
        The starting point.
    args : tuple, optional
        Further arguments of ``fun``, ``jac``, ``hess`` and ``hessp``.
    jac : callable, optional
        ``jac(x, *args)`` returns the gradient, of shape (n,). Without it, the gradient is
        estimated by finite differences within the bounds. ``jac=True`` works through ``minimize``.
    hess : callable or "2-point", optional
        ``hess(x, *args)`` returns the Hessian, as a dense array, a sparse matrix or a
        ``LinearOperator``. Without it and ``hessp``, differences of the gradient are used.
    hessp : callable, optional
        ``hessp(x, p, *args)`` returns the Hessian times ``p``. It is ignored if ``hess`` is
        callable.
    bounds : scipy.optimize.Bounds or sequence of (min, max) pairs, optional
        The bounds on the variables. ``None`` in a pair means no bound.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a list of them, optional
        Constraints in any of SciPy's three forms. A nonlinear one must be smooth, convex under an
        upper bound and concave over a lower one; see `Problem`.
    callback : callable, optional
        It is called after each iteration as ``callback(x)``. If its only parameter is named
        ``intermediate_result``, it gets an ``OptimizeResult`` with ``x``, ``fun`` and ``nit``
        instead. Raise ``StopIteration`` to stop. As in SciPy, what it returns is ignored.
    **options
        ``tol``, ``rtol``, ``maxiter``, ``time_limit`` and ``method`` are those of `solve`, and
        ``disp`` is its ``verbose``. Give them to ``minimize`` as ``options={...}``, or ``tol`` as
        its own argument.

    Returns
    -------
    scipy.optimize.OptimizeResult
        It has SciPy's ``x``, ``fun``, ``jac``, ``success``, ``message`` and ``nit``. ``nfev``
        counts the calls of ``fun``, and ``njev`` the gradients. ``status`` is the position of the
        outcome in `Status`, so 0 means solved. ``multipliers``, ``residual`` and
        ``relative_residual`` are those of a `Result`.

    Raises
    ------
    ValueError
        If you ask for something that fastvi cannot do: any other option, ``keep_feasible`` on a
        constraint, or any other kind of ``hess``. Also if the bounds are malformed or cross.

    See Also
    --------
    solve_qp : Faster for a quadratic objective with linear constraints.

    Examples
    --------
    >>> from scipy.optimize import minimize
    >>> import fastvi as vi
    >>> result = minimize(lambda x: (x[0] - 3) ** 2, [0], bounds=[(0, 2)], method=vi.scipy_method)
    >>> result.success
    True
    >>> result.x.round(4)
    array([2.])
    """
    from scipy.optimize import OptimizeResult

    if unknown := sorted(options.keys() - set(_OPTIONS)):
        raise ValueError(f"unknown options {unknown}; fastvi takes {', '.join(_OPTIONS)}")
    start = vector(x0, "x0")
    lower, upper = _box(bounds, len(start))
    nfev = 0

    def cost(x: Vector) -> Any:
        nonlocal nfev
        nfev += 1
        return fun(x.copy(), *args)

    def objective(x: Vector) -> float:
        return scalar(cost(x), "the value of fun")

    hessian = _hessian(hess, hessp, args)
    F: Function = Noisy(DifferencedCost(cost, 0, lower, upper, "the value of fun"), hessian)
    if callable(jac):
        F = Function(lambda x: jac(x, *args), hessian)
    result = solve(
        Problem(F, Box(lower, upper), _constraints(constraints)),
        x0=start,
        callback=callback and _adapted(callback, objective, lower, upper),
        verbose=options.pop("disp", False),
        **{name: value for name, value in options.items() if value is not None},
    )
    return OptimizeResult(
        x=result.x,
        fun=objective(result.x),
        jac=F(result.x),
        success=result.success,
        status=list(Status).index(result.status),
        message=f"{result.status}: {result.message}",
        nit=result.nit,
        nfev=nfev,
        njev=result.nfev + 1,
        multipliers=result.multipliers,
        residual=result.residual,
        relative_residual=result.relative_residual,
    )


def _box(bounds: Any, size: int) -> tuple[Vector, Vector]:
    if bounds is None or hasattr(bounds, "lb"):
        lower = getattr(bounds, "lb", None)
        upper = getattr(bounds, "ub", None)
    else:
        try:
            pairs = [(low, high) for low, high in bounds]
        except (TypeError, ValueError):
            message = "bounds must be a Bounds, or a (min, max) pair for each variable"
            raise ValueError(message) from None
        lower, upper = zip(*pairs, strict=True) if pairs else (None, None)
    return checked_bounds(lower, upper, ("the lower bounds", "the upper bounds"), size)


def _constraints(constraints: Any) -> list[Any]:
    items = list(constraints) if isinstance(constraints, list | tuple) else [constraints]
    if any(np.any(getattr(item, "keep_feasible", False)) for item in items):
        raise ValueError("fastvi cannot honour keep_feasible on a constraint")
    return list(filter(None, items))


def _hessian(hess: Any, hessp: Any, args: tuple[Any, ...]) -> Callable[[Vector], Any] | None:
    if callable(hess):
        return lambda x: hess(x, *args)
    if hess is not None and hess != "2-point":
        raise ValueError(f"hess must be a callable, '2-point' or None, not {hess!r}")
    if hessp is None:
        return None
    return lambda x: LinearOperator((len(x),) * 2, lambda p: hessp(x, p, *args), dtype=float)


def _adapted(
    callback: Callable[..., Any], objective: Callable[[Vector], float], lower: Vector, upper: Vector
) -> Callback:
    """Wrap a SciPy callback as one of fastvi's.

    As in SciPy, the name of its parameter decides what it is passed, and it can stop the solve only
    by raising ``StopIteration``.
    """
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # some builtins have no signature
        wants_result = False

    def adapted(iterate: Iterate) -> None:
        x = np.clip(iterate.x, lower, upper)
        if wants_result:
            callback(intermediate_result=OptimizeResult(x=x, fun=objective(x), nit=iterate.nit))
        else:
            callback(x)

    return adapted
