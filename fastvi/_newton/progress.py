"""Watches the steps of the interior method for jams and for stalls."""

import math

from fastvi_kernels.compiler.states import State, jitable

SHORT_STEP = 0.1
_RESIDUAL_PROGRESS = 0.7  # of the lowest so far
_MU_PROGRESS = 0.5
JAMMED = 5  # short steps in a row
_MOST_RECENTRINGS = 3
_NEGLIGIBLE_STEP = 1e-3
_NEGLIGIBLE_MU = 1e-20  # a fall below this is no progress


class Progress(State):
    """Counts the steps of each kind that bode ill."""

    steps: int
    idle_steps: int  # since the residual or mu last fell by a good share
    short_steps: int  # in a row
    negligible_steps: int  # in a row
    recentrings: int
    _lowest_residual: float
    _lowest_mu: float

    def __init__(self) -> None:
        self.steps = self.idle_steps = self.short_steps = self.negligible_steps = 0
        self.recentrings = 0
        self._lowest_residual = self._lowest_mu = math.inf

    @jitable
    def record_length(self, length: float, is_late: bool) -> bool:
        """Return whether to recentre. That would only add to the rounding of the last steps."""
        is_negligible = length < _NEGLIGIBLE_STEP and is_late
        self.negligible_steps = self.negligible_steps + 1 if is_negligible else 0
        self.short_steps = self.short_steps + 1 if length < SHORT_STEP and not is_late else 0
        if self.short_steps != JAMMED or self.recentrings == _MOST_RECENTRINGS:
            return False
        self.recentrings += 1
        self.short_steps = 0
        self._lowest_mu = math.inf
        return True

    @jitable
    def is_new_low(self, residual: float) -> bool:
        return residual < _RESIDUAL_PROGRESS * self._lowest_residual

    @jitable
    def record_errors(self, residual: float, mu: float) -> None:
        residual_fell = self.is_new_low(residual)
        mu_fell = _NEGLIGIBLE_MU < mu < _MU_PROGRESS * self._lowest_mu
        if residual_fell or mu_fell:
            self.idle_steps = 0
            self._lowest_residual = min(self._lowest_residual, residual)
            self._lowest_mu = min(self._lowest_mu, mu)
        else:
            self.idle_steps += 1
