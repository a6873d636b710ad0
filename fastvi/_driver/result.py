"""What a solve returns."""

import math
from dataclasses import dataclass
from enum import StrEnum
from inspect import Parameter, Signature
from typing import NamedTuple

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import NDArray


class Status(StrEnum):
    """The way in which a solve ended.

    Each member is a string that equals its name, so ``result.status == "solved"`` works. "When it
    does not solve" in the manual has more advice, and explains the certificates.

    Parameters
    ----------
    value : str
        The name of the member to look up, as in ``Status("solved")``.

    Attributes
    ----------
    solved : str
        The point passed the stopping test, which `solve` describes.
    max_iterations : str
        The iteration limit was reached. Raise ``maxiter``, or continue with ``x0=result``. A
        `Solver` continues without losing any progress, here and in the next two cases.
    time_limit : str
        The time limit was reached. Raise ``time_limit``, or continue with ``x0=result``.
    stopped : str
        The callback stopped the solve. Continue with ``x0=result``.
    stalled : str
        The residual stopped falling. If ``tol`` is near the rounding error of your data, leave it
        out. Otherwise check that ``F`` is monotone and that the constraints can be met, and give a
        Jacobian and an ``x0``.
    diverged : str
        The iterates passed 1e20, overflowed, or ran off in a direction where an entry of ``F`` only
        tends to zero, as ``exp(-x)`` does. Check that a solution exists, and leave the method's
        parameters at their defaults.
    not_finite : str
        ``F`` is NaN or infinite at the start, or all around an iterate. Give an ``x0`` where it is
        defined, or shrink the domain to such points.
    infeasible : str
        No point of the domain meets the constraints. The nonzero entries of ``result.certificate``
        mark the rows that conflict, so relax one of those.
    no_solution : str
        The constraints can be met, but no point is a solution, as in an unbounded linear program.
        ``result.certificate`` is a direction, so bound the variables that move along it.
    failed : str
        In `solve_many`, the solve raised an exception or its worker died. See ``result.error``.

    Examples
    --------
    No ``x >= 0`` has ``x[0] + x[1] <= -1``.

    >>> import fastvi as vi
    >>> problem = vi.Problem(vi.Affine(1, 0), vi.NonNegative(2), constraints=([1, 1], None, -1))
    >>> status = vi.solve(problem).status
    >>> status is vi.Status.infeasible
    True
    >>> status == "infeasible"
    True
    """

    # Otherwise help shows Enum's own arguments, which differ between versions of Python.
    __signature__ = Signature([Parameter("value", Parameter.POSITIONAL_OR_KEYWORD)])

    solved = "solved"
    max_iterations = "max_iterations"
    time_limit = "time_limit"
    stopped = "stopped"
    stalled = "stalled"
    diverged = "diverged"
    not_finite = "not_finite"
    infeasible = "infeasible"
    no_solution = "no_solution"
    failed = "failed"


ADVICE = {
    Status.solved: "The residual is within the tolerance.",
    Status.max_iterations: "The iteration limit was reached. Raise maxiter, or continue with "
    "x0=result.",
    Status.time_limit: "The time limit was reached. Raise time_limit, or continue with x0=result.",
    Status.stopped: "The callback stopped the solve. Continue with x0=result.",
    Status.stalled: "The residual stopped falling.",
    Status.diverged: "The iterates grew without bound.",
    Status.not_finite: "F returned NaN or infinity. Start where it is defined, with x0, or shrink "
    "the domain to such points.",
    Status.infeasible: "No point meets the constraints. The nonzero entries of result.certificate "
    "mark rows that conflict; relax one of them, or the bounds on their variables.",
    Status.no_solution: "The constraints can be met, but no point is a solution. "
    "Bound the variables that have nonzero entries in result.certificate.",
    Status.failed: "The solve raised result.error. Solve this problem alone to see its traceback.",
}


def described(error: BaseException) -> str:
    """On one line, and never empty, as the text of a ``MemoryError`` is."""
    return ": ".join(filter(None, (type(error).__name__, " ".join(str(error).split()))))


class Verdict(NamedTuple):
    status: Status
    detail: str = ""
    certificate: Vector | None = None


SOLVED = Verdict(Status.solved)


class History(NamedTuple):
    """The residuals that were measured during a solve, as a named tuple of three arrays.

    The first entry is for the starting point. A first-order method is not measured at every
    iteration, so the iteration numbers may skip. To see every iteration, give `solve` a callback.

    Attributes
    ----------
    iteration : ndarray of int, shape (k,)
        The number of iterations taken before each measurement.
    time : ndarray of shape (k,)
        The seconds from the start of the solve to each measurement.
    residual : ndarray of shape (k,)
        The residual at each measurement. It need not fall every time.

    See Also
    --------
    plot_history : Plot the histories of one or more results.

    Examples
    --------
    >>> import fastvi as vi
    >>> history = vi.solve_lcp([[2, 1], [-1, 2]], [-4, -3], method="adm").history
    >>> print(history.iteration[0], history.residual[0])
    0 4.0
    >>> print(history.residual[-1] < 1e-5)
    True
    """

    iteration: NDArray[np.int64]
    time: Vector
    residual: Vector


@dataclass(repr=False, eq=False, kw_only=True)
class Result:
    """The outcome of a solve, whether or not it found a solution.

    Check `Result.success` before you use ``x``. Printing a result shows a short summary. To
    continue from a result, or to start a nearby problem from it, pass it to `solve` as ``x0``.

    Attributes
    ----------
    x : ndarray of shape (n,)
        The solution, which lies in the domain. After a failure, it is the best point that was
        measured. Points are ranked by the 2-norm of their residual on the equilibrated problem, so
        the ``residual`` of the best one may exceed that of the start.
    multipliers : ndarray of shape (m,)
        The Lagrange multipliers, one for each constraint row, in the order given. A multiplier is
        at least 0 if its row is at its lower bound, at most 0 if it is at its upper bound, and 0 in
        between. The domain has no multipliers. If the problem has an objective, a multiplier is
        the rate at which the optimum rises with its row's active bound, or with the right-hand side
        of an equation.
    blocks : tuple of ndarray
        The parts of ``x``, one for each block of the problem. Without blocks, it is ``(x,)``.
    status : Status
        The way in which the solve ended.
    message : str
        What the status means. After a failure, it also says what to try next, names the variable
        or row with the worst residual, and says so if ``F`` was found not to be monotone.
    residual : float
        The natural residual in the maximum norm, which ``tol`` limits. It is the value of
        `Problem.residual` at ``x`` and ``multipliers``.
    relative_residual : float
        The residual relative to the size of its terms, which ``rtol`` limits. It is the value of
        `Problem.relative_residual` at the same point.
    nit : int
        The number of iterations, over all stages.
    nfev : int
        The number of evaluations of ``F``. An evaluation of one block of ``F`` counts as one.
    time : float
        The seconds that the solve took, including its set-up and any compilation.
    method : str
        The stages that took steps, joined by ``+``, such as ``"adm+active_set"``. If no step was
        taken, it names the method that was asked for.
    history : History
        The residuals that were measured along the way.
    certificate : ndarray or None
        The proof that there is no solution, which has been checked against the data. If the status
        is ``infeasible``, it is a weight ``y`` for each constraint row, such that ``y·(A x) < y·s``
        for every ``x`` in the domain and every ``lb <= s <= ub``. If the status is ``no_solution``,
        it is a direction ``d`` in which the feasible set is unbounded, with ``d·F(x) < 0`` at every
        feasible ``x``. With any other status, it is ``None``.
    fun : float or None
        The value of the objective, if the problem has one, as in `solve_qp` or a `Problem` with a
        ``constant``. It includes any convex terms, and is ``None`` if one of them has no ``value``.
    error : BaseException or None
        The exception behind the status ``failed``, which only `solve_many` reports.

    See Also
    --------
    Status : What each status means, and what to do about it.

    Examples
    --------
    The constraint ``x[0] + x[1] <= 2`` is at its upper bound, so its multiplier is negative.

    >>> import fastvi as vi
    >>> F = vi.Affine([[2, 1], [-1, 2]], [-4, -5])
    >>> result = vi.solve(vi.Problem(F, vi.NonNegative(2), constraints=([1, 1], None, 2)))
    >>> print(result.success, result.status)
    True solved
    >>> result.x.round(4)
    array([0.25, 1.75])
    >>> result.multipliers.round(4)
    array([-1.75])
    """

    x: Vector
    multipliers: Vector
    blocks: tuple[Vector, ...]
    status: Status
    message: str
    residual: float
    relative_residual: float = math.nan
    nit: int
    nfev: int
    time: float
    method: str
    history: History
    certificate: Vector | None = None
    fun: float | None = None
    error: BaseException | None = None

    @property
    def success(self) -> bool:
        """Whether the problem was solved, which means that ``status`` is ``solved``."""
        return self.status is Status.solved

    def __repr__(self) -> str:
        lines = [
            f"{self.status} by {self.method}: residual {self.residual:.2e}, "
            f"{self.nit} iterations, {self.time:.3g} s"
        ]
        if not self.success:
            lines.append(self.message)
        if self.fun is not None:
            lines.append(f"fun = {self.fun:.10g}")
        for name, array in (("x", self.x), ("multipliers", self.multipliers)):
            if array.size:
                text = np.array2string(
                    np.asarray(array), precision=6, threshold=8, prefix=f"{name} = "
                )
                lines.append(f"{name} = {text}")
        return "\n".join(lines)
