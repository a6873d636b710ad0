"""Mehrotra's predictor-corrector interior method, regularised, on the nonsymmetric system.

See Nocedal and Wright, Numerical Optimization, sections 14.2 and 16.6. The iterate is
``w = (x, λ)``, with a slack and a dual for each finite bound, ball and cone. Their mean product
is ``mu``. The problem is equilibrated, so absolute constants have a meaning here.
"""

import math

import numpy as np
from fastvi_kernels import corrections, norms
from fastvi_kernels.newton import interior
from fastvi_kernels.scalars import Vector

from .._driver.stage import Budget, Ending, Outcome, Steps
from .._linalg.factorisation import SparseSystem
from .._linalg.refinement import RefinedSystem
from .._problem.residual import Residual
from .cones import Cones
from .kkt import KKT, NewtonStage
from .slacks import Slacks

# The start
_START_REGULARISATION = 1e-8  # for unknowns that no bound determines
_DECOUPLED = 1e30  # a diagonal entry that holds a cone's extra unknown at zero
_LEAST_DUAL = 1e-2

# The step
_TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go
_TO_CONE_BOUNDARY = 0.98
_LEAST_MU_RATIO = 1e-2  # in Mehrotra's centring rule, which cubes it
_SHORT_STEP = 0.1

# Refinement tolerances: the relative residuals of the linear solves
_PREDICTOR_TOLERANCE = 1e-3
_CORRECTOR_TOLERANCE = 1e-6
_LEAST_TOLERANCE = 1e-14
_CAREFUL_TIGHTENING = 1e-3
_BLOCKED_STEP = 0.5  # an inexact solve may be what blocked a step shorter than this
_BLOCKED_TIGHTENING = 1e-2
_CONE_TIGHTENING = 1e-8, 1e-2  # between these, it falls with mu
_CONE_TIGHTENING_PER_MU = 1e2

# Progress
_MOST_STEPS = 200
_RESIDUAL_PROGRESS = 0.7  # of the lowest so far
_MU_PROGRESS = 0.5
_JAMMED = 5  # short steps in a row
_MOST_RECENTRINGS = 3
_NEGLIGIBLE_STEP = 1e-3
_NEGLIGIBLE_MU = 1e-20  # a fall below this is no progress
_LEAST_MU = 1e-60
_MOST_MU_GROWTH = 1e18  # mu has risen by 1e10 on the way to a solution, and far more with none
_LARGEST_ITERATE = 1e30

# The end
_NEAR_TOL = 10.0  # the multiple of tol from which each step is measured
_NEAR_MU = 1e-4  # the same for cones, as a share of the first mu
_LATE_MU = 1e-9  # of the first mu: from here on, rounding is what shortens steps
_CLOSED_GAP = 1e-9


class Interior(NewtonStage):
    """It takes its own start, since a point near the boundary would only hold it up.

    A ``careful`` run solves its systems more accurately, and takes one length for the primal and
    the dual. ``step_norm`` is the natural residual, in the caller's units.
    """

    name = "interior"
    is_erratic = True
    has_factorised = True

    def __init__(self, kkt: KKT, system: SparseSystem, tol: float, *, careful: bool) -> None:
        lower, upper = kkt.bounds
        self._is_variable = np.arange(kkt.size) < kkt.n
        super().__init__(kkt, np.where(self._is_variable, np.clip(0.0, lower, upper), 0.0))
        self._units = kkt.units()
        self._tol = tol
        self._is_careful = careful
        is_program = kkt.scaling.original.constant is not None
        self._has_two_lengths = is_program and not careful and not kkt.cones
        self.length = 1.0  # of the last step

        # A fixed variable, and the multiplier of a row with no bounds, never move.
        unknowns = system.K.shape[0]  # those of w, then the cones' extra ones
        has_bound = np.isfinite(lower) | np.isfinite(upper)
        self._free = np.ones(unknowns, bool)
        self._free[: kkt.size] = np.where(self._is_variable, lower < upper, has_bound)
        self._system = RefinedSystem(system, self._free, kkt.n)
        self._diagonal = np.zeros(unknowns)
        self._rhs = np.zeros(unknowns)

        # Mehrotra's starting point, but with duals of the size of F. Where the constraints have
        # no interior, duals never shrink, and large ones would leave their rounding behind.
        self._slacks = Slacks(kkt)
        self._move_near_bounds()
        dual = np.abs(self.Q[: kkt.n]).mean() + _LEAST_DUAL
        self._slacks.start(np.where(self._is_variable, self.w, self.Q), dual)
        self._cones = Cones(kkt.cones, self.w, dual) if kkt.cones else None
        self._count = max(self._slacks.count + (self._cones.count if self._cones else 0), 1)
        self.mu = self.first_mu = self._mu_after(0.0)

    def run(self, budget: Budget) -> Steps:
        progress = _Progress()
        short_steps = negligible_steps = recentrings = 0
        most_mu = _MOST_MU_GROWTH * max(self.first_mu, 1.0)
        for _ in range(_MOST_STEPS):
            self._step()
            if not (self.mu < most_mu and norms.largest(self.w) < _LARGEST_ITERATE):
                return Outcome(Ending.diverged)
            is_late = self.mu < _LATE_MU * self.first_mu
            self._measure(is_wanted=is_late or progress.steps_without > 1)
            yield True

            # Short steps at the very end come from rounding, and recentring would only add to it.
            short_steps = short_steps + 1 if self.length < _SHORT_STEP and not is_late else 0
            if short_steps == _JAMMED and recentrings < _MOST_RECENTRINGS:
                self._recentre()
                recentrings += 1
                short_steps = 0
                progress.lowest_mu = math.inf

            progress.record(self.step_norm, self.mu)
            is_negligible = self.length < _NEGLIGIBLE_STEP and is_late
            negligible_steps = negligible_steps + 1 if is_negligible else 0
            if negligible_steps == _JAMMED or 0.0 < self.mu < _LEAST_MU:
                return Outcome(Ending.at_rounding)
            if progress.steps_without > budget.idle_steps:
                break
        return Outcome(Ending.stalled)

    def _measure(self, *, is_wanted: bool) -> None:
        """Take the residual where it is cheap or wanted, and say whether the driver should."""
        kkt = self.kkt
        if self._cones:
            self.is_due = is_wanted or self.mu < _NEAR_MU * self.first_mu
            residual = Residual(kkt.scaling.original)
            self.step_norm = residual(*self.point()) if self.is_due else math.inf
        else:
            unknowns = self.w, self.Q, kkt.bounds
            self.step_norm = interior.weighted_residual(*unknowns, *self._units, kkt.n)
            self.is_due = is_wanted or self.step_norm <= _NEAR_TOL * self._tol

    def _step(self) -> None:
        """Take one predictor-corrector step."""
        # Predictor: the affine-scaling direction, which aims every product at zero.
        self._aim(0.0, second_order=0.0)
        _, to_boundary = self._direction(is_predictor=True)
        affine_length = min(to_boundary, 1.0)

        # Centring parameter: small if the predictor alone would cut mu well.
        mu_ratio = self._mu_after(affine_length) / self.mu if self.mu else 0.0
        sigma = min(max(mu_ratio, _LEAST_MU_RATIO), 1.0) ** 3

        # Corrector. A short predictor's second-order term would mislead, so it is damped.
        second_order = affine_length if affine_length < _SHORT_STEP else 1.0
        self._aim(sigma * self.mu, second_order)
        dw, to_boundary = self._direction(is_predictor=False)

        # Step length: most of the way to the boundary.
        share = _TO_CONE_BOUNDARY if self._cones else _TO_BOUNDARY
        self.length = min(share * to_boundary, 1.0)
        if self._has_two_lengths and self.length < 1.0:
            self._separate_lengths(dw)

        # Update.
        corrections.accumulate(self.w, self.length, dw)
        self.evaluate()
        self.mu = self._mu_after(self.length, keep=True)

    def _recentre(self) -> None:
        """Move well inside again. Steps jam when the solution is far larger than the start."""
        self._slacks.recentre()
        if self._cones:
            self._cones.widen()
        self.mu = self._mu_after(0.0)

    def is_settled(self) -> bool:
        """Large multipliers can hide a poor point behind a small residual, but not from the gap."""
        kkt, n = self.kkt, self.kkt.n
        if self._cones:  # there the gap is far below the residual already
            return True
        x, multipliers, Ax = self.w[:n], self.w[n:], self.Q[n:]
        violation = np.abs(Ax - np.clip(Ax, kkt.lower[n:], kkt.upper[n:]))
        gap = self.mu * self._count + norms.inner(np.abs(multipliers), 1.0, violation)
        scale = abs(norms.inner(x, 1.0, kkt.p[:n])) + float(np.abs(x * (kkt.M @ x)).sum())
        return bool(gap <= _CLOSED_GAP * scale + 1e-16)

    def _move_near_bounds(self) -> None:
        """Solve for ``x`` with a quadratic penalty on the distance from each bound."""
        kkt = self.kkt
        has_barrier = self._slacks.has_barrier
        counts = has_barrier.sum(axis=0)
        bound_sums = np.where(has_barrier, kkt.bounds, 0.0).sum(axis=0)
        if kkt.cones:
            members = kkt.cones.members
            counts[members] = 1
            bound_sums[members] = kkt.cones.centers

        # A variable's penalty enters its diagonal, and a row's enters as the reciprocal.
        reciprocals = 1.0 / np.maximum(counts, 1)
        penalties = np.where(self._is_variable, counts, reciprocals)
        self._diagonal[: kkt.size] = np.where(counts, penalties, _START_REGULARISATION)
        self._diagonal[kkt.size :] = _DECOUPLED
        row_targets = np.where(counts, bound_sums * reciprocals, np.clip(0.0, *kkt.bounds))
        targets = np.where(self._is_variable, bound_sums - counts * self.w, row_targets)
        self._rhs[: kkt.size] = targets - self.Q

        self._system.factor(self._diagonal)
        dw = self._system.solve(self._rhs, _PREDICTOR_TOLERANCE, is_last=True)
        self.w[: kkt.n] += dw[: kkt.n]
        self.evaluate()

    def _aim(self, mu: float, second_order: float) -> None:
        self._slacks.aim(mu, second_order)
        if self._cones:
            self._cones.aim(mu, second_order)

    def _direction(self, *, is_predictor: bool) -> tuple[Vector, float]:
        """Solve the Newton system. Return ``dw`` and the step length to the boundary."""
        cones = self._cones
        # The corrector keeps the predictor's diagonal, to which the cones have added.
        diagonal = self._diagonal if is_predictor else np.empty(self.kkt.size)
        self._slacks.eliminate(diagonal, self._rhs, self.w, self.Q)
        if is_predictor:
            if cones:
                cones.scale(self._diagonal)
            self._system.factor(self._diagonal)
        if cones:
            cones.add_forces(self._rhs, self.w)

        tolerance = self._refinement_tolerance(is_predictor=is_predictor)
        dw = self._system.solve(self._rhs, tolerance, is_last=not is_predictor)[: self.kkt.size]

        to_boundary = self._slacks.complete_step(self._diagonal, self._rhs, self.w, self.Q, dw)
        if cones:
            to_boundary = min(to_boundary, cones.complete_step(self.w, dw))
        return dw, to_boundary

    def _refinement_tolerance(self, *, is_predictor: bool) -> float:
        tolerance = _PREDICTOR_TOLERANCE if is_predictor else _CORRECTOR_TOLERANCE
        if self._is_careful:
            tolerance *= _CAREFUL_TIGHTENING
        if self.length < _BLOCKED_STEP:
            tolerance *= _BLOCKED_TIGHTENING
        if self._cones:  # the error must stay below a slack's distance from its boundary
            least, most = _CONE_TIGHTENING
            tolerance *= min(max(_CONE_TIGHTENING_PER_MU * self.mu / self.first_mu, least), most)
        return max(tolerance, _LEAST_TOLERANCE)

    def _separate_lengths(self, dw: Vector) -> None:
        """Rescale the direction, so that the primal and the dual each go as far as they can.

        Curvature turns the difference into a dual residual, which must stay small.
        """
        kkt, n, slacks = self.kkt, self.kkt.n, self._slacks
        primal, dual = (min(_TO_BOUNDARY * most, 1.0) for most in slacks.lengths_to_boundary())
        if kkt.M.work:
            added = abs(primal - dual) * norms.largest(kkt.M @ dw[:n])
            dual_residual = (self.Q - slacks.z[0] + slacks.z[1])[:n] * self._free[:n]
            remaining = (1.0 - self.length) * norms.largest(dual_residual)
            if added > max(remaining, math.sqrt(self.mu)):
                return
        dw[:n] *= primal / self.length
        slacks.ds *= primal / self.length
        dw[n:] *= dual / self.length
        slacks.dz *= dual / self.length

    def _mu_after(self, length: float, *, keep: bool = False) -> float:
        """Return ``mu`` after a step of this length, which with ``keep`` is taken."""
        total = self._slacks.products_after(length, keep)
        if self._cones:
            total += self._cones.products_after(length, keep)
        return total / self._count


class _Progress:
    """Counts the steps since the residual or ``mu`` last fell by a good share."""

    def __init__(self) -> None:
        self.steps_without = 0
        self.lowest_residual = math.inf
        self.lowest_mu = math.inf

    def record(self, residual: float, mu: float) -> None:
        residual_fell = residual < _RESIDUAL_PROGRESS * self.lowest_residual
        mu_fell = _NEGLIGIBLE_MU < mu < _MU_PROGRESS * self.lowest_mu
        if residual_fell or mu_fell:
            self.steps_without = 0
            self.lowest_residual = min(self.lowest_residual, residual)
            self.lowest_mu = min(self.lowest_mu, mu)
        else:
            self.steps_without += 1
