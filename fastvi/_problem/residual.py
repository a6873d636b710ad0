"""The natural residual of a point, in the caller's units or in any others."""

import math

import numpy as np
from fastvi_kernels import norms
from fastvi_kernels.measures.residuals import box_residual
from fastvi_kernels.scalars import Entries, Vector

from .evaluators import AffineEvaluator
from .layout import Layout
from .model import Model, Units

_CALLERS = Units()
_CANCELLED = 1e-4  # of its terms: the least that an objective counts as


class Residual:
    """Measures points. Its attributes describe the last one; ``force`` is ``F(x) - Aᵀλ``."""

    def __init__(self, model: Model) -> None:
        self.model, self.x_size = model, 0.0
        self.bounds = model.absorbing_bounds(model.domain)
        self.entries, self.Fx, self.Ax = np.empty(model.n + model.m), np.empty(model.n), np.empty(0)

    def __call__(self, x: Vector, multipliers: Vector, units: Units = _CALLERS) -> float:
        self.model.F.evaluate(self.Fx, x)
        self.noise = self.model.F.noise
        residual = self.given(x, multipliers, self.Fx, units)
        # Differences cannot show a residual below their own noise.
        self.shown = residual if self.noise is None else max(residual, norms.largest(self.noise))
        return residual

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
        size, reach = norms.largest(out), self.x_size / np.min(units.x)
        if size < 1e-14 * reach and reach > 1e3:
            # Rounding may have swallowed the force. |x - P[x - t force]| / t falls as t grows,
            # so a long step gives a lower bound that rounding leaves alone.
            image = x - reach * step
            domain.project(image)
            longer = (x - image) / (reach * units.x)
            np.copyto(out, longer, where=np.abs(longer) > np.abs(out))
            size = norms.largest(out)
        return float(size)

    def pairs(self, domain: Layout) -> Vector:
        """Return four rows: ``(x, A x)``, ``(force, λ)``, and the lower and the upper bounds."""
        model, pairs = self.model, np.empty((4, len(self.entries)))
        own = self.x, self.force, *model.absorbing_bounds(domain)
        rows = self.Ax, self.multipliers, model.lb, model.ub
        for pair, first, second in zip(pairs, own, rows, strict=True):
            pair[: model.n], pair[model.n :] = first, second
        return pairs

    def relative_gap(self, least: float) -> float:
        """Divide the duality gap by the objective, whose terms count as at least ``least``.

        It is zero for a problem without an objective, and at most 1.
        """
        F, constant = self.model.F, self.model.constant
        if constant is None or not isinstance(F, AffineEvaluator):
            return 0.0
        linear = float(np.sum(F.q * self.x))
        quadratic = (norms.inner(self.x, 1.0, self.Fx) - linear) / 2
        terms = max(abs(linear) + abs(quadratic), least)
        objective = max(abs(linear + quadratic + constant), _CANCELLED * terms)
        rows = Layout(self.model.m, self.model.lb, self.model.ub)
        gap = duality_gap(self.model.domain, self.x, self.force)
        gap += duality_gap(rows, self.Ax, self.multipliers)
        return gap / objective if gap < objective else float(gap > 0.0)


def duality_gap(domain: Layout, x: Vector, duals: Vector) -> float:
    """Sum ``duals·x - min duals·y``, for ``y`` in the set, over the intervals and sets of a domain.

    The duals are reduced costs for variables, and multipliers for the values of rows. Each share
    counts as positive, so that none hides another, and an infinite bound is taken as zero.
    """
    shares = duals * x + np.nan_to_num(domain.support(-duals), posinf=0.0)
    for firsts, ends in domain.segments():  # a set's share is the sum over its entries
        sums = np.concatenate([[0.0], np.cumsum(shares)])
        inside = np.cumsum(
            np.bincount(firsts, minlength=len(sums)) - np.bincount(ends, minlength=len(sums))
        )
        shares[inside[:-1] > 0] = 0.0
        shares[firsts] = sums[ends] - sums[firsts]
    shares[domain.lacks_support] = 0.0  # a projection alone does not tell a set's share
    return float(np.abs(shares).sum())
