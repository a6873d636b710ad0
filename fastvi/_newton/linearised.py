"""Solves the linearisation of a problem at a point, by whichever method can."""

import math
from collections.abc import Generator
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np
from fastvi_kernels.scalars import Vector, at

from .._driver.stage import Stage
from .._linalg.krylov import KrylovSystem
from .._linalg.matrices import Dense, Matrix
from .._methods import ADM
from .._methods.first_order import FirstOrder
from .._methods.scaling import Equilibration
from .._problem.equilibration import Weights, equilibrate
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.layout import Layout
from .._problem.model import Model, Point, Units
from .._problem.residual import Residual
from .active_set import active_set
from .affine import AffineNewton
from .kkt import KKT

T = TypeVar("T")
_USEFUL = 0.7  # of the residual at the point: an inexact answer below it is still a direction
_ROUNDING = 1e-13  # in units of the terms
_MOST_FIRST_ORDER = 100
_FEW_PIVOTS = 100  # unknowns
_MOST_WORKING_SETS = 4


class TooDear(Exception):
    """A factorisation would cost more than the budget."""


class _Linearisation:
    """Follows the steps on one affine model, until they have cut its residual by ``accuracy``."""

    def __init__(
        self, model: Model, start: Point, units: Units, accuracy: float, floor: float = 0.0
    ) -> None:
        self._residual, self._units, self.best = Residual(model), units, start
        self._first = self.error = self._measure(start)
        self.tol = max(accuracy * self._first, floor)

    def _measure(self, point: Point) -> float:
        return self._residual(*point, self._units)

    def offer(self, point: Point) -> float:
        if (error := self._measure(point)) < self.error:
            self.best, self.error = point, error
        return error

    @property
    def success(self) -> bool:
        return self.error <= self.tol and self.error < self._first

    @property
    def answer(self) -> Point | None:
        return self.best if self.error <= _USEFUL * self._first else None

    def follow(self, stages: Generator[Stage | None, None, T]) -> Generator[None, None, T | None]:
        """These steps are not the solve's own, so its loop sees only pauses."""
        while not self.success:
            try:
                stage = next(stages)
            except StopIteration as end:
                return cast(T, end.value)
            if stage:
                trend = stage.trend
                trend.steps += 1
                if trend.is_due(stage.gap, self.tol) if stage.due is None else stage.due:
                    trend.record(self.offer(stage.point()), stage.gap, False)
            yield
        return None


def _on_working_sets(
    linear: Model, whole: _Linearisation, units: Units
) -> Generator[None, None, None]:
    """Dense factorisations are far cheaper without the variables that are firmly at a bound."""
    x, multipliers = whole.best
    lower, upper = linear.domain.bounding_box()
    working = np.zeros(linear.n, bool)
    for _ in range(_MOST_WORKING_SETS):
        force = (linear.F(x) - linear.A.T @ multipliers) / units.force
        firmness = np.where(x <= lower, force, np.where(x >= upper, -force, -np.inf))
        count = max(np.count_nonzero(firmness <= 0), working.sum()) + _FEW_PIVOTS
        working[np.argsort(firmness)[:count]] = True
        if whole.success or working.mean() > 0.6:
            return
        part = linear.restricted(working, held := x * ~working)
        own = units._replace(x=at(units.x, working), force=at(units.force, working))
        inner = _Linearisation(part, (x[working], multipliers), own, 0.0, whole.tol)
        newton = AffineNewton(Equilibration(part, equilibrate(part, x[working])))
        newton.affordable(math.inf)
        yield from inner.follow(newton.cold_start(inner))
        x, multipliers = held, inner.best[1]
        x[working] = inner.best[0]
        whole.offer((x, multipliers))


class LinearisedSolver:
    """After active-set steps come pivots and the interior method, the last winner first."""

    def __init__(self, model: Model, budget: float, *, not_monotone: bool) -> None:
        self._model, self._budget = replace(model, guards=None), budget
        self._pivots_first = not_monotone or model.n + model.m <= _FEW_PIVOTS
        self._last: AffineNewton | None = None

    def _linear(self, J: Matrix, x: Vector, Fx: Vector) -> Model:
        return replace(self._model, F=AffineEvaluator(J, Fx - J @ x, Tally()))

    def directly(
        self, J: Matrix, point: Point, Fx: Vector, units: Units
    ) -> Generator[None, None, Point | None]:
        linear = self._linear(J, point[0], Fx)
        scaling = Equilibration(linear, equilibrate(linear, point[0]))
        self._last = newton = AffineNewton(scaling, self._last.analysis if self._last else None)
        if not newton.affordable(self._budget):
            raise TooDear
        inner = _Linearisation(linear, point, units, 1e-5, _ROUNDING)
        yield from inner.follow(newton.polish(inner, point))
        if isinstance(J, Dense) and linear.n > _FEW_PIVOTS and linear.domain.is_box:
            yield from _on_working_sets(linear, inner, units)
        for pivots in (self._pivots_first, not self._pivots_first):
            if inner.success:
                break
            self._pivots_first = pivots
            steps = newton.pivot(inner, point) if pivots else newton.cold_start(inner)
            if (yield from inner.follow(steps)):
                break
        return inner.answer

    def by_products(
        self,
        J: Matrix,
        point: Point,
        Fx: Vector,
        weights: Weights,
        units: Units,
        accuracy: float,
        most: int,
    ) -> Generator[None, None, Point | None]:
        """Newton-Krylov on a plain box, in at most about that many products; otherwise ``adm``."""
        (x, multipliers), model, domain = point, self._model, self._model.domain
        if domain.is_box and not model.m:
            # Stated in the step, so that the error of a product shrinks with it.
            room = Layout(model.n, domain.lower - x, domain.upper - x)
            linear = replace(model, F=AffineEvaluator(J, Fx, Tally()), domain=room)
            start = (0 * x, multipliers)
            inner = _Linearisation(linear, start, units, accuracy)
            kkt = KKT(Equilibration(linear, weights))
            system = KrylovSystem(kkt.K, 0.5 * accuracy, most)
            yield from inner.follow(active_set(kkt, system, kkt.inward(start), math.inf))
            if inner.answer:
                return np.clip(x + inner.best[0], domain.lower, domain.upper), multipliers
        if not model.F.has_jacobian:
            return None
        linear = self._linear(J, x, Fx)
        inner = _Linearisation(linear, point, units, accuracy)
        method = FirstOrder(ADM(), Equilibration(linear, weights), point, None)
        yield from inner.follow(method.until(_MOST_FIRST_ORDER))
        return inner.answer
