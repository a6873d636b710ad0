"""The tries of Newton's methods within one solve. Each returns a verdict only to end the solve."""

from contextlib import suppress

from .._driver.monitor import Monitor
from .._driver.result import SOLVED
from .._driver.stage import Stages
from .._linalg.factorisation import MAX_COST
from .._methods.first_order import FirstOrder
from .._newton.josephy import Josephy
from .._newton.linearised import TooDear
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Point
from .certificates import CertificateSearch
from .costs import (
    evaluation_work,
    factorises_at_once,
    linearises_at_once,
    newton_budget,
    opening_budget,
    product_work,
)
from .workspace import Workspace

_CLOSE = 1e-3  # of the first residual


class NewtonAttempts:
    def __init__(self, monitor: Monitor, workspace: Workspace, search: CertificateSearch) -> None:
        self._monitor, self._workspace, self._search, self._start = (
            monitor,
            workspace,
            search,
            monitor.best,
        )
        self._first_error, self._is_repeat = monitor.error, workspace.newton_won
        self._failed_from: float | None = None  # the method's residual when a try last failed
        self._has_persisted = self._has_pivoted = self._krylov_failed = False
        self._has_tried_start = self._was_direct = False

    def at_once(self) -> Stages:
        monitor, workspace, model = self._monitor, self._workspace, self._monitor.model
        if not isinstance(model.F, AffineEvaluator):
            if linearises_at_once(model, self._start[0]) or workspace.newton_won:
                return (yield from self._nonlinear(MAX_COST, self._start, persistent=False))
        elif factorises_at_once(model):
            if not workspace.polish_pays:
                return (yield from self._affine(MAX_COST, None))
            if workspace.unscaled_newton.affordable(MAX_COST):
                yield from workspace.unscaled_newton.polish(monitor, self._start)
                workspace.polish_pays = not self._is_repeat
                return (yield from self._affine(MAX_COST, None))
        elif workspace.newton_won:
            start = self._start if workspace.polish_pays else None
            return (yield from self._affine(MAX_COST, start))
        elif budget := opening_budget(model):
            is_warm = self._start[1].any()
            return (yield from self._affine(budget, self._start if is_warm else None))
        return None

    def if_cheaper(self, method: FirstOrder, errors: list[float]) -> Stages:
        monitor, trend = self._monitor, method.trend
        is_affine = isinstance(monitor.model.F, AffineEvaluator)
        if monitor.not_monotone and not self._has_persisted:
            # First-order steps promise nothing here, and may have led away from a good start.
            self._has_persisted = True
            if is_affine:
                yield from self._pivot()
            elif verdict := (yield from self._nonlinear(MAX_COST, self._start, persistent=True)):
                return verdict
        budget = newton_budget(monitor, trend, errors)
        # A try from much the same point would fail in the same way.
        if not budget or (self._failed_from is not None and trend.lowest > 0.1 * self._failed_from):
            return None
        start = monitor.best if trend.trouble else method.point()
        if is_affine:
            # With rows, the method's point tells the active set only once it is fairly close.
            has_no_rows = monitor.model.domain.is_box and not monitor.model.m
            helps = has_no_rows or trend.lowest < _CLOSE * self._first_error or self._failed_from
            return (yield from self._affine(budget, start if helps else None, trend.lowest))
        # Where the method's point leads nowhere, the caller's start may be the better one.
        persistent = bool(trend.trouble)
        for point in (start, self._start)[: 1 + (persistent or not self._has_tried_start)]:
            if verdict := (yield from self._nonlinear(budget, point, persistent=persistent)):
                return verdict
            if not self._was_direct:
                break
        return None

    def _nonlinear(self, budget: float, start: Point, *, persistent: bool) -> Stages:
        monitor, workspace = self._monitor, self._workspace
        evaluations = budget / evaluation_work(monitor.model)
        products = (
            0.0 if self._krylov_failed and not persistent else budget / product_work(monitor.model)
        )
        newton = Josephy(
            monitor.model,
            workspace.differences,
            workspace.weigh,
            budget,
            evaluations,
            products,
            not_monotone=monitor.not_monotone,
        )
        with suppress(TooDear):
            for step in newton.run(start, persistent=persistent):
                workspace.newton_won = newton.was_direct
                yield step
        workspace.newton_won, self._krylov_failed = False, self._krylov_failed or products > 100
        self._was_direct = newton.was_direct
        self._has_tried_start |= newton.was_direct and start is self._start
        return SOLVED if monitor.allow_for_noise() else None

    def _pivot(self) -> Stages:
        monitor, newton = self._monitor, self._workspace.newton
        if not self._has_pivoted and newton.affordable(MAX_COST):
            self._has_pivoted = True
            yield from newton.polish(monitor, self._start)
            yield from newton.pivot(monitor, self._start)
        return None

    def _affine(self, budget: float, start: Point | None, residual: float = float("inf")) -> Stages:
        monitor, workspace = self._monitor, self._workspace
        if not workspace.newton.affordable(budget):
            return None
        # These stay as they are if the loop ends the solve within the steps that follow.
        workspace.newton_won = True
        if start:
            yield from workspace.newton.polish(monitor, start)
            workspace.polish_pays = not self._is_repeat
        if self._failed_from is None:
            yield from workspace.newton.cold_start(monitor)
        workspace.newton_won, self._failed_from = monitor.allow_for_noise(), residual
        if monitor.success or (verdict := self._search.everywhere()):
            return SOLVED if monitor.success else verdict
        # A monotone problem that has a solution would most likely be solved by now.
        if monitor.model.constant is None:  # a program is convex by its contract
            yield from self._pivot()
        return None
