"""What a callback sees."""

from collections.abc import Callable

from fastvi_kernels.scalars import Vector

from .._inputs.caching import cached_property
from .._problem.model import Model, Point
from .._problem.residual import Residual
from .stage import Stage


class Iterate:
    """The state of a solve. Values are computed when first read, so read them during the call.

    The callback stops the solve by returning ``True`` or raising ``StopIteration``.
    """

    def __init__(self, nit: int, stage: Stage, model: Model) -> None:
        self.nit, self.method, self._stage, self._model = nit, stage.name, stage, model

    @cached_property
    def _points(self) -> tuple[Point, Point]:
        iterate, predictor = map(self._model.outward, self._stage.iterates())
        return iterate, predictor

    @property
    def x(self) -> Vector:
        """The iterate, which some methods let leave the domain."""
        return self._points[0][0]

    @property
    def multipliers(self) -> Vector:
        return self._points[0][1]

    @property
    def x_step(self) -> Vector:
        """The iterate less its predictor. Zero in a Newton stage."""
        return self.x - self._points[1][0]

    @property
    def multiplier_step(self) -> Vector:
        return self.multipliers - self._points[1][1]

    @cached_property
    def residual(self) -> float:
        """Of the point that the solve would offer now."""
        tally = self._model.F.tally
        evaluations = tally.evaluations  # watching changes nothing, not even the count
        residual = Residual(self._model)(*self._stage.point())
        tally.evaluations = evaluations
        return residual


Callback = Callable[[Iterate], object]
