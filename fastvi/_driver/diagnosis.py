"""Why a solve failed: the evidence on monotonicity, and where the residual is worst."""

import math
from collections.abc import Iterator

import numpy as np
from fastvi_kernels import norms
from fastvi_kernels.measures.residuals import secant
from fastvi_kernels.scalars import Vector

from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point
from .._problem.residual import Residual
from .._problem.stopping import Judgement
from .result import ADVICE, Status, Verdict

_AT_ROUNDING = (
    "The residual is at the rounding of the data, which is too large or too small for 1e-6."
)
_AT_NOISE = (
    "The residual is at the noise of the differences. Give a gradient, or jac, to go further."
)
_NOT_MONOTONE = (
    "F is not monotone, since two points have (F(x) - F(y)) @ (x - y) < 0. If it should be, check "
    "the signs and the order of its entries."
)
# What to try when the evidence points to no cause.
_GENERAL_ADVICE = {
    Status.stalled: "Check that a solution exists and that F is monotone, or loosen tol.",
    Status.diverged: "Check that a solution exists and that F is monotone, and remove any "
    "parameters that you gave the method.",
}
_RUNAWAY = 1e10  # a variable has run off at this many times the size of the start, or of 1
# Two points disprove monotonicity only by margins that rounding cannot explain.
_LEAST_NEGATIVE = 1e-7  # of (F(x) - F(y))·(x - y), over ‖x - y‖ times the size of F's values
_TERM_ROUNDING = 1e-11  # the error allowed in F, over the size of its terms
_LEAST_DISTANCE = 1e-6  # between the points, over their size


class Diagnosis:
    def __init__(self, measure: Residual, x: Vector) -> None:
        self._model = measure.model
        self._measure = measure
        self._last = x, measure.Fx.copy()
        self._start_size = measure.x_size
        self.not_monotone = False

    def observe(self, x: Vector) -> None:
        """Compare ``x``, which was just measured, with the point before it."""
        measure, F = self._measure, self._model.F
        inner_product, distance, size = secant(x, measure.Fx, *self._last)
        is_negative = inner_product < -_LEAST_NEGATIVE * math.sqrt(distance * size)
        if is_negative and measure.noise is None and not self.not_monotone:
            # Cancellation inside F can dwarf its value, so allow for the rounding of its terms.
            steepness = (
                F.M.largest() if isinstance(F, AffineEvaluator) else math.sqrt(size / distance)
            )
            reach = max(measure.x_size, norms.largest(self._last[0]))
            noise = _TERM_ROUNDING * steepness * reach * math.sqrt(distance * len(x))
            are_apart = distance > (_LEAST_DISTANCE * reach) ** 2
            self.not_monotone = inner_product < -noise and are_apart
        self._last, measure.Fx = (x, measure.Fx), self._last[1]

    def message(
        self, verdict: Verdict, best: Point, judgement: Judgement | None, tol: float
    ) -> str:
        if verdict.status is not Status.solved:
            findings = self._findings(verdict, best, judgement, tol)
            return " ".join(filter(None, (ADVICE[verdict.status], verdict.detail, *findings)))
        assert judgement
        if (noise := self._measure.noise) is not None and noise.max() > tol:
            return _AT_NOISE
        if np.count_nonzero(judgement.noise):
            return _AT_ROUNDING if noise is None else _AT_NOISE
        return ADVICE[verdict.status]

    def _probe_monotonicity(self, x: Vector, multipliers: Vector) -> None:
        """Compare a point with the one that a plain step leads to."""
        if self._measure(x, multipliers) < math.inf:
            neighbour = x - self._measure.entries[: len(x)]
            self.observe(x)
            self._model.domain.project(neighbour)
            self._measure(neighbour, multipliers)
            self.observe(neighbour)

    def _findings(
        self, verdict: Verdict, best: Point, judgement: Judgement | None, tol: float
    ) -> Iterator[str]:
        """Yield the sentences of the diagnosis, with the likeliest cause first."""
        runaway = ""
        if verdict.status in (Status.stalled, Status.diverged):
            self._probe_monotonicity(*best)
            runaway = self._runaway(best[0])
        yield runaway
        if self.not_monotone and verdict.certificate is None:
            yield _NOT_MONOTONE
        yield from self._worst_entry(best, judgement, tol)
        if not (runaway or self.not_monotone):
            yield _GENERAL_ADVICE.get(verdict.status, "")

    def _worst_entry(self, best: Point, judgement: Judgement | None, tol: float) -> Iterator[str]:
        residual = self._measure(*best)
        undefined = np.flatnonzero(~np.isfinite(self._measure.Fx))
        if len(undefined):
            yield f"F is not finite at {self._model.place(int(undefined[0]))}."
            return
        noise = self._measure.noise
        entries = np.abs(self._measure.entries)
        if noise is not None and noise.max() > tol:
            yield (
                f"The cost is too large or too coarse for its differences to be finer than "
                f"{noise.max():.1e}. Give a gradient, drop constants from the cost, compute it in "
                "double precision, or loosen tol."
            )
        elif residual <= tol and judgement and judgement.error > tol:
            entries = judgement.relative
            yield "The residual is small, but the relative residual is not."
        worst = int(np.argmax(entries))
        yield f"The worst residual is at {self._model.place(worst)}."

    def _runaway(self, x: Vector) -> str:
        """Name a variable that has grown far beyond the start, if there is one."""
        largest = int(np.argmax(np.abs(x)))
        if abs(x[largest]) < _RUNAWAY * max(self._start_size, 1.0):
            return ""
        name = self._model.place(largest)
        return f"There may be no solution, since {name} has run off to {x[largest]:.1e}."


def hints(model: Model, has_start: bool, status: str) -> str:
    """Return what the caller of a failed nonlinear solve could give, or leave out, to help it."""
    if isinstance(model.F, AffineEvaluator) or status in ("stopped", "not_finite"):
        return ""
    text = ""
    if not has_start and not model.restates:
        text += " A start near the solution, as x0, would help."
    if not model.F.has_jacobian and model.F.noise is None:
        text += f" {model.F.missing_derivative()}"
    elif model.F.has_jacobian and not model.restates and status == "stalled":
        text += " If you gave a Jacobian or a Hessian, try without it, in case it is wrong."
    return text
