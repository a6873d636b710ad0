"""Mehrotra's predictor-corrector interior iteration, regularised, on the nonsymmetric system."""

import math

import numpy as np
from fastvi_kernels import newton, vectors
from fastvi_kernels.scalars import Flags, Vector

from .._driver.stage import Stages
from .._linalg.factorisation import SparseSystem
from .._linalg.refinement import RefinedSystem
from .cones import Cones
from .kkt import KKT, NewtonStage

_MOST_STEPS = 200
_PATIENCE = 20  # steps in which neither the residual nor the barrier makes progress
_JAMMED, _MOST_WIDENINGS = 5, 3  # short steps in a row; cures for them
_PROXIMAL = 1e-17  # keeps the steps finite where the solutions are unbounded
_CLOSED_GAP = 1e-9
_TO_BOUNDARY = 0.995
_SHORT = 0.5  # of a full step
_ROUGH, _FINE = 1e-3, 1e-6  # accuracies of the predictor's solve and of the corrector's


class Interior(NewtonStage):
    """Each finite bound, ball and cone has a slack and a dual, which stay inside as products fall.

    ``gap`` is the residual on the bounds, in the caller's units.
    """

    name, is_patient = "interior", True

    def __init__(self, kkt: KKT, system: SparseSystem, care: float) -> None:
        lower, upper = kkt.bounds
        is_variable, finite = np.arange(kkt.size) < kkt.n, np.isfinite(kkt.bounds)
        super().__init__(kkt, np.where(is_variable, np.clip(0.0, lower, upper), 0.0))
        self._barrier, self._units = finite & (lower < upper), kkt.units()
        self._care, self._length = care, 1.0
        is_program = kkt.scaling.original.constant is not None
        self._has_two_lengths = is_program and care == 1.0 and not kkt.cones
        # A fixed variable, and the multiplier of a row with no bounds, never move.
        self._free = free = np.ones(system.K.shape[0], bool)
        free[: kkt.size] = np.where(is_variable, lower < upper, finite[0] | finite[1])
        self._system = RefinedSystem(system, free, kkt.n)
        self._diagonal, self._rhs = np.zeros((2, len(free)))
        self._pairs = np.zeros((5, 2, kkt.size))
        self._slacks, self._duals, self._slack_steps, self._dual_steps, self._wanted = self._pairs
        self._flat = tuple(self._pairs[:4].reshape(4, -1))
        self._start(is_variable)

    def _start(self, is_variable: Flags) -> None:
        """Solve with a spring at each bound, then shift the slacks inside.

        The duals start at the size of F. Where the constraints have no interior they never shrink
        again, and large ones would leave their rounding in the residual.
        """
        kkt, barrier, w, size = self.kkt, self._barrier, self.w, self.kkt.size
        springs, anchors = barrier.sum(axis=0), np.where(barrier, kkt.bounds, 0.0).sum(axis=0)
        if kkt.cones:
            members = kkt.cones.members
            springs[members], anchors[members] = 1, kkt.cones.centers
        give = 1.0 / np.maximum(springs, 1)
        self._diagonal[:size] = np.where(springs, np.where(is_variable, springs, give), 1e-8)
        self._diagonal[size:] = 1e30
        row_targets = np.where(springs, anchors * give, np.clip(0.0, *kkt.bounds))
        self._rhs[:size] = np.where(is_variable, anchors - springs * w, row_targets) - self.Q
        self._system.factor(self._diagonal)
        w[: kkt.n] += self._system.solve(self._rhs, _ROUGH, is_last=True)[: kkt.n]
        self.evaluate()
        values, dual = np.where(is_variable, w, self.Q), np.abs(self.Q[: kkt.n]).mean() + 1e-2
        slacks = (np.array([[1.0], [-1.0]]) * (values - kkt.bounds))[barrier]
        if len(slacks):
            slacks += max(-1.5 * slacks.min(), 0.0) + 1e-2
            self._slacks[barrier], self._duals[barrier] = slacks + 0.5 * slacks.mean(), dual
        self._cones = Cones(kkt.cones, w, dual) if kkt.cones else None
        self._count = len(slacks) + (self._cones.count if self._cones else 0) or 1
        self.mu = self.first_mu = self._mean_product(0.0)

    def widen(self) -> None:
        """Steps jam when the solution is far larger than the start, so move well inside again."""
        barrier = self._barrier
        self._slacks[barrier] += self._slacks.max()
        self._duals[barrier] += 1e3 * self._duals.max()
        if self._cones:
            self._cones.widen()
        self.mu = self._mean_product(0.0)

    def _mean_product(self, length: float, *, keep: bool = False) -> float:
        """After a step of this length, which with ``keep`` is taken."""
        total: float = newton.products_after(*self._flat, length, keep)
        return (
            total + (self._cones.products_after(length, keep) if self._cones else 0.0)
        ) / self._count

    def _direction(self, *, is_predictor: bool) -> tuple[Vector, float]:
        w, Q, diagonal, rhs, wanted = self.w, self.Q, self._diagonal, self._rhs, self._wanted
        bounds, slacks, duals, n = self.kkt.bounds, self._slacks, self._duals, self.kkt.n
        cones, ds, dz = self._cones, self._slack_steps, self._dual_steps
        # The corrector keeps the predictor's diagonal, to which the cones have added.
        weights = diagonal if is_predictor or not cones else np.empty(len(w))
        newton.barrier_system(weights, rhs, w, Q, _PROXIMAL, bounds, slacks, duals, wanted, n)
        if cones and is_predictor:
            cones.scale(diagonal)
        if cones:
            cones.add_forces(rhs, w)
        if is_predictor:
            self._system.factor(diagonal)
        accuracy = (_ROUGH if is_predictor else _FINE) * self._care
        if self._length < _SHORT:  # perhaps for the error of a solve
            accuracy *= 1e-2
        if cones:  # an error of the solve must stay below a slack's distance from its boundary
            accuracy *= min(max(1e2 * self.mu / self.first_mu, 1e-8), 1e-2)
        dw = self._system.solve(rhs, max(accuracy, 1e-14), is_last=not is_predictor)[: len(w)]
        dQ = self.kkt.row_changes(dw)
        reach = newton.barrier_step(
            ds, dz, w, Q, dw, dQ, diagonal, rhs, bounds, slacks, duals, wanted, n
        )
        return dw, min(reach, cones.complete_step(w, dw)) if cones else reach

    def _aim(self, mu: float, share: float) -> None:
        newton.barrier_targets(self._wanted, mu, share, self._slack_steps, self._dual_steps)
        if self._cones:
            self._cones.aim(mu, share)

    def advance(self) -> float:
        """Returns the length of the step."""
        self._aim(0.0, 0.0)
        reach = min(self._direction(is_predictor=True)[1], 1.0)
        centring = min(max(self._mean_product(reach) / self.mu, 1e-2), 1.0) if self.mu else 0.0
        self._aim(centring**3 * self.mu, reach if reach < 0.1 else 1.0)
        dw, reach = self._direction(is_predictor=False)
        self._length = length = min((0.98 if self._cones else _TO_BOUNDARY) * reach, 1.0)
        if self._has_two_lengths and length < 1.0:
            self._stretch_unblocked_side(dw, length)
        vectors.accumulate(self.w, length, dw)
        self.evaluate()
        self.mu = self._mean_product(length, keep=True)
        if not self._cones:
            self.gap = newton.weighted_residual(
                self.w, self.Q, self.kkt.bounds, *self._units, self.kkt.n
            )
        return length

    def _stretch_unblocked_side(self, dw: Vector, length: float) -> None:
        """In a program the primal and the dual can each go as far as its own bounds allow.

        Curvature turns the difference into an error in the forces, which must stay small.
        """
        kkt, n, (slacks, duals, ds, dz) = self.kkt, self.kkt.n, self._flat
        primal, dual = (
            min(_TO_BOUNDARY * newton.reach(*side), 1.0) for side in ((slacks, ds), (duals, dz))
        )
        if error := kkt.M.work and abs(primal - dual) * vectors.largest(kkt.M @ dw[:n]):
            unbalanced = (self.Q - self._duals[0] + self._duals[1])[:n] * self._free[:n]
            if error > max((1.0 - length) * vectors.largest(unbalanced), math.sqrt(self.mu)):
                return
        for step, own in ((dw[:n], primal), (ds, primal), (dw[n:], dual), (dz, dual)):
            step *= own / length

    def is_settled(self) -> bool:
        """Large multipliers can hide a poor point behind a small residual, but not from the gap."""
        kkt, n = self.kkt, self.kkt.n
        if self._cones:  # there the gap is far below the residual already
            return True
        x, multipliers, Ax = self.w[:n], self.w[n:], self.Q[n:]
        violation = np.abs(Ax - np.clip(Ax, kkt.lower[n:], kkt.upper[n:]))
        gap = self.mu * self._count + vectors.inner(np.abs(multipliers), 1.0, violation)
        scale = abs(vectors.inner(x, 1.0, kkt.p[:n])) + float(np.abs(x * (kkt.M @ x)).sum())
        return bool(gap <= _CLOSED_GAP * scale + 1e-16)


def interior(kkt: KKT, system: SparseSystem, tol: float, care: float) -> Stages:
    """It takes its own start: a point near the boundary would only hold it up.

    The accuracies of its linear solves are multiplied by ``care``.
    """
    stage = Interior(kkt, system, care)
    record = lowest = math.inf
    waited, jammed, idle, widenings, first_mu = 0, 0, 0, 0, stage.first_mu
    for _ in range(_MOST_STEPS):
        length = stage.advance()
        if not (stage.mu < 1e60 and vectors.largest(stage.w) < 1e30):
            break
        is_late = stage.mu < 1e-9 * first_mu
        is_near = stage.mu < 1e-4 * first_mu if kkt.cones else stage.gap <= 10 * tol
        stage.due = is_near or is_late or waited > 1
        yield stage
        waited, error = waited + 1, stage.trend.lowest if kkt.cones else stage.gap
        # Short steps at the very end come from rounding, and widening would only add to it.
        jammed = jammed + 1 if length < 0.1 and not is_late else 0
        if jammed == _JAMMED and widenings < _MOST_WIDENINGS:
            stage.widen()
            jammed, widenings, lowest = 0, widenings + 1, math.inf
        if error < 0.7 * record or 1e-20 < stage.mu < 0.5 * lowest:
            record, lowest, waited = min(record, error), min(lowest, stage.mu), 0
        idle = idle + 1 if length < 1e-3 and is_late else 0
        if idle == _JAMMED or waited > _PATIENCE or 0.0 < stage.mu < 1e-60:
            break
    return None
