"""Subproblems solved inexactly, under a relative error criterion.

A predictor that solves its subproblem but for an error ``e`` still separates the iterate from the
solutions, once ``G⁻¹e`` joins the direction and ``Δx·e`` joins φ. So the contraction holds for any
``e``, and the steps stay long while ``‖e‖_G⁻¹ <= 0.9 ‖Δ‖_G``. The proximal weight is kept just
large enough for one forward step to meet that.
"""

import math

import numpy as np
from fastvi_kernels import corrections, metrics, norms, predictions, vectors
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Entries, Vector

from .._linalg.matrices import Matrix
from .._problem.evaluators import AffineEvaluator
from .subproblems import Piece, Subproblem

_NO_DIRECTION = np.empty(0)


class ForwardStep(Subproblem):
    """``t = P[x - (f(x) - c v)/weight]``, whose error is ``e = f(t) - f(x) + penalty AᵀA (t - x)``.

    The last term is there only if the columns ``A`` are given. A method whose direction on this
    block is not ``Δx`` sets ``direction``.
    """

    A: Matrix | None
    AT: Matrix | None
    direction: Vector
    _at_x: Vector
    value: Vector  # f(t)
    error: Vector
    step_times_error: float
    error_squared: float  # in the norm of G⁻¹
    _is_affine: bool

    def __init__(self, piece: Piece, A: Matrix | None = None) -> None:
        super().__init__(piece)
        self.is_inexact = True
        self.A = A
        self.AT = A.T if A else None
        self.direction = _NO_DIRECTION
        self._at_x, self.value, self.error = np.empty((3, len(piece.x)))
        self.step_times_error = self.error_squared = 0.0
        self._is_affine = isinstance(piece.f, AffineEvaluator)

    @jitable
    def solve(self, c: Entries, v: Vector) -> float:
        x, t = self.x, self.new_x
        self.f.evaluate(self._at_x, x)
        if not (self._is_affine or math.isfinite(norms.largest(self._at_x))):
            metrics.assign(x, t)  # the next trial starts from the last predictor
            self.error_squared = math.nan
            return 0.0
        self._step(c, v)
        if self.A is not None and self.AT is not None:
            image = np.empty(self.A.shape[0])
            vectors.weighted_sum(self.error, self.penalty, x, -self.penalty, t)
            self.A.apply(image, self.error)
            self.AT.apply(self.error, image)
            corrections.accumulate(self._at_x, 1.0, self.error)
        self.f.evaluate(self.value, t)
        step, self.step_times_error, error = corrections.subproblem_error(
            self.error, x, t, self._at_x, self.value
        )
        self.error_squared = error / self.weight
        return float(self.weight * step)

    @jitable
    def _step(self, c: Entries, v: Vector) -> None:
        lower, upper = self.domain.lower, self.domain.upper
        beta = 1.0 / self.weight
        predictions.forward_step(self.new_x, self.x, self._at_x, c, v, beta, lower, upper)
        self.domain.prox_sets(self.new_x, beta)

    @jitable
    def direction_times_error(self) -> float:
        if len(self.direction):
            return float(norms.inner(self.direction, 1.0, self.error))
        return self.step_times_error

    @jitable
    def correct(self, length: float) -> None:
        """Add the error's share to a correction. In a scalar metric, projecting only helps."""
        lower, upper = self.domain.lower, self.domain.upper
        corrections.descend(self.x, self.error, length / self.weight, lower, upper)
        self.domain.project_sets(self.x)

    @jitable
    def restore(self) -> None:
        self.domain.project(self.x)
