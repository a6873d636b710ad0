"""Pulls the events of a run: enforces the limits, tells whoever watches, and builds the result."""

import math
import sys
import time
from dataclasses import dataclass

import numpy as np

from .._inputs.user_code import BREAKDOWNS, call_user, is_users
from .._linalg.assembly import slices
from .iterate import Callback, Iterate
from .log import Log
from .monitor import Monitor
from .result import SOLVED, History, Result, Status, Verdict
from .run import Began, Run, Stepped
from .stage import Stage
from .tails import IN_TAIL

DEFAULT_MAXITER = 200_000  # applies when there is no time limit either


@dataclass(slots=True)
class Limits:
    maxiter: int | None = None
    time_limit: float = math.inf
    callback: Callback | None = None
    verbosity: int = 0


@dataclass(slots=True)
class Clock:
    """Of one call. A solve that is resumed gets new times."""

    began: float = 0.0
    deadline: float = math.inf

    def elapsed(self) -> float:
        return time.perf_counter() - self.began


class Loop:
    """After a limit, another ``run`` takes the same steps as if there had been none.

    The point at the limit is measured, so the solve may end there, a few steps early.
    """

    def __init__(self, run: Run, monitor: Monitor, limits: Limits, clock: Clock) -> None:
        self.monitor = monitor
        self.model = monitor.model
        self._run = run
        self._events = run.events()
        self._limits = limits
        self._clock = clock

    def run(self, began: float) -> Verdict:
        monitor, clock = self.monitor, self._clock
        clock.began = began
        clock.deadline = began + self._limits.time_limit
        self._nit = 0
        self._names: list[str] = []
        self._history = [(0, clock.elapsed(), monitor.residual)]
        if monitor.error == math.inf:
            return Verdict(Status.not_finite)

        self._log = Log(self._limits.verbosity)
        verdict = None
        if self._log.has_table:
            self._show_row("", monitor.residual, math.nan)
        try:
            verdict = self._explained(SOLVED if monitor.success else self._follow())
        except BREAKDOWNS as error:
            if is_users(error):
                raise
            overflow = Verdict(Status.diverged, "The arithmetic overflowed or underflowed.")
            verdict = self._explained(overflow)
        finally:
            self._log.close(verdict.status if verdict else "")
        return verdict

    def _explained(self, verdict: Verdict) -> Verdict:
        if verdict.status in (Status.stalled, Status.diverged):
            self.monitor.allow_for_noise()
            verdict = IN_TAIL if self.monitor.has_seen_tail else verdict
        return SOLVED if self.monitor.success else verdict

    def _follow(self) -> Verdict:
        maxiter = self._limits.maxiter
        if maxiter is None and self._clock.deadline == math.inf:
            maxiter = DEFAULT_MAXITER
        status = Status.time_limit if self._limits.time_limit == 0 else None
        if maxiter == 0:
            status = Status.max_iterations
        stage = None
        is_watched = self._limits.callback or self._log.has_table
        while not status:
            self._run.most_steps = 1 if is_watched else (maxiter or sys.maxsize) - self._nit
            try:
                event = next(self._events)
            except StopIteration as end:
                verdict: Verdict = end.value
                return verdict
            except RuntimeError as error:
                if isinstance(error.__cause__, StopIteration):  # the caller's, wrapped by Python
                    raise error.__cause__ from None
                raise
            if isinstance(event, Stepped):
                stage = event.stage
                status = self._after_step(event, maxiter)
            elif isinstance(event, Began):
                self._log.began(*event)
                continue
            elif event:
                self._log.ended(*event)
            if not status and time.perf_counter() >= self._clock.deadline:
                status = Status.time_limit
        if stage is not None and self._history[-1][0] != self._nit:
            self._history.append((self._nit, self._clock.elapsed(), self.monitor.peek(stage)))
        return Verdict(status)

    def _after_step(self, step: Stepped, maxiter: int | None) -> Status | None:
        stage, reading, count = step
        self._nit += count
        if stage.name not in self._names:
            self._names.append(stage.name)
        if reading:
            self._history.append((self._nit, self._clock.elapsed(), reading.residual))
        if self._log.progress:
            self._log.progress.show(stage.name, self._nit, self.monitor.residual)
        if self._log.has_table:
            self._tabulate(step)
        if self._limits.callback and self._asks_to_stop(self._limits.callback, stage):
            return Status.stopped
        return Status.max_iterations if self._nit == maxiter else None

    def _tabulate(self, step: Stepped) -> None:
        """Every second-order step gets a row, and ever fewer of a first-order method's."""
        stage, reading, _ = step
        is_second_order = stage.is_due is not None
        is_wanted = is_second_order or self._log.is_row_due(self._nit)
        if self.monitor.success:  # perhaps by a point with exact zeros, in place of the stage's
            self._show_row(stage.name, self.monitor.residual, self.monitor.relative_residual)
        elif reading and is_wanted:
            self._show_row(stage.name, reading.residual, reading.relative_residual)
        elif is_second_order:
            self._show_row(stage.name, Iterate(self._nit, stage, self.model).residual, math.nan)

    def _show_row(self, name: str, residual: float, relative: float) -> None:
        values = self.model.F.tally.evaluations
        self._log.row(name, self._nit, residual, relative, values, self._clock.elapsed())

    def _asks_to_stop(self, callback: Callback, stage: Stage) -> bool:
        try:
            answer = call_user(callback, Iterate(self._nit, stage, self.model))
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def result(self, verdict: Verdict, planned: str) -> Result:
        """``planned`` names the method when no step was taken."""
        model, monitor = self.model, self.monitor
        answer = monitor.answer()
        point = answer.point
        message = monitor.diagnosis.message(verdict, point, answer.judgement, monitor.tol)
        certificate = verdict.certificate
        if model.restates and monitor.success:
            message += model.restates._caveat(point)
        if model.restates and certificate is not None and verdict.status is Status.no_solution:
            certificate = model.restates._direction(certificate)
        elif model.restates and certificate is not None:
            certificate = model.outward((np.zeros(model.n), certificate))[1]

        x, multipliers = model.outward((point[0].copy(), point[1].copy()))
        blocks = (model.restates or model).blocks
        iterations, times, residuals = map(np.array, zip(*self._history, strict=True))
        return Result(
            x=x,
            multipliers=multipliers,
            blocks=(x,) if len(blocks) == 1 else tuple(x[block] for block in slices(blocks)),
            status=verdict.status,
            message=message,
            residual=answer.residual,
            relative_residual=answer.relative_residual,
            nit=self._nit,
            nfev=model.F.tally.evaluations,
            time=self._clock.elapsed(),
            method="+".join(self._names) or planned,
            history=History(iterations, times, residuals),
            certificate=certificate,
        )
