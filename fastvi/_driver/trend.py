"""How one stage's residual has moved: when to measure it next, and whether it has stalled."""

import math
from collections.abc import Callable

from .result import Status, Verdict

_PATIENCE, _PATIENCE_AT_ROUNDING = 3000, 100  # steps without progress before a stall


class Trend:
    def __init__(self) -> None:
        self.steps = 0
        self.lowest = math.inf
        self.trouble: Verdict | None = None
        self._residual_per_gap, self._next_measure = 1.0, 1
        self._milestone, self._milestone_step = math.inf, 0

    def is_due(self, gap: float, tol: float) -> bool:
        """A residual costs about half an iteration, so the stage's gap says when to take one."""
        return self.steps >= self._next_measure or gap * self._residual_per_gap <= tol

    def record(self, residual: float, gap: float, size: Callable[[], float]) -> None:
        """``size`` gives the magnitude of the terms, and so the residual's rounding."""
        steps = self.steps
        self.lowest = min(self.lowest, residual)
        self._residual_per_gap = residual / gap if gap else math.inf
        self._next_measure = steps + min(max(steps // 2, 4), 25)
        if residual < 0.9 * self._milestone:
            self._milestone, self._milestone_step = residual, steps
        waited = steps - self._milestone_step
        if waited > _PATIENCE_AT_ROUNDING and not self.trouble:
            patience = max(_PATIENCE, 3 * self._milestone_step)
            if waited > patience or self.lowest < 1e-13 * size():
                self.trouble = Verdict(Status.stalled)
