"""One of the five methods as a stage, with acceleration and an adaptive balance if asked."""

import math

from fastvi_kernels.norms import squared_distance

from .._driver.result import Breakdown
from .._driver.stage import Budget, Ending, Outcome, Stage, Steps
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Point
from . import Settings
from .anderson import Anderson
from .base import FIRST_PATIENCE, Tuning
from .restarts import Restarts
from .rounded import rounded
from .scaling import Scaling
from .working_set import WorkingSet

_FIRST_EPOCH, _EPOCH_GROWTH = 10, 1.4  # epochs lengthen, so the metric changes ever more rarely
_SETTLED = 100  # iterations for which a repeated solve keeps its step and its balance
_WORTH_CHANGING = 1.4
_MOST_CHANGE = 30.0
_ROWS_DOMINATE = 3.0  # times the slope of F
_FIRST_CHOICE, _BETWEEN_CHOICES = 16, 100  # steps before a working set is chosen, and at most
_PATIENCE = 3000  # steps without a gain
_PLATEAU = 30_000  # steps for which a program may show no gain, while its prices climb


def switch(settings: Settings, value: bool | None) -> bool:
    return settings._untouched if value is None else value


class FirstOrder(Stage):
    """With ``averaged``, restarts take the place of Anderson's acceleration."""

    def __init__(
        self,
        settings: Settings,
        scaling: Scaling,
        start: Point,
        tuning: Tuning | None,
        *,
        averaged: bool = False,
    ) -> None:
        self.steps = 0  # with those of the methods that this one continues
        self.patience = _PLATEAU if averaged else _PATIENCE
        self.name, self._settings, self._scaling = settings.name, settings, scaling
        model, inner = scaling.model, scaling.inward(start)
        self.tuning = tuning or Tuning.of(model, inner[0])
        if tuning:  # the step is known to suit, and a trial of another would clear the memory
            tuning.patience = max(tuning.patience, _SETTLED)
        # A changing metric would void the bound on the distance that plain settings promise.
        self._adapts = settings._untouched and switch(settings, settings.scaling)
        self._is_averaged, self._part = averaged, WorkingSet(model)
        self._begin(inner)
        self._curves = not isinstance(model.F, AffineEvaluator) and bool(
            model.m or not self._method.backtracks
        )
        first_epoch = _SETTLED if tuning else _FIRST_EPOCH
        self._epoch_end = first_epoch if self._adapts and (model.m or self._curves) else math.inf
        self._next_choice = _FIRST_CHOICE if self._adapts and self._part.can_shrink else math.inf
        self._marker = inner

    def _begin(self, start: Point) -> None:
        """``start`` is scaled, and whole."""
        settings, model, part = self._settings, self._part.model, self._part.inward(start)
        self._anderson: Anderson | None = None
        self._restarts: Restarts | None = None
        self._method = method = settings._start(
            rounded(model) if self._adapts else model, part, self.tuning
        )
        if self._is_averaged:
            self._restarts = Restarts(method)
        elif switch(settings, settings.acceleration):
            self._anderson = Anderson(method, self.steps)
        self._anchor, self._has_begun = method.w.copy(), False

    def run(self, budget: Budget) -> Steps:
        end = self.steps + budget.steps
        if self._has_begun:
            self._marker = self._predictor()
        try:
            while self.steps < end:
                self._advance()
                self.steps += 1
                yield True
        except Breakdown as breakdown:
            return Outcome(Ending.diverged, breakdown.verdict)
        return Outcome(Ending.paused)

    def _advance(self) -> None:
        if self._has_begun and self.steps >= self._next_choice:
            self._choose_working_set()
        method = self._method
        if not self._has_begun:
            self._has_begun = True
            method.predict()
        elif self._restarts:
            self._step_and_restart(self._restarts)
        elif self.steps >= self._epoch_end and self._adapted():
            method.configure()
            method.predict()
        elif self._anderson:
            self._anderson.advance()
        else:
            method.correct(method.gamma * method.length)
            method.predict()
        self.step_norm = method.gap

    def _choose_working_set(self) -> None:
        steps, point = self.steps, self._part.outward(self._method.point())
        self._next_choice = steps + min(steps, _BETWEEN_CHOICES)
        working = self._part.better_choice(point, self.tuning.slope)
        if working is not None:
            self._anderson = None  # its memory is the most that a method holds
            self._part.choose(working, point[0])
            self._begin(point)

    def _step_and_restart(self, restarts: Restarts) -> None:
        method = self._method
        method.correct(method.gamma * method.length)
        method.predict()
        if restarts.ends_epoch():
            if self._rebalanced():
                method.configure()
                method.predict()
            restarts.begin()

    @property
    def would_gain_from_averaging(self) -> bool:
        """Where the rows set the step and not F, the iterates circle, which defeats Anderson."""
        model, tuning = self._scaling.model, self.tuning
        if not (
            self._adapts and self._anderson and isinstance(model.F, AffineEvaluator) and model.m
        ):
            return False
        if not model.domain.is_polyhedron:
            return False
        return tuning.balance * tuning.rows > _ROWS_DOMINATE * tuning.slope

    def _adapted(self) -> bool:
        """Ends an epoch, and says whether the tuning has changed."""
        self._epoch_end = _FIRST_EPOCH + _EPOCH_GROWTH * self.steps
        model, tuning, resloped = self._part.model, self.tuning, False
        if self._curves:
            slope = model.F.slope(self._method.point()[0], model.domain)
            if resloped := slope > 0.0 and not 0.25 * slope < tuning.slope < 4.0 * slope:
                tuning.slope = slope
        return self._rebalanced() or resloped

    def _rebalanced(self) -> bool:
        """Weigh ``x`` and the multipliers so that both travel equally far, as PDLP does."""
        method, tuning, n = self._method, self.tuning, self._method.model.n
        primal = squared_distance(method.new_x, 1.0, self._anchor[:n])
        dual = squared_distance(method.new_multipliers, 1.0, self._anchor[n:])
        self._anchor = method.predicted.copy()
        if not dual:
            return False
        travelled = math.sqrt(dual / primal) if primal else math.inf
        change = min(max(math.sqrt(travelled / tuning.balance), 1 / _MOST_CHANGE), _MOST_CHANGE)
        # Below this F limits the step of x, so slowing the multipliers would gain nothing.
        balance = max(change * tuning.balance, 0.5 * tuning.slope / tuning.rows)
        if 1 / _WORTH_CHANGING < balance / tuning.balance < _WORTH_CHANGING:
            return False
        if not 1e-30 < balance < 1e30:
            return False
        tuning.balance, tuning.step, tuning.patience = balance, None, FIRST_PATIENCE
        return True

    def _predictor(self) -> Point:
        x, multipliers = self._part.outward((self._method.new_x, self._method.new_multipliers))
        return x.copy(), multipliers.copy()

    def drift(self) -> Point:
        """Return how the predictor has moved in the last run, in scaled units."""
        x, multipliers = self._predictor()
        return x - self._marker[0], multipliers - self._marker[1]

    def point(self) -> Point:
        return self._scaling.outward(self._part.outward(self._method.point()))

    def iterates(self) -> tuple[Point, Point]:
        method = self._method
        points = (method.x, method.multipliers), (method.new_x, method.new_multipliers)
        wholes = map(self._part.outward, points)
        iterate, predictor = (self._scaling.outward(whole, clip=False) for whole in wholes)
        return iterate, predictor
