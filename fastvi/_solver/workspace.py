"""What a ``Solver`` keeps from one solve to the next."""

from functools import cached_property

from fastvi_kernels.scalars import Vector

from .._methods import Settings
from .._methods.base import Tuning
from .._methods.first_order import FirstOrder, switch
from .._methods.scaling import Equilibration, Scaling
from .._newton.affine import AffineNewton
from .._problem.model import Model, Point


class Workspace:
    """Each part is built when a solve first needs it."""

    def __init__(self, settings: Settings, *, uses_newton: bool) -> None:
        self.settings, self.uses_newton = settings, uses_newton
        self.name = "auto" if uses_newton else settings.name
        self.tuning: Tuning | None = None
        self.newton_won = False  # in the last solve

    def refresh(self, model: Model, x: Vector) -> None:
        """Begin a solve, on a model with the same matrices and new vectors."""
        self._model, self._x, built = model, x, vars(self)
        if "scaling" in built:
            self.scaling.refresh(model)
        if "newton" in built:
            self.newton.refresh()
        if "unscaled_newton" in built:
            self.unscaled_newton.scaling.refresh(model)
            self.unscaled_newton.refresh()

    @cached_property
    def scaling(self) -> Scaling:
        scaled = switch(self.settings, self.settings.scaling)
        return Equilibration(self._model, self._x) if scaled else Scaling(self._model)

    @cached_property
    def newton(self) -> AffineNewton:
        return AffineNewton(self.scaling)

    @cached_property
    def unscaled_newton(self) -> AffineNewton:
        """Pivoted LU needs no scaling, which would be most of the work on a small problem."""
        return AffineNewton(Scaling(self._model))

    def first_order(self, start: Point) -> FirstOrder:
        stage = FirstOrder(self.settings, self.scaling, start, self.tuning)
        self.tuning = stage.tuning
        return stage
