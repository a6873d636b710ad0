"""The rules for the step β of ``adm``, and for the proximal weight 1/β of an inexact subproblem.

They watch the strain ``‖d - Δ‖/‖Δ‖``, which is proportional to β. Below 1 it gives
``φ >= (1 - strain) ‖Δ‖²``; unlike φ, it also sees the skew part of F.
"""

import math
import sys
from collections.abc import Callable

from .base import Tuning

_MOST_STRAIN, _AIMED_STRAIN, _SLACK_STRAIN, _IDLE_STRAIN = 0.9, 0.8, 0.6, 0.01
_MOST_GROWTH = 2.0
_LONGEST_STEP = 1e60
_MOST_TRIALS = 80


class StepSize:
    """A fixed β, which gives way only where F has no value."""

    most_strain = sys.float_info.max

    def __init__(self, beta: float) -> None:
        self.beta = self.first_trial = beta

    def search(self, strain_at: Callable[[float], float]) -> tuple[float, float]:
        """The first trial that passes, and its strain. If none does, the last."""
        beta = self.first_trial
        for _ in range(_MOST_TRIALS):
            if (strain := strain_at(beta)) <= self.most_strain:
                break
            beta *= max(_AIMED_STRAIN / strain, 0.1) if math.isfinite(strain) else 0.25
        return beta, strain

    def accept(self, beta: float, strain: float, steady: bool) -> bool:
        """Learn from a trial that passed. Returns whether β has changed."""
        return False


class Backtracking(StepSize):
    """β shrinks until the strain is safe, and grows again when there is room."""

    most_strain = _MOST_STRAIN

    def __init__(self, tuning: Tuning, has_rows: bool, longest: float = _LONGEST_STEP) -> None:
        steepness = tuning.slope + tuning.balance * tuning.rows * has_rows
        super().__init__(tuning.step or _AIMED_STRAIN / (steepness or 1.0))
        self._longest = longest
        self._tuning, self._peak, self._held = tuning, 0.0, 0  # the strain and steps at this β

    def accept(self, beta: float, strain: float, steady: bool) -> bool:
        if beta < self.first_trial:  # each step back makes it slower to grow again
            self._tuning.patience *= 2
        if changed := beta != self.beta:
            self.beta = self._tuning.step = beta
            self._peak, self._held = 0.0, 0
        self._peak, self._held = max(self._peak, strain), self._held + 1
        self.first_trial = beta if beta > self._longest else beta * self._growth(strain, steady)
        return changed

    def _growth(self, strain: float, steady: bool) -> float:
        if strain < _IDLE_STRAIN:
            return 3.0
        if self._peak < _SLACK_STRAIN and (self._held >= self._tuning.patience or not steady):
            return min(_AIMED_STRAIN / self._peak, _MOST_GROWTH)
        if not steady:
            self._peak = 0.0
        return 1.0
