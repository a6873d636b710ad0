"""Mehrotra's predictor-corrector interior method, regularised, on the nonsymmetric system.

See Nocedal and Wright, Numerical Optimization, sections 14.2 and 16.6. The iterate is
``w = (x, λ)``, with a slack and a dual for each finite bound, ball and cone. Their mean product
is ``mu``. Each kind of cone is a ``Barrier``. The problem is equilibrated, so absolute constants
have a meaning here.
"""

import math
from collections.abc import Iterator

import numpy as np
from fastvi_kernels import corrections, norms, vectors
from fastvi_kernels.compiler.states import entry, jitable
from fastvi_kernels.newton import interior
from fastvi_kernels.scalars import Flags, Vector

from .._driver.stage import Budget, Ending, Outcome, Steps, steps_within
from .._linalg.matrices import Sparse
from .._linalg.refinement import RefinedSystem
from .._linalg.sparse_systems import UnpivotedSystem
from .._problem.residual import Residual
from .._problem.transformation import Point
from .barrier import Barrier
from .cones import Cones
from .inequalities import InequalityKKT
from .kkt import KKT, NewtonStage
from .matrix_cones import MatrixCones
from .progress import JAMMED, SHORT_STEP, Progress
from .slacks import Slacks

# The start
_DECOUPLED = 1e30  # a diagonal entry that holds a cone's extra unknown at zero
_LEAST_DUAL = 1e-2

# The step
_TO_BOUNDARY = 0.995  # the share of the way to the boundary that a step may go
_TO_CONE_BOUNDARY = 0.98
_LEAST_MU_RATIO = 1e-2  # in Mehrotra's centring rule, which cubes it

# On PSD cones, a point off the central path has a residual of the order of the root of mu, and the
# Schur complement runs out of digits before that is small. So steps aim at a point that they can
# reach, and repeat Mehrotra's correction, which converges to it.
_LEAST_MATRIX_SIGMA = 0.02
_REPEATED_CORRECTIONS = 2
_KEPT_LENGTH = 0.8  # a repeat that leaves less of the step is diverging
_MATRIX_CAUTION = 0.08  # the shortest steps stay this much further from the boundary

# Gondzio's centrality correctors, where a factorisation costs many solves
_SOLVES_A_FACTORISATION = 15.0
_SOLVE_ENTRY = 20  # the work of a direction for each unknown, beside its products
_CORRECTORS = 2
_WANTED_GAIN = 0.3  # in the step length
_LONG_ENOUGH = 0.9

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
_LEAST_MU = 1e-60
_MOST_MU_GROWTH = 1e18  # mu has risen by 1e10 on the way to a solution, and far more with none
_LARGEST_ITERATE = 1e30

# The end
_NEAR_TOL = 10.0  # the multiple of tol from which each step is measured
_NEAR_MU = 1e-4  # the same for cones, as a share of the first mu
_LATE_MU = 1e-9  # of the first mu: from here on, rounding is what shortens steps
_CLOSED_GAP = 1e-9
_CLOSED_MATRIX_GAP = 1e-5  # of the objective; a Schur complement has fewer digits to give
_IDLE_FOR_GAP = 4  # steps without a gain, after which that gap is left open

# Why the steps have ended. Compiled code holds a number, which indexes the endings.
_RUNNING, _STALLED, _AT_ROUNDING, _DIVERGED, _INEXACT = range(5)
_ENDINGS = Ending.paused, Ending.stalled, Ending.at_rounding, Ending.diverged, Ending.inexact


class Interior(NewtonStage):
    """It takes its own start, since a point near the boundary would only hold it up.

    A ``careful`` run solves its systems more accurately, and takes one length for the primal and
    the dual. ``step_norm`` is the natural residual, in the caller's units. ``K`` is the matrix of
    its steps, and ``system`` factorises that or most of it.
    """

    name = "interior"
    is_erratic = True
    has_factorised = True

    mu: float
    first_mu: float
    length: float  # of the last step
    _system: RefinedSystem
    _slacks: Slacks
    _cones: tuple[Barrier, ...]
    _progress: Progress
    _ending: int
    _count: int  # of the products that mu is the mean of
    _free: Flags
    _rhs: Vector
    _slack_rhs: Vector  # the same without the terms of cones
    _dw: Vector
    _saved_dw: Vector
    _correctors: int  # of centrality, at most, in a step
    _has_matrices: bool  # whether there are PSD cones
    _spare: Vector  # of the size of x
    _units: tuple[Vector, Vector]
    _tol: float
    _is_careful: bool
    _closes_gap: bool
    _relative_gap: float
    _skipped: Vector  # the best w that was due but not measured
    _skipped_norm: float
    _has_two_lengths: bool

    def __init__(
        self,
        kkt: KKT,
        K: Sparse,
        system: UnpivotedSystem,
        tol: float,
        *,
        careful: bool,
        closes_gap: bool,
    ) -> None:
        unknowns = system.K.shape[0]  # those of w, then the cones' extra ones
        w = np.empty(kkt.size)
        self._free = np.ones(unknowns, bool)
        self._slacks = Slacks(kkt, w, self._free)
        super().__init__(kkt, w)
        self.work = system.K.work
        self._step_work = system.cost
        self._system = RefinedSystem(
            K, system, self._free, kkt.n, has_curvature=kkt.M.largest() > 0
        )
        self._rhs = np.zeros(unknowns)
        self._matrices = None
        if isinstance(kkt, InequalityKKT):
            self._matrices = MatrixCones(kkt, self._free, careful=careful)
        has_cones = bool(kkt.cones or self._matrices)
        self._slack_rhs = np.zeros(unknowns) if has_cones else self._rhs
        self._dw = np.empty(unknowns)
        self._saved_dw = np.empty(unknowns)
        solve_cost = 2 * system.fill + system.K.work + _SOLVE_ENTRY * unknowns
        is_worthwhile = system.cost > _SOLVES_A_FACTORISATION * solve_cost
        self._correctors = _CORRECTORS if is_worthwhile and not has_cones else 0
        self._has_matrices = self._matrices is not None
        self._spare = np.empty(kkt.n)
        self._units = kkt.units()
        self._tol = tol
        self._is_careful = careful
        is_program = kkt.scaling.original.constant is not None
        self._has_two_lengths = is_program and not (careful or has_cones or kkt.is_lifted)
        self._progress = Progress()
        self._ending = _RUNNING
        self._closes_gap = closes_gap
        self._relative_gap = 0.0
        self._skipped = np.empty(kkt.size)
        self._skipped_norm = math.inf
        self.length = 1.0

        # Mehrotra's starting point, but with duals of the size of F. Where the constraints have
        # no interior, duals never shrink, and large ones would leave their rounding behind.
        self._move_near_bounds()
        dual = float(np.abs(self.Q[: kkt.n]).sum()) / max(kkt.n, 1) + _LEAST_DUAL
        self._cones = ()
        room = 0.0  # that every slack gets, so that its product is not far below those of matrices
        if self._matrices:
            room, dual = self._matrices.start(self.w, self.Q)
            self._matrices.add_dual_terms(self.Q)
        self._slacks.start(self.w, self.Q, dual, room)
        if kkt.cones:
            self._cones += (Cones(kkt.cones, self.w, dual, room),)
        if self._matrices:
            self._cones += (self._matrices,)
        self._count = max(self._slacks.count + sum(cones.count for cones in self._cones), 1)
        self.mu = self.first_mu = self._mu_after(0.0, 0.0)

    def _move_near_bounds(self) -> None:
        """Solve for ``x`` with a quadratic penalty on the distance from each bound."""
        kkt, system = self.kkt, self._system
        interior.penalty_system(system.diagonal, self._rhs, self.w, self.Q, kkt.bounds, kkt.n)
        if kkt.cones:
            members = kkt.cones.members
            system.diagonal[members] = 1.0
            system.diagonal[kkt.size :] = _DECOUPLED
            self._rhs[members] = kkt.cones.centers - self.w[members] - self.Q[members]
        if self._matrices:
            self._matrices.add_penalty(system.diagonal, self._rhs, self.w)
        system.factor()
        system.solve(self._dw, self._rhs, _PREDICTOR_TOLERANCE, True)
        self.w[: kkt.n] += self._dw[: kkt.n]
        self.evaluate()

    def point(self) -> Point:
        return self._matrices.point(self.w) if self._matrices else super().point()

    def run(self, budget: Budget) -> Steps:
        stride = yield 0
        while self._ending == _RUNNING:
            steps = self._iterate(steps_within(stride, self._step_work), budget.idle_steps)
            if steps and self.is_due and self._cones:
                self._measure_on_cones()
            if steps:
                stride = yield steps
        if self._skipped_norm < self.step_norm or self._skipped_norm <= self._tol:
            self.w[:] = self._skipped
            self.evaluate()
            self.step_norm = self._skipped_norm
            self.is_due = True
            yield 1
        return Outcome(_ENDINGS[self._ending])

    def _measure_on_cones(self) -> None:
        residual = Residual(self.kkt.scaling.original)
        self.step_norm = residual(*self.point())
        if self._matrices and self._closes_gap and self.step_norm <= _NEAR_TOL * self._tol:
            has_cost = bool(residual.Fx.any())
            self._relative_gap = residual.relative_gap(1.0) if has_cost else 0.0

    def single_steps(self, budget: Budget) -> Iterator[None]:
        """Yield after each step, for a caller that judges the points itself."""
        while self._iterate(1, budget.idle_steps):
            yield

    @entry
    def _iterate(self, most_steps: int, most_idle_steps: int) -> int:
        """Step until a point is due to be measured, or the steps end. Return their number."""
        for taken in range(most_steps):
            if self._progress.steps:
                self._ending = self._review(most_idle_steps)
            if self._ending != _RUNNING:
                return taken
            self._step()
            self._progress.steps += 1
            most_mu = _MOST_MU_GROWTH * max(self.first_mu, 1.0)
            if not (self.mu < most_mu and norms.largest(self.w) < _LARGEST_ITERATE):
                self._ending = _DIVERGED
                return taken
            self._measure()
            if self.is_due:
                return taken + 1
        return most_steps

    @jitable
    def _step(self) -> None:
        """Take one predictor-corrector step."""
        self._factor()

        # Predictor: the affine-scaling direction, which aims every product at zero.
        self._aim(0.0, 0.0)
        to_boundary = self._direction(is_predictor=True)
        affine_length = min(to_boundary, 1.0)

        # Centring parameter: small if the predictor alone would cut mu well.
        mu_ratio = self._mu_after(affine_length, affine_length) / self.mu if self.mu else 0.0
        ratio = min(max(mu_ratio, _LEAST_MU_RATIO), 1.0)
        sigma = ratio * ratio * ratio
        if self._has_matrices:
            sigma = max(ratio * ratio, _LEAST_MATRIX_SIGMA)

        # Corrector. A short predictor's second-order term would mislead, so it is damped.
        second_order = affine_length if affine_length < SHORT_STEP else 1.0
        self._aim(sigma * self.mu, second_order)
        to_boundary = self._direction(is_predictor=False)
        if self._has_matrices:
            to_boundary = self._repeat_correction(sigma * self.mu, second_order, to_boundary)
        if self._correctors:
            to_boundary = self._correct_centrality(sigma * self.mu, to_boundary)

        # Step length: most of the way to the boundary.
        share = _TO_CONE_BOUNDARY if len(self._cones) else _TO_BOUNDARY
        if self._has_matrices:
            share -= _MATRIX_CAUTION * (1.0 - min(to_boundary, 1.0))
        self.length = primal = dual = min(share * to_boundary, 1.0)
        if self._has_two_lengths and self.length < 1.0:
            primal, dual = self._separate_lengths()

        # Update.
        n = self.kkt.n
        corrections.accumulate(self.w[:n], primal, self._dw[:n])
        corrections.accumulate(self.w[n:], dual, self._dw[n:])
        self.mu = self._mu_after(primal, dual, keep=True)
        self._evaluate_with_cones()

    @jitable
    def _evaluate_with_cones(self) -> None:
        self.evaluate()
        for cones in self._cones:
            cones.add_dual_terms(self.Q)

    @jitable
    def _factor(self) -> None:
        """Assemble the Newton matrix, without the slacks and the duals, and factorise it."""
        self._slacks.write_diagonal(self._system.diagonal, self.w, self.Q)
        for cones in self._cones:
            cones.scale(self._system.diagonal, self.w)
        self._system.factor()

    @jitable
    def _aim(self, mu: float, second_order: float) -> None:
        self._slacks.aim(mu, second_order)
        for cones in self._cones:
            cones.aim(mu, second_order)

    @jitable
    def _direction(self, is_predictor: bool) -> float:
        """Solve the Newton system for the present aim. Return the step length to the boundary."""
        slacks, system = self._slacks, self._system
        slacks.write_rhs(self._slack_rhs, self.w, self.Q)
        if len(self._cones):
            vectors.affine(self._rhs, 1.0, self._slack_rhs, 0.0)
        for cones in self._cones:
            cones.add_to_rhs(self._rhs)

        tolerance = self._refinement_tolerance(is_predictor)
        if is_predictor:
            system.solve_roughly(self._dw, self._rhs, tolerance)
        else:
            system.solve(self._dw, self._rhs, tolerance, not self._correctors)

        for cones in self._cones:
            cones.refine(self._dw, self._rhs, system, tolerance)

        rhs = self._slack_rhs
        to_boundary = slacks.complete_step(self._dw, system.diagonal, rhs, system.remainder)
        for cones in self._cones:
            to_boundary = min(to_boundary, cones.complete_step(self.w, self._dw))
        return to_boundary

    @jitable
    def _repeat_correction(self, mu: float, second_order: float, to_boundary: float) -> float:
        """Correct a long step by its own second-order term. Return its length to the boundary."""
        least = _KEPT_LENGTH * min(to_boundary, 1.0)
        for _ in range(_REPEATED_CORRECTIONS):
            if to_boundary < _LONG_ENOUGH:
                break
            self._aim(mu, 1.0)
            to_boundary = self._direction(is_predictor=False)
            if to_boundary < least:  # that is rare, so the first direction was not saved
                self._aim(0.0, 0.0)
                self._direction(is_predictor=True)
                self._aim(mu, second_order)
                return self._direction(is_predictor=False)
        return to_boundary

    @jitable
    def _correct_centrality(self, mu: float, to_boundary: float) -> float:
        """Apply Gondzio's correctors while they lengthen the step. Return its new length."""
        slacks = self._slacks
        for _ in range(self._correctors):
            if to_boundary >= _LONG_ENOUGH:
                break
            limits = slacks.primal_limit, slacks.dual_limit
            slacks.save_direction()
            vectors.affine(self._saved_dw, 1.0, self._dw, 0.0)
            slacks.correct_outliers(mu, min(to_boundary + _WANTED_GAIN, 1.0))
            longer = self._direction(is_predictor=False)
            if not longer > to_boundary:
                slacks.primal_limit, slacks.dual_limit = limits
                slacks.restore_direction()
                vectors.affine(self._dw, 1.0, self._saved_dw, 0.0)
                break
            to_boundary = longer
        return to_boundary

    @jitable
    def _refinement_tolerance(self, is_predictor: bool) -> float:
        tolerance = _PREDICTOR_TOLERANCE if is_predictor else _CORRECTOR_TOLERANCE
        if self._is_careful:
            tolerance *= _CAREFUL_TIGHTENING
        if self.length < _BLOCKED_STEP:
            tolerance *= _BLOCKED_TIGHTENING
        if len(self._cones):  # the error must stay below a slack's distance to its boundary
            least, most = _CONE_TIGHTENING
            tolerance *= min(max(_CONE_TIGHTENING_PER_MU * self.mu / self.first_mu, least), most)
        return max(tolerance, _LEAST_TOLERANCE)

    @jitable
    def _separate_lengths(self) -> tuple[float, float]:
        """Return lengths with which the primal and the dual each go as far as they can.

        Curvature turns the difference into a dual residual, which must stay small.
        """
        kkt, slacks, spare = self.kkt, self._slacks, self._spare
        primal = min(_TO_BOUNDARY * slacks.primal_limit, 1.0)
        dual = min(_TO_BOUNDARY * slacks.dual_limit, 1.0)
        if kkt.M.work:
            kkt.M.apply(spare, self._dw[: kkt.n])
            added = abs(primal - dual) * norms.largest(spare)
            slacks.dual_residual(spare, self.Q, self._free)
            remaining = (1.0 - self.length) * norms.largest(spare)
            if added > remaining and added * added > self.mu:
                return self.length, self.length
        return primal, dual

    @jitable
    def _mu_after(self, primal: float, dual: float, keep: bool = False) -> float:
        """Return ``mu`` after steps of these lengths, which with ``keep`` are taken."""
        total = self._slacks.products_after(primal, dual, keep)
        for cones in self._cones:
            total += cones.products_after(primal, keep)
        return total / self._count

    @jitable
    def _measure(self) -> None:
        """Take the residual where it is cheap, and say whether the driver should measure."""
        kkt = self.kkt
        is_wanted = self.mu < _LATE_MU * self.first_mu or self._progress.idle_steps > 1
        if not len(self._cones):
            of_w, of_Q = self._units
            residual = interior.weighted_residual(self.w, self.Q, kkt.bounds, of_w, of_Q, kkt.n)
            self.step_norm = residual
            is_near = residual <= _NEAR_TOL * self._tol
            self.is_due = is_wanted or is_near
            # Only rounding lets a point pass far from tol, and then the residual no longer falls.
            is_early = not is_near and self._progress.is_new_low(residual)
            is_gaining = self._closes_gap and self._progress.idle_steps <= 1
            if self.is_due and (is_early or (is_gaining and not self.is_settled())):
                self._skip()
        else:
            self.step_norm = math.inf
            self.is_due = is_wanted or self.mu < _NEAR_MU * self.first_mu

    @jitable
    def _skip(self) -> None:
        """The steps will go on without measuring this point. Keep it in case none is better."""
        self.is_due = False
        if self.step_norm <= max(self._skipped_norm, self._tol):
            vectors.affine(self._skipped, 1.0, self.w, 0.0)
            self._skipped_norm = self.step_norm

    @jitable
    def _review(self, most_idle_steps: int) -> int:
        """Judge the last step, which has not solved the problem. Return why to end, if at all."""
        progress = self._progress
        if self._system.is_too_inexact and self.length < _BLOCKED_STEP:
            return _INEXACT
        if progress.record_length(self.length, self.mu < _LATE_MU * self.first_mu):
            # Steps jam when the solution is far larger than the start, so move well inside again.
            self._slacks.recentre()
            for cones in self._cones:
                cones.recentre()
            if len(self._cones):
                self._evaluate_with_cones()
            self.mu = self._mu_after(0.0, 0.0)
        progress.record_errors(self.step_norm, self.mu)
        if progress.negligible_steps == JAMMED or 0.0 < self.mu < _LEAST_MU:
            return _AT_ROUNDING
        if progress.idle_steps > most_idle_steps or progress.steps == _MOST_STEPS:
            return _STALLED
        return _RUNNING

    @jitable
    def is_settled(self) -> bool:
        """Large multipliers can hide a poor point behind a small residual, but not from the gap."""
        kkt = self.kkt
        if len(self._cones):  # only on PSD cones is the gap measured, and can exceed the residual
            is_gaining = self._progress.idle_steps <= _IDLE_FOR_GAP
            return self._relative_gap <= _CLOSED_MATRIX_GAP or not is_gaining
        Mx = self._spare
        kkt.M.apply(Mx, self.w[: kkt.n])
        violation, scale = interior.gap_terms(self.w, self.Q, kkt.p, Mx, kkt.bounds)
        return bool(self.mu * self._count + violation <= _CLOSED_GAP * scale + 1e-16)
