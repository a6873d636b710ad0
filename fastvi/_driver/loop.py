"""The one loop: it steps the stages, enforces the limits, and keeps the best point."""

import math
import time
from dataclasses import dataclass

import numpy as np
from fastvi_kernels import vectors

from .._linalg.assembly import slices
from .._problem.model import Model, Point, Units
from .diagnosis import Diagnosis
from .iterate import Callback, Iterate
from .progress import Progress
from .result import History, Result, Status, Verdict
from .stage import Stage, Stages
from .stopping import StoppingTest

DEFAULT_MAXITER = 200_000  # applies when there is no time limit either
_HUGE = 1e20


@dataclass(slots=True)
class Options:
    tol: float
    maxiter: int | None = None
    time_limit: float = math.inf
    callback: Callback | None = None
    verbose: bool = False


class Loop:
    """Follows one solve. Of the points that it has measured, it keeps ``best`` and ``last``."""

    def __init__(
        self, model: Model, start: Point, units: Units, options: Options, began: float
    ) -> None:
        self.model, self.options, self.tol, self._began = model, options, options.tol, began
        self.deadline = began + options.time_limit
        self.test = StoppingTest(model, units, options.tol)
        self.best = self.last = start
        self.residual, self.strict = self.test.measure(*start)
        self._diagnosis = Diagnosis(model, self.test, start[0])
        self.nit, self._names = 0, list[str]()
        self._history = [(0, time.perf_counter() - began, self.residual)]

    @property
    def success(self) -> bool:
        return self.strict <= self.tol

    def run(self, stages: Stages) -> Verdict:
        if self.success:
            return Verdict(Status.solved)
        if self.strict == math.inf:
            return Verdict(Status.not_finite)
        progress = Progress() if self.options.verbose else None
        try:
            verdict = self._follow(stages, progress)
        finally:
            if progress:
                progress.close()
        return Verdict(Status.solved) if self.success else verdict

    def _follow(self, stages: Stages, progress: Progress | None) -> Verdict:
        options, stage = self.options, None
        maxiter = options.maxiter
        if maxiter is None:
            maxiter = DEFAULT_MAXITER if self.deadline == math.inf else -1
        status = Status.max_iterations
        while self.nit != maxiter:
            if time.perf_counter() >= self.deadline:
                status = Status.time_limit
                break
            try:
                stage = next(stages)
            except StopIteration as end:
                return end.value or Verdict(Status.stalled)
            except RuntimeError as error:
                if isinstance(error.__cause__, StopIteration):  # the caller's, wrapped by Python
                    raise error.__cause__ from None
                raise
            self.nit += 1
            stage.trend.steps += 1
            if stage.name not in self._names:
                self._names.append(stage.name)
            due = stage.trend.is_due(stage.gap, self.tol) if stage.due is None else stage.due
            if due:
                self._measure(stage)
            if progress:
                progress.show(stage.name, self.nit, self.residual)
            if options.callback and self._asks_to_stop(options.callback, stage):
                status = Status.stopped
                break
            if due and self.success and stage.is_settled():
                return Verdict(Status.solved)
        if stage is not None and self._history[-1][0] != self.nit:
            self._measure(stage)
        return Verdict(status)

    def _asks_to_stop(self, callback: Callback, stage: Stage) -> bool:
        try:
            answer = callback(Iterate(self.nit, stage, self.model))
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _measure(self, stage: Stage) -> None:
        test, diagnosis = self.test, self._diagnosis
        self.last = point = stage.point()
        residual, strict = test.measure(*point)
        if strict <= self.tol and test.shrink_units(point[0], *diagnosis.last):
            self.strict = test.measure(*self.best)[1]
            residual, strict = test.measure(*point)
        self._history.append((self.nit, time.perf_counter() - self._began, residual))
        if test.measure.x_size > _HUGE or strict == math.inf:
            stage.trend.trouble = Verdict(Status.diverged)
        elif strict < self.strict or strict <= self.tol:
            self.best, self.residual, self.strict = point, residual, strict
        if strict > self.tol:
            diagnosis.observe(point[0])
            terms = *point, diagnosis.last[1]
            stage.trend.record(strict, stage.gap, lambda: max(map(vectors.largest, terms)))

    def result(self, verdict: Verdict, planned: str) -> Result:
        """``planned`` names the method when no step was taken."""
        (x, multipliers), blocks = self.best, self.model.blocks
        iterations, times, residuals = np.array(self._history).T
        return Result(
            x=x,
            multipliers=multipliers,
            blocks=(x,) if len(blocks) == 1 else tuple(x[block] for block in slices(blocks)),
            status=verdict.status,
            message=self._diagnosis.message(verdict, self.best),
            residual=self.residual,
            nit=self.nit,
            nfev=self.model.F.tally.evaluations,
            time=time.perf_counter() - self._began,
            method="+".join(self._names) or planned,
            history=History(iterations.astype(np.int64), times, residuals),
            certificate=verdict.certificate,
        )
