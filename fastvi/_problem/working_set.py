"""An affine problem on a box or L1, without the variables and rows that are unlikely to matter."""

import numpy as np
from fastvi_kernels.scalars import Entries, Flags, Vector, at

from .._linalg.assembly import submatrix
from .evaluators import AffineEvaluator
from .kinds.norms import L1Norms
from .layout import Layout
from .model import Model
from .transformation import Point, Transformation


class WorkingSet(Transformation[Point]):
    """Restricts the problem ``whole`` to some of its variables and rows, as ``model``.

    At first nothing is left out. A variable that is left out is fixed at a bound, or at zero for
    L1. A row that is left out has a zero multiplier.
    """

    def __init__(self, whole: Model) -> None:
        self.whole = self.model = whole
        self.variables = np.ones(whole.n, bool)
        self.rows = np.ones(whole.m, bool)

    @property
    def is_whole(self) -> bool:
        return self.model is self.whole

    def choose(self, variables: Flags, x: Vector, rows: Flags | None = None) -> None:
        """Keep the marked variables and rows. By default the rows stay as they are.

        Each of the other variables is fixed at the bound that is nearer to ``x``.
        """
        whole = self.whole
        F = whole.F
        domain = whole.domain
        assert isinstance(F, AffineEvaluator)
        self.variables = variables
        if rows is None:
            rows = self.rows
        self.rows = rows
        if variables.all() and rows.all():
            self.model = whole
            return
        nearer = np.where(x - domain.lower <= domain.upper - x, domain.lower, domain.upper)
        fixed = np.where(variables | domain.outside_boxes, 0.0, nearer)
        self._fixed = fixed
        q = F.q
        shift: Entries = 0.0
        if fixed.any():
            q = F(fixed)
            shift = (whole.A @ fixed)[rows]
        M = submatrix(F.M, variables, variables)
        n = M.shape[0]
        self.model = Model(
            AffineEvaluator(M, at(q, variables), F.tally),
            _part_of(domain, variables),
            submatrix(whole.A, rows, variables),
            whole.lb[rows] - shift,
            whole.ub[rows] - shift,
            (n,),
            whole.constant,
        )

    def inward(self, point: Point) -> Point:
        return point if self.is_whole else (point[0][self.variables], point[1][self.rows])

    def outward(self, point: Point) -> Point:
        """Return the point of the whole problem, without any slacks that follow the variables."""
        if self.is_whole:
            return point[0][: self.whole.n], point[1]
        x = self._fixed.copy()
        multipliers = np.zeros(self.whole.m)
        x[self.variables] = point[0][: self.model.n]
        multipliers[self.rows] = point[1]
        return x, multipliers


def _part_of(domain: Layout, variables: Flags) -> Layout:
    """Return the bounds and the L1 terms of the marked variables."""
    part = Layout(
        int(np.count_nonzero(variables)), at(domain.lower, variables), at(domain.upper, variables)
    )
    if (norms := domain.family(L1Norms)) and (is_kept := variables[norms.firsts]).any():
        places = np.cumsum(variables, dtype=np.int32)[norms.firsts[is_kept]] - 1
        part.families = (L1Norms.of(places, norms.parameters[is_kept]),)
    return part
