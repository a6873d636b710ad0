"""Averaging with adaptive restarts around the step of any method, as in PDLP.

On a linear program the iterates circle the solution, and their average closes in on it. The rules
are those of Applegate and others, Practical Large-Scale Linear Programming using Primal-Dual
Hybrid Gradient (2021), with the method's own step norm as the measure.
"""

import math

import numpy as np
from fastvi_kernels import corrections, metrics
from fastvi_kernels.compiler.states import State, jitable
from fastvi_kernels.scalars import Vector

from .base import Method
from .iteration import Iteration

_CHECK = 64  # steps between looks at the average
_ENOUGH, _SOME = 0.2, 0.8  # of the step norm at the last restart
_LONGEST = 0.36  # of all steps so far


class Average(State):
    """Of a method's predictors, each weighted by the length of its step."""

    w: Vector
    weight: float

    def __init__(self, start: Vector) -> None:
        self.w = start.copy()
        self.weight = 0.0

    @jitable
    def add(self, method: Method) -> None:
        if method.length:
            self.weight += method.length
            corrections.move_towards(self.w, method.predicted, method.length / self.weight)


class Restarts(Iteration):
    """An epoch ends with a restart, and not at a fixed step."""

    _average: Average
    _iterate: Vector
    _all_steps: int
    _epoch_steps: int
    _first_norm: float
    _last_norm: float

    def __init__(self, method: Method, steps: int, epoch_end: float, work: int) -> None:
        super().__init__(method, steps, epoch_end, work)
        method.steady = True
        self._average = Average(method.w)
        self._iterate = np.empty(len(method.w))
        self._all_steps = 0
        self._begin_epoch()

    @jitable
    def _begin_epoch(self) -> None:
        metrics.assign(self._average.w, self.method.w)
        self._average.weight = 0.0
        self._epoch_steps = 0
        self._first_norm = self.method.step_norm
        self._last_norm = math.inf

    @jitable
    def _advance(self) -> bool:
        if not self._step():
            return False
        self._epoch_steps += 1
        self._all_steps += 1
        self._average.add(self.method)
        return self._epoch_steps % _CHECK != 0 or self._restart_if_due()

    @jitable
    def _restart_if_due(self) -> bool:
        """A restart is from the better of the iterate and the average. False is a breakdown."""
        method = self.method
        own_norm = method.step_norm
        metrics.assign(self._iterate, method.w)
        metrics.assign(method.w, self._average.w)
        method.restore()
        average_norm = method.step_norm if method.predict() else math.inf

        norm = min(own_norm, average_norm)
        has_turned = self._last_norm < norm <= _SOME * self._first_norm
        is_long = self._epoch_steps > _LONGEST * self._all_steps
        is_due = norm <= _ENOUGH * self._first_norm or has_turned or is_long
        self._last_norm = norm
        if not (is_due and average_norm < own_norm):
            metrics.assign(method.w, self._iterate)
            if not method.predict():
                return False
        if is_due:
            if self._reweigh():
                method.configure()
                if not method.predict():
                    return False
            self._begin_epoch()
        return True
