"""What a solve returns."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np
from fastvi_kernels.scalars import Vector
from numpy.typing import NDArray


class Status(StrEnum):
    """How a solve ended. Members equal their names as strings."""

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
    Status.stalled: "The residual stopped falling. Loosen tol, rescale the data, or check that F "
    "is monotone and the constraints can be met.",
    Status.diverged: "The iterates grew without bound. Check that F is monotone and that a "
    "solution exists, and leave the method's parameters at their defaults.",
    Status.not_finite: "F returned NaN or infinity. Start where it is defined, with x0, or shrink "
    "the domain to such points.",
    Status.infeasible: "No point meets the constraints. The nonzero entries of result.certificate "
    "mark rows that conflict; relax one of them.",
    Status.no_solution: "The constraints can be met, but no point is a solution. "
    "result.certificate is a direction of escape; bound the variables that move along it.",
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
    """The residual at each iteration where it was measured, and the seconds until then."""

    iteration: NDArray[np.int64]
    time: Vector
    residual: Vector


@dataclass(repr=False, eq=False, kw_only=True)
class Result:
    """The outcome of a solve. Unless ``success``, ``x`` is the best point that was measured.

    Attributes:
        x: A point of the domain.
        multipliers: One a row: at least 0 at its lower bound, at most 0 at its upper bound.
        blocks: ``x`` by block.
        status: How the solve ended.
        message: What that means, and what to try next.
        residual: ``problem.residual(x, multipliers)``.
        relative_residual: ``problem.relative_residual(x, multipliers)``.
        nit: Iterations, of all stages.
        nfev: Evaluations of F, or of one block of it.
        time: Seconds, with set-up and any compilation.
        method: The stages that ran, joined by ``+``.
        history: The measured residuals.
        certificate: The verified proof behind ``infeasible`` or ``no_solution``.
        fun: The objective, where the problem has one.
        error: The exception behind ``failed``, which only ``solve_many`` reports.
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
