"""Mehrotra's predictor-corrector interior iteration, regularised, on the nonsymmetric system."""

import math

import numpy as np

from fastvi_kernels import newton, vectors
from fastvi_kernels.scalars import Vector

from .._driver import Stages
from .._linear import System
from .kkt import KKT, NewtonStage

import os

_MOST_STEPS = 200
_PATIENCE = 25  # steps in which neither the residual nor the barrier makes progress
_SHIFT = float(os.environ.get("SH", 1e-10))
_REFINEMENTS = int(os.environ.get("RF", 3))


class Interior(NewtonStage):
    """Each finite bound has a slack and a dual, which stay positive while their products fall."""

    name = "interior"

    def __init__(self, kkt: KKT, system: System) -> None:
        lower, upper = kkt.bounds
        self._system, self._barrier = system, np.isfinite(kkt.bounds) & (lower < upper)
        self._count = max(int(self._barrier.sum()), 1)
        is_variable = np.arange(kkt.size) < kkt.n
        # A fixed variable, and the multiplier of a row with no bounds, never move.
        self._free = np.where(is_variable, lower < upper, np.isfinite(kkt.bounds).any(axis=0))
        super().__init__(kkt, np.where(is_variable, np.clip(0.0, lower, upper), 0.0))
        self._diagonal, self._rhs = np.empty((2, kkt.size))
        self._slack_steps, self._dual_steps, self._wanted = np.zeros((3, 2, kkt.size))
        self._shift = np.full(kkt.size, _SHIFT)
        self._start(is_variable)

    def _start(self, is_variable: np.ndarray) -> None:
        """Mehrotra's start: solve with springs for bounds, then shift slacks and duals inside."""
        kkt, barrier, w = self.kkt, self._barrier, self.w
        sprung = barrier.any(axis=0)
        anchors = np.where(is_variable, 0.0, np.clip(self.Q, *kkt.bounds))
        self._diagonal[:] = np.where(sprung, 1.0, 1e-6)
        self._system.factor(self._diagonal + self._shift, self._free)
        w += self._solve(anchors - self.Q)
        self.evaluate()
        values, forces = np.where(is_variable, w, self.Q), np.where(is_variable, self.Q, w)
        signs = np.array([[1.0], [-1.0]])
        slacks, duals = (
            (signs * (values - kkt.bounds))[barrier],
            (signs * forces * barrier)[barrier],
        )
        self.slacks, self.duals = np.ones(barrier.shape), np.zeros(barrier.shape)
        if len(slacks):
            slacks += max(-1.5 * slacks.min(), 0.0) + 1e-2
            duals = np.maximum(duals, 0.0) + 1e-2
            near = np.minimum(slacks, 1e3 * np.median(slacks))  # a far bound says nothing of scale
            product = 0.5 * float(near @ duals)
            self.slacks[barrier] = slacks + product / duals.sum()
            self.duals[barrier] = (duals + product / near.sum()) * (near / slacks)
        self.mu = self._mean_product(self.slacks, self.duals)

    def _mean_product(self, slacks: Vector, duals: Vector) -> float:
        return float(vectors.inner(slacks.reshape(-1), 1.0, duals.reshape(-1))) / self._count

    def _solve(self, rhs: Vector) -> Vector:
        """Iterative refinement removes the shift, as far as that helps. Sets ``_dQ = K dw``."""
        K, solve = self.kkt.K, self._system.solve
        best, trial, error = np.zeros(len(rhs)), solve(rhs), math.inf
        self._dQ, enough = np.zeros(len(rhs)), 1e-14 * vectors.largest(rhs * self._free)
        for _ in range(_REFINEMENTS + 1):
            if not math.isfinite(vectors.largest(trial)):
                break
            dQ = K @ trial
            remainder = (rhs - dQ - self._diagonal * trial) * self._free
            size = vectors.largest(remainder)
            if not size < error:
                break
            best, self._dQ, error = trial, dQ, size
            if size <= enough:
                break
            trial = trial + solve(remainder)
        self.error = error
        return best

    def _direction(self, refactor: bool) -> tuple[Vector, float]:
        state = self.kkt.bounds, self.slacks, self.duals, self._wanted, self.kkt.n
        system = self._diagonal, self._rhs
        newton.barrier_system(*system, self.w, self.Q, *state)
        if refactor:
            self._system.factor(self._diagonal + self._shift, self._free)
        dw = self._solve(self._rhs)
        steps = self._slack_steps, self._dual_steps
        return dw, newton.barrier_step(*steps, self.w, self.Q, dw, self._dQ, *system, *state)

    def advance(self) -> None:
        ds, dz = self._slack_steps, self._dual_steps
        self._wanted[:] = 0.0
        _, reach = self._direction(refactor=True)
        reach = min(reach, 1.0)
        predicted = self._mean_product(self.slacks + reach * ds, self.duals + reach * dz)
        centring = min(max(predicted / self.mu, 1e-2), 1.0) ** 3 if self.mu else 0.0
        self._wanted[:] = centring * self.mu - (reach if reach < 0.1 else 1.0) * ds * dz
        dw, reach = self._direction(refactor=False)
        self.length = length = min(0.995 * reach, 1.0)
        self.w += length * dw
        self.slacks += length * ds
        self.duals += length * dz
        self.evaluate()
        self.mu = self._mean_product(self.slacks, self.duals)
        self.settled = self._gap_is_closed()

    def _gap_is_closed(self) -> bool:
        """Large multipliers can hide a poor point behind a small residual, but not from the gap."""
        kkt, n = self.kkt, self.kkt.n
        x, multipliers, Ax = self.w[:n], self.w[n:], self.Q[n:]
        violation = np.abs(Ax - np.clip(Ax, kkt.lower[n:], kkt.upper[n:]))
        self.gap = self.mu * self._count + vectors.inner(np.abs(multipliers), 1.0, violation)
        scale = abs(vectors.inner(x, 1.0, kkt.p[:n])) + vectors.inner(x, 1.0, kkt.M @ x)
        return bool(self.gap <= 1e-9 * scale)


def interior(kkt: KKT, system: System) -> Stages:
    """It takes its own start: a point near the boundary would only hold it up."""
    stage = Interior(kkt, system)
    record, lowest, waited = math.inf, math.inf, 0
    for _ in range(_MOST_STEPS):
        stage.advance()
        if os.environ.get("V"):
            print(
                stage.steps,
                "mu %.1e len %.2f err %.1e rec %.1e gap %.1e w %.1e"
                % (
                    stage.mu,
                    stage.length,
                    stage.error,
                    stage.record,
                    stage.gap,
                    abs(stage.w).max(),
                ),
            )
        if not (stage.error < math.inf and stage.mu < 1e60 and vectors.largest(stage.w) < 1e30):
            break
        yield stage
        waited += 1
        if stage.record < 0.7 * record or 1e-20 < stage.mu < 0.5 * lowest:
            record, lowest, waited = min(record, stage.record), min(lowest, stage.mu), 0
        if waited > _PATIENCE or 0.0 < stage.mu < 1e-60:
            break
    return None
