"""Abdellah Bnouhachem and Abdelouahed Hamdi's parallel logarithmic-quadratic proximal method."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from fastvi_kernels import corrections
from fastvi_kernels.scalars import Entries

from .._linalg.assembly import gram, slices
from .._linalg.matrices import Diagonal, Matrix
from .._problem.evaluators import AffineEvaluator, Evaluator
from .._problem.model import Model, Point
from .base import Method, Tuning
from .inexact import Sums
from .lqp_blocks import Inexact, LqpBlock, lqp_block
from .settings import Settings
from .subproblems import is_diagonal, squared_norm
from .two_block import Side, TwoBlock, lacks_two_blocks


@dataclass(frozen=True, kw_only=True)
class LQP(Settings):
    """Settings of ``lqp``.

    Attributes:
        gamma: Relaxation, in (0, 2).
        mu: The weight of the logarithmic term, in (0, 1).
        sigma: The share of the projected point in the next iterate, in (0, 1).
        H: The penalty, positive definite.
        R: The proximal matrix of the first block, positive and diagonal.
        S: That of the second block.
    """

    name = "lqp"
    mu: float | None = None
    sigma: float | None = None
    H: Any = None
    R: Any = None
    S: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_numbers("mu", "sigma", high=1.0)
        self._check_matrices("H", "R", "S")
        for name, value in (("R", self.R), ("S", self.S)):
            if isinstance(value, Matrix) and not isinstance(value.simplified(), Diagonal):
                raise ValueError(f"{name} must be diagonal for lqp")

    def _lacks(self, model: Model) -> str | None:
        if lacking := lacks_two_blocks(model, separable=True):
            return lacking
        parts = model.F.split(model.blocks) or ()
        for f, block in zip(parts, slices(model.blocks), strict=True):
            domain = model.domain.part(block)
            if domain.is_psd_cone:
                A = model.A.block(slice(0, model.m), block) if model.m else Diagonal(0.0, 0)
                if not (isinstance(f, AffineEvaluator) and _is_scalar(f.M) and _is_scalar(A)):
                    return "M and A to be multiples of the identity on a PSDCone"
                if block.start and (model.lb < model.ub).any():
                    return "equality rows when the second block is a PSDCone"
            elif not domain.is_box:
                return "each block to be a box or a PSDCone"
        return None

    def _start(self, model: Model, start: Point, tuning: Tuning) -> Method:
        return Lqp(model, start, self, tuning)


def _is_scalar(matrix: Matrix) -> bool:
    return isinstance(matrix, Diagonal) and np.ndim(matrix.entries) == 0


class Lqp(TwoBlock):
    """``G = diag((1 + μ) R + AᵀHA, (1 + μ) S + BᵀHB, H⁻¹)``."""

    def __init__(self, model: Model, start: Point, settings: LQP, tuning: Tuning) -> None:
        super().__init__(model, start, settings, 1.8, tuning)
        self._settings, self._sigma = settings, settings.sigma or 0.95
        self._mu = settings.mu or 0.1
        self._f, self._g = self._separate()
        self.configure()
        self._x.move_inside()
        self._y.move_inside()
        self.predicted[:] = self.w

    def _build(self) -> None:
        self._set_penalty(self._settings.H)
        self._x = self._block(self.first, self._f, self._settings.R, "R")
        self._y = self._block(self.second, self._g, self._settings.S, "S")

    def _block(self, side: Side, f: Evaluator, given: Any, name: str) -> LqpBlock:
        tuning, curvature = self.tuning, self._curvature(side)
        is_inexact = self._may_be_inexact and not is_diagonal(f)
        default = max(0.25 * curvature, self._least_weight(f, is_inexact))
        if is_inexact:
            block = Inexact(side, f, curvature, default, self._mu)
            self._inexact.append(block.step)
            return block
        R = self._proximal(given or default or tuning.balance * tuning.rows, name, side)
        assert isinstance(R, Diagonal)
        K = gram(side.A, self.H)
        if self._may_be_inexact and not isinstance(K, Diagonal):
            K = Diagonal(curvature, side.size)  # a further proximal term, which decouples the roots
        return lqp_block(side, f, K, R.entries, self._mu)

    def metric(self) -> tuple[Entries, Entries]:
        return self._stacked(self._x.G, self._y.G), self._dual_metric()

    def _predict_exactly(self) -> Sums:
        x, y = self.first, self.second
        Ax, By = x.A.term(x.x, x.image), y.A.term(y.x, y.image)
        trial = self._penalised(self.multipliers, Ax, By, self._b)
        # λ̃ - H s is this same vector, so the correction reuses its products.
        self._pulls = pull_x, pull_y = x.AT.term(trial, x.pull), y.AT.term(trial, y.pull)
        moved = self._x.predict(*pull_x) + self._y.predict(*pull_y)
        new_Ax, new_By = x.A.term(x.new_x, x.new_image), y.A.term(y.new_x, y.new_image)
        ee, eu, ev, uu, vv = self._step_multipliers(1.0, Ax, new_Ax, By, new_By)
        if self._may_be_inexact:  # K may then exceed AᵀHA
            uu, vv = (squared_norm(b.K, b.side.x, b.side.new_x) for b in (self._x, self._y))
        squares = (1.0 + self._mu) * moved + uu + vv + ee
        return moved + uu + vv + ee + eu + ev, squares, squares

    def _correct_exactly(self, length: float) -> None:
        self._x.correct(*self._pulls[0], length, self._sigma)
        self._y.correct(*self._pulls[1], length, self._sigma)
        corrections.move_towards(self.multipliers, self.new_multipliers, self._sigma * length)

    def restore(self) -> None:
        self._x.restore()
        self._y.restore()

    def point(self) -> Point:
        x, multipliers = super().point()
        if not self._given.domain.is_box:  # the matrix root is in the cone but for rounding
            x = x.copy()
            self._given.domain.project(x)
        return x, multipliers
