"""Measures the points of one solve, decides when to apply the stopping test, and keeps the best."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from fastvi_kernels.norms import largest
from fastvi_kernels.scalars import Vector

from .._inputs.caching import cached_property
from .._linalg.entries import spread
from .._problem.equilibration import Weights
from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model, Point
from .._problem.residual import Residual
from .._problem.stopping import DEFAULT_TOL, Judgement, judge, targets
from .diagnosis import Diagnosis
from .ranking import Ranking
from .result import Status, Verdict
from .stage import Stage
from .tails import IN_TAIL, Tails
from .trend import Reading
from .zeros import Zeros

_HUGE = 1e20
_RANKED_FROM = 500  # steps of a stage; most solves end sooner, and never compute a merit
_NEAR = 20.0  # a factor within which two residuals, or a residual and its noise, are alike
_IDLE_BEFORE_NOISE = 4  # measurements without a gain; one is enough once the residual passes


class Measured(NamedTuple):
    """A point is solved if its error is at most the tolerance. Unjudged, that is its residual."""

    point: Point
    residual: float
    error: float
    judgement: Judgement | None = None
    relative_residual: float = math.inf


class Monitor:
    """The stopping test costs values of F, so it is applied only where a point may pass.

    Points are judged from when a residual first passes, and with their noise only once the steps
    have stopped gaining. That delays a verdict, but never changes one.
    """

    def __init__(
        self,
        model: Model,
        start: Point,
        tol: float | None,
        rtol: float | None,
        weigh: Callable[[Vector], Weights],
    ) -> None:
        self.model = model
        self.tol, self.relative_tol = targets(tol, rtol)
        self._given_tol = tol
        self._given_rtol = rtol
        self._residual = Residual(model)
        self._is_judging = bool(rtol)
        self._first = self._measure(start)
        self._best = self._last = self._ranked = self._first
        self._peeked: Measured | None = None

        self.diagnosis = Diagnosis(self._residual, start[0])
        self._zeros = Zeros(model, start, self._residual.x_size)
        self._error_with_zeros = math.inf  # of the last point
        self._weigh = weigh
        self._least_merit = math.inf
        self._tails = None
        if not isinstance(model.F, AffineEvaluator) and model.units is None:
            self._tails = Tails(model, start[0], self._residual.Fx)

        self._to_beat = self._first.error / 2
        self._idle = 0  # measurements since the error last halved
        self._tried_with_noise: list[Measured] = []
        self._is_at_noise = False

    @cached_property
    def _ranking(self) -> Ranking:
        return Ranking(self._residual, self._weigh)

    @property
    def best(self) -> Point:
        return self._best.point

    @property
    def last(self) -> Point:
        return (self._peeked or self._last).point

    @property
    def residual(self) -> float:
        return self._best.residual

    @property
    def relative_residual(self) -> float:
        return self._best.relative_residual

    @property
    def error(self) -> float:
        return self._best.error

    @property
    def success(self) -> bool:
        return self._best.error <= self.tol

    @property
    def not_monotone(self) -> bool:
        return self.diagnosis.not_monotone

    @property
    def has_seen_tail(self) -> bool:
        return self._tails is not None and self._tails.were_seen

    def read(self, stage: Stage, steps: int) -> Reading:
        """Measure the stage's point, after that many steps of it, and keep it if it is the best."""
        was_judging = self._is_judging
        self._last = last = self._measure(stage.point())
        self._peeked = None
        self._error_with_zeros = math.inf
        trouble = self._trouble_with(last)
        if not trouble and last.error > self.tol and self._is_walking_out():
            trouble = IN_TAIL
        # The errors so far were mere residuals, which later ones cannot be compared with.
        is_first_judged = self._is_judging and not was_judging
        if is_first_judged:
            self._to_beat = math.inf

        merit = math.inf
        if trouble is IN_TAIL and not self.success:
            self._best = self._first  # no later stage may begin in the tail
        elif not trouble and last.error <= self.tol:
            self._best = last
        elif not trouble:
            if not self.success and (is_first_judged or last.error < self.error):
                self._best = last
            merit = self._rank() if steps >= _RANKED_FROM else math.inf
            self._look_closer(stage)
        return Reading(
            last.residual,
            last.error,
            last.relative_residual,
            trouble,
            merit,
            self._is_at_noise,
            is_first_judged,
            self._error_with_zeros,
        )

    def peek(self, stage: Stage) -> float:
        """Measure the point at which a limit has stopped the stage. It steers no later step."""
        was_judging = self._is_judging
        self._peeked = self._measure(stage.point())
        self._is_judging = was_judging
        self._accepts(self._peeked)
        return self._peeked.residual

    def is_finished(self, stage: Stage) -> bool:
        return self.success and stage.is_settled()

    def allow_for_noise(self) -> bool:
        """Progress has stopped, so judge with the noise too. Returns whether a point is solved."""
        for candidate in (self._last, self._best):
            if self.success or any(candidate is other for other in self._tried_with_noise):
                continue
            self._tried_with_noise = [*self._tried_with_noise[-1:], candidate]
            measured = self._measure(candidate.point, noisy=True)
            if measured.judgement is None:
                continue
            residuals = np.abs(self._residual.entries)
            self._is_at_noise |= bool((residuals <= _NEAR * measured.judgement.noise).all())
            if not self._accepts(measured) and candidate is self._last:
                self._try_exact_zeros(measured, noisy=True)
        return self.success

    def answer(self) -> Measured:
        """Return the point to report, with the relative residual that anyone would find for it."""
        if self._best.relative_residual <= DEFAULT_TOL:
            return self._best
        points = {id(self.best): self.best}
        for other in () if self.success else (self._ranked, self._peeked or self._last):
            if other.error < math.inf and largest(other.point[0]) <= _HUGE:
                points[id(other.point)] = other.point
        point = self._ranking.best(list(points.values())) if len(points) > 1 else self.best
        return self._measure(point, noisy=True)

    def _measure(self, point: Point, *, noisy: bool = False) -> Measured:
        residual = self._residual(*point)
        self._is_judging |= residual <= self.tol
        if residual < math.inf and (noisy or self._is_judging):
            return self._judged(point, noisy=noisy)
        return Measured(point, self._residual.reported, residual)

    def _judged(self, point: Point, *, noisy: bool) -> Measured:
        """The point must be the one that was measured last."""
        judgement = judge(self._residual, self._given_tol, self._given_rtol, noisy=noisy)
        relative = largest(judgement.relative)
        return Measured(point, self._residual.reported, judgement.error, judgement, relative)

    def _trouble_with(self, measured: Measured) -> Verdict | None:
        """Refuse the point that was measured last, if it has run away."""
        if measured.error == math.inf or self._residual.x_size > _HUGE:
            return Verdict(Status.diverged)
        if self._tails and measured.judgement and measured.error <= self.tol:
            noise = spread(measured.judgement.noise, self.model.n)[: self.model.n]
            if self._tails.has_vanished(measured.point[0], self._residual.Fx, noise):
                return IN_TAIL
        return None

    def _accepts(self, measured: Measured) -> bool:
        """Keep the point that was measured last, aside from the steps, if it is solved."""
        is_solved = measured.error <= self.tol and not self._trouble_with(measured)
        if is_solved:
            self._best = measured
        return is_solved

    def _look_closer(self, stage: Stage) -> None:
        """The last point has failed as it is. It may pass with exact zeros, or with its noise."""
        last = self._last
        self.diagnosis.observe(last.point[0])
        self._zeros.observe(last.point, self._residual.x_size)
        if last.judgement:
            self._try_exact_zeros(last, noisy=False)
        if self._has_idled() and not stage.is_erratic:
            self.allow_for_noise()

    def _is_walking_out(self) -> bool:
        if not (self._tails and self._last.judgement):
            return False
        relative = self._last.judgement.relative[: self.model.n]
        errors = np.abs(self._residual.reduced_cost) * (relative > self.relative_tol)
        return self._tails.is_walking_out(self._last.point[0], errors, relative)

    def _rank(self) -> float:
        merit = self._ranking.merit()
        if merit < self._least_merit:
            self._ranked = self._last
            self._least_merit = merit
        return merit

    def _try_exact_zeros(self, last: Measured, *, noisy: bool) -> None:
        """It is worth the values of F only where the residual is no obstacle."""
        assert last.judgement
        allowed = self.tol + np.max(last.judgement.noise)
        if self._given_rtol and not self._given_tol:
            allowed = _NEAR * last.residual
        if last.residual > allowed:
            return
        for point in self._zeros.candidates(last.judgement.relative > self.relative_tol):
            if self._residual(*point) <= allowed:
                exact = self._judged(point, noisy=noisy)
                self._error_with_zeros = min(self._error_with_zeros, exact.error)
                if self._accepts(exact):
                    return

    def _has_idled(self) -> bool:
        """Count the measurements since the error halved, and say so at ever longer intervals."""
        self._idle += 1
        error = min(self._last.error, self._error_with_zeros)
        if error < self._to_beat:
            self._to_beat = error / 2
            self._idle = 0
        is_enough = self._idle >= _IDLE_BEFORE_NOISE or self._last.residual <= self.tol
        return is_enough and self._idle.bit_count() == 1
