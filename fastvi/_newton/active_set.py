"""Primal-dual active-set steps: semismooth Newton on a box, exact once the guess is right."""

import math

import numpy as np
from fastvi_kernels.newton.active_set import MOST_STEPS, SHIFT, begin, hold, is_solved, step
from fastvi_kernels.scalars import Flags, Vector

from .._driver.stage import Budget, Ending, Outcome, Steps
from .._linalg.factorisation import System
from .kkt import KKT, NewtonStage

_EXPENSIVE = 1e6  # the cost of a factorisation from which slow progress is not worth following
_NEAR_TOL = 10.0  # the multiple of tol from which a step that changes no guess is measured


class ActiveSet(NewtonStage):
    """The loop's body is ``fastvi_kernels.newton.active_set.step``."""

    name = "active_set"
    has_factorised = True

    def __init__(self, kkt: KKT, system: System, w: Vector, tol: float) -> None:
        super().__init__(kkt, w)
        self._system = system
        self._tol = tol
        largest = (kkt.K.largest() or 1.0) if kkt.K.explicit else 0.0
        self._shift = np.full(kkt.size, SHIFT * largest)

    def run(self, budget: Budget) -> Steps:
        kkt = self.kkt
        guess = np.empty(kkt.size), np.empty(kkt.size, bool), np.empty(kkt.size, np.int8)
        unknowns = self.w, self.Q, kkt.lower, kkt.upper, kkt.n
        _, progress = begin(guess, unknowns)
        is_expensive = self._system.cost > _EXPENSIVE
        for _ in range(MOST_STEPS):
            had_settled = progress.fewest == 0
            self.step_norm, progress = step(self, guess, unknowns, progress, is_expensive, False)
            if self.step_norm == math.inf:
                break
            is_near = had_settled or self.step_norm <= _NEAR_TOL * self._tol
            self.is_due = self.step_norm <= self._tol or (progress.changes == 0 and is_near)
            yield True
            if not progress.allowed:
                break
        return Outcome(Ending.stalled)

    def solve_on(self, targets: Vector, free: Flags) -> None:
        """Put the held unknowns on their targets, and solve for the free ones."""
        w, system = self.w, self._system
        if hold(w, targets, free):
            self.evaluate()
        system.factor(self._shift, free, reuse=True)
        rhs = targets - self.Q
        before = w.copy()
        w += system.solve(rhs)
        self.evaluate()
        if system.may_pivot and not is_solved(rhs, targets, self.Q, free):
            w[:] = before + system.pivoted_solve(rhs)
            self.evaluate()
