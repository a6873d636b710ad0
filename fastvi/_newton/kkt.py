"""An affine problem as one complementarity system in ``w = (x, λ)``, for Newton's methods."""

import numpy as np
from fastvi_kernels.scalars import Vector

from .._driver.stage import Stage
from .._linalg.assembly import assemble
from .._linalg.matrices import Matrix, Sparse
from .._methods.scaling import Scaling
from .._problem.evaluators import AffineEvaluator
from .._problem.layout import membership
from .._problem.model import Point


class KKT:
    """``Q(w) = K w + p = (M x + q - Aᵀλ, A x)``. A simplex becomes an orthant and a row."""

    def __init__(self, scaling: Scaling) -> None:
        self.scaling, model = scaling, scaling.model
        assert isinstance(model.F, AffineEvaluator)
        self.n, self.M, self.A = model.n, model.F.M, model.A
        self._simplices = model.domain.families.get("simplex")
        if self._simplices is not None:
            owners, members = membership(self._simplices)
            count = len(self._simplices.firsts)
            indptr = np.searchsorted(owners, np.arange(count + 1)).astype(np.int32)
            self._sums = Sparse(indptr, members, np.ones(len(members)), self.n)
            self.A = assemble([model.m, count], [self.n], {(0, 0): model.A, (1, 0): self._sums})
        m = self.A.shape[0]
        self.size, self.K = self.n + m, self.M
        if m:
            negated = self.A.T.scaled(np.full(self.n, -1.0), np.ones(m))
            parts: dict[tuple[int, int], Matrix] = {(0, 0): self.M, (0, 1): negated, (1, 0): self.A}
            self.K = assemble([self.n, m], [self.n, m], parts)
        self.refresh()

    def refresh(self) -> None:
        """Read the vectors from the scaled model."""
        model, n = self.scaling.model, self.n
        assert isinstance(model.F, AffineEvaluator)
        self.p, self.bounds = np.zeros(self.size), np.empty((2, self.size))
        self.lower, self.upper = self.bounds
        self.p[:n], self.lower[:n], self.upper[:n] = (
            model.F.q,
            model.domain.lower,
            model.domain.upper,
        )
        if model.m:
            self.bounds[:, n : n + model.m] = model.lb, model.ub
        if self._simplices is not None:
            self.lower[self._sums.indices] = 0.0
            self.bounds[:, n + model.m :] = self._simplices.parameters

    def inward(self, point: Point) -> Vector:
        x, multipliers = self.scaling.inward(point)
        if self._simplices is None:
            return np.concatenate([x, multipliers])
        model = self.scaling.model
        force = model.F(x) - model.A.T @ multipliers
        prices = np.minimum.reduceat(force[self._sums.indices], self._sums.indptr[:-1])
        return np.concatenate([x, multipliers, prices])

    def outward(self, w: Vector) -> Point:
        x, model = w[: self.n], self.scaling.model
        if not model.domain.is_box:
            x = x.copy()
            model.domain.project(x)
        return self.scaling.outward((x, w[self.n : self.n + model.m]))


class NewtonStage(Stage):
    due = True

    def __init__(self, kkt: KKT, w: Vector) -> None:
        super().__init__()
        self.kkt, self.w, self.Q = kkt, w, np.empty(kkt.size)
        self.evaluate()

    def evaluate(self) -> None:
        self.kkt.scaling.model.F.tally.evaluations += 1
        self.kkt.K.apply(self.Q, self.w, self.kkt.p)

    def point(self) -> Point:
        return self.kkt.outward(self.w)
