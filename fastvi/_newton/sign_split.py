"""An L1 term as bounds: ``x = x⁺ - x⁻``, with both parts at least 0 and each charged the weight."""

from dataclasses import replace

import numpy as np
from fastvi_kernels.scalars import Indices, Vector

from .._linalg.assembly import with_negated_columns
from .._linalg.entries import spread
from .._linalg.factored import Factored
from .._linalg.matrices import Matrix
from .._methods.scaling import Scaling
from .._problem.evaluators import AffineEvaluator
from .._problem.kinds.norms import L1Norms
from .._problem.layout import Layout, product
from .._problem.model import Model, Point


def without_l1(scaling: Scaling) -> Scaling:
    """Return the scaling with any L1 terms split by sign, as the second-order stages need."""
    return SignSplit(scaling) if scaling.model.domain.family(L1Norms) else scaling


class SignSplit(Scaling):
    """Applies another scaling, and then splits the variables of L1. All the ``x⁻`` come last."""

    def __init__(self, scaling: Scaling) -> None:
        self._scaling = scaling
        model = scaling.model
        assert isinstance(model.F, AffineEvaluator)
        self._n = model.n
        self._places = self._norms.firsts
        self._M = _both_sides(model.F.M, self._places)
        self._A = with_negated_columns(model.A, self._places)
        self._restate()

    @property
    def _norms(self) -> L1Norms:
        norms = self._scaling.model.domain.family(L1Norms)
        assert norms
        return norms

    def refresh(self, model: Model) -> None:
        self._scaling.refresh(model)
        self._restate()

    def _restate(self) -> None:
        model, places, weights = self._scaling.model, self._places, self._norms.parameters
        assert isinstance(model.F, AffineEvaluator)
        q = spread(model.F.q, self._n)
        q = np.concatenate([q, weights - q[places]])
        q[places] += weights
        lower = spread(model.domain.lower, self._n).copy()
        lower[places] = 0.0
        others = tuple(f for f in model.domain.families if not isinstance(f, L1Norms))
        positive = Layout(self._n, lower, model.domain.upper, others)
        domain = product([positive, Layout(len(places), 0.0)])
        F = AffineEvaluator(self._M, q, model.F.tally)
        self.original = self._scaling.original
        self.model = replace(model, F=F, domain=domain, A=self._A, blocks=(domain.size,))

    def factors(self) -> tuple[Vector, Vector, float]:
        d, e, c = self._scaling.factors()
        return np.concatenate([d, d[self._places]]), e, c

    def split(self, x: Vector) -> Vector:
        """Take a point or a direction in the units of the other scaling."""
        parts = np.concatenate([x, np.maximum(-x[self._places], 0.0)])
        parts[self._places] = np.maximum(x[self._places], 0.0)
        return parts

    def inward(self, point: Point) -> Point:
        x, multipliers = self._scaling.inward(point)
        return self.split(x), multipliers

    def outward(self, point: Point, *, clip: bool = True) -> Point:
        """With ``clip``, an entry is exactly zero if a proximal step would make it so."""
        parts, multipliers = point
        x, places = parts[: self._n].copy(), self._places
        x[places] -= parts[self._n :]
        if clip:
            model = self._scaling.model
            stepped = (x - model.F(x) + model.A.T @ multipliers)[places]
            x[places[np.abs(stepped) <= self._norms.parameters]] = 0.0
        return self._scaling.outward((x, multipliers), clip=clip)


def _both_sides(M: Matrix, places: Indices) -> Matrix:
    if isinstance(M, Factored):
        return Factored(with_negated_columns(M.B, places))
    return with_negated_columns(with_negated_columns(M, places).T, places).T
