"""What every method offers: predict a point, then correct the iterate."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Entries, Vector

from .._driver.result import Breakdown, Status
from .._linalg.matrices import norm
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point

FIRST_PATIENCE = 5
Term = tuple[Entries, Vector]  # a matrix product in two factors; see Matrix.term


@dataclass(slots=True)
class Tuning:
    """The sizes from which default parameters follow. A ``Solver`` keeps them between solves."""

    slope: float  # of F
    rows: float  # ‖A‖, or 1 if that is 0
    balance: float  # the distance that the multipliers travel, over the distance that x does
    step: float | None = None  # where backtracking has left it
    patience: int = FIRST_PATIENCE  # iterations before a steady step may grow

    @staticmethod
    def of(model: Model, x: Vector) -> "Tuning":
        slope, rows = model.F.slope(x, model.domain), model.A.norm(8) or 1.0
        stiffness = slope
        if not slope:  # a constant F: its size over a guess at the distance to the solution
            Ax = model.A @ x
            violation = norm(Ax - np.clip(Ax, model.lb, model.ub)) / rows
            distance = max(norm(x), violation) or math.sqrt(model.n)
            stiffness = norm(model.F(x)) / distance or 1.0
        return Tuning(slope, rows, stiffness / rows)


class Method(ABC):
    """The state of a method. ``w`` stacks the variables and the multipliers.

    After ``predict``, ``predicted`` is the predictor, ``length`` is ``φ/‖d‖²``, and ``gap`` is the
    size of ``w - predicted``. ``revision`` counts the changes to the method's own parameters.
    """

    backtracks = False  # whether it finds the slope of F by itself

    def __init__(self, model: Model, start: Point, gamma: float, tuning: Tuning) -> None:
        self.model, self.gamma, self.tuning = model, gamma, tuning
        self.w = np.concatenate(start)
        self.predicted = self.w.copy()
        self.x, self.multipliers = self.w[: model.n], self.w[model.n :]
        self.new_x, self.new_multipliers = self.predicted[: model.n], self.predicted[model.n :]
        self.length, self.gap, self.revision = 0.0, math.inf, 0
        self.steady = False  # asks the method to change its parameters only when it must

    @abstractmethod
    def configure(self) -> None:
        """Choose from ``tuning`` the parameters that the settings leave out."""

    @abstractmethod
    def predict(self) -> None: ...

    @abstractmethod
    def correct(self, length: float) -> None: ...

    @abstractmethod
    def metric(self) -> tuple[Entries, Entries]:
        """About the diagonal of G, for the variables and for the multipliers."""

    def restore(self) -> None:  # noqa: B027
        """Bring ``w`` back to where the method is defined, after someone else has moved it."""

    def point(self) -> Point:
        """The best guess at a solution. Its ``x`` is in the domain."""
        return self.new_x, self.new_multipliers

    def _no_step(self, strain: float) -> Breakdown:
        """Why even the shortest trial failed."""
        if math.isfinite(strain):
            return Breakdown(Status.stalled)
        overflowed = isinstance(self.model.F, AffineEvaluator) or not largest(self.x) < 1e20
        return Breakdown(Status.diverged if overflowed else Status.not_finite)

    def _set_length(self, phi: float, direction: float, moved: float, advice: str = "") -> None:
        """From ``φ``, ``‖d‖²`` and ``‖Δ‖²``."""
        if not math.isfinite(phi + direction + moved):
            raise Breakdown(Status.diverged)
        self.gap = math.sqrt(abs(moved))
        if phi < 0.0 and advice:
            raise Breakdown(Status.stalled, advice)
        self.length = phi / direction if phi > 0.0 and direction > 0.0 else 0.0
