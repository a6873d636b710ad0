"""Why a solve failed: the evidence on monotonicity, and where the residual is worst."""

import math
from collections.abc import Iterator

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.residuals import secant
from fastvi_kernels.scalars import Vector

from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point
from .result import ADVICE, Status, Verdict
from .stopping import StoppingTest


class Diagnosis:
    def __init__(self, model: Model, test: StoppingTest, x: Vector) -> None:
        self._model, self._test, self._measure = model, test, test.residual
        self._last, self.not_monotone = (x, test.residual.Fx.copy()), False

    def observe(self, x: Vector) -> None:
        """Compare ``x``, which was just measured, with the point before it."""
        measure, F = self._measure, self._model.F
        slope, distance, size = secant(x, measure.Fx, *self._last)
        exact = measure.noise is None
        if slope < -1e-7 * math.sqrt(distance * size) and exact and not self.not_monotone:
            # Cancellation inside F can dwarf its value, so allow for the rounding of its terms.
            steepness = (
                F.M.largest() if isinstance(F, AffineEvaluator) else math.sqrt(size / distance)
            )
            reach = max(measure.x_size, vectors.largest(self._last[0]))
            noise = 1e-11 * steepness * reach * math.sqrt(distance * len(x))
            self.not_monotone = slope < -noise and distance > (1e-6 * reach) ** 2
        self._last, measure.Fx = (x, measure.Fx), self._last[1]

    def message(self, verdict: Verdict, best: Point) -> str:
        if verdict.status is Status.solved:
            return verdict.detail or ADVICE[verdict.status]
        parts = ADVICE[verdict.status], verdict.detail, *self._findings(verdict, best)
        return " ".join(filter(None, parts))

    def _probe_monotonicity(self, x: Vector, multipliers: Vector) -> None:
        """Compare a point with the one that a plain step leads to."""
        if self._measure(x, multipliers) < math.inf:
            neighbour = x - self._measure.entries[: len(x)]
            self.observe(x)
            self._model.domain.project(neighbour)
            self._measure(neighbour, multipliers)
            self.observe(neighbour)

    def _findings(self, verdict: Verdict, best: Point) -> Iterator[str]:
        if verdict.status in (Status.stalled, Status.diverged):
            self._probe_monotonicity(*best)
        if self.not_monotone and verdict.certificate is None:
            yield "F is not monotone: two points were found with (F(x) - F(y)) @ (x - y) < 0."
        residual, error = self._test.measure(best)
        noise = self._measure.noise
        if noise is not None and noise.max() > self._test.tol:
            yield (
                f"The cost is too large or too coarse for its differences to be finer than "
                f"{noise.max():.1e}. Give a gradient, drop constants from the cost, compute it in "
                "double precision, or loosen tol."
            )
        elif residual <= self._test.tol < error:
            yield "The residual is small, but not beside the size of the solution and its forces."
        worst = int(np.argmax(np.abs(self._measure.entries)))
        yield f"The worst residual is at {self._model.place(worst)}."
