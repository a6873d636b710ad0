"""The natural residual of a point, in the caller's units or in any others."""

import math
from typing import NamedTuple

import numpy as np
from fastvi_kernels import vectors
from fastvi_kernels.residuals import box_residual
from fastvi_kernels.scalars import Entries, Vector

from .layout import support
from .model import Model


class Units(NamedTuple):
    """What counts as 1 in each quantity. The first two are constant on each set that is no box."""

    x: Entries = 1.0
    force: Entries = 1.0
    rows: Entries = 1.0
    multipliers: Entries = 1.0


_CALLERS = Units()


class Residual:
    """Measures points. Its attributes describe the last one; ``force`` is ``F(x) - Aᵀλ``."""

    def __init__(self, model: Model) -> None:
        self.model, self.x_size = model, 0.0
        self.bounds = model.domain.lower, model.domain.upper
        if model.guards is not None:
            guards, (lower, upper) = model.guards, self.bounds
            self.bounds = np.where(guards, -np.inf, lower), np.where(guards, np.inf, upper)
        self.entries, self.Fx, self.Ax = np.empty(model.n + model.m), np.empty(model.n), np.empty(0)

    def __call__(self, x: Vector, multipliers: Vector, units: Units = _CALLERS) -> float:
        self.model.F.evaluate(self.Fx, x)
        self.noise = self.model.F.noise
        return self.given(x, multipliers, self.Fx, units)

    def given(self, x: Vector, multipliers: Vector, Fx: Vector, units: Units) -> float:
        """The same, where the value of F is known."""
        self.x, self.multipliers, self.force = x, multipliers, Fx
        if len(multipliers):
            self.force, self.Ax = np.empty(len(x)), self.model.A @ x
            self.model.A.T.apply(self.force, -multipliers, Fx)
        return self.in_units(units)

    def in_units(self, units: Units) -> float:
        """The largest of the ``entries``. NaN becomes infinity."""
        model, domain, n, rows = self.model, self.model.domain, len(self.x), 0.0
        pairs: tuple[Entries, ...]
        if model.m:
            pairs = self.Ax, self.multipliers, model.lb, model.ub, units.rows, units.multipliers
            rows = box_residual(self.entries[n:], *pairs)[0]
        pairs = self.x, self.force, *self.bounds, units.x, units.force
        own, self.x_size = box_residual(self.entries[:n], *pairs)
        if not domain.is_box and math.isfinite(own):
            own = self._projected(self.entries[:n], units)
        return math.inf if math.isnan(rows + own) else float(max(rows, own))

    def _projected(self, out: Vector, units: Units) -> float:
        """``x - P[x - force]``, for sets that have no form free of cancellation."""
        x, domain, step = self.x, self.model.domain, self.force * (units.x / units.force)
        image = x - step
        domain.project(image)
        np.divide(x - image, units.x, out=out)
        size, reach = vectors.largest(out), self.x_size / np.min(units.x)
        if size < 1e-14 * reach and reach > 1e3:
            # Rounding may have swallowed the force. |x - P[x - t force]| / t falls as t grows,
            # so a long step gives a lower bound that rounding leaves alone.
            image = x - reach * step
            domain.project(image)
            longer = (x - image) / (reach * units.x)
            np.copyto(out, longer, where=np.abs(longer) > np.abs(out))
            size = vectors.largest(out)
        return float(size)

    def duality_gap(self) -> float:
        """With each pair's share counted as positive, and infinite bounds taken as zero."""
        model = self.model
        own = self.force * self.x + np.nan_to_num(model.domain.support(-self.force), posinf=0.0)
        for firsts, ends in model.domain.segments():  # a set's share is the sum over its entries
            sums = np.concatenate([[0.0], np.cumsum(own)])
            inside = np.cumsum(
                np.bincount(firsts, minlength=len(sums)) - np.bincount(ends, minlength=len(sums))
            )
            own[inside[:-1] > 0] = 0.0
            own[firsts] = sums[ends] - sums[firsts]
        bounds = np.nan_to_num(support(-self.multipliers, model.lb, model.ub), posinf=0.0)
        return float(np.abs(own).sum() + np.abs(self.multipliers * self.Ax + bounds).sum())
