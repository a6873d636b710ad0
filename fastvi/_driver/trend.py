"""How one stage's error has moved: when to measure it next, and whether it has stalled."""

import math
from typing import NamedTuple

from .result import Verdict
from .stage import Stage, Stride

_GAIN = 0.9  # of the lowest value so far: what counts as progress
_PATIENCE_AT_NOISE = 100  # steps without progress, once little but rounding is left
_PATIENCE_PER_STEP = 3  # a stage may idle for this many times the steps up to its last gain
_CAUTIOUS_AIM = 0.4  # of the tolerance, where a further step costs less than a near miss does
_MOST_EXCESS = 30.0  # of the error over the residual, for the guess at when a point will pass
_SHORTEST_INTERVAL, _LONGEST_INTERVAL = 4, 25  # steps between measurements
_LONG_RUN_SHARE = 0.08  # of the steps so far: the interval, once that is longer


class Reading(NamedTuple):
    """One measurement of a stage's point."""

    residual: float
    error: float
    relative_residual: float = math.nan  # if the stopping test was applied
    trouble: Verdict | None = None  # of a point that has run away
    merit: float = math.inf  # if it was taken
    is_at_noise: bool = False
    is_first_judged: bool = False  # the errors before it were mere residuals
    error_with_zeros: float = math.inf  # if exact zeros were tried


class Trend:
    def __init__(self, stage: Stage) -> None:
        self.steps = 0
        self.lowest = math.inf
        self.excess = 1.0  # of the error over the residual, when points were first judged
        self.has_stalled = False
        self._error_per_step_norm = 1.0
        self._next_measurement = stage.shortest_interval
        self._aim = _CAUTIOUS_AIM if stage.shortest_interval > 1 else 1.0
        self._error_at_gain = math.inf
        self._merit_at_gain = math.inf
        self._step_of_gain = 0

    def stride(self, stage: Stage, tol: float, most_steps: int) -> Stride:
        """Return how far the stage can go before ``is_due``, or before it says so itself."""
        if stage.is_due is not None:
            return Stride(most_steps, 0.0)
        steps = min(max(self._next_measurement - self.steps, 1), most_steps)
        return Stride(steps, self._passing_norm(tol))

    def _passing_norm(self, tol: float) -> float:
        """Return the step norm at which the error is expected to reach the tolerance."""
        if self._error_per_step_norm == math.inf:  # the steps have stopped, and tell nothing
            return -math.inf
        if not self._error_per_step_norm:
            return math.inf
        return self._aim * tol / self._error_per_step_norm

    def is_due(self, stage: Stage, tol: float) -> bool:
        """A residual costs half an iteration or more, so the step's norm says when to take one."""
        if stage.is_due is not None:
            return stage.is_due
        return self.steps >= self._next_measurement or stage.step_norm <= self._passing_norm(tol)

    def record(self, stage: Stage, reading: Reading, tol: float) -> None:
        error = reading.error
        if reading.is_first_judged:
            self.lowest = self._error_at_gain = math.inf
            self.excess = min(error / max(reading.residual, tol), _MOST_EXCESS)
        self.lowest = min(self.lowest, error)
        # An entry that waits for an exact zero has the same error however near that is.
        expected = min(error, reading.error_with_zeros, _MOST_EXCESS * max(reading.residual, tol))
        self._error_per_step_norm = expected / stage.step_norm if stage.step_norm else math.inf
        interval = max(self.steps // 2, _SHORTEST_INTERVAL, stage.shortest_interval)
        longest = max(_LONGEST_INTERVAL, int(_LONG_RUN_SHARE * self.steps))
        self._next_measurement = self.steps + min(interval, longest)

        if error < _GAIN * self._error_at_gain:
            self._error_at_gain = error
            self._step_of_gain = self.steps
        if reading.merit < _GAIN * self._merit_at_gain:  # the caller's units may hide a gain
            self._merit_at_gain = reading.merit
            self._step_of_gain = self.steps

        patience = max(stage.patience, _PATIENCE_PER_STEP * self._step_of_gain)
        if reading.is_at_noise and stage.patience < math.inf:
            patience = _PATIENCE_AT_NOISE
        self.has_stalled = self.steps - self._step_of_gain > patience
