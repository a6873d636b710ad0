"""What Newton's methods for a nonlinear F share: its Jacobians, and the points of a search."""

import math
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np
from fastvi_kernels.newton.merit import along
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._driver.stage import Budget, Stage
from .._linalg.assembly import add
from .._linalg.matrices import Matrix
from .._problem.equilibration import Weights
from .._problem.model import Model, Point, Units
from .differences import Differences, products
from .kinks import Kinks
from .merit import Merit, Trial
from .poles import Poles

LENGTHS = tuple(0.5**k for k in range(9))  # of a step, tried in turn
SUFFICIENT_DECREASE = 0.01  # Armijo's share of the predicted gain
GAIN = 0.9  # of the best merit
AT_ROUNDING = 1e-11  # a merit below which being stuck is no reason to leave

_LEAST_SIZE = 0.01  # of a variable's recent size: what it counts as when differenced near zero
_COARSE = 1e-8  # a precision of F whose rounding would swamp so short a difference
_OFF_THE_BOUND = 1e-6  # of a variable's size
_SEARCH_FOR_GROUPS = 5  # Jacobians' worth of values that may go into finding a pattern
_FEWEST_PRODUCTS = 20  # of GMRES, in one step


class Derivatives(NamedTuple):
    """What a solve lends to each of its Newton stages."""

    differences: Differences
    weigh: Callable[[Vector], Weights]
    evaluation_work: float  # of one value of F, in the units of a budget


class Linearising(Stage):
    """A subclass sets ``_budget`` when it begins to run."""

    name = "newton"
    is_due = True
    _budget: Budget

    def __init__(self, model: Model, start: Point, derivatives: Derivatives) -> None:
        self._model = model
        self._point = start
        self._differences, self._weigh, self._evaluation_work = derivatives
        self._kinks = Kinks(model)
        self._is_at_kink = False  # whether the last Jacobian is a mean across one
        self._merit = Merit(model, start[0])
        self._poles = Poles(model.domain)
        self._weights: Weights | None = None  # taken only where the Jacobian is matrix-free

    def point(self) -> Point:
        return self._point[0].copy(), self._point[1].copy()

    def _trial(self, point: Point, target: Point, length: float) -> Trial:
        """Go this share of the way to the target, but stay in the domain and off its poles."""
        domain = self._model.domain
        x, multipliers = np.empty(len(point[0])), np.empty(len(point[1]))
        along(x, point[0], target[0], length, domain.lower, domain.upper)
        along(multipliers, point[1], target[1], length, -math.inf, math.inf)
        trial = self._merit.trial((self._poles.avoided(point[0], x), multipliers))
        if self._poles.learn(point[0], trial.point[0], trial.Fx):
            return self._trial(point, target, length)
        return trial

    def _linearise(self, here: Trial) -> Generator[bool, Any, Matrix | None]:
        """Return the Jacobian, with the merit rescaled to it, or None if there is none to have."""
        model, merit, x = self._model, self._merit, here.point[0]
        merit.sizes = self._poles.sizes(x, merit.sizes)
        J = model.F.jacobian(x)
        if J is None:
            least = 1.0 if model.F.precision > _COARSE else _LEAST_SIZE
            sizes = self._poles.sizes(x, np.maximum(np.abs(x), least * merit.sizes))
        if J is None and model.F.has_jacobian:  # a root is infinitely steep at its bound
            J = model.F.jacobian(model.domain.inside(x, _OFF_THE_BOUND * sizes, boxes=True))
        if J is None:
            allowed = self._budget.work / self._evaluation_work
            needed = yield from self._differences.evaluations(
                model, x, sizes, _SEARCH_FOR_GROUPS * allowed
            )
            if needed > allowed:
                return self._differenced_products(here)
            J = yield from self._differenced(here, sizes)

        if J is not None and J.explicit:
            merit.rescale(J, here)
        elif J is not None:
            self._equilibrated(here)
        return J

    def _differenced(self, here: Trial, sizes: Vector) -> Generator[bool, Any, Matrix | None]:
        """Return the Jacobian by differences. Beside a kink it is the mean of both sides'."""
        model, x = self._model, here.point[0]
        sides = self._kinks.sides(x, here.Fx)
        self._is_at_kink = sides is not None
        if sides is None:
            return (yield from self._differences.jacobian(model, x, sizes, here.Fx))
        sizes = model.domain.level(sizes.copy())  # a cone's entries share a unit
        ahead = yield from self._differences.jacobian(model, sides[0], sizes)
        # Mirrored steps cancel the error from curvature, which is large beside the kink of a norm.
        behind = yield from self._differences.jacobian(model, sides[1], -sizes)
        if ahead is None or behind is None:
            return ahead or behind
        return add(ahead, behind).scaled(np.full(model.n, 0.5), np.ones(model.n))

    def _differenced_products(self, here: Trial) -> Matrix | None:
        model, x = self._model, here.point[0]
        if model.m or not model.domain.is_box or self._budget.products < _FEWEST_PRODUCTS:
            return None
        d = self._equilibrated(here).d
        return products(model, x, d * (largest(x / d) or 1.0))

    def _equilibrated(self, here: Trial) -> Weights:
        """A matrix-free Jacobian cannot rescale the merit at each step, so weights do it once."""
        if self._weights is None:
            self._weights = self._weigh(here.point[0])
            d, e, c, _ = self._weights
            self._merit.units = Units(d, 1.0 / (c * d), 1.0 / e, e / c)
            self._first_merit = self._merit(here)
        return self._weights
