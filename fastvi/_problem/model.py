"""A checked problem as one solve sees it."""

from dataclasses import dataclass

import numpy as np
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import Matrix
from .evaluators import AffineEvaluator, Evaluator
from .layout import Layout

Point = tuple[Vector, Vector]  # x and the multipliers


@dataclass(slots=True)
class Model:
    """The VI of ``F`` on ``domain`` with ``lb <= A x <= ub``."""

    F: Evaluator
    domain: Layout
    A: Matrix
    lb: Vector
    ub: Vector
    blocks: tuple[int, ...]
    constant: float | None = None  # of the objective, if F is the gradient of a quadratic

    @property
    def n(self) -> int:
        return self.domain.size

    @property
    def m(self) -> int:
        return len(self.lb)

    def multiplier_bounds(self) -> tuple[Vector, Vector]:
        """A multiplier is positive only at a lower bound, and negative only at an upper one."""
        lower = np.where(np.isfinite(self.ub), -np.inf, 0.0)
        return lower, np.where(np.isfinite(self.lb), np.inf, 0.0)

    def default_start(self) -> Vector:
        """Near zero. A callable starts off its bounds, where it may be undefined."""
        x = np.zeros(self.n)
        if not isinstance(self.F, AffineEvaluator):
            lower, upper = self.domain.bounding_box()
            margin = np.minimum(1.0, (upper - lower) / 2)
            x = np.clip(x, lower + margin, upper - margin)
        self.domain.project(x)
        return x
