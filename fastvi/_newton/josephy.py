"""Josephy's method, Newton for a nonlinear F, made global by the ideas published for PATH.

Each step solves the linearised problem and searches along the way to it. The search may climb for
a while, under a watchdog (Dirkse and Ferris, 1995). Where it sticks, proximal perturbation walks
over the hill (Billups and Ferris, 1997). Both ends of a step are in the domain, so F is never
called outside it.
"""

import math
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress

import numpy as np
from fastvi_kernels.scalars import Vector
from fastvi_kernels.vectors import largest

from .._driver.result import Status
from .._driver.stage import Stage, Stages
from .._linalg.assembly import add
from .._linalg.matrices import Diagonal, Matrix
from .._problem.equilibration import Weights
from .._problem.model import Model, Point, Units
from .differences import Differences, products
from .linearised import LinearisedSolver
from .merit import Merit, Trial
from .poles import Poles

_MEMORY = 10  # points whose worst merit a step must beat
_PATIENCE = 10  # steps without a real gain, after which the watchdog acts
_MOST_STEPS, _MOST_ESCAPE_STEPS = 200, 100
_DAMPINGS = (0.0, 1e-4, 1e-2, 0.3, 3.0, 100.0)  # proximal weights, over the merit, tried in turn
_LENGTHS = 0.5 ** np.arange(9)
_AT_ROUNDING = 1e-11  # a merit below which being stuck is no reason to leave
_MOST_PRODUCTS = 1000  # in one step

Steps = Generator[Stage | None, None, Trial]


class _RanAway(Exception):
    """The loop has found the steps to diverge."""


class _Step(Stage):
    name, due = "newton", True
    current: Point

    def point(self) -> Point:
        return self.current[0].copy(), self.current[1].copy()


class Josephy:
    """One try. A step may cost ``budget`` in factorising, and ``evaluations`` values of F.

    Where a Jacobian would take more, it may difference that many ``products`` for GMRES.
    """

    def __init__(
        self,
        model: Model,
        differences: Differences,
        weigh: Callable[[Vector], Weights],
        budget: float,
        evaluations: float,
        products: float,
        *,
        not_monotone: bool,
    ) -> None:
        self._model, self._differences, self._weigh = model, differences, weigh
        self._solver = LinearisedSolver(model, budget, not_monotone=not_monotone)
        self._evaluations = evaluations
        self._products = int(min(products, _MOST_PRODUCTS))
        self._stage = _Step()
        self._poles = Poles(model.domain)
        self._weights: Weights | None = None
        self.was_direct = False  # whether any step was affordable by factorising

    def run(self, start: Point, *, persistent: bool) -> Stages:
        """``persistent`` also walks out of local minima, and then restarts with short steps.

        Steps that have run away, as along a flat tail, always get that restart.
        """
        try:
            is_over = yield from self._attempt(start, persistent=persistent, cautious=False)
        except _RanAway:
            is_over = False
        if not is_over:
            with suppress(_RanAway):
                yield from self._attempt(start, persistent=persistent, cautious=True)
        return None

    def _attempt(
        self, start: Point, *, persistent: bool, cautious: bool
    ) -> Generator[Stage | None, None, bool]:
        """Returns whether a restart would be of no use."""
        self._merit = Merit(self._model, start[0])
        here, self._stage.current = self._merit.trial(start), start
        if cautious:
            here = yield from self._escape(here, 1e-3)
        for _ in range(3 if persistent else 1):
            here = yield from self._descend(here, _MEMORY)
            if not self.was_direct:
                return True
            if here.point is not self._stage.current:  # the watchdog returns to the best point
                here = yield from self._descend(here, 1)
            if self._merit(here) < _AT_ROUNDING:
                return True
            beyond = (yield from self._escape(here, 0.8)) if persistent else here
            if beyond is here:
                break
            here = beyond
        return not persistent

    def _descend(self, here: Trial, memory: int) -> Steps:
        """Returns the best point, once the steps have stopped gaining."""
        recent, best, waited, level, merit = deque([here], memory), here, 0, 0, self._merit
        for _ in range(_MOST_STEPS):
            J = yield from self._linearise(here)
            if J is None:
                break
            now, worst, found = merit(here), max(map(merit, recent)), None
            while not found and level < (len(_DAMPINGS) if J.explicit else 1) and now:
                target = yield from self._target(J, here, _DAMPINGS[level] * min(now, 1.0))
                found = target and self._search(here, target, now, worst)
                level += 1 if not found else -min(level, 1)
                if now < _AT_ROUNDING:
                    break
            if not found:
                break
            recent.append(here := found)
            yield from self._show(here)
            now, record = merit(here), merit(best)
            best, waited = here if now < record else best, 0 if now < 0.9 * record else waited + 1
            if waited >= (_PATIENCE if J.explicit and now > _AT_ROUNDING else 2):
                break
        return best

    def _search(self, here: Trial, target: Point, now: float, worst: float) -> Trial | None:
        for length in _LENGTHS:
            trial = self._trial(here.point, target, length)
            if self._merit(trial) <= worst - 0.01 * length * now:
                return trial
        return None

    def _trial(self, point: Point, target: Point, length: float) -> Trial:
        x, multipliers = (b + (1.0 - length) * (a - b) for a, b in zip(point, target, strict=True))
        trial = self._merit.trial((self._poles.avoided(point[0], x), multipliers))
        if self._poles.learn(point[0], trial.point[0], trial.Fx):
            return self._trial(point, target, length)
        return trial

    def _escape(self, stuck: Trial, gain: float) -> Steps:
        """Proximal steps, whatever the merit does, until it has fallen to ``gain`` of what it was.

        Each must nearly solve its own perturbed problem, or the perturbation grows. Returns
        ``stuck`` if they lead nowhere.
        """
        here, damping, merit, goal = stuck, 1.0, self._merit, None
        for _ in range(_MOST_ESCAPE_STEPS):
            J = yield from self._linearise(here)
            goal = goal or (merit.units, gain * merit(stuck))
            while J is not None and damping < 1e6:
                if target := (yield from self._target(J, here, damping)):
                    trial = self._trial(here.point, target, 1.0)
                    target = trial.point
                    pull = damping * merit.units.force / merit.units.x * (target[0] - here.point[0])
                    if merit(Trial(target, trial.Fx + pull)) < 0.5 * merit(here):
                        break
                damping *= 3.0
            else:
                break
            here, damping = trial, damping / 2.0
            yield from self._show(here)
            if merit(here, goal[0]) < goal[1]:
                return here
        return stuck

    def _show(self, trial: Trial) -> Generator[Stage, None, None]:
        self._stage.current = trial.point
        yield self._stage
        trouble, self._stage.trend.trouble = self._stage.trend.trouble, None
        if trouble and trouble.status is Status.diverged:
            raise _RanAway

    def _linearise(self, here: Trial) -> Generator[None, None, Matrix | None]:
        """The Jacobian, with the merit rescaled to it."""
        model, merit, x = self._model, self._merit, here.point[0]
        merit.sizes = self._poles.sizes(x, merit.sizes)
        sizes = self._poles.sizes(x, np.maximum(np.abs(x), 0.01 * merit.sizes))
        J = model.F.jacobian(x)
        if J is None and model.F.has_jacobian:  # a root is infinitely steep at its bound
            J = model.F.jacobian(model.domain.inside(x, 1e-6 * sizes, boxes=True))
        if J is None:
            needed = yield from self._differences.evaluations(
                model, x, sizes, 5 * self._evaluations
            )
            if needed <= self._evaluations:
                J = yield from self._differences.jacobian(model, x, sizes)
                if J is None:
                    return None
        if J is not None and J.explicit:
            merit.rescale(J, here)
            return J
        if J is None and (model.m or not model.domain.is_box or self._products < 20):
            return None
        if self._weights is None:
            self._weights = weights = self._weigh(x)
            merit.units = Units(
                weights.d, 1.0 / (weights.c * weights.d), 1.0 / weights.e, weights.e / weights.c
            )
            self._first_merit = merit(here)
        return J or products(model, x, self._weights.d * (largest(x / self._weights.d) or 1.0))

    def _target(
        self, J: Matrix, here: Trial, damping: float
    ) -> Generator[None, None, Point | None]:
        """The solution of the linearisation, with a proximal term of this weight."""
        units = self._merit.units
        if damping:
            J = add(J, Diagonal(damping * units.force / units.x, self._model.n))
        if J.explicit:
            target = yield from self._solver.directly(J, here.point, here.Fx, units)
            self.was_direct = True
            return target
        assert self._weights
        # Only as accurate as fast convergence needs.
        accuracy = min(0.1, max(0.3 * self._merit(here) / (self._first_merit or math.inf), 1e-5))
        most = _MOST_PRODUCTS if self._model.F.has_jacobian else self._products
        return (
            yield from self._solver.by_products(
                J, here.point, here.Fx, self._weights, units, accuracy, most
            )
        )
