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

# A multiplier's bounds, indexed by whether its row has the bound that allows that sign.
_LOWER = np.array([0.0, -np.inf])
_UPPER = np.array([0.0, np.inf])


class Units(NamedTuple):
    """The unit in which each quantity is measured.

    The first two are constant on each set that is not a box.
    """

    x: Entries = 1.0
    reduced_cost: Entries = 1.0
    rows: Entries = 1.0
    multipliers: Entries = 1.0


@dataclass(slots=True)
class Model(State):
    """The variational inequality of ``F`` on ``domain``, with ``lb <= A x <= ub``."""

    F: Evaluator
    domain: Layout
    A: Matrix
    lb: Vector
    ub: Vector
    blocks: tuple[int, ...]
    constant: float | None = None  # of the objective, if F is the gradient of a quadratic
    # The variables whose bounds only keep F defined. Their entries of F must be 0 even at a bound.
    guards: Flags | None = None
    restates: Restatement | None = None  # how its unknowns differ from the caller's, if they do
    units: Units | None = None  # the sizes for the stopping test, where a front end knows them

    @property
    def n(self) -> int:
        return self.domain.size

    @property
    def m(self) -> int:
        return len(self.lb)

    def inward(self, point: Point) -> Point:
        """Convert a point in the caller's unknowns to those of the model."""
        return self.restates.inward(point) if self.restates else point

    def outward(self, point: Point) -> Point:
        """Convert a point of the model back to the caller's unknowns."""
        return self.restates.outward(point) if self.restates else point

    def place(self, index: int) -> str:
        """Name an unknown for a message. The index counts the variables and then the rows."""
        if self.restates:
            return self.restates._place(index)
        return f"variable {index}" if index < self.n else f"row {index - self.n}"

    def absorbing_bounds(self, domain: Layout) -> tuple[Entries, Entries]:
        """Return the bounds at which a reduced cost need not be zero: all but the guards."""
        if self.guards is None:
            return domain.lower, domain.upper
        lower = np.where(self.guards, -np.inf, domain.lower)
        return lower, np.where(self.guards, np.inf, domain.upper)

    def multiplier_bounds(self) -> tuple[Vector, Vector]:
        """Return the lower and the upper bounds of the multipliers.

        A multiplier can be positive only if its row has a lower bound, and negative only if its
        row has an upper one.
        """
        return _LOWER.take(np.isfinite(self.ub)), _UPPER.take(np.isfinite(self.lb))

    def default_start(self) -> Vector:
        """Return a point of the domain near zero.

        A callable starts off its bounds, since it may be undefined on them.
        """
        x = np.zeros(self.n)
        if not isinstance(self.F, AffineEvaluator):
            lower, upper = self.domain.bounding_box()
            margin = np.minimum(1.0, (upper - lower) / 2)
            x = np.clip(x, lower + margin, upper - margin)
        self.domain.project(x)
        return x


class Restatement(Transformation[Point]):
    """The change from the caller's unknowns to the different ones that its solves work on."""

    blocks: tuple[int, ...]  # the sizes of the caller's blocks

    @abstractmethod
    def _default_start(self, model: Model, multipliers: Vector) -> Point:
        """Return the model's start, given the caller's starting multipliers."""

    @abstractmethod
    def _direction(self, d: Vector) -> Vector:
        """Convert a direction in the model's ``x`` to one in the caller's."""

    @abstractmethod
    def _place(self, index: int) -> str:
        """Return the name by which the caller knows this unknown."""

    def _caveat(self, point: Point) -> str:
        """Return any warning to add to the message of a solved result."""
        return ""
