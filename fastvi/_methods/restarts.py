"""Averaging with adaptive restarts around the step of any method, as in PDLP.

On a linear program the iterates circle the solution, and their average closes in on it. The rules
are those of Applegate and others, Practical Large-Scale Linear Programming using Primal-Dual
Hybrid Gradient (2021), with the method's own gap as the measure.
"""

import math
from contextlib import suppress

from fastvi_kernels.corrections import move_towards
from fastvi_kernels.scalars import Vector

from .._driver.result import Breakdown
from .base import Method

_CHECK = 64  # steps between looks at the average
_ENOUGH, _SOME = 0.2, 0.8  # of the gap at the last restart
_LONGEST = 0.36  # of all steps so far


class Average:
    """Of a method's predictors, each weighted by the length of its step."""

    def __init__(self, start: Vector) -> None:
        self.w, self._weight = start.copy(), 0.0

    def add(self, method: Method) -> None:
        if method.length:
            self._weight += method.length
            move_towards(self.w, method.predicted, method.length / self._weight)


class Restarts:
    def __init__(self, method: Method) -> None:
        self._method, method.steady, self._all_steps = method, True, 0
        self.begin()

    def begin(self) -> None:
        """An epoch, from the method's last prediction."""
        method = self._method
        self._average, self._steps = Average(method.w), 0
        self._first_gap, self._last_gap = method.gap, math.inf

    def ends_epoch(self) -> bool:
        """After a step. If so, the method is left at the better of its iterate and the average."""
        method, self._steps, self._all_steps = self._method, self._steps + 1, self._all_steps + 1
        self._average.add(method)
        if self._steps % _CHECK:
            return False
        iterate, own_gap, average_gap = method.w.copy(), method.gap, math.inf
        method.w[:] = self._average.w
        method.restore()
        with suppress(Breakdown):
            method.predict()
            average_gap = method.gap
        gap = min(own_gap, average_gap)
        has_turned = self._last_gap < gap <= _SOME * self._first_gap
        is_long = self._steps > _LONGEST * self._all_steps
        ends = gap <= _ENOUGH * self._first_gap or has_turned or is_long
        self._last_gap = gap
        if not (ends and average_gap < own_gap):
            method.w[:] = iterate
            method.predict()
        return ends
