"""Semismooth Newton steps on the Fischer-Burmeister function Φ, for a nonlinear F on a box.

See Facchinei and Pang, chapter 9, and Munson and others, The Semismooth Algorithm for Large Scale
Complementarity Problems (2001). A step is one linear system, which has a solution even where the
linearised complementarity problem has none. The search is projected, so F is never called outside
the domain, and it is non-monotone.
"""

import math
from collections import deque
from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np
from fastvi_kernels.newton.merit import fischer_burmeister
from fastvi_kernels.newton.pivoting import pool_columns
from fastvi_kernels.scalars import Table

from .._driver.stage import Budget, Ending, Outcome, Steps
from .._linalg.assembly import kkt_matrix
from .._linalg.basis import Basis
from .._linalg.entries import spread
from .._linalg.matrices import Matrix
from .._problem.model import Point
from .affine import TOO_EXPENSIVE
from .linearised import TooExpensive
from .linearising import AT_ROUNDING, GAIN, LENGTHS, SUFFICIENT_DECREASE, Linearising
from .merit import Trial

_MOST_STEPS = 100
_MEMORY = 5  # points whose worst merit a step must beat
_PATIENCE = 15  # steps without a gain
_DAMPINGS = (1e-10, 1e-4, 1e-2, 0.3, 3.0)  # proximal weights, over the merit, tried in turn


class Semismooth(Linearising):
    """Its merit is ``‖Φ‖``, in the units that the first Jacobian gives."""

    def run(self, budget: Budget) -> Steps:
        self._budget = budget
        try:
            return (yield from self._descend())
        except TooExpensive:
            return TOO_EXPENSIVE

    def _descend(self) -> Steps:
        here = self._merit.trial(self._point)
        recent = deque[float](maxlen=_MEMORY)
        lowest, steps_without_gain = math.inf, 0
        for step in range(_MOST_STEPS):
            J = yield from self._linearise(here)
            if J is None or not J.explicit:
                return Outcome(Ending.stalled) if step else TOO_EXPENSIVE
            if not step:
                self._fix_units()
            self.has_factorised = True
            now, Phi = self._measure(here)
            recent.append(now)
            steps_without_gain = 0 if now < GAIN * lowest else steps_without_gain + 1
            lowest = min(lowest, now)
            if now < AT_ROUNDING and steps_without_gain:
                return Outcome(Ending.at_rounding)
            if steps_without_gain > _PATIENCE:
                break
            found = yield from self._step(J, here, Phi, recent)
            if not found:
                break
            here = found
            self._point = here.point
            yield 1
        return Outcome(Ending.stalled)

    def _fix_units(self) -> None:
        model, units = self._model, self._merit.units
        n, m = model.n, model.m
        self._w_units = np.concatenate([spread(units.x, n), spread(units.multipliers, m)])
        self._Q_units = np.concatenate([spread(units.reduced_cost, n), spread(units.rows, m)])
        self._bounds = np.empty((2, n + m))
        self._bounds[0, :n], self._bounds[1, :n] = model.absorbing_bounds(model.domain)
        self._bounds[:, n:] = model.lb, model.ub

    def _measure(self, trial: Trial) -> tuple[float, Table]:
        """Return ``‖Φ‖``, and Φ with its derivatives by ``w = (x, λ)`` and by ``Q``."""
        A, (x, multipliers) = self._model.A, trial.point
        w, Q = x, trial.Fx
        if len(multipliers):
            w = np.concatenate(trial.point)
            Q = np.concatenate([trial.Fx - A.T @ multipliers, A @ x])
        Phi = np.empty((3, len(w)))
        size = fischer_burmeister(Phi, w, Q, self._bounds, self._w_units, self._Q_units, len(x))
        return size, Phi

    def _step(
        self, J: Matrix, here: Trial, Phi: Table, recent: deque[float]
    ) -> Generator[int, Any, Trial | None]:
        """Raise the damping until a search succeeds."""
        now = recent[-1]
        for damping in _DAMPINGS:
            solve = partial(self._target, here.point, Phi, damping * min(now, 1.0))
            target = yield from self._differences.solved(J, here.point[0], solve)
            if target and (found := self._search(here.point, target, now, max(recent))):
                return found
        return None

    def _target(
        self, point: Point, Phi: Table, damping: float, J: Matrix
    ) -> Generator[bool, Any, Point | None]:
        """Return the end of the whole step, or None if the system is singular."""
        _, by_w, by_Q = Phi
        K = kkt_matrix(J, self._model.A).compressed()
        columns = K.scaled(by_Q / self._Q_units, self._w_units).compressed().T
        diagonal = by_w + damping * by_Q
        no_covering = np.zeros(len(diagonal))
        pool = pool_columns(columns.indptr, columns.indices, columns.data, diagonal, no_covering)
        basis = Basis(pool, len(diagonal))
        is_regular = basis.factorise(np.arange(len(diagonal)))
        if basis.is_too_large:
            raise TooExpensive
        yield False
        if not is_regular:
            return None
        step = np.empty(len(diagonal))
        basis.solve(step, -Phi[0])
        step *= self._w_units
        n = self._model.n
        return (point[0] + step[:n], point[1] + step[n:]) if np.isfinite(step).all() else None

    def _search(self, point: Point, target: Point, now: float, worst: float) -> Trial | None:
        for length in LENGTHS:
            trial = self._trial(point, target, length)
            if self._measure(trial)[0] <= worst - SUFFICIENT_DECREASE * length * now:
                return trial
        return None
