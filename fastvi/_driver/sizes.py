"""How large a solution and its forces are, told by the data that hold a point in place.

Those are the bounds that it rests on, and the offsets of F where it rests on none. A loose bound or
a force against a bound says nothing of size, and a diverging iterate cannot inflate the data.
All this is in equilibrated units, so each entry has a size of its own.
"""

from collections.abc import Callable

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.scalars import Entries, Vector
from fastvi_kernels.sizes import active_data, explained_sizes, extents

from .._problem.equilibration import Weights
from .._problem.evaluators import AffineEvaluator
from .._problem.residual import Residual, Units

_SECANT = 1e-3


class Sizes:
    """Sizes of the last point that ``residual`` measured."""

    def __init__(
        self, residual: Residual, start: Vector, weigh: Callable[[Vector], Weights]
    ) -> None:
        self._residual = residual
        self._model = residual.model
        self._start = start
        self._weigh = weigh
        self.weights: Weights | None = None
        self._weighed_at = start

    def unweighted(self) -> Units:
        """Far quicker, but blind to the units of single variables."""
        model, (offset, slope) = self._model, self._offset()
        if isinstance(model.F, AffineEvaluator) and model.F.M.explicit:
            slope = model.F.M.largest()
        rows = model.A.row_sizes() if model.m else 1.0
        return self._sizes(offset, 1.0, rows + (rows == 0), slope)[0]

    def weighted(self, *, refresh: bool) -> tuple[Units, Units]:
        """The sizes; and those of the terms before they cancel, which set the rounding."""
        x, weights = self._residual.x, self.weights
        if weights is None or (refresh and self._has_moved(x, weights.d)):
            self.weights = weights = self._weigh(x)
            self._weighed_at = x
        return self._sizes(self._offset()[0], weights.d, 1.0 / weights.e, weights.slope)

    def _has_moved(self, x: Vector, d: Vector) -> bool:
        """A curved F has other weights elsewhere."""
        if isinstance(self._model.F, AffineEvaluator):
            return False
        return bool(vectors.largest((x - self._weighed_at) / d) > 0.1 * vectors.largest(x / d))

    def _offset(self) -> tuple[Entries, float]:
        """``q``. For a callable, that of its tangent towards zero; and that tangent's slope."""
        F, x, Fx = self._model.F, self._residual.x, self._residual.Fx
        if isinstance(F, AffineEvaluator):
            return F.q, 0.0
        nearer = (1.0 - _SECANT) * x
        self._model.domain.project(nearer)
        if not (distance := vectors.largest(x - nearer)):
            return Fx, 0.0
        change = np.nan_to_num(Fx - F(nearer), posinf=0.0, neginf=0.0)
        return Fx - change / _SECANT, vectors.largest(change) / distance

    def _sizes(self, offset: Entries, d: Entries, r: Entries, slope: float) -> tuple[Units, Units]:
        """``d`` and ``r`` are the weights of the variables and of the rows."""
        model, point, domain = self._model, self._residual, self._model.domain
        extent, forces, offsets = extents(point.x, point.force, offset, d)
        prices = extents(point.Ax, point.multipliers, 0.0, r)[1] if model.m else 0.0
        rate = extent, max(forces, offsets, prices) or 1.0
        held, driven, smallest = active_data(point.x, point.force, offset, *point.bounds, d, *rate)
        if model.m:
            rows = active_data(point.Ax, point.multipliers, 0.0, model.lb, model.ub, r, *rate)
            held, smallest = max(held, rows[0]), min(smallest, rows[2])
        if not domain.is_box:
            held = max(held, vectors.largest(domain.on_bounded_sets(point.x) / d))
        start, unit = extents(self._start, self._start, 0.0, d)[0], 1.0 / float(np.max(d))
        is_affine = isinstance(model.F, AffineEvaluator)
        length, force, gross_length, gross_force = explained_sizes(
            extent, offsets, prices, held, driven, smallest, slope, start, unit, is_affine
        )
        return _units(length, force, d, r), _units(gross_length, gross_force, d, r)


def _units(length: float, force: float, d: Entries, r: Entries) -> Units:
    return Units(length * d, force / d, length * r, force / r)
