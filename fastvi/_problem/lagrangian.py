"""A problem with nonlinear rows, restated with their multipliers as further variables.

Each finite bound of a row is a *side*, with its own multiplier ``μ >= 0``. An equality is one side,
whose multiplier is free. A row's multiplier ``λ`` is the signed sum of those of its sides. The
operator on ``(x, μ)`` is ``(F(x) - g'(x)ᵀλ, the sides' slacks)``, which is monotone if F is and the
rows are convex.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from fastvi_kernels.scalars import Flags, Vector

from .._inputs.caching import cached_property
from .._linalg.assembly import add, assemble, kkt_matrix
from .._linalg.matrices import Matrix, Sparse, signs
from .equilibration import equilibrate
from .evaluators import AffineEvaluator, Evaluator, Tally
from .layout import Layout, product
from .model import Model, Point, Restatement
from .nonlinear_rows import NonlinearRows
from .probes import Probe
from .row_batches import Batch, batches

_NEGLIGIBLE_NOISE = 1e-8  # too small to matter at the default tolerance

# Derivatives of the rows by differences.
_DIFFERENCED_PRECISION = 1e-10  # the relative error of gradients from second-order differences
_MOST_DIFFERENCED = 200  # variables, since the rows' curvature may take a difference for each
_MOST_TWICE_DIFFERENCED = 10  # the same limit, where the rows' gradients are differenced too
_MOST_ASSUMED_FULL = 100  # variables of a group; a wider group's Hessian pattern is detected
_MOST_LONE_ROWS = 8  # rows whose Hessians are estimated separately, since each may be dense
_MOST_FORMED = 200  # variables, up to which a matrix-free Jacobian of F is formed from products

# The estimate of the Jacobian's diagonal, for first-order methods.
_MOST_WITHOUT_DIAGONAL = 100  # unknowns; up to here Newton's method goes first, and needs none
_MOST_WITHOUT_DIAGONAL_GIVEN_JACOBIAN = 500
_CURVATURE_PROBE = 1e-4  # times the size of x: shows curvature even in differenced gradients
_MULTIPLIER_WEIGHT = 0.5  # a multiplier's diagonal entry, over that of the Schur complement
_FARTHEST_STEP = 300.0  # times the size of x; after a longer gradient step, F is too flat to guide
_MOST_RETURNING_STEPS = 8  # Newton steps back to the rows, after that gradient step
_CONVERGING = 0.3  # the ratio of steps that ends them; far from a quadratic row it is 0.5

# The check, after a solve, that the rows are convex.
_LEAST_ACTIVE = 1e-6  # a row is active if its multiplier is above this fraction of the largest
_CONVEXITY_PROBE = 0.01  # times the size of x: the distance to the trial point
_LEAST_NONCONVEXITY = 1e-6  # times a row's terms: more than rounding and differences can explain


class Part(NamedTuple):
    """A function whose Jacobian, times ``factor``, is a term of the Lagrangian's."""

    key: int  # identifies the function from one point to the next
    model: Model
    factor: float


class Lagrangian(Evaluator, Restatement):
    """The operator on ``(x, μ)``, and the change of unknowns that leads to it.

    ``linear`` is the model without the nonlinear rows, and ``groups`` are those rows.
    ``is_linear`` marks the linear ones among all the caller's rows.
    """

    def __init__(self, linear: Model, groups: list[NonlinearRows], is_linear: Flags) -> None:
        self._linear = linear
        self._is_linear = is_linear
        self.blocks = linear.blocks
        self._box = linear.domain.bounding_box()
        self._batches = batches(groups, self._box)
        lb = np.concatenate([group.lb for group in groups])
        ub = np.concatenate([group.ub for group in groups])
        self._bounds = lb, ub
        self._row_count = len(lb)

        # The lower sides come first, and include the equalities.
        lows = np.flatnonzero(np.isfinite(lb))
        highs = np.flatnonzero(np.isfinite(ub) & (lb < ub))
        self._side_rows = np.r_[lows, highs]
        self._signs = np.repeat([1.0, -1.0], [len(lows), len(highs)])
        self._side_bounds = np.r_[lb[lows], ub[highs]]
        self._least_multipliers = np.where((lb == ub)[self._side_rows], -np.inf, 0.0)

        self.size = linear.n + len(self._side_rows)
        self.tally = linear.F.tally
        self._is_differenced = not all(g.jac for g in groups)
        self._has_all_derivatives = linear.F.has_jacobian and all(g.jac and g.hess for g in groups)
        most = _MOST_TWICE_DIFFERENCED if self._is_differenced else _MOST_DIFFERENCED
        # A callable's jac is worth completing with differences of the rows. An affine F is so
        # cheap that the whole operator may as well be differenced.
        completes = linear.n <= most and not isinstance(linear.F, AffineEvaluator)
        self.has_jacobian = self._has_all_derivatives or (linear.F.has_jacobian and completes)
        self._last_diagonal: tuple[Vector, Vector | None] | None = None

    def model(self) -> Model:
        """Return the restated problem, which has only the linear rows."""
        linear = self._linear
        sides = len(self._side_rows)
        domain = product([linear.domain, Layout(sides, self._least_multipliers)])
        A = assemble([linear.m], [linear.n, sides], {(0, 0): linear.A})
        return Model(self, domain, A, linear.lb, linear.ub, (self.size,), restates=self)

    def _multipliers(self, z: Vector) -> Vector:
        """Return the multiplier λ of each nonlinear row, at ``z = (x, μ)``."""
        signed = self._signs * z[self._linear.n :]
        return np.bincount(self._side_rows, signed, self._row_count).astype(float)

    def _values(self, x: Vector) -> Vector:
        """Return ``g(x)``, the values of the nonlinear rows."""
        values = np.empty(self._row_count)
        for batch in self._batches:
            values[batch.rows] = batch.values(x)
        return values

    def _row_jacobian(self, x: Vector) -> Any:
        """Return the Jacobian of the rows as SciPy's array, or None if it is not finite."""
        parts = [(batch.rows, batch.jacobian(x)) for batch in self._batches]
        return _gathered(parts, (self._row_count, len(x)))

    def evaluate(self, out: Vector, x: Vector) -> None:
        F = self._linear.F
        n = self._linear.n
        point = x[:n]
        F.evaluate(out[:n], point)
        self.precision = max(F.precision, _DIFFERENCED_PRECISION * self._is_differenced)
        multipliers = self._multipliers(x)
        values = self._values(point)
        noise = np.zeros(self.size)
        for batch in self._batches:
            weights = multipliers[batch.rows]
            if weights.any():
                out[:n] -= batch.gradient(point, weights, values[batch.rows])
                noise[:n] += batch.noise
        noise[:n] += 0.0 if F.noise is None else F.noise
        self.noise = noise if F.noise is not None or noise.max() > _NEGLIGIBLE_NOISE else None
        out[n:] = self._signs * (values[self._side_rows] - self._side_bounds)

    def jacobian(self, x: Vector) -> Matrix | None:
        """Return None if a derivative is missing. Newton's method then differences ``parts``."""
        own = self._linear.F.jacobian(x[: self._linear.n]) if self._has_all_derivatives else None
        return None if own is None else self.completed(x, [own])

    def parts(self, x: Vector) -> list[Part]:
        """Return the functions whose Jacobians ``completed`` needs, at the multipliers in ``x``.

        The first is the caller's F. The others are the gradients of rows that have a nonzero
        multiplier but no ``hess``. The gradient of a single row is not weighted by its multiplier,
        so that it stays the same function from point to point.
        """
        multipliers = self._multipliers(x)
        parts = [Part(0, self._linear, 1.0)]
        for key, (members, pattern) in enumerate(self._without_hess, 1):
            rows = np.concatenate([batch.rows.ravel() for batch in members])
            if not multipliers[rows].any():
                continue
            factor = multipliers.item(rows[0]) if len(rows) == 1 else 1.0
            gradient = _RowGradient(members, multipliers / factor, self._linear.n)
            gradient.sparsity = pattern
            box = Layout(self._linear.n, *self._box)
            parts.append(Part(key, replace(self._linear, F=gradient, domain=box), factor))
        return parts

    @cached_property
    def _without_hess(self) -> list[tuple[list[Batch], Any]]:
        """The pools of batches whose Hessians are differenced together, each with its pattern."""
        lacking = [batch for batch in self._batches if not batch.has_hess]
        lone = [batch for batch in lacking if batch.rows.size == 1][:_MOST_LONE_ROWS]
        others = [batch for batch in lacking if batch not in lone]
        pools = [[batch] for batch in lone] + [others]
        return [(pool, _curvature_pattern(pool, self._linear.n)) for pool in pools if pool]

    def completed(self, x: Vector, jacobians: list[Matrix]) -> Matrix | None:
        """Return the whole Jacobian from those of the ``parts``, or None if it is not finite."""
        n = self._linear.n
        point = x[:n]
        weights = -self._multipliers(x)
        given = [
            (b.columns, b.hessian(point, weights[b.rows])) for b in self._batches if b.has_hess
        ]
        top = _gathered(given, (n, n))
        gradients = self._row_jacobian(point)
        if top is None or gradients is None:
            return None
        matrix_free = []
        for J in jacobians:
            if J.explicit or n <= _MOST_FORMED:
                top = top + J.to_sparse()
            else:
                matrix_free.append(J)
        left = sp.diags_array(self._signs) @ gradients[self._side_rows]
        whole: Matrix = kkt_matrix(Sparse.from_scipy(top), Sparse.from_scipy(left)).compressed()
        sizes = n, len(self._side_rows)
        for J in matrix_free:
            whole = add(whole, assemble(sizes, sizes, {(0, 0): J}))
        return whole

    def diagonal(self, x: Vector) -> Vector | None:
        """Estimate the Jacobian's diagonal: that of F, plus the rows' curvature.

        The true entry of a multiplier is zero, so it gets one from the Schur complement instead.
        """
        if self._last_diagonal is None or not np.array_equal(x, self._last_diagonal[0]):
            self._last_diagonal = x.copy(), self._diagonal(x)
        return self._last_diagonal[1]

    def _diagonal(self, x: Vector) -> Vector | None:
        point = x[: self._linear.n]
        own = self._linear.F.diagonal(point)
        if own is None and self._needs_diagonal:
            own = self._probed_diagonal(point)
        if own is None:
            return None
        multipliers = self._multipliers(x)
        if self._needs_diagonal and not multipliers.any() and (own > 0.0).all():
            point, multipliers = self._rough_solution(point, own) or (point, multipliers)
        own += self._curvature(point, multipliers)
        is_curved = np.isfinite(own) & (own > 0.0)
        if not is_curved.any():
            return None
        typical = float(np.median(own[is_curved]))
        own = np.where(is_curved, own, typical)
        of_rows = np.zeros(self._row_count)
        if (gradients := self._row_jacobian(point)) is not None:
            of_rows = _MULTIPLIER_WEIGHT * (gradients.power(2) @ (1.0 / own))
        return np.r_[own, np.where(of_rows > 0.0, of_rows, typical)[self._side_rows]]

    @property
    def _needs_diagonal(self) -> bool:
        """Whether the problem is large enough that F's diagonal is worth estimating here.

        Probes of the whole operator would mix up the scales of x and of the multipliers.
        """
        if self.has_jacobian:
            return self.size > _MOST_WITHOUT_DIAGONAL_GIVEN_JACOBIAN
        return self.size > _MOST_WITHOUT_DIAGONAL

    def _probed_diagonal(self, x: Vector) -> Vector:
        """Estimate the diagonal of F's Jacobian, by equilibrating F without any rows."""
        no_rows = replace(self._linear, A=Sparse.zeros(0, len(x)), lb=np.empty(0), ub=np.empty(0))
        weights = equilibrate(no_rows, x)
        return weights.operator_norm / weights.d**2

    def _rough_solution(self, x: Vector, diagonal: Vector) -> Point | None:
        """Solve roughly, as if this diagonal were F's Jacobian and no two rows shared a variable.

        A cold start says little of the rows' gradients at the solution, and nothing of their
        multipliers. So take a gradient step, and return to the rows by Newton's steps. Return None
        if those converge slowly.
        """
        domain = self._linear.domain
        lb, ub = self._bounds
        free_step = -self._linear.F(x) / diagonal
        if not np.abs(free_step).max() <= _FARTHEST_STEP * max(np.abs(x).max(), 1.0):
            return None
        y = domain.moved(x, free_step)
        last_length = 0.0
        for _ in range(_MOST_RETURNING_STEPS):
            values = self._values(y)
            gradients = self._row_jacobian(y)
            if gradients is None or not np.isfinite(values).all():
                return None
            responses = gradients.power(2) @ (1.0 / diagonal)  # of each row to its own multiplier
            responses[responses == 0.0] = np.inf
            step = gradients.T @ ((np.clip(values, lb, ub) - values) / responses) / diagonal
            length = np.abs(step).sum()
            y = domain.moved(y, step)
            if length <= _CONVERGING * last_length:
                multipliers = gradients @ (y - x - free_step) / responses
                has_bound = np.isfinite(np.where(multipliers > 0.0, lb, ub))
                return y, multipliers * has_bound
            last_length = length
        return None

    def _curvature(self, x: Vector, multipliers: Vector) -> Vector:
        """Estimate the sizes of the rows of the constraints' Hessian, from one difference."""
        n = len(x)
        length = _CURVATURE_PROBE * (np.abs(x).max() or 1.0)
        gradient = _RowGradient(self._batches, multipliers, n)
        probe = Probe(gradient, Layout(n, *self._box), x, np.full(n, length), both_ways=True)
        return np.abs(probe.change(signs(n))) / length

    def missing_derivative(self) -> str:
        if not self._linear.F.has_jacobian:
            return super().missing_derivative()
        if self._is_differenced:
            return "A constraint has only finite differences, so its Jacobian, as jac, would help."
        return "The constraints' second derivatives, as hess, would help."

    def _default_start(self, model: Model, multipliers: Vector) -> Point:
        return self.inward((self._linear.default_start(), multipliers))

    def inward(self, point: Point) -> Point:
        x, multipliers = point
        of_sides = self._signs * multipliers[~self._is_linear][self._side_rows]
        return np.r_[x, np.maximum(of_sides, self._least_multipliers)], multipliers[self._is_linear]

    def outward(self, point: Point) -> Point:
        multipliers = np.empty(len(self._is_linear))
        multipliers[self._is_linear] = point[1]
        multipliers[~self._is_linear] = self._multipliers(point[0])
        return point[0][: self._linear.n], multipliers

    def _direction(self, d: Vector) -> Vector:
        return d[: self._linear.n]

    def _place(self, index: int) -> str:
        rows = np.r_[
            np.flatnonzero(~self._is_linear)[self._side_rows], np.flatnonzero(self._is_linear)
        ]
        n = self._linear.n
        return f"variable {index}" if index < n else f"row {rows[index - n]}"

    def _caveat(self, point: Point) -> str:
        """Warn if an active row is on the wrong side of its tangent, at one point nearby."""
        n = self._linear.n
        x = point[0][:n]
        multipliers = self._multipliers(point[0])
        direction = np.random.default_rng(0).standard_normal(n)
        nearby = x + _CONVEXITY_PROBE * direction * (np.abs(x).max() or 1.0)
        self._linear.domain.project(nearby)
        is_active = np.abs(multipliers) > _LEAST_ACTIVE * np.abs(multipliers).max(initial=0.0)
        sides = np.sign(multipliers) * is_active
        gradients = self._row_jacobian(x) if sides.any() else None
        if gradients is None:
            return ""
        values = self._values(x)
        above_tangent = self._values(nearby) - values - gradients @ (nearby - x)
        gradient_sizes = Sparse.from_scipy(gradients).row_sizes()
        terms = np.abs(values) + gradient_sizes * np.abs(nearby).sum() / n
        is_nonconvex = sides * above_tangent > _LEAST_NONCONVEXITY * terms
        if not is_nonconvex.any():
            return ""
        row = np.flatnonzero(~self._is_linear)[is_nonconvex][0]
        return f" Row {row} is not convex, so this may be only a stationary point."


class _RowGradient(Evaluator):
    """The function ``-g'(x)ᵀλ`` for fixed multipliers, whose Jacobian is the rows' curvature."""

    def __init__(self, batches: list[Batch], multipliers: Vector, size: int) -> None:
        self.batches = [batch for batch in batches if multipliers[batch.rows].any()]
        self.size = size
        self.tally = Tally()
        self._weights = -multipliers
        if not all(batch.has_jac for batch in self.batches):
            self.precision = _DIFFERENCED_PRECISION

    def evaluate(self, out: Vector, x: Vector) -> None:
        out[:] = 0.0
        noise = np.zeros(self.size)
        for batch in self.batches:
            out += batch.gradient(x, self._weights[batch.rows])
            noise += batch.noise
        self.noise = noise


def _curvature_pattern(pool: list[Batch], n: int) -> Any:
    """Return a Hessian pattern with a full block for each group, or None if a group is wide."""
    tables = [batch.columns for batch in pool]
    if any(table.shape[1] > _MOST_ASSUMED_FULL for table in tables):
        return None
    rows = np.concatenate([np.repeat(table, table.shape[1]) for table in tables])
    columns = np.concatenate([np.tile(table, table.shape[1]).ravel() for table in tables])
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (n, n))


def _gathered(parts: list[tuple[Any, Sparse | None]], shape: tuple[int, int]) -> Any:
    """Add up matrices whose rows go to these places. Return None if one of them is None."""
    total = sp.csr_array(shape)
    for places, part in parts:
        if part is None:
            return None
        rows = np.repeat(places.ravel(), np.diff(part.indptr))
        total += sp.csr_array((part.data, (rows, part.indices)), shape)
    return total
