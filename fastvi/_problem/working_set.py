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
    """``model`` is the part of ``whole`` that is in play. At first that is all of it.

    A variable that is out is held at a bound or at the kink of L1, and a row that is out has a
    zero multiplier.
    """

    def __init__(self, whole: Model) -> None:
        self.whole = self.model = whole
        self.variables = np.ones(whole.n, bool)
        self.rows = np.ones(whole.m, bool)

    @property
    def is_whole(self) -> bool:
        return self.model is self.whole

    def choose(self, variables: Flags, x: Vector, rows: Flags | None = None) -> None:
        """Hold each of the other variables at the bound that is nearer to ``x``."""
        whole, F, domain = self.whole, self.whole.F, self.whole.domain
        assert isinstance(F, AffineEvaluator)
        self.variables = variables
        self.rows = rows = self.rows if rows is None else rows
        if variables.all() and rows.all():
            self.model = whole
            return
        nearer = np.where(x - domain.lower <= domain.upper - x, domain.lower, domain.upper)
        self._held = held = np.where(variables | domain.outside_boxes, 0.0, nearer)
        q = F.q
        shift: Entries = 0.0
        if held.any():
            q, shift = F(held), (whole.A @ held)[rows]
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
        """It leaves out any slacks that follow the variables."""
        if self.is_whole:
            return point[0][: self.whole.n], point[1]
        x, multipliers = self._held.copy(), np.zeros(self.whole.m)
        x[self.variables] = point[0][: self.model.n]
        multipliers[self.rows] = point[1]
        return x, multipliers


def _part_of(domain: Layout, variables: Flags) -> Layout:
    part = Layout(
        int(np.count_nonzero(variables)), at(domain.lower, variables), at(domain.upper, variables)
    )
    if (norms := domain.family(L1Norms)) and (is_kept := variables[norms.firsts]).any():
        places = np.cumsum(variables, dtype=np.int32)[norms.firsts[is_kept]] - 1
        part.families = (L1Norms.of(places, norms.parameters[is_kept]),)
    return part
