"""Josephy's method, Newton for a nonlinear F, made global by the ideas published for PATH.

Each step solves the linearised problem and searches along the way to it. The search may climb for
a while, under a watchdog (Dirkse and Ferris, 1995). Where it sticks, proximal perturbation walks
over the hill (Billups and Ferris, 1997). Both ends of a step are in the domain, so F is never
called outside it.
"""

import math
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._driver.stage import Budget, Ending, Outcome, Stage, Steps
from .._linalg.assembly import add
from .._linalg.matrices import Diagonal, Matrix
from .._problem.equilibration import Weights
from .._problem.model import Model, Point, Units
from .affine import TOO_EXPENSIVE
from .differences import Differences, products
from .kinks import Kinks
from .linearised import LinearisedSolver, TooExpensive
from .merit import Merit, Trial
from .poles import Poles

# The descent
_MOST_STEPS = 200
_MEMORY = 10  # points whose worst merit a step must beat
_PATIENCE = 10  # steps without a gain, after which the watchdog acts
_SHORT_PATIENCE = 2  # the same for inexact steps, and at rounding
_GAIN = 0.9  # of the best merit
_DAMPINGS = (0.0, 1e-4, 1e-2, 0.3, 3.0, 100.0)  # proximal weights, over the merit, tried in turn
_LENGTHS = 0.5 ** np.arange(9)
_SUFFICIENT_DECREASE = 0.01  # Armijo's share of the predicted gain
_AT_ROUNDING = 1e-11  # a merit below which being stuck is no reason to leave

# Proximal perturbation
_MOST_ESCAPES = 3
_MOST_ESCAPE_STEPS = 100
_OVER_THE_HILL = 0.8  # of the merit at a local minimum
_NEAR_SOLUTION = 1e-3  # of the merit at the start: from here on, full steps are trusted again
_NEARLY_SOLVED = 0.5  # of the merit: what a step may leave of its own perturbed problem
_DAMPING_RISE, _DAMPING_FALL, _MOST_DAMPING = 3.0, 2.0, 1e6

# The Jacobian
_LEAST_SIZE = 0.01  # of a variable's recent size: what it counts as when differenced near zero
_OFF_THE_BOUND = 1e-6  # of a variable's size
_SEARCH_FOR_GROUPS = 5  # Jacobians' worth of values that may go into finding a pattern
_FEWEST_PRODUCTS, _MOST_PRODUCTS = 20, 1000  # of GMRES, in one step
_FORCING = 0.3  # times the share of the first merit that is left: the accuracy asked of GMRES
_LOOSEST_FORCING, _TIGHTEST_FORCING = 0.1, 1e-5
_ACCURACY = 1e-5  # of the residual at the point: what a solve by factorising aims for

# At a kink the Jacobian is inexact. Proximal weights keep the step short where it is also singular.
_KINK_ACCURACY = 1e-2
_KINK_DAMPING = 3e-6
_KINK_DAMPING_PER_MERIT = 0.1

Trials = Generator[bool, Any, Trial]


class Josephy(Stage):
    """A ``persistent`` one walks out of local minima, and a ``cautious`` one begins by short steps.

    ``evaluation_work`` is the cost of one value of F, in the units of a budget.
    """

    name = "newton"
    is_due = True

    def __init__(
        self,
        model: Model,
        start: Point,
        differences: Differences,
        weigh: Callable[[Vector], Weights],
        evaluation_work: float,
        *,
        persistent: bool,
        cautious: bool,
        not_monotone: bool,
    ) -> None:
        self._model = model
        self._point = start
        self._differences = differences
        self._weigh = weigh
        self._evaluation_work = evaluation_work
        self._is_persistent = persistent
        self._is_cautious = cautious
        self._not_monotone = not_monotone
        self._kinks = Kinks(model)
        self._is_at_kink = False  # whether the last Jacobian is a mean across one
        self._merit = Merit(model, start[0])
        self._poles = Poles(model.domain)
        self._weights: Weights | None = None  # taken only where the Jacobian is matrix-free

    def point(self) -> Point:
        return self._point[0].copy(), self._point[1].copy()

    def run(self, budget: Budget) -> Steps:
        self._budget = budget
        self._solver = LinearisedSolver(self._model, budget.work, not_monotone=self._not_monotone)
        try:
            return (yield from self._search_globally())
        except TooExpensive:
            return TOO_EXPENSIVE

    def _search_globally(self) -> Steps:
        here = self._merit.trial(self._point)
        if self._is_cautious:
            here = yield from self._escape(here, _NEAR_SOLUTION)
        for _ in range(_MOST_ESCAPES):
            # Non-monotone descent.
            here = yield from self._descend(here, _MEMORY)
            if not self.has_factorised:
                break

            # The watchdog: go back to the best point, and descend monotonically from it.
            if here.point is not self._point:
                here = yield from self._descend(here, 1)
            if self._merit(here) < _AT_ROUNDING:
                return Outcome(Ending.at_rounding)
            if not self._is_persistent:
                break

            # This is a local minimum of the merit, so walk over the hill.
            beyond = yield from self._escape(here, _OVER_THE_HILL)
            if beyond is here:
                break
            here = beyond
        return Outcome(Ending.stalled)

    def _descend(self, here: Trial, memory: int) -> Trials:
        """Take Newton steps until they stop gaining. Return the best point."""
        merit = self._merit
        recent = deque([here], memory)
        best = here
        steps_without_gain = level = 0
        for _ in range(_MOST_STEPS):
            J = yield from self._linearise(here)
            if J is None:
                break
            found, level = yield from self._step(J, here, max(map(merit, recent)), level)
            if not found:
                self._kinks.note_setback()
                break
            here = found
            recent.append(here)
            self._point = here.point
            yield True

            now, record = merit(here), merit(best)
            if now < record:
                best = here
            steps_without_gain = 0 if now < _GAIN * record else steps_without_gain + 1
            if steps_without_gain:
                self._kinks.note_setback()
            is_exact = J.explicit and now > _AT_ROUNDING
            if steps_without_gain >= (_PATIENCE if is_exact else _SHORT_PATIENCE):
                break
        return best

    def _step(
        self, J: Matrix, here: Trial, worst: float, level: int
    ) -> Generator[bool, Any, tuple[Trial | None, int]]:
        """Raise the damping from this level until a search succeeds. Return the next level too."""
        now = self._merit(here)
        levels = len(_DAMPINGS) if J.explicit else 1
        while now and level < levels:
            target = yield from self._target(J, here, _DAMPINGS[level] * min(now, 1.0))
            if target and (found := self._search(here, target, now, worst)):
                return found, max(level - 1, 0)
            level += 1
            if now < _AT_ROUNDING:
                break
        return None, level

    def _search(self, here: Trial, target: Point, now: float, worst: float) -> Trial | None:
        """Backtrack until the merit is below the worst recent one, as in Armijo's rule."""
        for length in _LENGTHS:
            trial = self._trial(here.point, target, length)
            if self._merit(trial) <= worst - _SUFFICIENT_DECREASE * length * now:
                return trial
        return None

    def _trial(self, point: Point, target: Point, length: float) -> Trial:
        # Measured from the target, so that a full step lands exactly on its bounds.
        x, multipliers = (b + (1.0 - length) * (a - b) for a, b in zip(point, target, strict=True))
        trial = self._merit.trial((self._poles.avoided(point[0], x), multipliers))
        if self._poles.learn(point[0], trial.point[0], trial.Fx):
            return self._trial(point, target, length)
        return trial

    def _escape(self, stuck: Trial, share: float) -> Trials:
        """Take proximal steps, whatever the merit does, until it has fallen to this share.

        Return ``stuck`` if they lead nowhere.
        """
        merit = self._merit
        J = yield from self._linearise(stuck)
        units = merit.units
        goal = share * merit(stuck)
        here = stuck
        damping = 1.0
        for _ in range(_MOST_ESCAPE_STEPS):
            if J is None:
                break
            found, damping = yield from self._proximal_step(J, here, damping)
            if not found:
                break
            here = found
            self._point = here.point
            yield True
            if merit(here, units) < goal:
                return here
            J = yield from self._linearise(here)
        return stuck

    def _proximal_step(
        self, J: Matrix, here: Trial, damping: float
    ) -> Generator[bool, Any, tuple[Trial | None, float]]:
        """Raise the damping until a step nearly solves its own perturbed problem."""
        merit = self._merit
        while damping < _MOST_DAMPING:
            if target := (yield from self._target(J, here, damping)):
                trial = self._trial(here.point, target, 1.0)
                weight = damping * merit.units.force / merit.units.x
                perturbed = trial.Fx + weight * (trial.point[0] - here.point[0])
                if merit(Trial(trial.point, perturbed)) < _NEARLY_SOLVED * merit(here):
                    return trial, damping / _DAMPING_FALL
            damping *= _DAMPING_RISE
        return None, damping

    def _linearise(self, here: Trial) -> Generator[bool, Any, Matrix | None]:
        """Return the Jacobian, with the merit rescaled to it, or None if there is none to have."""
        model, merit, x = self._model, self._merit, here.point[0]
        merit.sizes = self._poles.sizes(x, merit.sizes)
        sizes = self._poles.sizes(x, np.maximum(np.abs(x), _LEAST_SIZE * merit.sizes))

        J = model.F.jacobian(x)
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
            return (yield from self._differences.jacobian(model, x, sizes))
        sizes = model.domain.level(sizes.copy())  # a cone's entries share a unit
        ahead = yield from self._differences.jacobian(model, sides[0], sizes)
        behind = yield from self._differences.jacobian(model, sides[1], sizes)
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

    def _target(self, J: Matrix, here: Trial, damping: float) -> Generator[bool, Any, Point | None]:
        """Solve the linearisation, with a proximal term of this weight."""
        model, units = self._model, self._merit.units
        if self._is_at_kink:
            damping += _KINK_DAMPING + _KINK_DAMPING_PER_MERIT * min(self._merit(here), 1.0)
        if damping:
            J = add(J, Diagonal(damping * units.force / units.x, model.n))
        if J.explicit:
            accuracy = _KINK_ACCURACY if self._is_at_kink else _ACCURACY
            target = yield from self._solver.directly(J, here.point, here.Fx, units, accuracy)
            self.has_factorised = True
            return target
        # Inexact Newton: only as accurate as fast convergence needs.
        forcing = _FORCING * self._merit(here) / (self._first_merit or math.inf)
        accuracy = min(max(forcing, _TIGHTEST_FORCING), _LOOSEST_FORCING)
        most = int(min(math.inf if model.F.has_jacobian else self._budget.products, _MOST_PRODUCTS))
        weights = self._equilibrated(here)
        return (
            yield from self._solver.by_products(
                J, here.point, here.Fx, units, weights, accuracy, most
            )
        )
