"""Josephy's method, Newton for a nonlinear F, made global by the ideas published for PATH.

Each step solves the linearised problem and searches along the way to it. The search may climb for
a while, under a watchdog (Dirkse and Ferris, 1995). Where it sticks, proximal perturbation walks
over the hill (Billups and Ferris, 1997). Both ends of a step are in the domain, so F is never
called outside it.
"""

import math
from collections import deque
from collections.abc import Generator, Iterable
from typing import Any

from .._driver.situation import Variant
from .._driver.stage import Budget, Ending, Outcome, Steps
from .._linalg.assembly import add
from .._linalg.matrices import Diagonal, Matrix
from .._problem.model import Model, Point
from .affine import TOO_EXPENSIVE
from .linearised import LinearisedSolver, TooExpensive
from .linearising import AT_ROUNDING, GAIN, LENGTHS, SUFFICIENT_DECREASE, Derivatives, Linearising
from .merit import Trial

# The descent
_MOST_STEPS = 200
_MEMORY = 10  # points whose worst merit a step must beat
_PATIENCE = 10  # steps without a gain, after which the watchdog acts
_SHORT_PATIENCE = 2  # the same for inexact steps, and at rounding
_DAMPINGS = (0.0, 1e-4, 1e-2, 0.3, 3.0, 100.0)  # proximal weights, over the merit, tried in turn
_MOST_OVERSHOOTS = 4  # in a row, from which the damping rises; poor starts often give three
_LEVEL_FOR_OVERSHOOTS = 4  # of those weights: the highest to which overshoots lead

# Proximal perturbation
_MOST_ESCAPES = 3
_MOST_ESCAPE_STEPS = 100
_OVER_THE_HILL = 0.8  # of the merit at a local minimum
_NEAR_SOLUTION = 1e-3  # of the merit at the start: from here on, full steps are trusted again
_NEARLY_SOLVED = 0.5  # of the merit: what a step may leave of its own perturbed problem
_DAMPING_RISE, _DAMPING_FALL, _MOST_DAMPING = 3.0, 2.0, 1e6

# The linearised problem
_MOST_PRODUCTS = 1000  # of GMRES, in one step
_FORCING = 0.3  # times the share of the first merit that is left: the accuracy asked of GMRES
_LOOSEST_FORCING, _TIGHTEST_FORCING = 0.1, 1e-5
_ACCURACY = 1e-5  # of the residual at the point: what a solve by factorising aims for

# At a kink the Jacobian is inexact. Proximal weights keep the step short where it is also singular.
_KINK_ACCURACY = 1e-3
_KINK_DAMPING = 1e-5
_KINK_DAMPING_PER_MERIT = 0.1

Trials = Generator[bool, Any, Trial]


class _Unsolvable(Exception):
    """A linearisation has no solution that its stages can find."""


class Josephy(Linearising):
    """Its variants walk out of local minima, begin by short steps, or give up early."""

    def __init__(
        self,
        model: Model,
        start: Point,
        derivatives: Derivatives,
        variant: Variant,
        *,
        not_monotone: bool,
    ) -> None:
        super().__init__(model, start, derivatives)
        self._is_persistent = Variant.persistent in variant
        self._is_cautious = Variant.by_short_steps in variant
        self._is_impatient = Variant.impatient in variant
        self._not_monotone = not_monotone
        self._overshoots = 0  # full steps in a row at whose end F is not finite

    def run(self, budget: Budget) -> Steps:
        self._budget = budget
        self._solver = LinearisedSolver(self._model, budget.work, not_monotone=self._not_monotone)
        try:
            return (yield from self._search_globally())
        except TooExpensive:
            return TOO_EXPENSIVE
        except _Unsolvable:
            return Outcome(Ending.unsolvable)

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
            if self._merit(here) < AT_ROUNDING:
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
            found, level = yield from self._step(J, here, recent, level)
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
            steps_without_gain = 0 if now < GAIN * record else steps_without_gain + 1
            if steps_without_gain:
                self._kinks.note_setback()
            is_exact = J.explicit and now > AT_ROUNDING
            if steps_without_gain >= (_PATIENCE if is_exact else _SHORT_PATIENCE):
                break
        return best

    def _step(
        self, J: Matrix, here: Trial, recent: Iterable[Trial], level: int
    ) -> Generator[bool, Any, tuple[Trial | None, int]]:
        """Raise the damping from this level until a search succeeds. Return the next level too."""
        now = self._merit(here)
        levels = len(_DAMPINGS) if J.explicit else 1
        while now and level < levels:
            target = yield from self._target(J, here, _DAMPINGS[level] * min(now, 1.0))
            if not target and self._is_impatient and J.explicit and now > AT_ROUNDING:
                raise _Unsolvable
            if target and (found := self._search(here, target, recent)):
                return found, self._next_level(level)
            level += 1
            if now < AT_ROUNDING:
                break
        return None, level

    def _next_level(self, level: int) -> int:
        """Steps that keep ending where F has no value are aimed wrongly, so they get more damping.

        With prices that have no numeraire each aims at zero, and halving it would gain for ever.
        """
        if self._overshoots < _MOST_OVERSHOOTS:
            return max(level - 1, 0)
        return min(level + 1, _LEVEL_FOR_OVERSHOOTS)

    def _search(self, here: Trial, target: Point, recent: Iterable[Trial]) -> Trial | None:
        """Backtrack until the merit is below that of some recent point, as in Armijo's rule."""
        merit = self._merit
        for length in LENGTHS:
            trial = self._trial(here.point, target, length)
            if length == 1.0:
                self._overshoots = self._overshoots + 1 if merit(trial) == math.inf else 0
            to_beat = merit(trial) + SUFFICIENT_DECREASE * length * merit(here)
            if to_beat <= merit(here) or any(to_beat <= merit(other) for other in recent):
                return trial
        return None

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
                weight = damping * merit.units.reduced_cost / merit.units.x
                perturbed = trial.Fx + weight * (trial.point[0] - here.point[0])
                if merit(Trial(trial.point, perturbed)) < _NEARLY_SOLVED * merit(here):
                    return trial, damping / _DAMPING_FALL
            damping *= _DAMPING_RISE
        return None, damping

    def _target(self, J: Matrix, here: Trial, damping: float) -> Generator[bool, Any, Point | None]:
        """Solve the linearisation, with a proximal term of this weight."""
        model, units = self._model, self._merit.units
        if self._is_at_kink:
            damping += _KINK_DAMPING + _KINK_DAMPING_PER_MERIT * min(self._merit(here), 1.0)
        if damping:
            J = add(J, Diagonal(damping * units.reduced_cost / units.x, model.n))
        if J.explicit:
            accuracy = _KINK_ACCURACY if self._is_at_kink else _ACCURACY
            target = yield from self._differences.solved(
                J,
                here.point[0],
                lambda J: self._solver.directly(J, here.point, here.Fx, units, accuracy),
            )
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
