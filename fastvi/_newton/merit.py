"""The merit of a point: its natural residual, in units in which the Jacobian is even."""

from typing import NamedTuple

import numpy as np
from fastvi_kernels.scalars import Vector

from .._linalg.matrices import Matrix, norm
from .._problem.model import Model, Point, Units
from .._problem.residual import Residual


class Trial(NamedTuple):
    """A point with the value of F there, so that its merit can be taken again in new units."""

    point: Point
    Fx: Vector


class Merit:
    """``sizes`` are those of the variables, which outlast a visit to zero."""

    def __init__(self, model: Model, x: Vector) -> None:
        self._model, self._residual, self.units = model, Residual(model), Units()
        nonzero = np.abs(x[x != 0.0])
        self.sizes = np.where(x, np.abs(x), np.median(nonzero) if len(nonzero) else 1.0)

    def trial(self, point: Point) -> Trial:
        return Trial(point, self._model.F(point[0]))

    def __call__(self, trial: Trial, units: Units | None = None) -> float:
        if self._residual.given(*trial.point, trial.Fx, units or self.units) == np.inf:
            return np.inf
        return norm(self._residual.entries)

    def rescale(self, J: Matrix, trial: Trial) -> None:
        """A force's unit is its largest term, and a variable's the move that shifts one by that."""
        A, level, x = self._model.A, self._model.domain.level, np.abs(trial.point[0])
        self.sizes = sizes = np.where(
            x > 1e-6 * self.sizes, np.maximum(x, 0.3 * self.sizes), self.sizes
        )
        ones = np.ones(len(x))
        force = np.maximum(J.scaled(ones, sizes).row_sizes(), np.abs(trial.Fx))
        force = level(np.where(force, force, force.max() or 1.0))
        steepest = J.scaled(1.0 / force, ones).T.row_sizes()
        moves = level(np.where(steepest, np.minimum(1.0 / steepest, 1e8 * sizes), sizes))
        self.units = Units(moves, force)
        if self._model.m:
            rows = np.ones(self._model.m)
            values = A.scaled(rows, moves).row_sizes()
            pulls = A.scaled(rows, 1.0 / force).row_sizes()
            self.units = Units(
                moves, force, np.where(values, values, 1.0), 1.0 / np.where(pulls, pulls, 1.0)
            )
