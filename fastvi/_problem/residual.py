"""The natural residual of a point, in the caller's units or in any others."""

import math

import numpy as np
from fastvi_kernels import norms
from fastvi_kernels.measures.residuals import box_residual, step_against, step_taken
from fastvi_kernels.scalars import Vector

from .evaluators import AffineEvaluator
from .layout import Layout
from .model import Model, Units

_CALLERS = Units()
_SWALLOWED = 1e-14  # of x: a step that its rounding may hide
_LONG = 1e3  # units: the size of x from which that matters
_CANCELLED = 1e-4  # of its terms: the least that an objective counts as


class Residual:
    """Measures points. Its attributes describe the last one; ``force`` is ``F(x) - Aᵀλ``."""

    def __init__(self, model: Model) -> None:
        n, m = model.n, model.m
        self.model = model
        self.x_size = 0.0
        self.bounds = model.absorbing_bounds(model.domain)
        self.entries = np.empty(n + m)
        self.Fx = np.empty(n)
        self.Ax = np.empty(m)
        self._own, self._rows = self.entries[:n], self.entries[n:]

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
            A = self.model.A
            self.force = np.empty(len(x))
            A.apply(self.Ax, x)
            A.T.apply(self.force, -multipliers, Fx)
        return self.in_units(units)

    def in_units(self, units: Units) -> float:
        """The largest of the ``entries``. NaN becomes infinity."""
        model = self.model
        x_unit, force_unit, row_unit, multiplier_unit = units
        rows = 0.0
        if len(self.Ax):
            rows, _ = box_residual(
                self._rows, self.Ax, self.multipliers, model.lb, model.ub, row_unit, multiplier_unit
            )
        lower, upper = self.bounds
        own, self.x_size = box_residual(
            self._own, self.x, self.force, lower, upper, x_unit, force_unit
        )
        if model.domain.families and math.isfinite(own):
            own = self._on_sets(units)
        return math.inf if math.isnan(rows + own) else float(max(rows, own))

    def _on_sets(self, units: Units) -> float:
        """Write the entries of the variables, for sets that have no form free of cancellation."""
        out = self._own
        size = self._projected(out, units, 1.0)
        reach = self.x_size / (units.x.min() if isinstance(units.x, np.ndarray) else units.x)
        if size < _SWALLOWED * reach and reach > _LONG:
            # Rounding may have swallowed the force. |x - P[x - t force]| / t falls as t grows,
            # so a long step gives a lower bound that rounding leaves alone.
            longer = np.empty(len(out))
            self._projected(longer, units, reach)
            np.copyto(out, longer, where=np.abs(longer) > np.abs(out))
            size = norms.largest(out)
        return size

    def _projected(self, out: Vector, units: Units, length: float) -> float:
        """Write ``(x - prox(x - length * force)) / length``, and return its largest magnitude."""
        step_against(out, self.x, self.force, units.x, units.force, length)
        self.model.domain.prox(out, length * units.x / units.force)
        return float(step_taken(out, self.x, units.x, length))

    def relative_gap(self, least: float) -> float:
        """Divide the duality gap by the objective, whose terms count as at least ``least``.

        It is zero for a problem without an objective, and at most 1.
        """
        F, constant = self.model.F, self.model.constant
        if constant is None or not isinstance(F, AffineEvaluator):
            return 0.0
        linear = float((F.q * self.x).sum())
        quadratic = (norms.inner(self.x, 1.0, self.Fx) - linear) / 2
        nonsmooth = self.model.domain.value(self.x) or 0.0
        terms = max(abs(linear) + abs(quadratic) + abs(nonsmooth), least)
        objective = max(abs(linear + quadratic + nonsmooth + constant), _CANCELLED * terms)
        rows = Layout(self.model.m, self.model.lb, self.model.ub)
        gap = duality_gap(self.model.domain, self.x, self.force)
        gap += duality_gap(rows, self.Ax, self.multipliers)
        return gap / objective if gap < objective else float(gap > 0.0)


def duality_gap(domain: Layout, x: Vector, duals: Vector) -> float:
    """Sum ``duals·x - min duals·y``, for ``y`` in the set, over the intervals and sets of a domain.

    The duals are reduced costs for variables, and multipliers for the values of rows. Each share
    counts as positive, so that none hides another, and an infinite bound is taken as zero. A norm
    adds its value.
    """
    shares = domain.support(-duals)
    shares[~np.isfinite(shares)] = 0.0
    shares += duals * x
    for family in domain.families:
        if family.is_term and family.has_support and (values := family.values(x)) is not None:
            shares[family.firsts] += values
    for firsts, ends in domain.segments():  # a set's share is the sum over its entries
        sums = np.concatenate([[0.0], np.cumsum(shares)])
        inside = np.cumsum(
            np.bincount(firsts, minlength=len(sums)) - np.bincount(ends, minlength=len(sums))
        )
        shares[inside[:-1] > 0] = 0.0
        shares[firsts] = sums[ends] - sums[firsts]
    shares[domain.lacks_support] = 0.0  # a projection alone does not tell a set's share
    return float(np.abs(shares).sum())
