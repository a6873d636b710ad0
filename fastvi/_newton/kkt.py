"""An affine problem as one complementarity system in ``w = (x, λ)``, for Newton's methods."""

import numpy as np
from fastvi_kernels.scalars import Flags, Vector, at

from .._driver.stage import Stage
from .._inputs.caching import cached_property
from .._linalg.assembly import assemble, kkt_matrix
from .._linalg.matrices import Sparse
from .._methods.scaling import Equilibration, Scaling
from .._problem.evaluators import AffineEvaluator
from .._problem.layout import membership
from .._problem.model import Point
from .cones import ConeLayout, curved_families

_MANY_SINGLETONS = 20


class KKT:
    """``Q(w) = K w + p = (M x + q - Aᵀλ, A x)``. A simplex becomes an orthant and a row.

    With ``fold``, rows of one entry become bounds, if they are many.
    """

    def __init__(self, scaling: Scaling, *, fold: bool = False) -> None:
        self.scaling, model = scaling, scaling.model
        assert isinstance(model.F, AffineEvaluator)
        self.n, self.M, self.A = model.n, model.F.M, model.A
        self._kept: Flags | slice = slice(None)
        self._folded: Sparse | None = None
        if fold and "simplex" not in model.domain.families and isinstance(self.A, Sparse):
            is_single = np.diff(self.A.indptr) == 1
            for family in model.domain.families.values():  # their members can have no bounds
                columns = self.A.indices[self.A.indptr[:-1][is_single]]
                is_single[is_single] = ~np.isin(columns, membership(family)[1])
            if np.count_nonzero(is_single) >= _MANY_SINGLETONS:
                self._kept, self._single_rows = ~is_single, np.flatnonzero(is_single)
                self._folded, self.A = self.A.rows(is_single), self.A.rows(~is_single)
        self._m = self.A.shape[0]
        self._simplices = model.domain.families.get("simplex")
        if self._simplices is not None:
            owners, members = membership(self._simplices)
            count = len(self._simplices.firsts)
            indptr = np.searchsorted(owners, np.arange(count + 1)).astype(np.int32)
            self._sums = Sparse(indptr, members, np.ones(len(members)), self.n)
            self.A = assemble([model.m, count], [self.n], {(0, 0): model.A, (1, 0): self._sums})
        self.K = kkt_matrix(self.M, self.A)
        self.size = self.K.shape[0]
        self.refresh()

    @cached_property
    def cones(self) -> ConeLayout | None:
        domain = self.scaling.model.domain
        is_curved = not domain.is_polyhedron and any(len(f.firsts) for f in curved_families(domain))
        return ConeLayout(domain, self.K) if is_curved else None

    def refresh(self) -> None:
        """Read the vectors from the scaled model."""
        model, n, domain = self.scaling.model, self.n, self.scaling.model.domain
        assert isinstance(model.F, AffineEvaluator)
        self.p, self.bounds = np.zeros(self.size), np.empty((2, self.size))
        self.lower, self.upper = lower, upper = self.bounds
        self.p[:n], lower[:n], upper[:n] = model.F.q, domain.lower, domain.upper
        if self._m:
            self.bounds[:, n : n + self._m] = model.lb[self._kept], model.ub[self._kept]
        if self._simplices is not None:
            lower[self._sums.indices] = 0.0
            self.bounds[:, n + self._m :] = self._simplices.parameters
        for kind, family in domain.families.items():
            if kind != "simplex" and not family.parameters.all():  # a point, or a half-line
                flat = family.chosen(family.parameters == 0)
                members = membership(flat)[1]
                self.bounds[:, members] = at(domain.center, members)
                upper[flat.firsts] += np.inf if kind == "cone" else 0.0
        if self._folded:
            self._fold(self._folded, model.lb[self._single_rows], model.ub[self._single_rows])

    def _fold(self, rows: Sparse, lb: Vector, ub: Vector) -> None:
        """Also finds, for each side of each variable, the row whose bound is the one that holds."""
        columns, self._holds = rows.indices, []
        implied = np.sort([lb / rows.data, ub / rows.data], axis=0)
        for bound, new, merge in zip(self.bounds, implied, (np.maximum, np.minimum), strict=True):
            merge.at(bound, columns, new)
            holder = np.full(self.n, -1)
            ties = np.flatnonzero((new == bound[columns]) & np.isfinite(new))
            holder[columns[ties]] = ties
            self._holds.append(holder[columns] == np.arange(len(columns)))

    def units(self) -> tuple[Vector, Vector]:
        """What takes ``w``, and what takes ``Q``, to the caller's units."""
        scaling, (of_w, of_Q) = self.scaling, np.ones((2, self.size))
        if isinstance(scaling, Equilibration):
            rows, e = slice(self.n, self.n + self._m), scaling.e[self._kept]
            of_w[: self.n], of_w[rows] = scaling.d, e / scaling.c
            of_Q[: self.n], of_Q[rows] = 1.0 / (scaling.c * scaling.d), 1.0 / e
        return of_w, of_Q

    def row_changes(self, dw: Vector) -> Vector:
        """``K dw``, on the rows alone."""
        out = np.empty(self.size)
        if self.size > self.n:
            self.A.apply(out[self.n :], dw[: self.n])
        return out

    def inward(self, point: Point) -> Vector:
        x, multipliers = self.scaling.inward(point)
        if self._simplices is None:
            return np.concatenate([x, multipliers[self._kept]])
        model = self.scaling.model
        force = model.F(x) - model.A.T @ multipliers
        prices = np.minimum.reduceat(force[self._sums.indices], self._sums.indptr[:-1])
        return np.concatenate([x, multipliers, prices])

    def outward(self, w: Vector, Q: Vector) -> Point:
        x, model, multipliers = w[: self.n], self.scaling.model, w[self.n : self.n + self._m]
        if not model.domain.is_box:
            x = x.copy()
            model.domain.project(x)
        if self._folded:  # a folded row carries the force that its variable's bound does
            forces, own, multipliers = Q[self._folded.indices], multipliers, np.empty(model.m)
            multipliers[self._kept] = own
            multipliers[self._single_rows] = (
                np.where(forces > 0, *self._holds) * forces / self._folded.data
            )
        return self.scaling.outward((x, multipliers))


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
        return self.kkt.outward(self.w, self.Q)
