"""The one loop: it steps the stages, enforces the limits, and builds the result."""

import math
import time
from dataclasses import dataclass

import numpy as np

from .._inputs.user_code import BREAKDOWNS, call_user, is_users
from .._linalg.assembly import slices
from .iterate import Callback, Iterate
from .monitor import Monitor
from .progress import Progress
from .result import SOLVED, History, Result, Status, Verdict
from .stage import Stage, Stages
from .tails import IN_TAIL

DEFAULT_MAXITER = 200_000  # applies when there is no time limit either


@dataclass(slots=True)
class Limits:
    maxiter: int | None = None
    time_limit: float = math.inf
    callback: Callback | None = None
    verbose: bool = False


class Loop:
    """After a limit, ``resume`` and another ``run`` go on as if there had been none."""

    def __init__(self, monitor: Monitor, limits: Limits, began: float) -> None:
        self.monitor, self.model, self.limits = monitor, monitor.model, limits
        self.resume(began)

    def resume(self, began: float) -> None:
        self._began, self.deadline = began, began + self.limits.time_limit
        self.nit, self._names = 0, list[str]()
        self._history = [(0, time.perf_counter() - began, self.monitor.residual)]

    def run(self, stages: Stages) -> Verdict:
        if self.monitor.error == math.inf:
            return Verdict(Status.not_finite)
        verdict = SOLVED
        if not self.monitor.success:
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
            self.monitor.allow_for_noise()
            verdict = IN_TAIL if self.monitor.has_seen_tail else verdict
        return SOLVED if self.monitor.success else verdict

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
            self._record(stage, is_due=False)
        return Verdict(status)

    def _after_step(self, stage: Stage, progress: Progress | None) -> Status | None:
        self.nit += 1
        stage.trend.steps += 1
        if stage.name not in self._names:
            self._names.append(stage.name)
        due = stage.trend.is_due(stage.gap, self.monitor.tol) if stage.due is None else stage.due
        if due:
            self._record(stage, is_due=True)
        if progress:
            progress.show(stage.name, self.nit, self.monitor.residual)
        if self.limits.callback and self._asks_to_stop(self.limits.callback, stage):
            return Status.stopped
        return Status.solved if due and self.monitor.success and stage.is_settled() else None

    def _asks_to_stop(self, callback: Callback, stage: Stage) -> bool:
        try:
            answer = call_user(callback, Iterate(self.nit, stage, self.model))
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _record(self, stage: Stage, *, is_due: bool) -> None:
        residual = self.monitor.record(stage, is_due=is_due)
        self._history.append((self.nit, time.perf_counter() - self._began, residual))

    def result(self, verdict: Verdict, planned: str) -> Result:
        """``planned`` names the method when no step was taken."""
        model, certificate = self.model, verdict.certificate
        point, residual, _, judgement = answer = self.monitor.answer()
        x, multipliers = model.outward((point[0].copy(), point[1].copy()))
        if model.restates and certificate is not None and verdict.status is Status.no_solution:
            certificate = model.restates._direction(certificate)
        elif model.restates and certificate is not None:
            certificate = model.outward((np.zeros(model.n), certificate))[1]
        blocks = (model.restates or model).blocks
        caveat = model.restates._caveat(point) if model.restates and self.monitor.success else ""
        iterations, times, residuals = np.array(self._history).T
        return Result(
            x=x,
            multipliers=multipliers,
            blocks=(x,) if len(blocks) == 1 else tuple(x[block] for block in slices(blocks)),
            status=verdict.status,
            message=self.monitor.diagnosis.message(verdict, point, judgement, self.monitor.tol)
            + caveat,
            residual=residual,
            relative_residual=answer.relative_residual,
            nit=self.nit,
            nfev=self.model.F.tally.evaluations,
            time=time.perf_counter() - self._began,
            method="+".join(self._names) or planned,
            history=History(iterations.astype(np.int64), times, residuals),
            certificate=certificate,
        )
