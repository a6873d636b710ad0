"""Josephy's method: Newton for a nonlinear F."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.scalars import Vector

from .._driver.loop import Limits, Loop
from .._driver.stage import Stage, Stages
from .._driver.stopping import StoppingTest
from .._linalg.assembly import add, from_array
from .._linalg.factorisation import dense_cost
from .._linalg.matrices import Diagonal, Matrix
from .._methods import ADM
from .._methods.first_order import FirstOrder
from .._methods.scaling import Equilibration, Scaling
from .._problem.equilibration import equilibrate
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.model import Model, Point
from .._problem.residual import Residual, Units
from .affine import AffineNewton

MOST_DIFFERENCED = 200  # variables for which finite differences stand in for a Jacobian
_MOST_LINEARISATIONS, _MOST_INNER = 30, 100


class _Linearised(Stage):
    name, due = "newton", True

    def __init__(self, point: Point) -> None:
        super().__init__()
        self.current = point

    def point(self) -> Point:
        return self.current[0].copy(), self.current[1].copy()


class Josephy:
    """Josephy's method: solve the linearised problem, then search along the step.

    Both ends of a step are in the domain, so F is never called outside it.
    """

    def __init__(self, model: Model, budget: float) -> None:
        self._model, self._budget = model, budget

    def _linearised(self, M: Matrix, x: Vector) -> Model:
        model = self._model
        if M.explicit:  # a proximal term keeps the step finite where the Jacobian is singular
            M = add(M, Diagonal(1e-9 * M.largest(), model.n))
        return replace(model, F=AffineEvaluator(M, model.F(x) - M @ x, Tally()))

    def _differences(self, x: Vector) -> Matrix | None:
        model = self._model
        if model.n > MOST_DIFFERENCED or dense_cost(model.n) > self._budget:
            return None
        lower, upper = model.domain.bounding_box()
        base, columns = model.F(x), np.zeros((model.n, model.n))
        least_size = 1e-2 * (vectors.largest(x) or 1.0)
        for j in range(model.n):
            step = 1e-7 * max(abs(x[j]), least_size)
            ahead, behind = min(step, upper[j] - x[j]), min(step, x[j] - lower[j])
            step = ahead if ahead >= behind else -behind
            moved = x.copy()
            moved[j] += step
            model.domain.project(moved)
            value = model.F(moved)
            if not math.isfinite(vectors.largest(value)):
                return None
            columns[j] = (value - base) / (step or 1.0)
        return from_array(columns.T.copy())

    def _target(self, loop: Loop, point: Point, merit: float) -> Point | None:
        jacobian = self._model.F.jacobian(point[0]) or self._differences(point[0])
        if jacobian is None:
            return None
        linear, now = self._linearised(jacobian, point[0]), time.perf_counter()
        # An iterative inner solve is only as accurate as fast convergence needs.
        accuracy = 1e-4 if jacobian.explicit else min(0.1, 0.3 * merit / self._first_merit)
        limits = Limits(maxiter=_MOST_INNER, time_limit=max(loop.deadline - now, 0))
        test = StoppingTest(
            linear, point[0], partial(equilibrate, linear), accuracy * merit, known=Units()
        )
        inner = Loop(test, point, limits, now)
        inner.run(self._linear_stages(inner, jacobian.explicit))
        return inner.best if inner.nit else None

    def _linear_stages(self, loop: Loop, explicit: bool) -> Stages:
        linear, point = loop.model, loop.best
        if not explicit:
            return (yield from FirstOrder(ADM(), Scaling(linear), point, None).until(math.inf))
        newton = AffineNewton(Equilibration(linear, equilibrate(linear, point[0])))
        if newton.affordable(self._budget):
            yield from newton.polish(loop, point)
            yield from newton.cold_start(loop)
        return None

    def run(self, loop: Loop, start: Point) -> Stages:
        stage, residual = _Linearised(start), Residual(self._model)
        self._first_merit = merit = residual(*start)
        slow = 0
        for _ in range(_MOST_LINEARISATIONS):
            point = stage.current
            target = self._target(loop, point, merit)
            if target is None:
                break
            for length in 0.5 ** np.arange(8):
                x, multipliers = (a + length * (b - a) for a, b in zip(point, target, strict=True))
                self._model.domain.project(x)
                trial = residual(x, multipliers)
                if trial < (1.0 - 0.01 * length) * merit:
                    break
            else:
                break
            slow += trial > 0.9 * merit
            stage.current, merit = (x, multipliers), trial
            yield stage
            if slow > 5:
                break
        return None
