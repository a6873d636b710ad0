"""The public entry points: check the options, and follow the plan in the loop."""

import math
import numbers
import time
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from fastvi_kernels.norms import inner
from fastvi_kernels.scalars import Vector
from numpy.typing import ArrayLike

from .._driver.iterate import Callback
from .._driver.loop import Clock, Limits, Loop
from .._driver.monitor import Monitor
from .._driver.result import Result
from .._driver.run import Run
from .._inputs.attributes import consumed
from .._inputs.user_code import quietly
from .._inputs.values import count, number, seconds
from .._linalg.blas import one_thread, threads_for
from .._linalg.spectral import THREADS_LOSE
from .._methods import Settings
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point, Units
from .._problem.operators import Affine
from .._problem.problem import Problem
from .choices import workspace_for
from .facts import facts_of
from .small import MOST_UNKNOWNS, is_unhindered, try_small
from .stages import SolveStages
from .starts import defined_start

_LIMITS = "max_iterations", "time_limit", "stopped"


class Solver:
    """Solves a problem again and again as its data change.

    It takes the options of ``solve``, and keeps the scaling, the steps, the factorisations and the
    last solution. One ``Solver`` serves one thread at a time.
    """

    method = consumed()
    x0 = consumed()
    multipliers0 = consumed()
    tol = consumed()
    rtol = consumed()
    maxiter = consumed()
    time_limit = consumed()
    callback = consumed()
    verbose = consumed()

    def __init__(
        self,
        problem: Problem,
        method: str | Settings = "auto",
        *,
        x0: ArrayLike | Result | None = None,
        multipliers0: ArrayLike | None = None,
        tol: float | None = None,
        rtol: float | None = None,
        maxiter: int | None = None,
        time_limit: float | None = None,
        callback: Callback | None = None,
        verbose: int = False,
    ) -> None:
        _require_problem(problem)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        if maxiter is not None:
            whole = isinstance(maxiter, float) and maxiter % 1 == 0  # such as 1e5
            maxiter = count(int(maxiter) if whole else maxiter, "maxiter", 0, 2**63)
        self._limits = Limits(maxiter, seconds(time_limit), callback, _verbosity(verbose))
        self._tol = None if tol is None else number(tol, "tol")
        self._rtol = None if rtol is None else number(rtol, "rtol", high=1.0)
        self._sizes: Units | None = None
        self._paused: tuple[Loop, Run] | None = None
        self._problem = problem
        self._method = method
        self._x: Vector | None = None
        self._multipliers: Vector
        self._start_from(x0, multipliers0)
        self._workspace = workspace_for(method, problem)
        self._edits = problem._edits

    @property
    def problem(self) -> Problem:
        """Assigning another keeps the options, and the last solution if its shape still fits."""
        return self._problem

    @problem.setter
    def problem(self, problem: Problem) -> None:
        _require_problem(problem)
        x = self._x if self._x is not None and len(self._x) == problem.size else None
        if problem._nonlinear:
            problem._linear_rows(x)
        self._workspace = workspace_for(self._method, problem)
        if len(self._multipliers) != problem.rows:
            self._multipliers = np.zeros(problem.rows)
        self._x = x
        self._paused = None
        self._problem = problem
        self._edits = problem._edits

    def _follow_edits(self) -> None:
        """The workspace must not outlast an assignment to an attribute of the problem."""
        if self._edits != self.problem._edits:
            self.problem = self.problem

    def _start_from(self, x0: ArrayLike | Result | None, multipliers0: ArrayLike | None) -> None:
        problem, name = self.problem, "multipliers0"
        if isinstance(x0, Result):
            if multipliers0 is None:
                multipliers0, name = x0.multipliers, "x0.multipliers"
            x0 = x0.x
        x = None if x0 is None else problem._by_variable(x0, "x0")
        if problem._nonlinear:
            problem._linear_rows(x)
        multipliers = np.zeros(problem.rows)
        if multipliers0 is not None:
            multipliers = problem._by_row(multipliers0, name)
        self._x, self._multipliers, self._paused = x, multipliers, None

    def update(
        self,
        q: ArrayLike | None = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        domain: Any = None,
        *,
        M: Any = None,
        A: Any = None,
    ) -> None:
        """Replace parts of the problem, with the same shapes. An error changes nothing.

        ``None`` leaves a part as it is; infinity removes a bound. New matrices with the old pattern
        of nonzeros keep the analysis of the factorisation.
        ``self.problem`` becomes a new ``Problem``; the one that was passed in stays as it is.
        """
        self._follow_edits()
        problem = self.problem._updated(q, lb, ub, domain, M, A)
        fresh = workspace_for(self._method, problem)  # checks that the method still fits
        are_boxes = problem._layout.is_box and self.problem._layout.is_box
        # The scaling depends on where the sets lie, and a nonlinear row's unknowns on its bounds.
        if (domain is not None and not are_boxes) or problem._nonlinear:
            self._workspace = fresh
        elif M is not None or A is not None:
            self._workspace = fresh.following(self._workspace)
        self._problem = problem
        self._edits = problem._edits
        self._paused = None

    def solve(self, x0: ArrayLike | Result | None = None) -> Result:
        """Solve from ``x0``, or else from where the last solve ended.

        A ``Result`` gives the multipliers too. With an array, they stay as they are.
        """
        self._follow_edits()
        if x0 is not None:
            self._start_from(x0, None if isinstance(x0, Result) else self._multipliers)
        return quietly(self._run)[0]

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts from the best point, since a running solve cannot be pickled."""
        return vars(self) | {"_paused": None}

    def _run(self) -> tuple[Result, Point]:
        began = time.perf_counter()
        paused, self._paused = self._paused, None
        model = paused[0].model if paused else self.problem._solved_as()
        model.F.tally.evaluations = 0
        with _blas_limit(model):
            loop, run = paused or self._begin(model)
            result = loop.result(loop.run(began), self._workspace.name)
        if not result.success and result.certificate is None:
            result.message += _hints(model, self._x is not None, result.status)

        if result.status in _LIMITS:
            self._paused = loop, run
        else:
            self._workspace.learn(run.record, run.facts.step_work, success=result.success)
        if result.success or self._paused:
            self._x, self._multipliers = result.x.copy(), result.multipliers.copy()
        else:
            self._workspace.tuning = None
        return _with_objective(result, self.problem), loop.monitor.last

    def _is_direct(self) -> bool:
        """Whether the options let a small problem take the kernel's answer as it is."""
        is_auto = self._workspace.facts.method == "auto"
        return is_auto and not self._rtol and is_unhindered(self._limits)

    def _solve_once(self) -> Result:
        """For a solver that will not be used again, and so need keep nothing."""
        problem = self.problem
        if (
            problem.size <= MOST_UNKNOWNS
            and isinstance(problem.operator, Affine)
            and self._is_direct()
        ):
            model = problem._solved_as()
            if result := try_small(model, self._start(model), self._tol):
                return quietly(lambda: _with_objective(result, problem))
        return self.solve()

    def _begin(self, model: Model) -> tuple[Loop, Run]:
        workspace = self._workspace
        model.units = self._sizes
        start = self._start(model)
        monitor = self._monitor(model, start)
        if monitor.error == math.inf and (x := defined_start(model, start[0])) is not None:
            start = x, start[1]
            monitor = self._monitor(model, start)
        facts = workspace.facts._replace(tol=monitor.tol, first_error=monitor.error)
        if not monitor.success and monitor.error < math.inf:
            facts = facts_of(model, start, facts)
        clock = Clock()
        run = Run(facts, SolveStages(workspace, monitor, clock), monitor)
        return Loop(run, monitor, self._limits, clock), run

    def _monitor(self, model: Model, start: Point) -> Monitor:
        self._workspace.refresh(model, start[0])
        return Monitor(model, start, self._tol, self._rtol, self._workspace.weigh)

    def _start(self, model: Model) -> Point:
        multipliers, restates = self._multipliers.copy(), model.restates
        if self._x is None and restates:
            return restates._default_start(model, multipliers)
        if self._x is None:
            return model.default_start(), multipliers
        start = model.inward((self._x.copy(), multipliers))
        model.domain.project(start[0])
        return start


def _require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}")


def _verbosity(verbose: Any) -> int:
    """Anything that is true asks for the progress line, and a number from 2 on for the table."""
    return 2 if isinstance(verbose, numbers.Integral) and int(verbose) >= 2 else int(bool(verbose))


def _blas_limit(model: Model) -> AbstractContextManager[None]:
    """For the whole solve, where BLAS is called often. A callable's use is not ours to limit."""
    F, size = model.F, model.n + model.m
    if not isinstance(F, AffineEvaluator):
        return nullcontext()
    if max(model.domain.spectral_sides, default=0) in THREADS_LOSE:
        return one_thread
    return threads_for(size if 12 * (F.M.work + model.A.work) >= size**2 else 0)


def _with_objective(result: Result, problem: Problem) -> Result:
    if problem.constant is not None and isinstance(F := problem._model().F, AffineEvaluator):
        if (terms := problem._layout.value(result.x)) is not None:
            result.fun = inner(result.x, 0.5, F(result.x) + F.q) + problem.constant + terms
        if result.success and not problem.operator._may_be_convex:
            result.message += " M is not symmetric positive semidefinite: x may not minimise fun."
    return result


def _hints(model: Model, has_start: bool, status: str) -> str:
    if isinstance(model.F, AffineEvaluator) or status in ("stopped", "not_finite"):
        return ""
    hints = (
        [] if has_start or model.restates else [" A start near the solution, as x0, would help."]
    )
    if not model.F.has_jacobian and model.F.noise is None:
        hints.append(f" {model.F.missing_derivative()}")
    return "".join(hints)


def solve_with_sizes(problem: Problem, sizes: Units, **options: Any) -> tuple[Result, Vector]:
    """``solve``, for a front end that knows the sizes of the solution and its forces.

    Also returns the last iterate, which after a limit may not be the best one.
    """
    solver = Solver(problem, **options)
    solver._sizes = sizes
    result, last = quietly(solver._run)
    return result, last[0]


def solve(
    problem: Problem,
    method: str | Settings = "auto",
    *,
    x0: ArrayLike | Result | None = None,
    multipliers0: ArrayLike | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    maxiter: int | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    verbose: int = False,
) -> Result:
    """Solve a monotone variational inequality.

    Args:
        problem: What to solve.
        method: ``"auto"``, ``"adm"``, ``"ppdm"``, ``"pdpcm"``, ``"lqp"``, ``"padm"``, or a settings
            object such as ``ADM(gamma=1.8)``. ``"active_set"``, ``"interior"``, ``"pivoting"`` and
            ``"newton"`` run that stage of ``auto`` alone.
        x0: The start, which is projected onto the domain. A ``Result`` gives the multipliers too.
        multipliers0: The starting multipliers, zero by default.
        tol: The largest residual that counts as solved. Left out, it is 1e-6 plus the rounding.
            The relative residual must be within the larger of this and 1e-6 as well.
        rtol: The largest residual relative to its own terms, and the largest relative duality gap.
            It replaces the default test; a given ``tol`` must hold as well.
        maxiter: The most iterations. 200,000 when there is no time limit either.
        time_limit: The most seconds, checked between iterations.
        callback: Called with an ``Iterate`` at every iteration. Returning ``True`` stops the solve.
        verbose: ``True`` shows a progress line on standard error. 2 prints a table of iterations
            there, with each change of stage and its reason.

    Returns:
        A ``Result``, solved or not. Only malformed input raises ``ValueError`` or ``TypeError``.

    Example:
        >>> import fastvi as vi
        >>> problem = vi.Problem(vi.Affine([[2, 1], [-1, 2]], [-4, 5]), vi.NonNegative(2))
        >>> vi.solve(problem).x.round(6)
        array([2., 0.])
    """
    return Solver(
        problem,
        method,
        x0=x0,
        multipliers0=multipliers0,
        tol=tol,
        rtol=rtol,
        maxiter=maxiter,
        time_limit=time_limit,
        callback=callback,
        verbose=verbose,
    )._solve_once()
