"""The rules for the step β of ``adm``, and for the proximal weight 1/β of an inexact subproblem.

They watch the local Lipschitz ratio ``‖d - Δ‖/‖Δ‖``, which is proportional to β. Below 1 it gives
``φ >= (1 - ratio) ‖Δ‖²``; unlike φ, it also sees the skew part of F.
"""

import math
import sys

from fastvi_kernels.compiler.states import State, jitable

from .tuning import Tuning

LONGEST_STEP = 1e60
_MOST_RATIO = 0.9
_AIMED_RATIO = 0.8
_SLACK_RATIO = 0.6  # below it β may grow
_IDLE_RATIO = 0.01  # below it β grows at once
_IDLE_GROWTH = 3.0
_MOST_GROWTH = 2.0
_MOST_SHRINKING = 0.1
_BLIND_SHRINKING = 0.25  # where F had no value


class StepSize(State):
    """A fixed β, which gives way only where F has no value."""

    beta: float
    first_trial: float
    most_ratio: float

    def __init__(self, beta: float) -> None:
        self.beta = self.first_trial = beta
        self.most_ratio = sys.float_info.max

    @jitable
    def restart(self, coupling: float, longest: float) -> None:
        """Begin again from the tuning. The rows add ``coupling`` to the Lipschitz constant."""

    @jitable
    def shortened(self, beta: float, ratio: float) -> float:
        """Return the trial that follows one which has failed."""
        if math.isfinite(ratio):
            return beta * max(_AIMED_RATIO / ratio, _MOST_SHRINKING)
        return beta * _BLIND_SHRINKING

    @jitable
    def accept(self, beta: float, ratio: float, steady: bool) -> bool:
        """Learn from a trial that has passed. Return whether β has changed."""
        return False


class Backtracking(StepSize):
    """β shrinks until the ratio is safe, and grows again when there is room."""

    _tuning: Tuning
    _longest: float
    _peak: float  # of the ratios at this β
    _held: int  # steps at this β

    def __init__(self, tuning: Tuning) -> None:
        self._tuning = tuning
        self.most_ratio = _MOST_RATIO
        self.restart(0.0, LONGEST_STEP)

    @jitable
    def restart(self, coupling: float, longest: float) -> None:
        lipschitz = self._tuning.lipschitz + coupling
        self.beta = self.first_trial = self._tuning.step or _AIMED_RATIO / (lipschitz or 1.0)
        self._longest = longest
        self._peak = 0.0
        self._held = 0

    @jitable
    def accept(self, beta: float, ratio: float, steady: bool) -> bool:
        tuning = self._tuning
        if beta < self.first_trial:  # each step back makes it slower to grow again
            tuning.patience = min(2 * tuning.patience, sys.maxsize // 2)
        has_changed = beta != self.beta
        if has_changed:
            self.beta = tuning.step = beta
            self._peak = 0.0
            self._held = 0
        self._peak = max(self._peak, ratio)
        self._held += 1

        growth = 1.0
        if beta > self._longest:
            pass
        elif ratio < _IDLE_RATIO:
            growth = _IDLE_GROWTH
        elif self._peak < _SLACK_RATIO and (self._held >= tuning.patience or not steady):
            growth = min(_AIMED_RATIO / self._peak, _MOST_GROWTH)
        elif not steady:
            self._peak = 0.0
        self.first_trial = beta * growth
        return has_changed
