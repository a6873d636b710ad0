"""What runs when: one named method, or the automatic schedule. Both count work, never time."""

import math

from .._driver import Monitor, Stages
from .._linear import ALWAYS_DENSE, MAX_COST, dense_cost
from .._maps import AffineMap
from .._matrices import Dense, Matrix
from .._methods import ADM, Settings
from .._methods.base import Scales
from .._model import Model, Point
from .._result import Breakdown, Status, Verdict
from .certificates import diagnose
from .first_order import FirstOrder, switch
from .newton import AffineNewton, NonlinearNewton
from .scaling import Frame, Scaled

_FIRST_REVIEW = 50  # iterations; each later review comes after twice as many
_FACTORISATIONS = 15  # that a Newton attempt is expected to need
_NEARLY_DONE = 250  # iterations; with fewer to go, even pricing a factorisation would not pay


class Named:
    """One of the five methods. It keeps the scaling and the steps from one solve to the next."""

    def __init__(self, settings: Settings) -> None:
        self.name, self._settings = settings.name, settings
        self._frame: Frame | None = None
        self._scales: Scales | None = None

    def forget_steps(self) -> None:
        self._scales = None

    def stages(self, monitor: Monitor) -> Stages:
        self._refresh(monitor)
        stage = self._first_order(monitor, monitor.best)
        trouble = yield from _iterate(stage, math.inf)
        return diagnose(self._framed(monitor), monitor.deadline) or trouble

    def _refresh(self, monitor: Monitor) -> None:
        if self._frame is not None:
            self._frame.refresh(monitor.model)

    def _framed(self, monitor: Monitor) -> Frame:
        if self._frame is None:
            scaled = switch(self._settings, self._settings.scaling)
            self._frame = Scaled(monitor.model, monitor.best[0]) if scaled else Frame(monitor.model)
        return self._frame

    def _first_order(self, monitor: Monitor, start: Point) -> FirstOrder:
        stage = FirstOrder(self._settings, self._framed(monitor), start, self._scales)
        self._scales = stage.scales
        return stage


def _iterate(stage: FirstOrder, until: float) -> Stages:
    """Step until the stage has taken ``until`` steps in all. Returns any trouble that ended it."""
    try:
        while stage.steps < until and not stage.trouble:
            stage.advance()
            yield stage
    except Breakdown as breakdown:
        stage.trouble = breakdown.verdict
    return stage.trouble


class Auto(Named):
    """Scaled and accelerated ``adm``, which hands over to Newton when that is the cheaper way."""

    def __init__(self) -> None:
        super().__init__(ADM())
        self._direct: AffineNewton | None = None
        self._newton: AffineNewton | None = None
        self._newton_finished = False  # the last solve

    def stages(self, monitor: Monitor) -> Stages:
        model, start = monitor.model, monitor.best
        self._refresh(monitor)
        self._persisted = self._diagnosed = False
        if _factorises_at_once(model):
            # Pivoted LU needs no scaling, and on a small problem scaling would be most of the work.
            self._direct = self._direct or AffineNewton(Frame(model))
            self._direct.affordable(MAX_COST, start)
            yield from self._direct.finish(monitor, start)
            if verdict := (yield from self._newton_attempt(monitor, MAX_COST, None)):
                return verdict
        elif self._newton_finished and self._newton:
            yield from self._newton.finish(monitor, start)
        self._newton_finished = False
        stage, review, tried = self._first_order(monitor, start), _FIRST_REVIEW, math.inf
        while True:
            record = stage.record if stage.steps else monitor.strict
            trouble = yield from _iterate(stage, review)
            budget = MAX_COST if trouble else _budget(stage, record, monitor)
            if budget and (stage.record < 0.1 * tried or trouble or not self._persisted):
                point = monitor.best if trouble else stage.point()
                if verdict := (yield from self._newton_attempt(monitor, budget, point)):
                    return verdict
                tried = stage.record if self._persisted else tried
            if trouble:
                return self._diagnosis(monitor) or trouble
            review *= 2

    def _refresh(self, monitor: Monitor) -> None:
        super()._refresh(monitor)
        if self._direct:
            self._direct.frame.refresh(monitor.model)
        for newton in (self._direct, self._newton):
            if newton:
                newton.refresh()

    def _newton_attempt(self, monitor: Monitor, budget: float, start: Point | None) -> Stages:
        """Returns a verdict only if the solve should end."""
        if not isinstance(monitor.model.F, AffineMap):
            nonlinear = NonlinearNewton(monitor.model)
            if start and nonlinear.affordable(budget, start):
                yield from nonlinear.finish(monitor, start)
            return None
        self._newton = newton = self._newton or AffineNewton(self._framed(monitor))
        if not newton.affordable(budget, monitor.best):
            return None
        self._newton_finished = True
        if start:
            yield from newton.finish(monitor, start)
        if not self._persisted:
            self._persisted = True
            yield from newton.persist(monitor)
        self._newton_finished = monitor.success
        return Verdict(Status.solved) if monitor.success else self._diagnosis(monitor)

    def _diagnosis(self, monitor: Monitor) -> Verdict | None:
        if self._diagnosed:
            return None
        self._diagnosed = True
        return diagnose(self._framed(monitor), monitor.deadline)


def _product_work(matrix: Matrix) -> float:
    return matrix.work / 4 if isinstance(matrix, Dense) else matrix.work


def _iteration_work(model: Model) -> float:
    """Of accelerated ``adm``, in the unit of ``Matrix.work``. The constant is the interpreter's."""
    F = _product_work(model.F.M) if isinstance(model.F, AffineMap) else 50.0 * model.n
    return 2.0 * F + 3.0 * _product_work(model.A) + 25.0 * (model.n + model.m) + 40_000.0


def _factorises_at_once(model: Model) -> bool:
    F, size = model.F, model.n + model.m
    if not (isinstance(F, AffineMap) and F.M.explicit and model.A.explicit):
        return False
    if not model.domain.is_polyhedron:
        return False
    return size <= ALWAYS_DENSE or dense_cost(size) <= 40.0 * _iteration_work(model)


def _budget(stage: FirstOrder, earlier_record: float, monitor: Monitor) -> float:
    """What one factorisation may cost: its share of the work that first-order steps still need.

    That work is extrapolated from the last half of the steps, and capped by a multiple of the work
    done, so a failed attempt costs a bounded share of the solve.
    """
    rate = math.log(max(earlier_record / stage.record, 1.0)) / max(stage.steps / 2, _FIRST_REVIEW)
    remaining = math.log(stage.record / monitor.tol) / rate if rate else math.inf
    if remaining < _NEARLY_DONE:
        return 0.0
    return min(remaining, 8.0 * stage.steps) * _iteration_work(monitor.model) / _FACTORISATIONS
