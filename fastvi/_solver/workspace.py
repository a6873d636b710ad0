"""What a ``Solver`` keeps from one solve to the next."""

from fastvi_kernels.scalars import Vector

from .._inputs.caching import cached_property
from .._linalg.analysis import Analysis
from .._methods import Settings
from .._methods.base import Tuning
from .._methods.first_order import FirstOrder, switch
from .._methods.scaling import Equilibration, Scaling
from .._newton.affine import AffineNewton
from .._newton.differences import Differences
from .._problem.equilibration import Weights, equilibrate, with_moderate_forces
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point

_STALE = 10.0  # the spread between old weights and new at which a method begins again
_SLOW = 700  # iterations, after which a program counts as hard


class Workspace:
    """Each part is built when a solve first needs it."""

    def __init__(self, settings: Settings, *, uses_newton: bool) -> None:
        self.settings, self.uses_newton = settings, uses_newton
        self.name = "auto" if uses_newton else settings.name
        self.tuning: Tuning | None = None
        self.newton_won = False  # in the last solve
        self.polish_pays = True  # until active-set steps have failed from a last solution
        self._is_averaged = False
        self._analysis: Analysis | None = None  # of earlier matrices
        self.differences = Differences()
        self._weighed: tuple[Vector, Weights] | None = None

    def following(self, earlier: "Workspace") -> "Workspace":
        """Take what outlasts new matrices. The scaling does not."""
        newtons = earlier._newtons()
        self._analysis = next(filter(None, (n.analysis for n in newtons)), earlier._analysis)
        self.newton_won = earlier.newton_won
        return self

    def _newtons(self) -> list[AffineNewton]:
        return [vars(self)[name] for name in ("newton", "unscaled_newton") if name in vars(self)]

    def refresh(self, model: Model, x: Vector) -> None:
        """Begin a solve, on a model with the same matrices and new vectors."""
        self._model, self._x, built = model, x, vars(self)
        newtons = self._newtons()
        scalings = {newton.scaling for newton in newtons}
        for scaling in scalings | {self.scaling} if "scaling" in built else scalings:
            scaling.refresh(model)
        for newton in newtons:
            newton.refresh()

    def weigh(self, x: Vector) -> Weights:
        """Those of an affine F are the same at any point."""
        is_affine = isinstance(self._model.F, AffineEvaluator)
        if self._weighed is None or not (is_affine or self._weighed[0] is x):
            self._weighed = x, equilibrate(self._model, x)
        return self._weighed[1]

    @cached_property
    def scaling(self) -> Scaling:
        scaled = switch(self.settings, self.settings.scaling)
        return Equilibration(self._model, self.weigh(self._x)) if scaled else Scaling(self._model)

    @cached_property
    def newton(self) -> AffineNewton:
        """The geometric units of an averaged method do not suit its regularisation."""
        model, plain = self._model, self.weigh(self._x)
        weights = with_moderate_forces(model, plain) if model.m else plain
        is_shared = weights is plain and not self._is_averaged
        scaling = self.scaling if is_shared else Equilibration(model, weights)
        return AffineNewton(scaling, self._analysis)

    @cached_property
    def unscaled_newton(self) -> AffineNewton:
        """Pivoted LU needs no scaling, which would be most of the work on a small problem."""
        return AffineNewton(Scaling(self._model), self._analysis)

    def first_order(self, start: Point) -> FirstOrder:
        stage = FirstOrder(
            self.settings, self.scaling, start, self.tuning, averaged=self._is_averaged
        )
        self.tuning = stage.tuning
        return stage

    def restarted(self, method: FirstOrder, ahead: Point | None) -> FirstOrder:
        """The method as it is, or begun again: from a point that is ``ahead`` of it, with new
        weights where a curved F has left the old ones behind, or averaged on a hard program."""
        scaling, model, point = self.scaling, self._model, ahead
        is_curved = not isinstance(model.F, AffineEvaluator)
        if is_curved and isinstance(scaling, Equilibration) and self.settings._untouched:
            weights = self.weigh((here := ahead or method.point())[0])
            change = weights.d / scaling.d
            if change.max() > _STALE * change.min():
                self.scaling, self.tuning, point = Equilibration(model, weights), None, here
        if method.trend.steps >= _SLOW and method.would_gain_from_averaging:
            point, self._is_averaged = ahead or method.point(), True
            weights = equilibrate(model, point[0], geometric=model.A.explicit)
            self.scaling, self.tuning = Equilibration(model, weights), None
        if point is None:
            return method
        fresh = self.first_order(point)
        fresh.trend = method.trend
        return fresh
