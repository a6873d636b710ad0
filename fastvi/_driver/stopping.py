"""The stopping test: whether a point counts as solved."""

from fastvi_kernels import vectors
from fastvi_kernels.scalars import Vector

from .._problem.evaluators import AffineEvaluator
from .._problem.model import SMALL, Model, Residual, Units


class StoppingTest:
    """``measure`` gives the residual and its strict form, which must be within ``tol``."""

    def __init__(self, model: Model, units: Units, tol: float) -> None:
        self._model, self.tol, self.measure = model, tol, Residual(model, units)

    def shrink_units(self, x: Vector, earlier_x: Vector, earlier_Fx: Vector) -> bool:
        """A curved F can be steep at the start and yet tiny at ``x``, the last point measured."""
        if isinstance(self._model.F, AffineEvaluator):
            return False
        threshold = SMALL * self.measure.units.F
        change = vectors.squared_distance(self.measure.Fx, 1.0, earlier_Fx)
        if change > threshold**2 * vectors.squared_distance(x, 1.0, earlier_x):
            return False
        units = Units.of(self._model, x)
        if threshold <= units.F:
            return False
        self.measure.units = units
        return True
