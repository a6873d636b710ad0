"""The merit of a point: its natural residual, in units in which the Jacobian is even."""

import math

import numpy as np
from fastvi_kernels.newton import merit
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._linalg.entries import spread
from .._linalg.matrices import Matrix, norm
from .._linalg.multigrid import is_like_laplacian
from .._problem.model import Model, Point, Units
from .._problem.residual import Residual
from .._problem.stencils import EPSILON

# Of the largest. A mesh has one unit, and first-order steps leave tiny entries ahead of a front.
_LEAST_ON_MESH = 1e-3


class Trial:
    """A point with the value of F there, so that its merit can be taken again in new units."""

    __slots__ = "Fx", "merit", "point", "units"

    def __init__(self, point: Point, Fx: Vector) -> None:
        self.point = point
        self.Fx = Fx
        self.merit = math.nan
        self.units: Units | None = None  # of that merit


class Merit:
    """``sizes`` are those of the variables, which outlast a visit to zero."""

    def __init__(self, model: Model, x: Vector) -> None:
        self._model = model
        self._residual = Residual(model)
        self._ones = spread(1.0, model.n)
        self.units = Units()
        self.sizes = np.abs(x)
        if largest(x) < EPSILON:  # what rounding has left of zero tells no size
            self.sizes.fill(1.0)
        elif zeros := len(x) - np.count_nonzero(x):
            nonzero = np.sort(self.sizes)[zeros:]
            middle = nonzero[(len(nonzero) - 1) // 2 : len(nonzero) // 2 + 1].tolist()
            self.sizes[x == 0.0] = sum(middle) / len(middle)

    def trial(self, point: Point) -> Trial:
        return Trial(point, self._model.F(point[0]))

    def __call__(self, trial: Trial, units: Units | None = None) -> float:
        units = units or self.units
        if trial.units is not units:
            is_finite = self._residual.given(*trial.point, trial.Fx, units) < math.inf
            trial.merit = norm(self._residual.entries) if is_finite else math.inf
            trial.units = units
        return trial.merit

    def rescale(self, J: Matrix, trial: Trial) -> None:
        """Choose the units of the merit from the Jacobian.

        The unit of an entry of F is its largest term. The unit of a variable is the least move that
        changes an entry of F by one unit.
        """
        model, n = self._model, len(self.sizes)
        F_units, inverses, moves, unused = np.empty(n), np.empty(n), np.zeros(n), np.zeros(n)
        merit.follow_sizes(self.sizes, F_units, trial.point[0], trial.Fx)
        if is_like_laplacian(J):
            np.maximum(self.sizes, _LEAST_ON_MESH * largest(self.sizes), out=self.sizes)
        J.merge_sizes(F_units, unused, self._ones, self.sizes, 1.0, False)
        model.domain.level(F_units)
        merit.complete_F_units(F_units, inverses)
        J.merge_sizes(unused, moves, inverses, self._ones, 1.0, False)
        merit.invert_slopes(moves, self.sizes)
        model.domain.level(moves)
        if not model.m:
            self.units = Units(moves, F_units)
            return
        rows = np.ones(model.m)
        values = np.zeros(model.m)
        row_maxima = np.zeros(model.m)
        model.A.merge_sizes(values, unused, rows, moves, 1.0, False)
        model.A.merge_sizes(row_maxima, unused, rows, inverses, 1.0, False)
        values[values == 0.0] = row_maxima[row_maxima == 0.0] = 1.0
        self.units = Units(moves, F_units, values, 1.0 / row_maxima)
