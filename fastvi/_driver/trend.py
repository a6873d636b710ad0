"""How one stage's residual has moved: when to measure it next, and whether it has stalled."""

import math

from .result import Status, Verdict

_PATIENCE, _PATIENCE_AT_ROUNDING = 3000, 100  # steps without progress before a stall


class Trend:
    def __init__(self) -> None:
        self.steps, self.patience = 0, _PATIENCE
        self.trouble: Verdict | None = None
        self._residual_per_gap, self._next_measure = 1.0, 1
        self._best_merit = math.inf
        self.restart()

    def restart(self) -> None:
        """Forget the residuals so far, which the next ones cannot be compared with."""
        self.lowest, self._milestone, self._milestone_step = math.inf, math.inf, self.steps

    def is_due(self, gap: float, tol: float) -> bool:
        """A residual costs about half an iteration, so the stage's gap says when to take one."""
        return self.steps >= self._next_measure or gap * self._residual_per_gap <= tol

    def record_merit(self, merit: float) -> None:
        """A gain counts as progress, even while the residual in the caller's units shows none."""
        if merit < 0.9 * self._best_merit:
            self._best_merit, self._milestone_step = merit, self.steps

    def record(self, residual: float, gap: float, at_rounding: bool) -> None:
        steps = self.steps
        self.lowest = min(self.lowest, residual)
        self._residual_per_gap = residual / gap if gap else math.inf
        self._next_measure = steps + min(max(steps // 2, 4), 25)
        if residual < 0.9 * self._milestone:
            self._milestone, self._milestone_step = residual, steps
        waited = steps - self._milestone_step
        patience = (
            _PATIENCE_AT_ROUNDING if at_rounding else max(self.patience, 3 * self._milestone_step)
        )
        if waited > patience and not self.trouble:
            self.trouble = Verdict(Status.stalled)
