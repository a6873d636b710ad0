"""A checked problem as one solve sees it."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from fastvi_kernels.compiler.states import State
from fastvi_kernels.scalars import Entries, Flags, Vector

from .._linalg.matrices import Matrix
from .evaluators import AffineEvaluator, Evaluator
from .layout import Layout
from .transformation import Point, Transformation

# The bounds of a multiplier, without and with the bound of its row that lets it take that sign.
_LOWER = np.array([0.0, -np.inf])
_UPPER = np.array([0.0, np.inf])


class Units(NamedTuple):
    """What counts as 1 in each quantity. The first two are constant on each set that is no box."""

    x: Entries = 1.0
    force: Entries = 1.0
    rows: Entries = 1.0
    multipliers: Entries = 1.0


@dataclass(slots=True)
class Model(State):
    """The VI of ``F`` on ``domain`` with ``lb <= A x <= ub``."""

    F: Evaluator
    domain: Layout
    A: Matrix
    lb: Vector
    ub: Vector
    blocks: tuple[int, ...]
    constant: float | None = None  # of the objective, if F is the gradient of a quadratic
    guards: Flags | None = None  # variables whose bounds only keep F defined: its entry must be 0
    restates: Restatement | None = None
    units: Units | None = None  # the sizes for the stopping test, where a front end knows them

    @property
    def n(self) -> int:
        return self.domain.size

    @property
    def m(self) -> int:
        return len(self.lb)

    def inward(self, point: Point) -> Point:
        """Take a point of the caller's through the restatement, if there is one."""
        return self.restates.inward(point) if self.restates else point

    def outward(self, point: Point) -> Point:
        """Take a point of the model back to the caller's unknowns."""
        return self.restates.outward(point) if self.restates else point

    def place(self, index: int) -> str:
        if self.restates:
            return self.restates._place(index)
        return f"variable {index}" if index < self.n else f"row {index - self.n}"

    def absorbing_bounds(self, domain: Layout) -> tuple[Entries, Entries]:
        """The bounds of the domain at which an entry of F need not be zero."""
        if self.guards is None:
            return domain.lower, domain.upper
        lower = np.where(self.guards, -np.inf, domain.lower)
        return lower, np.where(self.guards, np.inf, domain.upper)

    def multiplier_bounds(self) -> tuple[Vector, Vector]:
        """A multiplier is positive only at a lower bound, and negative only at an upper one."""
        return _LOWER.take(np.isfinite(self.ub)), _UPPER.take(np.isfinite(self.lb))

    def default_start(self) -> Vector:
        """Near zero. A callable starts off its bounds, where it may be undefined."""
        x = np.zeros(self.n)
        if not isinstance(self.F, AffineEvaluator):
            lower, upper = self.domain.bounding_box()
            margin = np.minimum(1.0, (upper - lower) / 2)
            x = np.clip(x, lower + margin, upper - margin)
        self.domain.project(x)
        return x


class Restatement(Transformation[Point]):
    """A problem whose solves work on other unknowns than the caller's."""

    blocks: tuple[int, ...]  # the caller's

    @abstractmethod
    def _default_start(self, model: Model, multipliers: Vector) -> Point: ...

    @abstractmethod
    def _direction(self, d: Vector) -> Vector:
        """A direction of the model's ``x``, as one of the caller's."""

    @abstractmethod
    def _place(self, index: int) -> str:
        """What the caller knows this unknown as."""

    def _caveat(self, point: Point) -> str:
        """What to add to the message of a solved result."""
        return ""
