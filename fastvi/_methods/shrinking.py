"""Chooses the working set of a first-order method on a large affine problem.

With half of the variables out, a product reads a quarter of the matrix, and far more stays in the
cache. The loop still measures the whole problem.
"""

import numpy as np
from fastvi_kernels import norms
from fastvi_kernels.lqp import FLOOR
from fastvi_kernels.scalars import Flags

from .._problem.evaluators import AffineEvaluator
from .._problem.model import Model
from .._problem.residual import Residual
from .._problem.transformation import Point
from .._problem.working_set import WorkingSet

_LARGE = 100_000  # entries of M
_WORTH_CHANGING = 0.75  # of the variables now in play
_FIRM = 0.07  # of the mean excess; a variable with more is firmly on its bound
_CAUTION = 1.1  # what that grows by after each wrong choice
_SETTLED = 0.02  # of the firm variables: fewer have left their bounds since the last look
_NEAR = 100.0  # a reduced cost is in excess beyond this many times L times the distance to a bound


class Shrinking(WorkingSet):
    """It begins with all the variables, and drops those that rest firmly on a bound."""

    def __init__(self, whole: Model) -> None:
        super().__init__(whole)
        self._firm = _FIRM
        self._were_firm: Flags | None = None
        F = whole.F
        is_plain = whole.domain.is_box and whole.A.explicit and len(whole.blocks) == 1
        is_large = isinstance(F, AffineEvaluator) and F.M.work >= _LARGE and not F.M.is_matrix_free
        self.can_shrink = is_plain and is_large

    def better_choice(self, point: Point, lipschitz: float) -> Flags | None:
        """Return a new working set if a dropped variable should move, or many more can go."""
        domain, x = self.whole.domain, point[0]
        inside = np.count_nonzero((domain.lower + FLOOR < x) & (x < domain.upper))
        if self.is_whole and inside >= _WORTH_CHANGING * len(x):
            return None
        residual = Residual(self.whole)
        worst = residual(*point)
        is_wrong = False
        if not self.is_whole:
            is_wrong = norms.largest(residual.entries[: len(x)] * ~self.variables) >= worst
        if is_wrong:
            self._firm *= _CAUTION  # so that in the end none is out, if need be
        reduced_costs = residual.reduced_cost
        distance = np.where(reduced_costs > 0.0, x - domain.lower, domain.upper - x)
        excess = np.maximum(np.abs(reduced_costs) - _NEAR * lipschitz * distance, 0.0)
        working = ~(excess > self._firm * excess.sum() / (np.count_nonzero(excess) or 1))
        count = np.count_nonzero(working)
        were_firm = self._were_firm
        self._were_firm = ~working
        if is_wrong:
            return working if 0 < count < _WORTH_CHANGING * len(x) else np.ones(len(x), bool)
        if were_firm is None or not 0 < count < _WORTH_CHANGING * self.model.n:
            return None
        # A free boundary that is still moving would be held up.
        left = np.count_nonzero(were_firm & (excess == 0.0))
        return working if left < _SETTLED * np.count_nonzero(were_firm) else None
