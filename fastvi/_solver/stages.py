"""Turns each choice of the plan into a stage at work."""

from .._driver.loop import Clock
from .._driver.monitor import Monitor
from .._driver.situation import Choice, Variant
from .._driver.stage import Outcome, Stage
from .._methods.first_order import FirstOrder
from .._methods.momentum import MomentumSettings
from .._newton.josephy import Josephy
from .._newton.linearising import Derivatives
from .._newton.semismooth import Semismooth
from .._newton.working_sets import WorkingSetStage
from .._problem.model import Point
from .certificates import search
from .facts import evaluation_work
from .small import SmallActiveSet, is_small
from .workspace import Workspace

_FAST = 10.0  # a fall of the error from one review to the next, which shows the weights to serve
_MOMENTUM = MomentumSettings()


class SolveStages:
    """Those of one solve. A stage gets what it needs when it begins, and calls nothing back."""

    def __init__(self, workspace: Workspace, monitor: Monitor, clock: Clock) -> None:
        self._workspace = workspace
        self._monitor = monitor
        self._clock = clock
        self._method: FirstOrder | None = None
        self._error_at_review = monitor.error

    def begin(self, choice: Choice, start: Point | None) -> Stage | Outcome:
        workspace, monitor, model = self._workspace, self._monitor, self._monitor.model
        if choice.stage == "first_order":
            return self._first_order(choice, start)
        if choice.stage == "certificate":
            drift = self._method.drift() if self._method and choice.variant else None
            return search(workspace.scaling, drift, self._clock.deadline)
        assert start
        if choice.stage in ("newton", "semismooth"):
            derivatives = Derivatives(
                workspace.differences, workspace.weigh, evaluation_work(model)
            )
            if choice.stage == "semismooth":
                return Semismooth(model, start, derivatives)
            not_monotone = monitor.not_monotone
            return Josephy(model, start, derivatives, choice.variant, not_monotone=not_monotone)
        if choice.stage == "working_sets":
            return WorkingSetStage(model, start)
        if Variant.unscaled not in choice.variant:
            return workspace.affine.begin(choice, start, monitor.tol)
        if is_small(model):
            return SmallActiveSet(model, start, monitor.tol, monitor.relative_tol)
        return workspace.unscaled.begin(choice, start, monitor.tol)

    def _first_order(self, choice: Choice, start: Point | None) -> FirstOrder:
        error = self._monitor.error
        is_fast = not start and _FAST * error < self._error_at_review
        self._error_at_review = error
        workspace, method = self._workspace, self._method
        if not method:
            assert start
            method = workspace.first_order(workspace.settings, start)
        elif choice.variant is Variant.symmetric and method.settings is not _MOMENTUM:
            method = workspace.first_order(_MOMENTUM, start or method.point(), method.steps)
        else:
            method = workspace.continued(method, start, is_fast=is_fast)
        self._method = method
        return method
