"""The one loop: it steps the stages, enforces the limits, and keeps the best point."""

import math
import time
from dataclasses import dataclass

import numpy as np

from .._inputs.user_code import BREAKDOWNS, call_user, is_users
from .._linalg.assembly import slices
from .._problem.model import Point
from .diagnosis import Diagnosis
from .iterate import Callback, Iterate
from .progress import Progress
from .result import SOLVED, History, Result, Status, Verdict
from .stage import Stage, Stages
from .stopping import StoppingTest

DEFAULT_MAXITER = 200_000  # applies when there is no time limit either
_HUGE = 1e20
_RANKED_FROM = 500  # steps of a stage; most solves end sooner, and so never pay for a merit


@dataclass(slots=True)
class Limits:
    maxiter: int | None = None
    time_limit: float = math.inf
    callback: Callback | None = None
    verbose: bool = False


class Loop:
    """Follows one solve. Of the points that it has measured, it keeps ``best`` and ``last``.

    ``best`` has the least error. An unsolved result is the point of least merit instead.

    After a limit, ``resume`` and another ``run`` go on as if there had been none.
    """

    def __init__(self, test: StoppingTest, start: Point, limits: Limits, began: float) -> None:
        self.model, self.test, self.tol, self.limits = test.residual.model, test, test.tol, limits
        self.best = self.last = start
        self.residual, self.error = test.measure(start)
        self._diagnosis = Diagnosis(self.model, test, start[0])
        self._excuse: str | None = None
        self._ranked, self._merit = start, math.inf
        self._tried: tuple[Point, ...] = ()
        self._to_beat, self._idle = self.error / 2, 0  # measurements since the error last halved
        self.resume(began)

    def resume(self, began: float) -> None:
        self._began, self.deadline = began, began + self.limits.time_limit
        self.nit, self._names = 0, list[str]()
        self._history = [(0, time.perf_counter() - began, self.residual)]

    @property
    def success(self) -> bool:
        return self.error <= self.tol or self._excuse is not None

    @property
    def not_monotone(self) -> bool:
        return self._diagnosis.not_monotone

    def concede(self, *, stalled: bool = False) -> bool:
        """Progress has stopped. Returns whether a point counts as solved, being at rounding."""
        tried, self._tried = () if stalled else self._tried, (self.best, self.last)
        for point in self._tried[: 1 + (self.last is not self.best)]:
            if not self.success and not any(point is other for other in tried):
                self._excuse = self.test.excuse(point, stalled=stalled)
                if self._excuse:
                    self.best, (self.residual, self.error) = point, self.test.measure(point)
        return self.success

    def run(self, stages: Stages) -> Verdict:
        if self.error == math.inf:
            return Verdict(Status.not_finite)
        verdict = SOLVED
        if not self.success:
            progress = Progress() if self.limits.verbose else None
            try:
                verdict = self._follow(stages, progress)
            except BREAKDOWNS as error:
                if is_users(error):
                    raise
                verdict = Verdict(Status.diverged, "The arithmetic overflowed or underflowed.")
            finally:
                if progress:
                    progress.close()
        if verdict.status in (Status.stalled, Status.diverged):
            self.concede(stalled=verdict.status is Status.stalled)
        return Verdict(Status.solved, self._excuse or "") if self.success else verdict

    def _follow(self, stages: Stages, progress: Progress | None) -> Verdict:
        limits, stage = self.limits, None
        maxiter = limits.maxiter
        if maxiter is None:
            maxiter = DEFAULT_MAXITER if self.deadline == math.inf else -1
        status, late = Status.max_iterations, limits.time_limit == 0
        while self.nit != maxiter:
            if late:
                status = Status.time_limit
                break
            try:
                stepped = next(stages)
            except StopIteration as end:
                return end.value or Verdict(Status.stalled)
            except RuntimeError as error:
                if isinstance(error.__cause__, StopIteration):  # the caller's, wrapped by Python
                    raise error.__cause__ from None
                raise
            if stepped:
                stage = stepped
                if outcome := self._after_step(stage, progress):
                    status = outcome
                    break
            late = time.perf_counter() >= self.deadline
        if stage is not None and self._history[-1][0] != self.nit:
            self._measure(stage)
        return Verdict(status)

    def _after_step(self, stage: Stage, progress: Progress | None) -> Status | None:
        self.nit += 1
        stage.trend.steps += 1
        if stage.name not in self._names:
            self._names.append(stage.name)
        due = stage.trend.is_due(stage.gap, self.tol) if stage.due is None else stage.due
        if due:
            self._review(stage, self._measure(stage))
        if progress:
            progress.show(stage.name, self.nit, self.residual)
        if self.limits.callback and self._asks_to_stop(self.limits.callback, stage):
            return Status.stopped
        return Status.solved if due and self.success and stage.is_settled() else None

    def _asks_to_stop(self, callback: Callback, stage: Stage) -> bool:
        try:
            answer = call_user(callback, Iterate(self.nit, stage, self.model))
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _measure(self, stage: Stage) -> float:
        """Returns the error, which is infinite for a point that has diverged."""
        self.last, was_relative = stage.point(), self.test.is_relative
        residual, error = self.test.measure(self.last)
        self._history.append((self.nit, time.perf_counter() - self._began, residual))
        if self.test.residual.x_size > _HUGE or error == math.inf:
            return math.inf
        if switched := self.test.is_relative and not was_relative:
            stage.trend.restart()
            self._to_beat = math.inf
        if error <= self.tol or (not self.success and (switched or error < self.error)):
            self.best, self.residual, self.error, self._excuse = self.last, residual, error, None
        return error

    def _review(self, stage: Stage, error: float) -> None:
        """Only measurements that were due count here, so that a limit never steers the steps."""
        if error == math.inf:
            stage.trend.trouble = Verdict(Status.diverged)
        elif error > self.tol:
            if stage.trend.steps >= _RANKED_FROM:
                stage.trend.record_merit(merit := self.test.merit())
                if merit < self._merit:
                    self._ranked, self._merit = self.last, merit
            self._diagnosis.observe(self.last[0])
            self._idle += 1
            if error < self._to_beat:
                self._to_beat, self._idle = error / 2, 0
            is_due = self._idle > 2 and self._idle.bit_count() == 1  # at 4, 8, 16, ...
            if is_due and not stage.is_patient:
                self.concede()
            stage.trend.record(error, stage.gap, self.test.at_rounding)

    def _answer(self) -> tuple[Point, float]:
        """A point and its residual. In the caller's units, a start often beats far better ones."""
        if self.success or self.error == math.inf or self.last is self.best is self._ranked:
            return self.best, self.residual
        ranks = []
        for point in {id(p): p for p in (self.best, self._ranked, self.last)}.values():
            residual = self.test.measure(point)[0]
            if residual < math.inf and self.test.residual.x_size <= _HUGE:
                ranks.append((self.test.merit(), point, residual))
        return min(ranks, key=lambda rank: rank[0])[1:] if ranks else (self.best, self.residual)

    def result(self, verdict: Verdict, planned: str) -> Result:
        """``planned`` names the method when no step was taken."""
        model, certificate, (point, residual) = self.model, verdict.certificate, self._answer()
        x, multipliers = model.outward((point[0].copy(), point[1].copy()))
        if model.restates and certificate is not None and verdict.status is Status.no_solution:
            certificate = model.restates._direction(certificate)
        elif model.restates and certificate is not None:
            certificate = model.outward((np.zeros(model.n), certificate))[1]
        blocks = (model.restates or model).blocks
        caveat = model.restates._caveat(point) if model.restates and self.success else ""
        iterations, times, residuals = np.array(self._history).T
        return Result(
            x=x,
            multipliers=multipliers,
            blocks=(x,) if len(blocks) == 1 else tuple(x[block] for block in slices(blocks)),
            status=verdict.status,
            message=self._diagnosis.message(verdict, point) + caveat,
            residual=residual,
            nit=self.nit,
            nfev=self.model.F.tally.evaluations,
            time=time.perf_counter() - self._began,
            method="+".join(self._names) or planned,
            history=History(iterations.astype(np.int64), times, residuals),
            certificate=certificate,
        )
