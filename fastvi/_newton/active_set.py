"""Primal-dual active-set steps: semismooth Newton on a box, exact once the guess is right."""

import math

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.compiler.states import entry, jitable
from fastvi_kernels.newton.active_set import SHIFT, Progress, begin, hold, is_solved, iterate
from fastvi_kernels.scalars import Flags, Vector
from numpy.typing import NDArray

from .._driver.stage import Budget, Ending, Outcome, Steps, steps_within
from .._linalg.matrices import Dense
from .._linalg.system import System
from .kkt import KKT, NewtonStage

# The cost of a sparse factorisation from which a crawling front is not worth following
_EXPENSIVE = 1e6
_NEAR_TOL = 10.0  # the multiple of tol from which a step that changes no guess is measured


class ActiveSet(NewtonStage):
    """The loop is ``fastvi_kernels.newton.active_set.iterate``."""

    name = "active_set"
    has_factorised = True

    _system: System
    ends_if_crawling: bool
    _tol: float
    _shift: Vector
    _guess: tuple[Vector, Flags, NDArray[np.int8]]
    _rhs: Vector
    _dw: Vector
    _before: Vector  # w, before the last solve
    _needs_pivoting: bool  # from a solve that failed, until the loop has taken up its repair

    def __init__(self, kkt: KKT, system: System, w: Vector, tol: float) -> None:
        super().__init__(kkt, w)
        size = kkt.size
        self.work = kkt.K.work
        self._system = system
        self.ends_if_crawling = system.cost > _EXPENSIVE and not isinstance(kkt.K, Dense)
        self._tol = tol
        largest = (kkt.K.largest() or 1.0) if kkt.K.explicit else 0.0
        self._shift = np.full(size, SHIFT * largest)
        self._guess = np.empty(size), np.empty(size, bool), np.empty(size, np.int8)
        self._rhs = np.empty(size)
        self._dw = np.empty(size)
        self._before = np.empty(size)
        self._needs_pivoting = False

    def run(self, budget: Budget) -> Steps:
        kkt = self.kkt
        _, progress = begin(self._guess, (self.w, self.Q, kkt.lower, kkt.upper, kkt.n))
        stride = yield 0
        shown, allowed = 0, kkt.size
        while allowed:
            # A Krylov method has no known cost.
            most_steps = steps_within(stride, self._system.cost or math.inf)
            progress = self._iterate(progress, most_steps)
            if self._needs_pivoting:
                self.w[:] = self._before + self._system.pivoted_solve(self._rhs)
                self.evaluate()
                progress = self._iterate(progress, 1)
            steps, _, _, allowed = progress
            if steps > shown:
                stride = yield steps - shown
            shown = steps
        return Outcome(Ending.stalled)

    @entry
    def _iterate(self, progress: Progress, most_steps: int) -> Progress:
        kkt = self.kkt
        unknowns = self.w, self.Q, kkt.lower, kkt.upper, kkt.n
        rules = self.ends_if_crawling, False
        self.is_due = False
        after: Progress = iterate(self, self._guess, unknowns, progress, most_steps, rules)
        return after

    @jitable
    def solve_on(self, targets: Vector, free: Flags) -> bool:
        """Put the held unknowns on their targets, and solve for the free ones.

        Return False if that needs SuperLU's pivoting, which only Python can call.
        """
        if self._needs_pivoting:
            self._needs_pivoting = False
            return True
        w, system = self.w, self._system
        if hold(w, self._before, targets, free):
            self.evaluate()
        system.factor(self._shift, free, True)
        vectors.weighted_sum(self._rhs, 1.0, targets, -1.0, self.Q)
        system.solve_into(self._dw, self._rhs)
        vectors.weighted_sum(w, 1.0, self._before, 1.0, self._dw)
        self.evaluate()
        self._needs_pivoting = system.may_pivot and not is_solved(self._rhs, targets, self.Q, free)
        return not self._needs_pivoting

    @jitable
    def review(self, residual: float, changes: int, had_settled: bool) -> bool:
        """Return whether the driver should measure the step that has left this residual."""
        is_near = had_settled or residual <= _NEAR_TOL * self._tol
        self.step_norm = residual
        self.is_due = residual <= self._tol or (changes == 0 and is_near)
        return self.is_due
