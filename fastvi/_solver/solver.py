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

from .._driver.diagnosis import hints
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
    """A solver for repeated solves of a problem whose data change.

    It keeps the scaling, the step sizes, the factorisations and the last solution from one solve to
    the next, so nearby problems solve faster than by separate calls of `solve`. Change the data
    with `Solver.update`, and then call `Solver.solve`.

    The options are those of `solve`, which explains them in full. They are fixed when the solver is
    built: assigning to one, such as ``solver.tol``, only gives a ``RuntimeWarning``.

    Parameters
    ----------
    problem : Problem
        The problem to solve first.
    method : str or ADM or PPDM or PDPCM or LQP or PADM, default "auto"
        The name of a method, or an object that holds its parameters.
    x0 : float, array_like of shape (n,), or Result, optional
        The starting point of the first solve. A `Result` supplies the multipliers too.
    multipliers0 : float or array_like of shape (m,), optional
        The starting multipliers of the first solve, one for each constraint row.
    tol : float, optional
        The largest residual that counts as solved. The default is 1e-6 plus rounding error.
    rtol : float, optional
        The largest relative residual that counts as solved, in (0, 1).
    maxiter : int, optional
        The limit on iterations in each call of `Solver.solve`. The default is 200,000, or no limit
        if there is a ``time_limit``.
    time_limit : float, optional
        The limit in seconds on each call of `Solver.solve`.
    callback : callable, optional
        It gets an `Iterate` after every iteration, and stops the solve by returning ``True``.
    verbose : bool or int, default False
        ``True`` shows a progress line on standard error, and 2 a table of iterations.

    Raises
    ------
    ValueError
        If an option is out of range, a start has the wrong length or is not finite, or the method
        is unknown or does not fit the problem.
    TypeError
        If ``problem`` is not a `Problem`, or an option has the wrong type.

    See Also
    --------
    solve : Solve one problem once.
    solve_many : Solve independent problems in parallel.

    Notes
    -----
    A solver can be pickled. It serves one thread at a time, so give each thread its own.

    Examples
    --------
    Follow the solution as the limit on ``x[0] + x[1]`` rises.

    >>> import fastvi as vi
    >>> F = vi.Affine([[2, 1], [-1, 2]], [-4, -5])
    >>> solver = vi.Solver(vi.Problem(F, vi.NonNegative(2), constraints=([1, 1], None, 2)))
    >>> for limit in (2, 3):
    ...     solver.update(ub=limit)
    ...     print(solver.solve().x.round(4))
    [0.25 1.75]
    [0.5 2.5]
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
        """The current `Problem`, with all updates applied.

        You may assign another problem, of any size. The options stay, and so does the last solution
        as a start if its length still fits. The scaling and the factorisations are computed afresh.
        """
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
        """Replace parts of the problem with new data of the same shape.

        An argument that is ``None`` leaves its part as it is. `Solver.problem` becomes a new
        `Problem`, and the one that you passed in is not changed. If the call raises, nothing is
        replaced. pandas arguments are matched to the labels of the problem.

        Parameters
        ----------
        q : float or array_like of shape (n,), optional
            The offset of an `Affine` operator ``M x + q``.
        lb, ub : float or array_like of shape (m,), optional
            The lower and upper bounds of the constraint rows. Infinity removes a bound. To change
            the bounds of the variables, give ``domain``.
        domain : ConvexSet, ConvexTerm or scipy.optimize.Bounds, optional
            The domain, with the same number of variables.
        M : matrix of shape (n, n), optional
            The matrix of an `Affine` operator, in any form that `Affine` takes.
        A : matrix, optional
            The matrix of the linear constraint rows. If a new ``M`` or ``A`` has the same pattern
            of nonzeros as the old one, the symbolic analysis of the factorisation is reused.

        Raises
        ------
        ValueError
            If a shape differs, an entry is NaN, the bounds cross, or the method no longer fits the
            problem. Also if ``lb`` or ``ub`` is given for a problem without constraint rows.
        TypeError
            If ``q`` or ``M`` is given and the operator is not an `Affine`.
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
        """Solve the current problem, by default from the last solution.

        If the last call was ended by ``maxiter``, ``time_limit`` or the callback, this one resumes
        at the very next step, so several short calls do the work of one long one. After an update,
        pickling or an exception, the method starts afresh from the best point so far. A solve that
        fails in any other way, such as by stalling, leaves the starting point as it was.

        Parameters
        ----------
        x0 : float, array_like of shape (n,), or Result, optional
            Another starting point. A `Result` supplies the multipliers too. With an array, the
            solver keeps the multipliers that it has.

        Returns
        -------
        Result
            The outcome. Its counts, time and history cover only this call.

        Raises
        ------
        ValueError
            If ``x0`` has the wrong length or is not finite.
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
            result.message += hints(model, self._x is not None, result.status)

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


def solve_with_sizes(problem: Problem, sizes: Units, **options: Any) -> tuple[Result, Vector]:
    """``solve``, for a front end that knows the sizes of the solution and its reduced costs.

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

    Find ``x`` in the domain of the problem, within its constraints, such that ``(y - x)·F(x) >= 0``
    for every other such point ``y``. The other entry points, such as `solve_lcp` and `solve_qp`,
    take these options too.

    Parameters
    ----------
    problem : Problem
        The operator ``F``, the domain, and any constraints.
    method : str or ADM or PPDM or PDPCM or LQP or PADM, default "auto"
        How to solve the problem. The default suits nearly all problems.

        - ``"auto"`` chooses among first-order and Newton-type methods, and changes method when one
          is slow or fails. See "How fastvi chooses" in the manual.
        - ``"adm"``, ``"ppdm"``, ``"pdpcm"``, ``"lqp"`` and ``"padm"`` run that first-order method
          alone. To set its parameters, pass an object such as ``ADM(gamma=1.8)``.
        - ``"active_set"`` and ``"pivoting"`` run that stage of ``"auto"`` alone. They need an
          `Affine` operator, linear constraints, and a domain of boxes, simplices and `L1` terms.
          ``"interior"`` also takes balls and cones, and ``"newton"`` a nonlinear ``F`` as well.
          If the stage fails, fastvi still looks for a proof that there is no solution.
    x0 : float, array_like of shape (n,), or Result, optional
        The starting point, which is projected onto the domain. A `Result` supplies the multipliers
        too. The default is the point of the domain nearest to zero. A callable ``F`` may be
        undefined on a bound, so its default start is moved inside the bounds, by up to 1.
    multipliers0 : float or array_like of shape (m,), optional
        The starting multipliers, one for each constraint row. The default is zero, or the
        multipliers of ``x0`` if that is a `Result`.
    tol : float, optional
        The absolute tolerance, which must be positive: the largest residual that counts as solved.
        The default is 1e-6 plus an allowance for rounding error in ``F``, which grows with the size
        of the data. A value that you give gets no such allowance. See Notes.
    rtol : float, optional
        The relative tolerance, in (0, 1): the largest relative residual that counts as solved. If
        the problem has an objective, it limits the relative duality gap too. Given without
        ``tol``, it turns the absolute test off. See Notes.
    maxiter : int, optional
        The limit on iterations, counted over all stages. The default is 200,000, or no limit if
        there is a ``time_limit``.
    time_limit : float, optional
        The limit in seconds, which includes any compilation. It is checked between iterations, or
        every few milliseconds where they are shorter, so a long iteration can overrun it. By
        default there is no limit.
    callback : callable, optional
        ``callback(iterate)`` is called after every iteration, with an `Iterate`. It stops the solve
        by returning ``True`` or by raising ``StopIteration``. It does not change the steps taken.
    verbose : bool or int, default False
        ``True`` shows a progress line, and 2 prints a table of iterations, with each change of
        stage and its reason. Both go to standard error. The logger ``"fastvi"`` gets the changes
        of stage too, at level ``INFO``.

    Returns
    -------
    Result
        The solution is ``result.x``. Check ``result.success``: a solve that fails does not raise.
        It returns the best point found, and ``result.message`` says what to try next.

    Raises
    ------
    ValueError
        If an option is out of range, or a start has the wrong length or is not finite. Also if the
        method is unknown or does not fit the problem; the message then lists those that do.
    TypeError
        If ``problem`` is not a `Problem`, or an option has the wrong type.

    See Also
    --------
    Solver : Solve a problem repeatedly as its data change.
    solve_many : Solve independent problems in parallel.
    Status : The ways in which a solve can end.

    Notes
    -----
    Two numbers decide whether a point is solved. Both are zero exactly at a solution.

    The *residual* is the natural residual in the maximum norm, in the units of your data. For
    constraints ``lb <= A x <= ub`` with multipliers ``λ``, and the projection ``P`` onto the
    domain, it is the largest absolute entry of these two vectors::

        x - P(x - (F(x) - Aᵀλ))
        A x - clip(A x - λ, lb, ub)

    The *relative residual* compares the error in each entry with the size of the terms that make
    up that entry. It keeps a problem with tiny data from passing merely because all its numbers
    are small. The tolerances limit the two as follows.

    ========  ========================  ==================================
    You give  The residual is at most   The relative residual is at most
    ========  ========================  ==================================
    Neither   1e-6 plus rounding error  1e-6
    ``tol``   ``tol``                   The larger of ``tol`` and 1e-6
    ``rtol``  Anything                  ``rtol``
    Both      ``tol``                   ``rtol``
    ========  ========================  ==================================

    A small residual implies a small error in ``x`` only if the problem is well conditioned. On a
    fine mesh, for example, give a small ``tol``. "What solved means" in the manual has the details.

    An exception in one of your callables reaches you unchanged, but overflow inside fastvi only
    ends the solve with a `Status`. Ctrl-C takes effect after the current iteration, factorisation
    or compilation, or within a few milliseconds where iterations are shorter.

    Examples
    --------
    Solve for ``F(x) = M x + q`` on ``x >= 0``, with the constraint ``x[0] + x[1] <= 2``.

    >>> import fastvi as vi
    >>> F = vi.Affine([[2, 1], [-1, 2]], [-4, -5])
    >>> problem = vi.Problem(F, vi.NonNegative(2), constraints=([1, 1], None, 2))
    >>> result = vi.solve(problem)
    >>> result.success
    True
    >>> result.x.round(4)
    array([0.25, 1.75])

    Stop a first-order method early, and then continue from its result to a tight tolerance.

    >>> rough = vi.solve(problem, "adm", maxiter=2)
    >>> print(rough.status)
    max_iterations
    >>> vi.solve(problem, x0=rough, tol=1e-10).success
    True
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
