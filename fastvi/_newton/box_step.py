"""A small linearisation on a box, stated with so little work that a Newton step hardly notices."""

from contextlib import suppress

import numpy as np
from fastvi_kernels.newton.merit import end_of_step, state_step, step_error
from fastvi_kernels.scalars import Vector

from .._driver.situation import Choice, Variant
from .._driver.stage import Budget, Stride
from .._linalg.analysis import Analysis
from .._linalg.dense_systems import dense_system
from .._linalg.factorisation import ALWAYS_DENSE, plan
from .._linalg.matrices import Matrix, Sparse
from .._linalg.pivoted import PivotedSystem
from .._linalg.sparse_systems import SparseSystem
from .._linalg.system import MAX_COST, System
from .._problem.equilibration import equilibrate
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.model import Model, Point, Units
from .active_set import ActiveSet
from .kkt import KKT
from .pivoting import Pivoting

_SURELY_DENSE = 80  # unknowns up to which LAPACK is quicker, however sparse the matrix is
_SPARSE = 0.15  # the share of nonzeros below which a sparse LU is quicker beyond that
_SINGULAR = 1e10  # a growth of the error which shows that only the shift has held a step
_ANY_BUDGET = Budget()
_ONE_STEP = Stride(1, 0.0)


class _Step(KKT):
    """Its unknown is the equilibrated step, so its residual is free of the rounding of ``J x``.

    Each linearisation refills its vectors.
    """

    def __init__(self, model: Model) -> None:
        self._box = box = model.domain
        self.tally = Tally()
        self._model = model
        self.n = self.size = n = box.size
        self.p, self._left = np.empty(n), np.empty(n)
        self.bounds = np.empty((2, n))
        self.lower, self.upper = self.bounds[0], self.bounds[1]

    def restate(self, J: Matrix, point: Point, Fx: Vector, units: Units) -> None:
        model, box = self._model, self._box
        F = AffineEvaluator(J, Fx, self.tally)
        linear = Model(F, box, model.A, model.lb, model.ub, model.blocks)
        self._x, self._multipliers = point
        self._d, _, c, _ = equilibrate(linear, self._x)
        self._units = units
        state_step(self.p, self.bounds, self._left, self._x, Fx, box.lower, box.upper, self._d, c)
        self.M = self.K = J.scaled(self._left, self._d)

    def inward(self, point: Point) -> Vector:
        return (point[0] - self._x) / self._d

    def outward(self, w: Vector, *, Q: Vector | None = None) -> Point:
        x, box = np.empty(self.n), self._box
        end_of_step(x, w, self.bounds, self._x, box.lower, box.upper, self._d)
        return x, self._multipliers

    def error(self, w: Vector, Q: Vector) -> float:
        """Return the natural residual in the merit's units."""
        units = self._units
        return float(
            step_error(w, Q, self.bounds, self._d, self._left, units.x, units.reduced_cost)
        )


class BoxStages:
    """The active-set and pivoting stages on the linearisations of one model, one at a time."""

    opening: ActiveSet  # the first stage on the present linearisation
    _system: System
    _first_error: float

    def __init__(self, model: Model) -> None:
        self._step = _Step(model)
        self._analysis: Analysis | None = None

    def restate(self, J: Matrix, point: Point, Fx: Vector, units: Units) -> float:
        """Take the next linearisation, and return the error of its point."""
        step = self._step
        step.restate(J, point, Fx, units)
        self._system = self._system_of(step.K)
        self._first_error = step.error(np.zeros(step.n), step.p)
        return self._first_error

    def open(self, tol: float) -> bool:
        """Take the active-set steps with which the plan opens, and say whether they reach this."""
        step, error = self._step, self._first_error
        self.opening = stage = ActiveSet(step, self._system, np.zeros(step.n), tol)
        steps = stage.run(_ANY_BUDGET)
        next(steps)
        with suppress(StopIteration):
            while tol < error <= _SINGULAR * self._first_error:
                steps.send(_ONE_STEP)
                error = step.error(stage.w, stage.Q)
        return error <= tol

    def _system_of(self, K: Matrix) -> System:
        """An analysis is useful only where no zero on the diagonal calls for pivoting."""
        n = K.shape[0]
        if n <= _SURELY_DENSE or not isinstance(K, Sparse) or K.work > _SPARSE * n * n:
            return dense_system(K)
        if n <= ALWAYS_DENSE or np.count_nonzero(K.diagonal()) < n:
            return PivotedSystem(K)
        system = plan(K, MAX_COST, self._analysis)
        assert system
        if isinstance(system, SparseSystem):
            self._analysis = system.analysis
        return system

    def pivoting(self, choice: Choice, start: Point, tol: float) -> Pivoting:
        step = self._step
        from_ray = choice.variant is Variant.from_ray
        return Pivoting(step, self._system, step.inward(start), tol, from_ray=from_ray)
