"""Decides whether Newton's methods are affordable, and runs those that fit the problem."""

import math
import time
from dataclasses import replace

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.scalars import Vector

from .._assembly import add, from_array
from .._driver import Monitor, Options, Stage, Stages
from .._linear import System, dense_cost, plan
from .._maps import AffineMap, Tally
from .._matrices import Diagonal, Matrix
from .._methods import ADM
from .._model import Model, Point, Residual
from . import smoothing
from .active_set import active_set
from .first_order import FirstOrder
from .interior import interior
from .kkt import KKT
from .scaling import Frame, Scaled

MOST_DIFFERENCED = 200  # variables for which finite differences stand in for a Jacobian
_MOST_LINEARISATIONS, _MOST_INNER = 30, 100


class AffineNewton:
    """Keeps its analysis and its last factorisation for as long as the matrices stay."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self._kkt: KKT | None = None
        self._system: System | None = None
        self._refused = 0.0  # the largest budget that was too small

    def refresh(self) -> None:
        if self._kkt is not None:
            self._kkt.refresh()

    def affordable(self, budget: float) -> bool:
        """Whether one factorisation costs at most ``budget``."""
        model = self.frame.model
        assert isinstance(model.F, AffineMap)
        if self._system is None and budget > 3.0 * self._refused:
            self._refused = budget
            if model.F.M.explicit and model.A.explicit and smoothing.fits(model.domain):
                kkt = KKT(self.frame)
                K = kkt.K if model.domain.is_polyhedron else smoothing.Smoothing(kkt).pattern()
                self._system = plan(K, budget)
                self._kkt = kkt if self._system else None
        return self._system is not None

    def finish(self, monitor: Monitor, start: Point) -> Stages:
        """The quick steps, which work from a good start or on a well-behaved problem."""
        kkt, system = self._kkt, self._system
        assert kkt is not None and system is not None
        if kkt.frame.model.domain.is_polyhedron:
            return active_set(kkt, system, kkt.inward(start), monitor.tol)
        return smoothing.Smoothing(kkt).run(system, kkt.inward(start))

    def persist(self, monitor: Monitor) -> Stages:
        """The dependable steps, which ignore the start and so are worth one try."""
        kkt, system = self._kkt, self._system
        assert kkt is not None and system is not None
        if kkt.frame.model.domain.is_polyhedron:
            yield from interior(kkt, system)
            if not monitor.success:
                yield from self.finish(monitor, monitor.best)
        else:
            yield from smoothing.Smoothing(kkt).run(system, np.zeros(kkt.size))
        return None


class _Linearised(Stage):
    name, due = "newton", True

    def __init__(self, point: Point) -> None:
        self.current = point

    def point(self) -> Point:
        return self.current[0].copy(), self.current[1].copy()


class NonlinearNewton:
    """Josephy's method: solve the linearised problem, then search along the step.

    Both ends of a step are in the domain, so F is never called outside it.
    """

    def __init__(self, model: Model, budget: float) -> None:
        self._model, self._budget = model, budget

    def _linearised(self, M: Matrix, x: Vector) -> Model:
        model = self._model
        if M.explicit:  # a proximal term keeps the step finite where the Jacobian is singular
            M = add(M, Diagonal(1e-9 * M.largest(), model.n))
        return replace(model, F=AffineMap(M, model.F(x) - M @ x, Tally()))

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

    def _target(self, monitor: Monitor, point: Point, merit: float) -> Point | None:
        jacobian = self._model.F.jacobian(point[0]) or self._differences(point[0])
        if jacobian is None:
            return None
        linear, now = self._linearised(jacobian, point[0]), time.perf_counter()
        # An iterative inner solve is only as accurate as fast convergence needs.
        accuracy = 1e-4 if jacobian.explicit else min(0.1, 0.3 * merit / self._first_merit)
        tol = max(accuracy * merit, 0.3 * monitor.tol)
        options = Options(tol, maxiter=_MOST_INNER, time_limit=monitor.deadline - now)
        inner = Monitor(linear, point, monitor.units, options, now)
        inner.run(self._linear_stages(inner, jacobian.explicit))
        return inner.best if inner.nit else None

    def _linear_stages(self, monitor: Monitor, explicit: bool) -> Stages:
        linear, point = monitor.model, monitor.best
        if not explicit:
            return (yield from FirstOrder(ADM(), Frame(linear), point, None).until(math.inf))
        newton = AffineNewton(Scaled(linear, point[0]))
        if newton.affordable(self._budget):
            yield from newton.finish(monitor, point)
            yield from newton.persist(monitor)
        return None

    def finish(self, monitor: Monitor, start: Point) -> Stages:
        stage, residual = _Linearised(start), Residual(self._model, monitor.units)
        self._first_merit = merit = residual(*start)[1]
        slow = 0
        for _ in range(_MOST_LINEARISATIONS):
            point = stage.current
            target = self._target(monitor, point, merit)
            if target is None:
                break
            for length in 0.5 ** np.arange(8):
                x, multipliers = (a + length * (b - a) for a, b in zip(point, target, strict=True))
                self._model.domain.project(x)
                trial = residual(x, multipliers)[1]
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
