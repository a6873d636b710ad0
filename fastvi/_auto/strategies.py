"""What runs when: one named method, or the automatic schedule. Both count work, never time."""

import math

from .._driver import Monitor, Stages
from .._linear import ALWAYS_DENSE, MAX_COST, dense_cost
from .._maps import AffineMap
from .._matrices import Dense, Matrix
from .._methods import ADM, Settings
from .._methods.base import Scales
from .._model import Model, Point
from .._result import Status, Verdict
from .certificates import diagnose
from .first_order import FirstOrder, switch
from .newton import AffineNewton, NonlinearNewton
from .scaling import Frame, Scaled

_DEFAULT = ADM()
_FIRST_REVIEW = 50  # iterations; each later review comes after twice as many
_FACTORISATIONS = 15  # that a Newton attempt is expected to need
_NEARLY_DONE = 250  # iterations; with fewer to go, even pricing a factorisation would not pay
_BOLDNESS = 8.0  # the work risked on Newton, as a multiple of the work done
_SUSPICIOUS = 400  # iterations after which a lack of progress prompts a search for a certificate


class Named:
    """One of the five methods. It keeps the scaling and the steps from one solve to the next."""

    def __init__(self, settings: Settings) -> None:
        self.name, self._settings = settings.name, settings
        self._frame: Frame | None = None
        self._scales: Scales | None = None

    def forget_steps(self) -> None:
        self._scales = None

    def stages(self, monitor: Monitor) -> Stages:
        self._begin(monitor)
        return self._first_order(monitor, monitor.best)

    def _begin(self, monitor: Monitor) -> None:
        self._searched = False
        if self._frame is not None:
            self._frame.refresh(monitor.model)

    def _framed(self, monitor: Monitor) -> Frame:
        if self._frame is None:
            scaled = switch(self._settings, self._settings.scaling)
            self._frame = Scaled(monitor.model, monitor.best[0]) if scaled else Frame(monitor.model)
        return self._frame

    def _first_order(self, monitor: Monitor, start: Point) -> Stages:
        frame = self._framed(monitor)
        stage = FirstOrder(self._settings, frame, start, self._scales)
        self._scales, review, record = stage.scales, _FIRST_REVIEW, monitor.strict
        while True:
            yield from stage.until(review)
            progress, drift, verdict = record / stage.record, stage.drift(), None
            if stage.trouble or (stage.steps >= _SUSPICIOUS and progress < 1.2):
                verdict = diagnose(frame, drift, monitor.deadline)
            verdict = verdict or (yield from self._review(monitor, stage, progress))
            if verdict or stage.trouble:
                return verdict or self._search(monitor) or stage.trouble
            review, record = 2 * review, stage.record

    def _review(self, monitor: Monitor, stage: FirstOrder, progress: float) -> Stages:
        """A chance to take other steps, or to end the solve with a verdict."""
        yield from ()
        return None

    def _search(self, monitor: Monitor) -> Verdict | None:
        """The full search for a certificate, which is worth making once."""
        searched, self._searched = self._searched, True
        return None if searched else diagnose(self._framed(monitor), None, monitor.deadline)


class Auto(Named):
    """Scaled and accelerated ``adm``, which hands over to Newton when that is the cheaper way."""

    def __init__(self) -> None:
        super().__init__(_DEFAULT)
        self.name = "auto"
        self._direct: AffineNewton | None = None
        self._newton: AffineNewton | None = None
        self._needed_newton = False  # in the last solve

    def stages(self, monitor: Monitor) -> Stages:
        model, start, verdict = monitor.model, monitor.best, None
        self._begin(monitor)
        if _factorises_at_once(model):
            # Pivoted LU needs no scaling, and on a small problem scaling would be most of the work.
            self._direct = self._direct or AffineNewton(Frame(model))
            if self._direct.affordable(MAX_COST):
                yield from self._direct.finish(monitor, start)
                verdict = yield from self._affine_newton(monitor, MAX_COST, None)
        elif self._needed_newton:
            verdict = yield from self._affine_newton(monitor, 0.0, start)
        elif not isinstance(model.F, AffineMap) and _is_matrix_free(model.F.jacobian(start[0])):
            # Its products cost less than values of F, or the caller would not have given them.
            yield from NonlinearNewton(model, 0.0).finish(monitor, start)
            start = monitor.best
        return verdict or (yield from self._first_order(monitor, start))

    def _begin(self, monitor: Monitor) -> None:
        super()._begin(monitor)
        self._persisted, self._last_attempt = False, math.inf
        if self._direct:
            self._direct.frame.refresh(monitor.model)
        for newton in (self._direct, self._newton):
            if newton:
                newton.refresh()

    def _review(self, monitor: Monitor, stage: FirstOrder, progress: float) -> Stages:
        budget = _budget(monitor, stage, progress)
        # An attempt from much the same point would fail in the same way.
        if not budget or (self._persisted and stage.record > 0.1 * self._last_attempt):
            return None
        start = monitor.best if stage.trouble else stage.point()
        if not isinstance(monitor.model.F, AffineMap):
            return (yield from NonlinearNewton(monitor.model, budget).finish(monitor, start))
        self._last_attempt = stage.record
        return (yield from self._affine_newton(monitor, budget, start))

    def _affine_newton(self, monitor: Monitor, budget: float, start: Point | None) -> Stages:
        """Returns a verdict only if the solve should end."""
        self._newton = newton = self._newton or AffineNewton(self._framed(monitor))
        if not newton.affordable(budget):
            return None
        self._needed_newton = True
        if start:
            yield from newton.finish(monitor, start)
        if not self._persisted:
            self._persisted = True
            yield from newton.persist(monitor)
        self._needed_newton = monitor.success
        return Verdict(Status.solved) if monitor.success else self._search(monitor)


def _is_matrix_free(jacobian: Matrix | None) -> bool:
    return jacobian is not None and not jacobian.explicit


def _product_work(matrix: Matrix) -> float:
    return matrix.work / 4 if isinstance(matrix, Dense) else matrix.work


def _iteration_work(model: Model) -> float:
    """Of accelerated ``adm``, in the unit of ``Matrix.work``. The constant is the interpreter's."""
    F = _product_work(model.F.M) if isinstance(model.F, AffineMap) else 50.0 * model.n
    return 2.0 * F + 3.0 * _product_work(model.A) + 25.0 * (model.n + model.m) + 40_000.0


def _factorises_at_once(model: Model) -> bool:
    F, size = model.F, model.n + model.m
    if not (isinstance(F, AffineMap) and model.domain.is_polyhedron):
        return False
    return size <= ALWAYS_DENSE or dense_cost(size) <= 40.0 * _iteration_work(model)


def _budget(monitor: Monitor, stage: FirstOrder, progress: float) -> float:
    """What one factorisation may cost: its share of the work that first-order steps still need.

    That work is extrapolated from the ``progress`` since the last review, and capped by a multiple
    of the work done, so a failed attempt costs a bounded share of the solve.
    """
    iterations = _BOLDNESS * (max(stage.steps, 1000) if stage.trouble else stage.steps)
    if progress > 1.0 and not stage.trouble:
        rate = math.log(progress) / max(stage.steps / 2, _FIRST_REVIEW)
        iterations = min(iterations, math.log(stage.record / monitor.tol) / rate)
    if iterations < _NEARLY_DONE:
        return 0.0
    return iterations * _iteration_work(monitor.model) / _FACTORISATIONS
