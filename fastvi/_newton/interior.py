"""Mehrotra's predictor-corrector interior iteration, regularised, on the nonsymmetric system."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from fastvi_kernels import newton, vectors
from fastvi_kernels.scalars import Flags, Vector

from .._driver.stage import Stages
from .._linalg.factorisation import System
from .._linalg.refinement import RefinedSystem
from .kkt import KKT, NewtonStage

_MOST_STEPS = 200
_PATIENCE = 20  # steps in which neither the residual nor the barrier makes progress
_JAMMED, _MOST_WIDENINGS = 5, 3  # short steps in a row; cures for them
_PROXIMAL = 1e-17  # keeps the steps finite where the solutions are unbounded
_CLOSED_GAP = 1e-9


class Interior(NewtonStage):
    """Each finite bound has a slack and a dual, which stay positive while their products fall."""

    name = "interior"

    def __init__(self, kkt: KKT, system: System) -> None:
        lower, upper = kkt.bounds
        is_variable, finite = np.arange(kkt.size) < kkt.n, np.isfinite(kkt.bounds)
        super().__init__(kkt, np.where(is_variable, np.clip(0.0, lower, upper), 0.0))
        self._barrier = finite & (lower < upper)
        self._count = max(int(self._barrier.sum()), 1)
        # A fixed variable, and the multiplier of a row with no bounds, never move.
        free = np.where(is_variable, lower < upper, finite[0] | finite[1])
        self._system = RefinedSystem(kkt.K, system, free)
        self._diagonal, self._rhs = np.empty((2, kkt.size))
        self._slack_steps, self._dual_steps, self._wanted = np.zeros((3, 2, kkt.size))
        self._slacks, self._duals = np.ones(finite.shape), np.zeros(finite.shape)
        self._start(is_variable)

    def _start(self, is_variable: Flags) -> None:
        """Solve with a spring at each bound, then shift the slacks inside.

        The duals start at the size of F. Where the constraints have no interior they never shrink
        again, and large ones would leave their rounding in the residual.
        """
        kkt, barrier, w = self.kkt, self._barrier, self.w
        springs, anchors = barrier.sum(axis=0), np.where(barrier, kkt.bounds, 0.0).sum(axis=0)
        give = 1.0 / np.maximum(springs, 1)
        diagonal = np.where(springs, np.where(is_variable, springs, give), 1e-8)
        row_targets = np.where(springs, anchors * give, np.clip(0.0, *kkt.bounds))
        rhs = np.where(is_variable, anchors - springs * w, row_targets) - self.Q
        w[: kkt.n] += self._system.factor_and_solve(diagonal, rhs)[: kkt.n]
        self.evaluate()
        values = np.where(is_variable, w, self.Q)
        slacks = (np.array([[1.0], [-1.0]]) * (values - kkt.bounds))[barrier]
        if len(slacks):
            slacks += max(-1.5 * slacks.min(), 0.0) + 1e-2
            self._slacks[barrier] = slacks + 0.5 * slacks.mean()
            self._duals[barrier] = np.abs(self.Q[: kkt.n]).mean() + 1e-2
        self.mu = self._mean_product(self._slacks, self._duals)

    def widen(self) -> None:
        """Steps jam when the solution is far larger than the start, so move well inside again."""
        barrier = self._barrier
        self._slacks[barrier] += self._slacks[barrier].max()
        self._duals[barrier] += 1e3 * self._duals.max()
        self.mu = self._mean_product(self._slacks, self._duals)

    def _mean_product(self, slacks: Vector, duals: Vector) -> float:
        return float(vectors.inner(slacks.reshape(-1), 1.0, duals.reshape(-1))) / self._count

    def _direction(self, solve: Callable[[Vector], Vector]) -> tuple[Vector, float]:
        w, Q, diagonal, rhs, wanted = self.w, self.Q, self._diagonal, self._rhs, self._wanted
        bounds, slacks, duals, n = self.kkt.bounds, self._slacks, self._duals, self.kkt.n
        newton.barrier_system(diagonal, rhs, w, Q, _PROXIMAL, bounds, slacks, duals, wanted, n)
        dw = solve(rhs)
        dQ, ds, dz = self.kkt.K @ dw, self._slack_steps, self._dual_steps
        reach = newton.barrier_step(
            ds, dz, w, Q, dw, dQ, diagonal, rhs, bounds, slacks, duals, wanted, n
        )
        return dw, reach

    def advance(self) -> float:
        """Returns the length of the step."""
        ds, dz = self._slack_steps, self._dual_steps
        self._wanted[:] = 0.0
        reach = min(self._direction(partial(self._system.factor_and_solve, self._diagonal))[1], 1.0)
        predicted = self._mean_product(self._slacks + reach * ds, self._duals + reach * dz)
        centring = min(max(predicted / self.mu, 1e-2), 1.0) ** 3 if self.mu else 0.0
        self._wanted[:] = centring * self.mu - (reach if reach < 0.1 else 1.0) * ds * dz
        dw, reach = self._direction(self._system.solve)
        length = min(0.995 * reach, 1.0)
        self.w += length * dw
        self._slacks += length * ds
        self._duals += length * dz
        self.evaluate()
        self.mu = self._mean_product(self._slacks, self._duals)
        return length

    def is_settled(self) -> bool:
        """Large multipliers can hide a poor point behind a small residual, but not from the gap."""
        kkt, n = self.kkt, self.kkt.n
        x, multipliers, Ax = self.w[:n], self.w[n:], self.Q[n:]
        violation = np.abs(Ax - np.clip(Ax, kkt.lower[n:], kkt.upper[n:]))
        gap = self.mu * self._count + vectors.inner(np.abs(multipliers), 1.0, violation)
        scale = abs(vectors.inner(x, 1.0, kkt.p[:n])) + abs(vectors.inner(x, 1.0, kkt.M @ x))
        return bool(gap <= _CLOSED_GAP * scale + 1e-16)


def interior(kkt: KKT, system: System) -> Stages:
    """It takes its own start: a point near the boundary would only hold it up."""
    stage = Interior(kkt, system)
    record = lowest = math.inf
    waited, jammed, widenings, first_mu = 0, 0, 0, stage.mu
    for _ in range(_MOST_STEPS):
        length = stage.advance()
        if not (stage.mu < 1e60 and vectors.largest(stage.w) < 1e30):
            break
        yield stage
        waited += 1
        jammed = jammed + 1 if length < 0.1 and stage.mu > 1e-14 * first_mu else 0
        if jammed == _JAMMED and widenings < _MOST_WIDENINGS:
            stage.widen()
            jammed, widenings, lowest = 0, widenings + 1, math.inf
        if stage.trend.lowest < 0.7 * record or 1e-20 < stage.mu < 0.5 * lowest:
            record, lowest, waited = min(record, stage.trend.lowest), min(lowest, stage.mu), 0
        if waited > _PATIENCE or 0.0 < stage.mu < 1e-60:
            break
    return None
