"""A problem with nonlinear rows, restated with their multipliers as further variables.

Each finite side of a row gets a price ``μ >= 0``, and an equality one free price. With ``λ`` their
signed sum, the operator is ``(F(x) - g'(x)ᵀλ, the slacks)``, which is monotone for convex rows.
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

_NEGLIGIBLE = 1e-8  # noise that the default tolerance cannot feel
_BENT_AWAY = 1e-6  # of a row's terms: more than rounding and differences can explain
_HOLDING = 1e-6  # of the largest multiplier: the least with which a row holds the point
_PROBE = 1e-4  # of the size of x: a step that shows curvature even in differenced slopes
_DIFFERENCED_PRECISION = 1e-10  # of slopes that come from second-order differences
_MOST_TWICE_DIFFERENCED = 10  # variables, where the rows' slopes are differences too
_MOST_DIFFERENCED = 200  # variables; the rows' curvature may take a difference for each
_MOST_ASSUMED_FULL = (
    100  # variables of a group; the pattern of a wider one's Hessian is searched for
)
_MOST_UNWEIGHED = 100  # unknowns; up to here Newton's method goes first, and needs no diagonal
_MOST_UNWEIGHED_WITH_JACOBIAN = 500
_PRICE_WEIGHT = 0.5  # of what would even out its row: a price's entry in the diagonal
_FARTHEST_STEP = 300.0  # times the size of x: beyond it, F is too flat to be a guide
_MOST_RETURNING_STEPS = 8
_CONVERGING = 0.3  # of the step before; far from a quadratic row, each is half the last
_MOST_LONE_ROWS = 8  # each may keep a dense Hessian
_MOST_FORMED = 200  # variables, up to which a matrix-free Jacobian of F is formed from products


class Part(NamedTuple):
    """A function whose Jacobian, times ``factor``, is a term of the Lagrangian's."""

    key: int  # the same at every point
    model: Model
    factor: float


class Lagrangian(Evaluator, Restatement):
    """``linear`` has the other rows. ``is_linear`` says which of the caller's rows those are."""

    def __init__(self, linear: Model, groups: list[NonlinearRows], is_linear: Flags) -> None:
        self._linear = linear
        self._is_linear = is_linear
        self.blocks = linear.blocks
        self._box = linear.domain.bounding_box()
        self._batches = batches(groups, self._box)
        lb, ub = (
            np.concatenate(side) for side in zip(*((g.lb, g.ub) for g in groups), strict=True)
        )
        lows, highs = np.flatnonzero(np.isfinite(lb)), np.flatnonzero(np.isfinite(ub) & (lb < ub))
        self._bounds = lb, ub
        self._rows = np.r_[lows, highs]
        self._signs = np.repeat([1.0, -1.0], [len(lows), len(highs)])
        self._sides, self._count = np.r_[lb[lows], ub[highs]], len(lb)
        self._floors = np.where((lb == ub)[self._rows], -np.inf, 0.0)
        self.size, self.tally = linear.n + len(self._rows), linear.F.tally
        self._is_differenced = not all(g.jac for g in groups)
        self._is_complete = linear.F.has_jacobian and all(g.jac and g.hess for g in groups)
        most = _MOST_TWICE_DIFFERENCED if self._is_differenced else _MOST_DIFFERENCED
        # The caller's jac is worth completing. An affine F costs next to nothing to difference.
        completes = linear.n <= most and not isinstance(linear.F, AffineEvaluator)
        self.has_jacobian = self._is_complete or (linear.F.has_jacobian and completes)
        self._last_diagonal: tuple[Vector, Vector | None] | None = None

    def model(self) -> Model:
        linear, prices = self._linear, len(self._rows)
        domain = product([linear.domain, Layout(prices, self._floors)])
        A = assemble([linear.m], [linear.n, prices], {(0, 0): linear.A})
        return Model(self, domain, A, linear.lb, linear.ub, (self.size,), restates=self)

    def _multipliers(self, z: Vector) -> Vector:
        return np.bincount(self._rows, self._signs * z[self._linear.n :], self._count).astype(float)

    def _values(self, x: Vector) -> Vector:
        values = np.empty(self._count)
        for batch in self._batches:
            values[batch.rows] = batch.values(x)
        return values

    def _slopes(self, x: Vector) -> Any:
        """Return the Jacobian of the rows as SciPy's array, or None if it is not finite."""
        parts = [(batch.rows, batch.jacobian(x)) for batch in self._batches]
        return _gathered(parts, (self._count, len(x)))

    def evaluate(self, out: Vector, x: Vector) -> None:
        F, n = self._linear.F, self._linear.n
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
        self.noise = noise if F.noise is not None or noise.max() > _NEGLIGIBLE else None
        out[n:] = self._signs * (values[self._rows] - self._sides)

    def jacobian(self, x: Vector) -> Matrix | None:
        """Return None if a derivative is missing. Newton's method then differences ``parts``."""
        own = self._linear.F.jacobian(x[: self._linear.n]) if self._is_complete else None
        return None if own is None else self.completed(x, [own])

    def parts(self, x: Vector) -> list[Part]:
        """Return the functions whose Jacobians ``completed`` needs, at the prices in ``x``.

        The first is the caller's F. The others are gradients of rows with a price but no ``hess``.
        A lone row's leaves out its multiplier, so that it stays the same function.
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
        """The batches whose curvature is differenced together, with the pattern of it."""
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
        slopes = self._slopes(point)
        if top is None or slopes is None:
            return None
        matrix_free = []
        for J in jacobians:
            if J.explicit or n <= _MOST_FORMED:
                top = top + J.to_sparse()
            else:
                matrix_free.append(J)
        left = sp.diags_array(self._signs) @ slopes[self._rows]
        whole: Matrix = kkt_matrix(Sparse.from_scipy(top), Sparse.from_scipy(left)).compressed()
        sizes = n, len(self._rows)
        for J in matrix_free:
            whole = add(whole, assemble(sizes, sizes, {(0, 0): J}))
        return whole

    def diagonal(self, x: Vector) -> Vector | None:
        """F's, with the rows' curvature. A price has none, and gets what evens out its row."""
        if self._last_diagonal is None or not np.array_equal(x, self._last_diagonal[0]):
            self._last_diagonal = x.copy(), self._diagonal(x)
        return self._last_diagonal[1]

    def _diagonal(self, x: Vector) -> Vector | None:
        point = x[: self._linear.n]
        own = self._linear.F.diagonal(point)
        if own is None and self._is_weighed:
            own = self._probed_diagonal(point)
        if own is None:
            return None
        multipliers = self._multipliers(x)
        if self._is_weighed and not multipliers.any() and (own > 0.0).all():
            point, multipliers = self._rough_solution(point, own) or (point, multipliers)
        own += self._curvature(point, multipliers)
        is_curved = np.isfinite(own) & (own > 0.0)
        if not is_curved.any():
            return None
        typical = float(np.median(own[is_curved]))
        own = np.where(is_curved, own, typical)
        prices = np.zeros(self._count)
        if (slopes := self._slopes(point)) is not None:
            prices = _PRICE_WEIGHT * (slopes.power(2) @ (1.0 / own))
        return np.r_[own, np.where(prices > 0.0, prices, typical)[self._rows]]

    @property
    def _is_weighed(self) -> bool:
        """Whether F's diagonal is estimated. Probes of the whole would confuse prices with x."""
        return self.size > (_MOST_UNWEIGHED_WITH_JACOBIAN if self.has_jacobian else _MOST_UNWEIGHED)

    def _probed_diagonal(self, x: Vector) -> Vector:
        no_rows = replace(self._linear, A=Sparse.zeros(0, len(x)), lb=np.empty(0), ub=np.empty(0))
        weights = equilibrate(no_rows, x)
        return weights.slope / weights.d**2

    def _rough_solution(self, x: Vector, diagonal: Vector) -> Point | None:
        """Solve roughly, as if this diagonal were F's Jacobian and no two rows shared a variable.

        A cold start says little of the rows' slopes at the solution, and nothing of their prices.
        So take a gradient step, and return to the rows by Newton's steps. None if they are slow.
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
            slopes = self._slopes(y)
            if slopes is None or not np.isfinite(values).all():
                return None
            responses = slopes.power(2) @ (1.0 / diagonal)  # of each row to its own price
            responses[responses == 0.0] = np.inf
            step = slopes.T @ ((np.clip(values, lb, ub) - values) / responses) / diagonal
            length = np.abs(step).sum()
            y = domain.moved(y, step)
            if length <= _CONVERGING * last_length:
                multipliers = slopes @ (y - x - free_step) / responses
                has_bound = np.isfinite(np.where(multipliers > 0.0, lb, ub))
                return y, multipliers * has_bound
            last_length = length
        return None

    def _curvature(self, x: Vector, multipliers: Vector) -> Vector:
        """Return about the sizes of the rows of the Hessian, from one difference."""
        n = len(x)
        length = _PROBE * (np.abs(x).max() or 1.0)
        gradient = _RowGradient(self._batches, multipliers, n)
        probe = Probe(gradient, Layout(n, *self._box), x, np.full(n, length), both_ways=True)
        return np.abs(probe.change(signs(n))) / length

    def missing_derivative(self) -> str:
        if not self._linear.F.has_jacobian:
            return super().missing_derivative()
        if self._is_differenced:
            return "A constraint was differenced, so its Jacobian, as jac, would help."
        return "The constraints' second derivatives, as hess, would help."

    def _default_start(self, model: Model, multipliers: Vector) -> Point:
        return self.inward((self._linear.default_start(), multipliers))

    def inward(self, point: Point) -> Point:
        prices = np.maximum(self._signs * point[1][~self._is_linear][self._rows], self._floors)
        return np.r_[point[0], prices], point[1][self._is_linear]

    def outward(self, point: Point) -> Point:
        multipliers = np.empty(len(self._is_linear))
        multipliers[self._is_linear] = point[1]
        multipliers[~self._is_linear] = self._multipliers(point[0])
        return point[0][: self._linear.n], multipliers

    def _direction(self, d: Vector) -> Vector:
        return d[: self._linear.n]

    def _place(self, index: int) -> str:
        rows = np.r_[np.flatnonzero(~self._is_linear)[self._rows], np.flatnonzero(self._is_linear)]
        n = self._linear.n
        return f"variable {index}" if index < n else f"row {rows[index - n]}"

    def _caveat(self, point: Point) -> str:
        """A row that holds the point must lie on one side of its tangent. This looks nearby."""
        n, multipliers = self._linear.n, self._multipliers(point[0])
        x, places = point[0][:n], np.flatnonzero(~self._is_linear)
        nearby = x + 0.01 * np.random.default_rng(0).standard_normal(n) * (np.abs(x).max() or 1.0)
        self._linear.domain.project(nearby)
        sides = np.sign(multipliers) * (
            np.abs(multipliers) > _HOLDING * np.abs(multipliers).max(initial=0.0)
        )
        slopes = self._slopes(x) if sides.any() else None
        if slopes is None:
            return ""
        values = self._values(x)
        bend = self._values(nearby) - values - slopes @ (nearby - x)
        terms = np.abs(values) + Sparse.from_scipy(slopes).row_sizes() * np.abs(nearby).sum() / n
        for row in places[sides * bend > _BENT_AWAY * terms]:
            return f" Row {row} is not convex, so this may be only a stationary point."
        return ""


class _RowGradient(Evaluator):
    """``-g'(x)ᵀλ`` for fixed multipliers. Its Jacobian is the rows' curvature."""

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
    """Return a full block for each group, or None if one of them is wide."""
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
