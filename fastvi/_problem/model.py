"""A checked problem as one solve sees it, and its residual."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.residuals import box_residual
from fastvi_kernels.scalars import Entries, Vector

from .._linalg.entries import spread
from .._linalg.matrices import Matrix
from .evaluators import AffineEvaluator, Evaluator
from .layout import Layout

Point = tuple[Vector, Vector]  # x and the multipliers
SMALL = 0.1  # a callable's size is a rough estimate, so only one below this counts as small


@dataclass(slots=True)
class Model:
    """The VI of ``F`` on ``domain`` with ``lb <= A x <= ub``."""

    F: Evaluator
    domain: Layout
    A: Matrix
    lb: Vector
    ub: Vector
    blocks: tuple[int, ...]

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


class Units(NamedTuple):
    """The size of F where it is small, and otherwise 1; and the size of each row.

    A large row counts too: its multiplier can pass for zero and still exert a force.
    """

    F: float = 1.0
    rows: Entries = 1.0

    @staticmethod
    def of(model: Model, x: Vector) -> "Units":
        F, rows = model.F, model.A.row_sizes() if model.m else None
        if isinstance(F, AffineEvaluator):
            size = vectors.largest(spread(F.q, 1))
            if size < 1.0:
                size = max(size, F.M.largest())
        else:
            size = vectors.largest(F(x)) / max(1.0, vectors.largest(x))
            if size < SMALL:
                given = F.diagonal(x)
                slope = F.slope(x, model.domain, 1.0) if given is None else vectors.largest(given)
                size = max(size, slope)
            if size >= SMALL:
                size = 1.0
        return Units(size if 0.0 < size < 1.0 else 1.0, 1.0 if rows is None else rows + (rows == 0))


class Residual:
    """Measures points. ``entries``, ``Fx`` and ``x_size`` describe the last one."""

    def __init__(self, model: Model, units: Units) -> None:
        self._model, self.units = model, units
        self.entries, self.Fx = np.empty(model.n + model.m), np.empty(model.n)
        self.x_size = 0.0

    def __call__(self, x: Vector, multipliers: Vector) -> tuple[float, float]:
        """The residual, and the larger of it and the residual at unit size. NaN becomes inf."""
        model, units, domain = self._model, self.units, self._model.domain
        model.F.evaluate(self.Fx, x)
        force, out = self.Fx, self.entries[: len(x)]
        plain = strict = 0.0
        if len(multipliers):
            force = np.empty(len(x))
            model.A.T.apply(force, -multipliers, self.Fx)
            plain, strict, _ = box_residual(
                self.entries[len(x) :],
                model.A @ x,
                multipliers,
                model.lb,
                model.ub,
                units.rows,
                units.F,
            )
        own, own_strict, self.x_size = box_residual(
            out, x, force, domain.lower, domain.upper, 1.0, units.F
        )
        if not domain.is_box and math.isfinite(own):
            own_strict = self._projected(out, x, force / units.F) if units.F < 1.0 else 0.0
            own = self._projected(out, x, force)
        if math.isnan(plain + strict + own + own_strict):
            return math.inf, math.inf
        return max(plain, own), max(plain, own, strict, own_strict)

    def _projected(self, out: Vector, x: Vector, force: Vector) -> float:
        """``x - P[x - force]``, for sets that have no form free of cancellation."""
        domain = self._model.domain
        image = x - force
        domain.project(image)
        np.subtract(x, image, out=out)
        size: float = vectors.largest(out)
        if size < 1e-14 * self.x_size and self.x_size > 1e3:
            # Rounding may have swallowed the force. |x - P[x - t force]| / t falls as t grows,
            # so a long step gives a lower bound that rounding leaves alone.
            image = x - self.x_size * force
            domain.project(image)
            longer = (x - image) / self.x_size
            np.copyto(out, longer, where=np.abs(longer) > np.abs(out))
            size = vectors.largest(out)
        return size
