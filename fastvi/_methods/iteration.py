"""The loop of the five methods. With explicit data, many steps run in one compiled call."""

import math

from fastvi_kernels import metrics, norms
from fastvi_kernels.compiler.states import State, entry, jitable
from fastvi_kernels.scalars import Vector

from .base import Method
from .tuning import FIRST_PATIENCE

FIRST_EPOCH, _EPOCH_GROWTH = 10, 1.4  # epochs lengthen, so the metric changes ever more rarely
_WORTH_CHANGING = 1.4
_MOST_CHANGE = 30.0
_WEIGHT_RANGE = 1e30
_LEAST_COUPLING = 0.5  # of the Lipschitz constant, below which F limits the step of x anyway


class Iteration(State):
    """Plain steps. A subclass accelerates them.

    At the end of each epoch the primal weight adapts. An ``epoch_end`` of infinity keeps it.
    """

    method: Method
    steps: int  # with those of the methods that this one continues
    epoch_end: float
    work: int  # of the largest kernel call
    has_begun: bool
    has_failed: bool
    is_retuned: bool  # the caller has changed the tuning, for the end of this epoch
    step_norm: float
    _anchor: Vector  # the predictor when the epoch began

    def __init__(self, method: Method, steps: int, epoch_end: float, work: int) -> None:
        self.method = method
        self.steps = steps
        self.epoch_end = epoch_end
        self.work = work
        self.has_begun = self.has_failed = self.is_retuned = False
        self.step_norm = math.inf
        self._anchor = method.w.copy()

    @entry
    def take_steps(self, most: int, passing_norm: float) -> int:
        """Stop early at a step norm that may pass, or at a breakdown. Return the steps taken."""
        for taken in range(most):
            self.has_failed = not (self._advance() if self.has_begun else self.method.predict())
            if self.has_failed:
                return taken
            self.has_begun = True
            self.steps += 1
            self.step_norm = self.method.step_norm
            if self.step_norm <= passing_norm:
                return taken + 1
        return most

    @jitable
    def _advance(self) -> bool:
        if self.steps >= self.epoch_end:
            self.epoch_end = FIRST_EPOCH + _EPOCH_GROWTH * self.steps
            if self._reweigh() or self.is_retuned:
                self.is_retuned = False
                self.method.configure()
                return self.method.predict()
        return self._step()

    @jitable
    def _step(self) -> bool:
        """Correct the iterate, and predict again. Return False at a breakdown."""
        self.method.correct(self.method.gamma * self.method.length)
        return self.method.predict()

    @jitable
    def _reweigh(self) -> bool:
        """Weigh ``x`` and the multipliers so that both travel equally far, as PDLP does.

        Return whether the primal weight has changed.
        """
        method, tuning, n = self.method, self.method.tuning, len(self.method.x)
        primal = norms.squared_distance(method.new_x, 1.0, self._anchor[:n])
        dual = norms.squared_distance(method.new_multipliers, 1.0, self._anchor[n:])
        metrics.assign(self._anchor, method.predicted)
        if not dual:
            return False
        travelled = math.sqrt(dual / primal) if primal else math.inf
        change = math.sqrt(travelled / tuning.primal_weight)
        change = min(max(change, 1 / _MOST_CHANGE), _MOST_CHANGE)
        least = _LEAST_COUPLING * tuning.lipschitz / tuning.row_norm
        weight = max(change * tuning.primal_weight, least)
        if 1 / _WORTH_CHANGING < weight / tuning.primal_weight < _WORTH_CHANGING:
            return False
        if not 1 / _WEIGHT_RANGE < weight < _WEIGHT_RANGE:
            return False
        tuning.primal_weight = weight
        tuning.step = 0.0
        tuning.patience = FIRST_PATIENCE
        return True
