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
    """Minimise a smooth convex function: pass this as ``method`` to ``scipy.optimize.minimize``.

    Constraints take any of SciPy's forms, and must be convex. The options are ``rtol``,
    ``maxiter``, ``time_limit``, ``disp`` and ``method``, which is fastvi's. Anything that it cannot
    honour is an error.

    Example:
        >>> from scipy.optimize import minimize
        >>> minimize(lambda x: (x[0] - 3) ** 2, [0], bounds=[(0, 2)], method=scipy_method).x
        array([2.])
    """
    from scipy.optimize import OptimizeResult

    if unknown := sorted(options.keys() - set(_OPTIONS)):
        raise ValueError(f"unknown options {unknown}; fastvi takes {', '.join(_OPTIONS)}")
    start, calls = vector(x0, "x0"), [0]
    lower, upper = _box(bounds, len(start))

    def cost(x: Vector) -> Any:
        calls[0] += 1
        return fun(x.copy(), *args)

    def objective(x: Vector) -> float:
        return scalar(cost(x), "the value of fun")

    hessian = _hessian(hess, hessp, args)
    F: Function = Noisy(DifferencedCost(cost, 0, lower, upper), hessian)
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
        nfev=calls[0],
        njev=result.nfev + 1,
        multipliers=result.multipliers,
        residual=result.residual,
        relative_residual=result.relative_residual,
    )


def _box(bounds: Any, size: int) -> tuple[Vector, Vector]:
    if bounds is None or hasattr(bounds, "lb"):
        lower, upper = getattr(bounds, "lb", None), getattr(bounds, "ub", None)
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
    """As in SciPy, the name of its parameter picks the form, and only StopIteration stops."""
    from scipy.optimize import OptimizeResult

    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a builtin
        wants_result = False

    def adapted(iterate: Iterate) -> None:
        x = np.clip(iterate.x, lower, upper)
        if wants_result:
            callback(intermediate_result=OptimizeResult(x=x, fun=objective(x), nit=iterate.nit))
        else:
            callback(x)

    return adapted
