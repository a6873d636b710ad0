"""A small linearisation on a box, stated with so little work that a Newton step hardly notices."""

import sys
from contextlib import suppress

import numpy as np
from fastvi_kernels.newton.merit import end_of_step, state_step, step_error
from fastvi_kernels.scalars import Vector

from .._driver.situation import Choice, Variant
from .._driver.stage import Budget, Stride
from .._linalg.analysis import Analysis
from .._linalg.factorisation import ALWAYS_DENSE, MAX_COST, SparseSystem, System, dense_system, plan
from .._linalg.matrices import Matrix, Sparse
from .._linalg.pivoted import PivotedSystem
from .._problem.equilibration import equilibrate
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.model import Model, Point, Units
from .active_set import ActiveSet
from .kkt import KKT
from .pivoting import Pivoting

_SURELY_DENSE = 80  # unknowns up to which LAPACK is quicker, however sparse the matrix is
_SPARSE = 0.15  # the share of nonzeros below which a sparse LU is quicker beyond that
_ANY_BUDGET = Budget()
_ANY_STRIDE = Stride(sys.maxsize, 0.0)


class BoxStep(KKT):
    """Its unknown is the equilibrated step, so its residual is free of the rounding of ``J x``."""

    def __init__(self, model: Model, J: Matrix, point: Point, Fx: Vector, units: Units) -> None:
        self._x, self._multipliers = point
        self._box = box = model.domain
        self._units = units
        self.tally = Tally()
        F = AffineEvaluator(J, Fx, self.tally)
        linear = Model(F, box, model.A, model.lb, model.ub, model.blocks)
        self._d, _, c, _ = equilibrate(linear, self._x)
        self.n = self.size = n = len(Fx)
        self.p, self._left = np.empty(n), np.empty(n)
        self.bounds = np.empty((2, n))
        self.lower, self.upper = self.bounds[0], self.bounds[1]
        state_step(self.p, self.bounds, self._left, self._x, Fx, box.lower, box.upper, self._d, c)
        self.M = self.K = J.scaled(self._left, self._d)
        self.first_error = self.error(np.zeros(n), self.p)

    def inward(self, point: Point) -> Vector:
        return (point[0] - self._x) / self._d

    def outward(self, w: Vector, *, Q: Vector | None = None) -> Point:
        x, box = np.empty(self.n), self._box
        end_of_step(x, w, self.bounds, self._x, box.lower, box.upper, self._d)
        return x, self._multipliers

    def error(self, w: Vector, Q: Vector) -> float:
        """Return the natural residual in the merit's units."""
        units = self._units
        return float(step_error(w, Q, self.bounds, self._d, self._left, units.x, units.force))


class BoxStages:
    """The active-set and pivoting stages on one step. A ``known`` analysis serves if it fits."""

    opening: ActiveSet

    def __init__(self, step: BoxStep, known: Analysis | None) -> None:
        self._step = step
        self._system = system = _system_of(step.K, known)
        self.analysis = system.analysis if isinstance(system, SparseSystem) else known

    def open(self, tol: float) -> bool:
        """Take the active-set steps with which the plan opens, and say whether they reach this."""
        step = self._step
        self.opening = stage = ActiveSet(step, self._system, np.zeros(step.n), tol)
        steps = stage.run(_ANY_BUDGET)
        next(steps)
        with suppress(StopIteration):
            while steps.send(_ANY_STRIDE):
                if step.error(stage.w, stage.Q) <= tol:
                    return True
        return False

    def pivoting(self, choice: Choice, start: Point, tol: float) -> Pivoting:
        step = self._step
        from_ray = choice.variant is Variant.from_ray
        return Pivoting(step, self._system, step.inward(start), tol, from_ray=from_ray)


def _system_of(K: Matrix, known: Analysis | None) -> System:
    """An analysis pays only where no zero on the diagonal calls for pivoting."""
    n = K.shape[0]
    if n <= _SURELY_DENSE or not isinstance(K, Sparse) or K.work > _SPARSE * n * n:
        return dense_system(K)
    if n > ALWAYS_DENSE and np.count_nonzero(K.diagonal()) == n:
        return plan(K, MAX_COST, known) or dense_system(K)
    return PivotedSystem(K)
