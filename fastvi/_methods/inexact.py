"""Subproblems solved inexactly, under a relative error criterion.

A predictor that solves its subproblem but for an error ``e`` still separates the iterate from the
solutions, once ``G⁻¹e`` joins the direction and ``Δx·e`` joins φ. So the contraction holds for any
``e``, and the steps stay long while ``‖e‖_G⁻¹ <= 0.9 ‖Δ‖_G``. The proximal weight is kept just
large enough for one forward step to meet that.
"""

import math
from abc import abstractmethod

import numpy as np
from fastvi_kernels import corrections, norms, predictions
from fastvi_kernels.scalars import Entries, Vector

from .._linalg.matrices import Diagonal, Matrix
from .._problem.evaluators import AffineEvaluator, Evaluator
from .._problem.layout import Layout
from .._problem.model import Model, Point
from .base import Method, Tuning
from .settings import Settings
from .step_size import Backtracking
from .subproblems import Subproblem, is_direct, least_weight

_LEAST_PHI = 0.05  # of ‖Δ‖²_G
_NEGLIGIBLE = 0.05  # of the rows' own weight: a smaller proximal weight would gain nothing

Sums = tuple[float, float, float]  # φ, ‖d‖²_G and ‖Δ‖²_G


class ForwardStep(Subproblem):
    """``t = P[x - (f(x) - c pull)/weight]``, whose error is ``f(t) - f(x) + K (t - x)``.

    ``lean`` is ``Δx·e`` and ``excess`` is ``‖e‖²/weight``. A method whose direction on this block
    is not ``Δx`` sets ``direction``.
    """

    direction: Vector | None = None

    def __init__(
        self, f: Evaluator, weight: float, domain: Layout, K: Matrix | None = None
    ) -> None:
        self._f, self.weight, self._domain, self._K = f, weight, domain, K
        self._at_x, self.value, self.error = np.empty((3, f.size))
        self.lean = self.excess = 0.0

    def solve(self, out: Vector, x: Vector, c: Entries, pull: Vector) -> float:
        self._x = x
        self._f.evaluate(self._at_x, x)
        if not (isinstance(self._f, AffineEvaluator) or math.isfinite(norms.largest(self._at_x))):
            x[:], self.excess = out, math.nan  # the next trial starts from the last predictor
            return 0.0
        self._step(out, x, c, pull)
        if self._K:
            self._at_x += self._K @ (x - out)
        self._f.evaluate(self.value, out)
        moved, self.lean, squares = corrections.subproblem_error(
            self.error, x, out, self._at_x, self.value
        )
        self.excess = squares / self.weight
        return float(self.weight * moved)

    def _step(self, out: Vector, x: Vector, c: Entries, pull: Vector) -> None:
        domain = self._domain
        predictions.forward_step(
            out, x, self._at_x, c, pull, 1 / self.weight, domain.lower, domain.upper
        )
        domain.project_sets(out)

    def correct(self, length: float) -> None:
        """Add the error's share to a correction. In a scalar metric, projecting only helps."""
        domain = self._domain
        corrections.descend(self._x, self.error, length / self.weight, domain.lower, domain.upper)
        domain.project_sets(self._x)

    def restore(self) -> None:
        self._domain.project(self._x)


class Splitting(Method):
    """A method with subproblems. They may be inexact if no parameter of the paper is given."""

    advice = ""  # for when φ turns negative

    def __init__(
        self, model: Model, start: Point, settings: Settings, gamma: float, tuning: Tuning
    ) -> None:
        super().__init__(model, start, settings.gamma or gamma, tuning)
        self._may_be_inexact = settings._untouched
        self._inexact: list[ForwardStep] = []

    @abstractmethod
    def _build(self) -> None:
        """Set up the subproblems. Each ``ForwardStep`` goes into ``_inexact``."""

    @abstractmethod
    def _predict_exactly(self) -> Sums:
        """The predictor, and the sums that it would give if there were no errors."""

    @abstractmethod
    def _correct_exactly(self, length: float) -> None: ...

    def configure(self) -> None:
        tuning = self.tuning
        coupling = tuning.balance * tuning.rows * bool(self.model.m)
        self._rule = Backtracking(tuning, False, 1.0 / max(_NEGLIGIBLE * coupling, 1e-60))
        self._rebuild(self._rule.beta)
        self.backtracks = bool(self._inexact)

    def _rebuild(self, beta: float) -> None:
        self._beta, self._inexact = beta, []
        self._build()
        self.revision += 1

    def _is_inexact(self, f: Evaluator, domain: Layout, K: Matrix | None = None) -> bool:
        return self._may_be_inexact and not is_direct(f, domain, K or Diagonal(1.0, f.size))

    def _least_weight(self, f: Evaluator, is_inexact: bool) -> float:
        return 1.0 / self._beta if is_inexact else least_weight(f, self.tuning.slope)

    def predict(self) -> None:
        if not self._inexact:
            self._set_length(*self._predict_exactly(), self.advice)
            return
        beta, strain = self._rule.search(self._strain_at)
        if not strain <= self._rule.most_strain:
            raise self._no_step(strain)
        self._rule.accept(beta, strain, steady=True)  # the metric must change ever more rarely
        self._set_length(*self._sums)

    def _strain_at(self, beta: float) -> float:
        if beta != self._beta:
            self._rebuild(beta)
        (phi, squares, moved), excess = self._predict_exactly(), 0.0
        for step in self._inexact:
            d = step.direction
            along = step.lean if d is None else norms.inner(d, 1.0, step.error)
            phi, squares = phi + step.lean, squares + 2.0 * along + step.excess
            excess += step.excess
        self._sums = phi, squares, moved
        strain = math.sqrt(excess / (moved or 1.0))
        return max(strain, 1.0) if phi < _LEAST_PHI * moved else strain

    def correct(self, length: float) -> None:
        self._correct_exactly(length)
        for step in self._inexact:
            step.correct(length)

    def restore(self) -> None:
        for step in self._inexact:
            step.restore()
