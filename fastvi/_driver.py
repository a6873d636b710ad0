"""The one loop: it owns the residual, the limits, the callback, the history and the progress."""

from __future__ import annotations

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.residuals import secant
from fastvi_kernels.scalars import Vector

from ._assembly import slices
from ._maps import AffineMap
from ._model import SMALL, Model, Point, Residual, Units
from ._progress import Progress
from ._result import ADVICE, History, Result, Status, Verdict

DEFAULT_MAXITER = 200_000  # applies when there is no time limit either
_HUGE = 1e20
_PATIENCE, _PATIENCE_AT_ROUNDING = 3000, 100  # iterations without progress before a stall


class Stage(ABC):
    """One algorithm at work. It sets the first three attributes, and the monitor the rest."""

    name: str
    gap = math.inf  # cheap, and roughly proportional to the residual
    due: bool | None = None  # whether to measure this step; None leaves it to the monitor

    steps = 0
    record = math.inf  # its lowest residual
    trouble: Verdict | None = None
    _ratio, _next_measure, _milestone, _milestone_step = 1.0, 1, math.inf, 0

    @abstractmethod
    def point(self) -> Point:
        """Its candidate solution, in the caller's units and domain, in fresh arrays."""

    def is_settled(self) -> bool:
        """False asks for more steps even though the residual is within tol."""
        return True

    def iterates(self) -> tuple[Point, Point]:
        """The iterate and the predictor, in fresh arrays."""
        return self.point(), self.point()


Stages = Generator[Stage, None, Verdict | None]  # yields after every step


class Iterate:
    """What a callback sees. Values are computed when first read, so read them during the call.

    The callback stops the solve by returning ``True`` or raising ``StopIteration``.
    """

    def __init__(self, nit: int, stage: Stage, model: Model) -> None:
        self.nit, self.method, self._stage, self._model = nit, stage.name, stage, model

    @cached_property
    def _points(self) -> tuple[Point, Point]:
        return self._stage.iterates()

    @property
    def x(self) -> Vector:
        """The iterate, which some methods let leave the domain."""
        return self._points[0][0]

    @property
    def multipliers(self) -> Vector:
        return self._points[0][1]

    @property
    def x_step(self) -> Vector:
        """The iterate less its predictor. Zero in a Newton stage."""
        return self.x - self._points[1][0]

    @property
    def multiplier_step(self) -> Vector:
        return self.multipliers - self._points[1][1]

    @cached_property
    def residual(self) -> float:
        """Of the point that the solve would offer now."""
        return Residual(self._model, Units())(*self._stage.point())[0]


Callback = Callable[[Iterate], object]


@dataclass(slots=True)
class Options:
    tol: float
    maxiter: int | None = None
    time_limit: float = math.inf
    callback: Callback | None = None
    verbose: bool = False


class Monitor:
    """Follows one solve, and keeps the best point that it has measured."""

    def __init__(
        self, model: Model, start: Point, units: Units, options: Options, began: float
    ) -> None:
        self.model, self.options, self.tol, self._began = model, options, options.tol, began
        self.deadline = began + options.time_limit
        self._residual = Residual(model, units)
        self.nit, self._names, self._history = 0, list[str](), list[tuple[int, float, float]]()
        self.best, self._last = start, (start[0], np.empty(model.n))
        self.residual, self.strict = self._residual(*start)
        self._last[1][:] = self._residual.Fx
        self._history.append((0, time.perf_counter() - began, self.residual))
        self.not_monotone = False

    @property
    def units(self) -> Units:
        return self._residual.units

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
            stage.steps += 1
            if stage.steps == 1 and stage.name not in self._names:
                self._names.append(stage.name)
            measured = self._is_due(stage)
            if measured:
                self._measure(stage)
            if progress:
                progress.show(stage.name, self.nit, self.residual)
            if options.callback and self._asks_to_stop(options.callback, stage):
                status = Status.stopped
                break
            if measured and self.success and stage.is_settled():
                return Verdict(Status.solved)
        if stage is not None and self._history[-1][0] != self.nit:
            self._measure(stage)
        return Verdict(status)

    def _is_due(self, stage: Stage) -> bool:
        """A residual costs about half an iteration, so the stage's gap says when to take one."""
        if stage.due is not None:
            return stage.due
        return stage.steps >= stage._next_measure or stage.gap * stage._ratio <= self.tol

    def _asks_to_stop(self, callback: Callback, stage: Stage) -> bool:
        try:
            answer = callback(Iterate(self.nit, stage, self.model))
        except StopIteration:
            return True
        return isinstance(answer, bool | np.bool_) and bool(answer)

    def _measure(self, stage: Stage) -> None:
        point = stage.point()
        residual, strict = self._residual(*point)
        if strict <= self.tol and self._found_smaller_units(point[0]):
            self.strict = self._residual(*self.best)[1]
            residual, strict = self._residual(*point)
        self._history.append((self.nit, time.perf_counter() - self._began, residual))
        if self._residual.x_size > _HUGE or strict == math.inf:
            stage.trouble = Verdict(Status.diverged)
        elif strict < self.strict or strict <= self.tol:
            self.best, self.residual, self.strict = point, residual, strict
        if strict > self.tol:
            self._watch_monotonicity(point[0])
            self._watch_progress(stage, point, strict)

    def _found_smaller_units(self, x: Vector) -> bool:
        """A curved F can be steep at the start and yet tiny where the solve is about to end."""
        if isinstance(self.model.F, AffineMap):
            return False
        threshold = SMALL * self.units.F
        change = vectors.squared_distance(self._residual.Fx, 1.0, self._last[1])
        if change > threshold**2 * vectors.squared_distance(x, 1.0, self._last[0]):
            return False
        units = Units.of(self.model, x)
        if threshold <= units.F:
            return False
        self._residual.units = units
        return True

    def _watch_progress(self, stage: Stage, point: Point, strict: float) -> None:
        steps = stage.steps
        stage.record = min(stage.record, strict)
        stage._ratio = strict / stage.gap if stage.gap else math.inf
        stage._next_measure = steps + min(max(steps // 2, 4), 25)
        if strict < 0.9 * stage._milestone:
            stage._milestone, stage._milestone_step = strict, steps
        waited = steps - stage._milestone_step
        if waited > _PATIENCE_AT_ROUNDING and not stage.trouble:
            size = max(vectors.largest(values) for values in (*point, self._last[1]))
            if stage.record < 1e-13 * size or waited > max(_PATIENCE, 3 * stage._milestone_step):
                stage.trouble = Verdict(Status.stalled)

    def _watch_monotonicity(self, x: Vector) -> None:
        Fx, F = self._residual.Fx, self.model.F
        slope, distance, size = secant(x, Fx, *self._last)
        if slope < -1e-7 * math.sqrt(distance * size) and not self.not_monotone:
            # Cancellation inside F can dwarf its value, so allow for the rounding of its terms.
            steepness = F.M.largest() if isinstance(F, AffineMap) else math.sqrt(size / distance)
            reach = max(self._residual.x_size, vectors.largest(self._last[0]))
            noise = 1e-11 * steepness * reach * math.sqrt(distance * len(x))
            self.not_monotone = slope < -noise and distance > (1e-6 * reach) ** 2
        self._last, self._residual.Fx = (x, Fx), self._last[1]

    def result(self, verdict: Verdict, planned: str) -> Result:
        """``planned`` names the method when no step was taken."""
        x, multipliers = self.best
        message = ADVICE[verdict.status]
        if verdict.status is not Status.solved:
            message = " ".join(filter(None, (message, verdict.detail, *self._findings(verdict))))
        blocks = self.model.blocks
        iterations, times, residuals = np.array(self._history).T
        return Result(
            x=x,
            multipliers=multipliers,
            blocks=(x,) if len(blocks) == 1 else tuple(x[block] for block in slices(blocks)),
            status=verdict.status,
            message=message,
            residual=self.residual,
            nit=self.nit,
            nfev=self.model.F.tally.evaluations,
            time=time.perf_counter() - self._began,
            method="+".join(self._names) or planned,
            history=History(iterations.astype(np.int64), times, residuals),
            certificate=verdict.certificate,
        )

    def _probe_monotonicity(self) -> None:
        """Compare the best point with the one that a plain step leads to."""
        x, multipliers = self.best
        if self._residual(x, multipliers)[0] < math.inf:
            neighbour = x - self._residual.entries[: len(x)]
            self._watch_monotonicity(x)
            self.model.domain.project(neighbour)
            self._residual(neighbour, multipliers)
            self._watch_monotonicity(neighbour)

    def _findings(self, verdict: Verdict) -> Iterator[str]:
        if verdict.status in (Status.stalled, Status.diverged):
            self._probe_monotonicity()
        if self.not_monotone and verdict.certificate is None:
            yield "F is not monotone: two points were found with (F(x) - F(y))·(x - y) < 0."
        if self.residual <= self.tol:
            yield f"F or a row is small, and at unit size the residual is {self.strict:.2e}."
        self._residual(*self.best)
        worst, n = int(np.argmax(np.abs(self._residual.entries))), self.model.n
        place = f"variable {worst}" if worst < n else f"row {worst - n}"
        yield f"The worst residual is at {place}."
