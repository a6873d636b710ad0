"""One of the five methods as a stage, with acceleration and an adaptive primal weight if asked."""

import math
import sys

from fastvi_kernels.compiler.layouts import needs_python

from .._driver.stage import Budget, Ending, Outcome, Stage, Steps, steps_within
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point
from . import Settings
from .anderson import LONG_RUN, Anderson
from .iteration import FIRST_EPOCH, Iteration
from .restarts import Restarts
from .rounded import rounded
from .scaling import Scaling
from .shrinking import Shrinking
from .tuning import Tuning

_SETTLED = 100  # iterations for which a repeated solve keeps its step and its primal weight
_ROWS_DOMINATE = 3.0  # times the Lipschitz constant
_STALE_LIPSCHITZ = 4.0  # the factor by which an estimate may be off
_FIRST_CHOICE, _BETWEEN_CHOICES = 16, 100  # steps before a working set is chosen, and at most
_PATIENCE = 3000  # steps without a gain
_PLATEAU = 30_000  # steps for which a program may show no gain, while its prices climb
_PRODUCTS, _PASSES = 3, 25  # about those of a step, over the matrices and over the vectors
_CHEAP_STEP = 1e5  # in work; below it, a measurement costs more than a compiled step
_CHEAP_INTERVAL = 12  # steps between measurements then: half of those before the first review
_INNER_STEPS = 50  # about those of a subproblem that has the paper's parameters
_NEVER = sys.maxsize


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
        steps: int = 0,
    ) -> None:
        self.name = settings.name
        self.patience = _PLATEAU if averaged else _PATIENCE
        self.settings = settings
        self._scaling = scaling
        model, inner = scaling.model, scaling.inward(start)
        self.tuning = tuning or Tuning.of(model, inner[0])
        if tuning:  # the step is known to suit, and a trial of another would clear the memory
            tuning.patience = max(tuning.patience, _SETTLED)
        self._kind: type[Iteration] = Iteration
        if averaged:
            self._kind = Restarts
        elif switch(settings, settings.acceleration):
            self._kind = Anderson
        # A changing metric would void the bound on the distance that plain settings guarantee.
        self._adapts = settings._untouched and switch(settings, settings.scaling)
        self._step_work = _step_work(model, settings)
        if self._step_work < _CHEAP_STEP:
            self.shortest_interval = _CHEAP_INTERVAL
        self._part = Shrinking(model)
        self._next_choice = _FIRST_CHOICE if self._adapts and self._part.can_shrink else _NEVER
        self._marker = inner

        self._iteration = iteration = self._begin(inner, steps, math.inf)
        is_curved = not isinstance(model.F, AffineEvaluator)
        self._tracks_lipschitz = is_curved and bool(model.m or not iteration.method.backtracks)
        if self._adapts and (model.m or self._tracks_lipschitz):
            iteration.epoch_end = _SETTLED if tuning else FIRST_EPOCH

    @property
    def steps(self) -> int:
        """Those taken so far, with those of the methods that this one continues."""
        return self._iteration.steps

    def _begin(self, start: Point, steps: int, epoch_end: float) -> Iteration:
        """``start`` is scaled, and whole."""
        model = rounded(self._part.model) if self._adapts else self._part.model
        method = self.settings._start(model, self._part.inward(start), self.tuning)
        work = _NEVER
        if isinstance(model.F, AffineEvaluator) and self._step_work < math.inf:
            work = max(model.F.M.work, model.A.work, len(method.w))
        return self._kind(method, steps, epoch_end, work)

    def run(self, budget: Budget) -> Steps:
        end = self.steps + budget.steps
        if self._iteration.has_begun:
            self._marker = self._predictor()
        stride = yield 0
        while self._iteration.steps < end:
            pause = min(self._reorganise(), end)
            iteration = self._iteration
            most = min(steps_within(stride, self._step_work), int(pause) - iteration.steps)
            taken = iteration.take_steps(most, stride.step_norm)
            self.step_norm = iteration.step_norm
            if taken:
                stride = yield taken
            if iteration.has_failed:
                return Outcome(Ending.diverged, iteration.method.verdict())
        return Outcome(Ending.paused)

    def _reorganise(self) -> int:
        """Do what is due and needs new arrays or a callable. Return the step at which more is."""
        if self._iteration.has_begun:
            if self.steps >= self._next_choice:
                self._choose_working_set()
            elif self._tracks_lipschitz and self.steps >= self._iteration.epoch_end:
                self._update_lipschitz()
        iteration, pause = self._iteration, self._next_choice
        if isinstance(iteration, Anderson) and not iteration.is_long:
            if iteration.steps < LONG_RUN:
                pause = min(pause, LONG_RUN)
            else:
                iteration.lengthen()
        return max(pause, iteration.steps + 1)  # what is overdue waits for a first prediction

    def _choose_working_set(self) -> None:
        steps, epoch_end = self.steps, self._iteration.epoch_end
        point = self._part.outward(self._iteration.method.point())
        self._next_choice = steps + min(steps, _BETWEEN_CHOICES)
        working = self._part.better_choice(point, self.tuning.lipschitz)
        if working is not None:
            del self._iteration  # Anderson's memory is the most that a method holds
            self._part.choose(working, point[0])
            self._iteration = self._begin(point, steps, epoch_end)

    def _update_lipschitz(self) -> None:
        model, tuning = self._part.model, self.tuning
        found = model.F.lipschitz_estimate(self._iteration.method.point()[0], model.domain)
        is_near = found / _STALE_LIPSCHITZ < tuning.lipschitz < _STALE_LIPSCHITZ * found
        if found > 0.0 and not is_near:
            tuning.lipschitz = found
            self._iteration.is_retuned = True

    @property
    def would_gain_from_averaging(self) -> bool:
        """Where the rows set the step and not F, the iterates circle, which defeats Anderson."""
        model, tuning = self._scaling.model, self.tuning
        is_accelerated = self._adapts and self._kind is Anderson
        if not (is_accelerated and isinstance(model.F, AffineEvaluator) and model.m):
            return False
        coupling = tuning.primal_weight * tuning.row_norm
        return model.domain.is_polyhedron and coupling > _ROWS_DOMINATE * tuning.lipschitz

    def _predictor(self) -> Point:
        method = self._iteration.method
        x, multipliers = self._part.outward((method.new_x, method.new_multipliers))
        return x.copy(), multipliers.copy()

    def drift(self) -> Point:
        """Return how the predictor has moved in the last run, in scaled units."""
        x, multipliers = self._predictor()
        return x - self._marker[0], multipliers - self._marker[1]

    def point(self) -> Point:
        return self._scaling.outward(self._part.outward(self._iteration.method.point()))

    def iterates(self) -> tuple[Point, Point]:
        method = self._iteration.method
        points = (method.x, method.multipliers), (method.new_x, method.new_multipliers)
        wholes = map(self._part.outward, points)
        iterate, predictor = (self._scaling.outward(whole, clip=False) for whole in wholes)
        return iterate, predictor


def _step_work(model: Model, settings: Settings) -> float:
    """Estimate it. Where the caller's code or LAPACK takes part, there is no telling."""
    F = model.F
    is_explicit = isinstance(F, AffineEvaluator) and not F.M.is_matrix_free and model.A.explicit
    if not is_explicit or needs_python(model.domain):
        return math.inf
    assert isinstance(F, AffineEvaluator)
    work = _PRODUCTS * (F.M.work + model.A.work) + _PASSES * (model.n + model.m)
    return work if settings._untouched else work * _INNER_STEPS
