"""Projected gradient steps with momentum, for an affine F with a symmetric matrix and no rows.

This is the greedy form (Liang, Luo and Schönlieb, 2022) of Beck and Teboulle's FISTA: the momentum
is 1, and restarts by O'Donoghue and Candès's gradient test are all that damps it.
A step takes one product, where ``adm`` takes two.
"""

import math
from dataclasses import dataclass

import numpy as np
from fastvi_kernels import corrections, metrics, predictions
from fastvi_kernels.compiler.states import jitable
from fastvi_kernels.scalars import Vector

from .._problem.evaluators import Evaluator
from .._problem.layout import Layout
from .._problem.model import Model, Point
from .base import Method
from .settings import Settings
from .step_size import StepSize
from .tuning import Tuning

_STEP = 1.25  # over L; with full momentum, steps are stable below 4/3
_ROUNDING = 1e-24  # of ‖x‖²: a squared move too short to estimate L from


@dataclass(frozen=True, kw_only=True)
class MomentumSettings(Settings):
    name = "momentum"
    acceleration: bool | None = False

    def _start(self, model: Model, start: Point, tuning: Tuning) -> Method:
        return Momentum(model, start, tuning)


class Momentum(Method):
    """The iterate is the extrapolated point, which may leave the domain.

    The estimate ``L`` of the Lipschitz constant rises to any larger ratio seen between two
    iterates. If it is too low, the unstable direction grows, and soon shows its ratio.
    """

    F: Evaluator
    domain: Layout
    _Fx: Vector
    _last_x: Vector
    _last_Fx: Vector
    _last_new_x: Vector
    _is_uphill: bool

    def __init__(self, model: Model, start: Point, tuning: Tuning) -> None:
        super().__init__(model, start, 1.0, tuning, StepSize(1.0))
        self.F = model.F
        self.domain = model.domain
        self._Fx = np.empty(model.n)
        self._last_x = self.x.copy()
        self._last_Fx = np.zeros(model.n)
        self._last_new_x = self.x.copy()
        self._is_uphill = False
        self.configure()

    @jitable
    def configure(self) -> None:
        self.beta = _STEP / (self.tuning.lipschitz or 1.0)

    @jitable
    def predict(self) -> bool:
        self.F.evaluate(self._Fx, self.x)
        moved, changed, size = corrections.note_move(self._last_x, self._last_Fx, self.x, self._Fx)
        if moved > _ROUNDING * size:
            self.tuning.lipschitz = max(self.tuning.lipschitz, math.sqrt(changed / moved))
            self.configure()
        self._try_step(self.beta)
        if not self._set_length():
            return False
        self.step_norm /= self.beta
        return True

    @jitable
    def _try_step(self, beta: float) -> float:
        # x̃ = P[x - β F(x)]
        x, domain = self.x, self.domain
        predictions.forward_step(self.new_x, x, self._Fx, 0.0, x, beta, domain.lower, domain.upper)
        domain.prox_sets(self.new_x, beta)
        step, uphill = corrections.momentum_test(x, self.new_x, self._last_new_x)
        self.phi = self.direction_squared = self.step_squared = step
        self._is_uphill = uphill > 0.0
        return 0.0

    @jitable
    def correct(self, length: float) -> None:
        # x = x̃ + (x̃ - the last x̃), unless that has turned uphill
        momentum = 0.0 if self._is_uphill else 1.0
        corrections.add_momentum(self.x, self._last_new_x, self.new_x, momentum)

    @jitable
    def write_metric(self, G: Vector) -> None:
        metrics.assign(G, 1.0 / self.beta)

    @jitable
    def restore(self) -> None:
        metrics.assign(self._last_new_x, self.x)
