"""The natural residual of a point, in the caller's units or in any others."""

import math

import numpy as np
from fastvi_kernels import norms
from fastvi_kernels.measures.residuals import box_residual, step_against, step_taken
from fastvi_kernels.scalars import Vector

from .evaluators import AffineEvaluator
from .layout import Layout
from .model import Model, Units

_CALLERS_UNITS = Units()
_LOST_IN_ROUNDING = 1e-14  # rounding may hide a step that is below this fraction of x
_LARGE_X = 1e3  # the size of x, in its units, from which that matters
_LEAST_OBJECTIVE = 1e-4  # an objective whose terms cancel counts as this fraction of them


class Residual:
    """Measures the natural residual of points of one model.

    Its attributes describe the last point that it measured. Besides ``x``, ``multipliers``, ``Fx``
    and ``Ax``, they are:

    - ``reduced_cost``, which is ``F(x) - Aᵀλ``;
    - ``entries``, the residual of each variable and then of each row;
    - ``x_size``, the largest magnitude in ``x``;
    - ``noise``, a bound on the error of ``Fx`` if that came from differences, or else None;
    - ``reported``, the residual to report, which is never below that noise.
    """

    def __init__(self, model: Model) -> None:
        n = model.n
        m = model.m
        self.model = model
        self.x_size = 0.0
        self.bounds = model.absorbing_bounds(model.domain)
        self.entries = np.empty(n + m)
        self.Fx = np.empty(n)
        self.Ax = np.empty(m)
        self._variable_entries = self.entries[:n]
        self._row_entries = self.entries[n:]

    def __call__(self, x: Vector, multipliers: Vector, units: Units = _CALLERS_UNITS) -> float:
        """Evaluate F, and return the residual of the point in these units."""
        self.model.F.evaluate(self.Fx, x)
        self.noise = self.model.F.noise
        residual = self.given(x, multipliers, self.Fx, units)
        # Differences cannot show a residual below their own noise.
        self.reported = residual if self.noise is None else max(residual, norms.largest(self.noise))
        return residual

    def given(self, x: Vector, multipliers: Vector, Fx: Vector, units: Units) -> float:
        """Return the residual of a point at which the value of F is already known."""
        self.x = x
        self.multipliers = multipliers
        self.reduced_cost = Fx
        if len(multipliers):
            A = self.model.A
            self.reduced_cost = np.empty(len(x))
            A.apply(self.Ax, x)
            A.T.apply(self.reduced_cost, -multipliers, Fx)
        return self.in_units(units)

    def in_units(self, units: Units) -> float:
        """Write ``entries`` in these units, and return their largest magnitude, or inf for NaN."""
        model = self.model
        x_unit, dual_unit, row_unit, multiplier_unit = units
        rows = 0.0
        if len(self.Ax):
            rows, _ = box_residual(
                self._row_entries,
                self.Ax,
                self.multipliers,
                model.lb,
                model.ub,
                row_unit,
                multiplier_unit,
            )
        lower, upper = self.bounds
        variables, self.x_size = box_residual(
            self._variable_entries, self.x, self.reduced_cost, lower, upper, x_unit, dual_unit
        )
        if model.domain.families and math.isfinite(variables):
            variables = self._on_sets(units)
        return math.inf if math.isnan(rows + variables) else float(max(rows, variables))

    def _on_sets(self, units: Units) -> float:
        """Write the entries of the variables by projecting, and return their largest magnitude.

        A set other than a box has no formula for its residual that is free of cancellation.
        """
        out = self._variable_entries
        size = self._projected(out, units, 1.0)
        least_unit = units.x.min() if isinstance(units.x, np.ndarray) else units.x
        scaled_x_size = self.x_size / least_unit
        if size < _LOST_IN_ROUNDING * scaled_x_size and scaled_x_size > _LARGE_X:
            # The reduced cost g may have been lost in rounding x - g. |x - P[x - t g]| / t falls
            # as t grows, so a long step gives a lower bound that rounding does not affect.
            longer = np.empty(len(out))
            self._projected(longer, units, scaled_x_size)
            np.copyto(out, longer, where=np.abs(longer) > np.abs(out))
            size = norms.largest(out)
        return size

    def _projected(self, out: Vector, units: Units, length: float) -> float:
        """Write ``(x - prox(x - length * g)) / length``, for the reduced costs ``g``.

        Return its largest magnitude.
        """
        step_against(out, self.x, self.reduced_cost, units.x, units.reduced_cost, length)
        self.model.domain.prox(out, length * units.x / units.reduced_cost)
        return float(step_taken(out, self.x, units.x, length))

    def relative_gap(self, least: float) -> float:
        """Return the duality gap over the objective, capped at 1.

        The terms of the objective count as at least ``least``. Without an objective, return 0.
        """
        F = self.model.F
        constant = self.model.constant
        if constant is None or not isinstance(F, AffineEvaluator):
            return 0.0
        linear = float((F.q * self.x).sum())
        quadratic = (norms.inner(self.x, 1.0, self.Fx) - linear) / 2
        nonsmooth = self.model.domain.value(self.x) or 0.0
        terms = max(abs(linear) + abs(quadratic) + abs(nonsmooth), least)
        objective = max(abs(linear + quadratic + nonsmooth + constant), _LEAST_OBJECTIVE * terms)
        rows = Layout(self.model.m, self.model.lb, self.model.ub)
        gap = duality_gap(self.model.domain, self.x, self.reduced_cost)
        gap += duality_gap(rows, self.Ax, self.multipliers)
        return gap / objective if gap < objective else float(gap > 0.0)


def duality_gap(domain: Layout, x: Vector, duals: Vector) -> float:
    """Sum ``duals·x - min duals·y``, for ``y`` in the set, over the intervals and sets of a domain.

    The duals are reduced costs for variables, and multipliers for the values of rows. Each share
    counts by its magnitude, so that none can cancel another. An infinite bound is taken as zero,
    and a norm adds its value.
    """
    shares = domain.support(-duals)
    shares[~np.isfinite(shares)] = 0.0
    shares += duals * x
    for family in domain.families:
        if family.is_term and family.has_support and (values := family.values(x)) is not None:
            shares[family.firsts] += values
    for firsts, ends in domain.segments():  # a set's share is the sum over its entries
        sums = np.concatenate([[0.0], np.cumsum(shares)])
        opened = np.bincount(firsts, minlength=len(sums))
        closed = np.bincount(ends, minlength=len(sums))
        is_in_set = np.cumsum(opened - closed)[:-1] > 0
        shares[is_in_set] = 0.0
        shares[firsts] = sums[ends] - sums[firsts]
    shares[domain.lacks_support] = 0.0  # a projection alone does not tell a set's share
    return float(np.abs(shares).sum())
