"""The tries of Newton's methods within one solve. Each returns a verdict only to end the solve."""

from .._driver.loop import Loop
from .._driver.result import SOLVED
from .._driver.stage import Stages
from .._linalg.factorisation import MAX_COST
from .._methods.first_order import FirstOrder
from .._newton.josephy import Josephy
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Point
from .certificates import CertificateSearch
from .costs import factorises_at_once, newton_budget
from .workspace import Workspace


class NewtonAttempts:
    """``start`` is where first-order steps should begin."""

    def __init__(self, loop: Loop, workspace: Workspace, search: CertificateSearch) -> None:
        self._loop, self._workspace, self._search, self.start = loop, workspace, search, loop.best
        self._failed_from: float | None = None  # the method's residual when a try last failed

    def at_once(self) -> Stages:
        loop, workspace, model = self._loop, self._workspace, self._loop.model
        if factorises_at_once(model):
            if workspace.unscaled_newton.affordable(MAX_COST):
                yield from workspace.unscaled_newton.polish(loop, self.start)
                return (yield from self._affine(MAX_COST, None))
        elif workspace.newton_won:
            return (yield from self._affine(0.0, self.start))
        elif not isinstance(model.F, AffineEvaluator):
            jacobian = model.F.jacobian(self.start[0])
            if jacobian is not None and not jacobian.explicit:
                # Its products cost less than values of F, or the caller would not have given them.
                yield from Josephy(model, 0.0).run(loop, self.start)
                self.start = loop.best
        return None

    def if_cheaper(self, method: FirstOrder, progress: float) -> Stages:
        loop, trend = self._loop, method.trend
        budget = newton_budget(loop, trend, progress)
        # A try from much the same point would fail in the same way.
        if not budget or (self._failed_from is not None and trend.lowest > 0.1 * self._failed_from):
            return None
        start = loop.best if trend.trouble else method.point()
        if isinstance(loop.model.F, AffineEvaluator):
            return (yield from self._affine(budget, start, trend.lowest))
        return (yield from Josephy(loop.model, budget).run(loop, start))

    def _affine(self, budget: float, start: Point | None, residual: float = float("inf")) -> Stages:
        loop, workspace = self._loop, self._workspace
        if not workspace.newton.affordable(budget):
            return None
        workspace.newton_won = True  # stays so if the loop ends the solve within these steps
        if start:
            yield from workspace.newton.polish(loop, start)
        if self._failed_from is None:
            yield from workspace.newton.cold_start(loop)
        workspace.newton_won, self._failed_from = loop.concede(), residual
        return SOLVED if loop.success else self._search.everywhere()
