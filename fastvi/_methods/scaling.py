"""A model in equilibrated units, and the way there and back."""

from __future__ import annotations

import numpy as np
from fastvi_kernels.linalg.scaling import unscale
from fastvi_kernels.projections import project_box
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import Matrix
from .._problem.equilibration import Weights
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model
from .._problem.transformation import Point, Transformation


class Scaling(Transformation[Point]):
    """A model restated for a method, and the way there and back. This one changes nothing."""

    def __init__(self, model: Model) -> None:
        self.original = self.model = model

    def refresh(self, model: Model) -> None:
        """Take a model with the same matrices and new vectors."""
        self.original = self.model = model

    def factors(self) -> tuple[Vector, Vector, float]:
        """Return ``d``, ``e`` and ``c``, as ``Equilibration`` defines them."""
        return np.ones(self.model.n), np.ones(self.model.m), 1.0

    def inward(self, point: Point) -> Point:
        return point[0].copy(), point[1].copy()

    def outward(self, point: Point, *, clip: bool = True) -> Point:
        """With ``clip``, ``x`` lands inside the bounds."""
        x, domain = point[0].copy(), self.original.domain
        if clip:
            project_box(x, domain.lower, domain.upper)
        return x, point[1].copy()


class Equilibration(Scaling):
    """``x = d x̂``, ``F̂ = c d F``, ``Â = e A d`` and ``λ̂ = c λ / e``."""

    def __init__(self, model: Model, weights: Weights) -> None:
        self.d, self.e, self.c = weights.d, weights.e, weights.c
        self._A = model.A.scaled(self.e, self.d)
        self._M: Matrix | None = None
        self.refresh(model)

    def refresh(self, model: Model) -> None:
        F, left = model.F, self.c * self.d
        if isinstance(F, AffineEvaluator):
            self._M = self._M or F.M.scaled(left, self.d)
            F = AffineEvaluator(self._M, left * F.q, F.tally)
        else:
            F = F.scaled(left, self.d, model.domain)
        lb, ub = self.e * model.lb, self.e * model.ub
        domain = model.domain.scaled(self.d, self.c)
        self.original, self.model = model, Model(F, domain, self._A, lb, ub, model.blocks)

    def factors(self) -> tuple[Vector, Vector, float]:
        return self.d, self.e, self.c

    def inward(self, point: Point) -> Point:
        return point[0] / self.d, point[1] * (self.c / self.e)

    def outward(self, point: Point, *, clip: bool = True) -> Point:
        multipliers = point[1] * (self.e / self.c)
        if not clip:
            return point[0] * self.d, multipliers
        x, inner, outer = np.empty(len(self.d)), self.model.domain, self.original.domain
        unscale(x, point[0], self.d, inner.lower, inner.upper, outer.lower, outer.upper)
        return x, multipliers
