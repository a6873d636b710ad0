"""The plan's first stage on a small affine problem on a box, as one compiled call.

A solve that nothing watches takes the kernel's answer as it is. Any other takes the same kernel's
steps a few at a time, so both end at the same point.
"""

from time import perf_counter

import numpy as np
from fastvi_kernels.newton import small
from fastvi_kernels.newton.active_set import MOST_STEPS
from fastvi_kernels.newton.small import UNSOLVED, solve_range
from fastvi_kernels.scalars import Vector

from .._driver.log import log_choice
from .._driver.loop import Limits
from .._driver.plan import next_stage
from .._driver.result import ADVICE, History, Result, Status
from .._driver.situation import Facts, Variant
from .._driver.stage import Budget, Ending, Outcome, Stage, Steps
from .._linalg.assembly import dense_kkt_matrix, slices
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point
from .._problem.stopping import targets

MOST_UNKNOWNS = 100
_SURELY_ENOUGH = 0.05  # seconds
_VALUES_A_STEP = 2  # of F, as the general stage counts them
_DEFAULT_TARGETS = targets(None, None)
_ITERATIONS = [np.array([0, nit]) for nit in range(MOST_STEPS + 1)]  # a copy beats a new array
_SOLVED, _MESSAGE = Status.solved, ADVICE[Status.solved]
# The plan decides the same for all of these problems, so it is asked once.
_CHOICE = next_stage(Facts(is_affine=True, is_cheap=True, unknowns=MOST_UNKNOWNS), [])
assert _CHOICE and (_CHOICE.stage, _CHOICE.variant) == ("active_set", Variant.unscaled)

Data = tuple[Vector, Vector, Vector, Vector, int]  # w, K, p, the bounds and n


def is_small(model: Model) -> bool:
    F = model.F
    if model.n + model.m > MOST_UNKNOWNS or not isinstance(F, AffineEvaluator):
        return False
    return model.domain.is_box and F.M.explicit and model.A.explicit


def is_unhindered(limits: Limits) -> bool:
    """Whether nothing asks for a look between steps."""
    watched = limits.callback or limits.verbosity or limits.maxiter is not None
    return not watched and limits.time_limit >= _SURELY_ENOUGH


def small_result(data: Data, tol: float | None = None) -> Result | None:
    """Solve one problem, whose arrays have a first axis of 1. Return None if that fails."""
    began = perf_counter()
    steps, residuals = np.empty(1, np.int32), np.empty((1, 3))
    w, K, p, bounds, n = data
    absolute, relative = targets(tol, None) if tol else _DEFAULT_TARGETS
    solve_range(0, 1, steps, residuals, w, K, p, bounds, n, absolute, relative)
    nit, seconds = steps.item(), perf_counter() - began
    if nit == UNSOLVED:
        return None
    if nit:
        log_choice("active_set", _CHOICE)
    x = w[0, :n]
    times = np.zeros(2)
    times[1] = seconds
    return Result(
        x=x,
        multipliers=w[0, n:],
        blocks=(x,),
        status=_SOLVED,
        message=_MESSAGE,
        residual=residuals.item(1),
        relative_residual=residuals.item(2),
        nit=nit,
        nfev=_VALUES_A_STEP * nit + 2 if nit else 1,
        time=seconds,
        method="active_set" if nit else "auto",
        history=History(_ITERATIONS[nit].copy(), times, residuals[0, :2]),
    )


def try_small(model: Model, start: Point, tol: float | None) -> Result | None:
    if not is_small(model) or model.restates:
        return None
    result = small_result(_data(model, start), tol)
    if result and len(model.blocks) > 1:
        result.blocks = tuple(result.x[block] for block in slices(model.blocks))
    return result


def _data(model: Model, start: Point) -> Data:
    F, n, size, domain = model.F, model.n, model.n + model.m, model.domain
    assert isinstance(F, AffineEvaluator)
    K = dense_kkt_matrix(F.M, model.A)[None]
    w = np.concatenate(start)[None]
    p = np.zeros((1, size))
    p[0, :n] = F.q
    bounds = np.empty((1, 2, size))
    bounds[0, 0, :n], bounds[0, 1, :n] = domain.lower, domain.upper
    if model.m:
        bounds[0, :, n:] = model.lb, model.ub
    return w, K, p, bounds, n


class SmallActiveSet(Stage):
    """A point is due when it passes the kernel's own test, or is the last."""

    name = "active_set"
    has_factorised = True

    def __init__(self, model: Model, start: Point, tol: float, relative_tol: float) -> None:
        self._model = model
        self._tolerances = tol, relative_tol
        w, K, p, bounds, _ = _data(model, start)
        self._arrays = small.arrays_for(w.size)
        own_K, _, vectors, *_ = self._arrays
        own_K[:] = K[0]
        vectors[small.W] = w[0]
        vectors[small.P] = p[0]
        vectors[small.LOWER], vectors[small.UPPER] = bounds[0]
        self._w = vectors[small.W]

    def run(self, budget: Budget) -> Steps:
        problem = self._arrays, self._model.n, *self._tolerances
        progress = small.UNSTARTED
        stride = yield 0
        while True:
            before = progress[0]
            progress, has_passed = small.advance(*problem, progress, min(stride.steps, MOST_STEPS))
            steps, _, _, allowed = progress
            self._model.F.tally.evaluations += _VALUES_A_STEP * (steps - before)
            self.is_due = has_passed or not allowed
            if steps > before:
                stride = yield steps - before
            if self.is_due:
                return Outcome(Ending.stalled)

    def point(self) -> Point:
        domain, n = self._model.domain, self._model.n
        return np.clip(self._w[:n], domain.lower, domain.upper), self._w[n:].copy()
