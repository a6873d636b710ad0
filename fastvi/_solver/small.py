"""The short way for small affine problems on boxes. Where it fails, the schedule runs as usual."""

from time import perf_counter

import numpy as np
from fastvi_kernels.scalars import Indices, Vector
from fastvi_kernels.small import UNSOLVED, solve_small

from .._driver.loop import Limits
from .._driver.result import ADVICE, History, Result, Status
from .._linalg.assembly import slices
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point
from .._problem.stopping import targets

MOST_UNKNOWNS = 100
_SURELY_ENOUGH = 0.05  # seconds
_SOLVED, _MESSAGE = Status.solved, ADVICE[Status.solved]


def is_unhindered(limits: Limits) -> bool:
    """Whether nothing asks for a look between steps."""
    watched = limits.callback or limits.verbose or limits.maxiter is not None
    return not watched and limits.time_limit >= _SURELY_ENOUGH


def run_small(
    w: Vector, K: Vector, p: Vector, bounds: Vector, n: int, tol: float | None
) -> tuple[Indices, Vector]:
    """The steps and the residuals of ``solve_small``, which overwrites ``w``."""
    steps, residuals = np.empty(len(w), np.int32), np.empty((len(w), 3))
    solve_small(steps, residuals, w, K, p, bounds, n, *targets(tol, None))
    return steps, residuals


def small_result(
    w: Vector, K: Vector, p: Vector, bounds: Vector, n: int, tol: float | None = None
) -> Result | None:
    """For one problem. Each array has a first axis of 1."""
    began = perf_counter()
    steps, residuals = run_small(w, K, p, bounds, n, tol)
    nit, x, seconds = steps.item(), w[0, :n], perf_counter() - began
    if nit == UNSOLVED:
        return None
    return Result(
        x=x,
        multipliers=w[0, n:],
        blocks=(x,),
        status=_SOLVED,
        message=_MESSAGE,
        residual=residuals.item(1),
        relative_residual=residuals.item(2),
        nit=nit,
        nfev=2 * nit + 2,
        time=seconds,
        method="active_set" if nit else "auto",
        history=History(np.array((0, nit)), np.array((0.0, seconds)), residuals[0, :2]),
    )


def try_small(model: Model, start: Point, tol: float | None) -> Result | None:
    F, n, size, domain = model.F, model.n, model.n + model.m, model.domain
    if not (size <= MOST_UNKNOWNS and isinstance(F, AffineEvaluator) and domain.is_box):
        return None
    if not (F.M.explicit and model.A.explicit) or model.restates or model.guards is not None:
        return None
    K, w, p = np.zeros((1, size, size)), np.empty((1, size)), np.zeros((1, size))
    bounds = np.empty((1, 2, size))
    K[0, :n, :n], w[0, :n], p[0, :n] = F.M.to_dense(), start[0], F.q
    bounds[0, 0, :n], bounds[0, 1, :n] = domain.lower, domain.upper
    if model.m:
        K[0, n:, :n] = A = model.A.to_dense()
        K[0, :n, n:], w[0, n:], bounds[0, :, n:] = -A.T, start[1], (model.lb, model.ub)
    result = small_result(w, K, p, bounds, n, tol)
    if result and len(model.blocks) > 1:
        result.blocks = tuple(result.x[block] for block in slices(model.blocks))
    return result
