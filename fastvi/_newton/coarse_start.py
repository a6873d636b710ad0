"""Active-set steps on a mesh, from the solutions of ever finer copies of the problem.

A step moves a free boundary by about one cell. A coarser solution puts it within a cell or two,
so each level needs only a few steps, however fine it is.
"""

from collections.abc import Generator
from contextlib import suppress
from typing import Any

import numpy as np
from fastvi_kernels.linalg.multigrid import relax
from fastvi_kernels.scalars import Vector

from .._driver.stage import Budget, Steps, Stride
from .._linalg.matrices import Sparse
from .._linalg.multigrid import Level, MultigridSystem
from .._methods.scaling import Scaling
from .._problem.evaluators import AffineEvaluator, Tally
from .._problem.layout import Layout
from .._problem.model import Model
from .active_set import ActiveSet
from .kkt import KKT

_SURROUNDED = 0.99  # of the weight of its coarse neighbours: what puts an unknown on their bound
_TOO_COARSE = 50  # unknowns of a level, which tell too little to be worth a solve
_ONE_STEP = Stride(1, 0.0)


class MultigridActiveSet(ActiveSet):
    """With ``from_coarse``, it first solves for a correction to its start on the coarser levels.

    Those steps are not counted.
    """

    def __init__(
        self,
        kkt: KKT,
        w: Vector,
        tol: float,
        levels: list[Level],
        *,
        is_symmetric: bool,
        from_coarse: bool,
    ) -> None:
        super().__init__(kkt, MultigridSystem(levels, is_symmetric=is_symmetric), w, tol)
        self.ends_if_crawling = not from_coarse
        self._levels = levels
        self._is_symmetric = is_symmetric
        self._from_coarse = from_coarse
        self.changes = kkt.size  # of the guess, after the last step
        self._is_refined = False

    def run(self, budget: Budget) -> Steps:
        if self._from_coarse:
            yield from self._correct()
        return (yield from super().run(budget))

    def review(self, residual: float, changes: int, had_settled: bool) -> bool:
        self._is_refined = not (changes or self.changes)
        self.changes = changes
        return super().review(residual, changes, had_settled)

    def is_settled(self) -> bool:
        """On a fine mesh a small residual can hide a large error, so the right guess is refined."""
        return self._is_refined

    def _correct(self) -> Generator[int, Any, None]:
        """Move the start by the interpolated solution of the next coarser problem."""
        kkt, x, level = self.kkt, self.w, self._levels[0]
        if not level.transfer or self._levels[1].A.shape[0] <= _TOO_COARSE:
            return
        kept, interpolation, restriction = level.transfer
        box = Layout(restriction.shape[0], (kkt.lower - x)[kept], (kkt.upper - x)[kept])
        F = AffineEvaluator(self._levels[1].A, restriction @ self.Q, Tally())
        correction = yield from self._solved(F, box)
        if not np.isfinite(correction).all():
            return

        x += interpolation @ correction
        surrounded = _SURROUNDED * interpolation.row_sums
        ends = (kkt.lower, correction <= box.lower), (kkt.upper, correction >= box.upper)
        for bounds, is_on in ends:
            is_held = interpolation @ is_on.astype(float) > surrounded
            np.copyto(x, bounds, where=is_held & np.isfinite(bounds))
        np.clip(x, kkt.lower, kkt.upper, out=x)

        # Interpolation leaves the reduced costs rough, and the first guess goes by them.
        sweep = x, level.rows, level.reciprocals, -kkt.p, np.ones(len(x), bool)
        for backward in (False, True):
            relax(*sweep, kkt.lower, kkt.upper, backward)
        self.evaluate()

    def _solved(self, F: AffineEvaluator, box: Layout) -> Generator[int, Any, Vector]:
        """Solve on the next level, until a step leaves its guess as it is."""
        n, no_bounds = box.size, np.empty(0)
        model = Model(F, box, Sparse.zeros(0, n), no_bounds, no_bounds, (n,))
        levels = self._levels[1:]
        stage = MultigridActiveSet(
            KKT(Scaling(model)),
            np.zeros(n),
            0.0,
            levels,
            is_symmetric=self._is_symmetric,
            from_coarse=True,
        )
        steps = stage.run(Budget())
        next(steps)
        with suppress(StopIteration):
            while stage.changes:
                yield 0
                steps.send(_ONE_STEP)
        return np.clip(stage.w, box.lower, box.upper)
